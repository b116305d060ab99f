"""R^n, by translation; and any chart, either cut off at a boundary or kept away from it."""

from collections.abc import Callable

import torch
from torch import Tensor

from geomstats_wanpf._geometry.charts.chart import Chart
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.pieces.piece import Piece


class FlatChart(Chart):
    """R^n by translation: the pose is the centre, and u = x - centre."""

    is_smooth = True

    def __init__(self, n: int) -> None:
        self.pose_size = n
        self.blocks = [n]

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        return centre

    def restored(self, pose: Tensor) -> Tensor:
        return pose

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        return pose + u

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, None]:
        return pose[..., None] + u, None

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        u = x - pose[..., None]
        return u, torch.zeros_like(u[..., 0, :])


class ClippedChart(Chart):
    """A chart cut off at a boundary: only the points (..., size) that pass ``inside`` exist."""

    is_global = False
    is_clipped = True

    def __init__(self, whole: Chart, inside: Callable[[Tensor], Tensor]) -> None:
        self._whole = whole
        self._inside = inside
        self.pose_size = whole.pose_size
        self.blocks = whole.blocks

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        return self._whole.pose_at(centre, mean)

    def restored(self, pose: Tensor) -> Tensor:
        return self._whole.restored(pose)

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        return self._whole.moved(pose, u)

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        x, found = self._whole.to_points(pose, u)
        inside = self._inside(x.mT)
        return x, inside if found is None else found & inside

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._whole.to_coordinates(pose, x)

    def covers(self, pose: Tensor, x: Tensor, u: Tensor, wanted: Tensor) -> Tensor:
        return self._whole.covers(pose, x, u, wanted)


class UnfoldedChart(Chart):
    """A chart of the inner points y of a ``piece`` that sends the boundary to infinity.

    It suits a density that goes as a power of the distance from the boundary. The points x that
    it leads to are those of the ``coordinates``, in which paths reach that boundary.
    """

    #: A point on the boundary itself counts as this share of the way to the piece's anchor.
    least_depth: float = 1e-12

    def __init__(self, whole: Chart, piece: Piece, coordinates: Coordinates) -> None:
        self._whole = whole
        self._piece = piece
        self._coordinates = coordinates
        self.pose_size = whole.pose_size
        self.blocks = whole.blocks
        self.is_global = whole.is_global

    def unfolded(self, x: Tensor) -> Tensor:
        """Map rows x (..., size) to y."""
        own = self._coordinates
        y = self._piece.inward(own.piece.outward(own.unplaced(x)))
        if y.isfinite().all():
            return y
        flat = own.unplaced(x)
        flat = flat.lerp(own.piece.anchor().to(x), self.least_depth)
        return torch.where(y.isfinite(), y, self._piece.inward(own.piece.outward(flat)))

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        y = self.unfolded(centre)
        is_free = torch.isin(torch.arange(y.shape[-1]), self._coordinates.free).to(y.device)
        return self._whole.pose_at(y, torch.where(is_free, y, mean))

    def restored(self, pose: Tensor) -> Tensor:
        return self._whole.restored(pose)

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        return self._whole.moved(pose, u)

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        own = self._coordinates
        y, found = self._whole.to_points(pose, u)
        x = own.placed(own.piece.inward(self._piece.outward(y.mT)))
        # Rounding may put a point that is very near the boundary onto it.
        is_inside = self._piece.inward(own.piece.outward(own.unplaced(x.detach()))).isfinite()
        is_inside = is_inside.all(-1)
        x = torch.where(is_inside[..., None], x, own.placed(own.piece.anchor().to(x)))
        return x.mT, is_inside if found is None else found & is_inside

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        y = self.unfolded(x.mT)
        u, log_det = self._whole.to_coordinates(pose, y.mT)
        log_volume = self._piece.log_volume(y) + self._piece.log_constant
        return u, log_det + self._coordinates.log_measure(x.mT) - log_volume

    def covers(self, pose: Tensor, x: Tensor, u: Tensor, wanted: Tensor) -> Tensor:
        return self._whole.covers(pose, self.unfolded(x.mT).mT, u, wanted)
