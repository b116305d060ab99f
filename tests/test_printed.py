"""Equations as papers print them: noise on some coordinates, both calculi, and walls."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from scipy import stats

from benchmarks.printed_problems import PRINTED, PRINTED_IN_TIME, square_root
from geomstats_wanpf import ConvergenceWarning, WANPFSampler, load, simulate

from .helpers import NORTH, S2, assert_follows, quick_fit, sampler_for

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


def test_a_wall_that_moves_carries_the_paths_ahead_of_it():
    """Seen from the wall, this is a drift of -1 against it."""
    ends = ends_of(Euclidean(1), [0.5], 6.0, reflecting=lambda x, t: t - x[:, 0])
    assert stats.kstest(ends[:, 0] - 6, stats.expon(scale=0.5).cdf).statistic < 0.015


def test_a_flow_is_cut_at_a_wall_and_its_file_needs_that_wall(tmp_path):
    equation = {"drift": lambda x: -x / 2, "reflecting": lambda x: 5 - x[:, 0]}
    sampler = sampler_for(Euclidean(1), **equation).fit()
    law = stats.truncnorm(5, np.inf)
    draws = np.asarray(sampler.sample(50_000, random_state=0))
    assert draws.min() >= 5 and stats.kstest(draws[:, 0], law.cdf).statistic < 0.015
    points = np.array([4.9, 5.02, 5.3])
    assert sampler.log_prob(points[:, None]) == pytest.approx(law.logpdf(points), abs=0.1)
    sampler.save(tmp_path / "law")
    loaded = load(tmp_path / "law", **equation)
    assert np.array_equal(loaded.sample(50_000, random_state=0), draws)
    with pytest.raises(ValueError, match="needs your drift and reflecting"):
        load(tmp_path / "law").sample()


def test_a_wall_beside_a_potential_gives_a_truncated_gibbs_law():
    sampler = sampler_for(S2, reflecting=lambda x: -x[:, 2], log_density=lambda x: x[:, 2]).fit()
    assert sampler.log_normalizer_ == pytest.approx(np.log(2 * np.pi * (np.e - 1)), abs=0.01)
    assert sampler.sample(5000)[:, 2].min() >= 0
    assert sampler.log_prob([0, 0.6, -0.8]) == -np.inf


@pytest.mark.slow
def test_a_density_that_soars_at_the_edge(tmp_path):
    problem = square_root(0.3)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert_follows(problem, sampler, limit=0.012, distance=0.02)
    points = np.array([[1e-3], [0.01], [0.1]])
    exact = stats.gamma(4 / 9, scale=0.09).logpdf(points[:, 0])
    sampler.save(tmp_path / "law")
    assert load(tmp_path / "law").log_prob(points) == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize(
    ("space", "equation"),
    [
        (Euclidean(2), {"drift": lambda x: -x, "noise": [[1], [0]]}),
        (Euclidean(2), {"drift": lambda x: -x, "noise": [[1], [1]], "initial": [0, 1]}),
        (
            S2,
            {
                "noise": lambda x: torch.stack([-x[:, 1], x[:, 0], 0 * x[:, 0]], 1)[..., None],
                "calculus": "stratonovich",
            },
        ),
    ],
)
def test_noise_that_leaves_a_direction_unreached_is_named(space, equation):
    in_time = {"end_time": 1.0} if "initial" in equation else {}
    with pytest.raises(ValueError, match="does not reach 1 of the space's 2 directions"):
        sampler_for(space, **equation, **in_time).fit()


def test_noise_on_the_velocity_alone_in_time():
    def drift(x):
        return x.flip(1) * x.new_tensor([1, 0])

    sampler = sampler_for(
        Euclidean(2), drift=drift, noise=[[0], [1]], initial=[0, 0], end_time=2.0
    ).fit()
    for t in (0.2, 2.0):
        exact = np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
        assert np.cov(np.asarray(sampler.sample(100_000, t=t)).T) == pytest.approx(exact, rel=0.03)


def test_a_fast_rotation_costs_no_more_steps_and_keeps_its_phase():
    counts = []
    for speed in (30, 3000):
        calls = []

        def drift(x, speed=speed, calls=calls):
            calls.append(len(x))
            return speed * torch.stack([-x[:, 1], x[:, 0], 0 * x[:, 0]], 1)

        ends = ends_of(S2, [1, 0, 0], 0.5, drift=drift)
        exact = np.exp(-0.5) * np.array([np.cos(speed / 2), np.sin(speed / 2), 0])
        assert ends.mean(0) == pytest.approx(exact, abs=0.015)
        counts.append(sum(calls))
    assert counts[1] < 2 * counts[0]


def test_a_few_starts_where_the_drift_is_stiff_do_not_blow_up():
    starts = np.zeros((N_PATHS, 1))
    starts[:3] = 8.0
    ends = ends_of(Euclidean(1), starts, 2.0, drift=lambda x: -(x**3))
    assert np.abs(ends).max() < 3


def test_workers_change_no_path():
    alone, shared = (ends_of(S2, NORTH, 0.5, drift=torch.sin, n_jobs=n) for n in (1, 2))
    assert np.array_equal(alone, shared)


def test_steps_that_blow_up_from_a_resting_point_are_not_taken_for_steps_that_move_nothing():
    """Within walls no scale is known at first, and the first guess of a step is far too long."""
    equation = {"drift": lambda x: -100 * x, "sigma": 0.01, "reflecting": lambda x: -x[:, 0] - 1}
    sampler = quick_fit(Euclidean(1), **equation)
    assert float(sampler.sample(20_000).std()) == pytest.approx(0.01 / 200**0.5, rel=0.05)


def test_a_curved_wall_leaves_the_uniform_law_as_it_is():
    rng = np.random.default_rng(0)
    z = np.sqrt(rng.random(N_PATHS)) * np.exp(2j * np.pi * rng.random(N_PATHS))
    disc = {"reflecting": lambda x: (x * x).sum(1) - 1, "step_size": 0.08}
    ends = ends_of(Euclidean(2), np.column_stack([z.real, z.imag]), 0.64, **disc)
    assert (ends**2).sum(1).mean() == pytest.approx(0.5, abs=0.008)


def test_paths_are_pushed_along_the_noise_at_the_wall_itself():
    """In logarithms, the floor is a plane, and the first price's wall moves the second in step."""
    mixing = torch.tensor([[0.4, 0.0], [0.3, 0.0]], dtype=torch.float64)
    ends = ends_of(
        Euclidean(2),
        [1.0, 1.0],
        2.0,
        noise=lambda prices: prices[..., None] * mixing,
        calculus="stratonovich",
        reflecting=lambda prices: 0.9 - prices[:, 0],
        step_size=0.05,
    )
    assert (np.log(ends) @ [-0.75, 1]).mean() == pytest.approx(0, abs=0.002)


@pytest.mark.slow
def test_a_swimmers_ring_has_no_beads(tmp_path):
    problem = PRINTED["trapped swimmer"]()
    sampler = sampler_for(problem.space, **problem.arguments).fit()

    def beads(x):
        angles = np.arctan2(*np.asarray(x)[:, 1].T)
        return np.abs(np.exp(1j * np.outer(angles, range(5, 16))).mean(0)).max()

    sampler.save(tmp_path / "ring")
    whole = load(tmp_path / "ring", drift=problem.arguments["drift"])
    assert beads(whole.sample(100_000, random_state=0)) < 0.01
    assert beads(whole.sample(100_000, exact=False, random_state=0)) > 0.01
    with pytest.warns(ConvergenceWarning, match="ripples"):
        load(tmp_path / "ring").sample(1)


@pytest.mark.slow
def test_a_law_in_time_follows_a_corrugated_diffusivity():
    problem = PRINTED_IN_TIME["corrugated"]()
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    for at, law in problem.solve():
        assert_follows(problem, sampler, law, distance=0.02, **at)
