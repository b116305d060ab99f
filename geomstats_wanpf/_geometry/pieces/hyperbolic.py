"""Hyperbolic space in its three models, by normal coordinates at the apex."""

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.piece import Piece


def _radius(y: Tensor) -> Tensor:
    """Return |y|, smoothed at the origin so that ratios to it stay differentiable."""
    return (dot(y, y) + 1e-12).sqrt()


class Hyperboloid(Piece):
    """The hyperboloid model: x = (cosh r, y sinh(r) / r), where r = |y|.

    In the normal coordinates y, the metric is 1 along the radius and (sinh(r) / r)^2 across it. So
    in dimension d the volume is (sinh(r) / r)^(d - 1) dy, and

        Lap y = (d - 1) (coth r - r / sinh(r)^2) y / r.

    The other two models share these coordinates, and differ only in the points that users see.
    """

    measure = "the hyperbolic volume"
    curved = True
    has_heat_step = True
    weighted = True
    reach = 1.0

    #: Further from the apex than this, points of the ball round to its rim.
    max_radius: float = 25.0

    def __init__(self, dim: int, size: int | None = None) -> None:
        super().__init__(Flat(dim), size or dim + 1)

    def outward(self, y: Tensor) -> Tensor:
        r = _radius(y)
        rest = y * (r.sinh() / r)
        return torch.cat([(1 + dot(rest, rest)).sqrt(), rest], -1)

    def inward(self, x: Tensor) -> Tensor:
        length = _radius(x[..., 1:])
        return x[..., 1:] * (length.asinh() / length)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        if self.size > self.inner.dim:  # Normal vectors are those of Minkowski's inner product.
            x = self.outward(y)
            v = v + x * (dot(x, v) - 2 * x[..., :1] * v[..., :1])
        return super().push(y, v)

    def log_volume(self, y: Tensor) -> Tensor:
        r = _radius(y)[..., 0]
        return (self.inner.dim - 1) * (r.sinh() / r).log()

    def representable(self, y: Tensor) -> Tensor:
        return _radius(y)[..., 0] < self.max_radius

    def root(self, y: Tensor) -> Tensor:
        r = _radius(y)[..., None]
        across = r / r.sinh()
        return across * eye(y.shape[-1], y) + (1 - across) / r**2 * y[..., None] * y[..., None, :]

    def heated(self, y: Tensor, normal: Tensor, variance: Tensor) -> Tensor:
        """Follow a geodesic whose normal velocity has the variance h (1 + (d - 1) h / 6).

        That is the heat kernel's in normal coordinates. A boost carries it from the apex.
        """
        kick = normal * (variance * (1 + (self.inner.dim - 1) / 6 * variance)).sqrt()
        x = Hyperboloid.outward(self, y)
        length = _radius(kick)
        velocity = kick + x[..., 1:] * (dot(x[..., 1:], kick) / (1 + x[..., :1]))
        moved = length.cosh() * x[..., 1:] + length.sinh() / length * velocity
        return Hyperboloid.inward(self, torch.cat([x[..., :1], moved], -1))

    def laplacian(self, y: Tensor) -> Tensor:
        r = _radius(y).clamp(min=1e-4)  # Nearer the apex, the difference below loses its digits.
        return (self.inner.dim - 1) * (1 / r.tanh() - r / r.sinh().square()) / r * y


class Ball(Hyperboloid):
    """The Poincare ball: x = y tanh(r / 2) / r."""

    def __init__(self, dim: int) -> None:
        super().__init__(dim, size=dim)

    def outward(self, y: Tensor) -> Tensor:
        r = _radius(y)
        return y * ((r / 2).tanh() / r)

    def inward(self, x: Tensor) -> Tensor:
        length = _radius(x)
        return x * (2 * length.atanh() / length)


class HalfSpace(Ball):
    """The Poincare half-space, whose last coordinate is the height.

    The point (x_0, ..., x_d) of the hyperboloid becomes (x_1, ..., x_(d-1), 1) / (x_0 - x_d).
    """

    def outward(self, y: Tensor) -> Tensor:
        x = Hyperboloid.outward(self, y)
        across = x[..., 1:-1]
        last = x[..., -1:]
        # x_0 - x_last, in a form that keeps its digits when they are close.
        total = x[..., :1] + last.abs()
        product = 1 + across.square().sum(-1, keepdim=True)  # (x_0 - x_last) (x_0 + x_last)
        gap = torch.where(last > 0, product / total, x[..., :1] - last)
        return torch.cat([across, torch.ones_like(last)], -1) / gap

    def inward(self, x: Tensor) -> Tensor:
        height = torch.where(x[..., -1:] > 0, x[..., -1:], torch.nan)
        lifted = torch.cat([height, x[..., :-1], (dot(x, x) - 1) / 2], -1) / height
        return Hyperboloid.inward(self, lifted)
