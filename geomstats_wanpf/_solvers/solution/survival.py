"""The chance that a path has not been absorbed, over a box of times and parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._spline import Spline


@dataclass(frozen=True)
class Survival:
    """Splines of the cumulative hazard -log S, and of its standard error."""

    spline: Spline
    #: (B, 2)
    table: Tensor

    @classmethod
    def through(cls, spline: Spline, unit: Tensor, hazards: Tensor, errors: Tensor) -> Survival:
        """From their values (S,) at the nodes (S, C). The spline's misfit counts as error."""
        coefficients = spline.fit(unit, hazards[:, None])
        misfits = hazards - (spline.dense(unit) @ coefficients)[:, 0]
        errors = errors.hypot(misfits)
        return cls(spline, torch.cat([coefficients, spline.fit(unit, errors[:, None])], 1))

    def __call__(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """S (n,), which is differentiable in the places, and its standard errors."""
        hazard, error = (self.spline.dense(unit) @ self.table).T
        survival = (-hazard.clamp(min=0)).exp()
        return survival, (survival * error.abs()).detach()

    def saved(self, tensors: dict[str, Tensor]) -> dict[str, Any]:
        tensors["survival/table"] = self.table
        return self.spline.settings

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Survival:
        return cls(Spline.restored(settings), tensors["survival/table"])
