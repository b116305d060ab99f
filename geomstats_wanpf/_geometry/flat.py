"""The whole of R^n."""

from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._geometry.embedding import Embedding


class Flat(Embedding):
    """Euclidean space, where P = I and H = 0.

    It has no uniform law. `Geometry.reference` stands in for one, with a total mass of 1.
    """

    _log_volume = 0.0
    _bounded = False
    _keeps_columns = True

    def __init__(self, n: int) -> None:
        super().__init__((n,), n)

    def retract(self, v: Tensor) -> Tensor:
        return v

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return torch.broadcast_tensors(v, x)[0]

    def mean_curvature(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def _retract(self, v: Tensor) -> Tensor:
        return v

    def _tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return v if v.shape == x.shape else self.to_tangent(v, x)

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        return dot(w, w).mT.expand(-1, x.shape[1], -1)

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        return x + v, v, None

    def _exponential(self, x: Tensor, v: Tensor) -> Tensor:
        return x + v

    def _describe(self) -> dict[str, Any]:
        return {"kind": "flat", "n": self.dim}
