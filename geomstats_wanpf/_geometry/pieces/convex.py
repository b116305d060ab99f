"""Convex open sets, unfolded onto all of R^n so that no draw can leave them."""

import math

import torch
from scipy.linalg import helmert
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._complex import numbers_in, parts_of
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.affine import Affine, Mirrored
from geomstats_wanpf._geometry.pieces.logarithms import Logarithms
from geomstats_wanpf._geometry.pieces.piece import Piece
from geomstats_wanpf._random import Random


def log_cosh(y: Tensor) -> Tensor:
    return torch.logaddexp(y, -y) - math.log(2)


class Convex(Piece):
    """A convex open set, as the image of all of R^n.

    That map sends the boundary to infinity, which suits a density. But under the flat metric paths
    reach the boundary, so they are followed in the entries themselves, and are reflected there.
    """

    measure = "the flat volume of the independent entries"
    weighted = True
    reach = 1.0

    #: The largest logarithm of an entry. Functions may still square it.
    max_log: float = 300.0
    #: The inner spread of the points from which the affine span of the set is found.
    sample_spread: float = 0.5
    #: How many such points are drawn, beyond twice the dimension.
    n_spare_points: int = 64

    def entry_margins(self, x: Tensor) -> Tensor:
        """Concave functions (..., F) of a user's point, which are all positive inside."""
        raise NotImplementedError

    def _unfolding(self, scales: Tensor) -> Piece | None:
        """See `Piece.unfolded`. A bounded set needs no change."""
        return self

    def for_paths(self) -> Piece:
        n = self.inner.dim
        points = self.outward(self.sample_spread * Random(0).normal(2 * n + self.n_spare_points, n))
        twin = Mirrored(
            Affine.through(points).by_entries(), self.entry_margins, points, self._unfolding
        )
        return twin.scaled(self.factors[0][0])


class Positive(Convex):
    """Points in which only the entries at ``places`` vary, and the rest are zero.

    The entries marked ``positive`` are exp(y), and the others are y. So the log Jacobian is the sum
    of y over the positive ones.
    """

    def __init__(self, size: int, places: Tensor, positive: Tensor) -> None:
        super().__init__(Flat(len(places)), size)
        self._places = places
        self._positive = positive
        self._bounded_places = places[positive]

    def outward(self, y: Tensor) -> Tensor:
        positive = self._positive.to(y.device)
        entries = torch.where(positive, (y * positive).exp(), y)
        zeros = y.new_zeros(*y.shape[:-1], self.size)
        return zeros.index_copy(-1, self._places.to(y.device), entries)

    def inward(self, x: Tensor) -> Tensor:
        entries = x[..., self._places]
        positive = self._positive.to(x.device)
        return torch.where(positive, torch.where(positive, entries, 1.0).log(), entries)

    def log_volume(self, y: Tensor) -> Tensor:
        return y[..., self._positive].sum(-1)

    def representable(self, y: Tensor) -> Tensor:
        return (y[..., self._positive].abs() < self.max_log).all(-1)

    def entry_margins(self, x: Tensor) -> Tensor:
        return x if len(self._bounded_places) == self.size else x[..., self._bounded_places]

    def _unfolding(self, scales: Tensor) -> Piece:
        return _SoftPositive(self.size, self._places, self._positive, scales)


class _SoftPositive(Positive):
    """The positive entries are s log(1 + exp(y)), so that a Gaussian has no heavy tail in them."""

    def __init__(self, size: int, places: Tensor, positive: Tensor, scales: Tensor) -> None:
        super().__init__(size, places, positive)
        self._scales = scales
        self.log_constant = float(scales.log().sum())

    def outward(self, y: Tensor) -> Tensor:
        soft = torch.logaddexp(y, torch.zeros_like(y))
        entries = self._scales.to(y) * torch.where(self._positive.to(y.device), soft, y)
        zeros = y.new_zeros(*y.shape[:-1], self.size)
        return zeros.index_copy(-1, self._places.to(y.device), entries)

    def inward(self, x: Tensor) -> Tensor:
        entries = x[..., self._places] / self._scales.to(x)
        positive = self._positive.to(x.device)
        rest = (-(-torch.where(positive, entries, 1.0)).expm1()).log()
        return entries + rest * positive

    def log_volume(self, y: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(y[..., self._positive]).sum(-1)


class Simplex(Convex):
    """The n positive numbers that sum to one, by their isometric log-ratio coordinates.

    With Helmert's contrasts C, x = softmax(y C) (Egozcue and others, 2003). The volume of the first
    n - 1 entries is sqrt(n) x_1 ... x_n dy.
    """

    def __init__(self, n: int) -> None:
        super().__init__(Flat(n - 1), n)
        self._contrasts = torch.from_numpy(helmert(n))
        self.log_constant = math.log(n) / 2

    def _logs(self, y: Tensor) -> Tensor:
        return (y @ self._contrasts.to(y)).log_softmax(-1)

    def outward(self, y: Tensor) -> Tensor:
        return (y @ self._contrasts.to(y)).softmax(-1)

    def inward(self, x: Tensor) -> Tensor:
        return x.log() @ self._contrasts.to(x).T

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return super().push(y, v - v.mean(-1, keepdim=True))

    def log_volume(self, y: Tensor) -> Tensor:
        return self._logs(y).sum(-1)

    def representable(self, y: Tensor) -> Tensor:
        return self._logs(y).amin(-1) > -2 * self.max_log

    def entry_margins(self, x: Tensor) -> Tensor:
        return x


class _Definite(Convex):
    """Positive definite matrices (n, n), by their Cholesky factors.

    Their entries are real if ``beta`` is 1, and complex if it is 2.
    """

    #: A Cholesky pivot below this share of its diagonal entry makes users' solvers fail.
    min_pivot: float = 1e-9

    def __init__(self, n: int, dim: int, beta: int = 1) -> None:
        super().__init__(Flat(dim), beta * n * n)
        self.n = n
        self.beta = beta
        self._rows, self._columns = torch.tril_indices(n, n, -1)

    def _factor(self, y: Tensor) -> Tensor:
        """Return the lower triangular L (..., n, n) for which the point is L L'."""
        raise NotImplementedError

    def _below(self, entries: Tensor) -> Tensor:
        """The strictly lower triangular matrices with these entries."""
        places = (self._rows * self.n + self._columns).to(entries.device)
        entries = numbers_in(entries, self.beta)
        matrix = entries.new_zeros(*entries.shape[:-1], self.n**2).index_copy(-1, places, entries)
        return matrix.unflatten(-1, (self.n, self.n))

    def _symmetric(self, x: Tensor) -> Tensor:
        matrix = numbers_in(x, self.beta).unflatten(-1, (self.n, self.n))
        return (matrix + matrix.mH) / 2

    def _cholesky(self, matrix: Tensor) -> Tensor:
        """Return the Cholesky factors, with NaN for a matrix that is not positive definite."""
        factor, failed = torch.linalg.cholesky_ex(matrix)
        return factor.masked_fill((failed > 0)[..., None, None], math.nan)

    def outward(self, y: Tensor) -> Tensor:
        factor = self._factor(y)
        product = factor @ factor.mH
        return parts_of(((product + product.mH) / 2).flatten(-2))

    def representable(self, y: Tensor) -> Tensor:
        squares = self._factor(y).abs().square()
        pivots = squares.diagonal(dim1=-2, dim2=-1)
        sized = pivots.log().abs() < self.max_log / 2
        shares = pivots / squares.sum(-1)
        is_fine = (sized & (shares > self.min_pivot)).all(-1)
        # Small pivots compound. Where they may have, each variable is tried as the last one.
        is_doubtful = is_fine & (shares.prod(-1) < self.min_pivot)
        if is_doubtful.any():
            doubtful = self._factor(y[is_doubtful])
            inverse = torch.linalg.solve_triangular(doubtful, eye(self.n, doubtful), upper=False)
            inflation = inverse.abs().square().sum(-2) * doubtful.abs().square().sum(-1)
            is_fine = is_fine.masked_scatter(is_doubtful, inflation.amax(-1) < 1 / self.min_pivot)
        return is_fine

    def entry_margins(self, x: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(self._symmetric(x))[..., :1]


class Covariances(_Definite):
    """Covariance matrices X = U diag(exp(2 a)) U*, where U is unit lower triangular.

    The inner point is a, followed by the entries of U below the diagonal. The flat volume of the
    independent entries of X is 2^n exp(sum_i 2 (1 + beta (n - i)) a_i) da dU, for i = 1, ..., n. If
    ``invariant``, the metric is the affine-invariant one, whose volume has the further factor
    2^(beta n (n - 1) / 4) det(X)^(-1 - beta (n - 1) / 2).
    """

    def __init__(self, n: int, invariant: bool = False, beta: int = 1) -> None:
        super().__init__(n, n + beta * n * (n - 1) // 2, beta)
        self._invariant = invariant
        self.log_constant = n * math.log(2)
        self._powers = 2 + 2 * beta * torch.arange(n - 1, -1, -1, dtype=torch.float64)
        if invariant:
            self._powers = self._powers - (2 + beta * (n - 1))
            self.measure = "the affine-invariant volume"
            self.log_constant += beta * n * (n - 1) / 4 * math.log(2)

    def _factor(self, y: Tensor) -> Tensor:
        return (self._below(y[..., self.n :]) + eye(self.n, y)) * y[..., None, : self.n].exp()

    def inward(self, x: Tensor) -> Tensor:
        factor = self._cholesky(self._symmetric(x))
        diagonal = factor.diagonal(dim1=-2, dim2=-1).real
        below = (factor / diagonal[..., None, :])[..., self._rows, self._columns]
        return torch.cat([diagonal.log(), parts_of(below)], -1)

    def log_volume(self, y: Tensor) -> Tensor:
        return y[..., : self.n] @ self._powers.to(y)

    def _unfolding(self, scales: Tensor) -> None:
        """None is known whose tails are light."""

    def other_metrics(self) -> list[Piece]:
        return [Covariances(self.n, invariant=True, beta=self.beta)]

    def for_paths(self) -> Piece:
        if self._invariant:
            return Logarithms(self.n, self.beta).scaled(self.factors[0][0])
        return super().for_paths()


class Correlations(_Definite):
    """Correlation matrices, by the inverse tanh of their partial correlations.

    This is the C-vine of Lewandowski, Kurowicka and Joe (2009). Each row of the Cholesky factor has
    unit length, and its entry j takes the share tanh(y_ij) of the length that the earlier entries
    leave. With columns counted from 0, the log Jacobian is -sum (n - j) log cosh(y_ij).
    """

    def __init__(self, n: int) -> None:
        super().__init__(n, n * (n - 1) // 2)

    def _factor(self, y: Tensor) -> Tensor:
        used = self._below(log_cosh(y))
        return (self._below(y.tanh()) + eye(self.n, y)) * (used - used.cumsum(-1)).exp()

    def _with_unit_diagonal(self, x: Tensor) -> Tensor:
        identity = eye(self.n, x)
        return self._symmetric(x) * (1 - identity) + identity

    def outward(self, y: Tensor) -> Tensor:
        return self._with_unit_diagonal(super().outward(y)).flatten(-2)

    def inward(self, x: Tensor) -> Tensor:
        factor = self._cholesky(self._with_unit_diagonal(x))
        left = factor.square().flip(-1).cumsum(-1).flip(-1)[..., self._rows, self._columns + 1]
        return (factor[..., self._rows, self._columns] / left.sqrt()).asinh()

    def log_volume(self, y: Tensor) -> Tensor:
        return -log_cosh(y) @ (self.n - self._columns).to(y)
