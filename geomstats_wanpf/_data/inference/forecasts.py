"""Paths from the start of each transition to the time of its end."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._chunks import SMALL_CHUNK
from geomstats_wanpf._data.inference.transitions import Transitions
from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._geometry.runge_kutta import RungeKutta
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


class AntitheticIncrements(Increments):
    """The second half of the paths has the opposite noise of the first.

    Each increment is the sum of ``n_merged``, so that with the same seed, steps of half the length
    follow the same Brownian motion.
    """

    def __init__(self, seed: int, device: torch.device, n_merged: int) -> None:
        super().__init__(Random(seed, device))
        self._bends = Random(seed + 1, device)
        self._n_merged = n_merged

    def normal(self, x: Tensor, width: int) -> Tensor:
        parts = [self.random.normal(len(x) // 2, width) for _ in range(self._n_merged)]
        half = sum(parts[1:], parts[0]) / math.sqrt(self._n_merged)
        return torch.cat([half, -half])

    def bend(self, x: Tensor, width: int) -> Tensor:
        return self._bends.normal(len(x) // 2, width).repeat(2, 1)


class CubatureIncrements(Increments):
    """A few antithetic paths, the same from every start, with almost no sampling noise.

    The slowest cosine modes of their increments have exactly the right covariance. That biases
    other means, so these paths serve only as weights.
    """

    def __init__(self, n_pairs: int, n_steps: int, n_used: int, device: torch.device) -> None:
        """Only the first ``n_used`` pairs are followed."""
        super().__init__(Random(0, device))
        self._shape = (n_pairs, n_steps)
        self._n_used = n_used
        self._steps: Iterator[Tensor] | None = None

    def _table(self, width: int) -> Tensor:
        n_pairs, n_steps = self._shape
        modes = self.random.normal(n_steps * width, n_pairs).T
        count = min(modes.shape)
        modes[:, :count] = math.sqrt(n_pairs) * torch.linalg.qr(modes[:, :count])[0]
        index = torch.arange(n_steps).to(modes)
        cosines = (math.pi * index[:, None] * (index + 0.5) / n_steps).cos()
        return torch.einsum(
            "pmw,ms->spw", modes.unflatten(1, (n_steps, width)), cosines / norm(cosines)
        )

    def _for_paths(self, values: Tensor, x: Tensor) -> Tensor:
        values = values[: self._n_used]
        return torch.cat([values, -values]).repeat_interleave(len(x) // (2 * self._n_used), 0)

    def normal(self, x: Tensor, width: int) -> Tensor:
        self._steps = self._steps or iter(self._table(width))
        return self._for_paths(next(self._steps), x)

    def bend(self, x: Tensor, width: int) -> Tensor:
        return self._for_paths(self.random.normal(self._shape[0], width), x)


@dataclass
class Batch:
    """Transitions that take the same number of steps, each of a length of its own."""

    index: Tensor
    transitions: Transitions
    n_steps: int


def batches(transitions: Transitions, step: float, n_paths: int) -> list[Batch]:
    """Give each transition at least two steps no longer than ``step``: 2, 3, 4, 6, 8, 12, ..."""
    octaves = (2 * (transitions.gaps / step).clamp(min=2).log2() - 1e-6).ceil() / 2
    counts = (2 ** octaves.floor() * (1 + octaves.frac())).long()
    size = max(16, SMALL_CHUNK // (n_paths * transitions.starts.shape[1]))
    return [
        Batch(index, transitions[index], int(count))
        for count in counts.unique()
        for index in (counts == count).nonzero()[:, 0].split(size)
    ]


def forecast(
    equation: Equation, theta: Tensor, batch: Batch, n_paths: int, increments: Increments
) -> Tensor:
    """Return the ends (n, n_paths, N), by the splitting of `Integrator`.

    Every transition has its own clock, which runs from 0 to 1. At a boundary paths are mirrored,
    which keeps their ends continuous in the unknowns.
    """
    own = batch.transitions
    x = own.starts.repeat(n_paths, 1)
    gaps = own.gaps.repeat(n_paths)[:, None]
    geometry = equation.geometry
    steady = torch.nn.functional.pad(theta[None], (1, 0))

    def at(share: float) -> Tensor:
        if TIME not in equation.declared:
            return steady
        times = own.times.repeat(n_paths)[:, None] + share * gaps
        return torch.cat([times, theta.expand(len(x), -1)], 1)

    def confined(before: Tensor, after: Tensor, share: float) -> Tensor:
        if not equation.boundary.revises_steps:
            return after
        return equation.boundary.confined(equation.noise, before, after, equation.inputs(at(share)))

    def drifted(start: Tensor, first: float, last: float) -> Tensor:
        def velocity(y: Tensor, elapsed: float) -> Tensor:
            return gaps * equation.drift(geometry.reflected(start, y), at(first + elapsed))

        if not equation.has_force:
            return start
        return confined(
            start, RungeKutta.along(velocity, geometry, start, last - first).after(), last
        )

    share = 0.0
    for kick in Run(0.0, 1.0, batch.n_steps).kick_times():
        x = drifted(x, share, kick)
        kicked = equation.noise.step(x, equation.inputs(at(kick)), gaps / batch.n_steps, increments)
        x = confined(x, kicked, kick)
        share = kick
    ends = drifted(x, share, 1.0).unflatten(0, (n_paths, -1))
    return geometry.aligned(ends, own.starts).transpose(0, 1)


def turning_angles(
    equation: Equation, theta: Tensor, transitions: Transitions, *, n_points: int = 512
) -> Tensor:
    """The angle by which the drift b turns in each of some transitions, at its first rate.

    That rate is the part of (Db) b / |b| that is normal to b.
    """
    own = transitions[:: len(transitions) // n_points + 1]
    geometry = equation.geometry
    at = own.conditions(theta)
    step = 1e-3 * geometry.length
    drift = equation.drift(own.starts, at)
    direction = drift / norm(drift).clamp(min=1e-150)
    ahead = geometry.reflected(own.starts, geometry.retract(own.starts + step * direction))
    change = (equation.drift(ahead, at) - drift) / step
    return own.gaps * norm(change - direction * dot(change, direction))[:, 0]


def fastest_rate(
    equation: Equation,
    theta: Tensor,
    transitions: Transitions,
    *,
    n_points: int = 512,
    level: float = 0.9,
) -> float:
    """How fast the drift changes, or the noise feels curvature, at all but the worst points."""
    own = transitions[:: len(transitions) // n_points + 1]
    x = own.starts
    geometry = equation.geometry
    at = own.conditions(theta)
    step = 1e-3 * geometry.length
    drift = equation.drift(x, at)
    v = geometry.tangent(Random(0, x.device).normal(*x.shape), x)
    growths = []
    for _ in range(4):  # Power iteration, on the drift's Jacobian.
        moved = geometry.reflected(x, geometry.retract(x + step * v / norm(v).clamp(min=1e-150)))
        v = geometry.tangent(equation.drift(moved, at) - drift, x) / step
        growths.append(norm(v)[:, 0])
    bending = norm(equation.noise.ito_drift(x, equation.inputs(at)))[:, 0] / geometry.length
    return float(((growths[-1] * growths[-2]).sqrt() + bending).quantile(level))
