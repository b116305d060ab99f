"""Repeated and rounded points, on which a flexible density would collapse."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._chunks import MEDIUM_CHUNK
from geomstats_wanpf._data.reading import projected
from geomstats_wanpf._flows.orbits import Group, trivial_group
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.pieces.piece import Same
from geomstats_wanpf._random import Random


def distinct(
    x: Tensor, weights: Tensor, group: Group = trivial_group, *, tolerance: float = 1e-11
) -> tuple[Tensor, Tensor, Tensor]:
    """Return one point of each orbit, their total weights, and the orbit of each row.

    Rows are one if their orbits reach equally far along three directions, within ``tolerance``.
    """
    directions = Random(0, x.device).normal(x.shape[1], 3)
    order = group(x[:1]).order
    keys = in_chunks(lambda rows: (group(rows).images @ directions).amax(1), x, order * x.shape[1])
    ranked = keys[:, 0].argsort(stable=True)
    keys = keys[ranked]
    is_first = torch.ones_like(ranked, dtype=torch.bool)
    is_first[1:] = (keys.diff(dim=0).abs() > tolerance * keys.abs().median()).any(1)
    orbit = torch.empty_like(ranked).index_copy_(0, ranked, is_first.cumsum(0) - 1)
    first = ranked[is_first]
    return x[first], weights.new_zeros(len(first)).index_add_(0, orbit, weights), orbit


@dataclass
class _Block:
    """An embedded factor of the space, or one coordinate of any other. Each is rounded apart."""

    columns: slice
    dim: int

    #: Repeated values lie on a lattice if they are more even than chance by this many deviations.
    significance: ClassVar[float] = 3.0
    #: Fewer values than this cannot show that. They are taken to if each comes this often.
    few_sites: ClassVar[int] = 8
    #: The most repeated values that are tested.
    n_tested: ClassVar[int] = 1024
    #: A value is spread over at most this many typical spacings.
    widest: ClassVar[float] = 3.0

    def spacings(self, x: Tensor, counts: Tensor) -> Tensor | None:
        """The lattice's spacing (n,) at each row, or None if the block has not been rounded.

        For independent points, (r1 / r2)^dim of the distances to the two nearest others is uniform,
        whatever their density (Facco et al. 2017). That also holds for points that resampling has
        repeated. On a lattice it is 1.
        """
        sites, totals, site_of_row = distinct(x[:, self.columns], counts)
        repeated = (totals > 1).nonzero()[:, 0]
        if len(sites) < 2 or not len(repeated):
            return None
        search = NearestNeighbors(n_neighbors=min(2 * self.dim + 1, len(sites)))
        search.fit(sites.cpu().numpy())

        def distances(rows: Tensor) -> Tensor:
            return torch.from_numpy(search.kneighbors(sites[rows].cpu().numpy())[0]).to(x)

        tested = repeated[:: len(repeated) // self.n_tested + 1]
        near = distances(tested)
        if len(sites) < self.few_sites:
            if totals.median() < self.few_sites:
                return None
            return near[:, 1].median().expand(len(x))
        masses = totals[tested].sqrt()
        excess = masses @ ((near[:, 1] / near[:, 2]).nan_to_num(0.0) ** self.dim - 0.5)
        if excess * math.sqrt(12) < self.significance * masses.norm():
            return None
        typical = near[:, -1].median()
        spacings = typical.repeat(len(sites))
        spacings[repeated] = distances(repeated)[:, -1].clamp(max=self.widest * typical)
        return spacings[site_of_row]


def _blocks(geometry: Geometry) -> list[_Block]:
    whole = geometry.coordinates.piece if geometry.coordinates else Same(geometry.embedding)
    sizes = []
    for _, piece in whole.leaves():
        if not piece.is_identity:
            sizes += [(1, 1)] * piece.size
            continue
        for factor in Geometry(piece.inner).factors:
            is_flat = type(factor.embedding) is Flat
            sizes += [(1, 1)] * factor.size if is_flat else [(factor.size, factor.dim)]
    stops = itertools.accumulate(size for size, _ in sizes)
    return [
        _Block(slice(stop - size, stop), dim)
        for stop, (size, dim) in zip(stops, sizes, strict=True)
    ]


def dequantised(
    geometry: Geometry,
    given: Tensor,
    points: Tensor,
    weights: Tensor,
    random: Random,
    *,
    most_points: int = 2**18,
    n_attempts: int = 8,
) -> tuple[Tensor, Tensor] | None:
    """Spread the user's flat ``points`` over their cells, if the ``given`` rows are rounded.

    The noise is normal with half the spacing as its deviation, which leaves ripples of 1%. It is
    drawn again where it leaves the space. Weights that are whole numbers are counts, so those rows
    are first repeated, to about ``most_points`` at most.
    """
    are_counts = bool((weights == weights.round()).all())
    counts = weights if are_counts else torch.ones_like(weights)
    deviations = torch.zeros_like(points)
    for block in _blocks(geometry):
        spacings = block.spacings(given, counts)
        if spacings is not None:
            deviations[:, block.columns] = spacings[:, None] / 2
    if not deviations.any():
        return None
    copies = (counts * min(1.0, most_points / float(counts.sum()))).ceil()
    sources = torch.repeat_interleave(copies.long())
    spread = points[sources]
    for rows in (
        torch.arange(len(sources)).to(sources).split(max(1, MEDIUM_CHUNK // points.shape[1]))
    ):
        for _ in range(n_attempts):
            noise = deviations[sources[rows]] * random.normal(len(rows), points.shape[1])
            moved = projected(geometry, spread[rows] + noise)
            is_inside = moved.isfinite().all(1)
            spread[rows[is_inside]] = moved[is_inside]
            rows = rows[~is_inside]
            if not len(rows):
                break
    return spread, (weights / copies)[sources]
