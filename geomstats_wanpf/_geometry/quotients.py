"""The piece of a space that Geomstats has equipped with a quotient."""

from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.classes import geomstats_names, stored_shape, unscaled
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.methods import Method, random_points
from geomstats_wanpf._geometry.pieces.fibres import Aligner, Procrustes, TotalSpace
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._geometry.pieces.slices import Forms, Shapes
from geomstats_wanpf._geometry.preshape import PreShapes
from geomstats_wanpf._random import Random


def _bundle(total: Any) -> Any:
    return getattr(total, "fiber_bundle", None) or getattr(total, "aligner", None)


def total_space(space: Any) -> Any:
    """That of a quotient whose points are the total space's own; None for any other space.

    A quotient with points of its own, as correlation matrices have, is a set like any other.
    """
    metric, _ = unscaled(getattr(space, "metric", None))
    if "QuotientMetric" not in geomstats_names(metric):
        return None
    total = metric._total_space
    if tuple(total.shape) != tuple(space.shape):
        return None
    x = random_points(total, Method.n_trials)
    submersion = Method(_bundle(total), "riemannian_submersion", stored_shape(total)).tried(x)
    return total if submersion is None or torch.equal(submersion(x), x) else None


def quotient_piece(total: Any, piece: Piece) -> Piece:
    """Return the quotient of the space ``total``, which has this piece."""
    name = type(total).__name__
    if "reparametrizations" in str(getattr(total, "group_action", "")):
        raise UnsupportedSpaceError(
            f"{name} modulo reparametrizations is not supported: that group's dimension is "
            "infinite. Use the quotient by rotations alone."
        )
    x = random_points(total, Method.n_trials)
    aligner = Method(_bundle(total), "align", stored_shape(total)).tried(x, x.roll(1, 0))
    if aligner is None:
        raise UnsupportedSpaceError(
            f"The quotient of {name} is not supported, as its fiber bundle's align does not run. "
            "Mend it, or sample the total space, with a law that the group leaves alone."
        )
    shape = stored_shape(total)
    if len(shape) != 2 or not _turns_rows(aligner, x, shape[1]):
        return TotalSpace(piece, aligner)
    k, m = shape
    whole = TotalSpace(piece, Procrustes(m))
    if piece.is_identity and not (piece.weighted or piece.has_boundary):
        kinds = {type(factor) for factor in piece.inner._factors()}
        if kinds == {PreShapes} and k > m:
            return Shapes(whole, k, m)
        if kinds == {Flat} and k >= m:
            return Forms(whole, k, m)
    return whole


def _turns_rows(aligner: Aligner, x: Tensor, m: int, *, tolerance: float = 1e-7) -> bool:
    """Whether the orbits of the aligner are those of SO(m), acting on the rows of matrices."""

    def are_same(a: Tensor, b: Tensor) -> bool:
        return bool((a - b).abs().max() < tolerance * x.abs().max())

    rotate = Procrustes(m)
    bases = x.roll(1, 0)
    aligned = aligner(x, bases)
    turned = rotate(x, Random(0).normal(*x.shape))
    return (
        m > 1
        and are_same(rotate(x, aligned), aligned)
        and are_same(aligner(turned, bases), aligned)
    )
