"""Products of pieces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._geometry.product import Product
from geomstats_wanpf._random import Random


def joined(pieces: Sequence[Piece]) -> Piece:
    """Return the product of the pieces, or the piece itself if there is only one."""
    return pieces[0] if len(pieces) == 1 else Joined(pieces)


class Joined(Piece):
    """A product of pieces. The factors' coordinates lie end to end, inside and outside.

    A run of copies of one piece is worked on as a batch.
    """

    def __init__(self, pieces: Sequence[Piece]) -> None:
        inners = [piece.inner for piece in pieces]
        inner = Product(inners, (sum(each._size for each in inners),))
        super().__init__(inner, sum(piece.size for piece in pieces))
        self._pieces = list(pieces)
        self._runs = [(piece, len(list(run))) for piece, run in itertools.groupby(pieces)]
        self.factors = [factor for piece in pieces for factor in piece.factors]
        self.log_constant = math.fsum(piece.log_constant for piece in pieces)
        self.measure = ", times ".join(dict.fromkeys(piece.measure for piece in pieces))
        self.is_identity = all(piece.is_identity for piece in pieces)
        self.curved = any(piece.curved for piece in pieces)
        self.weighted = any(piece.weighted for piece in pieces)
        self.has_boundary = any(piece.has_boundary for piece in pieces)
        self.is_quotient = any(piece.is_quotient for piece in pieces)
        self.has_fibres = any(piece.has_fibres for piece in pieces)
        self.reach = min(piece.reach for piece in pieces)

    def _split(self, points: Tensor, sizes: list[int]) -> list[Tensor]:
        parts = zip(points.split(sizes, -1), self._runs, strict=True)
        return [part.unflatten(-1, (count, part.shape[-1] // count)) for part, (_, count) in parts]

    def _inner_parts(self, y: Tensor) -> list[Tensor]:
        """Cut inner points into a part (..., copies, size) for each run."""
        return self._split(y, [count * piece.inner._size for piece, count in self._runs])

    def _outer_parts(self, x: Tensor) -> list[Tensor]:
        """Cut users' points in the same way."""
        return self._split(x, [count * piece.size for piece, count in self._runs])

    def _each(self, name: str, *parts: list[Tensor]) -> list[Tensor]:
        """Call the method ``name`` of each run's piece, on that run's parts."""
        runs = zip(self._runs, *parts, strict=True)
        return [getattr(piece, name)(*arguments) for (piece, _), *arguments in runs]

    def _points(self, name: str, *parts: list[Tensor]) -> Tensor:
        return torch.cat([part.flatten(-2) for part in self._each(name, *parts)], -1)

    def _numbers(self, name: str, parts: list[Tensor]) -> Tensor:
        return torch.cat(self._each(name, parts), -1)

    def outward(self, y: Tensor) -> Tensor:
        return y if self.is_identity else self._points("outward", self._inner_parts(y))

    def inward(self, x: Tensor) -> Tensor:
        return self._points("inward", self._outer_parts(x))

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return self._points("push", self._inner_parts(y), self._outer_parts(v))

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return self._points("pull", self._inner_parts(y), self._inner_parts(v))

    def margins(self, y: Tensor) -> Tensor:
        return self._points("margins", self._inner_parts(y))

    def folded(self, y: Tensor) -> Tensor:
        return self._points("folded", self._inner_parts(y))

    def representative(self, x: Tensor) -> Tensor:
        return self._points("representative", self._outer_parts(x))

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        return self._points("aligned", self._inner_parts(y), self._inner_parts(base))

    def fibre(self, y: Tensor) -> Tensor:
        """All combinations of the factors' points if those are few, and else a Latin sample."""
        own = [leaf.fibre(y[..., part]) for part, leaf in self.leaves()]
        counts = [points.shape[-2] for points in own]
        total = min(math.prod(counts), max(counts) * 16)
        random = Random(0, y.device)
        if total == math.prod(counts):
            orders = torch.unravel_index(torch.arange(total, device=y.device), counts)
        else:
            orders = tuple(random.permutation(total) % count for count in counts)
        return torch.cat([a[..., order, :] for a, order in zip(own, orders, strict=True)], -1)

    def holds(self, x: Tensor) -> Tensor:
        return self._numbers("holds", self._outer_parts(x)).all(-1)

    def log_volume(self, y: Tensor) -> Tensor:
        return self._numbers("log_volume", self._inner_parts(y)).sum(-1)

    def inside(self, y: Tensor) -> Tensor:
        return self._numbers("inside", self._inner_parts(y)).all(-1)

    def representable(self, y: Tensor) -> Tensor:
        return self._numbers("representable", self._inner_parts(y)).all(-1)

    def anchor(self) -> Tensor:
        return torch.cat([piece.anchor() for piece in self._pieces])

    def for_paths(self) -> Piece:
        twins = []
        for piece, count in self._runs:
            twins += [piece.for_paths()] * count
        return Joined(twins)

    def unfolded(self, scales: Tensor) -> Piece:
        return Joined([piece.unfolded(scales[part]) for part, piece in self.leaves()])

    def leaves(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        for piece in self._pieces:
            yield from piece.leaves(start)
            start += piece.inner._size

    def innermost(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        for part, leaf in self.leaves(start):
            yield from leaf.innermost(part.start)

    def scaled(self, scale: float) -> Piece:
        twins = []
        for piece, count in self._runs:
            twins += [piece.scaled(scale)] * count
        return Joined(twins)
