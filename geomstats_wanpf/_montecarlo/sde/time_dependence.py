"""How an equation's coefficients change with time: how fast, and where they jump."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._random import Random


@dataclass
class TimeDependence:
    #: The edges (K + 1,) of some intervals of time. In each, a coefficient would take the
    #: ``durations`` (K,) to change by its whole range.
    edges: np.ndarray = field(default_factory=lambda: np.array([0, np.inf]))
    durations: np.ndarray = field(default_factory=lambda: np.array([np.inf]))
    #: The times just before and just after each jump, in order. No step may straddle one.
    switches: list[tuple[float, float]] = field(default_factory=list)

    def spans(self, start: float, stop: float) -> list[tuple[float, float]]:
        """The parts of an interval that lie between the switches."""
        spans = []
        for before, after in self.switches:
            if start < after and before < stop:
                spans.append((start, before))
                start = after
        return [(a, b) for a, b in [*spans, (start, stop)] if b - a > 1e-12 * stop]

    def longest_step(self, time: float, step: float, n_steps: int) -> float:
        """Shorten ``n_steps`` from a ``time``, so that they cannot pass over a pulse unseen."""
        first, last = np.searchsorted(self.edges, [time, time + n_steps * step], "right") - 1
        ahead = slice(first, min(last + 1, len(self.durations)))
        # Steps may be long if they all end before the interval begins.
        allowed = np.maximum(self.durations[ahead], (self.edges[ahead] - time) / n_steps)
        return float(allowed.min(initial=step))


class _CoefficientTable:
    """The drift and the noise at a few points, on a grid of times.

    The grid is jittered, so that no period can hide between its times. Each coefficient is divided
    by its largest change over the table.
    """

    #: The coefficients are read at so many of the given points, and so many uniform ones.
    n_given_points: int = 2
    n_uniform_points: int = 4
    #: The intervals of the grid.
    n_intervals: int = 1024
    #: An interval holds a jump if its change is this many times that of both its neighbours, ...
    contrast: float = 8.0
    #: ... plus this much, which rounding could explain.
    rounding: float = 1e-3
    #: A change counts for little if it is below this share of the coefficient itself.
    least_range: float = 1e-3
    #: The bisections that narrow such an interval.
    n_bisections: int = 24

    def __init__(self, equation: Equation, x: Tensor, conditions: Tensor, end_time: float) -> None:
        self._equation = equation
        self._parameters = conditions[:1, 1:]
        uniform = equation.geometry.seeds(self.n_uniform_points, Random(0, x.device))
        self._points = torch.cat([x[: self.n_given_points], uniform])
        ticks = torch.arange(self.n_intervals + 1).to(x)
        ticks[1:-1] += (Random(1, x.device).uniform(self.n_intervals - 1) - 1 / 2) / 2
        self.times = end_time * ticks / self.n_intervals
        coefficients = self._coefficients(self.times)
        self._scales = [
            (values - values[0]).abs().max() + self.least_range * values.abs().max() + 1e-300
            for values in coefficients
        ]
        self._rows = self._scaled(coefficients)
        #: The largest change of any coefficient over each interval.
        self.changes = self._rows.diff(dim=0).abs().amax(1)

    def _coefficients(self, times: Tensor) -> list[Tensor]:
        """The drift, the noise's variances and any walls, each with one row a time."""
        equation = self._equation
        points = self._points.repeat(len(times), 1)
        at = torch.cat([times[:, None], self._parameters.expand(len(times), -1)], 1)
        at = at.repeat_interleave(len(self._points), 0)
        inputs = equation.inputs(at)
        coefficients = [equation.drift(points, at), equation.variance(at).expand(len(at), 1)]
        if not equation.noise.is_isotropic:
            coefficients.append(equation.noise.coordinate_variances(points, inputs))
        if equation.boundary.wall is not None:
            coefficients.append(equation.boundary.wall(points, at))
        if equation.absorbing:
            coefficients += equation.absorbing.levels(points, at).unbind(1)
        return [values.reshape(len(times), -1) for values in coefficients]

    def _scaled(self, coefficients: list[Tensor]) -> Tensor:
        pairs = zip(coefficients, self._scales, strict=True)
        return torch.cat([values / scale for values, scale in pairs], 1)

    def has_jump(self) -> Tensor:
        """Which intervals hold a jump."""
        padded = torch.nn.functional.pad(self.changes, (1, 1))
        neighbours = padded[:-2].maximum(padded[2:])
        return self.changes > self.contrast * neighbours + self.rounding

    def brackets(self, has_jump: Tensor) -> list[tuple[float, float]]:
        """Narrow each of these intervals to the times just before and just after its jump."""
        low = self.times[:-1][has_jump]
        high = self.times[1:][has_jump]
        before = self._rows[:-1][has_jump]
        after = self._rows[1:][has_jump]
        for _ in range(self.n_bisections):
            middle = (low + high) / 2
            found = self._scaled(self._coefficients(middle))
            is_before = (found - before).abs().amax(1) < (found - after).abs().amax(1)
            low = torch.where(is_before, middle, low)
            high = torch.where(is_before, high, middle)
        # A margin, so that rounding cannot carry the end of a step across.
        margin = high - low
        return list(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))


def time_dependence(
    equation: Equation, x: Tensor, conditions: Tensor, end_time: float | None = None
) -> TimeDependence:
    """Measure it for paths at the points ``x``, with the conditions (1 or n, C).

    It is measured up to ``end_time``, which by default is that of the equation's box.
    """
    if TIME not in equation.declared:
        return TimeDependence()
    table = _CoefficientTable(equation, x, conditions, end_time or equation.box.axes[0].high)
    has_jump = table.has_jump()
    if len(conditions) != 1:
        # Paths with parameters of their own may each switch at another time.
        has_jump = torch.zeros_like(has_jump)
    durations = table.times.diff() / table.changes.masked_fill(has_jump, 0)
    switches = table.brackets(has_jump) if has_jump.any() else []
    return TimeDependence(table.times.cpu().numpy(), durations.cpu().numpy(), switches)
