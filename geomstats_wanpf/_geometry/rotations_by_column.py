"""The steps of paths on SO(3), for flat points (n, 9) that are stored by column.

Within this file, the batch is the last axis, and vectors lie along the first.
"""

import torch
from torch import Tensor

from geomstats_wanpf._calculus import by_column


def _rows(x: Tensor) -> Tensor:
    """Return (3, 3, n), where [:, i] is the row i of each matrix."""
    return by_column(x).T.unflatten(0, (3, 3)).transpose(0, 1)


def _cross(a: Tensor, b: Tensor, axis: int = 0) -> Tensor:
    """The cross product along the first axis. Its components are stacked along ``axis``."""
    pairs = ((1, 2), (2, 0), (0, 1))
    return torch.stack([torch.addcmul(a[i] * b[j], a[j], b[i], value=-1) for i, j in pairs], axis)


def _angular_velocity(v: Tensor, x: Tensor) -> Tensor:
    """The w (3, n) for which w x x_i, over the rows x_i, is nearest to v."""
    return _cross(_rows(x), _rows(v)).sum(1) / 2


def retracted(v: Tensor) -> Tensor:
    """Gram-Schmidt on the first two columns, and their cross product."""
    first, second, _ = v.T.unflatten(0, (3, 3)).unbind(1)
    first = first * first.square().sum(0).rsqrt()
    second = torch.addcmul(second, first, (first * second).sum(0), value=-1)
    second = second * second.square().sum(0).rsqrt()
    return torch.stack([first, second, _cross(first, second)], 1).flatten(0, 1).T


def tangent(v: Tensor, x: Tensor) -> Tensor:
    return _cross(_angular_velocity(v, x), _rows(x), axis=1).flatten(0, 1).T


def cayley_step(x: Tensor, v: Tensor) -> Tensor:
    """Return x + (v + w x v / 2) / (1 + |w|^2 / 4), row by row, for a tangent v."""
    turn = _angular_velocity(v, x)
    move = by_column(v).add(_cross(turn, _rows(v), axis=1).flatten(0, 1).T, alpha=1 / 2)
    return torch.addcdiv(x, move, 1 + turn.square().sum(0)[:, None] / 4)
