"""The generator L of the process, at a batch of points."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from geomstats_wanpf._geometry.metrics import Metric


@dataclass
class Operator:
    """L f = (1/2) Hess f : T + velocity . grad f, frozen at points x (S, M, N) of S laws."""

    metric: Metric
    x: Tensor
    #: (S, M, N): the user's tangent drift b.
    drift: Tensor
    #: (S, M, N): the Ito drift of the ambient coordinates, b + div(T) / 2.
    velocity: Tensor
    #: (1 or S, 1, 1): sigma^2.
    variance: Tensor
    #: (S, M, N, N): T, or None for sigma^2 times the inverse metric.
    tensor: Tensor | None = None
    #: With no tensor: (1 or S, 1, N), each coordinate's share of sigma, if they differ.
    shares: Tensor | None = None
    #: Below 2, the noise acts as a fractional Laplacian of this order.
    order: float = 2.0
    #: Whether T is zero.
    is_first_order: bool = False

    @classmethod
    def along(cls, metric: Metric, x: Tensor, velocity: Tensor) -> Operator:
        """The derivative along a vector field, f -> velocity . grad f."""
        return cls(metric, x, velocity, velocity, x.new_zeros(1, 1, 1), is_first_order=True)

    def select(self, index: slice) -> Operator:
        """Keep some of the S laws."""
        return replace(
            self,
            x=self.x[index],
            drift=self.drift[index],
            velocity=self.velocity[index],
            variance=self.variance.expand(len(self.x), -1, -1)[index],
            tensor=None if self.tensor is None else self.tensor[index],
            shares=None if self.shares is None else self.shares.expand(len(self.x), -1, -1)[index],
        )

    def following(self, velocities: Tensor) -> Operator:
        """L less the derivative along paths with these velocities."""
        return replace(self, drift=self.drift - velocities, velocity=self.velocity - velocities)

    def spread(self, w: Tensor) -> Tensor:
        """Return w'Tw, shaped (S, M, K), for directions (S, K, N)."""
        if self.is_first_order:
            return w.new_zeros(())
        if self.tensor is None:
            w = w if self.shares is None else w * self.shares.to(w)
            return self.variance.to(w.dtype) * self.metric.norms(w, self.x)
        outer = (w[..., :, None] * w[..., None, :]).flatten(-2)
        return self.tensor.to(w.dtype).flatten(-2) @ outer.mT
