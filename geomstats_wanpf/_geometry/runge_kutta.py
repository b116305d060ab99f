"""One step along a vector field on a manifold, by Runge-Kutta methods with retracted stages."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._geometry.geometry import Geometry

#: Maps points (n, N), and the time since the start of the step, to tangent vectors.
Velocity = Callable[[Tensor, float], Tensor]


@dataclass(frozen=True)
class RungeKutta:
    """The classical step of order four, from the points x for the time h."""

    geometry: Geometry
    x: Tensor
    h: float
    slopes: list[Tensor]

    @classmethod
    def along(cls, velocity: Velocity, geometry: Geometry, x: Tensor, h: float) -> "RungeKutta":
        slopes = [velocity(x, 0.0)]
        for elapsed in (h / 2, h / 2, h):
            slopes.append(velocity(geometry.retract(x.add(slopes[-1], alpha=elapsed)), elapsed))
        return cls(geometry, x, h, slopes)

    def after(self, share: float = 1.0) -> Tensor:
        """The points after a ``share`` of the step. Before its end they have order three."""
        return self.geometry.reached(self.x, self.integral(self.slopes, share, start=self.x))

    def unstable_rows(self, *, max_stiffness: float = 2.0) -> Tensor:
        """The indices of the points at which the step is too long to be trusted at all.

        For a field with the Jacobian J, k4 - 2 k3 + k1 is (h J)^2 (k2 - k1) / 2, which shows the
        stiffness |h J|. That counts where the term would move a point by a length of the manifold.
        """
        first, second, third, fourth = self.slopes
        terms = (first + fourth).sub_(third, alpha=2).abs_()
        least = self.geometry.length / self.h
        if not terms.amax() > least:
            return self.x.new_zeros(0, dtype=torch.long)
        allowed = max_stiffness**2 / 2 * (second - first).abs_().amax(1)
        return (terms.amax(1) > allowed.clamp(min=least)).nonzero()[:, 0]

    def integral(self, rates: list[Tensor], share: float, start: Tensor) -> Tensor:
        """Add to ``start`` the integral of something that has these ``rates`` at the stages."""
        cubic = 2 * share**3 / 3
        middle = share**2 - cubic
        weights = (share - 3 * share**2 / 2 + cubic, middle, middle, cubic - share**2 / 2)
        total = start.add(rates[0], alpha=self.h * weights[0])
        for rate, weight in zip(rates[1:], weights[1:], strict=True):
            total.add_(rate, alpha=self.h * weight)
        return total


def midpoint(velocity: Velocity, geometry: Geometry, x: Tensor, h: float) -> Tensor:
    """The explicit midpoint step, of order two."""
    middle = geometry.retract(x.add(velocity(x, 0.0), alpha=h / 2))
    return geometry.reached(x, x.add(velocity(middle, h / 2), alpha=h))


def third_order(velocity: Velocity, geometry: Geometry, x: Tensor, h: float) -> Tensor:
    """Heun's step of order three. Unlike `midpoint`, it hardly damps or feeds an oscillation."""
    first = velocity(x, 0.0)
    second = velocity(geometry.retract(x.add(first, alpha=h / 3)), h / 3)
    third = velocity(geometry.retract(x.add(second, alpha=2 * h / 3)), 2 * h / 3)
    return geometry.reached(x, x.add(first, alpha=h / 4).add_(third, alpha=3 * h / 4))
