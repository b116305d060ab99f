"""A log density that is a polynomial, in coordinates that follow the law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows, in_chunks
from geomstats_wanpf._flows.flow import Flow
from geomstats_wanpf._flows.polynomials import OrthogonalPolynomials
from geomstats_wanpf._spline import Spline


@dataclass(frozen=True)
class MovingFrame:
    """The coordinates y = exp(S) (x - m), where m and the symmetric S are splines over the box."""

    spline: Spline
    #: (B, N) and (B, N N): the splines' coefficients.
    means: Tensor
    logarithms: Tensor

    def matrices(self, unit: Tensor) -> Tensor:
        """Return exp(S), shaped (1 or n, N, N)."""
        logarithms = self.spline.dense(unit) @ self.logarithms
        return torch.linalg.matrix_exp(logarithms.unflatten(1, (self.means.shape[1], -1)))

    def __call__(self, x: Tensor, unit: Tensor) -> Tensor:
        offsets = x - self.spline.dense(unit) @ self.means
        matrices = self.matrices(unit)
        return offsets @ matrices[0] if len(unit) == 1 else (offsets[:, None] @ matrices)[:, 0]


@dataclass(frozen=True)
class SmoothDensity:
    """log p = sum_k a_k f_k(y) where it was solved for, and a flow's log density beyond.

    The coefficients a_k are splines over the box. The sum of the f_k^2, which is Christoffel's
    function, is small among the points that the polynomials were built on, and soars outside.
    """

    #: The flow takes over while that sum grows by this factor past its ``reach``.
    fading: ClassVar[float] = 30.0
    #: The stretch of time, in the unit box, over which it takes over at first.
    hand_over: ClassVar[float] = 0.04
    #: Coordinates y are clipped here, far beyond any reach, so that nothing overflows.
    max_coordinate: ClassVar[float] = 1e3

    frame: MovingFrame
    polynomials: OrthogonalPolynomials
    #: (B, K). The polynomial is the log density against the user's measure.
    coefficients: Tensor
    reach: float
    #: In time, it begins to take over from the flow at this place in the unit box.
    earliest: float = 0.0

    def polynomial(self, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Its values (n,), and the share (n,) that it has in the log density."""
        y = self.frame(x, unit).clamp(-self.max_coordinate, self.max_coordinate)
        values = self.polynomials(y)
        sums = values.square().sum(1).clamp(max=self.fading * self.reach)
        share = _smooth_step(1 - (sums / self.reach).log() / math.log(self.fading))
        if self.earliest:
            share = share * _smooth_step((unit[:, 0] - self.earliest) / self.hand_over)
        return (values * (self.frame.spline.dense(unit) @ self.coefficients)).sum(1), share

    def _blended(self, flow: Flow, x: Tensor, unit: Tensor) -> Tensor:
        values, share = self.polynomial(x, unit)
        values = values + flow.geometry.log_measure(x)
        rows = (share < 1).nonzero()[:, 0]
        if not len(rows):
            return values
        own = flow.log_prob(x[rows], for_rows(unit, rows))
        # A polynomial may turn upward out there, so what it adds to the flow's is damped twice.
        excess = torch.nn.functional.silu(values[rows] - own)
        held = values[rows] - (1 - share[rows]) * excess
        blend = share[rows] * held + (1 - share[rows]) * own
        return values.index_put((rows,), torch.where(own.isfinite(), blend, own))

    def log_prob(self, flow: Flow, x: Tensor, unit: Tensor) -> Tensor:
        """The log density (n,) against the inner volume, at places (1 or n, C)."""
        size = x.shape[1]

        def chunk(rows: Tensor) -> Tensor:
            return self._blended(flow, rows[:, :size], unit if len(unit) == 1 else rows[:, size:])

        rows = torch.cat([x, unit.expand(len(x), -1)], 1)
        return in_chunks(chunk, rows, width=len(self.polynomials))

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {"reach": self.reach, "earliest": self.earliest}
        tensors = {
            "means": self.frame.means,
            "logarithms": self.frame.logarithms,
            "coefficients": self.coefficients,
            **{f"step{degree}": step for degree, step in enumerate(self.polynomials.steps)},
        }
        return {**self.frame.spline.settings, **settings}, tensors

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> SmoothDensity:
        degree = sum(name.startswith("step") for name in tensors)
        return cls(
            MovingFrame(Spline.restored(settings), tensors["means"], tensors["logarithms"]),
            OrthogonalPolynomials(tuple(tensors[f"step{index}"] for index in range(degree))),
            tensors["coefficients"],
            settings["reach"],
            settings["earliest"],
        )


def _smooth_step(u: Tensor) -> Tensor:
    """From 0 at u = 0 to 1 at u = 1, with two continuous derivatives."""
    u = u.clamp(0, 1)
    return u**3 * (10 - 15 * u + 6 * u**2)
