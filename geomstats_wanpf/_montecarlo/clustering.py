"""Clusters of points, and modes: the regions that Markov chains seldom leave."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, ward
from sklearn.cluster import KMeans
from torch import Tensor

from geomstats_wanpf._calculus import dot, in_chunks
from geomstats_wanpf._random import Random


def group_sums(values: Tensor, labels: Tensor, n_groups: int) -> Tensor:
    return values.new_zeros(n_groups, *values.shape[1:]).index_add_(0, labels, values)


def group_means(values: Tensor, labels: Tensor, n_groups: int) -> Tensor:
    """The mean of the rows of each group; zero for an empty one."""
    totals = group_sums(values, labels, n_groups)
    counts = torch.bincount(labels, minlength=n_groups).clamp(min=1)
    return totals / counts.reshape(-1, *[1] * (values.ndim - 1))


def centred(values: Tensor, labels: Tensor) -> Tensor:
    """Each row less the mean of its group."""
    return values - group_means(values, labels, int(labels.max()) + 1)[labels]


def squared_distances(x: Tensor, centres: Tensor) -> Tensor:
    """The table (n, K) of |x - centre|^2."""
    return torch.addmm(dot(x, x) + dot(centres, centres).T, x, centres.T, alpha=-2)


def _nearest_cells(x: Tensor, centres: Tensor) -> Tensor:
    """The nearest centre of each row, renumbered so that no cell is empty."""
    return squared_distances(x, centres).argmin(1).unique(return_inverse=True)[1]


def k_means(
    x: Tensor, n_cells: int, random: Random, *, n_fitted: int = 4096, n_rounds: int = 4
) -> Tensor:
    """Return the cell of each row. There are fewer cells if there are too few distinct rows.

    Cells only start a fit or a search, so ``n_rounds`` of Lloyd's algorithm on ``n_fitted`` of the
    rows will do.
    """
    x = x - x.mean(0)
    few = x[random.permutation(len(x))[:n_fitted]]
    n_distinct = len((few @ random.normal(x.shape[1])).float().unique())
    n_cells = min(n_cells, n_distinct)
    if n_cells == 1:
        return torch.zeros(len(x), dtype=torch.long, device=x.device)
    clusters = KMeans(n_cells, n_init=1, max_iter=n_rounds, random_state=random.seed())
    centres = torch.from_numpy(clusters.fit(few.cpu().numpy()).cluster_centers_).to(x)
    return _nearest_cells(x, centres)


def ward_k_means(x: Tensor, n_cells: int, random: Random, *, n_rounds: int = 4) -> Tensor:
    """Like `k_means`, which of many clusters would leave some together in one cell.

    This cuts twice as fine, merges cells by the method of Ward (1963), and then takes ``n_rounds``
    of Lloyd's algorithm.
    """
    fine = k_means(x, 2 * n_cells, random)
    n_fine = int(fine.max()) + 1
    if n_fine <= n_cells:
        return fine
    x = x - x.mean(0)
    merges = ward(group_means(x, fine, n_fine).cpu().numpy())
    cell_of_fine = torch.from_numpy(fcluster(merges, n_cells, "maxclust") - 1).to(fine)
    cells = cell_of_fine[fine]
    for _ in range(n_rounds):
        cells = _nearest_cells(x, group_means(x, cells, int(cells.max()) + 1))
    return cells


@dataclass
class Partition:
    """Cells that fill the manifold, each assigned to a mode.

    A point x belongs to the cell with the highest offset - precision |x - origin - centre|^2. That
    is the log density of a round Gaussian, so a narrow cell leaves a wide neighbour's tail alone.
    """

    origin: Tensor
    centres: Tensor
    precisions: Tensor
    offsets: Tensor
    mode_of_cell: Tensor

    #: `around` makes one cell for so many points, ...
    points_per_cell: ClassVar[int] = 32
    #: ... up to this many cells, ...
    max_cells: ClassVar[int] = 192
    #: ... or this many on a curve or a surface, ...
    max_surface_cells: ClassVar[int] = 64
    #: ... or this many if points have more than `large_size` coordinates.
    max_large_cells: ClassVar[int] = 24
    large_size: ClassVar[int] = 32
    #: A region with n chains is a mode if at most a share min(a + b / sqrt(n), c) of them leave
    #: it, for this (a, b, c). So a small one must lose clearly more than chance would explain.
    escape_limit: ClassVar[tuple[float, float, float]] = (0.05, 1.5, 0.5)

    @classmethod
    def around(cls, x: Tensor, dim: int, random: Random) -> Partition:
        """Cluster points of a manifold of dimension ``dim`` into cells, each a mode of its own."""
        if dim <= 2:
            limit = cls.max_surface_cells
        elif x.shape[1] <= cls.large_size:
            limit = cls.max_cells
        else:
            limit = cls.max_large_cells
        cells = k_means(x, max(2, min(limit, len(x) // cls.points_per_cell)), random)
        origin = x.mean(0)
        counts = torch.bincount(cells)
        centres = group_means(x - origin, cells, len(counts))
        spreads = group_means((x - origin - centres[cells]).square().sum(1), cells, len(counts))
        # The median spread is added, so that a cell of one point has a width.
        variances = (counts * spreads + spreads.median() + 1e-24) / (counts * dim)
        return cls(
            origin,
            centres,
            precisions=0.5 / variances,
            offsets=counts.log() - dim / 2 * variances.log(),
            mode_of_cell=torch.arange(len(counts)).to(cells),
        )

    @property
    def n_modes(self) -> int:
        return int(self.mode_of_cell.max()) + 1

    def __call__(self, x: Tensor) -> Tensor:
        """Return the mode of each point."""
        if self.n_modes == 1:
            return torch.zeros(len(x), dtype=torch.long, device=x.device)
        # One product gives every score: it is linear in (x, |x|^2).
        linear = torch.cat([2 * self.centres.T, -torch.ones_like(self.offsets)[None]])
        linear = linear * self.precisions
        constant = self.offsets - self.precisions * dot(self.centres, self.centres)[:, 0]

        def best_cell(rows: Tensor) -> Tensor:
            rows = rows - self.origin
            scores = torch.addmm(constant, torch.cat([rows, dot(rows, rows)], 1), linear)
            return scores.max(1).indices

        return self.mode_of_cell[in_chunks(best_cell, x, len(self.centres))]

    def merged(self, before: Tensor, after: Tensor) -> tuple[Partition, Tensor]:
        """Join cells into metastable modes, from each chain's cell ``before`` and ``after`` a run.

        Also return the counts of transitions between the modes.
        """
        n_cells = len(self.centres)
        device = before.device
        counts = torch.bincount(before * n_cells + after, minlength=n_cells**2)
        transitions = counts.reshape(n_cells, n_cells).cpu().numpy().astype(float)
        owners = torch.as_tensor(self._lump(transitions), device=device)
        occupied = np.flatnonzero(transitions.sum(1))
        kept = torch.isin(owners, torch.as_tensor(occupied, device=device))
        partition = replace(
            self,
            centres=self.centres[kept],
            precisions=self.precisions[kept],
            offsets=self.offsets[kept],
            mode_of_cell=owners[kept].unique(return_inverse=True)[1],
        )
        return partition, torch.as_tensor(transitions[np.ix_(occupied, occupied)], device=device)

    def _lump(self, transitions: np.ndarray) -> np.ndarray:
        """Join the leakiest region to the one that takes most of its chains, until none leaks.

        The counts are lumped in place. Return the cell that stands for each cell's region.
        """
        base, allowance, highest = self.escape_limit
        cells = np.arange(len(transitions))
        owners = cells.copy()
        while True:
            totals = transitions.sum(1)
            sizes = np.maximum(totals, 1)
            escape = (totals - transitions.diagonal()) / sizes
            excess = escape - np.minimum(base + allowance / np.sqrt(sizes), highest)
            source = int(excess.argmax())
            if excess[source] <= 0:
                return owners
            target = int(np.where(cells == source, -1, transitions[source]).argmax())
            transitions[target] += transitions[source]
            transitions[:, target] += transitions[:, source]
            transitions[source] = 0
            transitions[:, source] = 0
            owners[owners == source] = target
