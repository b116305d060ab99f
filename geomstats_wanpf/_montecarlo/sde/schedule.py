"""The steps that lead through some times."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from geomstats_wanpf._montecarlo.sde.time_dependence import TimeDependence


@dataclass(frozen=True)
class Run:
    """Equal steps from one time to another."""

    start: float
    stop: float
    n_steps: int

    @property
    def step(self) -> float:
        return (self.stop - self.start) / self.n_steps

    def edges(self) -> list[float]:
        """The times between the steps, and those at both ends."""
        return [self.start + index * self.step for index in range(self.n_steps)] + [self.stop]

    def kick_times(self) -> list[float]:
        """The middle of each step, but that the first and the last lie a little further out.

        The kicks are then a quadrature that is exact for quadratics, as by Euler and Maclaurin's
        end correction. That cancels the error of order h^2 under any linear drift.
        """
        places = [index + 1 / 2 for index in range(self.n_steps)]
        if self.n_steps > 1:
            half_span = (self.n_steps - 1) / 2
            shift = math.sqrt(half_span**2 + self.n_steps / 24) - half_span
            places[0] -= shift
            places[-1] += shift
        return [self.start + place * self.step for place in places]


@dataclass(frozen=True)
class Window:
    """The longest steps that are allowed, from the end of the window before up to a time."""

    stop: float
    step: float
    #: The longest run of a single step, which has no end correction.
    single_step: float


@dataclass(frozen=True)
class Schedule:
    windows: list[Window]
    in_time: TimeDependence
    #: The largest bias of a mean that stood out from its noise, in deviations.
    bias: float = 0.0
    #: The fewest steps from zero to any time. Noise needs several to reach through the drift.
    min_steps: int = 1

    @classmethod
    def even(cls, step: float, in_time: TimeDependence) -> Schedule:
        return cls([Window(math.inf, step, step)], in_time)

    def shortened(self, share: float, order: int) -> Schedule:
        """With all steps multiplied by a ``share``. The bias goes with that power of them."""
        windows = [Window(w.stop, share * w.step, share * w.single_step) for w in self.windows]
        return replace(self, windows=windows, bias=share**order * self.bias)

    def capped(self, longest: float) -> Schedule:
        """With no step longer than this."""
        windows = [
            Window(w.stop, min(w.step, longest), min(w.single_step, longest)) for w in self.windows
        ]
        return replace(self, windows=windows)

    @property
    def n_steps(self) -> int:
        """Those to the end, if no time before it is recorded."""
        return sum(run.n_steps for run in self.legs([self.windows[-1].stop])[0])

    def legs(self, stops: Sequence[float]) -> list[list[Run]]:
        """For each of the ``stops``, the runs that lead to it from the one before, or from zero."""
        ends = [window.stop for window in self.windows[:-1]]
        return [
            [run for span in self.in_time.spans(*pair) for run in self._runs(*span, ends)]
            for pair in itertools.pairwise([0.0, *stops])
        ]

    def _runs(self, start: float, stop: float, ends: list[float]) -> list[Run]:
        """One run for each window. A sliver of a window joins the run beside it."""
        windows = self.windows[
            bisect.bisect_right(ends, start) : bisect.bisect_left(ends, stop) + 1
        ]
        runs = []
        step = single_step = math.inf
        longest = stop / self.min_steps
        for window in windows:
            step = min(step, window.step, longest)
            single_step = min(single_step, window.single_step)
            end = stop if window is windows[-1] else window.stop
            if end == stop or min(end - start, stop - end) > 2 * step:
                count = math.ceil((end - start) / step - 1e-9)
                runs.append(
                    Run(start, end, max(count, 1 if end - start <= single_step * (1 + 1e-9) else 2))
                )
                start = end
                step = single_step = math.inf
        return runs
