"""Small ensembles that find the regions, and leave a plan for the large ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble, Stage
from geomstats_wanpf._montecarlo.rare.guides import Coordinate, Explorer, rarities
from geomstats_wanpf._montecarlo.rare.history import Ending, History
from geomstats_wanpf._montecarlo.rare.learning import Learner, Moves
from geomstats_wanpf._montecarlo.rare.pacing import Pacer
from geomstats_wanpf._montecarlo.rare.plan import Goal, Plan
from geomstats_wanpf._montecarlo.rare.step_bias import BiasProbe
from geomstats_wanpf._montecarlo.rare.task import Starts, Task
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class _Exploration:
    runs: list[Run]
    moves: list[Moves]
    history: History
    ending: Ending = Ending.OUT_OF_BUDGET


def _smoothed(rarity: Tensor, levels: Tensor, *, n_knots: int = 12) -> Tensor:
    """The rarities (n, R), made linear in their levels between a few quantiles.

    Otherwise copies of one walker would differ in rarity however little they had moved.
    """
    columns = []
    for own, level in zip(rarity.T.cpu().numpy(), levels.T.cpu().numpy(), strict=True):
        knots = np.argsort(level)[np.linspace(0, 0.98 * len(level), n_knots).astype(int)]
        columns.append(np.interp(level, level[knots], own[knots]))
    return rarity.new_tensor(np.stack(columns, 1))


@dataclass(frozen=True)
class Pilot:
    """The first pass explores and paces the runs. Each later one follows the coordinate so far."""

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
    #: The first pass floods to each of these rarities in turn, until it reaches every region.
    depths: tuple[float, ...] = (16.0, 36.0, 80.0, 180.0)
    #: It follows a region that it has reached however rare that gets, and this much deeper.
    margin: float = 8.0
    #: The most moves that are kept of one run, and their most coordinates. They fall off after so
    #: many runs, by this factor at most; and that much later if time matters.
    n_kept: int = 2048
    kept_entries: int = 2**17
    thinning: tuple[int, int] = (16, 12)
    #: At an end time, h is the region's indicator. A ramp this steep in the rarity stands for it.
    steepness: float = 2.0
    #: The discount's rate, times the length of the pilot.
    discount: float = 4.0
    #: Steps are refined by one of these factors, on up to so many estimates of their bias.
    refinements: tuple[float, ...] = (1, 1.3, 1.6, 2, 2.5, 3, 4, 5)
    max_estimates: int = 3

    def _ensemble(self) -> Ensemble:
        n = int(max(1 / 4, math.sqrt(self.effort)) * self.n_walkers)
        return self.task.ensemble([self.starts(n, self.random)], self.random)

    def _moves(
        self, ensemble: Ensemble, stage: Stage, levels: Tensor, guess: Tensor, n_runs: int
    ) -> Moves:
        task = self.task
        scale, most = self.thinning
        thinning = min(1 + n_runs / scale / (most if task.depends_on_time else 1), most)
        count = min(self.n_kept, self.kept_entries // stage.x.shape[1]) / thinning
        rows = self.random.permutation(len(stage.x))[: max(32, int(count))]
        before = stage.x[rows]
        survival = stage.leg.survival[rows]
        if task.target is None:
            exits = stage.leg.crossings.by_path(len(stage.x), len(task.regions))[rows]
        elif self.task.has_horizon:
            exits = torch.zeros_like(levels[rows])
        else:  # For a steady law, reaching the region counts as a success.
            exits = (levels[rows] > 0).double()
            survival = survival * (1 - exits[:, 0])
        return Moves(
            before,
            after=ensemble.x[rows],
            start=torch.full_like(survival, stage.run.start),
            stop=torch.full_like(survival, stage.run.stop),
            noise=stage.noise[rows],
            survival=survival,
            exits=exits,
            weights=stage.weights[rows] * len(stage.x) / len(rows),
            guess=guess[rows],
        )

    def _flooded(self, least_depth: float, *, may_stall: bool) -> _Exploration:
        task = self.task
        ensemble = self._ensemble()
        absorbed = ensemble.weights.new_zeros(len(task.regions))
        pacer = Pacer(task, ensemble)
        history = History(len(task.regions), ends_paths=task.target is None)
        found = _Exploration([], [], history)
        time = next_check = 0.0
        depth = least_depth
        levels = task.regions.levels(ensemble.x, ensemble.at(0.0))
        smooth = _smoothed(rarities(levels, ensemble.weights[0]), levels)
        for index in range(int(max(1.0, self.effort) * self.max_runs)):
            run = pacer.next_run(time)
            explorer = Explorer(task.regions, task.scales(ensemble.x), absorbed, depth)
            stage = ensemble.advance(explorer.placement(ensemble, run.start, index), run)
            time = run.stop
            weights = ensemble.weights[0]
            levels = task.regions.levels(ensemble.x, ensemble.at(time))
            if task.target is None:
                arrivals = stage.weights @ stage.leg.crossings.by_path(len(levels), levels.shape[1])
            else:
                arrivals = (run.stop - run.start) * weights @ (levels > 0).double()
            history.add(time, weights, arrivals, torch.cat([levels, ensemble.x], 1))

            rarity = rarities(levels, weights, absorbed)
            depths = (rarity * (levels <= 0)).amax(0)
            history.depth = float(depths.min())
            is_reached = torch.as_tensor(history.is_reached, device=depths.device)
            # Arrivals that are far rarer than those so far add nothing to them.
            wanted = depths.minimum(depths.new_tensor(history.arrived_depths) + self.margin)
            wanted = torch.where(is_reached, wanted + self.margin, least_depth)
            depth = min(float(wanted.max()), self.depths[-1])
            relative = rarity - depths
            earlier = smooth[stage.parents]
            smooth = _smoothed(rarity - (relative - 3).clamp(min=0), levels)
            # The walkers on their way to a region set the pace.
            votes = stage.leg.survival[:, None] * earlier.clamp(max=depth).square() + 1e-300
            change = ((smooth - earlier).square() * votes).sum(0) / votes.sum(0)
            pacer.note(float(change.max().sqrt()), 1 - float(weights.sum() / stage.weights.sum()))

            found.runs.append(run)
            # A rare point is about as much nearer to success as it is rarer.
            guess = (self.steepness if task.has_horizon else 1) * relative.clamp(max=0)
            found.moves.append(self._moves(ensemble, stage, levels, guess, index))
            if task.target is None:
                absorbed = absorbed.new_tensor(history.rates(1 / 2, 1) * time / 8).clamp(max=1)
            if time >= task.end_time * (1 - 1e-9):
                return replace(found, ending=Ending.AT_END_TIME)
            if time >= next_check and not task.has_horizon:
                next_check = 1.15 * time
                ending = self._ending(history, pacer, time, may_stall=may_stall)
                if ending:
                    return replace(found, ending=ending)
        return found

    def _ending(
        self, history: History, pacer: Pacer, time: float, *, may_stall: bool
    ) -> Ending | None:
        """Why the first pass may stop at this time, if it may."""
        task = self.task
        if history.is_exhausted():
            return Ending.EXHAUSTED
        ending = None
        if history.has_stalled() and (may_stall or not history.is_reached.any()):
            ending = Ending.STALLED
        elif history.has_stalled() or history.is_reached.all():
            may_escape = not (task.target or task.equation.geometry.is_bounded)
            ending = history.steady_ending(may_escape=may_escape)
        if ending is Ending.ESCAPED and task.end_time == math.inf:
            return ending  # Even if the equation changes, since the paths would soon overflow.
        last = min(task.end_time, 30 * history.mean_wait)
        return ending if ending and pacer.is_steady_between(time / 2, max(last, time)) else None

    def _explored(self) -> _Exploration:
        for depth in self.depths:
            found = self._flooded(depth, may_stall=depth < self.depths[-1])
            if found.history.is_reached.all() or found.ending is Ending.OUT_OF_BUDGET:
                break
        return found

    def _guided(self, coordinate: Coordinate, runs: list[Run]) -> list[Moves]:
        ensemble = self._ensemble()
        moves = []
        for index, run in enumerate(runs):
            stage = ensemble.advance(coordinate.placement(ensemble, run.start, index), run)
            at = ensemble.at(run.stop)
            levels = self.task.regions.levels(ensemble.x, at)
            if self.task.has_horizon and run is runs[-1]:
                rarity = rarities(levels, ensemble.weights[0])
                guess = self.steepness * (rarity - (rarity * (levels <= 0)).amax(0)).clamp(max=0)
            else:
                guess = coordinate.values(ensemble.x, at, index + 1)
            moves.append(self._moves(ensemble, stage, levels, guess, len(runs)))
        return moves

    def _rate(self, runs: list[Run], ending: Ending) -> float:
        """That of the discount of h; or zero, if h is to be learnt for each time."""
        is_cut = self.task.has_horizon or ending in (Ending.AT_END_TIME, Ending.ESCAPED)
        is_changing = TIME in self.task.equation.declared and ending is not Ending.SETTLED
        return 0.0 if is_cut or is_changing else self.discount / runs[-1].stop

    def _learnt(self, moves: list[Moves], rate: float) -> Coordinate:
        learner = Learner(self.task, self.random)
        return learner.of_passage(moves, rate) if rate else learner.in_time(moves)

    def _with_fine_steps(self, plan: Plan, moves: list[Moves]) -> Plan:
        """Refine the steps until their bias is small beside the error that the noise will leave."""
        probe = BiasProbe(self.task, plan.coordinate, self.random)
        for attempt in range(1, self.max_estimates + 1):
            goal = self.bias_share * plan.likely_error(self.task, self.goal, self.effort)
            bias = probe.measure(plan.runs, moves, self._rate(plan.runs, plan.ending), goal)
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
        found = self._explored()
        history = found.history
        if found.ending is Ending.ESCAPED:
            # The later runs only showed that no more paths end.
            count = history.n_runs_until_spent()
            found = replace(found, runs=found.runs[:count], moves=found.moves[:count])
        moves = found.moves
        rate = self._rate(found.runs, found.ending)
        plan = Plan(found.runs, found.ending, self._learnt(moves, rate), history.to_come())
        if not history.is_reached.any():
            return replace(plan, frontier=math.exp(-history.depth))
        for _ in range(0 if self.effort < 1 else 1 + int(math.log2(self.effort))):
            moves = self._guided(plan.coordinate, plan.runs)
            # The flood's moves keep the coordinate low where the guided walkers no longer go.
            both = [Moves.joined(pair) for pair in zip(found.moves, moves, strict=True)]
            plan = replace(plan, coordinate=self._learnt(both, rate))
        return plan if self.task.dynamics.is_exact else self._with_fine_steps(plan, moves)
