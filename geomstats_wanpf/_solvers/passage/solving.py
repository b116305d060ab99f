"""Solving for a first passage by a weighted ensemble, and judging the answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.regions import UNNAMED
from geomstats_wanpf._montecarlo.rare.campaign import Campaign, mean_and_error
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.pilot import Pilot
from geomstats_wanpf._montecarlo.rare.plan import Goal, Plan
from geomstats_wanpf._montecarlo.rare.replicas import Group, Passages
from geomstats_wanpf._montecarlo.rare.task import Starts, Task, from_points
from geomstats_wanpf._montecarlo.sde.stopping import Crossings, StoppedSteps
from geomstats_wanpf._montecarlo.sharing import shared
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.law import Exits, Outcomes, RegionLaw
from geomstats_wanpf._solvers.passage.tables import Asked, Tables
from geomstats_wanpf._solvers.passage.time_law import TimeLaw

#: A rare probability or a mean time is trusted up to this relative standard error.
RELATIVE_LIMIT = 0.1

NOISY = (
    "{} is uncertain by {:.0%}, after all the paths that the budget allows. Raise "
    "Training(pilot_effort=...), or give a level function that rises along the likely route."
)
ERRATIC = (
    "A few paths carry most of the estimate, so it may be off by far more than its error. Raise "
    "Training(pilot_effort=...). If the region has separate parts, ask about each by itself."
)
_UNSETTLED = (
    "The ensemble had not settled: its estimate moved by {:.0%} from one half of the run to the "
    "other, so a slower process is at work. Raise Training(pilot_effort=...)."
)
_UNREACHED = (
    "No path reached {} by t = {:.3g}, although they were steered there. It may be empty, or "
    "out of the noise's reach. Check the sign of its level function, or raise "
    "Training(pilot_effort=...)."
)
_UNFINISHED = (
    "At t = {:.3g} the budget ran out, with {:.3g} of the paths still going and no steady rate at "
    "which they end. Later passages are not counted. Give an end_time, or raise "
    "Training(pilot_effort=...)."
)
_SPENT = (
    "max_evaluations ran out before any estimate was made. Raise Training(max_evaluations=...)."
)
_ESCAPING = "{:.3g} of the paths move away and never end, so the mean time is infinite."
_HEAVY = (
    "The times have so heavy a tail that their mean may be infinite. Use probability(t=...), or "
    "quantiles of sample."
)


def trend_of(
    changes: Tensor, *, significance: float = 3.0, limit: float = 0.08
) -> tuple[float, str | None]:
    """From the replicas' relative changes between two halves: the error that they hint at.

    It is a problem beyond so many standard errors, and the ``limit``.
    """
    trend, error = (abs(float(value)) for value in mean_and_error(changes))
    problem = _UNSETTLED.format(trend) if trend > max(significance * error, limit) else None
    return max(0.0, trend - error) / 2, problem


def _nowhere(like: Tensor) -> RegionLaw:
    """A region with no known passage."""
    knots = like.new_tensor([[0.0, 1.0]])
    return RegionLaw(like.new_zeros(1), TimeLaw(knots, knots), like.new_ones(2))


def _region_law(times: Tensor, masses: Tensor, left: Tensor, bias: float) -> RegionLaw:
    """From the replicas' ``masses`` (replicas, B), and the chance that is ``left`` to come."""
    own_ended = masses.cumsum(1)
    own_rest = pad(masses[:, 1:].flip(1).cumsum(1).flip(1), (0, 1)) + left
    ended, errors = mean_and_error(own_ended)
    rest = own_rest.mean(0)
    odds = ended.log() - rest.log()
    is_usable = (odds > -600) & (odds < 20) & (errors < ended)
    rises = odds.diff(prepend=odds.new_tensor([-math.inf])) > 1e-9
    rows = (is_usable & rises & (times.diff(prepend=times[:1] / 2) > 1e-12 * times)).nonzero()[:, 0]
    if len(rows) < 2:
        return _nowhere(times)
    relative = errors / ended
    of_odds = mean_and_error(own_ended / ended - own_rest / rest)[1]
    law = TimeLaw.through(times[rows].log(), odds[rows], of_odds[rows])
    knots = rows[torch.searchsorted(times[rows].log(), law.log_times[0])]
    at_knots = torch.cat([relative[knots[:-1]], relative[-1:]])
    # A bias of the steps moves little of a probability that is near one.
    of_steps = bias * (1 - ended[knots]).clamp(min=0)
    return RegionLaw((ended[-1] + left)[None], law, at_knots.hypot(of_steps))


@dataclass(frozen=True)
class PassageSolver:
    task: Task
    random: Random
    goal: Goal
    effort: float = 1.0
    bias_share: float = Pilot.bias_share
    #: The mean time is doubted if this share of it rests on the last hazard alone.
    heavy_share: float = 0.1
    #: The exits that are kept for each region, and the most coordinates in all of them.
    n_exits: int = 16384
    exit_entries: int = 2**19

    def _plan(self, starts: Starts) -> Plan:
        return Pilot(self.task, starts, self.random, self.goal, self.effort, self.bias_share).plan()

    def by_plan(self, plan: Plan, starts: Starts, asked: Asked) -> tuple[Outcomes, list[Passages]]:
        """Also return what each group of replicas has found."""
        campaign = Campaign(self.task, plan, starts, Group.passages, self.random, self.effort)
        depth = plan.coordinate.common_depth
        # Less noise than half of the steps' bias would gain little.
        goal = replace(self.goal, least=max(self.goal.least, plan.bias / 2))
        found = campaign.run(lambda so_far: Tables.of(so_far, plan).excess(asked, depth, goal))
        tables = Tables.of(found, plan)
        outcomes = self._outcomes(tables, plan)
        chances = list(tables.masses.sum(1).unbind(1))
        if plan.ending is Ending.SETTLED:
            chances.append(1 / (tables.mean_times / plan.runs[-1].stop).clamp(min=1))
        if any(map(campaign.is_erratic, chances)):
            outcomes = replace(outcomes, problem=outcomes.problem or ERRATIC)
        return outcomes, found

    @torch.no_grad()
    def solve(self, starts: Starts, asked: Asked = Asked.ALL) -> tuple[Outcomes, Exits | None]:
        try:
            plan = self._plan(starts)
            outcomes, found = self.by_plan(plan, starts, asked)
        except BudgetSpent:
            return self._unknown(), None
        with self.task.equation.budget.overdraft():
            return outcomes, self._exits(found, plan)

    @torch.no_grad()
    def from_each(self, points: Tensor, asked: Asked, *, total_effort: float = 2) -> list[Outcomes]:
        """The outcomes from each of the points. They share one pilot, and that much effort."""
        plan = self._plan(from_points(points))
        effort = self.effort * min(1.0, total_effort / len(points))
        tasks = [(self.task, self.goal, effort, plan, x, asked, self.random.seed()) for x in points]
        return shared(_from_one, self.task.equation, tasks)

    def _unknown(self) -> Outcomes:
        nan = self.task.conditions.new_full((1,), math.nan)
        regions = [replace(_nowhere(nan), ceiling=nan)] * len(self.task.regions)
        return Outcomes(regions, nan, nan, math.inf, (None,) * len(regions), _SPENT, _SPENT)

    def _region_problem(self, name: str, law: RegionLaw, last_time: float) -> str | None:
        title = "the absorbing region" if name == UNNAMED else f"the region {name!r}"
        error = float(law.errors[-1])
        if not law.ceiling:
            return _UNREACHED.format(title, last_time)
        return NOISY.format(f"The chance of {title}", error) if error > RELATIVE_LIMIT else None

    def _outcomes(self, tables: Tables, plan: Plan) -> Outcomes:
        last_time = plan.runs[-1].stop
        left = tables.left.mean()
        is_cut = plan.ending is Ending.AT_END_TIME
        masses = tables.masses.unbind(2)
        regions = [_region_law(tables.times, own, left * is_cut, plan.bias) for own in masses]
        named = zip(self.task.regions.names, regions, strict=True)
        of_regions = tuple(self._region_problem(*pair, last_time) for pair in named)

        mean, error = mean_and_error(tables.mean_times[:, None])
        drift, problem = trend_of(tables.trends)
        extrapolated = float(tables.extrapolated.mean())
        error = error.hypot(mean * math.hypot(plan.bias, extrapolated / 2, drift))
        mean_problem = None
        if plan.ending is Ending.ESCAPED:
            mean_problem = _ESCAPING.format(float(left))
            mean = torch.full_like(mean, math.inf)
            error = torch.zeros_like(mean)
        elif left > 1e-3 and not is_cut:
            mean_problem = _UNFINISHED.format(last_time, float(left))
            problem = mean_problem if any(region.ceiling for region in regions) else None
            error = torch.full_like(mean, math.inf)
        elif extrapolated > self.heavy_share:
            mean_problem = _HEAVY
        elif not (problem or is_cut or error <= RELATIVE_LIMIT * mean):
            problem = NOISY.format("The mean time", float((error / mean).nan_to_num(1.0)))
        horizon = last_time if is_cut else math.inf
        return Outcomes(regions, mean, error, horizon, of_regions, problem, mean_problem)

    def _exits(self, found: list[Passages], plan: Plan) -> Exits:
        task = self.task
        crossings = Crossings.joined([group.crossings for group in found], task.equation.trial[0])
        count = int(
            min(1.0, self.effort) * min(self.n_exits, self.exit_entries / crossings.point.shape[1])
        )
        kept = crossings.thinned(count, self.random, evenly=True)
        kept = kept[kept.time.argsort()]
        kept = kept[kept.region.argsort(stable=True)]
        points = StoppedSteps(task.equation).exit_points(kept, task.conditions, self.random)
        schedule = points.new_tensor([[run.start, run.stop, run.n_steps] for run in plan.runs])
        return Exits(schedule, points, kept.region)


def _from_one(
    equation: Equation,
    task: Task,
    goal: Goal,
    effort: float,
    plan: Plan,
    point: Tensor,
    asked: Asked,
    seed: int,
) -> Outcomes:
    solver = PassageSolver(task, Random(seed, equation.device), goal, effort)
    return solver.by_plan(plan, from_points(point[None]), asked)[0]
