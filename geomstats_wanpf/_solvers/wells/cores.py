"""The cores of wells: regions so deep in each that a path which gets there has arrived."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.clustering import group_means, k_means, squared_distances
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
        own = [self._margins(x)[:, well] for well, x in enumerate(samples)]
        self._cuts = torch.stack([margins.quantile(self.failing_share, 0) for margins in own])
        self._spreads = torch.stack([margins.std(0) for margins in own]) + 1e-150

    def _scaled(self, x: Tensor) -> Tensor:
        return (x - self._origin) / self._scales

    def _centres_of(self, x: Tensor, random: Random) -> Tensor:
        cells = k_means(self._scaled(x), self.n_centres, random)
        centres = group_means(self._scaled(x), cells, int(cells.max()) + 1)
        return centres[torch.arange(self.n_centres) % len(centres)]

    def _margins(self, x: Tensor) -> Tensor:
        """(n, K, 2): minus the distance to each well, and its lead over the nearest other one."""
        squares = squared_distances(self._scaled(x), self._centres)
        squares = squares.unflatten(1, (-1, self.n_centres)).amin(2).clamp(min=1e-12)
        nearest, second = squares.topk(2, largest=False).values.split(1, 1)
        leads = torch.where(squares == nearest, second, nearest) - squares
        return torch.stack([-squares.sqrt(), leads], 2)

    def levels(self, x: Tensor) -> Tensor:
        """(n, K): each is positive in its core."""
        return ((self._margins(x) - self._cuts) / self._spreads).amin(2)

    def union(self, wells: list[int]) -> Union:
        return Union(self, wells)


@dataclass(frozen=True)
class Union:
    """Some of the cores, as one `Level`."""

    cores: Cores
    wells: list[int]

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self.cores.levels(x)[:, self.wells].amax(1)

    @torch.enable_grad()
    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        leaf = x.detach().requires_grad_()
        levels = self(leaf, conditions)
        return levels.detach(), torch.autograd.grad(levels.sum(), leaf)[0]
