"""Complex contractions, and real factors among complex ones."""

from __future__ import annotations

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye, norm
from geomstats_wanpf._complex import as_complex, as_pairs
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.affine import Wrapper
from geomstats_wanpf._geometry.pieces.convex import Convex, log_cosh
from geomstats_wanpf._geometry.pieces.piece import OWN_VOLUME, Piece
from geomstats_wanpf._geometry.pieces.remetrised import Remetrised


class Contractions(Convex):
    """Complex matrices Z (n, n) for which I - Z Z* is positive definite: Siegel's disk.

    Row i is w_i R_i, where w_i = y_i tanh(r_i) / r_i lies in the unit ball, r_i = |y_i|, R_0 = I
    and R_(i+1) = (I - w_i* w_i)^(1/2) R_i. So det(I - Z Z*) is the product of all sech(r_i)^2, and
    the flat volume is that of (tanh(r_i) / r_i)^(2 n - 1) sech(r_i)^(2 (n - i)) dy_i. If
    ``invariant``, the metric is Siegel's, whose volume has the further factor det(I - Z Z*)^(-2 n).
    """

    #: Past this sum of the radii, I - Z Z* is lost in rounding.
    max_radius: float = 12.0

    def __init__(self, n: int, invariant: bool = False) -> None:
        super().__init__(Flat(2 * n * n), 2 * n * n)
        self.n = n
        self._invariant = invariant
        self._powers = 2 * torch.arange(-n, 0, dtype=torch.float64) + 4 * n * invariant
        if invariant:
            self.measure = OWN_VOLUME

    def _matrices(self, x: Tensor) -> Tensor:
        return as_complex(x.unflatten(-1, (self.n, self.n, 2)))

    def _radii(self, y: Tensor) -> Tensor:
        rows = y.unflatten(-1, (self.n, -1))
        return (dot(rows, rows) + 1e-16).sqrt()

    def outward(self, y: Tensor) -> Tensor:
        radii = self._radii(y)
        units = self._matrices(y) * (radii.tanh() / radii)
        root = eye(self.n, units)
        rows = []
        for w, radius in zip(units.split(1, -2), radii.split(1, -2), strict=True):
            rows.append(w @ root)
            root = root - w.mH * rows[-1] / (1 + 1 / radius.cosh())
        return as_pairs(torch.cat(rows, -2)).flatten(-3)

    def inward(self, x: Tensor) -> Tensor:
        rest = self._matrices(x)
        rows = []
        for _ in range(self.n):
            w, rest = rest[..., :1, :], rest[..., 1:, :]
            length = (as_pairs(w).square().sum((-1, -2))[..., None] + 1e-16).sqrt()
            rows.append(w * (length.atanh() / length))
            shrinkage = (1 - length.square()).sqrt()
            rest = rest + (rest @ w.mH) * w / (shrinkage * (1 + shrinkage))
        return as_pairs(torch.cat(rows, -2)).flatten(-3)

    def log_volume(self, y: Tensor) -> Tensor:
        radii = self._radii(y)[..., 0]
        across = (2 * self.n - 1) * (radii.tanh() / radii).log().sum(-1)
        return across + log_cosh(radii) @ self._powers.to(y)

    def representable(self, y: Tensor) -> Tensor:
        return self._radii(y).sum((-1, -2)) < self.max_radius

    def entry_margins(self, x: Tensor) -> Tensor:
        if self.n == 1:
            return 1 - (dot(x, x) + 1e-300).sqrt()
        return 1 - torch.linalg.svdvals(self._matrices(x))[..., :1]

    def other_metrics(self) -> list[Piece]:
        return [Contractions(self.n, invariant=True)]

    def _invariant_product(self, first: Tensor, second: Tensor, x: Tensor) -> Tensor:
        """Re tr((I - Z Z*)^-1 U (I - Z* Z)^-1 V*)."""
        u, v, z = map(self._matrices, (first, second, x))
        left = torch.linalg.solve_ex(eye(self.n, z) - z @ z.mH, u)[0]
        right = torch.linalg.solve_ex(eye(self.n, z) - z.mH @ z, v.mH)[0]
        return (left * right.mT).real.sum((-1, -2))

    def for_paths(self) -> Piece:
        if self._invariant:
            return Remetrised(self, self._invariant_product).scaled(self.factors[0][0])
        return super().for_paths()


class RealFactor(Wrapper):
    """A real piece whose points users see as complex, since other factors of its product are."""

    def __init__(self, base: Piece) -> None:
        super().__init__(base)
        self.size = 2 * base.size
        self.is_identity = False

    def outward(self, y: Tensor) -> Tensor:
        return as_pairs(self.base.outward(y)).flatten(-2)

    def inward(self, x: Tensor) -> Tensor:
        return self.base.inward(x[..., ::2])

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return self.base.push(y, v[..., ::2].contiguous())

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return as_pairs(self.base.pull(y, v)).flatten(-2)

    def holds(self, x: Tensor) -> Tensor:
        is_real = norm(x[..., 1::2]) <= self.precision * norm(x)
        return is_real[..., 0] & self.base.holds(x[..., ::2])

    def representative(self, x: Tensor) -> Tensor:
        return as_pairs(self.base.representative(x[..., ::2])).flatten(-2)

    def for_paths(self) -> Piece:
        return RealFactor(self.base.for_paths())

    def unfolded(self, scales: Tensor) -> Piece:
        return RealFactor(self.base.unfolded(scales))

    def scaled(self, scale: float) -> Piece:
        return RealFactor(self.base.scaled(scale))
