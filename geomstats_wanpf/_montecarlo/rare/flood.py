"""A pilot's first pass, which knows no reaction coordinate and spreads walkers by their rarity."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble, Stage
from geomstats_wanpf._montecarlo.rare.guides import Explorer, rarities
from geomstats_wanpf._montecarlo.rare.history import Ending, History
from geomstats_wanpf._montecarlo.rare.moves import Moves, Recorder
from geomstats_wanpf._montecarlo.rare.pacing import Pacer
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._montecarlo.sde.schedule import Run


def _smoothed(rarity: Tensor, levels: Tensor, *, n_knots: int = 12) -> Tensor:
    """The rarities (n, R), made linear in their levels between a few quantiles.

    Otherwise copies of one walker would differ in rarity however little they had moved.
    """
    columns = []
    for own, level in zip(rarity.T.cpu().numpy(), levels.T.cpu().numpy(), strict=True):
        knots = np.argsort(level)[np.linspace(0, 0.98 * len(level), n_knots).astype(int)]
        columns.append(np.interp(level, level[knots], own[knots]))
    return rarity.new_tensor(np.stack(columns, 1))


class Flood:
    """It finds the regions, paces the runs, and tells how long they have to go on."""

    #: It floods to one of these rarities, until it has reached a region.
    depths: tuple[float, ...] = (16.0, 36.0, 80.0, 180.0)
    #: Then it follows that however rare it gets, and this much deeper.
    margin: float = 8.0
    #: Whether it may end is asked whenever the time has grown by this factor.
    check_growth: float = 1.15
    #: An equation that reads the time has to stay the same for so many of the paths' mean waits.
    n_waits: float = 30.0

    def __init__(self, task: Task, ensemble: Ensemble, least_depth: float) -> None:
        self._task = task
        self._ensemble = ensemble
        self._least_depth = self._depth = least_depth
        self._pacer = Pacer(task, ensemble)
        self._record = Recorder(task, ensemble.random)
        #: (R,): as in `Explorer`.
        self._absorbed = ensemble.weights.new_zeros(len(task.regions))
        levels = task.regions.levels(ensemble.x, ensemble.at(0.0))
        self._smooth = _smoothed(rarities(levels, ensemble.weights[0]), levels)
        self.history = History(len(task.regions), ends_paths=task.target is None)
        self.runs: list[Run] = []
        self.moves: list[Moves] = []

    def _note_arrivals(self, stage: Stage, levels: Tensor) -> None:
        run = stage.run
        weights = self._ensemble.weights[0]
        ends_paths = self._task.target is None
        if ends_paths:
            arrivals = stage.weights @ stage.leg.crossings.by_path(*levels.shape)
        else:
            arrivals = (run.stop - run.start) * weights @ (levels > 0).double()
        self.history.add(run.stop, weights, arrivals, torch.cat([levels, self._ensemble.x], 1))
        if ends_paths:
            lately = self.history.rates(1 / 2, 1) * run.stop / 8
            self._absorbed = weights.new_tensor(lately).clamp(max=1)

    def _follow_regions(self, depths: Tensor) -> None:
        """Choose how deep to flood, given the rarity (R,) of the walker nearest to each."""
        history = self.history
        history.depth = float(depths.min())
        # Arrivals that are far rarer than those so far add nothing to them.
        useful = np.minimum(depths.cpu().numpy(), history.arrived_depths + self.margin)
        wanted = np.where(history.is_reached, useful + self.margin, self._least_depth)
        self._depth = min(float(wanted.max()), self.depths[-1])

    def _pace(self, stage: Stage, smooth: Tensor) -> None:
        """The walkers on their way to a region set the pace."""
        earlier = self._smooth[stage.parents]
        self._smooth = smooth
        votes = stage.leg.survival[:, None] * earlier.clamp(max=self._depth).square() + 1e-300
        change = ((smooth - earlier).square() * votes).sum(0) / votes.sum(0)
        ended = 1 - self._ensemble.weights.sum() / stage.weights.sum()
        self._pacer.note(float(change.max().sqrt()), float(ended))

    def _advance(self, run: Run) -> None:
        task = self._task
        ensemble = self._ensemble
        index = len(self.runs)
        explorer = Explorer(task.regions, task.scales(ensemble.x), self._absorbed, self._depth)
        stage = ensemble.advance(explorer.placement(ensemble, run.start, index), run)
        levels = task.regions.levels(ensemble.x, ensemble.at(run.stop))
        self._note_arrivals(stage, levels)
        rarity = rarities(levels, ensemble.weights[0], self._absorbed)
        depths = (rarity * (levels <= 0)).amax(0)
        self._follow_regions(depths)
        self._pace(stage, _smoothed(rarity.minimum(depths + 3), levels))
        self.runs.append(run)
        self.moves.append(self._record(stage, levels, self._record.guess(rarity, levels), index))

    def _ending(self, time: float) -> Ending | None:
        """Why it may stop at this time, if it may."""
        task = self._task
        history = self.history
        if history.is_exhausted():
            return Ending.EXHAUSTED
        may_deepen = self._least_depth < self.depths[-1]
        ending = None
        if history.has_stalled() and (may_deepen or not history.is_reached.any()):
            ending = Ending.STALLED
        elif history.has_stalled() or history.is_reached.all():
            may_escape = not (task.target or task.equation.geometry.is_bounded)
            ending = history.steady_ending(may_escape=may_escape)
        if ending is Ending.ESCAPED and task.end_time == math.inf:
            return ending  # Even if the equation changes, since the paths would soon overflow.
        last = max(time, min(task.end_time, self.n_waits * history.mean_wait))
        return ending if ending and self._pacer.is_steady_between(time / 2, last) else None

    def run(self, max_runs: int) -> Ending:
        time = next_check = 0.0
        while len(self.runs) < max_runs:
            self._advance(self._pacer.next_run(time))
            time = self.runs[-1].stop
            if time >= self._task.end_time * (1 - 1e-9):
                return Ending.AT_END_TIME
            if time >= next_check and not self._task.has_horizon:
                next_check = self.check_growth * time
                if ending := self._ending(time):
                    return ending
        return Ending.OUT_OF_BUDGET
