"""Test functions for data: products of Chebyshev polynomials of the coordinates, by degree."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._geometry.geometry import Geometry

#: Pairs of a coordinate and its degree.
Term = tuple[tuple[int, int], ...]
#: Finds pairs of coordinates.
Pairs = Callable[[], list[tuple[int, int]]]


def _degree(term: Term) -> int:
    return sum(degree for _, degree in term)


def _n_independent(terms: list[Term], geometry: Geometry) -> int:
    """A cautious count, since on a manifold functions of the coordinates depend on each other."""
    highest = max((_degree(term) for term in terms if len(term) > 1), default=1)
    if highest == 1:
        return len(terms)
    lower = math.comb(geometry.size + highest - 2, geometry.size)
    intrinsic = math.comb(geometry.dim + highest, geometry.dim) - 1
    return max(len(terms) - (geometry.size - geometry.dim) * lower, min(intrinsic, len(terms)))


def _sets_of_terms(size: int, limit: int, notable: Pairs) -> Iterator[list[Term]]:
    """Yield the terms of each degree, and once those are past the limit, single powers alone.

    Among many coordinates, the powers of a degree and of the next come ahead of the products. If
    not even the quadratics are within the limit, the ``notable`` ones stand in for them.
    """
    seen: set[Term] = set()

    def unseen(terms: list[Term]) -> list[Term]:
        new = [term for term in terms if term not in seen]
        seen.update(new)
        return new

    for degree in itertools.count(1):
        count = math.comb(size + degree - 1, degree)
        if degree == 2 and size + count > limit:
            yield unseen([((i, 1), (j, 1)) for i, j in notable()])
        if count > 4 * size or len(seen) + count > limit:
            highest = degree + degree % 2
            yield unseen([((i, d),) for d in range(degree, highest + 1) for i in range(size)])
        if len(seen) + count <= limit:
            every = itertools.combinations_with_replacement(range(size), degree)
            yield unseen([tuple(Counter(factors).items()) for factors in every])


@dataclass
class Derivatives:
    """K functions at n points, with all that the generator needs of them."""

    #: (n, K)
    values: Tensor
    #: (n, K, N)
    gradients: Tensor
    #: The Hessian's entries that are not zero, each (K, n), and their flat places, each (K,).
    bends: list[Tensor]
    places: list[Tensor]

    def against(self, tensor: Tensor) -> Tensor:
        """Return Hess f : T (n, K), for tensors (n, N, N)."""
        entries = tensor.flatten(1).T.contiguous()
        total = torch.zeros_like(self.bends[0])
        for bend, places in zip(self.bends, self.places, strict=True):
            total.addcmul_(bend, entries.index_select(0, places))
        return total.T


@dataclass
class Polynomials:
    """Each coordinate is mapped to z in [-1, 1] over the data, and a function is prod T_d(z_i).

    An unbounded coordinate y is first squashed to y / sqrt(y^2 + s^2), so that heavy tails leave
    every moment finite. Past degree two, s is smaller. Such functions could otherwise single out
    the few points in a tail, and their means would be far from normal.
    """

    #: (K, D): the coordinate and the degree of each factor. Those of degree zero are padding.
    coordinates: Tensor
    degrees: Tensor
    #: The numbers of leading functions that make up whole sets.
    levels: list[int]
    #: (2, N), for low and for high degrees: 1 / s^2, which is zero for a bounded coordinate; and
    #: the affine map that follows.
    squashing: Tensor
    middles: Tensor
    half_ranges: Tensor

    #: The two values of s, in deviations of the data. They grow as far as the tails are heavier
    #: than normal ones, in which 1% of the points lie beyond `normal_reach` deviations.
    normal_reach: ClassVar[float] = 2.6
    squashing_scales: ClassVar[tuple[float, float]] = (3.0, 1.6)
    #: Past this degree, functions are added only until there are enough.
    max_degree: ClassVar[int] = 8

    @classmethod
    def around(
        cls,
        geometry: Geometry,
        x: Tensor,
        *,
        wanted: int,
        needed: int,
        limit: int,
        constant: bool,
        notable: Pairs,
    ) -> Polynomials:
        """Take whole sets until there are ``needed`` functions, and more up to ``wanted``.

        None takes their number past the ``limit``. Only the first is sure to be there.
        """
        terms: list[Term] = [()] if constant else []
        levels: list[int] = []
        for new in filter(None, _sets_of_terms(geometry.size, limit, notable)):
            count = len(terms) + len(new)
            degree = max(map(_degree, new))
            is_spare = degree > (2 if count > wanted else cls.max_degree)
            if levels and (
                count > limit or (is_spare and _n_independent(terms, geometry) >= needed)
            ):
                break
            terms += new
            levels.append(len(terms))
        width = max(map(len, terms))
        table = torch.tensor(
            [[*term, *[(0, 0)] * (width - len(term))] for term in terms], device=x.device
        )
        squashing = x.new_zeros(2, geometry.size)
        free = x[:: len(x) // 8192 + 1, geometry.free]
        if free.numel():
            heaviness = (free.abs().quantile(0.99, dim=0) / cls.normal_reach).clamp(min=1)
            scales = x.new_tensor(cls.squashing_scales)[:, None] * heaviness
            squashing[:, geometry.free] = scales**-2
        low, high = (end / (1 + squashing * end.square()).sqrt() for end in x.aminmax(dim=0))
        half_ranges = ((high - low) / 2).where(high > low, 1.0)
        return cls(table[..., 0], table[..., 1], levels, squashing, (low + high) / 2, half_ranges)

    def __len__(self) -> int:
        return len(self.degrees)

    def _univariate(self, x: Tensor) -> Tensor:
        """T_d(z_i), and its first two derivatives in x_i: (3, degrees + 1, 2, N, n)."""
        x = x.T.contiguous()
        squashing = self.squashing[..., None]
        shrinkage = (1 + squashing * x.square()).rsqrt()
        z = (x * shrinkage - self.middles[..., None]) / self.half_ranges[..., None]
        slope = shrinkage**3 / self.half_ranges[..., None]
        bend = -3 * squashing * x * shrinkage**2 * slope
        zero = torch.zeros_like(z)
        found = [torch.stack([zero + 1, zero, zero]), torch.stack([z, slope, bend])]
        for _ in range(int(self.degrees.max()) - 1):
            value, first, second = found[-1]
            product = [
                z * value,
                z * first + slope * value,
                z * second + 2 * slope * first + bend * value,
            ]
            found.append(2 * torch.stack(product) - found[-2])
        return torch.stack(found, 1)

    def __call__(self, x: Tensor) -> Derivatives:
        n, size = x.shape
        columns = self.coordinates + size * (self.degrees.sum(1, keepdim=True) > 2)
        rows = (2 * size * self.degrees + columns).T
        values, firsts, seconds = (
            [table.index_select(0, own) for own in rows]
            for table in self._univariate(x).flatten(1, 3)
        )
        slots = range(len(values))

        def times_others(factor: Tensor, *left_out: int) -> Tensor:
            return math.prod((values[slot] for slot in slots if slot not in left_out), start=factor)

        gradients = x.new_zeros(len(self) * size, n)
        starts = size * torch.arange(len(self), device=x.device)
        for slot in slots:
            places = starts + self.coordinates[:, slot]
            gradients.index_add_(0, places, times_others(firsts[slot], slot))
        pairs = list(itertools.combinations_with_replacement(slots, 2))
        bends = [
            times_others(seconds[a] if a == b else 2 * firsts[a] * firsts[b], a, b)
            for a, b in pairs
        ]
        return Derivatives(
            times_others(values[0], 0).T,
            gradients.T.contiguous().unflatten(1, (-1, size)),
            bends,
            [size * self.coordinates[:, a] + self.coordinates[:, b] for a, b in pairs],
        )
