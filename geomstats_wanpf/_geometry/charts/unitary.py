"""Complex frames, as a tower of odd-dimensional spheres."""

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._complex import as_complex, as_pairs
from geomstats_wanpf._geometry.charts.chart import Chart
from geomstats_wanpf._geometry.charts.frames import FrameChart
from geomstats_wanpf._geometry.unitary import (
    log_stretch,
    orthonormal_columns,
    with_unit_determinant,
)
from geomstats_wanpf._random import Random


def _turned(column: Tensor, rest: Tensor, *, back: bool = False) -> Tensor:
    """Apply to columns (..., r, k) a unitary map that takes the first axis to ``column`` (a, t).

    It is I - w w* / conj(w_0) for w = (1 + a, t), after the first entry's sign is changed. That is
    the identity at a = 1, and is smooth but at a = -1. With ``back``, its inverse is applied.
    """
    first = 1 + column[..., :1, :]
    w = torch.cat([first, column[..., 1:, :]], -2)
    signs = 1 - 2 * eye(rest.shape[-2], rest)[:, :1]
    if back:
        return signs * (rest - w * ((w.conj() * rest).sum(-2, keepdim=True) / first))
    rest = signs * rest
    return rest - w * ((w.conj() * rest).sum(-2, keepdim=True) / first.conj())


class UnitaryChart(Chart):
    """Column j lies on the unit sphere of what the earlier ones leave, which has its own chart.

    The pose is a unitary matrix that carries the first p axes to the centre.
    """

    def __init__(self, n: int, p: int, special: bool) -> None:
        self._n = n
        self._p = p
        self._special = special
        self._spheres = [FrameChart(2 * (n - column), 1) for column in range(p - special)]
        self.blocks = [sphere.dim for sphere in self._spheres]
        self.pose_size = 2 * n * n
        self.is_smooth = self.blocks[-1] > 1

    def _matrix(self, flat: Tensor) -> Tensor:
        return as_complex(flat.unflatten(-1, (self._n, -1, 2)))

    def _flat(self, matrix: Tensor) -> Tensor:
        return as_pairs(with_unit_determinant(matrix) if self._special else matrix).flatten(-3)

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        frame = self._matrix(centre)
        spare = Random(0, centre.device).normal(self._n, self._n - self._p).to(frame)
        whole = torch.cat([frame, spare.expand(*frame.shape[:-1], -1)], -1)
        return self._flat(orthonormal_columns(whole))

    def restored(self, pose: Tensor) -> Tensor:
        return self._flat(orthonormal_columns(self._matrix(pose)))

    def _tower(self, u: Tensor, n_columns: int) -> Tensor:
        """The leading columns (..., m, n, n_columns) of the matrix with coordinates u."""
        n_done = len(self.blocks)
        frame = torch.eye(self._n - n_done, n_columns - n_done).to(u) + 0j
        for sphere, v in zip(self._spheres[::-1], u.split(self.blocks, -2)[::-1], strict=True):
            parts = sphere.upright_points(v).mT
            column = as_complex(parts.unflatten(-1, (-1, 2)))[..., None]
            below = torch.nn.functional.pad(frame, (0, 0, 1, 0))
            frame = torch.cat([column, _turned(column, below)], -1)
        return frame

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        return self._flat(self._matrix(pose) @ self._tower(u[..., None], self._n)[..., 0, :, :])

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, None]:
        return self._flat(self._matrix(pose)[..., None, :, :] @ self._tower(u, self._p)).mT, None

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        frame = self._matrix(pose).mH[..., None, :, :] @ self._matrix(x.mT)
        coordinates = []
        log_det = x.new_tensor(-log_stretch(self._p, self._special))
        for sphere in self._spheres:
            column = frame[..., :1]
            u, own = sphere.upright_coordinates(as_pairs(column).flatten(-3).mT)
            coordinates.append(u)
            log_det = log_det + own
            frame = _turned(column, frame[..., 1:], back=True)[..., 1:, :]
        return torch.cat(coordinates, -2), log_det
