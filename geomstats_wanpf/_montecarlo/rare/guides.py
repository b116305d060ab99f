"""What places walkers in cells: first their rarity, and then a learnt reaction coordinate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import widest_axes
from geomstats_wanpf._equation.regions import Regions
from geomstats_wanpf._montecarlo.clustering import squared_distances
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble, Placement
from geomstats_wanpf._montecarlo.rare.features import Features


def rarities(values: Tensor, weights: Tensor, beyond: Tensor | float = 0.0) -> Tensor:
    """Minus the log of the share of the weights (n,) at or above each of the values (n, J).

    The shares ``beyond`` (J,) count as above them all.
    """
    ordered, order = (-values).T.contiguous().sort(1)
    above = (weights[order].cumsum(1).T + beyond * weights.sum()).T
    last_equal = torch.searchsorted(ordered, ordered, right=True) - 1
    found = (above[:, -1:] / above.gather(1, last_equal)).log()
    return torch.empty_like(found).scatter_(1, order, found).T


@dataclass(frozen=True)
class Explorer:
    """Pushes one replica outward: up each level function, and both ways along its widest axes.

    A walker is binned by its rarity in the direction in which that is greatest. So all directions
    are flooded to about one depth, and a region is found by its likeliest route, even if that leads
    down its level function at first.
    """

    regions: Regions
    #: (N,): the coordinates are divided by these.
    scales: Tensor
    #: (R,): the shares that each region has lately absorbed. Without them, the rarity would grow
    #: without bound at its edge.
    absorbed: Tensor
    #: The rarity to which it floods.
    depth: float
    n_axes: int = 3
    #: A bin is one unit of rarity wide, unless that would take more bins than this.
    n_bins: int = 40
    #: The level functions are favoured by this much.
    bonus: float = 1.0

    def placement(self, ensemble: Ensemble, time: float, index: int) -> Placement:
        x = ensemble.x
        levels, slopes = self.regions.with_slopes(x, ensemble.at(time))
        deviations = x - x.mean(0)
        count = min(self.n_axes, ensemble.dynamics.equation.geometry.dim)
        axes = widest_axes(deviations / self.scales, count, ensemble.random).nan_to_num(0.0)
        axes = torch.cat([axes, -axes], 1) / self.scales[:, None]
        beyond = torch.nn.functional.pad(self.absorbed, (0, axes.shape[1]))
        found = rarities(torch.cat([levels, deviations @ axes], 1), ensemble.weights[0], beyond)
        found[:, : len(self.regions)] += self.bonus
        values, branch = found.max(1)
        values = values.clamp(max=self.depth)
        bins = (values / max(1.0, self.depth / self.n_bins)).long().clamp(max=self.n_bins - 1)
        rows = torch.arange(len(x), device=x.device)
        slopes = torch.cat([slopes, axes.T.expand(len(x), -1, -1)], 1)[rows, branch]
        values = values + 2 * self.bonus * (branch < len(self.regions))
        n_bins = found.shape[1] * self.n_bins
        return Placement(branch * self.n_bins + bins, n_bins, 1, values, slopes)


@dataclass(frozen=True)
class Coordinate:
    """For each region, an estimate of log h, where h solves the backward equation.

    A walker belongs to the region for which its h is greatest, relative to the mean of that h. It
    is binned by that, and each bin is cut into parts, which tell its routes and its wells apart.
    """

    regions: Regions
    features: Features
    #: (S, P, R): the features' coefficients. With S = 1 they serve at all times.
    coefficients: Tensor
    #: (S, R): the log of the mean of each h, and the ends of the bins.
    means: Tensor
    lows: Tensor
    highs: Tensor
    part_centres: Tensor

    #: Bins are about this wide, within this range of counts.
    bin_width: ClassVar[float] = 0.6
    bin_counts: ClassVar[tuple[int, int]] = (8, 48)

    def _row(self, index: int) -> int:
        return min(index, len(self.coefficients) - 1)

    @property
    def common_depth(self) -> float:
        """The log of the factor by which h has to grow, toward the likeliest region."""
        return float(-self.means[0].max())

    @property
    def n_bins(self) -> int:
        fewest, most = self.bin_counts
        return max(fewest, min(most, round(float((self.highs - self.lows).max()) / self.bin_width)))

    def values(self, x: Tensor, at: Tensor, index: int) -> Tensor:
        """Return log h (n, R)."""
        table = self.features(x, self.regions.levels(x, at))
        return (table @ self.coefficients[self._row(index)]).double()

    def with_slopes(self, x: Tensor, at: Tensor, index: int) -> tuple[Tensor, Tensor]:
        """Return log h, kept near the range that it was learnt on, and its gradients (n, R, N)."""
        row = self._row(index)
        levels = self.regions.with_slopes(x, at)
        values, slopes = self.features.combined(self.coefficients[row], x, *levels)
        return values.clamp(self.lows[row] - self.n_bins, self.highs[row] + 1), slopes

    def placement(self, ensemble: Ensemble, time: float, index: int) -> Placement:
        x = ensemble.x
        row = self._row(index)
        values, slopes = self.with_slopes(x, ensemble.at(time), index)
        relative, branch = (values - self.means[row]).max(1)
        shares = (values - self.lows[row]) / (self.highs[row] - self.lows[row])
        n_bins = self.n_bins
        bins = (n_bins * shares.gather(1, branch[:, None])[:, 0]).clamp(0, n_bins - 1).long()
        parts = squared_distances(self.features.embedded(x), self.part_centres).min(1).indices
        n_parts = len(self.part_centres)
        cells = (branch * n_bins + bins) * n_parts + parts
        slopes = slopes[torch.arange(len(x), device=x.device), branch]
        return Placement(cells, len(self.regions) * n_bins, n_parts, relative, slopes)
