"""Positive definite matrices under the affine-invariant metric, by their logarithms."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, finite_or_zero, with_gradient
from geomstats_wanpf._complex import numbers_in, parts_of
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.piece import Piece


def _shrink(gaps: Tensor) -> Tensor:
    """(d / 2) / sinh(d / 2), which is 1 at 0."""
    half = gaps.abs().clamp(min=1e-8) / 2
    return half / half.sinh()


def _gaps(values: Tensor) -> Tensor:
    """Return the differences (..., n, n) between all pairs of values."""
    return values[..., :, None] - values[..., None, :]


class Logarithms(Piece):
    """X = exp(Y), where y holds the symmetric or Hermitian matrix Y in an orthonormal basis.

    These are normal coordinates at the identity, in which heat stays nearly Gaussian. In the
    eigenvectors of Y, the metric stretches the entry (i, j) by sinh(d / 2) / (d / 2), where d is
    the gap between the eigenvalues i and j. The volume is the product of those factors over i < j,
    to the power ``beta``, which is 1 for real entries and 2 for complex ones.
    """

    measure = "the affine-invariant volume"
    curved = True
    has_heat_step = True
    weighted = True
    reach = 1.0

    #: The largest norm of Y at which users' functions are called.
    max_log: float = 150.0

    def __init__(self, n: int, beta: int = 1) -> None:
        rows, columns = torch.triu_indices(n, n)
        units = torch.nn.functional.one_hot(rows * n + columns, n * n).double().unflatten(1, (n, n))
        basis = units + units.mT
        if beta == 2:
            is_off = rows != columns
            basis = torch.cat([basis + 0j, 1j * (units - units.mT)[is_off]])
            rows, columns = (torch.cat([own, own[is_off]]) for own in (rows, columns))
        super().__init__(Flat(len(rows)), beta * n * n)
        #: An orthonormal basis of the matrices Y, and the entry that each of its rows varies.
        self._basis = torch.nn.functional.normalize(parts_of(basis.flatten(1)), dim=1)
        self._rows = rows
        self._columns = columns
        self.n = n
        self._beta = beta

    def _square(self, x: Tensor) -> Tensor:
        return numbers_in(x, self._beta).unflatten(-1, (self.n, self.n))

    def _matrix(self, y: Tensor) -> Tensor:
        return self._square(y @ self._basis.to(y))

    def _coordinates(self, matrix: Tensor) -> Tensor:
        flat = parts_of(matrix.flatten(-2))
        return flat @ self._basis.to(flat).T

    def _spectrum(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.linalg.eigh(self._matrix(finite_or_zero(y.detach())))

    def outward(self, y: Tensor) -> Tensor:
        x = torch.linalg.matrix_exp(self._matrix(y))
        return parts_of(((x + x.mH) / 2).flatten(-2))

    def inward(self, x: Tensor) -> Tensor:
        values, vectors = self._spectrum(x @ self._basis.to(x).T)
        y = self._coordinates((vectors * values.log()[..., None, :]) @ vectors.mH)

        def pull_back(_: Tensor, cotangent: Tensor) -> Tensor:
            # Autograd through eigh divides by the gaps. This derivative is its own adjoint.
            basis = self._basis.to(y)
            return self.push(y, cotangent @ basis) @ basis

        return with_gradient(y, x, pull_back)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        """Differentiate the matrix logarithm along v, by the Daleckii-Krein formula.

        In the eigenvectors of X, it multiplies the entry (i, j) by the divided difference (log x_i
        - log x_j) / (x_i - x_j) of the eigenvalues.
        """
        logs, vectors = self._spectrum(y)
        rates = _shrink(_gaps(logs)) * (-(logs[..., :, None] + logs[..., None, :]) / 2).exp()
        turned = vectors.mH @ self._square(v) @ vectors
        return self._coordinates(vectors @ (rates * turned) @ vectors.mH)

    def log_volume(self, y: Tensor) -> Tensor:
        shrinkages = _shrink(_gaps(torch.linalg.eigvalsh(self._matrix(y))))
        return -self._beta / 2 * shrinkages.log().sum((-1, -2))

    def representable(self, y: Tensor) -> Tensor:
        return y.norm(dim=-1) < self.max_log

    def root(self, y: Tensor) -> Tensor:
        """Its columns are the basis, turned to the eigenvectors and shrunk by their gaps."""
        logs, vectors = self._spectrum(y)
        rows = self._rows.to(y.device)
        columns = self._columns.to(y.device)
        shrinkage = _shrink(logs[..., rows] - logs[..., columns])[..., None, :]
        if self._beta == 2:
            each = vectors[..., None, :, :]
            return (
                self._coordinates(each @ self._square(self._basis.to(y)) @ each.mH).mT * shrinkage
            )
        first = vectors[..., rows, :]
        second = vectors[..., columns, :]
        turned = first[..., rows] * second[..., columns] + first[..., columns] * second[..., rows]
        halves = torch.where(rows == columns, math.sqrt(0.5), y.new_ones(len(rows)))
        return turned * halves[:, None] * (halves * shrinkage)

    def heated(self, y: Tensor, normal: Tensor, variance: Tensor) -> Tensor:
        """Follow the geodesic to X^(1/2) exp(A) X^(1/2), for a normal matrix A.

        Its covariance is h (1 - h Ric / 6), as that of the heat kernel is in normal coordinates.
        The Ricci curvature is -beta n / 4 on traceless matrices, and zero on the identity.
        """
        identity = eye(self.n, y)
        kick = self._matrix(variance.sqrt() * normal)
        mean = kick.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] * identity
        widening = (1 + self._beta * self.n / 24 * variance).sqrt()[..., None]
        logs, vectors = self._spectrum(y)
        root = (vectors * (logs[..., None, :] / 2).exp()) @ vectors.mH
        factor = root @ torch.linalg.matrix_exp((mean + widening * (kick - mean)) / 2)
        left, values, _ = torch.linalg.svd(factor.where(factor.isfinite(), identity))
        return self._coordinates((left * 2 * values.log()[..., None, :]) @ left.mH)

    def laplacian(self, y: Tensor) -> Tensor:
        """Return Lap Y. It has the eigenvectors of Y, and the eigenvalues repel in pairs.

        A gap d adds beta (coth(d / 2) / 2 - (d / 4) / sinh(d / 2)^2) to the larger, and takes it
        from the smaller.
        """
        logs, vectors = self._spectrum(y)
        gaps = _gaps(logs)
        apart = gaps.abs().clamp(min=1e-4)
        pushes = gaps * (0.5 / (apart / 2).tanh() - _shrink(apart).square() / apart) / apart
        return self._coordinates((vectors * pushes.sum(-1)[..., None, :]) @ vectors.mH) * self._beta
