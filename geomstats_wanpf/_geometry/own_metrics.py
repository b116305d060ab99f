"""The piece of a space under the metric that it is equipped with.

Each closed form is only a candidate. It is used if the metric's own ``inner_product`` is a constant
multiple of it at trial points, and otherwise everything is derived from that inner product.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye
from geomstats_wanpf._geometry import catalogue
from geomstats_wanpf._geometry.adapters import DEFAULT_ROUTE, Route, name_of, product_piece
from geomstats_wanpf._geometry.charted import piece_of
from geomstats_wanpf._geometry.classes import (
    factor_spaces,
    geomstats_names,
    is_stock,
    stored_shape,
    unscaled,
)
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.curved import CurvedMetric
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.methods import Method
from geomstats_wanpf._geometry.pieces.affine import Affine
from geomstats_wanpf._geometry.pieces.angles import Angle, PlaneRotation, Spherical
from geomstats_wanpf._geometry.pieces.piece import EMBEDDED_VOLUME, OWN_VOLUME, Piece, Same
from geomstats_wanpf._geometry.pieces.remetrised import Remetrised
from geomstats_wanpf._geometry.pieces.slices import KleinSquare
from geomstats_wanpf._geometry.quotients import quotient_piece, total_space
from geomstats_wanpf._geometry.verification import Narrowed, trial_points
from geomstats_wanpf._random import Random


def own_piece(space: Any, metric: Any = None, route: Route = DEFAULT_ROUTE) -> Piece:
    """Return the piece of a space under ``metric``, which by default is the space's own."""
    metric = getattr(space, "metric", None) if metric is None else metric
    underlying, scale = unscaled(metric)
    if underlying is not metric:
        return own_piece(space, underlying, route).scaled(scale)
    if isinstance(space, Embedding) and space._metric_factors is not None:
        saved = Same(space)
        saved.factors = space._metric_factors
        return saved
    total = None if route.as_in_version_2 else total_space(space)
    if total is not None:
        return quotient_piece(total, own_piece(total, route=route))
    piece = piece_of(route.embedding(space))
    if isinstance(piece, Narrowed):
        return piece.around(own_piece(piece.twin, metric, route))
    known = _by_construction(space, metric, piece, route)
    if known is not None and _is_trusted(metric):
        return known
    inner_product = _inner_product(space, metric, piece)
    for candidate in _candidates(piece, known) if route.closed_metrics else ():
        ratio = _constant_ratio(inner_product, candidate, is_stock(metric))
        if ratio is not None:
            return _multiple(candidate, ratio, is_default=_is_default(space, metric))
    return _from_inner_product(space, metric, piece, inner_product)


def _is_default(space: Any, metric: Any) -> bool:
    has_default = is_stock(metric) and hasattr(space, "default_metric")
    return has_default and type(metric) is space.default_metric()


def _is_trusted(metric: Any) -> bool:
    """Whether it is just what Geomstats constructs. Its inner product then need not even run."""
    owner = next(kind for kind in type(metric).__mro__ if "inner_product" in vars(kind))
    is_rewritten = "NFoldMetric" in geomstats_names(metric) and owner.__name__ != "NFoldMetric"
    return is_stock(metric) and not is_rewritten


def _by_construction(space: Any, metric: Any, piece: Piece, route: Route) -> Piece | None:
    """The piece of a metric that is built from others: those of factors, or of an embedding."""
    names = geomstats_names(metric)
    factors = factor_spaces(space)
    if factors is not None and "NFoldMetric" in names:
        base = own_piece(factors[0], route=route)
        given = getattr(metric, "scales", None)
        scales = [1.0] * len(factors) if given is None else list(map(float, given))
        pieces = {scale: base.scaled(scale) for scale in set(scales)}
        return product_piece(space, [pieces[scale] for scale in scales])
    if factors is not None and "ProductRiemannianMetric" in names:
        # It keeps the metrics that the factors had when it was made.
        metrics = [own.metric for own in factors] if route.as_in_version_2 else metric.factors
        keys = [(id(factor), id(own)) for factor, own in zip(factors, metrics, strict=True)]
        pairs = dict(zip(keys, zip(factors, metrics, strict=True), strict=True))
        by_key = {key: own_piece(*pair, route) for key, pair in pairs.items()}
        return product_piece(space, [by_key[key] for key in keys])
    if "PullbackMetric" in names and route.closed_metrics:
        root = _constant_root(space.embedding_space)
        if root is not None:
            is_plain = route.as_in_version_2 or torch.equal(root, eye(len(root), root))
            return piece if is_plain else catalogue.immersed_piece(space, root)
    # In these coordinates, Geomstats' inner products do not run.
    if "HypersphereMetric" in names and isinstance(piece, Angle | Spherical):
        return piece
    if "_InvariantMetricVector" in names and isinstance(piece, PlaneRotation):
        return piece.scaled(1 / 2)
    return None


def _constant_root(space: Any, *, n_trials: int = 1024) -> Tensor | None:
    """L such that the metric of a vector space is L L' everywhere, or None if it has no such."""
    size = math.prod(space.shape)
    axes = torch.eye(size, dtype=torch.float64)
    if getattr(space, "metric", None) is None:
        return axes
    flat = Affine(size)
    points = trial_points(flat, n_trials)
    method = Method(space.metric, "inner_product", tuple(space.shape))
    inner_product = method.tried(*[points[: Method.n_trials]] * 3)
    if inner_product is None:
        return None
    ratio = _constant_ratio(inner_product, flat, is_stock(space.metric))
    if ratio is not None:
        return math.sqrt(ratio) * axes
    root, failed = torch.linalg.cholesky_ex(Remetrised(flat, inner_product).gram(points[:1])[0][0])
    v = Random(1).normal(*points.shape)
    is_constant = inner_product(v, v, points).allclose(dot(v @ root, v @ root), rtol=1e-9)
    return root if is_constant and not failed else None


def _candidates(piece: Piece, known: Piece | None) -> Iterator[Piece]:
    if known is not None:
        yield known
    # Otherwise the measure is not the volume of the piece's own metric.
    if piece.curved or isinstance(piece, KleinSquare) or not piece.weighted:
        yield piece
    yield from piece.other_metrics()


def _inner_product(space: Any, metric: Any, piece: Piece) -> Method:
    y = trial_points(piece, 16 * Method.n_trials, decades=0.0, reaches=1.0)[: Method.n_trials]
    tangents = piece.pull(y, piece.inner._tangent(Random(1).normal(*y.shape), y))
    method = Method(metric, "inner_product", stored_shape(space))
    found = method.tried(tangents, tangents, piece.outward(y))
    if found is None:
        has = "no metric" if metric is None else f"the metric {type(metric).__name__}"
        raise ValueError(
            f"metric='space' needs a metric whose inner_product runs, but {name_of(space)} has "
            f"{has}. Use metric='embedding', and write any other metric as a diffusion tensor."
        )
    return found


def _constant_ratio(
    inner_product: Method, candidate: Piece, is_plain: bool, *, tolerance: float = 1e-7
) -> float | None:
    """The ratio of the metric to the candidate's, if it is one number at all the trial vectors.

    A metric of a user's own may differ in a small region, so it gets many more trials.
    """
    piece = candidate.for_paths()
    n = 16 if is_plain else max(16, min(2048, 2**16 // piece.size))
    y = trial_points(piece, n, reaches=1.0)
    # In this placement, the coordinates are those of the piece.
    coordinates = Coordinates(piece, (piece.size,), name="", reflects=True)
    coordinates.place(0 * coordinates.centre, eye(len(coordinates.free), y))
    noise = piece.inner._tangent(Random(1).normal(*y.shape), y)
    vectors = piece.pull(y, CurvedMetric(coordinates).power(noise, y, exponent=0.5))
    try:
        ratios = inner_product(vectors, vectors, piece.outward(y)) / dot(noise, noise)
    except Exception:  # A metric that fails far out is no constant multiple there.
        return None
    ratio = float(ratios.median())
    is_constant = ratio > 0 and ((ratios - ratio).abs() < tolerance * ratio).all()
    return float(f"{ratio:.10g}") if is_constant else None


def _multiple(piece: Piece, ratio: float, *, is_default: bool) -> Piece:
    """The piece with its metric multiplied, and with the measure that then goes with it.

    That is the metric's volume, unless it is the default metric of a compact embedded space.
    """
    if isinstance(piece, Same) and (is_default or ratio == 1):
        return piece.scaled(ratio)
    own = copy.copy(piece)
    is_by_entries = piece.is_linear and piece.log_constant != 0
    if is_by_entries:
        own.log_constant = 0.0
    if is_by_entries or isinstance(piece, Same):
        own.measure = OWN_VOLUME
    return own.scaled(ratio)


def _from_inner_product(
    space: Any, metric: Any, piece: Piece, inner_product: Method, *, n_trials: int = 16
) -> Piece:
    """Give a piece the metric's ``inner_product``, after checking it at ``n_trials`` points."""
    coordinates = Coordinates(piece, (piece.size,), name="", reflects=False)
    y = coordinates.unplaced(Geometry(piece.inner, coordinates).seeds(n_trials, Random(0)))
    curved = Remetrised(piece, inner_product)
    gram, projector = curved.gram(y)
    if not (gram.isfinite().all() and torch.linalg.eigvalsh(gram).min() > 0):
        raise ValueError(
            f"The metric {type(metric).__name__} of {name_of(space)} is not positive definite, so "
            "it defines no diffusion. Use metric='embedding'."
        )
    scales = None if piece.weighted else _constant_scales(piece, gram, projector)
    if scales is None or len(list(piece.leaves())) > 1:
        return curved
    plain = copy.copy(piece)
    plain.factors = [(scale, False) for scale in scales]
    leaves = zip(piece.inner._factors(), scales, strict=True)
    plain.log_constant = sum(leaf.dim / 2 * math.log(s) for leaf, s in leaves)
    plain.measure = OWN_VOLUME
    return plain if _constant_ratio(inner_product, plain, is_stock(metric)) else curved


def _constant_scales(
    piece: Piece, gram: Tensor, projector: Tensor, *, tolerance: float = 1e-9
) -> list[float] | None:
    """For each inner factor, the constant that its metric is multiplied by.

    Return None unless such constants explain the Gram matrices to the relative ``tolerance``.
    """
    leaves = piece.inner._factors()
    excess = gram - torch.eye(gram.shape[1]).to(gram)
    parts = excess[0].diagonal().split([leaf._size for leaf in leaves])
    scales = [1 + float(part.sum()) / leaf.dim for part, leaf in zip(parts, leaves, strict=True)]
    sizes = torch.tensor([leaf._size for leaf in leaves])
    expected = (gram.new_tensor(scales).repeat_interleave(sizes) - 1) * projector
    return scales if (excess - expected).abs().max() < tolerance * max(1, *scales) else None


def keeps_embedding(piece: Piece) -> bool:
    """Whether it is an embedded manifold with its own volume, and at most scales on its metric."""
    return all(type(leaf) is Same and leaf.measure == EMBEDDED_VOLUME for _, leaf in piece.leaves())
