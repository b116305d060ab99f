"""Spheres, Stiefel manifolds and rotations, as towers of spheres.

Column j of a frame lies on the unit sphere of what the earlier columns leave. Each such sphere
has the chart cos(angle) = 2 exp(-|u|^2 / 4) - 1. It is true to scale at its centre, and it takes
a Gaussian to the uniform law: exactly on S^2, and nearly in other dimensions. So Gaussians in it
serve narrow and wide laws alike.
"""

import math

import torch
from scipy.linalg import helmert
from torch import Tensor

from geomstats_wanpf._geometry.charts.chart import Chart
from geomstats_wanpf._geometry.charts.rotors import FullRotor, ReflectingRotor, orthonormalised

#: A floating-point guard against 0 / 0 whose square does not underflow.
_TINY = 1e-150


def _squares(v: Tensor) -> Tensor:
    return v.square().sum(-2, keepdim=True)


class FrameChart(Chart):
    """Matrices (n, p) with orthonormal columns; a sphere has p = 1.

    The coordinates are one block for each column. With q = |u|^2 / 4, a block u of length d gives
    the point of the d-sphere with

        (1 + cos) / 2 = exp(-q),    and its other entries along u, with length sin.

    Against that sphere's volume, log |du/dx| = q + (d - 2) log(|u| / sin). The pose is a rotation
    that carries the first p axes to the centre.
    """

    #: Past this many rows, a pose holds its centre alone, not a whole rotation.
    max_full_rows: int = 256

    def __init__(self, n: int, p: int) -> None:
        self._n = n
        self._p = p
        self._rotor = FullRotor(n, p) if n <= self.max_full_rows else ReflectingRotor(n, p)
        self.pose_size = self._rotor.pose_size
        self.blocks = [n - 1 - column for column in range(min(p, n - 1))]
        self.is_smooth = self.blocks[-1] > 1

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        return self._rotor.pose_at(centre.unflatten(-1, (self._n, self._p)))

    def restored(self, pose: Tensor) -> Tensor:
        return self._rotor.restored(pose)

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        frame = self._tower(u[..., None], self.pose_size // self._n)
        return self.restored(self._rotor.apply(pose, frame[..., 0]).flatten(-2))

    def _tower(self, u: Tensor, n_columns: int) -> Tensor:
        """Return the leading columns (..., n, n_columns, m) of the rotation with coordinates u.

        It is built from the last sphere outward. Each sphere adds a row and a first column, and
        turns the columns so far by the plane rotation that takes the first axis to that column.
        """
        n_rows = self._n - len(self.blocks)
        n_spare = n_columns - len(self.blocks)
        frame = torch.eye(n_rows, n_spare, dtype=u.dtype, device=u.device)[..., None]
        for v in reversed(u.split(self.blocks, -2)):
            quarter = _squares(v) / 4 + _TINY
            near = (-quarter).exp().clamp(min=_TINY)  # (1 + cos) / 2
            tail = v * (near * -(-quarter).expm1() / quarter).sqrt()
            column = torch.cat([2 * near - 1, tail], -2)[..., None, :]
            if frame.shape[-2]:
                tail = tail[..., None, :]
                overlap = (tail * frame).sum(-3, keepdim=True)
                turned = frame - tail * (overlap / (2 * near[..., None, :]))
                column = torch.cat([column, torch.cat([-overlap, turned], -3)], -2)
            frame = column
        return frame

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, None]:
        x = self._rotor.apply(pose, self._tower(u, self._p).flatten(-2))
        return x.unflatten(-1, (self._p, -1)).flatten(-3, -2), None

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        frame = self._rotor.undo(pose, x.unflatten(-2, (self._n, self._p)).flatten(-2))
        return self._untowered(frame.unflatten(-1, (self._p, -1)))

    def upright_points(self, u: Tensor) -> Tensor:
        """The points of a sphere, under the pose that turns nothing."""
        return self._tower(u, 1)[..., 0, :]

    def upright_coordinates(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._untowered(x[..., None, :])

    def _untowered(self, frame: Tensor) -> tuple[Tensor, Tensor]:
        """Invert `_tower`, and also return log |du/dx|."""
        # The Frobenius metric counts each angle between two columns twice.
        log_det = frame.new_tensor(-self._p * (self._p - 1) / 4 * math.log(2))
        coordinates = []
        for dim in self.blocks:
            cos = frame[..., :1, 0, :]
            tail = frame[..., 1:, 0, :]
            squared_sin = _squares(tail) + _TINY
            # (1 +- cos) / 2, written so that they keep their digits at both poles.
            near = ((1 + cos).square() + squared_sin) / 4
            far = ((1 - cos).square() + squared_sin) / 4
            quarter = (far / near).log1p()
            squared_stretch = quarter / (near * far)
            coordinates.append(tail * squared_stretch.sqrt())
            log_det = log_det + quarter
            if dim != 2:
                log_det = log_det + (dim - 2) / 2 * squared_stretch.log()
            if len(coordinates) < len(self.blocks):
                # Undo this column's plane rotation, which leaves a smaller frame.
                shear = frame[..., :1, 1:, :] / (2 * near[..., None, :])
                frame = frame[..., 1:, 1:, :] - tail[..., None, :] * shear
        u = coordinates[0] if len(coordinates) == 1 else torch.cat(coordinates, -2)
        return u, log_det[..., 0, :]


class OrderedFrameChart(Chart):
    """A tower over mixtures X V of the columns, the most concentrated first. A pose holds V.

    A tower fits a law best if the columns that come late are the ones that are nearly free. So V
    holds the right singular vectors of the law's mean, in order of falling singular value.
    """

    def __init__(self, n: int, p: int) -> None:
        self._tower = FrameChart(n, p)
        self._n = n
        self._p = p
        self.pose_size = self._tower.pose_size + p * p
        self.blocks = self._tower.blocks
        self.is_smooth = self._tower.is_smooth

    def _parts(self, pose: Tensor) -> tuple[Tensor, Tensor]:
        own, mix = pose.split([self._tower.pose_size, self._p**2], -1)
        return own, mix.unflatten(-1, (self._p, self._p))

    def _mixed(self, mix: Tensor, x: Tensor) -> Tensor:
        return (mix[..., None, :, :] @ x.unflatten(-2, (self._n, self._p))).flatten(-3, -2)

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        mix = torch.linalg.svd(mean.unflatten(-1, (self._n, self._p)), full_matrices=False).Vh
        own = self._tower.pose_at(self._mixed(mix, centre[..., None])[..., 0], mean)
        return torch.cat([own, mix.flatten(-2)], -1)

    def restored(self, pose: Tensor) -> Tensor:
        own, mix = self._parts(pose)
        return torch.cat([self._tower.restored(own), orthonormalised(mix).flatten(-2)], -1)

    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        own, mix = self._parts(pose)
        return torch.cat([self._tower.moved(own, u), mix.flatten(-2)], -1)

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, None]:
        own, mix = self._parts(pose)
        return self._mixed(mix.mT, self._tower.to_points(own, u)[0]), None

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        own, mix = self._parts(pose)
        return self._tower.to_coordinates(own, self._mixed(mix, x))


class OrthogonalChart(OrderedFrameChart):
    """All the orthogonal matrices. A pose reaches the half that has its own determinant."""

    is_global = False

    def covers(self, pose: Tensor, x: Tensor, u: Tensor, wanted: Tensor) -> Tensor:
        own, mix = self._parts(pose)
        sign = torch.linalg.det(own.unflatten(-1, (self._n, -1)) @ mix)[..., None]
        return wanted & (sign * torch.linalg.det(x.mT.unflatten(-1, (self._n, -1))) > 0)


class PreShapeChart(FrameChart):
    """Centred (k, m) matrices of unit size.

    Helmert's contrasts are an orthonormal basis of the centred vectors of length k. In that basis
    the pre-shapes are the unit sphere of R^((k - 1) m), and get its chart.
    """

    def __init__(self, k: int, m: int) -> None:
        super().__init__((k - 1) * m, 1)
        self._contrasts = torch.from_numpy(helmert(k))

    def _mixed(self, matrix: Tensor, x: Tensor) -> Tensor:
        landmarks = x.unflatten(-2, (matrix.shape[1], -1)).flatten(-2)
        return (matrix.to(x) @ landmarks).unflatten(-1, (-1, x.shape[-1])).flatten(-3, -2)

    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        return super().pose_at(self._mixed(self._contrasts, centre[..., None])[..., 0], mean)

    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, None]:
        return self._mixed(self._contrasts.T, super().to_points(pose, u)[0]), None

    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return super().to_coordinates(pose, self._mixed(self._contrasts, x))
