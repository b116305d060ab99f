"""The interface of a boundary condition. The base class is the case of no boundary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._context.calling.failures import shown
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.noise.noise import Noise
from geomstats_wanpf._random import Random

if TYPE_CHECKING:
    from geomstats_wanpf._equation.equation import Equation


class Boundary:
    """Paths meet no edge, or one that lies at infinity in inner coordinates.

    A new condition is one subclass, listed in `geomstats_wanpf._equation.boundary.registry`.
    """

    #: Whether d/dt E[f] = E[L f] holds for every test function, with no boundary term.
    has_weak_form: ClassVar[bool] = True
    #: Whether each step of a path must pass through `revised`.
    revises_steps: ClassVar[bool] = False
    #: The user's level function, which is positive in the region that paths do not enter.
    wall: PointFunction | None = None

    def __init__(self, arguments: Arguments) -> None:
        self._geometry = arguments.metric.geometry

    @classmethod
    def is_selected_by(cls, arguments: Arguments) -> bool:
        """Whether the space, or the user's arguments, ask for this condition."""
        return True

    def is_open(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Which points (n, N) of the space lie outside the region behind the `wall`."""
        if self.wall is None:
            return torch.ones_like(x[:, 0], dtype=torch.bool)
        return self.wall(x.detach(), conditions.detach()) <= 0

    def require_open(self, x: Tensor, conditions: Tensor, name: str) -> None:
        """Refuse points of the argument ``name`` that lie behind the `wall`."""
        is_behind = ~self.is_open(x, conditions)
        if is_behind.any():
            raise ValueError(
                f"{name} has the point {shown(self._geometry.outward(x[is_behind][0]))}, where "
                "reflecting is positive. That is the region which paths do not enter. Move the "
                "point, or change the sign of reflecting."
            )

    def walled(self, log_density: Tensor, x: Tensor, inputs: Inputs) -> Tensor:
        """A log density (n,), made zero behind the `wall`."""
        if self.wall is None:
            return log_density
        return log_density.masked_fill(~self.is_open(x, inputs.conditions), -math.inf)

    def revised(
        self,
        equation: Equation,
        before: Tensor,
        after: Tensor,
        *,
        conditions: tuple[Tensor, Tensor],
        duration: float,
        normal: Tensor,
        random: Random,
    ) -> Tensor:
        """Where a step ends, that would have led from ``before`` to ``after`` with no boundary.

        ``conditions`` are those at its start and at its end, and ``normal`` drove its noise.
        """
        return after

    def check(self, noise: Noise, x: Tensor, inputs: Inputs) -> None:
        """Raise a ValueError if the boundary does not suit the noise at these points."""
