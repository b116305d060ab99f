"""A batched integrator of the SDE, which follows the drift between kicks of the noise."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from geomstats_wanpf._calculus import by_column, by_row, for_rows
from geomstats_wanpf._equation.arguments import Inputs
from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._geometry.runge_kutta import RungeKutta, Velocity, midpoint, third_order
from geomstats_wanpf._montecarlo.sde.schedule import Run


class _Recording(Increments):
    """Keeps the normal numbers of the last step."""

    def __init__(self, source: Increments) -> None:
        super().__init__(source.random)
        self._source = source
        self.last = torch.empty(0)

    def normal(self, x: Tensor, width: int) -> Tensor:
        self.last = self._source.normal(x, width)
        return self.last

    def bend(self, x: Tensor, width: int) -> Tensor:
        return self._source.bend(x, width)


class Integrator:
    """Strang (1968) splitting: each step's noise acts at once, in the middle of that step.

    Between those kicks, points follow the drift by a Runge-Kutta step. Means have an error of order
    h^2. In time, the points of a McKean-Vlasov equation are interacting particles: it reads its
    means from them.
    """

    def __init__(self, equation: Equation, increments: Increments, max_halvings: int = 0) -> None:
        """A rare path may stray to where the drift is stiff. ``max_halvings`` keep it stable."""
        self._max_halvings = max_halvings
        #: The equation, with the means that the particles last had.
        self.equation = equation
        self._increments = increments
        self._geometry = equation.geometry
        self._mean_field = equation.mean_field if equation.box.has_time else None
        #: The angles through which a fast rotation has turned the paths, at the latest times.
        self._angles: list[Tensor] = []
        self._reads_time = TIME in equation.declared or self._mean_field is not None

    def at(self, conditions: Tensor, time: float) -> Tensor:
        """The conditions (1 or n, C), with this time in place of theirs."""
        if not self._reads_time:
            return conditions
        conditions = conditions.clone()
        conditions[:, 0] = time
        return conditions

    def _read_means(self, x: Tensor, conditions: Tensor) -> None:
        means = self.equation.means
        if self._mean_field and means:
            values = self._mean_field.mean_of(x, conditions, means.landmarks)
            self.equation = self.equation.given(means.fixed_at(values))

    def inputs_at(self, x: Tensor, conditions: Tensor, time: float) -> Inputs:
        at = self.at(conditions, time)
        if not self.equation.noise.is_constant:
            self._read_means(x, at)
        return self.equation.inputs(at)

    def drift(self, x: Tensor, conditions: Tensor, time: float) -> Tensor:
        at = self.at(conditions, time)
        self._read_means(x, at)
        return self.equation.drift(x, at)

    def _velocity(self, x: Tensor, conditions: Tensor, start: float) -> Velocity:
        """For a step from the points x. They stand in for any stage that leaves the space."""

        def velocity(y: Tensor, elapsed: float) -> Tensor:
            if elapsed and self._geometry.reflects:
                y = torch.where(self._geometry.inside(y)[:, None], y, x)
            return self.drift(y, conditions, start + elapsed)

        return velocity

    def _drifted(
        self, x: Tensor, conditions: Tensor, start: float, times: list[float], depth: int = 0
    ) -> list[Tensor]:
        """The points at each of the ``times``, by one step to the last of them."""
        if not self.equation.has_force:
            return [x] * len(times)
        h = times[-1] - start
        shares = [(time - start) / h for time in times]
        velocity = self._velocity(x, conditions, start)
        rotation = self.equation.rotation
        if rotation is None or self.equation.omits_rotation:
            step = RungeKutta.along(velocity, self._geometry, x, h)
            ends = [step.after(share) for share in shares]
            if self._mean_field is None and depth < self._max_halvings:
                self._redo(step.unstable_rows(), x, conditions, [start, *times], ends, depth)
            return ends
        speeds = []

        def slow_velocity(y: Tensor, elapsed: float) -> Tensor:
            slow, speed = rotation.split(y, velocity(y, elapsed))
            speeds.append(speed)
            return slow

        step = RungeKutta.along(slow_velocity, self._geometry, x, h)
        self._angles = [step.integral(speeds, share, start=self._angles[-1]) for share in shares]
        return [step.after(share) for share in shares]

    def _turned(self, x: Tensor) -> Tensor:
        """Apply any fast rotation, up to the first of the times of the last `_drifted`.

        Paths follow the slow drift, so that long and short steps meet their noise in one frame.
        """
        rotation = self.equation.rotation
        if rotation is None or self.equation.omits_rotation:
            return x
        return rotation.turned(x, self._angles[0])

    def _redo(
        self,
        rows: Tensor,
        x: Tensor,
        conditions: Tensor,
        times: list[float],
        ends: list[Tensor],
        depth: int,
    ) -> None:
        """Overwrite some ``rows`` of the ``ends`` by halved steps. No noise is drawn for those."""
        if not len(rows):
            return
        x = x[rows]
        conditions = for_rows(conditions, rows)
        for (start, stop), end in zip(itertools.pairwise(times), ends, strict=True):
            for early, late in itertools.pairwise([start, (start + stop) / 2, stop]):
                (x,) = self._drifted(x, conditions, early, [late], depth + 1)
            end[rows] = x

    def _ends_of_runs(self, x: Tensor, conditions: Tensor, runs: list[Run]) -> Iterator[Tensor]:
        """The drift goes on from one run into the next, unless the equation switches there."""
        time = runs[0].start
        self._angles = [x.new_zeros(())]
        x_at_kick = None
        for run, following in itertools.zip_longest(runs, runs[1:]):
            for kick_time in run.kick_times():
                if x_at_kick is None:
                    (x_at_kick,) = self._drifted(x, conditions, time, [kick_time])
                inputs = self.inputs_at(x_at_kick, conditions, kick_time)
                x = self.equation.noise.step(x_at_kick, inputs, run.step, self._increments)
                x_at_kick = None
                time = kick_time
            if following is not None and following.start == run.stop:
                times = [run.stop, following.kick_times()[0]]
                end, x_at_kick = self._drifted(x, conditions, time, times)
                yield self._turned(end)
            else:
                (x,) = self._drifted(x, conditions, time, [run.stop])
                time = following.start if following else run.stop
                yield self._turned(x)

    def step(self, x: Tensor, conditions: Tensor, start: float, stop: float) -> Tensor:
        """One whole step. If the boundary revises its end it is short, and a low order serves."""
        equation = self.equation
        geometry = self._geometry
        h = stop - start
        rule = midpoint if equation.boundary.revises_steps else third_order

        def drifted(y: Tensor, time: float) -> Tensor:
            if not equation.has_force:
                return y
            return rule(self._velocity(y, conditions, time), geometry, y, h / 2)

        increments = _Recording(self._increments)
        moved = geometry.reflected(x, drifted(x, start))
        inputs = self.inputs_at(moved, conditions, start + h / 2)
        moved = geometry.reflected(x, equation.noise.step(moved, inputs, h, increments))
        moved = drifted(moved, start + h / 2)
        return equation.boundary.revised(
            self.equation,
            x,
            moved,
            conditions=(self.at(conditions, start), self.at(conditions, stop)),
            duration=h,
            normal=increments.last,
            random=increments.random,
        )

    def _ends_within_boundary(
        self, x: Tensor, conditions: Tensor, runs: list[Run]
    ) -> Iterator[Tensor]:
        for run in runs:
            for start, stop in itertools.pairwise(run.edges()):
                x = self.step(x, conditions, start, stop)
            yield x

    @property
    def likes_columns(self) -> bool:
        """Whether steps are quicker on points that are stored `by_column`."""
        equation = self.equation
        is_plain = not (equation.boundary.revises_steps or equation.noise.functions)
        return self._geometry.likes_columns and is_plain

    @torch.no_grad()
    def through(
        self, x: Tensor, conditions: Tensor, legs: Sequence[Sequence[Run]]
    ) -> Iterator[Tensor]:
        """Yield the points (n, N) after each leg. They have the conditions (1 or n, C)."""
        has_boundary = self.equation.boundary.revises_steps
        follow = self._ends_within_boundary if has_boundary else self._ends_of_runs
        if self.likes_columns:
            x = by_column(x)
        ends = follow(x, conditions, [run for leg in legs for run in leg])
        for leg in legs:
            for _ in leg:
                x = next(ends)
            yield self._geometry.polish(by_row(x)) if leg else by_row(x)

    def follow(self, x: Tensor, conditions: Tensor, run: Run) -> Tensor:
        return next(self.through(x, conditions, [[run]]))
