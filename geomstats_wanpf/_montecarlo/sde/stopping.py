"""Steps of paths that end in absorbing regions, with the crossings between steps counted."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from geomstats_wanpf._calculus import by_column, by_row, dot, finite_or_zero, for_rows
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._equation.regions import Regions
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


@dataclass
class Crossings:
    """The k ways in which some paths may have ended, in order of time for each path."""

    row: Tensor
    region: Tensor
    #: The probability that the path ended in this way, given its points after each step.
    chance: Tensor
    time: Tensor
    #: (k, N): the place at that time on the step's chord.
    point: Tensor
    #: The path's spread around that place is as after so long a time.
    spread: Tensor

    def __getitem__(self, rows: Tensor) -> Crossings:
        return Crossings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list[Crossings], x: Tensor) -> Crossings:
        """``x`` is any batch of points."""
        none = x[:0, 0]
        parts = parts or [cls(none.long(), none.long(), none, none, x[:0], none)]
        return cls(*(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def thinned(self, count: int, random: Random, *, evenly: bool = False) -> Crossings:
        """At most ``count`` for each region, with the same total chance. Those that are resampled
        have equal chances, and ``evenly`` all are.
        """
        parts = []
        for region in self.region.unique():
            own = self[self.region == region]
            if evenly or len(own.row) > count:
                total = own.chance.sum()
                own = own[random.resample(own.chance, count)]
                own.chance = (total / count).expand(count)
            parts.append(own)
        return Crossings.joined(parts, self.point)

    def by_path(self, n_paths: int, n_regions: int) -> Tensor:
        """The probability (n, R) that each path ended in each region."""
        zeros = self.chance.new_zeros(n_paths, n_regions)
        return zeros.index_put_((self.row, self.region), self.chance, accumulate=True)


@dataclass
class Leg:
    """What a run has done to n paths."""

    #: A path that is sure to have ended stays where it last was outside the regions.
    x: Tensor
    #: (n,): the probability that it has not ended.
    survival: Tensor
    crossings: Crossings


def at_time(equation: Equation, conditions: Tensor, time: float | Tensor) -> Tensor:
    """The conditions (1 or n, C), with this time or these times (n,) if they have one."""
    if not equation.box.has_time:
        return conditions
    column = torch.as_tensor(time).to(conditions).reshape(-1, 1)
    n = max(len(column), len(conditions)) if len(column) else 0
    return torch.cat([column.expand(n, 1), conditions[:, 1:].expand(n, -1)], 1)


@dataclass(frozen=True)
class StoppedSteps:
    """Between two steps, each level function is taken to be a Brownian bridge (Gobet 2000).

    If it goes from a < 0 to b < 0 in the time h, with the variance v for each unit of time, then it
    has touched zero with the probability exp(-2 a b / (v h)). That is exact for a flat edge and
    constant coefficients. Otherwise the error is of the order h, where it would be sqrt(h) if only
    the ends of steps were looked at.
    """

    equation: Equation
    #: A crossing is possible within this multiple of a level's largest change in the batch, ...
    reach: float = 1.2
    #: ... if that has at least so many paths.
    telling_count: int = 512
    least_chance: float = 1e-9
    #: A variance that changes by less than this share over a step counts as constant.
    least_change: float = 1e-3

    @property
    def regions(self) -> Regions | None:
        """With none, no path ends."""
        return self.equation.absorbing

    def _variances(self, x: Tensor, at: Tensor) -> Tensor:
        """v (n, R)."""
        assert self.regions is not None
        noise = self.equation.noise
        inputs = self.equation.inputs(at)
        slopes = self.regions.with_slopes(x, at)[1].unbind(1)
        variances = torch.cat([dot(slope, noise.times(x, inputs, slope)) for slope in slopes], 1)
        return variances.abs()

    def _bridge_variances(self, start: Tensor, end: Tensor, at: Tensor, reach: Tensor) -> Tensor:
        """v (n, R) for steps. If that is linear in a level a, its edge is 2 a / (sqrt(v(x)) +
        sqrt(v(edge))) away in units of the noise. The edge's v is taken only where the ``reach``
        2 a b / h (n, R) leaves a chance of touching it.
        """
        both = self._variances(torch.cat([start, end]), at.repeat(1 + (len(at) > 1), 1))
        first, last = both.unflatten(0, (2, -1))
        variances = (first * last).sqrt()
        is_close = (reach > 0) & (reach < -math.log(self.least_chance) * variances)
        rows, region = (is_close & ((first - last).abs() > self.least_change * first)).nonzero().T
        if len(rows):
            own = for_rows(at, rows)
            edge = self.projected(start[rows], region, own, n_steps=1)
            at_edge = self._variances(edge, own).gather(1, region[:, None])[:, 0]
            ratios = (at_edge / variances[rows, region]).nan_to_num(1.0).clamp(max=4)
            variances[rows, region] *= (1 + ratios.sqrt()).square() / 4
        return variances

    def _tops(
        self, start: Tensor, end: Tensor, at: Tensor, levels: tuple[Tensor, Tensor], step: float
    ) -> Tensor:
        """The highest values (n, R) within a step, of levels that the drift alone moves.

        Each follows the parabola through its two ends, whose slope changes as its speed does.
        """
        assert self.regions is not None
        x = torch.cat([start, end])
        at = at.repeat(1 + (len(at) > 1), 1)
        speeds = dot(self.regions.with_slopes(x, at)[1], self.equation.drift(x, at)[:, None])
        first, last = speeds[..., 0].unflatten(0, (2, -1))
        bend = (step * (first - last) / 2).clamp(min=1e-300)
        before, after = levels
        share = ((after - before) / (2 * bend) + 1 / 2).clamp(0, 1)
        return before.lerp(after, share) + bend * share * (1 - share)

    def _crossings(
        self,
        points: tuple[Tensor, Tensor],
        levels: tuple[Tensor, Tensor],
        survival: Tensor,
        conditions: Tensor,
        run: Run,
        random: Random,
    ) -> Crossings | None:
        """Those of a run of one step. They are taken off the ``survival``."""
        before, after = levels
        is_near = torch.maximum(before, after) > -self.reach * (after - before).abs().amax(0)
        if not self._has_bridges:
            is_near = after > 0
        elif len(before) < self.telling_count:
            is_near = torch.ones_like(is_near)
        rows = (is_near.any(1) & (survival > 0)).nonzero()[:, 0]
        if not len(rows):
            return None
        start, end = (by_row(x[rows]) for x in points)
        at = at_time(self.equation, for_rows(conditions, rows), (run.start + run.stop) / 2)
        before = before[rows].clamp(max=0)
        after = after[rows]
        reach = 2 * before * after / run.step
        variances = torch.zeros_like(reach)
        if self._has_bridges:
            variances = self._bridge_variances(start, end, at, reach)
        exponents = (reach.abs() / variances).nan_to_num(1e300)
        chances = torch.where(after > 0, 1.0, (-exponents).exp())
        if self._has_bridges and (variances == 0).any():
            tops = self._tops(start, end, at, (before, after), run.step)
            chances = chances.masked_fill((variances == 0) & (tops > 0), 1.0)
        shares = _bridge_times(before, after, exponents, random)

        # Where a step may have met several regions, the earliest one ends it.
        shares, order = shares.sort(1)
        chances = chances.gather(1, order)
        chances = chances * (chances > self.least_chance)
        left = survival[rows, None] * (1 - chances).cumprod(1)
        chances = chances * torch.cat([survival[rows, None], left[:, :-1]], 1)
        survival[rows] = left[:, -1]
        some, rank = (chances > 0).nonzero().T
        share = shares[some, rank]
        return Crossings(
            row=rows[some],
            region=order[some, rank],
            chance=chances[some, rank],
            time=run.start + share * run.step,
            point=start[some].lerp(end[some], 1.0 if self._jumps else share[:, None]),
            spread=share * (1 - share) * run.step,
        )

    @property
    def _jumps(self) -> bool:
        return self.equation.noise.has_jumps

    @property
    def _has_bridges(self) -> bool:
        return self.regions is not None and self.regions.is_sharp and not self._jumps

    @torch.no_grad()
    def follow(self, x: Tensor, conditions: Tensor, run: Run, increments: Increments) -> Leg:
        """Carry points (n, N), under conditions (1 or n, C), through a run."""
        equation = self.equation
        regions = self.regions
        integrator = Integrator(equation, increments)
        survival = torch.ones_like(x[:, 0])
        found = []
        x = by_column(x) if integrator.likes_columns else x
        before = regions.levels(x, at_time(equation, conditions, run.start)) if regions else x
        for start, stop in itertools.pairwise(run.edges()):
            moved = integrator.step(x, conditions, start, stop)
            if regions:
                after = regions.levels(moved, at_time(equation, conditions, stop))
                step = Run(start, stop, 1)
                crossings = self._crossings(
                    (x, moved), (before, after), survival, conditions, step, increments.random
                )
                found += [crossings] if crossings else []
                if found:
                    has_ended = (survival == 0)[:, None]
                    moved = torch.where(has_ended, x, moved)
                    after = torch.where(has_ended, before, after)
                before = after
            x = moved
        x = equation.geometry.polish(by_row(x))
        return Leg(x, survival, Crossings.joined(found, x))

    @torch.no_grad()
    def exit_points(self, crossings: Crossings, conditions: Tensor, random: Random) -> Tensor:
        """Where paths under the conditions (1 or k, C) entered their regions."""
        equation = self.equation
        x = equation.geometry.retract(crossings.point)
        if self._jumps or not len(x):
            return x
        at = at_time(equation, conditions, crossings.time)
        duration = float(crossings.spread.max()) + 1e-300
        kick = equation.noise.step(x, equation.inputs(at), duration, Increments(random)) - x
        moved = equation.geometry.retract(x + kick * (crossings.spread[:, None] / duration).sqrt())
        return self.projected(equation.geometry.reflected(x, moved), crossings.region, at)

    @torch.no_grad()
    def projected(self, x: Tensor, region: Tensor, at: Tensor, *, n_steps: int = 4) -> Tensor:
        """Newton steps to the edge of their regions: along T n, or along n if no noise crosses."""
        assert self.regions is not None
        geometry = self.equation.geometry
        rows = torch.arange(len(x), device=x.device)
        for _ in range(n_steps):
            level, slope = (part[rows, region] for part in self.regions.with_slopes(x, at))
            normal = geometry.tangent(slope, x)
            along = self.equation.noise.times(x, self.equation.inputs(at), normal)
            along = torch.where(dot(along, normal) > 0, along, normal)
            move = finite_or_zero(-level[:, None] * along / dot(along, normal))
            x = geometry.reflected(x, geometry.reached(x, x + move))
        return geometry.polish(x)


def _bridge_times(before: Tensor, after: Tensor, exponents: Tensor, random: Random) -> Tensor:
    """When a bridge that touches zero first does so, as a share s of its step.

    s / (1 - s) is inverse Gaussian with the mean |a / b|. It is drawn by the method of Michael,
    Schucany and Haas (1976), here in terms of the exponents 2 |a b| / (v h).
    """
    mean = (before / after).abs().nan_to_num(0.0).clamp(max=1e100)
    q = (random.normal(*mean.shape).square() / exponents).nan_to_num(0.0).clamp(max=1e100)
    factor = 1 + q + (q * (q + 2)).sqrt()
    is_early = random.uniform(*mean.shape) * (1 + factor) < factor
    odds = torch.where(is_early, mean / factor, mean * factor)
    return odds / (1 + odds)
