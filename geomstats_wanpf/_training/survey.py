"""Pilot runs over the box of conditions: one set to train on, and another to check with."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.spline import Spline
from .._particles.cloud import Cloud
from .._particles.driven import DrivenPilot
from .._particles.gibbs import GibbsPilot, chain_count
from .._particles.initial import Initial
from .._particles.integrator import Integrator
from .._random import Random

#: Accuracy in time is checked from this share of the end time on.
EARLIEST_SHARE = 1 / 20

# By the number of conditions: grid values and spline intervals along a parameter, times, and
# the share of a full pilot that each run gets.
_PARAMETER_GRID = {0: (1, 0), 1: (13, 6), 2: (7, 3), 3: (5, 2)}
_N_TIMES = {1: 96, 2: 48, 3: 24}
_SHARE = {0: 1.0, 1: 0.5, 2: 0.25, 3: 0.125}


@dataclass
class Site:
    """One place in the unit box, and the pilot's cloud there."""

    unit: Tensor
    cloud: Cloud


@dataclass
class Survey:
    """Sites on a grid, in row-major order, and the spline that they can support."""

    sites: list[Site]
    shape: tuple[int, ...]
    spline: Spline


class Surveyor:
    def __init__(
        self, equation: Equation, initial: Initial | None, tick: Callable[[], object] = lambda: None
    ) -> None:
        self._equation, self._initial, self._tick = equation, initial, tick
        self._n_parameters = len(equation.box.parameter_names)

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._equation.device)

    def _steady(self, unit: Tensor, effort: float, random: Random) -> Site:
        equation = self._equation
        conditions = equation.box.from_unit(unit[None])
        pilot = DrivenPilot if equation.not_gibbs_because else GibbsPilot
        cloud = pilot(equation, conditions, effort, random).run()
        equation.check_diffusion(cloud.points[:8192], conditions)
        self._tick()
        return Site(unit, cloud)

    def _in_time(self, times: Tensor, rest: Tensor, effort: float, random: Random) -> list[Site]:
        if self._initial is None:
            raise RuntimeError("A problem in time needs an initial law.")
        size = self._equation.geometry.size
        n = chain_count(
            self._equation.geometry, effort * (6 if size <= 4 else 4 if size <= 12 else 2)
        )
        x, now, sites = self._initial.spread_evenly(n, random), 0.0, []
        integrator = Integrator(self._equation, random)
        for time in times:
            unit = torch.cat([time[None], rest])
            conditions = self._equation.box.from_unit(unit[None])
            x, now = (
                integrator.advance(x, conditions, now, float(conditions[0, 0])),
                float(conditions[0, 0]),
            )
            sites.append(Site(unit, Cloud.plain(x)))
            self._tick()
        return sites

    @torch.no_grad()
    def for_training(self, effort: float, random: Random) -> Survey:
        """Run pilots on a grid. More effort buys more particles and a finer grid."""
        n_axes = len(self._equation.box)
        count, intervals = _PARAMETER_GRID[n_axes]
        if effort >= 2 and n_axes <= 2 and self._n_parameters:
            count, intervals, effort = 2 * count - 1, 2 * intervals, effort / 2
        line = torch.linspace(0, 1, count, dtype=torch.float64).tolist()
        places = [self._tensor(p) for p in itertools.product(line, repeat=self._n_parameters)]
        shape, spline = (count,) * self._n_parameters, [intervals] * self._n_parameters
        if self._initial is None:
            sites = [self._steady(place, effort * _SHARE[n_axes], random) for place in places]
            return Survey(sites, shape, Spline(spline))
        n_times = _N_TIMES[n_axes] * (2 if effort >= 2 else 1)
        times = self._tensor(range(n_times + 1)) / n_times
        effort = effort * _SHARE[n_axes - 1] / (1.4 if effort >= 2 else 1)
        lines = [self._in_time(times, place, effort, random) for place in places]
        stride = min(_stride(line) for line in lines)
        sites = [
            site
            for at_once in zip(*(line[::stride] for line in lines), strict=True)
            for site in at_once
        ]
        n_times //= stride
        return Survey(sites, (n_times + 1, *shape), Spline([n_times // 2, *spline]))

    @torch.no_grad()
    def for_checking(self, effort: float, random: Random) -> list[Site]:
        """Run new pilots at the corners of the box, and at places off the training grid."""
        places = [self._tensor(c) for c in itertools.product((0, 1), repeat=self._n_parameters)]
        if self._n_parameters:
            n_inner = 2 if self._initial else 4
            strata = torch.stack([random.permutation(n_inner) for _ in places[0]], 1)
            places += list((strata + random.uniform(*strata.shape)) / n_inner)
        effort *= 0.5 if self._n_parameters else 1.0
        if self._initial is None:
            return [self._steady(place, effort, random) for place in places]
        n_inner, first = 3 if self._n_parameters else 8, EARLIEST_SHARE**0.5
        inner = (self._tensor(range(n_inner)) + random.uniform(n_inner)) / n_inner
        times = first + (1 - first) * torch.cat([self._tensor([0]), inner, self._tensor([1])])
        return [site for place in places for site in self._in_time(times, place, effort, random)]


def _stride(line: list[Site]) -> int:
    """The coarsest thinning of the times whose spline still follows the first two moments."""
    unit = torch.stack([site.unit[:1] for site in line[1:]])
    points = [site.cloud.points[:, :16] for site in line[1:]]
    moments = torch.stack([torch.cat([x.mean(0), x.std(0)]) for x in points])
    spread = torch.stack([x.std(0).max() for x in points])[:, None].clamp(min=1e-12)

    def misfit(stride: int) -> float:
        spline = Spline([len(unit) // stride // 2])
        residuals = (spline.dense(unit) @ spline.fit(unit, moments) - moments) / spread
        return float((residuals.square().sum(0) / (len(unit) - spline.size)).sqrt().max())

    allowed = max(1.5 * misfit(1), 0.003)
    return next(s for s in (3, 2, 1) if s == 1 or (len(unit) >= 12 * s and misfit(s) <= allowed))
