"""Functions of the log density, which sum up the shape of a law in many dimensions."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._equation import Equation, Operator


@dataclass
class Energy:
    """Waves in the standardised log density.

    Their L f would need the Laplacian of a user's function, so it is given as zero, and only the
    anchor sees them.
    """

    equation: Equation
    conditions: Tensor  # (S, C)
    centre: Tensor  # (S, 1)
    spread: Tensor  # (S, 1)
    dtype: torch.dtype

    @classmethod
    def of(
        cls, equation: Equation, conditions: Tensor, clouds: list[Tensor], dtype: torch.dtype
    ) -> Energy:
        pairs = zip(clouds, conditions, strict=True)
        values = torch.stack([equation.log_density(x, at[None]) for x, at in pairs])
        spread = values.std(1, keepdim=True).clamp(min=1e-6)
        return cls(equation, conditions, values.mean(1, keepdim=True), spread, dtype)

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        at = self.conditions.repeat_interleave(x.shape[1], 0)
        energy = self.equation.log_density(x.flatten(0, 1), at).reshape(x.shape[:2])
        y = ((energy - self.centre) / self.spread).to(self.dtype)
        u = y[..., None] * y.new_tensor([0.3, 0.7, 1.2, 1.8])
        values = torch.cat([u.sin(), u.cos()], -1)
        return values, None if operator is None else torch.zeros_like(values)
