"""A weighted ensemble (Huber and Kim 1996): paths that are split and merged to fill many cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import by_column, dot, is_by_column, norm
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.stopping import Leg, at_time
from geomstats_wanpf._random import Random


@dataclass
class Placement:
    """Where a guide puts n walkers. Its cells are numbered bin by bin, with equal parts in each."""

    cells: Tensor
    n_bins: int
    n_parts: int
    #: (n,): the log of each walker's importance.
    values: Tensor
    #: (n, N): an ambient gradient of that.
    slopes: Tensor

    @property
    def n_cells(self) -> int:
        return self.n_bins * self.n_parts


class StratifiedIncrements(Increments):
    """Noise for ``n_steps``, whose sum along each walker's direction is shared out evenly.

    Walkers in a row get the normal quantiles of a golden-ratio lattice, with one random shift for
    each of the ``n_replicas``. So each path is exactly Brownian, while a cell's walkers go up and
    down in nearly their expected numbers. This is array-RQMC (L'Ecuyer, Lecot and Tuffin 2008).

    Every other walker's quantile Z is shifted by its ``tilts`` s (n, 1), so that the few who would
    go far up do not carry all of the importance. The weight 2 / (1 + exp(s Z - s^2 / 2)) undoes it.
    """

    golden_ratio: float = (math.sqrt(5) - 1) / 2

    def __init__(
        self, directions: Tensor, tilts: Tensor, n_replicas: int, n_steps: int, random: Random
    ) -> None:
        super().__init__(random)
        n = len(directions) // n_replicas
        lattice = self.golden_ratio * torch.arange(n).to(directions) + random.uniform(n_replicas, 1)
        quantiles = torch.special.ndtri(lattice.frac().clamp(min=1e-300)).reshape(-1, 1)
        turns = torch.arange(n).to(directions) + (random.uniform(n_replicas, 1) < 1 / 2)
        quantiles += tilts * (turns % 2).reshape(-1, 1)
        #: (n,): the likelihood ratios.
        self.ratios = 2 * (tilts * (tilts / 2 - quantiles)).sigmoid()[:, 0]
        self._units = directions / norm(directions).clamp(min=1e-300)
        #: What the remaining steps must add up to.
        self._left = quantiles * math.sqrt(n_steps)
        self._n_left = n_steps
        #: (n, m): the sum of the numbers so far.
        self.total = torch.zeros_like(directions)

    def normal(self, x: Tensor, width: int) -> Tensor:
        normal = super().normal(x, width)
        if not self._n_left or self._units.shape != normal.shape:
            return normal
        if is_by_column(normal):
            self._units = by_column(self._units)
        free = dot(normal, self._units)
        # This is a step of the Brownian bridge to that sum.
        wanted = self._left / self._n_left + math.sqrt(1 - 1 / self._n_left) * free
        self._left = self._left - wanted
        self._n_left -= 1
        normal = normal.addcmul_(self._units, wanted - free)
        self.total += normal
        return normal


@dataclass
class Stage:
    """What has happened to the walkers over one run."""

    run: Run
    #: Their rows before they were resampled.
    parents: Tensor
    #: Their points and weights at its start.
    x: Tensor
    weights: Tensor
    leg: Leg
    #: (n, m): the increments of their Brownian motions over it, scaled to unit variance.
    noise: Tensor


@dataclass
class Ensemble:
    """Independent replicas, of n walkers each. Resampling leaves every weighted mean unbiased.

    It also keeps each cell's weight exactly. Every cell that is occupied keeps a walker, and the
    rest are shared out: in part by the cells' weights times their importance, which is best if that
    is known well, and in part evenly over the bins, which is safe if it is not.
    """

    dynamics: Dynamics
    #: (1, C)
    conditions: Tensor
    #: (replicas n, N)
    x: Tensor
    #: (replicas, n)
    weights: Tensor
    random: Random
    #: The noise is tilted toward success by at most so many deviations in a run, ...
    max_tilt: float = 0.0

    #: ... and only for walkers below this share of the mean weight, so that the total is kept.
    light_share: ClassVar[float] = 0.05
    even_share: ClassVar[float] = 0.4
    #: No weight falls below this, so that a replica whose paths have all ended still has cells.
    least_weight: ClassVar[float] = 1e-290

    def at(self, time: float) -> Tensor:
        return at_time(self.dynamics.equation, self.conditions, time)

    def keys(self, placement: Placement) -> Tensor:
        """The cell of each walker, numbered on through the replicas."""
        offsets = placement.n_cells * torch.arange(len(self.weights), device=self.x.device)
        return (placement.cells.reshape(self.weights.shape) + offsets[:, None]).flatten()

    def by_cell(self, placement: Placement, values: Tensor) -> Tensor:
        """The sums (replicas, cells) of one value for each walker."""
        count = len(self.weights) * placement.n_cells
        sums = torch.bincount(self.keys(placement), values.flatten(), minlength=count)
        return sums.reshape(len(self.weights), -1)

    def _counts(self, placement: Placement, masses: Tensor, n: int) -> Tensor:
        """The walkers (replicas, cells) that each cell is to get."""
        values = placement.values.reshape(self.weights.shape) + self.weights.log()
        by_importance = self.by_cell(placement, values.softmax(1))
        is_occupied = masses > 0
        parts = masses.unflatten(1, (placement.n_bins, -1))
        even = (parts / parts.sum(2, keepdim=True).clamp(min=1e-300)).flatten(1)
        shares = by_importance.lerp(even / even.sum(1, keepdim=True), self.even_share).cumsum(1)
        n_occupied = is_occupied.sum(1, keepdim=True)
        n_spare = max(n, int(n_occupied.max())) - n_occupied
        ends = (shares / shares[:, -1:] * n_spare + self.random.uniform(len(masses), 1)).long()
        return is_occupied + ends.diff(dim=1, prepend=torch.zeros_like(ends[:, :1]))

    def _resampled(self, placement: Placement, n: int) -> tuple[Tensor, Tensor]:
        """Parents and their weights, by systematic resampling within each cell.

        They come in order of their cells, and within those of their importance.
        """
        masses = self.by_cell(placement, self.weights)
        counts = self._counts(placement, masses, n).flatten()
        masses = masses.flatten()
        keys = self.keys(placement)
        low, high = placement.values.aminmax()
        order = _order(keys, (placement.values - low) / (high - low + 1e-300))
        cumulative = (self.weights.flatten() / masses[keys])[order].cumsum(0)

        cells = torch.repeat_interleave(counts)
        ranks = torch.arange(len(cells), device=cells.device) - (counts.cumsum(0) - counts)[cells]
        within = (ranks + self.random.uniform(len(counts))[cells]) / counts[cells]
        levels = ((masses > 0).cumsum(0) - 1)[cells] + within
        parents = order[torch.searchsorted(cumulative, levels).clamp(max=len(order) - 1)]
        return parents, (masses / counts)[cells]

    def advance(self, placement: Placement, run: Run, n: int | None = None) -> Stage:
        """Resample the walkers, which are placed so, to n in each replica; and follow them."""
        parents, weights = self._resampled(placement, n or self.weights.shape[1])
        x = self.x.index_select(0, parents)
        slopes = placement.slopes.index_select(0, parents)
        directions = self.dynamics.loadings(x, self.at(run.start), slopes)
        tilts = (norm(directions) * math.sqrt(run.stop - run.start)).clamp(max=self.max_tilt)
        tilts = tilts.nan_to_num(0.0) * (weights < self.light_share * weights.mean())[:, None]
        n_replicas = len(self.weights)
        increments = StratifiedIncrements(directions, tilts, n_replicas, run.n_steps, self.random)
        weights = weights * increments.ratios
        leg = self.dynamics.follow(x, self.conditions, run, increments)
        self.x = leg.x
        left = (weights * leg.survival).clamp(min=self.least_weight)
        self.weights = left.reshape(n_replicas, -1)
        return Stage(run, parents, x, weights, leg, increments.total / math.sqrt(run.n_steps))


def _order(keys: Tensor, fractions: Tensor, *, n_bits: int = 18) -> Tensor:
    """Sort by whole ``keys``, and then by ``fractions`` in [0, 1]. NumPy does that far faster."""
    packed = (keys << n_bits) + (fractions * (2**n_bits - 1)).long()
    rows = torch.arange(len(keys), device=keys.device)
    shift = len(keys).bit_length()
    ordered = ((packed << shift) + rows).cpu().numpy()
    ordered.sort()
    return torch.as_tensor(ordered, device=keys.device) & (2**shift - 1)
