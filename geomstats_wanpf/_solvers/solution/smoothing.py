"""A few steps of the SDE from each draw of a steady law, which wipe out the flow's ripples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import Flow, no_conditions
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.cells import CellTest


@dataclass(frozen=True)
class Smoothing:
    """The process keeps its steady law, and the finer a deviation from it is, the sooner it dies.

    So the flow gives what relaxes slowly, and these steps mend the rest.
    """

    step: float
    n_steps: int

    #: The counts of steps that are tried in turn, and the draws that judge them.
    counts: ClassVar[tuple[int, ...]] = (16, 32)
    n_draws: ClassVar[int] = 16384
    #: The bias of a window of the steps, in deviations.
    tolerance: ClassVar[float] = 0.002

    @classmethod
    def shortest(
        cls, equation: Equation, flow: Flow, reference: ChainSample, random: Random
    ) -> tuple[Smoothing, float]:
        """The first that leaves no ripples that stand out, or else the last; and its ripples."""
        at = no_conditions(reference.x)
        x = flow.draw(cls.n_draws, at, random)[0]
        step = StepControl(equation, cls.tolerance, len(x), random).steady_step(x, at)
        cells = CellTest(reference, random)
        for count in cls.counts:
            smoothing = cls(step, count)
            halves = smoothing(x, equation, random).chunk(2)
            ripple = cells.ripple(*map(Particles.equally_weighted, halves))
            if not ripple:
                break
        return smoothing, ripple

    def __call__(self, x: Tensor, equation: Equation, random: Random) -> Tensor:
        run = Run(0.0, self.n_steps * self.step, self.n_steps)
        return Paths(equation.without_rotation()).through([[run]], x, no_conditions(x), random)[0]
