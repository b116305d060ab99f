"""A space is what its own methods say, whatever its class is called."""

import geomstats.backend as gs
import numpy as np
import pytest
import torch
from geomstats.geometry.base import ImmersedSet
from geomstats.geometry.euclidean import Euclidean, EuclideanMetric
from geomstats.geometry.hypersphere import Hypersphere, HypersphereMetric
from geomstats.geometry.invariant_metric import InvariantMetric
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_polydisk import PoincarePolydisk
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import integrate

from geomstats_wanpf import ConvergenceWarning, Embedding, adapt, register, simulate
from geomstats_wanpf._geometry.reading import metric_for
from geomstats_wanpf._random import Random

from .helpers import S2, sampler_for


def subclass(parent, **methods):
    return type(f"Own{parent.__name__}", (parent,), methods)


def passing_on(parent, name):
    """A subclass whose method only calls its parent's."""

    def method(self, *arguments, **keywords):
        return getattr(super(kind, self), name)(*arguments, **keywords)

    kind = subclass(parent, **{name: method})
    return kind


def scaled(space, scale):
    return space.equip_with_metric(ScalarProductMetric(space, scale))


def normal(x):
    return -x.flatten(1).square().sum(1) / 2


def mean_squared_speed(space, start, metric="space", t=1e-3):
    """In the space's own inner product. For its Brownian motion, that is the dimension."""
    start = gs.array(start)
    ends = simulate(space, initial=start, times=t, n_paths=4000, metric=metric, random_state=0)
    moves = space.to_tangent(ends[:, 0] - start, start)
    return float(gs.mean(space.metric.inner_product(moves, moves, start))) / t


@pytest.mark.both_backends
def test_a_disc_in_the_plane():
    disc = subclass(Euclidean, belongs=lambda _, x, atol=0: gs.sum(x**2, axis=-1) < 1)(2)
    sampler = sampler_for(disc, log_density=normal).fit()
    assert gs.all(disc.belongs(sampler.sample(20_000)))
    log_z = np.log(2 * np.pi * (1 - np.exp(-0.5)))
    assert sampler.log_normalizer().value == pytest.approx(log_z, abs=0.01)


@pytest.mark.parametrize(
    "parent, size, belongs",
    [
        (Euclidean, 2, lambda x: gs.linalg.norm(x - 5, axis=-1) < 2),
        (Hypersphere, 2, lambda x: (x[..., 2] > 0.5) & S2.belongs(x)),
        (PoincareBall, 2, lambda x: gs.linalg.norm(x, axis=-1) < 0.5),
        (SPDMatrices, 2, lambda x: (gs.trace(x) < 2) & SPDMatrices(2).belongs(x)),
    ],
)
def test_paths_stay_in_the_part_that_a_subclass_keeps(parent, size, belongs):
    space = subclass(parent, belongs=lambda _, x, atol=0: belongs(x))(size)
    geometry = metric_for(space, own=False, for_paths=True).geometry
    starts = geometry.outward(geometry.seeds(50, Random(0)))
    ends = simulate(space, initial=starts, times=0.1, n_paths=50, step_size=0.01, random_state=0)[
        :, 0
    ]
    assert belongs(ends).all()
    assert geometry.measure == metric_for(parent(size), own=False, for_paths=True).geometry.measure


def test_a_drift_against_a_wall_that_only_belongs_tells():
    box = subclass(Euclidean, belongs=lambda _, x, atol=0: gs.all((x > 0) & (x < 1), axis=-1))(1)
    ends = simulate(
        box, drift=lambda x: 0 * x - 2, initial=[0.2], times=1, n_paths=40_000, random_state=1
    )
    assert ends.mean() == pytest.approx(1 / 4 - 1 / np.expm1(4), abs=0.0035)


def test_a_hole_that_the_trials_miss_is_reported():
    def belongs(_, x, atol=0):
        return gs.linalg.norm(x - 70, axis=-1) > 0.2

    with pytest.warns(ConvergenceWarning, match="fail the belongs"):
        sampler_for(
            subclass(Euclidean, belongs=belongs)(2), log_density=lambda x: normal(x - 70)
        ).fit()


@pytest.mark.both_backends
@pytest.mark.parametrize("name", ["projection", "belongs", "to_tangent"])
@pytest.mark.parametrize(
    "parent", [CategoricalDistributions, PoincareBall, Hypersphere, SPDMatrices]
)
def test_a_method_that_only_calls_its_parents_changes_nothing(parent, name):
    own, plain = (
        metric_for(kind(2), own=False, for_paths=False).geometry
        for kind in (passing_on(parent, name), parent)
    )
    x = plain.seeds(9, Random(0))
    assert (own.description, own.has_boundary) == (plain.description, False)
    assert torch.equal(own.outward(x), plain.outward(x))
    assert torch.equal(own.log_measure(x), plain.log_measure(x))


def test_an_adapter_of_a_class_with_a_class_method_is_used():
    class Own(Embedding):
        retract = to_tangent = None

    kind = subclass(Hypersphere, projection=classmethod(lambda _, x: x))
    register(kind, lambda space: Own(space.shape, space.dim))
    assert isinstance(adapt(kind(2)), Own)
    assert isinstance(adapt(subclass(kind)(2)), Own)


def test_the_default_metric_is_never_the_equipped_one():
    start = [[1.25, 0.75, 0.0], [1.0, 0.0, 0.0]]
    assert mean_squared_speed(PoincarePolydisk(2), start) == pytest.approx(4, rel=0.05)
    assert mean_squared_speed(PoincarePolydisk(2), start, "embedding") == pytest.approx(6, rel=0.05)
    ball = scaled(PoincareBall(2), 3.0)
    assert mean_squared_speed(ball, [0.1, 0.2], "embedding") == pytest.approx(6, rel=0.05)


def sphere_in_a_scaled_space():
    sphere = Hypersphere(2)
    scaled(sphere.embedding_space, 4.0)
    return sphere, [0.0, 0.6, 0.8]


def product_of_a_factor_equipped_again():
    factors = [Hypersphere(2), Hypersphere(2)]
    product = ProductManifold(factors)
    scaled(factors[0], 9.0)
    return product, [[0.0, 0.6, 0.8], [1.0, 0.0, 0.0]]


def sphere_with_a_bump():
    def inner_product(self, a, b, x=None):
        return (1 + 3 * (x[..., 2] > 0.95)) * gs.sum(a * b, axis=-1)

    metric = subclass(HypersphereMetric, inner_product=inner_product)
    return Hypersphere(2).equip_with_metric(metric), [0.0, 0.0, 1.0]


@pytest.mark.both_backends
@pytest.mark.parametrize(
    "build",
    [
        sphere_in_a_scaled_space,
        product_of_a_factor_equipped_again,
        sphere_with_a_bump,
        lambda: (scaled(Stiefel(4, 2), 2.0), np.eye(4, 2)),
    ],
)
def test_noise_has_the_size_that_the_inner_product_gives(build):
    space, start = build()
    assert mean_squared_speed(space, start) == pytest.approx(space.dim, rel=0.06)


class Circle(ImmersedSet):
    def _define_embedding_space(self):
        stretch = gs.array([[1.0, 0.0], [0.0, 9.0]])
        return Euclidean(2, equip=False).equip_with_metric(EuclideanMetric, metric_matrix=stretch)

    def immersion(self, point):
        return gs.concatenate([gs.cos(point), gs.sin(point)], axis=-1)


def test_an_immersion_in_a_stretched_plane():
    def arc(power):
        return integrate.quad(
            lambda a: np.cos(a) ** power * (1 + 8 * np.cos(a) ** 2) ** 0.5, 0, np.pi
        )

    angles = sampler_for(Circle(1), metric="space").fit().sample(50_000, random_state=0)
    assert (np.cos(angles) ** 2).mean() == pytest.approx(arc(2)[0] / arc(0)[0], abs=0.005)


@pytest.mark.parametrize(
    "space, ratio",
    [
        (SpecialOrthogonal(3), 1 / 2),
        (SpecialOrthogonal(3, "vector"), 1 / 2),
        (scaled(SpecialOrthogonal(3, "vector"), 4.0), 2),
        (
            SpecialOrthogonal(3).equip_with_metric(
                InvariantMetric, metric_mat_at_identity=3 * np.eye(3)
            ),
            3,
        ),
    ],
)
def test_the_measure_of_the_rotations_is_named_truly(space, ratio):
    """The metric is ``ratio`` times the embedding's, whose volume is 16 sqrt(2) pi^2."""
    sampler = sampler_for(space, metric="space").fit()
    factors = {"the embedding's volume": 1, "the volume of the space's metric": ratio**1.5}
    volume = factors[sampler.report_.measure] * 16 * 2**0.5 * np.pi**2
    assert sampler.log_normalizer().value == pytest.approx(np.log(volume), abs=0.005)
