"""Orthonormal frames: Stiefel manifolds and rotation groups."""

import math
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye, is_by_column, norm
from geomstats_wanpf._geometry import rotations_by_column as rotations
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.sphere import log_sphere_area


def log_frames_volume(n: int, p: int) -> float:
    """Log of the volume of the orthonormal p-frames of R^n, in the Frobenius metric."""
    return sum(log_sphere_area(n - k) for k in range(p)) + p * (p - 1) / 4 * math.log(2)


def cayley(skew: Tensor) -> Tensor:
    """Return the Cayley transform inv(I - A / 2) (I + A / 2), a rotation if A is skew."""
    identity = eye(skew.shape[-1], skew)
    return torch.linalg.solve(identity - skew / 2, identity + skew / 2)


def _gram_schmidt(v: Tensor, n_columns: int) -> list[Tensor]:
    """Orthonormalise the leading columns by modified Gram-Schmidt, and return each of them.

    Unlike the polar factor by SVD, this has finite gradients at orthonormal matrices.
    """
    rest = v.mT[..., :n_columns, :].contiguous()
    columns = []
    for _ in range(n_columns):
        column = rest[..., :1, :]
        rest = rest[..., 1:, :]
        column = column * dot(column, column).rsqrt()
        rest = rest - dot(rest, column) * column
        columns.append(column[..., 0, :])
    return columns


def _angular_velocity(v: Tensor, x: Tensor) -> Tensor:
    """The w (..., 1, 3) for which w x x_i, over the rows x_i of a rotation, is nearest to v."""
    first, second, third = torch.linalg.cross(x, v).split(1, -2)
    return (first + second + third) / 2


class Stiefel(Embedding):
    """The matrices X (n, p) with orthonormal columns, under the Frobenius metric.

    The tangent projection of V is V - X sym(X'V), and H = -(n - (p + 1) / 2) X. The retraction is
    Gram-Schmidt on the columns.
    """

    #: Frames with at most this many entries take tr (X'W)^2 from one product of outer squares.
    _max_outer_size: int = 16

    def __init__(self, n: int, p: int) -> None:
        super().__init__((n, p), n * p - p * (p + 1) // 2)
        self._log_volume = log_frames_volume(n, p)
        self._is_connected = p < n

    def retract(self, v: Tensor) -> Tensor:
        return torch.stack(_gram_schmidt(v, self.shape[1]), -1)

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        inner = x.mT @ v
        return v - x @ ((inner + inner.mT) / 2)

    def mean_curvature(self, x: Tensor) -> Tensor:
        n, p = self.shape
        return -(n - (p + 1) / 2) * x

    def _overlap_norms(self, w: Tensor, x: Tensor, sign: int) -> Tensor:
        """Squared norm (S, M, K) of the symmetric (+1) or skew (-1) part of X'W."""
        frames = self._unflatten(x.to(w.dtype))
        directions = self._unflatten(w)
        # Both |X'W|^2 and tr (X'W)^2 are inner products of a tensor in X with one in W.
        square = (frames @ frames.mT).flatten(-2) @ (directions @ directions.mT).flatten(-2).mT
        if self._size > self._max_outer_size:
            inner = torch.einsum("smia,skib->smkab", frames, directions)
            return (square + sign * (inner * inner.mT).sum((-1, -2))) / 2
        in_x = torch.einsum("smia,smjb->smiajb", frames, frames)
        in_w = torch.einsum("skib,skja->skiajb", directions, directions)
        return (square + sign * in_x.flatten(2) @ in_w.flatten(2).mT) / 2

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        return dot(w, w).mT - self._overlap_norms(w, x, sign=1)

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Rotate X and V by the Cayley transform of A X' - X A', where A = V - X X'V / 2.

        That skew matrix is conserved along the motion, which makes the step reversible. The curve,
        and its form for tall frames, are those of Wen and Yin (2013).
        """
        frame = self._unflatten(x)
        velocity = self._unflatten(v)
        half = velocity - frame @ (frame.mT @ velocity) / 2
        both = torch.cat([frame, velocity], -1)
        n, p = self.shape
        if n <= 2 * p:
            both = cayley(half @ frame.mT - frame @ half.mT) @ both
        else:  # The skew matrix has rank 2p, so Woodbury's identity gives the same rotation.
            left = torch.cat([half, frame], -1)
            right = torch.cat([frame, -half], -1).mT
            both = both + left @ torch.linalg.solve(eye(2 * p, x) - right @ left / 2, right @ both)
        return self._flatten(both[..., :p]), self._flatten(both[..., p:]), None

    def _describe(self) -> dict[str, Any]:
        return {"kind": "stiefel", "n": self.shape[0], "p": self.shape[1]}


class Rotations(Stiefel):
    """The group SO(n), where H = -(n - 1) R / 2.

    It is the half of the square frames that has determinant 1, so the retraction chooses the sign
    of the last column.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n, n)
        self._log_volume = log_frames_volume(n, n) - math.log(2)
        self._is_connected = True
        self._keeps_columns = n == 3

    def retract(self, v: Tensor) -> Tensor:
        n = self.shape[0]
        if n == 2:
            (first,) = _gram_schmidt(v, 1)
            return torch.stack([first, torch.stack([-first[..., 1], first[..., 0]], -1)], -1)
        if n == 3:
            first, second = v.mT[..., :2, :].contiguous().unbind(-2)
            first = first / norm(first)
            second = torch.addcmul(second, dot(first, second), first, value=-1)
            second = second / norm(second)
            return torch.stack([first, second, torch.linalg.cross(first, second)], -1)
        columns = _gram_schmidt(v, n)
        sign = torch.linalg.det(torch.stack(columns, -1).detach()).sign()
        return torch.stack([*columns[:-1], sign[..., None] * columns[-1]], -1)

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        if self.shape[0] != 3:
            return super().to_tangent(v, x)
        v, x = torch.broadcast_tensors(v, x)
        return torch.linalg.cross(_angular_velocity(v, x), x)

    def _is_by_column(self, *tensors: Tensor) -> bool:
        first = tensors[0]
        is_batch = all(tensor.shape == (len(first), 9) for tensor in tensors)
        return is_batch and is_by_column(first)

    def _retract(self, v: Tensor) -> Tensor:
        return rotations.retracted(v) if self._is_by_column(v) else super()._retract(v)

    def _tangent(self, v: Tensor, x: Tensor) -> Tensor:
        return rotations.tangent(v, x) if self._is_by_column(x, v) else super()._tangent(v, x)

    def _exponential(self, x: Tensor, v: Tensor) -> Tensor:
        """On SO(3), the Cayley transform has a closed form in the angular velocity."""
        if self.shape[0] != 3:
            return super()._exponential(x, v)
        if self._is_by_column(x, v):
            return rotations.cayley_step(x, v)
        frame = self._unflatten(x)
        velocity = self._unflatten(v)
        turn = _angular_velocity(velocity, frame)
        move = velocity.add(torch.linalg.cross(turn, velocity), alpha=1 / 2)
        return self._flatten(torch.addcdiv(frame, move, 1 + dot(turn, turn) / 4))

    def _describe(self) -> dict[str, Any]:
        return {"kind": "rotations", "n": self.shape[0]}
