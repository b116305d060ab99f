"""A density from points."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.positive_reals import PositiveReals
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.information_geometry.categorical import CategoricalDistributions
from geomstats.learning.frechet_mean import FrechetMean
from scipy import special, stats
from scipy.spatial.transform import Rotation
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from benchmarks.data_laws import LAWS, directions, on_circle
from benchmarks.exact import sphere_grid, surface_grid
from benchmarks.spaces import Ring
from geomstats_wanpf import (
    ConvergenceWarning,
    FirstPassage,
    TransientWANPFSampler,
    WANPFDensity,
    WANPFSampler,
    load,
    plot,
    simulate,
)
from geomstats_wanpf._flows.scale_mixture import ScaleMixture

from .helpers import S2, slow

LAW = stats.vonmises_fisher([0.0, 0.6, 0.8], 8)
MEAN_COSINE = 1 / np.tanh(8) - 1 / 8


def draws(n, seed=0):
    return LAW.rvs(n, random_state=seed)


def fitted(x, space=S2, weights=None, **arguments):
    return WANPFDensity(space, random_state=0, **arguments).fit(x, sample_weight=weights)


def divergence(density, log_prob=LAW.logpdf, points=None):
    points = draws(4000, seed=9) if points is None else points
    return np.mean(log_prob(points) - density.score_samples(points))


@cache
def smooth():
    return fitted(draws(600))


@cache
def clustered():
    """Pairs of twins in sixty clusters, which only kernels resolve."""
    rng = np.random.default_rng(0)
    x = directions(60, 3, rng)[rng.integers(60, size=150)] + 0.05 * rng.normal(size=(150, 3))
    x = np.concatenate([x, x + 0.01 * rng.normal(size=x.shape)])
    return fitted(x / np.linalg.norm(x, axis=1, keepdims=True))


@pytest.mark.both_backends
def test_a_smooth_law_is_recovered():
    density = smooth()
    assert abs(divergence(density)) < 0.02
    assert abs(density.report_.log_likelihood + LAW.entropy()) < 3 * density.report_.standard_error
    assert abs(float((np.asarray(density.sample(20_000, 0)) @ LAW.mu).mean()) - MEAN_COSINE) < 0.02
    mean = density.expectation(lambda x: 0.6 * x[:, 1] + 0.8 * x[:, 2], random_state=0)
    assert abs(mean.value - MEAN_COSINE) < 3 * mean.standard_error < 0.02


@pytest.mark.parametrize("name", [slow(name) for name in ("chain-T8", "fisher-SO3", "double-well")])
def test_reference_laws(name):
    law = LAWS[name]()
    rng = np.random.default_rng(1)
    density = fitted(law.draw(5000, rng), law.space)
    assert abs(divergence(density, law.log_prob, law.draw(20_000, rng))) < 0.02


def test_draws_follow_a_density_of_unit_mass():
    density = clustered()
    assert any("kernels" in name for name in density.report_.parts)
    points, areas = sphere_grid(250)
    masses = areas * np.exp(density.score_samples(points))
    assert abs(masses.sum() - 1) < 0.01
    assert np.abs(density.sample(50_000, 0).mean(0) - masses @ points).max() < 0.015


def test_skipping_far_components_changes_nothing(monkeypatch):
    points = np.concatenate([clustered().sample(200, 0), draws(200)])
    quick = clustered().score_samples(points)
    monkeypatch.setattr(ScaleMixture, "few_components", 10**9)
    assert np.allclose(quick, clustered().score_samples(points), atol=1e-3)


def test_the_density_is_bounded_where_a_chart_closes():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 200)
    density = fitted(on_circle(angles), Hypersphere(1), max_components=1)
    centres = [layer.mixture.poses[:, 0, ::2] for layer in density._state.stack.layers]
    assert density.score_samples(-torch.cat(centres).numpy()).max() < 13


def test_log_prob_has_the_gradient_of_its_values():
    x = torch.tensor(clustered().sample(5, 0), requires_grad=True)
    (slopes,) = torch.autograd.grad(clustered().log_prob(x).sum(), x)
    along = torch.linalg.cross(x.detach(), torch.ones(5, 3).double())
    ahead, behind = (clustered().log_prob(x.detach() + h * along) for h in (1e-6, -1e-6))
    assert torch.allclose((slopes * along).sum(1), (ahead - behind) / 2e-6, rtol=1e-3, atol=1e-3)


def test_weights_tilt_the_law():
    x = directions(3000, 3, np.random.default_rng(0))
    assert divergence(fitted(x, weights=LAW.pdf(x), max_components=2)) < 0.03


def test_repeats_are_weights_and_make_no_spikes():
    x = draws(200)
    counts = np.random.default_rng(0).integers(1, 6, 200)
    repeated = fitted(x.repeat(counts, 0))
    assert not repeated.report_.rounded
    assert divergence(repeated) < 0.08
    assert repeated.score(x) == pytest.approx(fitted(x, weights=counts).score(x))


def test_compass_points_are_spread_over_their_cells():
    law = stats.vonmises_fisher([1.0, 0.0], 2)
    angles = np.random.default_rng(0).vonmises(0, 2, 1000)
    density = fitted(on_circle(np.round(angles * 8 / np.pi) * np.pi / 8), Hypersphere(1))
    assert density.report_.rounded
    assert divergence(density, law.logpdf, law.rvs(4000, random_state=1)) < 0.03


def test_shares_that_were_rounded_to_zero_are_accepted():
    law = stats.dirichlet([0.9, 2, 3], seed=0)
    x = law.rvs(500).round(2)
    assert not x.all()
    density = fitted(x, CategoricalDistributions(2), max_components=4)
    assert divergence(density, lambda x: law.logpdf(x.T), law.rvs(4000)) < 0.12


def test_tails_in_a_logarithm_leave_the_mean_sensible(tmp_path):
    x = np.random.default_rng(0).exponential(size=(100, 1))
    fitted(x, PositiveReals(), max_components=2).save(tmp_path / "file")
    density = load(tmp_path / "file")
    assert abs(density.sample(200_000, 0).mean() - x.mean()) < 0.2
    grid = np.geomspace(1e-30, 1e4, 8000)
    masses = grid * np.exp(density.score_samples(grid[:, None])) * np.log(grid[1] / grid[0])
    assert abs(masses.sum() - 1) < 0.005


@pytest.mark.slow
def test_a_density_with_a_pole_serves_as_a_prior():
    prior = fitted(np.random.default_rng(0).gamma(0.5, 10, (500, 1)), PositiveReals())
    posterior = WANPFSampler(
        PositiveReals(), log_density=lambda x: prior.log_prob(x) - 3 * x[:, 0], random_state=0
    ).fit()
    x = prior.sample(400_000, 0)[:, 0]
    mean = np.average(x, weights=np.exp(-3 * x))
    assert posterior.sample(100_000).mean() == pytest.approx(mean, rel=0.03)


def test_any_units_and_heavy_tails():
    law = stats.multivariate_t([0, 0], [[1, 0.99], [0.99, 1]], df=3, seed=0)
    units = np.array([1e6, 1e-6])
    density = fitted(law.rvs(1000) * units, Euclidean(2), max_components=2)
    assert abs(divergence(density, lambda x: law.logpdf(x / units), law.rvs(4000) * units)) < 0.04


@pytest.mark.slow
def test_a_surface_that_no_chart_covers_has_unit_mass():
    rng = np.random.default_rng(0)
    ring = Ring()
    x = np.reshape(ring.position(rng.vonmises(0, 1, 400), rng.vonmises(1, 1, 400)), (-1, 3))
    points, areas = (part[::37] for part in surface_grid(ring.position))
    assert abs(37 * areas @ np.exp(fitted(x, ring).score_samples(points)) - 1) < 0.02


def test_cubic_symmetry(tmp_path):
    group = Rotation.create_group("O").as_matrix()
    law = stats.vonmises_fisher([0, 0, 0, 1.0], 150, seed=0)

    def symmetry(r):
        return r[:, None] @ torch.tensor(group)

    def log_prob(r):
        images = Rotation.from_matrix((r[:, None] @ group).reshape(-1, 3, 3))
        terms = law.logpdf(images.as_quat(canonical=True)).reshape(-1, 24)
        return special.logsumexp(terms, 1) - np.log(24 * 16 * 2**0.5)

    x = Rotation.from_quat(law.rvs(1300)).as_matrix() @ group[np.arange(1300) % 24]
    density = fitted(x[:300], SpecialOrthogonal(3), symmetry=symmetry, max_components=1)
    assert abs(divergence(density, log_prob, x[300:])) < 0.04
    assert np.abs(density.sample(5000, 0).mean(0)).max() < 0.05

    density.save(tmp_path / "file")
    assert load(tmp_path / "file", symmetry=symmetry).score(x[:9]) == density.score(x[:9])
    with pytest.raises(ValueError, match="symmetry="):
        load(tmp_path / "file").sample(1)
    with pytest.raises(ValueError, match="not the function"):
        load(tmp_path / "file", symmetry=lambda r: r.mT)


@pytest.mark.parametrize(
    "space, symmetry, message",
    [
        (S2, lambda x: x.roll(1, 1), "not a group"),
        (S2, lambda x: 2 * x, "not on the manifold"),
        (PositiveReals(), lambda x: 1 / x, "metric='space'"),
    ],
)
def test_a_wrong_symmetry_is_refused(space, symmetry, message):
    x = draws(30) if space is S2 else np.exp(draws(30)[:, :1])
    with pytest.raises(ValueError, match=message):
        fitted(x, space, symmetry=symmetry)


def with_row(value):
    x = draws(40)
    x[7] = value
    return x


@pytest.mark.parametrize(
    "x, weights, message",
    [
        (with_row(np.nan), None, "NaN.* row 7"),
        (with_row([0, 0, 1.02]), None, "row 7.*unit vectors"),
        (np.degrees(draws(40)[:, :2]), None, "latitude.*degrees"),
        (draws(9), None, "at least 10"),
        (draws(40), -np.arange(40), "row 1 "),
        (draws(40), np.ones(4), "40 points"),
        ([[0, 0, 1], [0, 1]], None, "one length"),
    ],
)
def test_bad_data_are_named(x, weights, message):
    with pytest.raises(ValueError, match=message):
        fitted(x, weights=weights)


def test_data_that_have_no_density_warn():
    x = draws(60)
    with pytest.warns(ConvergenceWarning, match="do not vary"):
        fitted(np.c_[x[:, :2], x[:, :2].sum(1)], Euclidean(3), max_components=1)
    with pytest.warns(ConvergenceWarning, match="worth only"):
        fitted(x, weights=np.r_[100.5, np.ones(59)], max_components=1)


def test_scikit_learn_can_search_a_pipeline():
    x = (np.concatenate([draws(60), -draws(60, 1)]) * 3).astype(np.float32)
    pipeline = make_pipeline(Normalizer(), WANPFDensity(S2, max_components=1, random_state=0))
    grid = {"wanpfdensity__symmetry": [None, lambda x: -x]}
    assert GridSearchCV(pipeline, grid, cv=2, refit=False).fit(x.tolist()).best_index_ == 1


def test_a_data_frame_and_geomstats_statistics():
    x = draws(80)
    density = fitted(pd.DataFrame(x, columns=list("xyz")), max_components=1)
    assert density.score(pd.DataFrame(x)) == fitted(x, max_components=1).score(x)
    assert FrechetMean(S2).fit(density.sample(500, 0)).estimate_ @ LAW.mu > 0.98


def test_files_pickles_distributions_and_plots(tmp_path):
    for density in (smooth(), clustered()):
        density.save(tmp_path / "file")
        for copy in (load(tmp_path / "file"), pickle.loads(pickle.dumps(density))):
            assert copy.report_ == density.report_
            assert np.array_equal(copy.sample(9, 1), density.sample(9, 1))
            assert copy.score(draws(9)) == density.score(draws(9))
    law = smooth().as_distribution()
    x = law.sample((2, 3))
    assert np.allclose(law.log_prob(x).flatten(), smooth().score_samples(x.flatten(0, 1)))
    assert len(plot.mollweide(smooth(), n_samples=50).collections[0].get_offsets()) == 50
    plt.close("all")


def test_a_density_or_weighted_points_start_paths():
    x = directions(20_000, 3, np.random.default_rng(0))
    for initial in (smooth(), (x, LAW.pdf(x))):
        ends = simulate(S2, initial=initial, times=[0.3], n_paths=20_000, random_state=0)[:, 0]
        assert abs((ends @ LAW.mu).mean() - MEAN_COSINE * np.exp(-0.3)) < 0.02


@pytest.mark.slow
def test_weighted_points_start_a_law_in_time():
    x = directions(3000, 3, np.random.default_rng(0))
    weights = LAW.pdf(x)
    law = TransientWANPFSampler(S2, initial=(x, weights), end_time=0.5, random_state=0).fit()
    expected = np.average(x, 0, weights) * np.exp(-0.3)
    assert np.abs(law.sample(50_000, t=0.3).mean(0) - expected).max() < 0.01


def test_a_pair_of_points_is_not_read_as_weights():
    starts = simulate(S2, initial=([0, 0, 1], [0, 1, 0]), times=[0], n_paths=2)[:, 0]
    assert np.array_equal(starts, [[0, 0, 1], [0, 1, 0]])


@pytest.mark.slow
def test_a_file_keeps_weighted_points(tmp_path):
    ends = {"left": lambda x: -x[:, 0], "right": lambda x: x[:, 0] - 1}
    initial = ([[0.2], [0.9]], [3, 1])
    passage = FirstPassage(Euclidean(1), absorbing=ends, initial=initial, random_state=0).fit()
    assert abs(passage.probability("right").value - 0.375) < 0.02
    passage.save(tmp_path / "file")
    assert np.allclose(load(tmp_path / "file").initial[1], [0.75, 0.25])
