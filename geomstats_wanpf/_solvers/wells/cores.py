"""The cores of wells: regions so deep in each that a path which gets there has arrived."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.clustering import group_means, k_means
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.wells.wells import Wells


class Cores:
    """A core holds the points that are as near to its well as most of the well's own points are,
    and that are as far from the other wells as most are. In many dimensions the second is what
    counts, since a well's points are then far from its middle in any case.
    """

    #: A well's distance is that to the nearest of so many centres.
    n_centres: int = 8
    #: The share of a well's points that fail each of the two tests.
    failing_share: float = 0.3

    def __init__(self, wells: Wells, random: Random) -> None:
        samples = wells.samples
        self._origin = torch.cat(samples).mean(0)
        self._scales = torch.ones_like(self._origin)
        free = wells.equation.geometry.free.to(self._origin.device)
        self._scales[free] = torch.stack([x.std(0) for x in samples]).mean(0)[free] + 1e-150
        self._centres = torch.cat([self._centres_of(x, random) for x in samples])
        own = [self._margins(self._squares(x))[well] for well, x in enumerate(samples)]
        self._cuts = torch.stack([m.quantile(self.failing_share, 1, keepdim=True) for m in own])
        self._spreads = torch.stack([m.std(1, keepdim=True) for m in own]) + 1e-150

    def _scaled(self, x: Tensor) -> Tensor:
        return (x - self._origin) / self._scales

    def _centres_of(self, x: Tensor, random: Random) -> Tensor:
        cells = k_means(self._scaled(x), self.n_centres, random)
        centres = group_means(self._scaled(x), cells, int(cells.max()) + 1)
        return centres[torch.arange(self.n_centres) % len(centres)]

    def _squares(self, x: Tensor) -> Tensor:
        """The squared distances (K, centres, n). With the points last, minima are quick."""
        z = self._scaled(x).T
        squares = torch.addmm(z.square().sum(0), self._centres, z, alpha=-2)
        squares += self._centres.square().sum(1, keepdim=True)
        return squares.unflatten(0, (-1, self.n_centres))

    def _margins(self, squares: Tensor) -> Tensor:
        """(K, 2, n): minus the distance to each well, and its lead over the nearest other one."""
        own = squares.amin(1).clamp(min=1e-12)
        others = own + torch.diag(own.new_full((len(own),), torch.inf))[..., None]
        return torch.stack([-own.sqrt(), others.amin(1) - own], 1)

    def _scores(self, squares: Tensor) -> Tensor:
        return (self._margins(squares) - self._cuts) / self._spreads

    def levels(self, x: Tensor) -> Tensor:
        """(n, K): each is positive in its core."""
        return self._scores(self._squares(x)).amin(1).T

    def level_and_slope(self, x: Tensor, wells: list[int]) -> tuple[Tensor, Tensor]:
        """The highest level (n,) among these wells, and its gradient (n, N)."""
        squares = self._squares(x)
        rows = torch.arange(len(x), device=x.device)
        chosen = torch.tensor(wells, device=x.device)
        scores = self._scores(squares)[chosen]
        levels, best = scores.amin(1).max(0)
        well = chosen[best]
        is_by_lead = scores[best, 1, rows] == levels

        by_point = squares.permute(2, 0, 1).contiguous()
        own = self._centres[well * self.n_centres + by_point[rows, well].argmin(1)]
        by_point[rows, well] = torch.inf
        other = self._centres[by_point.flatten(1).argmin(1)]
        inward = torch.nn.functional.normalize(own - self._scaled(x), dim=1)
        slopes = torch.where(is_by_lead[:, None], 2 * (own - other), inward)
        return levels, slopes / self._spreads[well, is_by_lead.long()] / self._scales

    def union(self, wells: list[int]) -> Union:
        return Union(self, wells)


@dataclass(frozen=True)
class Union:
    """Some of the cores, as one `Level`."""

    cores: Cores
    wells: list[int]

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self.cores.levels(x)[:, self.wells].amax(1)

    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        return self.cores.level_and_slope(x, self.wells)
