"""Ripples in a flow's density that smooth observables miss, from its masses in many cells."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.clustering import squared_distances
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


class CellTest:
    """Pearson's statistic against ``reference`` particles, in the Voronoi cells of some of them."""

    #: There is a cell for so many particles, up to this many cells.
    points_per_cell: int = 64
    max_cells: int = 192
    #: The most coordinates that place a point.
    n_coordinates: int = 16
    #: A divergence counts beyond so many standard errors, and from this root mean square on.
    significance: float = 1.5
    least_ripple: float = 0.05

    def __init__(self, reference: ChainSample, random: Random) -> None:
        count = max(2, min(self.max_cells, len(reference) // self.points_per_cell))
        centres = reference.x[random.integers(len(reference), count), : self.n_coordinates]
        self._origin = centres.mean(0)
        self._scales = centres.std(0).clamp(min=1e-150)
        self._centres = self._standardised(centres)
        halves = [(reference.batches % 2 == half) * reference.weights for half in (0, 1)]
        self._expected = self._masses(reference.x, torch.stack(halves))

    def _standardised(self, x: Tensor) -> Tensor:
        return ((x[:, : self.n_coordinates] - self._origin) / self._scales).float()

    def _masses(self, x: Tensor, weights: Tensor) -> Tensor:
        """The cells' masses (k, K), under each of k rows of weights."""
        cells = in_chunks(
            lambda rows: squared_distances(rows, self._centres).min(1).indices,
            self._standardised(x),
            len(self._centres),
        )
        masses = weights.new_zeros(len(weights), len(self._centres)).index_add_(1, cells, weights)
        return masses / masses.sum(1, keepdim=True)

    def ripple(self, first: Particles, second: Particles) -> float:
        """The root mean square of q / p - 1 over the cells, from two independent samples of q.

        Each is compared with its own half of the reference, so the product of the gaps has no bias.
        The result is zero unless it stands out.
        """
        found = torch.cat([self._masses(draws.x, draws.weights[None]) for draws in (first, second)])
        pooled = (found + self._expected).mean(0) / 2
        gaps = (found - self._expected) / pooled.clamp(min=1e-300).sqrt()
        noise = gaps.diff(dim=0).square().sum() / 2 / math.sqrt(len(pooled))
        divergence = float(gaps.prod(0).sum())
        stands_out = divergence > self.significance * noise + self.least_ripple**2
        return math.sqrt(divergence) if stands_out else 0.0
