"""Plain, independent paths that stop in the absorbing regions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import SMALL_CHUNK, row_slices
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.schedule import Run, Schedule
from geomstats_wanpf._montecarlo.sde.step_doubling import Halves, Wholes
from geomstats_wanpf._montecarlo.sde.stopping import Crossings, Leg, StoppedSteps
from geomstats_wanpf._montecarlo.sharing import shared
from geomstats_wanpf._random import Random


def in_pieces(runs: Iterable[Run], *, n_steps: int = 8) -> Iterator[Run]:
    """Cut runs, so that paths which have ended are soon left behind."""
    for run in runs:
        for first in range(0, run.n_steps, n_steps):
            last = min(run.n_steps, first + n_steps)
            stop = run.stop if last == run.n_steps else run.start + last * run.step
            yield Run(run.start + first * run.step, stop, last - first)


@dataclass
class Stopped:
    """n paths."""

    #: (legs, n, N): where they are after each leg. One that has ended stays at its exit.
    points: Tensor
    #: When each ended, or infinity; and in which region, or -1.
    times: Tensor
    regions: Tensor


def _drawn(leg: Leg, random: Random) -> Crossings:
    """For each path, one of its crossings or none, by their chances."""
    crossings = leg.crossings
    has_ended = random.uniform(len(leg.survival)) >= leg.survival
    crossings = crossings[has_ended[crossings.row]]
    # The first of several exponential clocks is picked in proportion to its rate.
    clocks = -random.uniform(len(crossings.row)).log() / crossings.chance
    first = torch.full_like(leg.survival, math.inf).scatter_reduce(0, crossings.row, clocks, "amin")
    return crossings[clocks == first[crossings.row]]


def _of_chunk(
    equation: Equation, legs: Sequence[Sequence[Run]], x: Tensor, conditions: Tensor, seed: int
) -> Stopped:
    random = Random(seed, x.device)
    steps = StoppedSteps(equation)
    alive = torch.arange(len(x), device=x.device)
    found = Stopped(
        x.new_empty(len(legs), *x.shape), torch.full_like(x[:, 0], math.inf), alive * 0 - 1
    )
    now = x.clone()
    for index, runs in enumerate(legs):
        for run in in_pieces(runs):
            if not len(alive):
                break
            at = for_rows(conditions, alive)
            leg = steps.follow(now[alive], at, run, Increments(random))
            now[alive] = leg.x
            ends = _drawn(leg, random)
            rows = alive[ends.row]
            now[rows] = steps.exit_points(ends, for_rows(at, ends.row), random)
            found.times[rows] = ends.time
            found.regions[rows] = ends.region
            alive = alive[found.regions[alive] < 0]
        found.points[index] = now
    return found


def stopped_paths(
    equation: Equation,
    legs: Sequence[Sequence[Run]],
    x: Tensor,
    conditions: Tensor,
    random: Random,
    *,
    chunk_range: tuple[int, int] = (256, 32768),
) -> Stopped:
    """From the points x, under conditions (1 or n, C). Each chunk has its own seed."""
    fewest, most = chunk_range
    size = max(fewest, min(most, 4 * SMALL_CHUNK // x.shape[1]))
    tasks = [
        (legs, x[rows].clone(), for_rows(conditions, rows).clone(), random.seed())
        for rows in row_slices(len(x), size)
    ]
    parts = shared(_of_chunk, equation, tasks)
    return Stopped(
        torch.cat([part.points for part in parts], 1),
        torch.cat([part.times for part in parts]),
        torch.cat([part.regions for part in parts]),
    )


@dataclass(frozen=True)
class StoppingControl:
    """Shortens the steps of a schedule until their halves give the same law of passage."""

    equation: Equation
    tolerance: float
    random: Random
    n_probes: int = 1024
    #: There are at least so many steps to the last time, and to the median time of passage.
    min_steps: int = 8
    max_halvings: int = 7
    #: Jumps have no halves to compare with, and no bridge. They get this many times the steps.
    jump_refinement: int = 16
    #: A gap counts beyond so many standard errors.
    significance: float = 1.5
    #: The probes stop when this share is left.
    least_survival: float = 0.01

    def _compared(self, runs: list[Run], x: Tensor, at: Tensor) -> list[Crossings]:
        """The crossings of whole steps and of their halves, for probes and their twins."""
        equation = replace(self.equation, noise=self.equation.noise.continuous_twin())
        steps = StoppedSteps(equation)
        points = [x, x]
        survival = [torch.ones_like(x[:, 0])] * 2
        found: list[list[Crossings]] = [[], []]
        for run in in_pieces(runs):
            drawn: list[Tensor] = []
            halves = Halves(len(x) // 2, self.random, drawn)
            fine = steps.follow(points[1], at, replace(run, n_steps=2 * run.n_steps), halves)
            coarse = steps.follow(points[0], at, run, Wholes(self.random, drawn))
            for index, leg in enumerate((coarse, fine)):
                leg.crossings.chance *= survival[index][leg.crossings.row]
                found[index].append(leg.crossings)
                points[index] = leg.x
                survival[index] = survival[index] * leg.survival
            if survival[1].mean() < self.least_survival:
                break
        return [Crossings.joined(parts, x) for parts in found]

    def _gap(self, both: list[Crossings], median: float) -> float:
        """The largest that stands out, in deviations of each region's indicator and of the time."""
        assert self.equation.absorbing
        shape = (2 * self.n_probes, len(self.equation.absorbing))
        columns = []
        for crossings in both:
            timed = replace(crossings, chance=crossings.chance * median / (median + crossings.time))
            columns.append(torch.cat([crossings.by_path(*shape), timed.by_path(*shape)], 1))
        gaps = (columns[0] - columns[1]).unflatten(0, (2, -1)).mean(0)
        excess = gaps.mean(0).abs() - self.significance * gaps.std(0) / math.sqrt(len(gaps))
        return float((excess / columns[1].std(0).clamp(min=0.05)).max().clamp(min=0))

    def schedule(
        self, schedule: Schedule, x: Tensor, conditions: Tensor, end_time: float
    ) -> Schedule:
        """For paths from the points x. Its ``bias`` includes what is left of that at the edges."""
        rows = self.random.integers(len(x), self.n_probes).repeat(2)
        x, conditions = x[rows], for_rows(conditions, rows)
        longest = min(end_time / self.min_steps, max(window.step for window in schedule.windows))
        for _ in range(self.max_halvings):
            both = self._compared(schedule.capped(longest).legs([end_time])[0], x, conditions)
            fine = both[1]
            median = end_time
            if fine.chance.sum() > 1:
                median = float(fine.time[self.random.resample(fine.chance, 255)].median())
            gap = self._gap(both, median)
            is_resolved = longest <= 2 * median / self.min_steps
            longest = min(longest / 2, median / self.min_steps)
            if is_resolved and gap <= self.tolerance:
                break
        longest /= self.jump_refinement if self.equation.noise.has_jumps else 1
        return replace(schedule.capped(longest), bias=max(schedule.bias, gap / 2))
