"""Problems on complex spaces and quotients, with exact answers."""

import numpy as np
import torch
from geomstats.geometry.complex_poincare_disk import ComplexPoincareDisk
from geomstats.geometry.hermitian import Hermitian
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.klein_bottle import KleinBottle
from geomstats.geometry.rank_k_psd_matrices import RankKPSDMatrices
from geomstats.geometry.siegel import Siegel
from geomstats.geometry.stiefel import Stiefel
from scipy import special, stats

from . import exact
from .exact import Law
from .moving_problems import SHARES, Moving
from .open_problems import of_scipy
from .spaces import kendall_shapes, special_unitary
from .steady_problems import Problem, columns, on_numpy


def complex_gaussian():
    covariance = np.array([[2, 0.5 + 0.5j, 0], [0.5 - 0.5j, 1, 0.2j], [0, -0.2j, 0.5]])
    precision = torch.tensor(np.linalg.inv(covariance))
    axes = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1j, 0], [1, 1, 0], [0, 1, 1j]])
    variances = np.einsum("ki,ij,kj->k", axes, covariance, axes.conj()).real

    def solve():
        normals = [stats.norm(0, (v / 2) ** 0.5) for v in variances]
        return of_scipy(*normals, *normals, *(stats.expon(0, v) for v in variances))

    return Problem(
        Hermitian(3),
        {"log_density": lambda z: -((z.conj() @ precision) * z).sum(1)},
        lambda z: columns((z @ axes.T).real, (z @ axes.T).imag, abs(z @ axes.T) ** 2),
        solve,
        lambda: np.log(np.pi**3 * np.linalg.det(covariance).real),
    )


def complex_wishart():
    def solve():
        return of_scipy(stats.gamma(5), stats.gamma(5)) + Law.moments(
            [0, 0, 20], [2.5**0.5] * 2 + [200**0.5]
        )

    return Problem(
        HPDMatrices(2),
        {"log_density": lambda x: 3 * x.logdet().real - torch.einsum("bii->b", x).real},
        lambda x: columns(
            x[:, 0, 0].real,
            x[:, 1, 1].real,
            x[:, 0, 1].real,
            x[:, 0, 1].imag,
            np.linalg.det(x).real,
        ),
        solve,
        lambda: np.log(np.pi * 24 * 6),
    )


def complex_heat():
    """The traceless part of log X moves in hyperbolic 3-space, where cosh is an eigenfunction."""

    def observe(x):
        logs = np.log(np.linalg.eigvalsh(x))
        return columns(logs.sum(1), logs.sum(1) ** 2, np.cosh(np.diff(logs) / 2))

    def law(t):
        rest = Law.moments([2 * t, np.exp(3 * t / 4)], [8**0.5 * t, np.nan])
        return of_scipy(stats.norm(0, (2 * t) ** 0.5)) + rest

    arguments = {"initial": np.eye(2), "end_time": 1.0, "metric": "space"}
    return Moving(HPDMatrices(2), arguments, observe, lambda: [({"t": t}, law(t)) for t in SHARES])


def siegel(n, power=2):
    """The squared length of each row and column has a beta law."""
    space = Siegel(n) if n > 1 else ComplexPoincareDisk()

    def log_density(z):
        z = z.reshape(-1, n, n)
        return power * (torch.eye(n) - z @ z.mH).logdet().real

    def observe(z):
        squares = abs(z.reshape(-1, n, n)) ** 2
        return columns(squares.sum(1), squares.sum(2), z.real, z.imag)

    def solve():
        entries = Law.moments(0, (2 * (2 * n + power)) ** -0.5) * (2 * n * n)
        return of_scipy(stats.beta(n, power + n)) * (2 * n) + entries

    orders = power + 1 + np.arange(n)
    log_z = n * n * np.log(np.pi) + (special.gammaln(orders) - special.gammaln(orders + n)).sum()
    return Problem(space, {"log_density": log_density}, observe, solve, lambda: log_z)


def watson(k, c):
    mode = np.random.default_rng(1).normal(size=(k, 2)) @ [1, 1j]
    mode = torch.tensor((mode - mode.mean()) / np.linalg.norm(mode - mode.mean()))

    def closeness(x):
        return ((x[..., 0] - 1j * x[..., 1]) @ mode).abs().square()

    s = exact.midpoints(0, 1, 200_000)
    weights = np.exp(c * (s - 1)) * (1 - s) ** (k - 3)
    area = 2 * np.pi ** (k - 1) / special.gamma(k - 1)
    return Problem(
        kendall_shapes(k, 2),
        {"log_density": lambda x: c * closeness(x)},
        lambda x: columns(on_numpy(closeness)(x)),
        lambda: Law.weighted(s, weights),
        lambda: c + np.log((k - 2) * area * weights.mean()),
    )


def orthogonal(c=0.7):
    return Problem(
        Stiefel(3, 3),
        {"log_density": lambda q: c * torch.linalg.det(q)},
        lambda q: columns(np.linalg.det(q), q),
        lambda: Law.moments(np.tanh(c), 1 / np.cosh(c)) + of_scipy(stats.uniform(-1, 2)) * 9,
        lambda: np.log(32 * 2**0.5 * np.pi**2 * np.cosh(c)),
    )


def rank_one():
    centre = torch.tensor([[1.0, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0]], dtype=torch.float64)

    def log_density(x):
        return -(x - centre).square().sum((1, 2)) / 2

    y = np.stack(np.meshgrid(*[exact.midpoints(-2.5, 2.5, 60)] * 3), -1).reshape(-1, 3)
    grid = y[:, :, None] * y[:, None]
    weights = np.exp(on_numpy(log_density)(grid))
    return Problem(
        RankKPSDMatrices(3, 1),
        {"log_density": log_density},
        columns,
        lambda: Law.weighted(grid, weights, distributions=False),
        lambda: np.log(125 * weights.mean()),
    )


def klein_bottle():
    return Problem(KleinBottle(), {}, columns, lambda: of_scipy(stats.uniform()) * 2, lambda: 0.0)


def su3(coupling=2.0):
    """By Weyl's formula, the eigenvalues' angles have the squared Vandermonde determinant."""
    a, b = (own.ravel() for own in np.meshgrid(*[exact.midpoints(0, 2 * np.pi, 200)] * 2))
    values = np.exp(1j * np.stack([a, b, -a - b], 1))
    traces = values.sum(1)
    weights = abs(values - np.roll(values, 1, 1)).prod(1) ** 2 * np.exp(coupling * traces.real)

    def observe(u):
        trace = np.trace(u, axis1=1, axis2=2)
        return columns(trace.real, trace.imag)

    return Problem(
        special_unitary(3),
        {"log_density": lambda u: coupling * torch.einsum("bii->b", u).real},
        observe,
        lambda: Law.weighted(columns(traces.real, traces.imag), weights, distributions=False),
        lambda: np.log(16 * 3**0.5 * np.pi**5 * weights.mean() / 6),
    )


OTHER_SPACES = {
    "complex Gaussian": complex_gaussian,
    "complex Wishart": complex_wishart,
    "heat on HPD2": complex_heat,
    "complex disk": lambda: siegel(1),
    "Siegel disk": lambda: siegel(2),
    "Watson, 5 landmarks": lambda: watson(5, 10.0),
    "Watson, 20 landmarks": lambda: watson(20, 2000.0),
    "O3": orthogonal,
    "rank one": rank_one,
    "Klein bottle": klein_bottle,
    "SU3": su3,
}
