"""The unit sphere in R^n."""

import math
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._geometry.embedding import Embedding


def log_sphere_area(n: int) -> float:
    """Log of the area of the unit sphere in R^n."""
    return math.log(2) + n / 2 * math.log(math.pi) - math.lgamma(n / 2)


class Sphere(Embedding):
    """The unit vectors of R^n, where P = I - x x' and H = -(n - 1) x.

    The retraction is v / |v|.
    """

    _keeps_columns = True

    def __init__(self, n: int) -> None:
        super().__init__((n,), n - 1)
        self._log_volume = log_sphere_area(n)

    def retract(self, v: Tensor) -> Tensor:
        return self._retract(v)

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return self._tangent(v, x)

    def mean_curvature(self, x: Tensor) -> Tensor:
        return -self.dim * x

    def _retract(self, v: Tensor) -> Tensor:
        return v / norm(v)

    def _tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return torch.addcmul(v, x, dot(v, x), value=-1)

    def _polish(self, x: Tensor) -> Tensor:
        return x

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        return dot(w, w).mT - (x.to(w.dtype) @ w.mT).square()

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Follow the great circle exactly: x cos |v| + v sin |v| / |v|."""
        speed = dot(v, v).sqrt().clamp(min=1e-150)
        cos = speed.cos()
        sin = speed.sin()
        moved = self._retract(torch.addcmul(cos * x, sin / speed, v))
        return moved, torch.addcmul(cos * v, -speed * sin, x), None

    def _exponential(self, x: Tensor, v: Tensor) -> Tensor:
        speed = norm(v).clamp(min=1e-150)
        return torch.addcmul(x * speed.cos(), v, speed.sin() / speed)

    def _describe(self) -> dict[str, Any]:
        return {"kind": "sphere", "n": self.shape[0]}
