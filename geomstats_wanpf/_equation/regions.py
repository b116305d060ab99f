"""Regions of the space, each given by a level function that is positive in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from geomstats_wanpf._context.calling.failures import shown
from geomstats_wanpf._equation.arguments import Arguments
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._geometry.geometry import Geometry

#: The name of a region that was given without one.
UNNAMED = "absorbing"


class Level(Protocol):
    """A function of inner points (n, N) and conditions (1 or n, C), such as a `PointFunction`."""

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Return its values (n,)."""

    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Return those, and an ambient gradient (n, N)."""


def functions_by_name(absorbing: Any) -> dict[str, Any]:
    """Read the argument ``absorbing``, which is None, one function, or a dict of them."""
    if absorbing is None or callable(absorbing):
        return {} if absorbing is None else {UNNAMED: absorbing}
    is_dict = isinstance(absorbing, Mapping) and bool(absorbing)
    if not (is_dict and all(isinstance(name, str) and name for name in absorbing)):
        raise ValueError(
            "absorbing must be a level function, or a dict of them by name, such as "
            f"{{'upper': lambda x: x[:, 0] - 1}}; got {absorbing!r}."
        )
    return dict(absorbing)


def require_slope(level: Level, role: str, x: Tensor, conditions: Tensor) -> None:
    """Refuse an indicator, which does not say how far its region is."""
    if not level.with_slope(x, conditions)[1].any():
        raise ValueError(
            f"{role} has no slope. It must be a continuous level function, which is positive in "
            "its region: x[:, 0] - 1, and not x[:, 0] > 1."
        )


@dataclass(frozen=True)
class Regions:
    names: Sequence[str]
    functions: Sequence[Level]
    #: Whether the very place of their edges matters. If not, no touch between two steps counts.
    is_sharp: bool = True

    @classmethod
    def absorbing(cls, arguments: Arguments) -> Regions | None:
        """Check and wrap the argument of that name."""
        by_name = functions_by_name(arguments.given.get("absorbing"))
        x, conditions = arguments.trial
        trial = (x, conditions[:, : len(arguments.box)])
        functions = []
        for name, function in by_name.items():
            role = name if name == UNNAMED else f"absorbing[{name!r}]"
            geometry = arguments.metric.geometry
            level = PointFunction(
                function, role, (), geometry, arguments.box.names, trial, arguments.budget
            )
            require_slope(level, role, *trial)
            functions.append(level)
        return cls(list(by_name), functions) if by_name else None

    def __len__(self) -> int:
        return len(self.functions)

    def levels(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Return (n, R)."""
        return torch.stack([function(x, conditions) for function in self.functions], 1)

    def hold(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Which of the points lie in any of them."""
        return (self.levels(x, conditions) > 0).any(1)

    def with_slopes(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the levels (n, R), and their ambient gradients (n, R, N)."""
        found = [function.with_slope(x, conditions) for function in self.functions]
        levels, slopes = (torch.stack(parts, 1) for parts in zip(*found, strict=True))
        return levels, slopes

    def require_outside(self, geometry: Geometry, x: Tensor, conditions: Tensor) -> None:
        """Refuse points of the initial law that lie in a region."""
        for row, index in (self.levels(x, conditions) > 0).nonzero()[:1].tolist():
            name = self.names[index]
            raise ValueError(
                f"initial has the point {shown(geometry.outward(x[row]))}, which lies in the "
                f"absorbing region{'' if name == UNNAMED else f' {name!r}'}: its level function is "
                "positive there. Move the point, or change the function's sign."
            )
