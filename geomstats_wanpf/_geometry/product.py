"""Products of manifolds. Stacked and flat layouts both flatten to the factors end to end."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import times_matrix
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._random import Random


def is_torus(embedding: Embedding) -> bool:
    """Whether the embedding is a circle or a product of circles."""
    return all(type(factor) is Sphere and factor.dim == 1 for factor in embedding._factors())


def _same(a: Embedding, b: Embedding) -> bool:
    return a is b or (a._describe() is not None and a._describe() == b._describe())


def runs_of(leaves: list[Embedding], max_period: int) -> list[tuple[Embedding, int]]:
    """Each run of copies, with its length. A copy may be several factors, as a pose is."""

    def n_copies(rest: list[Embedding], period: int) -> int:
        n_same = 0
        while n_same + period < len(rest) and _same(rest[n_same], rest[n_same + period]):
            n_same += 1
        return 1 + n_same // period

    runs: list[tuple[Embedding, int]] = []
    while leaves:
        period = next((p for p in range(1, max_period + 1) if n_copies(leaves, p) > 1), 1)
        count = n_copies(leaves, period)
        unit = leaves[:period]
        size = sum(leaf._size for leaf in unit)
        runs.append((unit[0] if period == 1 else Product(unit, (size,)), count))
        leaves = leaves[period * count :]
    return runs


def _join(pieces: list[Tensor]) -> Tensor:
    """Join each run's part (..., copies, size) into flat points."""
    pieces = [piece.flatten(-2) for piece in pieces]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def _all(masks: list[Tensor]) -> Tensor:
    """Combine each run's mask (..., copies) into one for the whole point."""
    return torch.cat(masks, -1).all(-1)


class _RoundAndFlat:
    """All the factors of a product of spheres and vector spaces at once.

    One matrix gives each coordinate of a sphere the sum over that sphere, and the others zero.
    """

    def __init__(self, leaves: list[Embedding]) -> None:
        blocks = [torch.full((f._size, f._size), float(type(f) is Sphere)) for f in leaves]
        self._blocks = torch.block_diag(*blocks).double()
        self._is_flat = 1 - self._blocks.diagonal()

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        # A flat coordinate may have overflowed, and must not spoil the others.
        product = (a * b).nan_to_num(math.nan)
        return times_matrix(product, self._blocks.to(product))

    def retract(self, v: Tensor) -> Tensor:
        return v * (self._dot(v, v) + self._is_flat.to(v)).rsqrt()

    def tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(v, x, self._dot(v, x), value=-1)

    def exponential(self, x: Tensor, v: Tensor) -> Tensor:
        speed = self._dot(v, v).clamp(min=1e-300).sqrt()
        return torch.addcmul(x * speed.cos(), v, speed.sin() / speed)


class Product(Embedding):
    """A product, which works on each run of equal factors as one batch."""

    #: Spheres with at most this many coordinates take w'Pw from one product of outer squares.
    _max_outer_size: int = 8
    #: A product of spheres and flat factors with at most this many coordinates is not split up.
    _max_masked_size: int = 16
    #: The most factors in a pattern whose copies make one batch.
    max_period: int = 3

    def __init__(self, factors: Sequence[Embedding], shape: tuple[int, ...]) -> None:
        self._leaves = [leaf for factor in factors for leaf in factor._factors()]
        super().__init__(shape, sum(leaf.dim for leaf in self._leaves))
        if sum(leaf._size for leaf in self._leaves) != self._size:
            raise ValueError(f"The factors do not fill points of shape {self.shape}.")
        self._runs = runs_of(self._leaves, self.max_period)
        if all(leaf._log_volume is not None for leaf in self._leaves):
            self._log_volume = sum(leaf._log_volume or 0.0 for leaf in self._leaves)
        self._may_fail = any(leaf._may_fail for leaf in self._leaves)
        self._numerical = any(leaf._numerical for leaf in self._leaves)
        self._length = min(leaf._length for leaf in self._leaves)
        self._round: _RoundAndFlat | None = None
        if self._size <= self._max_masked_size and {type(f) for f in self._leaves} <= {
            Sphere,
            Flat,
        }:
            self._round = _RoundAndFlat(self._leaves)
            self._keeps_columns = True

    def _split(self, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        """Yield each run's factor, and its part (..., copies, size) of each tensor."""
        start = 0
        for factor, count in self._runs:
            stop = start + count * factor._size
            yield factor, *(t[..., start:stop].unflatten(-1, (count, -1)) for t in tensors)
            start = stop

    def retract(self, v: Tensor) -> Tensor:
        parts = self._split(self._flatten(v))
        return self._unflatten(_join([f._flatten(f.retract(f._unflatten(p))) for f, p in parts]))

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        parts = self._split(self._flatten(v), self._flatten(x))
        return self._unflatten(_join([f._tangent(a, b) for f, a, b in parts]))

    def mean_curvature(self, x: Tensor) -> Tensor:
        return self._unflatten(_join([f._curvature(p) for f, p in self._split(self._flatten(x))]))

    def _retract(self, v: Tensor) -> Tensor:
        if self._round:
            return self._round.retract(v)
        return _join([factor._retract(part) for factor, part in self._split(v)])

    def _tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return self._round.tangent(v, x) if self._round else super()._tangent(v, x)

    def _settle(self, v: Tensor) -> tuple[Tensor, Tensor]:
        results = [factor._settle(part) for factor, part in self._split(v)]
        return _join([r[0] for r in results]), _all([r[1] for r in results])

    def _polish(self, x: Tensor) -> Tensor:
        return _join([factor._polish(part) for factor, part in self._split(x)])

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        total = w.new_zeros(())
        for factor, directions, points in self._split(w, x):
            if type(factor) is Sphere and factor._size <= self._max_outer_size:
                points = points.to(w.dtype)
                in_x = (points[..., None] * points[..., None, :]).flatten(2)
                in_w = (directions[..., None] * directions[..., None, :]).flatten(2)
                total = total + directions.square().sum((-1, -2))[:, None] - in_x @ in_w.mT
            else:
                norms = factor._tangent_norms(
                    directions.movedim(2, 1).flatten(0, 1), points.movedim(2, 1).flatten(0, 1)
                )
                total = total + norms.unflatten(0, (len(x), -1)).sum(1)
        return total

    def _seeds(self, n: int, random: Random) -> Tensor:
        return _join([f._seeds(n * c, random).reshape(n, c, -1) for f, c in self._runs])

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        points = []
        velocities = []
        masks = []
        for factor, a, b in self._split(x, v):
            point, velocity, valid = factor._flow(a.flatten(0, 1), b.flatten(0, 1))
            points.append(point.reshape(a.shape))
            velocities.append(velocity.reshape(a.shape))
            if valid is not None:
                masks.append(valid.reshape(len(x), -1))
        return _join(points), _join(velocities), _all(masks) if masks else None

    def _exponential(self, x: Tensor, v: Tensor) -> Tensor:
        if self._round:
            return self._round.exponential(x, v)
        runs = self._split(x, v)
        return _join(
            [f._exponential(a.flatten(0, 1), b.flatten(0, 1)).reshape(a.shape) for f, a, b in runs]
        )

    def _factors(self) -> list[Embedding]:
        return self._leaves

    def _describe(self) -> dict[str, Any] | None:
        factors = [leaf._describe() for leaf in self._leaves]
        if None in factors:
            return None
        return {"kind": "product", "factors": factors, "shape": list(self.shape)}
