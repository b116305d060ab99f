"""The deterministic part of the equation: a potential, a vector field and a pair potential."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import stored_like
from geomstats_wanpf._equation.arguments import Inputs
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.noise.sigma import Sigma
from geomstats_wanpf._equation.pairs import PairPotential
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._random import Random


def value_and_slope(
    function: PointFunction, x: Tensor, conditions: Tensor, random: Random | None
) -> tuple[Tensor, Tensor]:
    """With ``random``, the gradient of a black box is cheap, and right only on average."""
    if random is None:
        return function.with_slope(x, conditions)
    return function.with_cheap_slope(x, conditions, random)


@dataclass(frozen=True)
class Forces:
    """The user's drift, field - grad(V + E W(x, y)), and the log density -2 (V + E W) / sigma^2."""

    metric: Metric
    sigma: Sigma
    #: The potential V, or the log density -2 V / sigma^2. Its ``role`` says which.
    scalar: PointFunction | None
    field: PointFunction | None
    pair: PairPotential | None

    @property
    def functions(self) -> tuple[PointFunction, ...]:
        """Those of one point."""
        return tuple(f for f in (self.scalar, self.field) if f is not None)

    @property
    def is_zero(self) -> bool:
        return not self.functions and self.pair is None

    @property
    def scalar_name(self) -> str | None:
        """The argument that gives the log density, for messages."""
        if self.scalar is not None:
            return self.scalar.role
        return None if self.pair is None else self.pair.function.role

    @property
    def _has_potential(self) -> bool:
        return self.scalar is not None and self.scalar.role == "potential"

    def _mean_pair(self, x: Tensor, inputs: Inputs, *, slopes: bool) -> list[Tensor]:
        """E W(x, y), and perhaps its gradient; or nothing, if there is no pair potential."""
        means = inputs.means
        if not (self.pair and means and means.landmarks):
            return []
        weights = inputs.mean_values[:, means.n_named :]
        return self.pair.table(x, inputs.conditions, means.landmarks.points, weights, slopes)

    def _uniform(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)).masked_fill(~self.metric.geometry.usable(x), -math.inf)

    def log_density(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return the log density (B,), against the users' measure and up to a constant."""
        values = self._uniform(x) if self.scalar is None else self.scalar(x, inputs.with_means)
        if self._has_potential:
            values = values * (-2 / self.sigma.variance(inputs))[:, 0]
        for potential in self._mean_pair(x, inputs, slopes=False):
            values = values - 2 / self.sigma.variance(inputs)[:, 0] * potential
        return values

    def log_density_and_slope(
        self, x: Tensor, inputs: Inputs, random: Random | None
    ) -> tuple[Tensor, Tensor]:
        """Return `log_density` and its ambient gradient. See `value_and_slope` for ``random``."""
        if self.scalar is None:
            values = self._uniform(x)
            slope = torch.zeros_like(x)
        else:
            values, slope = value_and_slope(self.scalar, x, inputs.with_means, random)
        if self._has_potential:
            factor = -2 / self.sigma.variance(inputs)
            values = values * factor[:, 0]
            slope = slope * factor
        pair = self._mean_pair(x, inputs, slopes=True)
        if pair:
            factor = -2 / self.sigma.variance(inputs)
            values = values + factor[:, 0] * pair[0]
            slope = slope + factor * pair[1]
        return values, slope

    def __call__(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return an ambient vector (B, N), whose tangent part is the user's drift."""
        parts = []
        if self.field is not None:
            field = self.field(x, inputs.with_means).reshape(len(x), -1)
            parts.append(self.metric.geometry.push(x, stored_like(field, x)))
        descents = []
        if self.scalar is not None:
            slope = stored_like(self.scalar.with_slope(x, inputs.with_means)[1], x)
            is_potential = self._has_potential
            descents.append(-slope if is_potential else self.sigma.variance(inputs) / 2 * slope)
        descents += [-slope for slope in self._mean_pair(x, inputs, slopes=True)[1:]]
        parts += [v if self.metric.is_plain else self.metric.power(v, x) for v in descents]
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(x)
