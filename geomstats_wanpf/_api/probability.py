"""The probability of a region under a fitted law, with a small relative error."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from geomstats_wanpf._api.drawing import draws
from geomstats_wanpf._api.expectation import averages_of, read_function
from geomstats_wanpf._api.problem import read_training
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.regions import Regions, require_slope
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics, MetropolisDynamics
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.region_chance import region_chance


class RegionProbability:
    """A common region's is a mean over draws. Any other's comes from a weighted ensemble."""

    n_draws: int = 2**18
    #: A mean serves if its relative error is below this multiple of the tolerance, ...
    enough: float = 0.35
    #: ... or, with no better way, below this. So it does for a steady law, if it is not rare.
    bearable: float = 0.1
    common: float = 0.02

    def __init__(self, state: State, region: Any, at: Tensor, random: Random) -> None:
        """The function is tried at the conditions ``at`` (1, C)."""
        self._state = state
        self._random = random
        self._training = read_training(state.arguments["training"])
        self._level, self._trial = read_function(
            state, region, "The level function", (), at, random
        )

    def _indicator(self, x: Tensor, conditions: Tensor) -> Tensor:
        return (self._level(x, conditions) > 0).double()[:, None]

    def __call__(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its standard error, at one row of conditions."""
        state = self._state
        average = averages_of(state, self._indicator, at, self.n_draws, self._random)[0]
        value = float(average.mean.clamp(0, 1))
        error = float(average.error)
        is_at_start = state.box.has_time and at[0, 0] == 0
        is_precise = error <= self.enough * self._training.tolerance * value
        is_common = value > self.common and error < self.bearable * value
        has_paths = state.box.has_time and not state.missing
        if is_at_start or (is_common and (is_precise or not has_paths or self._is_indicator)):
            return at.new_tensor(value), at.new_tensor(
                error if 0 < value < 1 else 1.5 / self.n_draws
            )
        state.require("So small a probability", state.missing)
        require_slope(self._level, "The level function", *self._trial)
        value, error, problem = region_chance(
            self._task(at), self._starts(at), self._training, self._random
        )
        if problem:
            warn_user(problem, ConvergenceWarning)
        if not (state.box.has_time or self._equation.is_gibbs):
            # The paths keep to their wells, so they inherit any error in the wells' weights.
            modes = state.solution.report.modes
            error = math.hypot(error, value * max([0, *(m.weight_error / m.weight for m in modes)]))
        return at.new_tensor(value), at.new_tensor(error)

    @property
    def _is_indicator(self) -> bool:
        return not self._level.with_slope(*self._trial)[1].any()

    @property
    def _equation(self) -> Equation:
        return self._state.require_equation("probability")

    def _task(self, at: Tensor) -> Task:
        state = self._state
        # The means are those of the fit, so the walkers do not interact.
        equation = replace(self._equation, mean_field=None)
        if equation.means is not None and state.box.has_time:
            equation = replace(equation, declared=equation.declared | {"t"})
        if self._is_kept_by_rotation(equation):
            equation = equation.without_rotation()
        target = Regions(["region"], [self._level])
        if state.box.has_time:
            return Task(Dynamics(equation), at, target, end_time=float(at[0, 0]))
        if equation.is_gibbs:
            return Task(MetropolisDynamics(equation, state.solution.report.rough), at, target)
        return Task(Dynamics(equation), at, target)

    def _is_kept_by_rotation(self, equation: Equation) -> bool:
        """Whether a fast rotation can be left out, as the law or the region has its symmetry."""
        rotation = equation.rotation
        if rotation is None:
            return False
        if not equation.box.has_time or equation.initial_law.is_kept_by(rotation):
            return True
        x = equation.geometry.seeds(1024, self._random)
        turned = rotation.turned(x, 2 * math.pi * self._random.uniform(len(x), 1))
        before, after = (self._level(y, self._trial[1]) for y in (x, turned))
        return bool((after - before).abs().max() <= 1e-9 * before.std())

    def _starts(self, at: Tensor) -> Any:
        state = self._state

        def starts(n: int, random: Random) -> Particles:
            if state.initial is not None:
                return Particles.equally_weighted(state.initial.spread_evenly(n, random))
            exact = True if self._equation.is_gibbs else None
            return Particles.equally_weighted(draws(state, n, at, random, exact=exact).to(at))

        return starts
