"""Markov kernels that leave one steady law as it is: HMC, or for a driven law its own SDE."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geomstats_wanpf._chunks import SMALL_CHUNK
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.hmc import HMC, Target
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Trajectory:
    """One step of a kernel is ``n_substeps`` leapfrog steps, or steps of the SDE, of this size."""

    step_size: float
    n_substeps: int


@dataclass(frozen=True)
class Kernel(ABC):
    """Moves the points of independent chains."""

    equation: Equation
    trajectory: Trajectory
    #: A log density near the law's, whose gradient stands in for one that is costly or unknown.
    surrogate: Target | None
    random: Random
    #: The share of its velocity that `quenched` keeps from one step to the next.
    momentum: float = 0.7
    #: What it multiplies its step by after a gain, and after a loss.
    step_factors: tuple[float, float] = (1.05, 0.7)

    @abstractmethod
    def log_density(self, x: Tensor) -> Tensor:
        """The law's log density (n,), or the nearest thing to it."""

    @abstractmethod
    def log_density_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with the gradient that guides the moves."""

    @property
    @abstractmethod
    def _first_climb(self) -> float:
        """The length of the first step of `quenched`."""

    @abstractmethod
    def _moved(self, x: Tensor, n_steps: int) -> Tensor: ...

    @property
    def _conditions(self) -> Tensor:
        return self.equation.trial[1][:1]

    @staticmethod
    def _pieces(x: Tensor) -> tuple[Tensor, ...]:
        return x.split(max(64, SMALL_CHUNK // x.shape[1]))

    def move(self, x: Tensor, n_steps: int) -> Tensor:
        return torch.cat([self._moved(piece, n_steps) for piece in self._pieces(x)])

    def _climbed(self, x: Tensor, n_steps: int) -> tuple[Tensor, Tensor]:
        geometry = self.equation.geometry
        values, slopes = self.log_density_and_slope(x)
        lengths = torch.full_like(x[:, :1], self._first_climb)
        velocity = torch.zeros_like(x)
        for _ in range(n_steps):
            push = (lengths * geometry.tangent(slopes, x)).clamp(-1, 1)
            velocity = geometry.tangent(self.momentum * velocity + lengths * push, x)
            trial = geometry.retract(x + velocity)
            new_values, new_slopes = self.log_density_and_slope(trial)
            gains = (new_values > values)[:, None]
            x = torch.where(gains, trial, x)
            slopes = torch.where(gains, new_slopes, slopes)
            values = values.maximum(new_values)
            velocity = velocity * gains
            lengths = lengths * torch.where(gains, *self.step_factors)
        return x, values

    def quenched(self, x: Tensor, n_steps: int) -> tuple[Tensor, Tensor]:
        """The points after gradient ascent with momentum, and their log densities.

        Thermal noise fades, and what remains tells a point's sector, such as its winding number.
        """
        points, values = zip(*(self._climbed(y, n_steps) for y in self._pieces(x)), strict=True)
        return torch.cat(points), torch.cat(values)


@dataclass(frozen=True)
class HamiltonianKernel(Kernel):
    """For a Gibbs law. Moves are accepted by its own density, so a surrogate leaves them exact."""

    #: See `HMC.max_kick`.
    max_kick: float = 1.75

    @cached_property
    def hmc(self) -> HMC:
        geometry = self.equation.geometry
        return HMC(geometry, self.log_density_and_slope, self.random, max_kick=self.max_kick)

    def log_density(self, x: Tensor) -> Tensor:
        return self.equation.log_density(x, self._conditions)

    def log_density_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.surrogate is None:
            return self.equation.log_density_and_slope(x, self._conditions)
        return self.log_density(x), self.surrogate(x)[1]

    @property
    def _first_climb(self) -> float:
        return self.trajectory.step_size

    def _moved(self, x: Tensor, n_steps: int) -> Tensor:
        chains = self.hmc.start(x, self.trajectory.step_size)
        return self.hmc.run(chains, n_steps, self.trajectory.n_substeps).x


@dataclass(frozen=True)
class LangevinKernel(Kernel):
    """For a driven law: its SDE, which keeps it up to the integrator's bias."""

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self.equation, Increments(self.random))

    def log_density(self, x: Tensor) -> Tensor:
        return self.log_density_and_slope(x)[0]

    def log_density_and_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.surrogate is None:
            raise RuntimeError("A driven law has no log density of its own.")
        return self.surrogate(x)

    @property
    def _first_climb(self) -> float:
        variance = float(self.equation.variance(self._conditions))
        return math.sqrt(self.trajectory.step_size * variance)

    def _moved(self, x: Tensor, n_steps: int) -> Tensor:
        count = n_steps * self.trajectory.n_substeps
        run = Run(0.0, count * self.trajectory.step_size, count)
        return self._integrator.follow(x, self._conditions, run) if count else x
