"""From estimating equations to an estimate, its covariance, and a test of the model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from geomstats_wanpf._data.inference.identification import Identification, Unseen
from geomstats_wanpf._data.inference.moments import concentration, row_of
from geomstats_wanpf._data.inference.solving import Linearised, MomentSolver
from geomstats_wanpf._data.inference.unknowns import Unknowns
from geomstats_wanpf._montecarlo.clustering import group_sums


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

    #: Unless it needs more, the test has a degree of freedom for so many observations, to a limit.
    observations_per_freedom: int = 30
    max_freedom: int = 48
    #: The factor on what `_best_level` charges.
    caution: float = 2.0
    #: A higher level must lower the variance by this share.
    least_gain: float = 0.03
    #: The steps of the first solve, which only has to come near.
    n_rough_steps: int = 30

    def __init__(self, solver: MomentSolver, unknowns: Unknowns) -> None:
        self.solver = solver
        self._unknowns = unknowns
        self.level = 0
        self.has_settled = False

    def come_near(self) -> float:
        """Solve all the equations under the first weights, and return the misfit that is left."""
        self.solver.solve(-1, self.n_rough_steps)
        return self.solver.first_misfit()

    def run(self) -> Unseen:
        """Go on from where `come_near` has led."""
        solver = self.solver
        solver.weight_efficiently()
        highest = len(self._supported_models()) - 1
        unseen = Identification(solver, self._unknowns, highest).restrict()
        if unseen.undetermined.any():
            self.come_near()
        solver.lead_with_scores()
        self.level = self._best_level()
        self.has_settled = solver.solve(self.level)
        return unseen

    def _overdetermining_levels(self, models: list[Linearised]) -> list[int]:
        """Those that see every free move clearly, with an equation to spare; or else the last."""
        n_seen = models[-1].a.shape[1]
        return [
            level
            for level, model in enumerate(models)
            if len(model.a) > model.a.shape[1] >= n_seen
            and self._noise_share(model, model.weights) < 1 / 2
        ] or [len(models) - 1]

    def _supported_models(self) -> list[Linearised]:
        """Those of the levels that add little to any observation's leverage, or are needed."""
        solver = self.solver
        models = [solver.linearised(level) for level in range(len(solver.weighting.ranks))]
        n_first = len(models[0].a)
        added = solver.rows @ models[-1].weights[:, n_first:]
        leverages = added.square().cumsum(1).amax(0)
        n_supported = n_first + int((leverages <= solver.moments.max_leverage).sum())
        needed = self._overdetermining_levels(models)[0]
        return [
            model
            for level, model in enumerate(models)
            if level <= needed or len(model.a) <= n_supported
        ]

    def _testing_model(self) -> Linearised:
        """The highest that the data support, or else the lowest that overdetermines the unknowns.

        The choice does not depend on the sums, which would bias the test.
        """
        models = self._supported_models()
        first, *others = (models[level] for level in self._overdetermining_levels(models))
        most = min(self.max_freedom, self.solver.moments.n / self.observations_per_freedom)
        return [first, *(own for own in others if len(own.a) - own.a.shape[1] <= most)][-1]

    def _noise_share(self, model: Linearised, weights: Tensor) -> float:
        """The share of the apparent information that is noise in the Jacobian of some functions."""
        noise = model.axes.T @ self.solver.jacobian.noise(weights) @ model.axes
        return float(noise.trace()) / max(1, len(noise))

    def _best_level(self) -> int:
        """That with the least generalised variance, among those that see every free move.

        Many functions, or heavy-tailed ones, make the variance look lower than it is. So its log
        is charged for both.
        """
        models = self._supported_models()
        best = len(models) - 1
        n_seen = models[-1].a.shape[1]
        least = math.inf
        for level, model in enumerate(models):
            if not n_seen or model.a.shape[1] < n_seen:
                continue
            spare = model.weights - model.weights @ model.a @ model.a.T
            charge = self._noise_share(model, spare)
            charge += concentration(self._parts(model)[1], len(model.a) - n_seen)
            size = (
                2 * float(self._covariance_root(model).svd().S.log().mean()) + self.caution * charge
            )
            if size < least - self.least_gain:
                best = level
                least = size
        return best

    def _parts(self, model: Linearised) -> tuple[Tensor, Tensor]:
        """Split the weighted rows into what moves the estimate (n, r), and the rest (n, K')."""
        rows = self.solver.rows @ model.weights
        along = rows @ model.a
        return along, rows - along @ model.a.T

    def _covariance_root(self, model: Linearised) -> Tensor:
        """R (p, r), such that R R' is the covariance of the estimate."""
        along, rest = self._parts(model)
        # A row has shaped its own weights. Without it they would give it this much more effect.
        influences = along / (1 - rest.square().sum(1, keepdim=True)).clamp(min=1e-3)
        return model.axes @ torch.linalg.cholesky(influences.T @ influences)

    def covariance(self) -> Tensor:
        root = self._covariance_root(self.solver.linearised(self.level))
        return root @ root.T

    def estimate(self) -> Tensor:
        """The solution, less its bias of order 1 / n (Newey and Smith 2004).

        That comes from each observation's part in the Jacobian and in the weights.
        """
        solver = self.solver
        model = solver.linearised(self.level)
        along, rest = self._parts(model)
        groups = solver.jacobian.deviations(model.weights) @ model.axes
        group_of = row_of(torch.arange(len(along), device=along.device), len(along), len(groups))
        along_sums, rest_sums = (group_sums(part, group_of, len(groups)) for part in (along, rest))
        from_jacobian = torch.einsum("mkr,mr->k", groups, along_sums) @ model.a
        from_instruments = torch.einsum("mkr,mk->r", groups, rest_sums)
        bias = from_jacobian - from_instruments + rest.square().sum(1) @ along
        corrected = solver.theta - model.axes @ bias
        return (
            corrected
            if self.has_settled and solver.rows_if_allowed(corrected) is not None
            else solver.theta
        )

    def model_test(self) -> ModelTest:
        model = self._testing_model()
        rest = self._parts(model)[1]
        freedom = len(model.a) - model.a.shape[1]
        inflation = 1 + _skewness_excess(rest) / max(1, freedom)
        return ModelTest(float(rest.sum(0).square().sum()) / inflation, freedom, model.weights)


def _skewness_excess(rows: Tensor, *, n_rows: int = 512) -> float:
    """What skewness adds to the mean of the squared sum of whitened rows r, to order 1 / n.

    It is sum_ab (r_a . r_b)^3 + |sum_a |r_a|^2 r_a|^2. The longest rows stand for all of them.
    """
    lengths, longest = rows.square().sum(1).topk(min(n_rows, len(rows)))
    rows = rows[longest]
    return float((rows @ rows.T).pow(3).sum() + (lengths @ rows).square().sum())
