"""Which spaces are accepted, and how users bring their own."""

import geomstats.backend as gs
import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.frechet_mean import FrechetMean

from benchmarks.spaces import Ellipsoid
from geomstats_wanpf import (
    Embedding,
    UnsupportedSpaceError,
    WANPFSampler,
    adapt,
    from_constraint,
    register,
)

from .helpers import S2, assert_follows, quick_fit, solved


def test_strangers_and_a_sphere_with_no_chart_are_refused():
    cases = {
        Hypersphere(3, intrinsic=True): "intrinsic=False",
        "sphere": "no adapter",
    }
    for space, reason in cases.items():
        with pytest.raises(UnsupportedSpaceError, match=reason):
            adapt(space)


def test_bad_constraints():
    with pytest.raises(ValueError, match="not on the manifold"):
        from_constraint(lambda x: (x**2).sum(1) - 1, [2.0, 0, 0])
    with pytest.raises(UnsupportedSpaceError, match="gradient"):
        from_constraint(lambda x: ((x**2).sum(1) - 1) ** 2, [1.0, 0, 0])
    with pytest.raises(ValueError, match="mixes the rows"):
        from_constraint(lambda x: x[:, 0] / np.linalg.norm(x) - 1, [1.0, 0, 0])


@pytest.mark.parametrize("library", [torch, np])
def test_a_curve_from_two_constraints(library):
    def constraint(x):
        return library.stack([library.sum(x * x, 1) - 1, x[:, 2] - 0.6], 1)

    circle = from_constraint(constraint, [0.8, 0, 0.6])
    x = torch.tensor([[0, 0.8, 0.6]], dtype=torch.float64)
    assert circle.dim == 1
    assert circle.mean_curvature(x)[0].tolist() == pytest.approx([0, -1 / 0.8, 0], abs=1e-6)


class BigSphere(Hypersphere):
    def submersion(self, point):
        return gs.sum(point**2, axis=-1) - 4

    def random_point(self, n_samples=1, bound=1.0):
        return 2 * Hypersphere(self.dim).random_point(n_samples)


@pytest.mark.both_backends
def test_a_subclass_that_changes_the_geometry_loses_the_closed_forms():
    x = torch.tensor([[0.0, 0, 2]], dtype=torch.float64)
    assert adapt(BigSphere(2)).mean_curvature(x)[0].tolist() == pytest.approx([0, 0, -1], abs=1e-6)
    assert adapt(type("Renamed", (Hypersphere,), {})(2))._describe() == adapt(S2)._describe()


class Ball(Embedding):
    def __init__(self):
        super().__init__(shape=(3,), dim=2)

    def retract(self, v):
        return 2 * v / v.norm(dim=-1, keepdim=True)

    def to_tangent(self, v, x):
        return v - (v * x).sum(-1, keepdim=True) * x / 4


def test_registered_closed_forms_are_used():
    kind = type("Registered", (BigSphere,), {})
    register(kind, lambda space: Ball())
    assert isinstance(adapt(kind(2)), Ball)
    x = WANPFSampler(kind(2), log_density=lambda x: x[:, 0], random_state=0).fit().sample(200_000)
    assert x[:, 0].mean() / 2 == pytest.approx(1 / np.tanh(2) - 1 / 2, abs=0.02 * 0.417)


@pytest.mark.both_backends
def test_the_uniform_law_of_a_level_set_is_its_area():
    problem, sampler = solved("ellipsoid")
    assert_follows(problem, sampler)
    assert all(problem.space.belongs(sampler.sample(20_000)))


def test_the_normaliser_on_a_curve():
    ellipse = from_constraint(lambda x: x[:, 0] ** 2 / 4 + x[:, 1] ** 2 - 1, [2, 0])
    sampler = quick_fit(ellipse, log_density=lambda x: 5 * x[:, 0])
    a = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    z = 2 * np.pi * np.mean(np.exp(10 * np.cos(a)) * np.hypot(2 * np.sin(a), np.cos(a)))
    assert sampler.log_normalizer_ == pytest.approx(np.log(z), abs=0.01)


@pytest.mark.both_backends
@pytest.mark.parametrize(
    "space",
    [
        PreShapeSpace(3, 2),
        Landmarks(S2, 2),
        NFoldManifold(SpecialOrthogonal(3), 2),
        ProductManifold([Hypersphere(1), Ellipsoid()], equip=False),
    ],
    ids=lambda space: type(space).__name__,
)
def test_samples_of_composite_spaces_belong(space):
    x = quick_fit(space).sample(500)
    assert gs.is_array(x) and x.dtype == gs.float64 and tuple(x.shape) == (500, *space.shape)
    assert all(space.belongs(x))


@pytest.mark.both_backends
def test_a_geomstats_function_and_estimator():
    centre = gs.array([0.6, 0.0, 0.8])
    sampler = WANPFSampler(
        S2, log_density=lambda x: -4 * S2.metric.squared_dist(x, centre), random_state=0
    )
    x = sampler.fit().sample(200_000)
    angle = np.linspace(0, np.pi, 10_001)
    expected = np.average(np.cos(angle), weights=np.exp(-4 * angle**2) * np.sin(angle))
    assert float((x @ centre).mean()) == pytest.approx(expected, abs=0.02 * 0.11)
    assert float(S2.metric.dist(FrechetMean(S2).fit(x[:20_000]).estimate_, centre)) < 0.015
