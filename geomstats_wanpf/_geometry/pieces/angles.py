"""Circles, spheres and rotations whose points are given by angles."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._geometry.stiefel import Rotations


class Angle(Piece):
    """The circle, by an angle in (-pi, pi]."""

    wraps = True

    def __init__(self) -> None:
        super().__init__(Sphere(2), 1)

    def outward(self, y: Tensor) -> Tensor:
        return torch.atan2(y[..., 1:], y[..., :1])

    def inward(self, x: Tensor) -> Tensor:
        return torch.cat([x.cos(), x.sin()], -1)


class PlaneRotation(Piece):
    """SO(2), by its angle."""

    measure = "the embedding's volume of the rotation matrices"
    wraps = True

    def __init__(self) -> None:
        super().__init__(Rotations(2), 1)

    def outward(self, y: Tensor) -> Tensor:
        return torch.atan2(y[..., 2:3], y[..., :1])

    def inward(self, x: Tensor) -> Tensor:
        return torch.cat([x.cos(), -x.sin(), x.sin(), x.cos()], -1)


class Spherical(Piece):
    """The two-sphere, by the angle from the last axis and an azimuth in [0, 2 pi)."""

    measure = "the area"
    wraps = True

    def __init__(self) -> None:
        super().__init__(Sphere(3), 2)

    def outward(self, y: Tensor) -> Tensor:
        polar = torch.atan2(y[..., :2].norm(dim=-1), y[..., 2])
        return torch.stack([polar, torch.atan2(y[..., 1], y[..., 0]) % (2 * math.pi)], -1)

    def inward(self, x: Tensor) -> Tensor:
        polar, azimuth = x.unbind(-1)
        ring = polar.sin()
        return torch.stack([ring * azimuth.cos(), ring * azimuth.sin(), polar.cos()], -1)


class RotationVector(Piece):
    """SO(3), by the axis times an angle of at most pi.

    Both directions go through the unit quaternion (cos(angle / 2), axis sin(angle / 2)). It is read
    from a matrix by Shepperd's (1978) method.
    """

    measure = "the embedding's volume of the rotation matrices"
    wraps = True

    def __init__(self) -> None:
        super().__init__(Rotations(3), 3)

    def outward(self, y: Tensor) -> Tensor:
        a, b, c, d, e, f, g, h, i = y.unbind(-1)
        # Each row is the quaternion times one of its entries. The largest loses no digits.
        rows = [
            [1 + a + e + i, h - f, c - g, d - b],
            [h - f, 1 + a - e - i, b + d, c + g],
            [c - g, b + d, 1 - a + e - i, f + h],
            [d - b, c + g, f + h, 1 - a - e + i],
        ]
        table = torch.stack([entry for row in rows for entry in row], -1).unflatten(-1, (4, 4))
        best = table.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
        quaternion = table.take_along_dim(best, -2)[..., 0, :]
        quaternion = torch.where(quaternion[..., :1] < 0, -quaternion, quaternion)
        axis = quaternion[..., 1:]
        length = (dot(axis, axis) + 1e-20).sqrt()
        return axis * (2 * torch.atan2(length, quaternion[..., :1]) / length)

    def inward(self, x: Tensor) -> Tensor:
        half = (dot(x, x) + 1e-20).sqrt() / 2
        w = half.cos()[..., 0]
        a, b, c = (x * (half.sin() / (2 * half))).unbind(-1)
        rows = [
            [0.5 - b * b - c * c, a * b - c * w, a * c + b * w],
            [a * b + c * w, 0.5 - a * a - c * c, b * c - a * w],
            [a * c - b * w, b * c + a * w, 0.5 - a * a - b * b],
        ]
        return 2 * torch.stack([entry for row in rows for entry in row], -1)
