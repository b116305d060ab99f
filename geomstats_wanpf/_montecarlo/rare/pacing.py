"""The lengths of a pilot's runs, and of their steps."""

from __future__ import annotations

import math

import numpy as np
import torch

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.time_dependence import TimeDependence, time_dependence


class Pacer:
    """A run is as long as it takes the walkers' rarity to change by about one.

    Its steps need only be stable and roughly right. `step_bias` refines them later.
    """

    #: The root mean square change of the rarity over a run, and the most weight that may end in it.
    rarity_change: float = 1.4
    ended_share: float = 0.25
    #: The least and the greatest factor between one run's length and the next.
    change_range: tuple[float, float] = (0.7, 1.5)
    max_steps: int = 8
    #: The first run is at most this share of a step.
    first_share: float = 0.25
    #: The step is chosen anew after this share of the runs so far.
    review_share: float = 0.3
    #: The same count, if the equation changes with time.
    review_spacing: int = 12
    #: A step may cover this share of a coefficient's range in time.
    change_share: float = 0.25
    #: A coefficient is constant if it changes by less than this share of that range.
    least_change: float = 1e-3
    #: The walkers whose approach to the regions is looked at, and the share that may be quicker.
    n_approaching: int = 256
    approach_level: float = 0.25
    #: There are at least so many runs to any end time. If only that time matters, h changes even
    #: where the rarity does not. So there are more, and each has at most so many steps.
    min_runs: int = 48
    min_runs_to_horizon: int = 96
    max_steps_to_horizon: int = 2

    def __init__(self, task: Task, ensemble: Ensemble) -> None:
        self._task = task
        self._ensemble = ensemble
        self._reads_time = TIME in task.equation.declared
        self._in_time = TimeDependence()
        self._horizon = 0.0
        self._n_runs = 0
        self._next_review = 0.0
        self._step: float | None = None
        first = task.dynamics.first_step(ensemble.x, ensemble.at(0.0), ensemble.random)
        self._duration = min(first, self._times_to_regions(0.0)[1])
        # Runs that are too long let the walkers relax, which hides that they are too long.
        self._duration = min(self._duration, self.first_share * self._review(0.0))

    def _times_to_regions(self, time: float) -> tuple[float, float]:
        """The longest step in which the drift passes over no region; and one that reaches none."""
        ensemble = self._ensemble
        equation = self._task.equation
        if self._task.target is not None:
            return math.inf, math.inf
        at = ensemble.at(time)
        x = ensemble.x[ensemble.random.resample(ensemble.weights[0], self.n_approaching)]
        levels, slopes = self._task.regions.with_slopes(x, at)
        loadings = [self._task.dynamics.loadings(x, at, slope) for slope in slopes.unbind(1)]
        variances = torch.cat([dot(loading, loading) for loading in loadings], 1)
        speeds = dot(slopes, equation.drift(x, at)[:, None])[..., 0].clamp(min=1e-300)
        ballistic = levels.abs() / speeds / 2
        safe = ballistic.fmax(variances / speeds / speeds)
        quiet = ballistic.fmin(levels**2 / variances / 16)
        rank = int(self.approach_level * len(x))
        both = [float(times.amin(1).kthvalue(rank).values) or math.inf for times in (safe, quiet)]
        return both[0], both[1]

    def _review(self, time: float) -> float:
        ensemble = self._ensemble
        if self._step is None or self._n_runs >= self._next_review:
            guess = min(self._step or math.inf, 2 * self._duration)
            self._step = self._task.dynamics.suitable_step(
                ensemble.x, ensemble.at(time), guess, time, ensemble.random
            )
            spacing = self.review_share * self._n_runs + 2
            spacing = min(spacing, self.review_spacing) if self._reads_time else spacing
            self._next_review = self._n_runs + spacing
        return self._step

    def is_steady_between(self, start: float, stop: float) -> bool:
        """Whether no coefficient changes between these times."""
        if not self._reads_time:
            return True
        ensemble = self._ensemble
        end = start
        while end < stop:
            end = min(stop, 32 * end)
            found = time_dependence(self._task.equation, ensemble.x, ensemble.at(0.0), end)
            change = (np.diff(found.edges) / found.durations)[found.edges[:-1] >= start].sum()
            if change > self.least_change or any(after > start for _, after in found.switches):
                return False
        return True

    def next_run(self, time: float) -> Run:
        task = self._task
        step = min(self._review(time), self._times_to_regions(time)[0])
        n_steps = self.max_steps_to_horizon if task.has_horizon else self.max_steps
        n_runs = self.min_runs_to_horizon if task.has_horizon else self.min_runs
        longest = min(n_steps * step, task.end_time / n_runs)
        duration = self._duration = min(self._duration, longest)
        if self._reads_time and time + 2 * duration > self._horizon < task.end_time:
            self._horizon = min(task.end_time, 8 * (time + duration))
            ensemble = self._ensemble
            at = ensemble.at(0.0)
            self._in_time = time_dependence(task.equation, ensemble.x, at, self._horizon)
        allowed = self._in_time.longest_step(time, step / self.change_share, self.max_steps)
        step = min(step, self.change_share * allowed)
        duration = min(duration, self.max_steps * step)
        stop = task.end_time if time + 1.3 * duration > task.end_time else time + duration
        start, stop = self._in_time.spans(time, stop)[0]
        self._n_runs += 1
        return Run(start, stop, math.ceil((stop - start) / step - 1e-9) or 1)

    def note(self, rarity_change: float, ended_share: float) -> None:
        """Learn from the last run."""
        least, greatest = self.change_range
        factor = min(
            self.rarity_change / (rarity_change + 1e-9), self.ended_share / (ended_share + 1e-9)
        )
        self._duration *= min(max(factor, least), greatest)
