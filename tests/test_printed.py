"""Equations as papers print them: noise on some coordinates, both calculi, and walls."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from scipy import stats

from geomstats_wanpf import WANPFSampler, load, simulate

N_PATHS = 20_000


def ends_of(space, initial, time, **equation):
    paths = simulate(
        space, initial=initial, times=[time], n_paths=N_PATHS, random_state=0, **equation
    )
    return np.asarray(paths)[:, 0]


def oscillator(x):
    return torch.stack([x[:, 1], -x[:, 0] - x[:, 1]], 1)


@pytest.mark.parametrize(("calculus", "log_mean"), [("ito", -0.125), ("stratonovich", 0.0)])
def test_geometric_brownian_motion_in_each_calculus(calculus, log_mean):
    ends = ends_of(Euclidean(1), [1.0], 1.0, noise=lambda x: x[..., None] / 2, calculus=calculus)
    assert stats.kstest(np.log(ends[:, 0]), stats.norm(log_mean, 0.5).cdf).statistic < 0.015


@pytest.mark.parametrize("noise", [{"noise": [[0], [1]]}, {"diffusion": [[0, 0], [0, 1]]}])
def test_noise_on_the_velocity_alone_spreads_the_position_with_the_cube_of_time(noise):
    ends = ends_of(
        Euclidean(2), [0, 0], 3.0, drift=lambda x: x.flip(1) * x.new_tensor([1, 0]), **noise
    )
    assert np.cov(ends.T) == pytest.approx(np.array([[9, 4.5], [4.5, 3]]), rel=0.04)


def test_each_factor_has_its_own_sigma():
    space = ProductManifold([Hypersphere(2), Hypersphere(2)])
    ends = ends_of(space, [[0, 0, 1], [0, 0, 1]], 1.0, sigma=(0.0, 0.5))
    assert ends[:, :, 2].mean(0) == pytest.approx([1, np.exp(-0.25)], abs=0.006)


def test_a_drift_against_a_wall_gives_an_exponential_law():
    ends = ends_of(
        Euclidean(1), [0.5], 8.0, drift=lambda x: 0 * x - 1, reflecting=lambda x: -x[:, 0]
    )
    assert stats.kstest(ends[:, 0], stats.expon(scale=0.5).cdf).statistic < 0.015


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": lambda x: x[..., None]}, "calculus='ito'"),
        ({"noise": lambda x: x, "calculus": "ito"}, "a column for each"),
        ({"sigma": lambda x: x}, "noise=lambda x"),
        ({"noise": [[1.0], [1.0]], "diffusion": np.eye(2)}, "not both"),
        ({"calculus": "ito"}, "goes with noise"),
    ],
)
def test_noise_that_is_written_wrongly_is_refused_with_the_mend(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(Euclidean(2), initial=[1, 1], times=[1.0], **arguments)


def test_a_steady_law_with_constant_noise_is_right_and_its_file_holds_that_noise(tmp_path):
    sampler = WANPFSampler(Euclidean(2), drift=oscillator, noise=[[0], [2]], random_state=0).fit()
    sampler.save(tmp_path / "oscillator")
    loaded = load(tmp_path / "oscillator", drift=oscillator)
    assert np.asarray(loaded.noise).tolist() == [[0], [2]]
    assert np.cov(np.asarray(loaded.sample(50_000)).T) == pytest.approx(2 * np.eye(2), abs=0.06)
