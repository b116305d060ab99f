"""Running replicas of a weighted ensemble until their mean is precise enough."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from scipy import stats
from torch import Tensor

from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.rare.plan import Plan
from geomstats_wanpf._montecarlo.rare.replicas import Group
from geomstats_wanpf._montecarlo.rare.task import Starts, Task
from geomstats_wanpf._montecarlo.sharing import shared
from geomstats_wanpf._random import Random

Result = TypeVar("Result")


def mean_and_error(values: Tensor) -> tuple[Tensor, Tensor]:
    """Over the first axis. The error is widened so that 1.96 of it give Student's 95% interval."""
    count = len(values)
    widening = stats.t.ppf(0.975, count - 1) / stats.norm.ppf(0.975)
    return values.mean(0), widening * values.std(0) / math.sqrt(count)


@dataclass(frozen=True)
class Campaign(Generic[Result]):
    """It goes in rounds, each of which has some replicas for every one of the ``cases``.

    Their sizes and seeds do not depend on the number of workers.
    """

    task: Task
    plan: Plan
    cases: Sequence[Starts]
    measure: Callable[[Group], Result]
    random: Random
    #: Multiplies the walkers, and the work that is allowed.
    effort: float = 1.0

    replicas_per_round: int = 4
    first_rounds: int = 2
    #: The most and the fewest walkers in a replica, and the most that move together.
    walker_range: tuple[int, int] = (256, 2048)
    group_size: int = 8192
    #: A walker's relative variance is erratic at this multiple of the depth, ...
    erratic_ratio: float = 10.0
    #: ... if that leaves a relative error above this.
    bearable_error: float = 0.04

    @property
    def _affordable_walkers(self) -> float:
        return self.plan.affordable_walkers(self.task, self.effort)

    @property
    def _n_walkers(self) -> int:
        fewest, most = self.walker_range
        n_replicas = self.first_rounds * self.replicas_per_round * len(self.cases)
        count = min(min(1.0, self.effort) * most, self._affordable_walkers / n_replicas)
        return max(fewest, int(min(count, 4 * most / len(self.cases))))

    def _rounds(self, count: int) -> list[Result]:
        """One result for each group. Its replicas go through the cases in turn."""
        n = self._n_walkers
        cases = list(self.cases) * self.replicas_per_round * count
        tasks = [
            (
                self.task,
                self.plan,
                self.measure,
                [starts(n, self.random) for starts in cases[some]],
                self.random.seed(),
            )
            for some in row_slices(len(cases), max(1, self.group_size // n))
        ]
        return shared(_measured, self.task.equation, tasks)

    def is_erratic(self, values: Tensor) -> bool:
        """Whether the replicas' values of a probability scatter far more than a good coordinate
        would leave them to. Then a few walkers carry it, and the scatter shows too little.
        """
        value, error = map(float, mean_and_error(values))
        if not value > 0 or error <= self.bearable_error * value:
            return False
        depth = max(self.plan.coordinate.common_depth, abs(math.log(value)), 3.0)
        return (error / value) ** 2 * len(values) * self._n_walkers > self.erratic_ratio * depth

    def run(self, excess: Callable[[list[Result]], float]) -> list[Result]:
        """``excess`` gives the worst ratio of a standard error to its goal."""
        round_size = self._n_walkers * self.replicas_per_round * len(self.cases)
        most = int(self._affordable_walkers / round_size)
        done = self.first_rounds
        found = self._rounds(done)
        while done < most and (ratio := excess(found)) > 1:
            # Few replicas overstate the need, since their error is widened.
            wanted = min(most, 3 * done, 2 * math.ceil(done * min(ratio, 4.0) ** 2 / 2))
            try:
                found += self._rounds(wanted - done)
            except BudgetSpent:
                break
            done = wanted
        return found


def _measured(
    equation: Equation,
    task: Task,
    plan: Plan,
    measure: Callable[[Group], Result],
    replicas: list[Particles],
    seed: int,
) -> Result:
    return measure(Group(task.ensemble(replicas, Random(seed, equation.device)), plan))
