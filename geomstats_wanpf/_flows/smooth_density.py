"""A log density that is a sum of Gaussian bumps, in coordinates that follow the law."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, for_rows, in_chunks
from geomstats_wanpf._flows.flow import Flow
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
class RadialBasis:
    """The functions exp(-|y - c|^2 / 2 h^2), for centres c (K, N) and widths h (K,).

    The centres are in the order of a farthest-point traversal, and each width is a multiple of the
    gap that its centre filled. So the first k functions are a coarser basis of the same kind.
    """

    #: That multiple. Wide bumps converge spectrally on a smooth function.
    overlap: ClassVar[float] = 4.0

    centres: Tensor
    widths: Tensor

    @classmethod
    def among(cls, y: Tensor, count: int) -> RadialBasis:
        rows = [int(y.square().sum(1).argmin())]
        squares = (y - y[rows[0]]).square().sum(1)
        gaps = []
        for _ in range(count):
            gap, row = squares.max(0)
            gaps.append(gap)
            rows.append(int(row))
            offsets = y - y[rows[-1]]
            squares = squares.minimum(dot(offsets, offsets)[:, 0])
        return cls(y[rows[:-1]], cls.overlap * torch.stack(gaps).sqrt())

    def __getitem__(self, some: slice) -> RadialBasis:
        return RadialBasis(self.centres[some], self.widths[some])

    def __len__(self) -> int:
        return len(self.widths)

    def squared_distances(self, y: Tensor) -> Tensor:
        squares = dot(y, y) + self.centres.square().sum(1)
        return torch.addmm(squares, y, self.centres.T, alpha=-2)

    def __call__(self, y: Tensor) -> Tensor:
        return (self.squared_distances(y) * (-0.5 / self.widths.square())).exp()

    def gradients(self, y: Tensor, values: Tensor, coefficients: Tensor) -> Tensor:
        """The gradient (n, N) of one combination, given the functions' ``values`` (n, K) at y."""
        scaled = coefficients / self.widths.square()
        return values @ (scaled[:, None] * self.centres) - y * (values @ scaled[:, None])

    def generated(self, y: Tensor, values: Tensor, tensor: Tensor, velocity: Tensor) -> Tensor:
        """Return (1/2) Hess f : tensor + velocity . grad f, shaped (n, K), for each function f.

        For d = y - c, that is f (d'Td / 2 h^4 - (tr T / 2 + velocity . d) / h^2). It is a
        polynomial in c, so one matrix product gives it.
        """
        pulled = (tensor @ y[..., None])[..., 0]
        traces = tensor.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
        of_points = [tensor.flatten(1), pulled, dot(pulled, y), velocity]
        of_points.append(traces / 2 + dot(velocity, y))
        c = self.centres
        rates = self.widths[:, None] ** -2
        outer = (c[:, :, None] * c[:, None]).flatten(1)
        of_centres = [rates**2 / 2 * outer, -(rates**2) * c, rates**2 / 2, rates * c, -rates]
        return values * (torch.cat(of_points, 1) @ torch.cat(of_centres, 1).T)


@dataclass(frozen=True)
class SmoothDensity:
    """log p = sum_k a_k f_k(y) + a_0 near the centres of the basis, and the flow's far from them.

    The coefficients are splines over the box. The density is against the inner volume.
    """

    #: The share of the bumps falls from one to zero between these distances from the nearest few
    #: centres, in their finest gaps.
    fading: ClassVar[tuple[float, float]] = (1.2, 2.0)

    frame: MovingFrame
    basis: RadialBasis
    #: (B, K + 1), with a_0 last.
    coefficients: Tensor
    #: In time, the bumps take over from the flow between this place in the unit box and twice it.
    earliest: float = 0.0

    def _share(self, squares: Tensor, unit: Tensor) -> Tensor:
        gap = self.basis.widths[-1] / self.basis.overlap
        near, far = self.fading
        soft_least = -(-4 * squares / gap**2).logsumexp(1) / 4
        share = _smooth_step((far**2 - soft_least) / (far**2 - near**2))
        return share * _smooth_step(unit[:, 0] / self.earliest - 1) if self.earliest else share

    def _chunk(self, flow: Flow, x: Tensor, unit: Tensor) -> Tensor:
        squares = self.basis.squared_distances(self.frame(x, unit))
        coefficients = self.frame.spline.dense(unit) @ self.coefficients
        bumps = (squares * (-0.5 / self.basis.widths.square())).exp()
        values = (bumps * coefficients[:, :-1]).sum(1) + coefficients[:, -1]
        values = values + flow.geometry.log_measure(x)
        share = self._share(squares, unit)
        rows = (share < 1).nonzero()[:, 0]
        if not len(rows):
            return values
        own = flow.log_prob(x[rows], for_rows(unit, rows))
        return values.index_put((rows,), share[rows] * values[rows] + (1 - share[rows]) * own)

    def log_prob(self, flow: Flow, x: Tensor, unit: Tensor) -> Tensor:
        size = x.shape[1]

        def chunk(rows: Tensor) -> Tensor:
            return self._chunk(flow, rows[:, :size], unit if len(unit) == 1 else rows[:, size:])

        rows = torch.cat([x, unit.expand(len(x), -1)], 1)
        return in_chunks(chunk, rows, width=4 * len(self.basis))

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {
            "means": self.frame.means,
            "logarithms": self.frame.logarithms,
            "centres": self.basis.centres,
            "widths": self.basis.widths,
            "coefficients": self.coefficients,
        }
        return {**self.frame.spline.settings, "earliest": self.earliest}, tensors

    @classmethod
    def restored(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> SmoothDensity:
        frame = MovingFrame(Spline.restored(settings), tensors["means"], tensors["logarithms"])
        basis = RadialBasis(tensors["centres"], tensors["widths"])
        return cls(frame, basis, tensors["coefficients"], settings["earliest"])


def _smooth_step(u: Tensor) -> Tensor:
    """From 0 at u = 0 to 1 at u = 1, with two continuous derivatives."""
    u = u.clamp(0, 1)
    return u**3 * (10 - 15 * u + 6 * u**2)
