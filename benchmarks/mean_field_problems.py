"""Laws that act on themselves, and relaxation rates. The answers come from quadratures."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy import integrate, optimize, sparse, special

from .exact import Law, midpoints
from .moving_problems import SHARES, Moving
from .spectral import Spectral
from .steady_problems import Problem, columns, on_numpy, second_order, shear

SIGMA = 2**0.5
DIRECTION = {"m": lambda x: x}
ALIGNMENT = {"A": lambda x: x[:, :, None] * x[:, None]}
_COSINES, _WEIGHTS = special.roots_legendre(400)


@dataclass
class SelfConsistent(Problem):
    stable: bool = True


def aligning(x, A):
    return (A @ x[..., None])[..., 0]


def _along_mean(x):
    return columns(x @ x.mean(0) / np.linalg.norm(x.mean(0)))


def _nematic_order(x):
    axis = np.linalg.eigh(x.T @ x)[1][:, -1]
    return columns(1.5 * (x @ axis) ** 2 - 0.5)


def _zonal(size, exponent, values, low, high):
    """The law of ``values`` that is exp(exponent(s, cosines)), where s is their mean."""
    cosines = np.cos(angles := midpoints(0, np.pi, 4000))

    def law(s):
        weights = np.sin(angles) ** (size - 2) * np.exp(exponent(s, cosines))
        return Law.weighted(values(cosines), weights, distributions=False)

    return law(optimize.brentq(lambda s: law(s).mean[0] - s, low, high))


def flock(size, strength):
    """Kuramoto's oscillators on the circle, and Vicsek's flock on a sphere."""
    arguments = {"means": DIRECTION, "drift": lambda x, m: strength * m, "sigma": SIGMA}
    if strength <= size:
        return SelfConsistent(
            Hypersphere(size - 1),
            arguments,
            columns,
            lambda: Law.moments(np.zeros(size), size**-0.5),
        )
    solve = partial(_zonal, size, lambda s, c: strength * s * c, lambda c: c, 1e-3, 1)
    return SelfConsistent(Hypersphere(size - 1), arguments, _along_mean, solve)


def _legendre(cosines):
    return 1.5 * cosines**2 - 0.5


def nematic_strength(sharpness):
    """The alpha at which exp(sharpness cos^2) solves the Maier-Saupe equation, and its order."""
    weights = _WEIGHTS * np.exp(sharpness * _COSINES**2)
    order = weights @ _legendre(_COSINES) / weights.sum()
    return sharpness / order, order


def nematic_fold():
    return optimize.minimize_scalar(lambda s: nematic_strength(s)[0], (1, 2, 4)).fun


def nematic(alpha, stable=True):
    arguments = {"means": ALIGNMENT, "drift": lambda x, A: 2 * alpha * aligning(x, A)}
    if not stable:
        arguments["guess"] = {"A": np.diag([0.45, 0.275, 0.275])}
    bracket = (0.33, 1) if stable else (0.01, 0.33)
    solve = partial(_zonal, 3, lambda s, c: alpha * s * c**2, _legendre, *bracket)
    return SelfConsistent(
        Hypersphere(2), {**arguments, "sigma": SIGMA}, _nematic_order, solve, stable=stable
    )


def _pair_law(kernel, variance, values):
    """Iterate a zonal law under a kernel of the cosine, by the addition theorem."""
    table = special.eval_legendre(np.arange(60)[:, None], _COSINES)
    spectrum = (np.arange(60) + 0.5) * (table @ (_WEIGHTS * kernel(_COSINES)))
    weights = _WEIGHTS * np.exp(10 * values(_COSINES))
    for _ in range(500):
        potential = (spectrum * (table @ weights) / weights.sum()) @ table
        weights = _WEIGHTS * np.exp(-2 / variance * potential)
    return Law.weighted(values(_COSINES), weights, distributions=False)


def onsager(strength=40 / np.pi):
    def overlap(x, y):
        return strength * torch.linalg.cross(x, y).norm(dim=-1)

    solve = partial(_pair_law, lambda c: strength * np.sqrt(1 - c**2), 2, _legendre)
    return SelfConsistent(
        Hypersphere(2), {"interaction": overlap, "sigma": SIGMA}, _nematic_order, solve
    )


def attention():
    solve = partial(_pair_law, lambda c: -2 * np.exp(c), 1, lambda c: c)
    arguments = {"interaction": lambda x, y: -2 * (x * y).sum(-1).exp()}
    return SelfConsistent(Hypersphere(2), arguments, _along_mean, solve)


def _attitude_law(sharpness):
    angles = midpoints(0, np.pi, 4000)
    thirds = (1 + 2 * np.cos(angles)) / 3
    return Law.weighted(thirds, np.sin(angles / 2) ** 2 * np.exp(1.5 * sharpness * thirds), False)


def attitude_fold():
    return optimize.minimize_scalar(lambda s: s / _attitude_law(s).mean[0], (1, 2, 4)).fun


def attitude(rho=8.0):
    def observe(x):
        left, _, right = np.linalg.svd(x.mean(0))
        return columns((x * (left @ right)).sum((1, 2)) / 3)

    def solve():
        return _attitude_law(optimize.brentq(lambda s: rho * _attitude_law(s).mean[0] - s, 2, rho))

    arguments = {"means": DIRECTION, "log_density": lambda x, m: rho / 2 * (m * x).sum((1, 2))}
    return SelfConsistent(SpecialOrthogonal(3), arguments, observe, solve)


class Doi:
    """Aligning rods in shear, in spherical harmonics."""

    def __init__(self, peclet, degree=26):
        self.solver, pairs = Spectral(degree, SIGMA), np.transpose(np.triu_indices(3))
        units = [np.eye(3)[[i]].T * np.eye(3)[j] for i, j in pairs]
        units = [np.maximum(unit, unit.T) for unit in units]
        self._pulls = np.array([self.solver.transport(lambda x, u=u: 18 * x @ u) for u in units])
        self._still = self.solver.operator(on_numpy(lambda x: shear(x, peclet)))
        #: From coefficients to the upper triangle of A.
        self.moments = self.solver.integrals(lambda x: x[:, pairs[:, 0]] * x[:, pairs[:, 1]])
        self.arguments = {
            "means": ALIGNMENT,
            "drift": lambda x, A: 18 * aligning(x, A) + shear(x, peclet),
            "sigma": SIGMA,
        }

    def rolling(self):
        """The steady law across the plane of shear: A's upper triangle, and the slowest rate."""
        c = self.solver.steady(lambda x: 18 * x * [0.08, 0.08, 0.84])
        for _ in range(8):
            motion = self._still + np.tensordot(self.moments @ c, self._pulls, 1)
            jacobian = (motion + (self._pulls @ c).T @ self.moments)[1:, 1:]
            c[1:] -= np.linalg.solve(jacobian, (motion @ c)[1:])
        return self.moments @ c, -np.linalg.eigvals(jacobian).real.max()

    def path(self, times):
        """The coefficients, from the first axis."""
        still, *pulls = (
            sparse.csr_array(m * (np.abs(m) > 1e-9)) for m in (self._still, *self._pulls)
        )

        def rate(_, c):
            return still @ c + sum(
                a * (m @ c) for a, m in zip(self.moments @ c, pulls, strict=True)
            )

        start = self.solver.point(np.array([1.0, 0, 0]))
        return integrate.solve_ivp(
            rate, (0, max(times)), start / start[0], t_eval=times, rtol=1e-8, atol=1e-10
        ).y.T


def _alignments(x):
    return columns(x**2, x[:, 0] * x[:, 1])


def aligned_rods(peclet=15.0):
    doi = Doi(peclet)
    return SelfConsistent(
        Hypersphere(2),
        doi.arguments,
        _alignments,
        lambda: doi.solver.law(doi.path([15.0])[0], _alignments),
    )


def moving_rods(peclet, end_time):
    doi, times = Doi(peclet), SHARES * end_time

    def solve():
        path = doi.path(times)
        return [
            ({"t": t}, doi.solver.law(c, second_order)) for t, c in zip(times, path, strict=True)
        ]

    arguments = {**doi.arguments, "initial": np.array([1.0, 0, 0]), "end_time": end_time}
    return Moving(Hypersphere(2), arguments, second_order, solve)


def period_of(times, values):
    """The time between the last two upward crossings of the middle of their range."""
    values = values - (values[len(values) // 2 :].max() + values[len(values) // 2 :].min()) / 2
    rows = np.nonzero((values[:-1] < 0) & (values[1:] >= 0))[0]
    crossings = times[rows] - values[rows] * np.diff(times)[rows] / np.diff(values)[rows]
    return crossings[-1] - crossings[-2]


def oscillator_moments(strength, sigma, times):
    """E cos(k angle) for k = 0, 1, 2, ..., from the angle 0."""
    k = np.arange(60)

    def rate(_, c):
        return k * (strength * c[1] * (np.roll(c, 1) - np.r_[c[1:], 0]) - sigma**2 * k * c) / 2

    return integrate.solve_ivp(rate, (0, max(times)), np.ones(60), t_eval=times, rtol=1e-9).y.T


def synchronising(end_time=6.0, **coupling):
    def solve():
        times = SHARES * end_time
        return [
            ({"t": t}, Law.moments([c[1], 0, (1 + c[2]) / 2], np.nan))
            for t, c in zip(times, oscillator_moments(1.5, 1.0, times), strict=True)
        ]

    coupling = coupling or {"means": DIRECTION, "drift": lambda x, m: 1.5 * m}
    arguments = {**coupling, "initial": np.array([1.0, 0]), "end_time": end_time}
    return Moving(Hypersphere(1), arguments, lambda x: columns(x, x[:, 0] ** 2), solve)


MEAN_FIELDS = {
    "Kuramoto 1.5": partial(flock, 2, 1.5),
    "Kuramoto 3": partial(flock, 2, 3.0),
    "Kuramoto 4": partial(flock, 2, 4.0),
    "Vicsek 4": partial(flock, 3, 4.0),
    "Vicsek 5": partial(flock, 3, 5.0),
    "Vicsek on S9": partial(flock, 10, 14.0),
    "Maier-Saupe 7": partial(nematic, 7.0),
    "Maier-Saupe 7, unstable": partial(nematic, 7.0, False),
    "Maier-Saupe 8": partial(nematic, 8.0),
    "Maier-Saupe 10": partial(nematic, 10.0),
    "Onsager": onsager,
    "attention": attention,
    "body attitude": attitude,
    "Doi, aligned": aligned_rods,
}
MEAN_FIELDS_IN_TIME = {
    "Kuramoto in time": synchronising,
    "Kuramoto by pairs": partial(synchronising, interaction=lambda x, y: -1.5 * (x * y).sum(-1)),
    "Doi, tumbling": partial(moving_rods, 2.0, 20.0),
    "Doi, wagging": partial(moving_rods, 7.0, 10.0),
}


@cache
def sphere_rates(drift, k, degree=30):
    """The k slowest rates of a drift on S^2."""
    rates = -np.linalg.eigvals(Spectral(degree, SIGMA).operator(on_numpy(drift))[1:, 1:])
    return rates[np.lexsort((-rates.imag, rates.real.round(9)))][:k]


def _magnet(barrier):
    def drift(x):
        return 2 * barrier * x * x.new_tensor([0, 0, 1])

    arguments = {"potential": lambda x: -barrier * x[:, 2] ** 2, "sigma": SIGMA}
    return Hypersphere(2), arguments, partial(sphere_rates, drift, 1)


def _rods(x):
    return shear(x, 10)


#: A space, the arguments, and a function that returns the slowest rates.
RATES = {
    "S9, no drift": (Hypersphere(9), {}, lambda: np.full(10, 4.5)),
    "nanomagnet, barrier 5": _magnet(5),
    "nanomagnet, barrier 10": _magnet(10),
    "rods, Pe 10": (
        Hypersphere(2),
        {"drift": _rods, "sigma": SIGMA},
        partial(sphere_rates, _rods, 3),
    ),
}
