"""The reference for a law in time with absorption: the paths that survive."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._equation.grid import parameter_grid
from geomstats_wanpf._montecarlo.rare.campaign import mean_and_error
from geomstats_wanpf._montecarlo.rare.hazards import cumulative_hazards
from geomstats_wanpf._montecarlo.sde.schedule import Run, Schedule
from geomstats_wanpf._montecarlo.sde.stopped_paths import StoppingControl
from geomstats_wanpf._montecarlo.sde.survivors import surviving_paths
from geomstats_wanpf._montecarlo.sharing import shared
from geomstats_wanpf._solvers.references.transient_paths import TransientPaths
from geomstats_wanpf._solvers.solution.survival import Survival
from geomstats_wanpf._spline import Spline


class SurvivingPaths(TransientPaths):
    #: The chance to survive is measured on so many replicas at a time, of so many paths each.
    n_replicas: int = 8
    n_replica_paths: int = 2048
    #: For one law they are added, up to this many rounds, until the standard error of log S is
    #: below this share of the tolerance. Where -log S is over one, it may be that much larger.
    max_rounds: int = 4
    error_share: float = 0.3

    def _schedule(self, x: Tensor, at: Tensor, stop: float, tolerance: float) -> Schedule:
        schedule = super()._schedule(x, at, stop, tolerance)
        control = StoppingControl(self.equation, tolerance, self.context.random)
        return control.schedule(schedule, x, at, stop)

    def _followed(self, x: Tensor, at: Tensor, legs: list[list[Run]]) -> Tensor:
        self.context.progress.tick()
        return surviving_paths(self.equation, legs, x, at, self.context.random)

    def _hazards(self, times: Tensor, parameters: Tensor) -> Tensor:
        """-log S at the times, and its standard error, as (T, 2)."""
        equation = self.equation
        random = self.context.random
        training = self.context.training
        n = int(training.pilot_effort * self.n_replica_paths) // 2**self._n_parameters
        at = self._at_time_zero(parameters[None])
        stops = equation.box.axes[0].from_unit(times).tolist()
        goal = self.error_share * training.tolerance
        schedule = self._schedule(equation.initial_law.draw(n, random), at, stops[-1], goal)
        legs = schedule.legs(stops)
        found: list[Tensor] = []
        for _ in range(1 if self._n_parameters else self.max_rounds):
            starts = [equation.initial_law.spread_evenly(n, random) for _ in range(self.n_replicas)]
            tasks = [(legs, x, at, random.seed()) for x in torch.stack(starts).chunk(2)]
            found += shared(cumulative_hazards, equation, tasks)
            self.context.progress.tick()
            mean, error = mean_and_error(torch.cat(found))
            if (error <= goal * mean.clamp(min=1)).all():
                break
        of_steps = math.hypot(schedule.bias, goal / 2) * mean
        return torch.stack([mean, error.hypot(of_steps)], 1)

    def survival(self) -> Survival:
        """From new paths, on a grid of times and parameters."""
        grid = parameter_grid(self.equation.box, 1.0, self.equation.device)[0]
        n_times = self.time_counts[self._n_parameters]
        times = self._tensor(range(n_times + 1)) / n_times
        lines = [self._hazards(times, place) for place in grid.unit]
        unit = [torch.cat([time[None], place]) for place in grid.unit for time in times]
        kinks = self._common_switches(grid)
        spline = Spline([n_times // 2, *grid.spline.intervals], kinks)
        return Survival.through(spline, torch.stack(unit), *torch.cat(lines).T)
