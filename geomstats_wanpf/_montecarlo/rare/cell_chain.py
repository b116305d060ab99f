"""The Markov chain between an ensemble's cells, which tells what its walkers will do in the end.

Once the walkers within each cell have their long-run law, so have the flows between the cells. The
cells' long-run weights then follow by linear algebra, however long it would take to reach them
(Warmflash, Bhimalapuram and Dinner 2007; Bhatt, Zhang and Zuckerman 2010).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor


def stationary(rates: Tensor) -> Tensor:
    """The stationary laws (..., K) of chains with these rates or probabilities (..., K, K).

    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so even the smallest
    entry has all of its digits. It ignores the diagonal. Every state must lead to the first.
    """
    rates = rates.clone()
    size = rates.shape[-1]
    for k in range(size - 1, 0, -1):
        rates[..., :k, k] /= rates[..., k, :k].sum(-1, keepdim=True).clamp(min=1e-150)
        rates[..., :k, :k] += rates[..., :k, k, None] * rates[..., k, None, :k]
    law = torch.ones_like(rates[..., 0])
    for k in range(1, size):
        law[..., k] = (law[..., :k] * rates[..., :k, k]).sum(-1)
    return law / law.sum(-1, keepdim=True)


@dataclass
class Flows:
    """For each replica, the weight that has gone from each of K cells to each, and to R regions."""

    #: (replicas, K, K + R)
    totals: Tensor
    #: (replicas, K): the sums of the squared weights that have set out.
    squares: Tensor

    #: A cell counts as visited from this effective number of walkers on.
    least_visits: ClassVar[float] = 8.0

    @classmethod
    def zeros(cls, n_replicas: int, n_cells: int, n_regions: int, like: Tensor) -> Flows:
        totals = like.new_zeros(n_replicas, n_cells, n_cells + n_regions)
        return cls(totals, like.new_zeros(n_replicas, n_cells))

    def __add__(self, other: Flows) -> Flows:
        return Flows(self.totals + other.totals, self.squares + other.squares)

    def pooled(self) -> Flows:
        return Flows(self.totals.sum(0, keepdim=True), self.squares.sum(0, keepdim=True))

    def add(self, origins: Tensor, ends: Tensor, weights: Tensor) -> None:
        """Count moves. The ``origins`` are numbered on through the replicas."""
        self.totals.view(-1).index_add_(0, origins * self.totals.shape[2] + ends, weights)
        # Their roots would be needed only for weights below 1e-150, which are left out.
        self.squares.view(-1).index_add_(0, origins, weights.square())

    def chain(self) -> CellChain:
        """A move to a cell that has hardly been visited counts as none."""
        n_cells = self.totals.shape[1]
        is_visited = self.totals.sum(2).square() > self.least_visits * self.squares
        cells = is_visited.any(0).nonzero()[:, 0]
        is_visited = is_visited[:, cells]
        rows = self.totals[:, cells]
        rows = rows / rows.sum(2, keepdim=True).clamp(min=1e-300) * is_visited[..., None]
        return CellChain(
            cells, is_visited, rows[..., cells] * is_visited[:, None], rows[..., n_cells:]
        )


@dataclass(frozen=True)
class CellChain:
    """One for each replica, on the k cells that any of them has visited."""

    cells: Tensor
    is_visited: Tensor
    #: (replicas, k, k) and (replicas, k, R): the probabilities over one run.
    moves: Tensor
    exits: Tensor

    def _source(self, masses: Tensor) -> Tensor:
        source = masses[:, self.cells] * self.is_visited
        return source / source.sum(1, keepdim=True).clamp(min=1e-300)

    def occupation(self, masses: Tensor) -> Tensor:
        """The mean number (replicas, k) of runs in each cell, from ``masses`` (replicas, K) on.

        It is the stationary law of the chain that starts again whenever it ends.
        """
        rates = torch.nn.functional.pad(self.moves, (1, 0, 1, 0))
        rates[:, 0, 1:] = self._source(masses)
        rates[:, 1:, 0] = self.exits.sum(2)
        law = stationary(rates)
        return law[:, 1:] / law[:, :1]

    def ended_by(
        self, masses: Tensor, n_runs: float, *, per_doubling: int = 4
    ) -> tuple[Tensor, Tensor]:
        """Counts of runs (m,) up to ``n_runs``, and the chance (m, R) of each end by then.

        It is for one replica. Powers are taken by squaring, with no diagonal to lose digits in.
        """
        size = len(self.cells)
        n_regions = self.exits.shape[2]
        power = torch.nn.functional.pad(
            torch.cat([self.moves[0], self.exits[0]], 1), (0, 0, 0, n_regions)
        )
        law = torch.nn.functional.pad(self._source(masses)[0], (0, n_regions))
        counts = [0.0]
        found = [law[size:]]
        span = 1.0
        while counts[-1] < n_runs:
            power.fill_diagonal_(0.0)
            power += (1 - power.sum(1)).clamp(min=0).diag()
            for _ in range(per_doubling):
                law = law @ power
                counts.append(counts[-1] + span)
                found.append(law[size:])
            power = power @ power
            power[power < 1e-200] = 0.0  # Subnormal numbers are slow.
            span *= 2
        return masses.new_tensor(counts), torch.stack(found)
