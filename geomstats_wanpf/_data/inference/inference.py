"""From estimating equations to an estimate, its covariance, and a test of the model."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from geomstats_wanpf._data.inference.identification import Identification, Unseen
from geomstats_wanpf._data.inference.solving import MomentSolver
from geomstats_wanpf._data.inference.unknowns import Unknowns


@dataclass
class ModelTest:
    """Hansen's test: the part of the weighted sums that no move of the unknowns removes."""

    statistic: float
    freedom: int
    #: (K, K'): the combinations of the functions that it is made of.
    weights: Tensor

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.freedom)) if self.freedom else math.nan


class Inference:
    """Chooses how many functions to use, and says how far the estimate can be trusted."""

    #: Beyond the fewest that suffice, a level may have one function for so many observations.
    observations_per_function: int = 20
    #: The test of the model has about this many degrees of freedom at most, if that suffices.
    max_freedom: int = 24
    #: A higher level must lower the variance by this share.
    least_gain: float = 0.03
    #: The steps of the first solve, which only has to come near.
    n_rough_steps: int = 30

    def __init__(self, solver: MomentSolver, unknowns: Unknowns) -> None:
        self.solver = solver
        self._unknowns = unknowns
        self.level = 0
        self.has_settled = False

    def run(self) -> Unseen:
        solver = self.solver
        solver.solve(self._generous_level(), self.n_rough_steps)
        top = len(solver.moments.levels) - 1
        unseen = Identification(solver, self._unknowns, top).restrict()
        if unseen.undetermined.any():
            solver.solve(self._generous_level(), self.n_rough_steps)
        self.level = self._best_level()
        self.has_settled = solver.solve(self.level)
        return unseen

    def _generous_level(self, max_freedom: float = math.inf) -> int:
        """The highest that the data support, or else the lowest that overdetermines the unknowns."""
        solver = self.solver
        ranks = solver.weighting.ranks
        seen = [solver.linearised(level).a.shape[1] for level in range(len(ranks))]
        most = seen[-1] + min(max_freedom, solver.moments.n / self.observations_per_function)
        enough = [level for level, rank in enumerate(ranks) if rank > seen[level] >= seen[-1]]
        within = [level for level in enough if ranks[level] <= most]
        return max(within, default=min(enough, default=len(ranks) - 1))

    def _best_level(self) -> int:
        """That with the least generalised variance, among those that see every free move."""
        n_seen = self.solver.linearised(len(self.solver.moments.levels) - 1).a.shape[1]
        best = len(self.solver.moments.levels) - 1
        least = math.inf
        for level in range(best + 1):
            if not n_seen or self.solver.linearised(level).a.shape[1] < n_seen:
                continue
            root = self._covariance_root(level)
            size = 2 * float(torch.linalg.svdvals(root).log().mean())
            size += float(os.environ.get("C", 2)) * self._weakness(level)
            if size < least - self.least_gain:
                best = level
                least = size
        return best

    def _weakness(self, level: int) -> float:
        """The share of the apparent information that is only noise in the spare functions."""
        model = self.solver.linearised(level)
        spare = model.weights - model.weights @ model.a @ model.a.T
        noise = model.axes.T @ self.solver.jacobian.noise(spare) @ model.axes
        return float(noise.diagonal().mean())

    def influences(self, level: int) -> Tensor:
        """The move (rows, p) of the estimate that each row causes."""
        model = self.solver.linearised(level)
        rows = self.solver.rows @ model.weights
        along = rows @ model.a
        # A row has shaped its own weights. Without it they would give it this much more effect.
        leverages = rows.square().sum(1) - along.square().sum(1)
        return -(along / (1 - leverages[:, None])) @ model.axes.T

    def _covariance_root(self, level: int) -> Tensor:
        """R (p, r), such that R R' is the covariance."""
        influences = self.influences(level)
        rank = self.solver.linearised(level).a.shape[1]
        sizes = influences.norm(dim=0).clamp(min=1e-150)
        values, vectors = torch.linalg.eigh((influences / sizes).T @ (influences / sizes))
        kept = slice(len(values) - rank, None)
        return sizes[:, None] * vectors[:, kept] * values[kept].clamp(min=0).sqrt()

    def covariance(self) -> Tensor:
        root = self._covariance_root(self.level)
        return root @ root.T

    def model_test(self) -> ModelTest:
        model = self.solver.linearised(max(self.level, self._generous_level(self.max_freedom)))
        rest = model.residual - model.a @ (model.residual @ model.a)
        return ModelTest(float(rest.square().sum()), len(rest) - model.a.shape[1], model.weights)
