"""Quotients, and the two halves of the orthogonal group."""

import numpy as np
import pytest
import torch
from geomstats.geometry.discrete_curves import DiscreteCurvesStartingAtOrigin
from geomstats.geometry.klein_bottle import KleinBottle
from geomstats.geometry.rank_k_psd_matrices import RankKPSDMatrices
from geomstats.geometry.stiefel import Stiefel
from scipy import integrate, special, stats

from benchmarks.spaces import kendall_shapes, quotient
from geomstats_wanpf import (
    FirstPassage,
    TransientWANPFSampler,
    UnsupportedSpaceError,
    WANPFDensity,
    WANPFEstimator,
    adapt,
    load,
    simulate,
)

from .helpers import sampler_for
from .test_census import CLASSES

SHAPES = kendall_shapes(4, 2)
MODE = np.array([1, 1j, -1, -1j]) / 2
START = np.stack([MODE.real, MODE.imag], 1)


def closeness(x):
    """The squared cosine of the distance to the square."""
    return abs((x[..., 0] - 1j * x[..., 1]) @ MODE) ** 2


def watson_integral(c, power=0):
    """Over the pre-shapes, whose area is pi^3. On them s has the density 2 (1 - s)."""
    return 2 * np.pi**3 * integrate.quad(lambda s: s**power * np.exp(c * s) * (1 - s), 0, 1)[0]


def watson_draws(n, c=6.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40 * n, 4, 2))
    x -= x.mean(1, keepdims=True)
    x /= np.linalg.norm(x, axis=(1, 2), keepdims=True)
    return x[np.log(rng.random(len(x))) < c * (closeness(x) - 1)][:n]


def turned(x):
    return x @ stats.special_ortho_group(2, seed=0).rvs(x[..., 0, 0].size).reshape(
        *x.shape[:-2], 2, 2
    )


@pytest.mark.both_backends
def test_a_complex_watson_law(tmp_path):
    def log_density(x):
        return 6 * closeness(x)

    sampler = sampler_for(SHAPES, log_density=log_density).fit()
    x = sampler.sample(50_000, random_state=0)
    mean = watson_integral(6, 1) / watson_integral(6)
    assert closeness(np.asarray(x)).mean() == pytest.approx(mean, abs=0.004)
    assert SHAPES.belongs(x).all()
    assert np.allclose(sampler.log_prob(turned(START)), 6 - np.log(watson_integral(6)), atol=0.005)
    with pytest.raises(ValueError, match="observable differs between representatives"):
        sampler.expectation(lambda x: x)
    with pytest.raises(UnsupportedSpaceError, match="quotient"):
        sampler.relaxation_rates(1)
    sampler.save(tmp_path / "file")
    again = load(tmp_path / "file", SHAPES, log_density=log_density)
    assert np.array_equal(again.sample(50_000, random_state=0), x)


@pytest.mark.parametrize(
    "arguments",
    [
        {"log_density": lambda x: x[:, 0, 0]},
        {"drift": lambda x: START + 0 * x},
        {"noise": START[..., None], "calculus": "ito"},
    ],
)
def test_a_function_of_the_representative_is_refused(arguments):
    with pytest.raises(ValueError, match="differs between representatives"):
        sampler_for(SHAPES, **arguments).fit()


def test_a_drift_may_turn_with_its_point_and_spin_it():
    def drift(x):
        return x.roll(1, 1) + x[:, :1, :1] * x.flip(2) * torch.tensor([1, -1])

    ends = simulate(SHAPES, drift=drift, initial=START, times=0.1, n_paths=9, random_state=0)
    assert SHAPES.belongs(ends[:, 0]).all()


@pytest.mark.parametrize("metric", ["embedding", "space"])
def test_heat_on_shapes(metric):
    """The closeness less 1 / 3 is a harmonic of degree 2 on the 5-sphere."""
    ends = simulate(SHAPES, initial=START, times=0.1, n_paths=8000, metric=metric, random_state=0)
    assert closeness(ends).mean() == pytest.approx(1 / 3 + 2 / 3 * np.exp(-0.6), abs=0.006)


@pytest.mark.slow
def test_a_law_in_time_has_a_density_on_the_shapes():
    law = TransientWANPFSampler(SHAPES, initial=START, end_time=0.3, random_state=0).fit()
    mean = 1 / 3 + 2 / 3 * np.exp(-0.6)
    assert closeness(law.sample(50_000, t=0.1)).mean() == pytest.approx(mean, abs=0.004)
    x = watson_draws(4000, c=0)
    densities = np.exp(law.log_prob(x, t=0.2))
    assert np.abs(densities / np.exp(law.log_prob(turned(x), t=0.2)) - 1).mean() < 0.05
    assert np.pi**3 * densities.mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_a_first_passage_of_shapes():
    """For the closeness s, L f = 2 s (1 - s) f'' + 2 (1 - 3 s) f'."""
    passage = FirstPassage(
        SHAPES, absorbing=lambda x: 0.5 - closeness(x), initial=START, random_state=0
    )
    assert passage.fit().mean_time().value == pytest.approx(np.log(2) / 4, rel=0.02)


def test_data_in_any_orientation():
    x = watson_draws(1200)
    density = WANPFDensity(SHAPES, random_state=0).fit(x[:600])
    assert np.allclose(density.score_samples(x[:9]), density.score_samples(turned(x[:9])))
    exact = 6 * closeness(x[600:]) - np.log(watson_integral(6))
    assert abs(np.mean(exact - density.score_samples(x[600:]))) < 0.15
    model = WANPFEstimator(SHAPES, {"c": 1}, log_density=lambda x, c: c * closeness(x)).fit(x)
    assert abs(model.parameters_["c"] - 6) < 3 * model.standard_errors_["c"] < 0.7


def test_tracks_in_any_orientation():
    times = 0.05 * np.arange(5)
    tracks = simulate(SHAPES, sigma=0.7, initial="uniform", times=times, n_paths=80, random_state=0)
    model = WANPFEstimator(SHAPES, {"s": 1}, sigma=lambda s: s, random_state=0)
    model.fit(turned(tracks), times=times)
    assert abs(model.parameters_["s"] - 0.7) < 3 * model.standard_errors_["s"] < 0.06


def test_curves_modulo_rotations_but_not_reparametrizations():
    curves = quotient(DiscreteCurvesStartingAtOrigin(3, 4), "rotations")
    sampler = sampler_for(curves, log_density=lambda x: -x.square().sum((1, 2)) / 2).fit()
    assert sampler.log_normalizer().value == pytest.approx(4.5 * np.log(2 * np.pi), abs=0.01)
    with pytest.raises(UnsupportedSpaceError, match="infinite"):
        adapt(quotient(DiscreteCurvesStartingAtOrigin(2, 4), "reparametrizations"))


def test_graphs_modulo_permutations():
    graphs = quotient(CLASSES["GraphSpace"](3), "permutations")
    sampler = sampler_for(graphs, log_density=lambda x: -x.square().sum((1, 2)) / 2).fit()
    assert sampler.log_normalizer().value == pytest.approx(4.5 * np.log(2 * np.pi), abs=0.01)
    with pytest.raises(ValueError, match="differs between representatives"):
        sampler.expectation(lambda x: x[:, 0, 1])


def test_a_singular_wishart_law():
    space = RankKPSDMatrices(3, 2)
    sampler = sampler_for(space, log_density=lambda x: -torch.einsum("bii->b", x) / 2).fit()
    assert np.abs(sampler.sample(50_000, random_state=0).mean(0) - 2 * np.eye(3)).max() < 0.04
    assert sampler.log_normalizer().value == pytest.approx(3 * np.log(2 * np.pi), abs=0.01)


@pytest.mark.slow
def test_paths_of_a_fixed_rank():
    """With Brownian factors, E X grows at the rank times the identity."""
    space, start = RankKPSDMatrices(3, 2), np.diag([2.0, 1, 0])
    ends = simulate(
        space, drift=lambda x: -x, initial=start, times=0.5, n_paths=8000, random_state=0
    )
    decay = np.exp(-0.5)
    assert np.abs(ends[:, 0].mean(0) - decay * start - 2 * (1 - decay) * np.eye(3)).max() < 0.06
    ends = simulate(space, initial=start, times=1e-3, n_paths=2000, metric="space", random_state=0)
    assert ((ends - start) ** 2).sum() / 2000 == pytest.approx(5e-3, rel=0.05)


def test_a_wishart_process_whose_factor_often_nearly_loses_rank():
    rates = np.diag([1.0, 2, 3])
    ends = simulate(
        RankKPSDMatrices(3, 2),
        drift=lambda x: -rates @ x - x @ rates,
        initial=np.diag([1.0, 1, 0]),
        times=3,
        n_paths=4000,
        random_state=0,
    )
    assert np.abs(ends[:, 0].mean(0) @ rates - np.eye(3)).max() < 0.06


def test_paths_on_the_klein_bottle_come_back_flipped():
    ends = simulate(
        KleinBottle(),
        drift=lambda x: 0 * x + np.array([1, 0]),
        sigma=0.05,
        initial=[0.3, 0.2],
        times=1,
        n_paths=2000,
        random_state=0,
    )[:, 0]
    assert np.allclose(ends.mean(0), [0.3, 0.8], atol=0.005)
    assert np.allclose(ends.std(0), 0.05, rtol=0.06)


@pytest.mark.slow
def test_the_heat_kernel_of_the_klein_bottle():
    law = TransientWANPFSampler(
        KleinBottle(), initial=[0.9, 0.2], end_time=0.05, random_state=0
    ).fit()
    x = law.sample(200, t=0.03, random_state=0)
    images = [(0.9 + i, (-1) ** i * 0.2 + j) for i in range(-2, 2) for j in range(-2, 3)]
    exact = special.logsumexp(
        [stats.norm(image, 0.03**0.5).logpdf(x).sum(1) for image in images], 0
    )
    assert np.abs(law.log_prob(x, t=0.03) - exact).mean() < 0.05


def test_both_halves_of_the_orthogonal_group_have_their_weights():
    space = Stiefel(3, 3)
    q = (
        sampler_for(space, log_density=lambda q: 0.7 * torch.linalg.det(q))
        .fit()
        .sample(50_000, random_state=0)
    )
    assert np.linalg.det(q).mean() == pytest.approx(np.tanh(0.7), abs=0.012)
    with pytest.raises(UnsupportedSpaceError, match="disconnected"):
        sampler_for(space, drift=lambda q: q.mT).fit()
