"""What moves an ensemble's walkers: the SDE, or for a Gibbs law a chain that keeps it exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._montecarlo.sde.stopping import Crossings, Leg, StoppedSteps
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Dynamics:
    """Paths of the equation, which end in its absorbing regions."""

    equation: Equation

    #: Whether the length of a step has no effect on the answer.
    is_exact: ClassVar[bool] = False
    #: The bias of a window of a pilot's steps.
    tolerance: ClassVar[float] = 0.02
    n_probes: ClassVar[int] = 256

    def follow(self, x: Tensor, conditions: Tensor, run: Run, increments: Increments) -> Leg:
        return StoppedSteps(self.equation).follow(x, conditions, run, increments)

    def loadings(self, x: Tensor, at: Tensor, slope: Tensor) -> Tensor:
        """How each Brownian motion moves a function with this gradient."""
        return self.equation.noise.loadings(x, self.equation.inputs(at), slope)

    def first_step(self, x: Tensor, at: Tensor, random: Random) -> float:
        control = StepControl(self.equation, self.tolerance, len(x), random)
        return control.first_step(x[: self.n_probes], at)

    def suitable_step(
        self, x: Tensor, at: Tensor, guess: float, time: float, random: Random
    ) -> float:
        control = StepControl(self.equation, self.tolerance, len(x), random)
        return control.steady_step(x, at, guess, time)


@dataclass(frozen=True)
class MetropolisDynamics(Dynamics):
    """The Metropolis-adjusted Langevin algorithm, or on a ``rough`` law a random walk.

    A step of the length h is one leapfrog step of sqrt(h), as in `HMC`.
    """

    rough: bool = False

    is_exact: ClassVar[bool] = True
    #: The rate of acceptance that steps are tuned to, and the rounds of that.
    acceptance: ClassVar[float] = 0.65
    n_tuning: ClassVar[int] = 6

    def _target(self, x: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        if self.rough:
            return self.equation.log_density(x, at), torch.zeros_like(x)
        log_density, slope = self.equation.log_density_and_slope(x, at)
        return log_density, self.equation.geometry.tangent(slope, x)

    def _moved(
        self, x: Tensor, at: Tensor, run: Run, increments: Increments
    ) -> tuple[Tensor, float]:
        """Also return the rate of acceptance of the last step."""
        geometry = self.equation.geometry
        log_density, slope = self._target(x, at)
        for _ in range(run.n_steps):
            kick = math.sqrt(run.step) * geometry.tangent(increments.normal(x, x.shape[1]), x)
            y, shift, is_valid = geometry.geodesic_step(x, kick + run.step / 2 * slope)
            y = geometry.polish(y)
            new_log_density, new_slope = self._target(y, at)
            shift = shift + run.step / 2 * new_slope
            gain = (dot(kick, kick) - dot(shift, shift))[:, 0] / (2 * run.step)
            accepts = increments.random.uniform(len(x)).log() < gain + new_log_density - log_density
            accepts = accepts if is_valid is None else accepts & is_valid
            x = torch.where(accepts[:, None], y, x)
            slope = torch.where(accepts[:, None], new_slope, slope)
            log_density = torch.where(accepts, new_log_density, log_density)
        return x, float(accepts.double().mean())

    def follow(self, x: Tensor, conditions: Tensor, run: Run, increments: Increments) -> Leg:
        x = self._moved(x, conditions, run, increments)[0]
        return Leg(x, torch.ones_like(x[:, 0]), Crossings.joined([], x))

    def loadings(self, x: Tensor, at: Tensor, slope: Tensor) -> Tensor:
        return self.equation.geometry.tangent(slope, x)

    def first_step(self, x: Tensor, at: Tensor, random: Random) -> float:
        return float(x.var(0).mean()) / 16

    def suitable_step(
        self, x: Tensor, at: Tensor, guess: float, time: float, random: Random
    ) -> float:
        x = x[random.integers(len(x), self.n_probes)]
        step = guess
        for _ in range(self.n_tuning):
            rate = self._moved(x, at, Run(0.0, step, 1), Increments(random))[1]
            step *= math.exp(2.5 * (rate - self.acceptance))
        return step
