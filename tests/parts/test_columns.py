"""Points that are stored by column take the same steps as those that are stored by row."""

import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_wanpf import simulate
from geomstats_wanpf._calculus import by_column, is_by_column
from geomstats_wanpf._geometry.reading import metric_for
from geomstats_wanpf._random import Random

CYLINDER = ProductManifold([Hypersphere(1), Euclidean(1)], point_ndim=1)


@pytest.mark.parametrize("space", [Hypersphere(2), SpecialOrthogonal(3), CYLINDER])
def test_each_operation_agrees_and_keeps_the_layout(space):
    geometry = metric_for(space, own=False, for_paths=True).geometry
    x = geometry.seeds(20, Random(0))
    v = Random(1).normal(*x.shape) / 4
    for operation in (
        lambda x, v: geometry.retract(x + v),
        lambda x, v: geometry.tangent(v, x),
        lambda x, v: geometry.exponential(x, geometry.tangent(v, x)),
    ):
        found = operation(by_column(x), by_column(v))
        assert is_by_column(found) and torch.allclose(found, operation(x, v), atol=1e-14)


def test_a_function_still_gets_contiguous_points():
    layouts = set()

    def drift(x):
        layouts.add(x.is_contiguous())
        return -x

    simulate(Euclidean(3), initial=[0, 0, 0], times=[1.0], n_paths=10, drift=drift)
    assert layouts == {True}
