"""What a fitted `FirstPassage` holds, and the work that it puts off until it is asked for."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from geomstats_wanpf._api.problem import read_training
from geomstats_wanpf._api.state import BaseState
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.rare.plan import Goal
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.fitted import FittedPassage, PassageReport
from geomstats_wanpf._solvers.passage.law import Outcomes
from geomstats_wanpf._solvers.passage.solving import PassageSolver
from geomstats_wanpf._solvers.passage.tables import Asked


@dataclass(kw_only=True)
class PassageState(BaseState):
    #: Infinity if the user gave none. The box's own is then arbitrary.
    end_time: float
    fitted: FittedPassage
    report: PassageReport
    #: The passage with no end time, if the fit stopped at one and later times were asked about.
    unending: FittedPassage | None = None
    #: The last answer from other starts, under a key of the request.
    _last: dict[tuple[object, ...], list[Outcomes]] = field(default_factory=dict)

    def up_to(self, time: float, feature: str) -> FittedPassage:
        """A passage that holds until this time."""
        if time <= self.fitted.horizon * (1 + 1e-9):
            return self.fitted
        if self.unending is None:
            self.require(feature, self.missing)
            training = read_training(self.arguments["training"])
            equation = self.require_equation(feature)
            random = Random(self.seed, self.device)
            self.unending = FittedPassage.solve(equation, math.inf, training, random)
        return self.unending

    def from_points(self, x: Tensor, at: Tensor, time: float, asked: Asked) -> list[Outcomes]:
        """The passage from each of the points until a time, at one row of conditions."""
        key = (x.cpu().numpy().tobytes(), *at.flatten().tolist(), time, asked)
        if key not in self._last:
            training = read_training(self.arguments["training"])
            task = Task(Dynamics(self.require_equation("start")), at, end_time=time)
            random = Random(self.seed, self.device)
            solver = PassageSolver(task, random, Goal.of(training.tolerance), training.pilot_effort)
            self._last = {key: solver.from_each(x, asked)}
        return self._last[key]
