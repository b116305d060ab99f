"""Small ensembles that find the regions, and leave a plan for the large ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble
from geomstats_wanpf._montecarlo.rare.flood import Flood
from geomstats_wanpf._montecarlo.rare.guides import Coordinate, rarities
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.learning import Learner
from geomstats_wanpf._montecarlo.rare.moves import Moves, Recorder
from geomstats_wanpf._montecarlo.rare.plan import Goal, Plan
from geomstats_wanpf._montecarlo.rare.step_bias import BiasProbe
from geomstats_wanpf._montecarlo.rare.task import Starts, Task
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.stopping import at_time
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Pilot:
    """The first pass is a `Flood`. Each later one follows the coordinate so far."""

    task: Task
    starts: Starts
    random: Random
    goal: Goal
    #: Below one, it makes do with the first pass.
    effort: float = 1.0
    #: The share of the error that the steps' bias may take.
    bias_share: float = 0.6
    n_walkers: int = 4096
    max_runs: int = 1500
    #: The discount's rate, times the length of the pilot. More would favour hasty paths.
    discount: float = 1.0
    #: The deviation of log h over a run, where paths climb; and the walkers that measure it.
    max_change: float = 1.45
    n_measuring: int = 4096
    #: Steps are refined by one of these factors, on up to so many estimates of their bias.
    refinements: tuple[float, ...] = (1, 1.3, 1.6, 2, 2.5, 3, 4, 5)
    max_estimates: int = 3

    def _ensemble(self) -> Ensemble:
        n = int(max(1 / 4, math.sqrt(self.effort)) * self.n_walkers)
        return self.task.ensemble([self.starts(n, self.random)], self.random)

    def _explored(self) -> tuple[Flood, Ending]:
        """Flood ever deeper, until every region is reached."""
        for depth in Flood.depths:
            flood = Flood(self.task, self._ensemble(), depth)
            ending = flood.run(int(max(1.0, self.effort) * self.max_runs))
            if flood.history.is_reached.all() or ending is Ending.OUT_OF_BUDGET:
                break
        return flood, ending

    def _guided(self, coordinate: Coordinate, runs: list[Run]) -> list[Moves]:
        ensemble = self._ensemble()
        record = Recorder(self.task, self.random)
        moves = []
        for index, run in enumerate(runs):
            stage = ensemble.advance(coordinate.placement(ensemble, run.start, index), run)
            at = ensemble.at(run.stop)
            levels = self.task.regions.levels(ensemble.x, at)
            if self.task.has_horizon and run is runs[-1]:
                guess = record.guess(rarities(levels, ensemble.weights[0]), levels)
            else:
                guess = coordinate.values(ensemble.x, at, index + 1)
            moves.append(record(stage, levels, guess, len(runs)))
        return moves

    def _is_steady(self, ending: Ending) -> bool:
        """Whether one h serves at all times."""
        is_cut = self.task.has_horizon or ending in (Ending.AT_END_TIME, Ending.ESCAPED)
        is_changing = TIME in self.task.equation.declared and ending is not Ending.SETTLED
        return not (is_cut or is_changing)

    def _learnt(self, moves: list[Moves], ending: Ending, rate: float) -> Coordinate:
        learner = Learner(self.task, self.random)
        learn = learner.of_passage if self._is_steady(ending) else learner.in_time
        return learn(moves, rate)

    def _longest_run(self, coordinate: Coordinate, moves: list[Moves]) -> float:
        """The time in which the noise changes a steady log h by `max_change`.

        Its variance for each unit of time is v = |B' grad log h|^2. Walkers count by their weight
        times h v, which is the variance that they add to the answer.
        """
        task = self.task
        late = Moves.pooled(moves[len(moves) // 2 :], self.n_measuring, self.random)
        at = at_time(task.equation, task.conditions, late.start)
        values, slopes = coordinate.with_slopes(late.before, at, 0)
        relative, region = (values - coordinate.means[0]).max(1)
        slopes = slopes[torch.arange(len(region)), region]
        variances = task.dynamics.loadings(late.before, at, slopes).square().sum(1) + 1e-300
        shares = (relative + late.weights.log() + variances.log()).softmax(0)
        return self.max_change**2 / float(shares @ variances)

    def _with_fine_steps(self, plan: Plan, probe: BiasProbe, moves: list[Moves]) -> Plan:
        """Refine the steps until their bias is small beside the error that the noise will leave."""
        for attempt in range(1, self.max_estimates + 1):
            goal = self.bias_share * plan.likely_error(self.task, self.goal, self.effort)
            bias = probe.measure(plan.runs, moves, goal)
            for factor in self.refinements:
                refined = plan.refined(factor)
                refined = replace(refined, bias=bias.after(refined.n_steps / plan.n_steps))
                error = refined.likely_error(self.task, self.goal, self.effort)
                if refined.bias <= self.bias_share * error:
                    # The estimate rests on h, and cannot vouch for much less than it aims at.
                    least = self.bias_share * float(self.goal(plan.coordinate.common_depth)) / 2
                    return replace(refined, bias=max(refined.bias, least))
            plan = plan.refined(2) if attempt < self.max_estimates else refined
        return plan

    @torch.no_grad()
    def plan(self) -> Plan:
        flood, ending = self._explored()
        history = flood.history
        # Once paths have escaped, the later runs only showed that no more of them end.
        count = history.n_runs_until_spent() if ending is Ending.ESCAPED else len(flood.runs)
        runs = flood.runs[:count]
        moves = learnt_on = first = flood.moves[:count]
        is_steady = self._is_steady(ending)
        rate = is_steady * self.discount / runs[-1].stop
        plan = Plan(runs, ending, self._learnt(moves, ending, rate), history.to_come()[:count])
        if not history.is_reached.any():
            return replace(plan, frontier=math.exp(-history.depth))
        for _ in range(0 if self.effort < 1 else 1 + int(math.log2(self.effort))):
            moves = self._guided(plan.coordinate, runs)
            # The flood's moves keep the coordinate low where the guided walkers no longer go.
            learnt_on = [Moves.joined(pair) for pair in zip(first, moves, strict=True)]
            plan = replace(plan, coordinate=self._learnt(learnt_on, ending, rate))
        if not self.task.dynamics.is_exact:
            probe = BiasProbe(self.task, plan.coordinate, rate, self.random)
            if history.ending_rate * runs[-1].stop > self.discount:
                # Most paths end so soon that h is near one, and hardly shows a bias in their times.
                rate = history.ending_rate
                probe = replace(probe, coordinate=self._learnt(learnt_on, ending, rate), rate=rate)
            plan = self._with_fine_steps(plan, probe, moves)
        return plan.paced(self._longest_run(plan.coordinate, moves)) if is_steady else plan
