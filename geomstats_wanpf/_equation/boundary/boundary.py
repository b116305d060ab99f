"""The interface of a boundary condition. The base class is the case of no boundary."""

from __future__ import annotations

import math
from contextlib import suppress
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
    has_weak_form: bool = True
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

    def margins(self, x: Tensor, conditions: Tensor) -> Tensor:
        """For each known face, and any `wall`, a function (n, F) that is positive inside."""
        margins = self._geometry.margins(x)
        if self.wall is None:
            return margins
        return torch.cat([margins, -self.wall(x, conditions)[:, None]], 1)

    def is_open(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Which points (n, N) of the space lie outside the region behind the `wall`."""
        if self.wall is None:
            return torch.ones_like(x[:, 0], dtype=torch.bool)
        return self.wall(x.detach(), conditions.detach()) <= 0

    def open_points(
        self,
        x: Tensor,
        conditions: Tensor,
        random: Random,
        *,
        n_tried: int = 4096,
        n_scales: int = 20,
    ) -> Tensor:
        """Replace those of the points that lie behind the `wall`, at conditions (1, C).

        Open ones are sought among ``n_tried`` at a time, on scales ever further from one.
        """
        is_open = self.is_open(x, conditions)
        found = x[is_open]
        for power in sorted(range(-n_scales, n_scales + 1), key=abs):
            if len(found):
                return torch.where(is_open[:, None], x, found[random.integers(len(found), len(x))])
            tried = self._geometry.seeds(n_tried, random)
            tried[:, self._geometry.free] *= 10.0**power
            with suppress(ValueError):  # The level function may overflow so far out.
                found = tried[self._geometry.usable(tried) & self.is_open(tried, conditions)]
        raise ValueError(
            "reflecting is positive at every point that was tried, and that is the region which "
            "paths do not enter. Change its sign, or give a point outside that region as start."
        )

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

    def confined(self, noise: Noise, before: Tensor, x: Tensor, inputs: Inputs) -> Tensor:
        """Mirror the ends x of some moves in the boundary, where they lie beyond it."""
        return x

    def examine(self, equation: Equation, x: Tensor, conditions: Tensor) -> None:
        """Settle `has_weak_form`. Raise a ValueError if the boundary does not suit the noise."""
