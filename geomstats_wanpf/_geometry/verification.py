"""Whether a space of a user's own is the set that a closed form was written for."""

import inspect
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import Field, norm
from geomstats_wanpf._geometry.classes import (
    acts_as,
    factor_spaces,
    has_complex_points,
    nearest_geomstats_class,
    stored_shape,
    twin_as,
)
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.methods import Method, membership, random_points, space_method
from geomstats_wanpf._geometry.pieces.affine import Subset
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._random import Random


def trial_points(piece: Piece, n: int, *, decades: float = 3.0, reaches: float = 4.0) -> Tensor:
    """Up to n inner points, spread evenly over bounded factors, and over many scales of the rest.

    Those scales span ``decades`` on each side of one, but end at so many ``reaches``.
    """
    y = piece.inner._seeds(n, Random(0))
    flags = [type(own) is Flat for own in piece.inner._factors() for _ in range(own._size)]
    most = [reaches * leaf.reach for part, leaf in piece.leaves() for _ in flags[part]]
    widest = y.new_tensor(most).clamp(max=10**decades).log10()
    shares = torch.linspace(0, 1, n, dtype=y.dtype)[:, None] ** (1 / 2)
    scales = 10 ** (shares * (widest + decades) - decades)
    y = torch.where(torch.tensor(flags), piece.anchor() + scales * y, y)
    return y[piece.inside(y) & piece.representable(y)]


class Narrowed(Subset):
    """The part of a closed form that a subclass keeps. ``twin`` is the space of the whole."""

    def __init__(self, base: Piece, belongs: Field, points: Tensor, twin: Any) -> None:
        super().__init__(base, belongs, points)
        self.twin = twin


@dataclass(frozen=True)
class Comparison:
    """Compares a space with its ``twin``: the same object, as one of the class with the ``piece``.

    A point counts only where their verdicts differ, so a quirk of the twin's methods does no harm.
    """

    space: Any
    twin: Any
    piece: Piece
    #: The most trial points, and the most numbers in all of them.
    max_points: int = 4096
    max_entries: int = 2**19
    #: The relative length of a move that stays within an open part, and of one that leaves a set.
    small_move: float = 1e-5
    large_move: float = 0.3
    #: The relative error to which a tangent vector must be left as it is.
    tolerance: float = 1e-6

    def shared_piece(self) -> Piece | None:
        """The piece if the sets are one; `Narrowed` if the space is an open part; or else None."""
        piece = self.piece
        if math.prod(stored_shape(self.space)) != piece.size:
            return None
        own = _points_of(self.space, piece.size)
        n = max(Method.n_trials, min(self.max_points, self.max_entries // piece.size))
        on = torch.cat([self._beside(own[piece.holds(own)]), piece.outward(trial_points(piece, n))])
        belongs, twin_belongs = (membership(one, on) for one in (self.space, self.twin))
        off = torch.cat([own, self._scattered(on[:: len(on) // (n // 8 + 1) + 1])])
        if (_verdicts(belongs, off) & ~_verdicts(twin_belongs, off) & ~piece.holds(off)).any():
            return None
        is_in, is_expected = _verdicts(belongs, on), _verdicts(twin_belongs, on)
        members = on[is_in & is_expected]
        if len(members) and not self._keeps_tangents(members):
            return None
        if not (is_expected & ~is_in).any():
            return piece
        return Narrowed(piece, belongs, members, self.twin) if len(members) else None

    def _beside(self, x: Tensor) -> Tensor:
        """Points of the piece next to these. A set of fewer dimensions would not hold them."""
        if not len(x):
            return x
        y = self.piece.inward(x)
        moves = self.small_move * norm(y) * Random(1).normal(*y.shape)
        return self.piece.outward(self.piece.inner._retract(y + moves))

    def _scattered(self, x: Tensor) -> Tensor:
        """Points off the piece, and mirror images, which may lie in a larger set."""
        noise = self.large_move * norm(x) / math.sqrt(x.shape[1]) * Random(2).normal(*x.shape)
        return torch.cat([x + noise, (1 + self.large_move) * x, -x])

    def _keeps_tangents(self, points: Tensor) -> bool:
        x = points[torch.linspace(0, len(points) - 1, Method.n_trials).long()]
        own, twins = (space_method(one, "to_tangent", x, 2) for one in (self.space, self.twin))
        if own is None or twins is None:
            return True
        v = twins(Random(3).normal(*x.shape), x)
        slack = self.tolerance * norm(v) + 2 * norm(twins(v, x) - v)
        return not (norm(own(v, x) - v) > slack).any()


def _verdicts(belongs: Field, x: Tensor) -> Tensor:
    """A point at which ``belongs`` raises, as it may far from its set, counts as refused."""
    try:
        return belongs(x)
    except Exception:  # Foreign code can fail in any way.
        if len(x) < 2:
            return torch.zeros(len(x), dtype=torch.bool)
        return torch.cat([_verdicts(belongs, half) for half in x.chunk(2)])


def _points_of(space: Any, size: int) -> Tensor:
    """Its random points, of which there may be none."""
    try:
        return random_points(space)
    except Exception:  # Foreign code can fail in any way.
        return torch.zeros(0, size, dtype=torch.float64)


def is_taken_on_trust(space: Any) -> bool:
    """Whether the space, or a factor, has methods of its own that only trial points have met."""
    factors = {id(factor): factor for factor in factor_spaces(space) or ()}
    return _trusted_parent(space) is not None or any(map(is_taken_on_trust, factors.values()))


def _trusted_parent(space: Any) -> type | None:
    parent = nearest_geomstats_class(space)
    if parent is None or acts_as(space, parent):
        return None
    is_flat = parent.__name__.endswith("VectorSpace")
    return parent if is_flat or not inspect.isabstract(parent) else None


def strays(space: Any, x: Tensor) -> Tensor:
    """Which flat points the space's own ``belongs`` refuses, though its parent's accepts them."""
    found = torch.zeros_like(x[:, 0], dtype=torch.bool)
    parent = _trusted_parent(space)
    if parent is not None:
        found |= membership(twin_as(space, parent), x)(x) & ~membership(space, x)(x)
    factors = factor_spaces(space) or []
    if factors:
        parts = x.unflatten(1, (math.prod(space.shape), -1))
        for factor, part in zip(
            factors, parts.split([math.prod(own.shape) for own in factors], 1), strict=True
        ):
            found |= strays(
                factor, (part if has_complex_points(factor) else part[..., 0]).flatten(1)
            )
    return found
