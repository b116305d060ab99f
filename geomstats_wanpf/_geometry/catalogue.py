"""The pieces of Geomstats' spaces that are not compact, or are given in charts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.classes import (
    geomstats_names,
    has_complex_points,
    is_geomstats,
    is_stock,
    real_dims,
    stored_shape,
)
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.methods import membership, random_points, space_method
from geomstats_wanpf._geometry.pieces.affine import Affine, Subset
from geomstats_wanpf._geometry.pieces.angles import Angle, PlaneRotation, RotationVector, Spherical
from geomstats_wanpf._geometry.pieces.complex import Contractions
from geomstats_wanpf._geometry.pieces.convex import Correlations, Covariances, Positive, Simplex
from geomstats_wanpf._geometry.pieces.hyperbolic import Ball, HalfSpace, Hyperboloid
from geomstats_wanpf._geometry.pieces.immersed import Image, Immersed, one_sheet
from geomstats_wanpf._geometry.pieces.joined import Joined
from geomstats_wanpf._geometry.pieces.piece import OWN_VOLUME, Piece, Selected
from geomstats_wanpf._geometry.pieces.slices import FixedRank, KleinSquare
from geomstats_wanpf._geometry.product import Product
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._geometry.stiefel import Rotations
from geomstats_wanpf._random import Random


def _poses(n: int) -> Piece:
    places = torch.arange(n * (n + 1)).reshape(n, n + 1)
    constants = torch.zeros((n + 1) ** 2, dtype=torch.float64)
    constants[-1] = 1
    inner = Product([Rotations(n), Flat(n)], (n * (n + 1),))
    piece = Selected(inner, torch.cat([places[:, :n].flatten(), places[:, n]]), constants)
    piece.measure = "the embedding's volume of the rotations, times the flat volume"
    return piece


def _triangles(n: int) -> Piece:
    rows, columns = torch.tril_indices(n, n)
    return Positive(n * n, rows * n + columns, rows == columns)


def _has_positive_diagonal(x: Tensor) -> Tensor:
    return (x[:, :: math.isqrt(x.shape[1]) + 1] > 0).all(1)


def _unit_rows(space: Any) -> Piece:
    n = space.n
    rows, columns = torch.tril_indices(n, n)[:, 1:]
    constants = torch.eye(1, n * n, dtype=torch.float64)[0]
    inner = Product([Sphere(length) for length in range(2, n + 1)], (len(rows),))
    points = random_points(space)
    whole = Selected(inner, rows * n + columns, constants)
    return Subset(whole, _has_positive_diagonal, points)


def _orthant(space: Any, first: int = 0) -> Piece:
    places = torch.arange(space.dim)
    return Positive(space.dim, places, places >= first)


#: By the name of the Geomstats class. A closed form is only a faster way to the general result.
_CLOSED_FORMS: dict[str, Callable[[Any], Piece | None]] = {
    "SPDMatrices": lambda space: Covariances(space.n),
    "HPDMatrices": lambda space: Covariances(space.n, beta=2),
    "ComplexPoincareDisk": lambda space: Contractions(1),
    "Siegel": lambda space: None if space.symmetric else Contractions(space.n),
    "FullRankCorrelationMatrices": lambda space: Correlations(space.n),
    "PositiveLowerTriangularMatrices": lambda space: _triangles(space.n),
    "PositiveReals": _orthant,
    "DirichletDistributions": _orthant,
    "GammaDistributions": _orthant,
    "UnivariateNormalDistributions": lambda space: _orthant(space, first=1),
    "_SpecialEuclideanMatrices": lambda space: _poses(space.n),
}
#: These have no general route: their classes do not say what the space, or its measure, is.
_ONLY_FORMS: dict[str, Callable[[Any], Piece | None]] = {
    "RankKPSDMatrices": lambda space: FixedRank(space.n, space.rank),
    "KleinBottle": lambda space: KleinSquare(),
    "MultinomialDistributions": lambda space: Simplex(space.dim + 1),
    "Hyperboloid": lambda space: Hyperboloid(space.dim),
    "PoincareBall": lambda space: Ball(space.dim),
    "PoincareHalfSpace": lambda space: HalfSpace(space.dim),
    "UnitNormedRowsPLTMatrices": _unit_rows,
    "_SpecialOrthogonal2Vectors": lambda space: PlaneRotation(),
    "_SpecialOrthogonal3Vectors": lambda space: RotationVector(),
    "_SpecialEuclidean2Vectors": lambda space: Joined([PlaneRotation(), Affine(2)]),
    "_SpecialEuclidean3Vectors": lambda space: Joined([RotationVector(), Affine(3)]),
}


def listed_piece(space: Any, name: str, closed_form: bool) -> Piece | None:
    """The piece for one of the space's classes, if it has one."""
    if name == "_Hypersphere" and space.intrinsic:
        return Angle() if space.dim == 1 else Spherical()
    build = _ONLY_FORMS.get(name)
    if build is None and closed_form:
        build = _CLOSED_FORMS.get(name)
    return None if build is None else build(space)


def is_open_set(space: Any) -> bool:
    return any(name.endswith("OpenSet") for name in geomstats_names(space))


def _projected_points(space: Any, n: int) -> Tensor:
    """Its random points, which are projected if its own ``belongs`` refuses all of them."""
    points = random_points(space, n)
    if membership(space, points)(points).any():
        return points
    projection = space_method(space, "projection", points)
    return points if projection is None else projection(points)


def flat_piece(
    space: Any,
    *,
    trusts_class: bool = False,
    n_spare_points: int = 64,
    probes_per_point: int = 4,
    tolerance: float = 1e-6,
) -> Piece | None:
    """Return the piece of a space that fills an affine subspace, or an open part of one.

    Any other space gives None. The subspace is spanned by random points, ``n_spare_points`` more
    than its dimension. To look for a boundary, ``probes_per_point`` probes are scattered around
    each, at 1 to 100 times their spread, and given to ``belongs`` with this ``tolerance``. If it
    ``trusts_class``, a vector space of a user's own is taken to have none.
    """
    size = math.prod(stored_shape(space))
    names = geomstats_names(space)
    is_vector_space = (trusts_class or is_stock(space)) and any(
        name.endswith("VectorSpace") for name in names
    )
    if is_vector_space and space.dim == size:
        return Affine(size)
    try:
        points = _projected_points(space, max(real_dims(space)) + n_spare_points)
    except Exception:  # The derivation that comes next explains this.
        return None
    whole = Affine(size) if space.dim == size else Affine.through(points)
    # Geomstats gives Siegel's symmetric disk the dimension of the whole one.
    if whole.inner.dim not in real_dims(space) and "ComplexVectorSpaceOpenSet" not in names:
        return None
    if has_complex_points(space):
        whole = whole.by_entries()
    if is_vector_space:
        return whole
    belongs = membership(space, points)
    y = whole.inward(points)
    scales = torch.logspace(0, 2, probes_per_point * len(y), dtype=y.dtype)[:, None] * y.std(0)
    probes = y.repeat(probes_per_point, 1) + scales * Random(0).normal(*scales.shape)
    # A hole may hide from the probes, so a user's own open set is always asked.
    trusted = is_geomstats(type(space)) or not is_open_set(space)
    if trusted and membership(space, points, atol=tolerance)(whole.outward(probes)).all():
        return whole
    return Subset(whole.by_entries(), belongs, _members(space, belongs, points))


def open_piece(space: Any, around: Piece) -> Piece:
    """Return the part of the piece ``around`` in which the space's ``belongs`` holds."""
    points = random_points(space)
    belongs = membership(space, points)
    return Subset(around, belongs, _members(space, belongs, points))


def _members(space: Any, belongs: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    inside = belongs(points)
    if not inside.any():
        raise UnsupportedSpaceError(
            f"{type(space).__name__}'s belongs refuses its own random points; mend one."
        )
    return points[inside]


def _stretched(immersion: Callable[[Tensor], Tensor], root: Tensor, u: Tensor) -> Tensor:
    return immersion(u) @ root.to(u)


def immersed_piece(
    space: Any,
    root: Tensor | None = None,
    *,
    n_trials: int = 8,
    probe_spread: float = 20,
    n_anchors: int = 256,
) -> Piece:
    """Return the piece of an ``ImmersedSet``, whose image is stretched by any ``root``.

    If the space has no random points, its methods are tried at ``n_trials`` points near the middle
    of the unit box. A boundary is looked for by scaling known points with normal factors of
    deviation ``probe_spread``. If there is one, ``n_anchors`` points locate the domain.
    """
    try:
        known = random_points(space, Image.n_known)
    except Exception:  # The base class only raises.
        known = None
    trial = 0.3 + 0.4 * Random(0).uniform(n_trials, space.dim) if known is None else known
    immersion = space_method(space, "immersion", trial)
    if immersion is None:
        raise UnsupportedSpaceError(
            f"{type(space).__name__}'s immersion fails at {trial[0].tolist()}. Mend it, or give "
            "the class a random_point that stays in its domain."
        )
    if root is not None:
        immersion = partial(_stretched, immersion, root)
    belongs = membership(space, trial) if space_method(space, "belongs", trial) else None
    known = one_sheet(immersion, space.dim, belongs) if known is None else known
    if len(known) <= space.dim:
        raise UnsupportedSpaceError(
            f"No point of {type(space).__name__} was found near the origin. Give it a random_point."
        )
    piece = Immersed(Image(immersion, known, belongs))
    if root is not None:
        piece.measure = OWN_VOLUME
    probes = known * (1 + probe_spread * Random(1).normal(*known.shape))
    if belongs is None or belongs(probes).all():
        return piece
    return Subset(piece, belongs, known[:n_anchors])
