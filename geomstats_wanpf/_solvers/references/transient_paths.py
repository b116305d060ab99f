"""The reference for a law in time: paths of its SDE, recorded at many times."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._equation.grid import Grid, checked_places, parameter_grid
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.sde.landmarks import with_landmarks
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Run, Schedule
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._montecarlo.sde.time_dependence import time_dependence
from geomstats_wanpf._solvers.references.reference import Node, Reference, TrainingSet, path_count
from geomstats_wanpf._spline import Spline


@dataclass
class Timelines:
    """For each set of parameters, its nodes in order of time."""

    lines: list[list[Node]]
    #: The knots of the spline in time, unless they are even.
    knots: list[float] = field(default_factory=list)


class TransientPaths(Reference):
    """Times and parameters are places in the unit box, where time runs as its square root."""

    #: Accuracy is checked from this share of the end time on.
    earliest_share: float = 1 / 20
    #: By the number of parameters: the times that a simulation records.
    time_counts: tuple[int, ...] = (96, 48, 24)
    #: The fewest of them that are kept, at an effort of one.
    min_times: int = 16
    #: From this effort on, twice as many times are recorded.
    refining_effort: float = 2
    #: The paths that try out the step size and the cost.
    n_trial_paths: int = 64
    #: By whether there are parameters: the random times that are checked, beside the two ends.
    checked_time_counts: tuple[int, int] = (8, 3)
    #: Multiplies the paths of a point with at most `few_coordinates`, and of any other.
    path_multiples: tuple[float, float] = (2, 1.5)
    few_coordinates: int = 4
    #: With so few, shared noise leaves at most this share of the variance of a low moment.
    even_noise_share: float = 1 / 4
    #: The bias of the steps is to be this share of the tolerance.
    bias_share: float = 0.6
    #: Under a cap on evaluations, the paths are planned to take this share of those that are left.
    budget_share: float = 0.7

    @property
    def _n_parameters(self) -> int:
        return len(self.equation.box.parameter_names)

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.equation.device)

    def _at_time_zero(self, parameters: Tensor) -> Tensor:
        """The conditions (S, C) for places (S, C - 1) of the parameters."""
        return self.equation.box.from_unit(torch.nn.functional.pad(parameters, (1, 0)))

    def _wanted_paths(self, effort: float) -> int:
        geometry = self.equation.geometry
        multiple = self.path_multiples[geometry.size > self.few_coordinates]
        return path_count(geometry, multiple * effort)

    def _schedule(self, x: Tensor, at: Tensor, stop: float, tolerance: float) -> Schedule:
        self.equation.require_start(x, at)
        control = StepControl(self.equation, tolerance, len(x), self.context.random)
        return control.schedule(x, at, (self.earliest_share * stop, stop), by_path=False)

    def _followed(self, x: Tensor, at: Tensor, legs: list[list[Run]]) -> Tensor:
        """The points (legs, n, N) after each leg."""
        paths = Paths(self.equation, evenly=True, tick=self.context.progress.tick)
        return paths.through(legs, x, at, self.context.random)

    def _simulated(self, times: Tensor, parameters: Tensor, n_paths: int) -> list[Node]:
        equation = self.equation
        random = self.context.random
        x = equation.initial_law.spread_evenly(n_paths, random)
        at = self._at_time_zero(parameters[None])
        stops = equation.box.axes[0].from_unit(times).tolist()
        tolerance = self.bias_share * min(self.context.settings.tolerance, self.fine_tolerance)
        schedule = self._schedule(x, at, stops[-1], tolerance)
        is_small = equation.geometry.size <= self.few_coordinates
        is_even = is_small and not (equation.has_edges or equation.noise.has_jumps)
        return [
            Node(
                torch.cat([time[None], parameters]),
                ChainSample.of_one_mode(points),
                bias=schedule.bias,
                noise_share=self.even_noise_share if is_even else 1.0,
            )
            for time, points in zip(times, self._followed(x, at, schedule.legs(stops)), strict=True)
        ]

    def _line(self, times: Tensor, parameters: Tensor, effort: float) -> list[Node]:
        """The nodes at one set of parameters. Under a cap, a few paths first measure the cost."""
        budget = self.equation.budget
        n_paths = self._wanted_paths(effort)
        if budget.max_evaluations is None:
            return self._simulated(times, parameters, n_paths)
        n_before = budget.n_evaluations
        trial = self._simulated(times, parameters, self.n_trial_paths)
        # That includes the probes that choose each step, so it is an upper bound.
        cost = max(1.0, (budget.n_evaluations - n_before) / self.n_trial_paths)
        n_paths = budget.affordable(n_paths, self.budget_share / cost)
        if n_paths <= self.n_trial_paths:
            return trial
        return self._simulated(times, parameters, n_paths)

    def _lines(self, times: list[Tensor], places: Tensor, effort: float) -> list[list[Node]]:
        lines = []
        for index, (own_times, parameters) in enumerate(zip(times, places, strict=True)):
            with self.equation.budget.portion(1 / (len(places) - index)):
                lines.append(self._line(own_times, parameters, effort))
        return lines

    def _timelines(self, grid: Grid, effort: float, kinks: list[float]) -> Timelines:
        n_times = self.time_counts[self._n_parameters]
        if n_times > 2 * self.min_times and self._takes_few_steps(grid, n_times / 4):
            n_times //= 2
        whole_effort = effort * 2**self._n_parameters
        if whole_effort >= self.refining_effort:
            n_times *= 2
            effort /= 2**0.5
        times = self._tensor(range(n_times + 1)) / n_times
        lines = self._lines([times] * len(grid.unit), grid.unit, effort)
        fewest = self.min_times * max(1.0, whole_effort) ** 0.5
        spacing = min(_thinning(line, kinks, fewest) for line in lines)
        return Timelines([line[::spacing] for line in lines])

    def for_training(self, effort: float) -> TrainingSet:
        box = self.equation.box
        grid, node_effort = parameter_grid(box, effort, self.equation.device)
        self.equation = with_landmarks(self.equation, self._ends(grid), self.context.random)
        kinks = self._common_switches(grid)
        timelines = self._timelines(grid, node_effort, kinks)
        nodes = [node for instant in zip(*timelines.lines, strict=True) for node in instant]
        n_times = len(timelines.lines[0])
        spline = Spline([(n_times - 1) // 2, *grid.spline.intervals], kinks, timelines.knots)
        unit = torch.stack([node.unit for node in nodes])
        mean_field = self.equation.mean_field
        means = self.equation.means
        if mean_field and means:
            values = [
                mean_field.mean_of(node.particles.x, at, means.landmarks)
                for node, at in zip(nodes, box.from_unit(unit)[:, None], strict=True)
            ]
            table = spline.fit(unit, torch.stack(values))
            self.equation = self.equation.given(replace(means, table=table, spline=spline))
        return TrainingSet(self.equation, Grid(unit, (n_times, *grid.shape), spline), nodes)

    def for_checking(self, effort: float) -> list[Node]:
        random = self.context.random
        places = checked_places(self.equation.box, random)
        n_inner = self.checked_time_counts[self._n_parameters > 0]
        first = self.earliest_share**0.5
        inner = (self._tensor(range(n_inner)) + random.uniform(n_inner)) / n_inner
        shared = first + (1 - first) * torch.cat([self._tensor([0]), inner, self._tensor([1])])
        times = []
        for place in places:
            # The law has a kink where the equation switches, and a spline is worst there.
            kinks = [time for time in self._switches(place) if first < time < 1]
            some = self._tensor(kinks[:: 1 + len(kinks) // n_inner])
            times.append(torch.cat([shared, some]).unique())
        return [node for line in self._lines(times, places, effort) for node in line]

    def _ends(self, grid: Grid) -> Tensor:
        """The conditions at time zero, for the first and the last of the grid's parameters."""
        return self._at_time_zero(grid.unit[[0, -1] if self._n_parameters else [0]])

    def _takes_few_steps(self, grid: Grid, most: float) -> bool:
        """Whether a few paths do, at both ends of the grid. Then the law is smooth in time."""
        random = self.context.random
        end_time = self.equation.box.axes[0].high
        for at in self._ends(grid)[:, None]:
            x = self.equation.initial_law.draw(self.n_trial_paths, random)
            for stop in (end_time / 8, end_time):  # Most fail by the first.
                if self._schedule(x, at, stop, self.fine_tolerance).n_steps >= most:
                    return False
        return True

    def _common_switches(self, grid: Grid) -> list[float]:
        """The `_switches` that all of the grid's places share."""
        return sorted(set.intersection(*(set(self._switches(place)) for place in grid.unit)))

    def _switches(self, parameters: Tensor) -> list[float]:
        """The times, in the unit box, at which the coefficients jump."""
        equation = self.equation
        at = self._at_time_zero(parameters[None])
        switches = time_dependence(equation, equation.trial[0], at).switches
        return equation.box.axes[0].to_unit(self._tensor([s[0] for s in switches])).tolist()


def _moments(points: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The means and deviations (S, 2 N) at each time, and the scale of a misfit in them."""
    moments = torch.stack([torch.cat([x.mean(0), x.std(0)]) for x in points])
    return moments, torch.stack([x.std(0).max() for x in points])[:, None]


def _deciles(points: list[Tensor], *, n_coordinates: int = 3) -> tuple[Tensor, Tensor]:
    """The same for the outer deciles, whose misfit counts by the mass that it moves."""
    x = torch.stack([x[:, :n_coordinates].T for x in points]).cpu().numpy()
    ranks = (x.shape[2] * np.array([0.05, 0.1, 0.15, 0.85, 0.9, 0.95])).astype(int)
    low, middle, high = (
        torch.tensor(np.sort(x)[..., ranks]).to(points[0]).unflatten(2, (2, 3)).unbind(3)
    )
    # A tenth of the mass lies between low and high, and the indicator has the deviation 0.3.
    return middle.flatten(1), 3 * (high - low).flatten(1)


def _thinning(
    line: list[Node],
    kinks: list[float],
    fewest: float,
    *,
    spacings: tuple[int, ...] = (6, 4, 3, 2),
    n_coordinates: int = 16,
    allowed_growth: float = 1.5,
    harmless_misfits: tuple[float, float] = (0.003, 0.03),
) -> int:
    """The widest of the ``spacings`` of times whose spline still follows moments and deciles.

    Its misfit in each, in deviations, may be ``allowed_growth`` times that with all of the times.
    """
    unit = torch.stack([node.unit[:1] for node in line[1:]])
    points = [node.particles.x[:, :n_coordinates] for node in line[1:]]
    deciles, gaps = _deciles(points)
    # At first a law is narrow, and its deciles are lost in the spline's own error.
    is_early = unit**2 < TransientPaths.earliest_share
    curves = [_moments(points), (deciles, gaps.masked_fill(is_early, math.inf))]

    def misfits(spacing: int) -> Tensor:
        spline = Spline([len(unit) // spacing // 2], kinks)
        found = []
        for values, scales in curves:
            residuals = (spline.dense(unit) @ spline.fit(unit, values) - values) / (scales + 1e-12)
            found.append((residuals.square().sum(0) / (len(unit) - spline.size)).sqrt().max())
        return torch.stack(found)

    allowed = (allowed_growth * misfits(1)).maximum(unit.new_tensor(harmless_misfits))
    possible = [s for s in spacings if len(unit) >= min(fewest, len(unit) // 2) * s]
    return next((spacing for spacing in possible if (misfits(spacing) <= allowed).all()), 1)
