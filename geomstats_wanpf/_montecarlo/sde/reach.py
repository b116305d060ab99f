"""Whether noise that drives only some directions reaches all the others through the drift.

That is Hormander's condition, under which the law has a density. It holds if the end of a path, as
a function of the noise that drove it, has a derivative of full rank (Malliavin 1978).
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random


class _Controls(Increments):
    """Drives n paths, each with 2 k neighbours: k whose noise is changed a little, and opposites.

    Each random number serves ``n_parts`` steps in a row, so shorter steps follow the same paths.
    """

    def __init__(self, random: Random, shape: tuple[int, int], change: float, n_parts: int) -> None:
        super().__init__(random)
        self._shape = shape
        self._change = change
        self._n_parts = n_parts
        self._waiting: list[Tensor] = []

    def normal(self, x: Tensor, width: int) -> Tensor:
        if not self._waiting:
            base = self.random.normal(self._shape[0], 1, width)
            changes = self._change * self.random.normal(*self._shape, width)
            whole = torch.stack([base + changes, base - changes]).flatten(0, 2)
            self._waiting = [whole / math.sqrt(self._n_parts)] * self._n_parts
        return self._waiting.pop()

    def bend(self, x: Tensor, width: int) -> Tensor:
        return x.new_zeros(len(x), width)


@dataclass(frozen=True)
class ReachTest:
    """Counts the directions in which changes of the noise move the ends of a few paths.

    The integrator's error also leaks into directions that the equation conserves. That leak
    shrinks with the step, so a direction counts only if it survives halved steps.
    """

    equation: Equation
    n_paths: int = 4
    #: Paths are followed for so many steps in turn, until the noise has reached every direction.
    step_counts: tuple[int, ...] = (8, 64, 384)
    tolerance: float = 0.003
    #: The size of the noise's changes, and the least share of the greatest response that counts.
    change: float = 1e-3
    least_response: float = 2e-5
    #: Halved steps may change a response by this factor at most.
    surviving_share: float = 0.6
    #: A response below this share of a coordinate's size is rounding.
    rounding: float = 1e-9
    #: Larger spaces, and those with a boundary, are not tested.
    max_dim: int = 64

    def _responses(self, x: Tensor, at: Tensor, run: Run, n_parts: int) -> tuple[Tensor, Tensor]:
        """The changes (n, k, N) of the ends, and those ends (n, 1, N)."""
        shape = (len(x), self.equation.geometry.dim + 2)
        controls = _Controls(Random(0, x.device), shape, self.change, n_parts)
        rows = torch.arange(len(x)).repeat_interleave(shape[1]).repeat(2)
        integrator = Integrator(replace(self.equation, mean_field=None), controls)
        ends = integrator.follow(x[rows], at[rows], replace(run, n_steps=n_parts * run.n_steps))
        ahead, behind = ends.unflatten(0, (2, *shape))
        return ahead - behind, ahead[:, :1]

    def _n_reached(self, x: Tensor, at: Tensor, run: Run) -> int:
        coarse, ends = self._responses(x, at, run, n_parts=1)
        fine, _ = self._responses(x, at, run, n_parts=2)
        scales = coarse.norm(dim=1, keepdim=True) + self.rounding * ends.abs() + 1e-300
        before, after = (torch.linalg.svdvals((r / scales).nan_to_num(0.0)) for r in (coarse, fine))
        is_stable = before.minimum(after) > self.surviving_share * before.maximum(after)
        counts = (is_stable & (after > self.least_response)).sum(1)
        # One path's leak may be stable by chance.
        return int(counts.sort().values[-2])

    def _is_elliptic(self) -> bool:
        x, at = self.equation.trial
        fields = self.equation.noise.fields(
            x[: self.n_paths], self.equation.inputs(at[: self.n_paths])
        )
        fields = fields / (fields.norm(dim=1, keepdim=True) + 1e-300)
        counts = (torch.linalg.svdvals(fields) > self.least_response).sum(1)
        return int(counts.max()) >= self.equation.geometry.dim

    def n_unreached(self, x: Tensor, random: Random) -> int:
        """For paths from the points x (`n_paths`, N). Where it cannot tell, it is zero."""
        equation = self.equation
        dim = equation.geometry.dim
        if equation.noise.is_isotropic or equation.boundary.revises_steps or dim > self.max_dim:
            return 0
        if self._is_elliptic():
            return 0
        at = equation.trial[1][: len(x)]
        end_time = equation.box.axes[0].high if equation.box.has_time else math.inf
        step = StepControl(equation, self.tolerance, 0, random).steady_step(x, at)
        n_reached = 0
        with suppress(ValueError):  # Paths may overflow, which the fit will explain.
            for count in self.step_counts:
                run = Run(0.0, min(count * step, end_time), count)
                n_reached = max(n_reached, self._n_reached(x, at, run))
                if n_reached >= dim:
                    return 0
            may_change = TIME in equation.declared and run.stop < end_time
            return 0 if may_change else dim - n_reached
        return 0


@torch.no_grad()
def require_density(equation: Equation) -> None:
    """Refuse an equation whose noise leaves some direction unreached, unless its start fills it."""
    random = Random(0, equation.device)
    test = ReachTest(equation)
    x = equation.trial[0][: test.n_paths]
    what = "no density, or no unique steady law"
    if equation.box.has_time:
        points = equation.initial_law.points
        if points is None or len(points) > 1:
            return
        x = points.expand_as(x)
        what = "no density"
    n_unreached = test.n_unreached(x, random)
    if n_unreached:
        raise ValueError(
            f"The noise does not reach {n_unreached} of the space's {equation.geometry.dim} "
            f"directions, even through the drift, so this equation has {what}. Some quantity is "
            "conserved, or moves by itself. Leave it out of the space, or give it noise. simulate "
            "follows the paths as they are."
        )
