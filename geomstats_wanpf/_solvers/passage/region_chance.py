"""The probability of a rare region, at an end time or under a steady law."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._montecarlo.rare.campaign import Campaign, mean_and_error
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.pilot import Pilot
from geomstats_wanpf._montecarlo.rare.plan import Goal
from geomstats_wanpf._montecarlo.rare.replicas import Group
from geomstats_wanpf._montecarlo.rare.task import Starts, Task
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.solving import ERRATIC, NOISY, RELATIVE_LIMIT, trend_of

_UNREACHED = (
    "No path reached the region, although they were steered toward it. So its probability is zero, "
    "or seems to be below {:.0e}. Check the sign of the level function."
)
_UNFINISHED = (
    "The budget ran out before the paths had {}, so the probability is not known. Raise "
    "Training(pilot_effort=...)."
)


@torch.no_grad()
def region_chance(
    task: Task, starts: Starts, training: Training, random: Random
) -> tuple[float, float, str | None]:
    """Return the probability of the task's target, its standard error, and any problem."""
    goal = Goal.of(training.tolerance)
    plan = Pilot(task, starts, random, goal, training.pilot_effort).plan()
    if plan.frontier is not None:
        return 0.0, plan.frontier, _UNREACHED.format(plan.frontier)
    if task.has_horizon and plan.ending is not Ending.AT_END_TIME:
        return math.nan, math.inf, _UNFINISHED.format("got to that time")

    def excess(found: list[Tensor]) -> float:
        value, error = mean_and_error(torch.cat(found, 1).mean(0))
        return float((error / value / goal.of_chance(value)).nan_to_num(0.0))

    campaign = Campaign(task, plan, starts, Group.probabilities, random, training.pilot_effort)
    halves = torch.cat(campaign.run(excess), 1)
    value, error = map(float, mean_and_error(halves.mean(0)))
    if not value:
        bound = math.exp(-plan.coordinate.common_depth)
        return 0.0, bound, _UNREACHED.format(bound)
    drift, problem = trend_of(halves.diff(dim=0)[0] / value)
    error = math.hypot(error, plan.bias * value * (1 - value), drift * value)
    if plan.ending is Ending.OUT_OF_BUDGET:
        problem = problem or _UNFINISHED.format("settled")
    if campaign.is_erratic(halves.mean(0)):
        problem = problem or ERRATIC
    if error > RELATIVE_LIMIT * value:
        problem = problem or NOISY.format("The probability", error / value)
    return value, error, problem
