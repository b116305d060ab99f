"""Closed forms of spaces in other coordinates, against the general route and known spectra."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.positive_lower_triangular_matrices import PositiveLowerTriangularMatrices
from geomstats.geometry.positive_reals import PositiveReals
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.information_geometry.categorical import CategoricalDistributions

from benchmarks.open_problems import ImmersedRing
from geomstats_wanpf import adapt
from geomstats_wanpf._geometry.adapters import Route
from geomstats_wanpf._geometry.charted import laplacian_in
from geomstats_wanpf._geometry.own_metrics import own_piece
from geomstats_wanpf._random import Random

pytestmark = pytest.mark.both_backends

SPACES = {
    "SPD": lambda: SPDMatrices(3),
    "correlations": lambda: FullRankCorrelationMatrices(4),
    "simplex": lambda: CategoricalDistributions(3),
    "triangles": lambda: PositiveLowerTriangularMatrices(2),
    "positive": PositiveReals,
    "hyperboloid": lambda: Hyperboloid(3),
    "ball": lambda: PoincareBall(2),
    "half-space": lambda: PoincareHalfSpace(3),
    "SE2": lambda: SpecialEuclidean(2),
    "SE3 vectors": lambda: SpecialEuclidean(3, "vector"),
    "SO2 vectors": lambda: SpecialOrthogonal(2, "vector"),
    "angle": lambda: Hypersphere(1, intrinsic=True),
    "spherical": lambda: Hypersphere(2, intrinsic=True),
    "product": lambda: ProductManifold([Euclidean(2), PoincareBall(2), Hypersphere(1)]),
    "ring": ImmersedRing,
}


def inner_points(piece, n=6):
    return piece.inner._retract(0.7 * piece.inner._seeds(n, Random(0)))


def log_density(piece, x):
    """Of the piece's measure, against the volume that the users' coordinates induce."""
    y = piece.inward(x)
    projector = piece.inner._tangent(torch.eye(y.shape[1]).to(y), y[:, None])
    columns = piece.pull(y[:, None].expand_as(projector).contiguous(), projector.contiguous())
    stretch = torch.linalg.svdvals(columns)[:, : piece.inner.dim].log().sum(1)
    return piece.log_volume(y) + piece.log_constant - stretch


def wave(x):
    return (x @ torch.linspace(0.2, 0.7, x.shape[1]).to(x)).sin()


@pytest.mark.parametrize("name", SPACES)
def test_maps_invert_each_other(name):
    piece = adapt(SPACES[name]()).piece
    y = inner_points(piece) if name != "ring" else piece.inner._points[:6]
    x, v = piece.outward(y), piece.inner._tangent(Random(1).normal(*y.shape), y)
    assert piece.holds(x).all() and torch.allclose(piece.inward(x), y, atol=1e-7)
    assert torch.allclose(piece.push(y, piece.pull(y, v)), v, atol=1e-6)


@pytest.mark.parametrize("name", ["SPD", "correlations", "simplex", "triangles", "positive"])
def test_flat_volumes_match_the_general_route(name):
    space = SPACES[name]()
    piece = adapt(space).piece
    general = piece.for_paths() if name == "simplex" else adapt(space, closed_form=False).piece
    x = piece.outward(inner_points(piece))
    assert general.has_boundary and not general.weighted
    assert torch.allclose(log_density(piece, x), log_density(general, x), atol=1e-8)


@pytest.mark.parametrize("name", ["SPD", "hyperboloid", "ball", "half-space"])
def test_curved_metrics_match_the_general_route(name):
    space = SPACES[name]()
    known, general = (
        own_piece(space, None, Route(closed_metrics=closed_form)) for closed_form in (True, False)
    )
    x = known.outward(inner_points(known))
    assert type(general).__name__ == "Remetrised" != type(known).__name__
    for piece in (known, known.for_paths()):
        assert torch.allclose(log_density(piece, x), log_density(general, x), atol=1e-6)
    found = [laplacian_in(piece.for_paths(), wave, x) for piece in (known, general)]
    assert torch.allclose(*found, atol=1e-4, rtol=1e-4)


def test_known_eigenfunctions():
    x = torch.tensor([[2.0, 1, 1, 1]], dtype=torch.float64)
    assert torch.allclose(adapt(Hyperboloid(3)).mean_curvature(x), 3 * x, atol=1e-5)
    spd = own_piece(SPDMatrices(3)).for_paths()
    x = spd.outward(inner_points(spd))
    assert torch.allclose(laplacian_in(spd, lambda m: m[:, 1], x), 2 * x[:, 1], atol=1e-5)
    v = x[:, :3] / 4
    found = adapt(SpecialOrthogonal(3, "vector")).laplacian(
        lambda u: 1 + 2 * u.norm(dim=1).cos(), v
    )
    assert torch.allclose(found, -1 - 2 * v.norm(dim=1).cos(), atol=1e-5)


def test_a_metric_that_reaches_the_boundary_reflects_there():
    assert own_piece(CategoricalDistributions(2)).for_paths().has_boundary
    assert not own_piece(PositiveReals()).for_paths().has_boundary


def test_a_mirror_keeps_the_distance_to_the_boundary():
    piece = adapt(SPDMatrices(2)).piece.for_paths()
    x = torch.tensor([[1.0, 2, 2, 1]], dtype=torch.float64)
    assert np.allclose(piece.outward(piece.folded(piece.inward(x))), [2, 1, 1, 2])
