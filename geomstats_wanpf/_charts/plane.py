"""Any manifold, by projection onto a tangent plane."""

import math

import torch
from torch import Tensor

from .._calculus import norm
from .._geometry.geometry import Geometry
from .chart import Chart
from .rotors import orthonormalised

#: The chart ends where it shrinks volume this much: beyond, lifting is slow and unreliable.
_STEEPEST = math.log(0.2)
#: It also ends where a point lies further from the plane than its slope, plus this, explains.
#: That rules out most points of other sheets at no cost.
_SLACK = 0.2
#: Two lifts nearer than this share of the manifold's length are the same point.
_SAME_POINT = 1e-6


class PlaneChart(Chart):
    """The patch that lies over the plane. A pose is the columns (centre, axes)."""

    is_global = False

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._rounding = (_SAME_POINT * geometry.length) ** 2
        self.pose_size, self.blocks = geometry.size * (geometry.dim + 1), [geometry.dim]

    def _parts(self, pose: Tensor) -> tuple[Tensor, Tensor]:
        columns = pose.unflatten(-1, (self._geometry.size, -1))
        return columns[..., :1], columns[..., 1:]

    def _placed(self, centre: Tensor, axes: Tensor) -> Tensor:
        axes = orthonormalised(self._geometry.projector(centre) @ axes)
        return torch.cat([centre[..., None], axes], -1).flatten(-2)

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        axes = torch.linalg.eigh(self._geometry.projector(centre))[1]
        return self._placed(centre, axes[..., -self.dim :])

    def restored(self, pose: Tensor) -> Tensor:
        centre, axes = self._parts(pose)
        return self._placed(self._geometry.retract(centre[..., 0]), axes)

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        centre, axes = self._parts(pose)
        moved, found = self._geometry.settle((centre + axes @ u[..., None])[..., 0])
        return self._placed(torch.where(found[..., None], moved, centre[..., 0]), axes)

    def _overlap(self, axes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """P E (..., m, size, dim) and E' P E, for the projector P at each point."""
        projected = torch.einsum("...mij,...ja->...mia", self._geometry.projector(x.mT), axes)
        return projected, torch.einsum("...ia,...mib->...mab", axes, projected)

    def _log_tilt(self, axes: Tensor, x: Tensor) -> Tensor:
        """Half the log-determinant of E' P E."""
        if self.dim < self._geometry.size - 1:
            return torch.linalg.slogdet(self._overlap(axes, x)[1])[1] / 2
        # On a hypersurface all eigenvalues but one are 1, so the trace gives the determinant.
        projectors = self._geometry.projector(x.mT).flatten(-2)
        traces = torch.einsum("...i,...mi->...m", (axes @ axes.mT).flatten(-2), projectors)
        return (traces - (self.dim - 1)).clamp(min=1e-300).log() / 2

    def _plausible(self, centre: Tensor, x: Tensor, u: Tensor, log_tilt: Tensor) -> Tensor:
        squares = u.square().sum(-2)
        slope = (-2 * log_tilt).expm1().clamp(min=0).sqrt() + _SLACK
        flat = (x - centre).square().sum(-2) <= squares * (1 + slope.square()) + self._rounding
        return flat & (log_tilt > _STEEPEST)

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        centre, axes = self._parts(pose)
        with torch.no_grad():
            x, found = self._geometry.lift(centre.mT, (axes @ u).mT)
            x = torch.where(found[..., None], x, centre.mT).mT
            found = found & self._plausible(centre, x, u, self._log_tilt(axes, x))
            x = torch.where(found[..., None, :], x, centre)
        gap = u - axes.mT @ (x - centre)
        if not gap.requires_grad:
            return x, found
        # The gap is zero, but its derivative moves the point, by the implicit function theorem.
        projected, overlap = self._overlap(axes.detach(), x)
        shift = projected @ torch.linalg.solve(overlap, (gap - gap.detach()).mT[..., None])
        return x + shift[..., 0].mT, found

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        centre, axes = self._parts(pose)
        u, tilt = axes.mT @ (x - centre), self._log_tilt(axes, x)
        return u, torch.where(
            self._plausible(centre, x, u.detach(), tilt.detach()), tilt, -math.inf
        )

    def locate(self, pose: Tensor, x: Tensor) -> Tensor:
        centre, axes = self._parts(pose)
        return axes.mT @ (x - centre)

    @torch.no_grad()
    def covers(self, pose: Tensor, x: Tensor, u: Tensor, wanted: Tensor) -> Tensor:
        """Several sheets may lie over one plane; only the one that a lift finds is charted."""
        if not wanted.any():
            return wanted
        centre, axes = self._parts(pose)
        shape = (*wanted.shape, self._geometry.size)
        lifted, found = self._geometry.lift(centre.mT.expand(shape)[wanted], (axes @ u).mT[wanted])
        gap = norm(lifted - x.mT.expand(shape)[wanted])[:, 0]
        return wanted.masked_scatter(wanted, found & (gap < _SAME_POINT * self._geometry.length))
