"""All first and second moments of a large space, from a few matrix products."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._equation import Operator
from .frame import FULL_SIZE, Frame


@dataclass
class Moments:
    """Weighted means of y_a and y_a y_b. There are too many to form for each point.

    Past `FULL_SIZE` coordinates, the products give way to the squares of the coordinates.
    """

    mean: Tensor  # (S, 1, N)
    axes: Tensor | None  # (S, r, N)
    scale: Tensor  # (S, 1, N)

    @classmethod
    def of(cls, frame: Frame, clouds: list[Tensor]) -> Moments:
        scale = torch.stack([x.std(0, keepdim=True) for x in clouds])
        scale = 1 / scale.clamp(min=1e-6 * float(scale.max()))
        full = frame.mean.shape[-1] <= FULL_SIZE
        return cls(frame.mean, frame.axes.to(frame.dtype) if full else None, scale.to(frame.dtype))

    def _whitened(self, v: Tensor) -> Tensor:
        v = v.to(self.scale.dtype)
        return v * self.scale if self.axes is None else v @ self.axes.mT

    def __call__(
        self, x: Tensor, weights: Tensor, operator: Operator | None, noise: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """Return the means (S, H, F) of f and L f over H batches; ``weights`` is (S, H, M / H)."""
        weights = weights.to(self.scale.dtype)[..., None]

        def batched(v: Tensor) -> Tensor:
            return self._whitened(v).unflatten(1, weights.shape[1:3])

        def products(a: Tensor, b: Tensor) -> Tensor:
            if self.axes is None:
                return (weights.mT @ (a * b))[:, :, 0]
            matrix = (weights * a).mT @ b
            first, second = torch.triu_indices(*matrix.shape[-2:])
            return (matrix + matrix.mT).flatten(2)[:, :, first * matrix.shape[-1] + second] / 2

        y = batched(x - self.mean)
        values = torch.cat([(weights.mT @ y)[:, :, 0], products(y, y)], -1)
        if operator is None:
            return values, None
        velocity = batched(operator.velocity)
        # One random kick a point stands in for T, so that no N x N tensor is built.
        left, right = operator.sketch(noise)
        kick = batched(left)
        second_order = products(kick, kick if left is right else batched(right))
        squares = 2 * products(y, velocity) + second_order
        return values, torch.cat([(weights.mT @ velocity)[:, :, 0], squares], -1)
