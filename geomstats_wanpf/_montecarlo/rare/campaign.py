"""Running replicas of a weighted ensemble until their mean is precise enough."""

from __future__ import annotations

import math
from collections.abc import Callable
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
    """It goes in rounds of replicas, whose sizes and seeds do not depend on the workers."""

    task: Task
    plan: Plan
    starts: Starts
    measure: Callable[[Group], Result]
    random: Random
    #: Multiplies the walkers, and the work that is allowed.
    effort: float = 1.0

    replicas_per_round: int = 4
    first_rounds: int = 2
    #: The fewest and the most walkers in a replica.
    walker_range: tuple[int, int] = (256, 2048)
    #: So many walkers move together. More do, up to so many coordinates, if that leaves so many
    #: groups for the workers to share.
    group_size: int = 8192
    group_entries: int = 2**17
    n_groups: int = 4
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
        affordable = self._affordable_walkers / (self.first_rounds * self.replicas_per_round)
        return max(fewest, int(min(min(1.0, self.effort) * most, affordable)))

    def _rounds(self, count: int) -> list[Result]:
        """One result for each group of replicas."""
        n = self._n_walkers
        replicas = range(self.replicas_per_round * count)
        most = self.group_entries // (2 + self.task.equation.geometry.size)
        size = max(self.group_size, min(most, n * len(replicas) // self.n_groups))
        tasks = [
            (
                self.task,
                self.plan,
                self.measure,
                [self.starts(n, self.random) for _ in replicas[some]],
                self.random.seed(),
            )
            for some in row_slices(len(replicas), max(1, size // n))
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
        round_size = self._n_walkers * self.replicas_per_round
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
