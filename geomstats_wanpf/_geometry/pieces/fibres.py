"""Quotients as paths see them: by their total space, in which many points stand for one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, finite_or_zero
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.affine import Wrapper
from geomstats_wanpf._geometry.pieces.angles import PlaneRotation
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._geometry.product import Product
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._geometry.stiefel import Rotations, log_frames_volume
from geomstats_wanpf._random import Random

#: Maps flat points and bases, each (B, size), to the points' representatives nearest their bases.
Aligner = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Procrustes:
    """The `Aligner` of matrices with m columns under SO(m), or under O(m) if it ``reflects``."""

    m: int
    reflects: bool = False

    def __call__(self, x: Tensor, base: Tensor) -> Tensor:
        x, base = (own.unflatten(-1, (-1, self.m)) for own in (x, base))
        left, _, right = torch.linalg.svd((x.mT @ base).nan_to_num(0.0, 0.0, 0.0))
        if not self.reflects:
            signs = torch.linalg.det(left @ right).sign()[..., None, None]
            left = torch.cat([left[..., :-1], signs * left[..., -1:]], -1)
        return (x @ left @ right).flatten(-2)

    def orbit(self, x: Tensor, *, n_angles: int = 128, n_random: int = 4096) -> Tensor:
        """Images (..., J, size) under rotations that are evenly spaced in a plane, else random."""
        turns = eye(self.m, x)[None]
        if self.m == 2:
            angles = 2 * math.pi * torch.arange(n_angles).to(x) / n_angles
            turns = PlaneRotation().inward(angles[:, None]).unflatten(1, (2, 2))
        elif self.m > 2:
            turns = Rotations(self.m).retract(Random(0, x.device).normal(n_random, self.m, self.m))
        if self.reflects:
            turns = torch.cat([turns, turns * (1 - 2 * eye(self.m, x)[0])])
        return (x.unflatten(-1, (1, -1, self.m)) @ turns).flatten(-2)


class TotalSpace(Wrapper):
    """A quotient whose users see any point of a fibre."""

    def __init__(self, base: Piece, aligner: Aligner) -> None:
        super().__init__(base)
        self._aligner = aligner
        self.measure = f"the quotient's image of {base.measure}"
        self.is_quotient = self.has_fibres = True

    def _align(self, x: Tensor, base: Tensor) -> Tensor:
        rows = (own.reshape(-1, self.size) for own in torch.broadcast_tensors(x, base))
        return self._aligner(*rows).reshape(x.shape)

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        return self.inward(self._align(self.outward(y), self.outward(base)))

    def fibre(self, y: Tensor, *, n_bases: int = 256) -> Tensor:
        if isinstance(self._aligner, Procrustes):
            return self.inward(self._aligner.orbit(self.outward(y)))
        return self.aligned(y[..., None, :], self.inner._seeds(n_bases, Random(0, y.device)))

    def representative(self, x: Tensor) -> Tensor:
        bases = self.outward(self.inner._seeds(x[..., 0].numel(), Random(7, x.device)))
        return self._align(x, bases.reshape(x.shape))

    def for_paths(self) -> Piece:
        return TotalSpace(self.base.for_paths(), self._aligner)

    def scaled(self, scale: float) -> Piece:
        return TotalSpace(self.base.scaled(scale), self._aligner)


class Factors(Piece):
    """Positive semidefinite matrices X (n, n) of rank k, by any factor Y (n, k) with X = Y Y'.

    Their metric is then that of Bures and Wasserstein. ``lift`` maps flat X to flat Y.
    """

    measure = "the image of the flat volume of the factors"
    has_fibres = True

    def __init__(self, n: int, k: int, lift: Callable[[Tensor], Tensor]) -> None:
        super().__init__(Flat(n * k), n * n)
        self._shape = (n, k)
        self._lift = lift
        self.log_fibre_volume = log_frames_volume(k, k)

    def outward(self, y: Tensor) -> Tensor:
        factor = y.unflatten(-1, self._shape)
        product = factor @ factor.mT
        return ((product + product.mT) / 2).flatten(-2)

    def inward(self, x: Tensor) -> Tensor:
        return self._lift(x)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        """The horizontal lift of V. Any other would spin Y ever faster as it nears a lower rank.

        If Y = U S W', it is (U C + (I - U U') V U / S) W', where C_ij is (U'V U)_ij times
        S_j / (S_i^2 + S_j^2).
        """
        factor = finite_or_zero(y).unflatten(-1, self._shape)
        left, values, right = torch.linalg.svd(factor, full_matrices=False)
        values = values[..., None, :].clamp(min=1e-150)
        velocity = v.unflatten(-1, (self._shape[0], -1))
        moved = (velocity + velocity.mT) @ left / 2
        within = left.mT @ moved
        turning = within * values / (values.square() + values.mT.square())
        return ((left @ turning + (moved - left @ within) / values) @ right).flatten(-2)

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        return Procrustes(self._shape[1], reflects=True)(y, base)

    def fibre(self, y: Tensor) -> Tensor:
        return Procrustes(self._shape[1], reflects=True).orbit(y)

    def fibre_metric(self, y: Tensor) -> Tensor:
        """The squared norm of the skew part of pinv(Y) dY."""
        axes = eye(y.shape[1], y).unflatten(1, self._shape)
        turns = torch.linalg.pinv(y.unflatten(1, self._shape))[:, None] @ axes
        rows = (turns - turns.mT).flatten(2) / 2
        return rows @ rows.mT

    def anchor(self) -> Tensor:
        return torch.eye(*self._shape, dtype=torch.float64).flatten()


class KleinCover(Piece):
    """The flat Klein bottle, by the torus that covers it twice.

    The torus has the angles pi s and 2 pi t. Users see (s, t) if s < 1, and else (s - 1, -t), both
    modulo 1.
    """

    measure = "the area of the unit square"
    wraps = True
    has_fibres = True
    log_fibre_volume = math.log(2)

    def __init__(self) -> None:
        super().__init__(Product([Sphere(2), Sphere(2)], (4,)), 2)
        self.factors = [(math.pi**-2, False), ((2 * math.pi) ** -2, False)]
        self.log_constant = -2 * math.log(2 * math.pi)

    def _flipped(self, y: Tensor, where: Tensor) -> Tensor:
        return torch.where(where, y * y.new_tensor([-1, -1, 1, -1]), y)

    def _signs(self, y: Tensor) -> Tensor:
        """The derivative (..., 2) of the angles in the user's coordinates."""
        first = torch.full_like(y[..., :1], math.pi)
        return torch.cat([first, 2 * torch.where(y[..., 1:2] < 0, -first, first)], -1)

    def _turned(self, y: Tensor) -> Tensor:
        return torch.stack([-y[..., 1::2], y[..., ::2]], -1)

    def outward(self, y: Tensor) -> Tensor:
        y = self._flipped(y, y[..., 1:2] < 0)
        angles = torch.atan2(y[..., 1::2] + 0.0, y[..., ::2])
        return torch.stack([angles[..., 0] / math.pi, angles[..., 1] / (2 * math.pi) % 1], -1)

    def inward(self, x: Tensor) -> Tensor:
        angles = x * x.new_tensor([math.pi, 2 * math.pi])
        return torch.stack([angles.cos(), angles.sin()], -1).flatten(-2)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return ((self._signs(y) * v)[..., None] * self._turned(y)).flatten(-2)

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return (v.unflatten(-1, (2, 2)) * self._turned(y)).sum(-1) / self._signs(y)

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        return self._flipped(y, (y * base)[..., [0, 1, 3]].sum(-1, keepdim=True) < 0)

    def fibre(self, y: Tensor) -> Tensor:
        return torch.stack([y, self._flipped(y, y.new_ones((), dtype=torch.bool))], -2)
