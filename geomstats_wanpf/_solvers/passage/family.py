"""Passage laws over a box of parameters, as polynomials through the laws at some nodes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._solvers.passage.law import Outcomes, RegionLaw
from geomstats_wanpf._solvers.passage.solving import RELATIVE_LIMIT
from geomstats_wanpf._solvers.passage.time_law import TimeLaw, increasing

_ROUGH = (
    "Over these ranges the passage law changes too sharply for its table, which is off by about "
    "{:.0%}. Narrow the ranges of the parameters."
)


def chebyshev_nodes(n_axes: int, count: int, device: torch.device) -> Tensor:
    """A grid (count^n_axes, n_axes) in the unit box, which is denser toward its faces."""
    line = [(1 - math.cos(math.pi * index / (count - 1))) / 2 for index in range(count)]
    places = list(itertools.product(line, repeat=n_axes))
    return torch.tensor(places, dtype=torch.float64, device=device)


def _polynomials(unit: Tensor, degree: int) -> Tensor:
    """The products (n, J) of Chebyshev polynomials, up to a total ``degree``, at places (n, C)."""
    z = 2 * unit - 1
    terms = [torch.ones_like(z), z]
    while len(terms) <= degree:
        terms.append(2 * z * terms[-1] - terms[-2])
    table = torch.stack(terms, 2)
    powers = itertools.product(range(degree + 1), repeat=unit.shape[1])
    chosen = torch.tensor([p for p in powers if sum(p) <= degree], device=unit.device)
    return reduce(torch.mul, (table[:, axis, own] for axis, own in enumerate(chosen.T)))


@dataclass(frozen=True)
class Surface:
    """A least-squares polynomial for each of some columns. Its degree is cross-validated."""

    degree: int
    coefficients: Tensor
    #: The deviation of each column's residuals.
    errors: Tensor

    @classmethod
    def through(cls, unit: Tensor, values: Tensor, *, n_spare: int = 2) -> Surface:
        """It minimises the generalised cross-validation score (Craven and Wahba 1979)."""
        candidates = []
        for degree in range(1, len(unit[:, 0].unique())):
            design = _polynomials(unit, degree)
            n_free = len(unit) - design.shape[1]
            if n_free >= n_spare:
                coefficients = torch.linalg.pinv(design) @ values
                variances = (values - design @ coefficients).square().sum(0) / n_free
                score = float((variances / n_free + 1e-30).log().mean())
                candidates.append((score, cls(degree, coefficients, variances.sqrt())))
        return min(candidates, key=lambda pair: pair[0])[1]

    def __call__(self, unit: Tensor) -> Tensor:
        return _polynomials(unit, self.degree) @ self.coefficients


class Family:
    """It interpolates the logs of the regions' chances, of the mean time, and of the quantiles.

    Quantiles move smoothly with the parameters, even where the times change by orders of magnitude.
    """

    #: The quantiles lie at log odds from the first to the second, or from as low as the third if a
    #: node has knots there. They are even in the inverse hyperbolic sine.
    odds_range: ClassVar[tuple[float, float, float]] = (-12.0, 9.0, -60.0)
    odds_spacing: ClassVar[float] = 0.16
    least_chance: ClassVar[float] = 1e-300

    def __init__(self, unit: Tensor, nodes: list[Outcomes]) -> None:
        self._nodes = nodes
        self._horizon = min(node.horizon for node in nodes)
        by_region = list(zip(*(node.regions for node in nodes), strict=True))
        self._odds = [self._odds_for(laws) for laws in by_region]
        self._quantiles = [
            Surface.through(unit, torch.stack([law.times.log_times_at(odds) for law in laws]))
            for laws, odds in zip(by_region, self._odds, strict=True)
        ]
        ceilings = torch.stack([torch.cat([law.ceiling for law in n.regions]) for n in nodes])
        logs = ceilings.nan_to_num(0.0).clamp(min=self.least_chance).log()
        # The odds among the regions are smoother than their chances, which level off at one.
        self._shares = Surface.through(unit, logs - logs.mean(1, keepdim=True))
        self._total = Surface.through(unit, logs.logsumexp(1, keepdim=True))
        self._mean_problem = next((n.mean_problem for n in nodes if n.mean_problem), None)
        means = torch.stack([node.mean_time for node in nodes])
        self._mean = Surface.through(unit, means.log().nan_to_num(700.0, 700.0))
        # The residuals cannot show an error that the nodes share, such as the bias of their steps.
        self._node_errors = [
            torch.stack([law.errors[-1] for law in laws]).median() for laws in by_region
        ]
        mean_errors = torch.cat([node.mean_time_error for node in nodes]) / means[:, 0]
        self._mean_error = math.hypot(self._mean.errors[0], mean_errors.median() / 2)
        self._errors = [self._errors_of(index) for index in range(len(by_region))]

    def _odds_for(self, laws: tuple[RegionLaw, ...]) -> Tensor:
        low, high, lowest = self.odds_range
        low = max(lowest, min(low, *(float(law.times.odds[0, 0]) for law in laws)))
        places = torch.arange(math.asinh(low), math.asinh(high), self.odds_spacing)
        return places.to(laws[0].ceiling).sinh()

    def _errors_of(self, index: int) -> Tensor:
        """The relative errors of a region's chance at its quantiles, from their residuals."""
        odds = self._odds[index]
        surface = self._quantiles[index]
        (slopes,) = torch.gradient(increasing(surface.coefficients[:1])[0], spacing=(odds,))
        of_time = (surface.errors / slopes * (-odds).sigmoid()).clamp(max=1)
        of_chance = math.hypot(
            self._shares.errors[index], self._total.errors[0], self._node_errors[index] / 2
        )
        return of_time.hypot(of_time.new_tensor(of_chance))

    @property
    def error(self) -> float:
        """The worst relative error of a region's chance by its median time, or later."""
        later = [own[odds >= 0].max() for own, odds in zip(self._errors, self._odds, strict=True)]
        return float(max(later))

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """Those of the worst node, or else that of the table."""
        of_nodes = max((node.problems for node in self._nodes), key=len)
        return of_nodes or ((_ROUGH.format(self.error),) if self.error > RELATIVE_LIMIT else ())

    def at(self, unit: Tensor) -> Outcomes:
        """The outcomes at places (1 or n, C). They are differentiable in those."""
        ceilings = self._shares(unit).softmax(1) * self._total(unit).exp()
        regions = [
            RegionLaw(ceilings[:, index], TimeLaw(increasing(surface(unit)), odds[None]), errors)
            for index, (surface, odds, errors) in enumerate(
                zip(self._quantiles, self._odds, self._errors, strict=True)
            )
        ]
        mean = self._mean(unit)[:, 0].exp()
        error = self._mean_error * mean.detach()
        problem = " ".join(self.problems) or None
        return Outcomes(regions, mean, error, self._horizon, (), problem, self._mean_problem)
