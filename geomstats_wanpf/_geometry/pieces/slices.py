"""Quotients as a density sees them: by a slice, which holds one point of each fibre.

A law that is sharp on the quotient is a thin tube in the total space, but a plain peak on a slice.
Each slice has the image of the total space's volume, and follows its paths in that space.
"""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import norm
from geomstats_wanpf._geometry.charts.rotors import orthonormalised
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.fibres import Factors, KleinCover, TotalSpace
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._geometry.product import Product
from geomstats_wanpf._geometry.sphere import Sphere, log_sphere_area
from geomstats_wanpf._geometry.stiefel import Rotations


def _generic_basis(n: int, *, centred: bool, disorder: float = 0.3) -> Tensor:
    """Orthonormal rows in R^n: all n of them, or those orthogonal to the constant vector.

    A slice is singular where a point has no extent along the first rows. These are slow waves, in
    which an outline is largest, with a chirp added, so that no symmetry puts a law there.
    """
    index = torch.arange(n, dtype=torch.float64)
    phases = 2 * math.pi * (index[:, None] + 0.3) / n * ((index + 1) // 2)
    waves = (phases - math.pi / 2 * (index % 2)).cos()
    columns = waves + disorder * ((index[:, None] + 1).square() * (index + 1)).cos()
    if centred:
        columns[:, 0] = 1
    return orthonormalised(columns).T[int(centred) :]


class Slice(Piece):
    """It follows its paths in the piece ``total``."""

    weighted = True
    reach = 1.0

    def __init__(self, inner: Product | Flat, total: Piece) -> None:
        super().__init__(inner, total.size)
        self._total = total
        self.measure = total.measure
        self.is_quotient = total.is_quotient

    def representative(self, x: Tensor) -> Tensor:
        return self._total.representative(x)

    def for_paths(self) -> Piece:
        return self._total

    def scaled(self, scale: float) -> Piece:
        twin = copy.copy(self)
        twin._total = self._total.scaled(scale)
        twin.factors = [(scale * own, False) for own, _ in self.factors]
        twin.measure = twin._total.measure
        twin.log_constant = self.log_constant + twin._total.log_constant - self._total.log_constant
        return twin


class _Triangles(Slice):
    """Matrices C'T Q with m columns, for a fixed basis C, a lower trapezoidal T and a rotation Q.

    The first ``n_positive`` entries of the diagonal of T are exp(a), and the inner point is its
    other entries, followed by a. By polar coordinates in each row, the flat volume is
    prod_i T_ii^(m - i) dT, for i = 1, ..., m, times the areas of the spheres that the rows turn in.
    """

    #: The largest a at which users' functions are called.
    max_log: float = 100.0

    def __init__(
        self, total: Piece, basis: Tensor, m: int, n_positive: int, on_sphere: bool = False
    ) -> None:
        rows, columns = torch.tril_indices(len(basis), m)
        is_positive = (rows == columns) & (rows < n_positive)
        places = rows * m + columns
        self._places = torch.cat([places[~is_positive], places[is_positive]])
        self._sizes = [len(places) - n_positive, n_positive]
        inner = Product([Sphere(self._sizes[0]), Flat(n_positive)], (len(places),))
        super().__init__(inner if on_sphere else Flat(len(places)), total)
        self._basis = basis
        self._m = m
        self._powers = torch.arange(m, m - n_positive, -1, dtype=torch.float64)
        areas = sum(log_sphere_area(m - row) for row in range(n_positive))
        self.log_constant = total.log_constant + areas

    def _matrix(self, y: Tensor) -> Tensor:
        """C'T, flat."""
        free, logs = y.split(self._sizes, -1)
        zeros = y.new_zeros(*y.shape[:-1], len(self._basis) * self._m)
        triangle = zeros.index_copy(
            -1, self._places.to(y.device), torch.cat([free, logs.exp()], -1)
        )
        return (self._basis.to(y).T @ triangle.unflatten(-1, (-1, self._m))).flatten(-2)

    def _coordinates(self, triangle: Tensor) -> Tensor:
        free, positive = triangle.flatten(-2)[..., self._places].split(self._sizes, -1)
        return torch.cat([free, positive.log()], -1)

    def log_volume(self, y: Tensor) -> Tensor:
        return y[..., self._sizes[0] :] @ self._powers.to(y)

    def representable(self, y: Tensor) -> Tensor:
        return (y[..., self._sizes[0] :].abs() < self.max_log).all(-1)


class Forms(_Triangles):
    """Matrices (k, m) modulo SO(m), which acts on their rows."""

    def __init__(self, total: TotalSpace, k: int, m: int, *, on_sphere: bool = False) -> None:
        super().__init__(total, _generic_basis(k, centred=on_sphere), m, m - 1, on_sphere)

    def outward(self, y: Tensor) -> Tensor:
        return self._matrix(y)

    def inward(self, x: Tensor) -> Tensor:
        rows = self._basis.to(x) @ x.unflatten(-1, (-1, self._m))
        return self._coordinates(rows @ Rotations(self._m).retract(rows[..., : self._m, :].mT))

    def holds(self, x: Tensor) -> Tensor:
        return self._total.holds(x) & self.inward(x).isfinite().all(-1)


class Shapes(Forms):
    """Kendall's (1984) shapes: centred forms of unit size.

    The free entries of T lie on a unit sphere, and a point is T / |T|. That central projection
    multiplies the volume by |T|^(-(k - 1) m).
    """

    def __init__(self, total: TotalSpace, k: int, m: int) -> None:
        super().__init__(total, k, m, on_sphere=True)

    def outward(self, y: Tensor) -> Tensor:
        x = self._matrix(y)
        return x / norm(x)

    def inward(self, x: Tensor) -> Tensor:
        free, logs = super().inward(x).split(self._sizes, -1)
        return torch.cat([free / norm(free), logs - norm(free).log()], -1)

    def log_volume(self, y: Tensor) -> Tensor:
        squares = (2 * y[..., self._sizes[0] :]).exp().sum(-1)
        return super().log_volume(y) - len(self._basis) * self._m / 2 * squares.log1p()


class FixedRank(_Triangles):
    """Positive semidefinite matrices Y Y' (n, n), for Y (n, k) modulo O(k)."""

    def __init__(self, n: int, k: int) -> None:
        self._factors = Factors(n, k, self._lift)
        super().__init__(self._factors, _generic_basis(n, centred=False), k, k)

    def outward(self, y: Tensor) -> Tensor:
        return self._factors.outward(self._matrix(y))

    def inward(self, x: Tensor) -> Tensor:
        """T is the leading columns of the Cholesky factor of C X C'."""
        basis = self._basis.to(x)
        matrix = x.unflatten(-1, (len(basis), -1))
        rows = basis[: self._m] @ (matrix + matrix.mT) @ basis.T / 2
        corner, failed = torch.linalg.cholesky_ex(rows[..., : self._m])
        corner = corner.masked_fill((failed > 0)[..., None, None], math.nan)
        return self._coordinates(torch.linalg.solve_triangular(corner, rows, upper=False).mT)

    def _lift(self, x: Tensor) -> Tensor:
        return self._matrix(self.inward(x))


class KleinSquare(Slice):
    """The Klein bottle, cut open into a cylinder. Its point is (Phi(a), angle / 2 pi)."""

    #: Beyond this, Phi(a) rounds to an end of its range.
    max_score: float = 8.0

    def __init__(self) -> None:
        super().__init__(Product([Flat(1), Sphere(2)], (3,)), KleinCover())
        self.log_constant = -3 / 2 * math.log(2 * math.pi)
        self.wraps = True

    def outward(self, y: Tensor) -> Tensor:
        turns = torch.atan2(y[..., 2], y[..., 1]) / (2 * math.pi)
        return torch.stack([torch.special.ndtr(y[..., 0]), turns % 1], -1)

    def inward(self, x: Tensor) -> Tensor:
        along, turns = self._total.outward(self._total.inward(x)).unbind(-1)
        angles = 2 * math.pi * turns
        scores = torch.special.ndtri(along.clamp(1e-14, 1 - 1e-14))
        return torch.stack([scores, angles.cos(), angles.sin()], -1)

    def log_volume(self, y: Tensor) -> Tensor:
        return -y[..., 0].square() / 2

    def representable(self, y: Tensor) -> Tensor:
        return y[..., 0].abs() < self.max_score
