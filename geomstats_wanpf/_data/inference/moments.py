"""The interface of a set of estimating equations, and their linearisation."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


def row_of(index: Tensor, n: int, n_rows: int) -> Tensor:
    """The row that each of n observations is added to, when they are cut into equal runs."""
    return index * n_rows // n


def concentration(rows: Tensor, rank: int) -> float:
    """The typical leverage of the observations (n, K) that make up ``rank`` whitened sums."""
    return float(rows.square().sum(1).square().sum()) / max(1, rank)


class Moments(ABC):
    """K functions g of each of n observations, which have mean zero at the true unknowns.

    They are uncorrelated between observations, so sums over runs of those can stand for them.
    """

    n: int
    #: Growing numbers of leading functions. Each is a set that an estimate may be based on.
    levels: list[int]
    #: The length of the moves in `slopes`, as a share of those that change g by its own size.
    relative_step: float
    #: The relative error of `slopes`, with a margin. A direction that is weaker has no effect.
    resolution: float
    #: Whether the equations that `first_gram` leads to are those of score matching.
    matches_scores = False
    #: The most leverage of one observation at a level that is used.
    max_leverage: float = math.inf
    #: The most numbers in a table of `rows`, unless that leaves fewer rows a function than this.
    max_entries: int = 2**22
    rows_per_function: int = 20

    @property
    def n_rows(self) -> int:
        count = self.levels[-1]
        return min(self.n, max(self.max_entries // count, self.rows_per_function * count))

    @abstractmethod
    def rows(self, theta: Tensor) -> Tensor:
        """The sums (`n_rows`, K) of g over runs of observations."""

    @abstractmethod
    def slopes(self, theta: Tensor, moves: Tensor, n_rows: int) -> Tensor:
        """The changes (n_rows, K, t) of such sums, to first order, under small moves (t, p)."""

    def serves(self, theta: Tensor) -> bool:
        """Whether a solver may step to these unknowns."""
        return True

    def first_gram(self) -> Tensor | None:
        """A matrix (K, K) to weight by while the unknowns are far off, if one is known."""
        return None

    def clock(self, theta: Tensor) -> float:
        """Any speed by which the equation has been divided, since the data cannot show it."""
        return 1.0


@dataclass
class Weighting:
    """Combinations of the functions that are orthonormal under a Gram matrix, level by level."""

    #: (K, K'). Functions that depend on earlier ones are left out.
    matrix: Tensor
    #: The number of leading columns that span each level.
    ranks: list[int]

    @classmethod
    def of(
        cls, gram: Tensor, levels: list[int], leading: Tensor | None = None, *, least: float = 1e-9
    ) -> Weighting:
        """Orthogonalise by blocks, and drop what keeps under the share ``least`` of its size.

        The ``leading`` combinations (K, q) come first, as a level of their own.
        """
        sizes = gram.diagonal().sqrt()
        axes = (1 / sizes).nan_to_num(posinf=0.0).diag()
        matrix = axes[:, :0]
        ranks = []
        blocks = [axes[:, start:stop] for start, stop in itertools.pairwise([0, *levels])]
        if leading is not None:
            lengths = (leading * (gram @ leading)).sum(0).clamp(min=1e-300).sqrt()
            blocks.insert(0, leading / lengths)
        for block in blocks:
            for _ in range(2):  # The second pass removes the rounding of the first.
                block = block - matrix @ (matrix.T @ (gram @ block))
            values, vectors = torch.linalg.eigh(block.T @ gram @ block)
            # A combination with large coefficients has that much more rounding.
            is_kept = values > least * (sizes[:, None] * (block @ vectors)).square().sum(0).clamp(
                min=1
            )
            matrix = torch.cat([matrix, block @ (vectors * values.rsqrt())[:, is_kept]], 1)
            ranks.append(matrix.shape[1])
        return cls(matrix, ranks)

    def at(self, level: int) -> Tensor:
        return self.matrix[:, : self.ranks[level]]


@dataclass
class Jacobian:
    """The derivative of the sums of g in the unknowns, in groups whose scatter shows its noise."""

    theta: Tensor
    #: (M, K, p)
    groups: Tensor

    @classmethod
    def at(cls, moments: Moments, theta: Tensor, steps: Tensor, *, n_groups: int = 24) -> Jacobian:
        return cls(theta, moments.slopes(theta, steps.diag(), min(n_groups, moments.n)) / steps)

    def total(self, weights: Tensor) -> Tensor:
        """The Jacobian a (K', p) of some combinations (K, K') of the functions."""
        return weights.T @ self.groups.sum(0)

    def deviations(self, weights: Tensor) -> Tensor:
        """Each group's part (M, K', p) in it, less their mean."""
        return weights.T @ (self.groups - self.groups.mean(0))

    def _errors(self, weights: Tensor) -> Tensor:
        count = len(self.groups)
        return self.deviations(weights).flatten(0, 1) * (count / (count - 1)) ** 0.5

    def noise(self, weights: Tensor) -> Tensor:
        """The mean (p, p) of e'e, for the sampling error e of that Jacobian."""
        errors = self._errors(weights)
        return errors.T @ errors

    def scales(self, weights: Tensor, n: int) -> Tensor:
        """The size (p,) of each unknown's effect on single observations, whatever its mean is."""
        sizes = self.total(weights).square().sum(0) + n * self._errors(weights).square().sum(0)
        return sizes.sqrt().where(sizes > 0, 1.0)
