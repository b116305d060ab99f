"""Spaces that are not compact, that have a boundary, or that are given in charts."""

import pickle

import numpy as np
import pytest
import torch
from geomstats.geometry.base import VectorSpaceOpenSet
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.minkowski import Minkowski
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.positive_reals import PositiveReals
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import special, stats

from geomstats_wanpf import Training, UnsupportedSpaceError, from_constraint, load, plot, simulate

from .helpers import S2, assert_follows, quick_fit, sampler_for, solved

LINE, PLANE = Euclidean(1), Euclidean(2)


@pytest.mark.parametrize(
    "name",
    [
        "tilted line",
        "Student",
        "far Gaussian",
        "S2 x R3",
        "correlations",
        "Poincare disk",
        "linear drift",
    ],
)
def test_reference_problems(name):
    problem, sampler = solved(name)
    assert_follows(problem, sampler, limit=0.01)
    if problem.log_z:
        assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.01)


@pytest.mark.both_backends
def test_printed_densities_are_normalised():
    problem, sampler = solved("Dirichlet")
    x = sampler.sample(5, random_state=0)
    assert all(problem.space.belongs(x)) and "independent entries" in str(sampler.report_)
    assert np.allclose(
        sampler.log_prob(x), stats.dirichlet([2, 3, 1.5]).logpdf(np.array(x).T), atol=0.01
    )
    assert np.allclose(sampler.report_.modes[0].centre, [0.3, 0.5, 0.2], atol=0.15)


@pytest.mark.slow
def test_a_scipy_wishart_in_every_method(tmp_path):
    law = stats.wishart(5, [[2, 0.3], [0.3, 0.1]])
    sampler = quick_fit(
        SPDMatrices(2), log_density=law.logpdf, training=Training(max_evaluations=9000)
    )
    assert sampler.report_.n_evaluations <= 9000
    assert sampler.log_normalizer_ == pytest.approx(0, abs=0.01)
    x = sampler.sample(300, exact=True, random_state=0)
    assert stats.kstest(x[:, 0, 0], stats.chi2(5, scale=2).cdf).pvalue > 1e-3
    sampler.save(tmp_path / "law")
    for twin in (
        load(tmp_path / "law", log_density=law.logpdf),
        pickle.loads(pickle.dumps(sampler)),
    ):
        assert np.array_equal(twin.sample(300, exact=True, random_state=0), x)
    assert len(plot.ellipses(x).collections[0].get_segments()) == 300


def test_the_density_of_a_driven_law_and_going_on(tmp_path):
    problem, sampler = solved("linear drift")
    x = torch.tensor([[0.3, -0.2], [-1.0, 0.5]], dtype=torch.float64, requires_grad=True)
    covariance = x.new_tensor([[1.25, -0.25], [-0.25, 0.25]])
    law = torch.distributions.MultivariateNormal(x.new_zeros(2), covariance)
    found, expected = sampler.log_prob(x), law.log_prob(x)
    assert torch.allclose(found, expected, atol=0.02)
    assert torch.allclose(
        *(torch.autograd.grad(v.sum(), x)[0] for v in (found, expected)), atol=0.06
    )
    assert sampler.expectation(lambda y: y[:, 0] ** 2).value == pytest.approx(1.25, abs=1e-3)
    sampler.save(tmp_path / "law")
    assert load(tmp_path / "law", **problem.arguments).fit(resume=True).report_.converged


def test_heat_in_the_hyperbolic_plane():
    problem, sampler = solved("hyperbolic heat")
    for at, law in problem.solve()[::4]:
        assert_follows(problem, sampler, law, **at)
    turn, r = np.random.default_rng(0).uniform([[0], [0]], [[2 * np.pi], [5]], (2, 50_000))
    x = np.stack([np.cosh(r), np.sinh(r) * np.cos(turn), np.sinh(r) * np.sin(turn)], 1)
    mass = np.exp(sampler.log_prob(x, t=0.7)) * np.sinh(r) * 10 * np.pi
    assert mass.mean() == pytest.approx(1, abs=0.02)
    assert len(plot.disk(sampler, t=1).collections[0].get_offsets()) == 6000


def test_a_family_that_moves_far():
    family = quick_fit(
        LINE, log_density=lambda x, m: -((x[:, 0] - m) ** 2) / 2, parameters={"m": (-20, 20)}
    )
    m = torch.tensor(13.3, requires_grad=True)
    mean = family.rsample(20_000, parameters={"m": m}, random_state=0).mean()
    assert mean.item() == pytest.approx(13.3, abs=0.05)
    assert torch.autograd.grad(mean, m)[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("space", "arguments"),
    [
        (PLANE, {}),
        (Hyperboloid(2), {}),
        (SPDMatrices(2), {}),
        (SpecialEuclidean(2), {"log_density": lambda g: g[:, 0, 0]}),
        (PLANE, {"potential": lambda x: (x[:, 0] - x[:, 1]) ** 2}),
        (LINE, {"log_density": lambda x: x[:, 0]}),
        (LINE, {"potential": lambda x: x[:, 0] ** 2 - 1e-3 * x[:, 0] ** 4}),
        (LINE, {"log_density": lambda x: (x[:, 0] > 0).double().log()}),
        (Hyperboloid(2), {"log_density": lambda x: -x[:, 0].log() / 2}),
        (PLANE, {"drift": lambda x: x}),
        (LINE, {"drift": lambda x: x**3}),
        (PLANE, {"drift": lambda x: x * x.new_tensor([-1, 0])}),
        (from_constraint(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 - 1, [1.0, 0, 0]), {}),
    ],
)
def test_no_steady_law(space, arguments):
    with pytest.raises(UnsupportedSpaceError, match="no steady law on.*TransientWANPFSampler"):
        quick_fit(space, **arguments)


def test_a_start_finds_what_no_search_would():
    def island(x):
        return torch.where((x[:, -1] - 1).abs() < 1e-7, 0.0, -np.inf).double()

    def far(x):
        return island(x / 1e4)

    for space, function, start in ((S2, island, [0, 0, 1]), (LINE, far, [1e4])):
        with pytest.raises(ValueError, match="start="):
            quick_fit(space, log_density=function)
        x = sampler_for(space, log_density=function, start=start).fit().sample(20_000)[:, -1]
        assert np.ptp(x) / x.std() == pytest.approx(12**0.5, rel=0.02)


def test_a_tail_that_is_too_heavy_for_raw_draws():
    sampler = sampler_for(LINE, log_density=lambda x: -x[:, 0].square().log1p()).fit()
    assert (np.abs(sampler.sample(100_000, random_state=0)) > 200).mean() == pytest.approx(
        2 / np.pi / 200, rel=0.2
    )


class Disk(VectorSpaceOpenSet):
    def __init__(self):
        super().__init__(dim=2, embedding_space=PLANE, equip=False)

    def belongs(self, point, atol=0):
        return (point**2).sum(-1) < 1

    def projection(self, point):
        return 0.9 * point


def test_an_open_set_and_an_unbounded_surface_of_a_users_own():
    disk = sampler_for(Disk()).fit()
    assert disk.log_normalizer_ == pytest.approx(np.log(np.pi), abs=0.01)
    assert stats.kstest((disk.sample(20_000) ** 2).sum(1), "uniform").statistic < 0.015
    cylinder = from_constraint(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 - 1, [1.0, 0, 0])
    sampler = quick_fit(cylinder, log_density=lambda x: -((x[:, 2] - 3) ** 2) / 2)
    assert sampler.log_normalizer_ == pytest.approx(1.5 * np.log(2 * np.pi), abs=0.01)


def ends(space, **arguments):
    return simulate(space, **{"times": 1.0, "n_paths": 20_000, "random_state": 0, **arguments})[
        :, -1
    ]


def test_boundaries_reflect():
    x = ends(PositiveReals(), initial=[0.3])[:, 0]
    assert stats.kstest(x, stats.foldnorm(0.3).cdf).statistic < 0.012
    x = ends(
        CategoricalDistributions(2), initial=[1, 0, 0], times=2.0, n_paths=5000, tolerance=0.03
    )
    assert x.min() >= 0 and stats.kstest(x[:, 0], stats.beta(1, 2).cdf).statistic < 0.03
    sampler = quick_fit(PositiveReals(), initial=[0.3], end_time=1)
    x = sampler.sample(20_000, t=1)[:, 0]
    assert x.min() >= 0 and stats.kstest(x, stats.foldnorm(0.3).cdf).statistic < 0.04


def test_drifts_and_tensors_are_in_the_users_coordinates():
    turn = {"drift": lambda v: v.new_tensor([0, 0, 2.0]), "sigma": 1e-4, "n_paths": 2}
    vectors = SpecialOrthogonal(3, "vector")
    assert np.allclose(ends(vectors, initial=[0.1, 0, 0], **turn), [0.1, 0, 2], atol=2e-3)
    half_plane = PoincareHalfSpace(2)
    # Hyperbolic noise, written as a tensor: the height is then a martingale, and its log drifts.
    x = ends(
        half_plane,
        initial=[0, 1.0],
        times=0.5,
        diffusion=lambda p: p[:, 1:, None] ** 2 * torch.eye(2),
    )
    assert stats.kstest(np.log(x[:, 1]), stats.norm(-0.25, 0.5**0.5).cdf).statistic < 0.015
    assert plot.disk(x, model="half-space").get_title() == "Poincare disk"


def test_a_fitted_law_starts_one_in_other_coordinates():
    gamma = quick_fit(PositiveReals(), log_density=lambda x: 2 * x[:, 0].log() - x[:, 0])
    x = ends(PositiveReals(), initial=gamma, times=0.0)
    assert x.mean() == pytest.approx(3, abs=0.1)
    x = ends(CategoricalDistributions(2), initial="uniform", times=0.0, n_paths=4000)
    assert stats.kstest(x[:, 0], stats.beta(1, 2).cdf).statistic < 0.04


class Conformal(RiemannianMetric):
    def inner_product(self, a, b, base_point):
        return np.exp(2 * base_point[..., 0]) * (a * b).sum(-1)


def test_a_metric_of_a_users_own(tmp_path):
    circle = Hypersphere(1, equip=False)
    circle.equip_with_metric(Conformal)
    sampler = quick_fit(circle, metric="space")
    assert sampler.log_normalizer_ == pytest.approx(np.log(2 * np.pi * special.i0(1)), abs=0.01)
    x = ends(circle, initial="uniform", metric="space", times=0.3, n_paths=10_000)
    assert x[:, 0].mean() == pytest.approx(special.i1(1) / special.i0(1), abs=0.03)
    sampler.save(tmp_path / "law")
    with pytest.raises(ValueError, match="space="):
        load(tmp_path / "law")
    assert load(tmp_path / "law", circle).report_ == sampler.report_
    with pytest.raises(ValueError, match="not positive definite"):
        quick_fit(Minkowski(2), metric="space")


def test_points_outside_are_refused_and_poses_are_drawn():
    mixed = ProductManifold([PoincareBall(2), PLANE])
    with pytest.raises(ValueError, match="not on the manifold"):
        ends(mixed, initial=[[1.1, 0], [0, 0]])
    x = ends(SpecialEuclidean(2), initial=np.eye(3), n_paths=50)
    assert np.allclose(plot.poses(x).collections[0].get_offsets(), x[:, :2, 2])
