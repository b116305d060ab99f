"""Exact laws by quadrature. Nothing here imports the package."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import integrate, optimize, special
from scipy.spatial.transform import Rotation


@dataclass
class Law:
    """The mean and deviation of each observable, and its distribution where that is known."""

    mean: np.ndarray
    deviation: np.ndarray
    #: For each observable, a function that returns its nodes and their levels, or None.
    cdfs: list

    @classmethod
    def weighted(cls, values, weights, distributions=True):
        """From the observables (n, J) at quadrature nodes."""
        values, weights = values.reshape(len(weights), -1) * 1.0, weights / weights.sum()
        mean = weights @ values
        cdfs = [cache(partial(_cdf, c, weights)) if distributions else _unknown for c in values.T]
        return cls(mean, np.sqrt(weights @ (values - mean) ** 2), cdfs)

    @classmethod
    def moments(cls, mean, deviation):
        mean, deviation = np.broadcast_arrays(np.atleast_1d(mean), deviation)
        return cls(mean, deviation, [_unknown] * len(mean))

    def __add__(self, other):
        return Law(
            np.r_[self.mean, other.mean],
            np.r_[self.deviation, other.deviation],
            self.cdfs + other.cdfs,
        )

    def __mul__(self, copies):
        return Law(np.tile(self.mean, copies), np.tile(self.deviation, copies), self.cdfs * copies)

    def error(self, values):
        """The worst gap of a mean, in standard deviations: the samples' where NaN."""
        deviation = np.where(np.isnan(self.deviation), values.std(0), self.deviation)
        return float(np.max(np.abs(values.mean(0) - self.mean) / deviation))

    def deviation_error(self, values):
        return float(np.max(np.abs(values.std(0) / self.deviation - 1)))

    def distance(self, values):
        """The worst Kolmogorov-Smirnov distance, over the known distributions."""
        gaps = [
            np.abs(np.searchsorted(np.sort(column), cdf[0]) / len(column) - cdf[1]).max()
            for column, tabulate in zip(values.T, self.cdfs, strict=True)
            if (cdf := tabulate()) is not None
        ]
        return float(max(gaps, default=0.0))


def _unknown():
    return None


def _cdf(values, weights):
    nodes, index = np.unique(values.round(11), return_inverse=True)
    masses = np.bincount(index, weights)
    return None if len(nodes) <= 2 else (nodes, masses.cumsum() - masses / 2)


def midpoints(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def sphere_grid(n=600):
    """Points of S^2, n latitudes by 2n longitudes, and their areas."""
    z, weights = np.polynomial.legendre.leggauss(n)
    z, phi = np.meshgrid(z, midpoints(0, 2 * np.pi, 2 * n), indexing="ij")
    r = np.sqrt(1 - z**2)
    points = np.stack([r * np.cos(phi), r * np.sin(phi), z], -1).reshape(-1, 3)
    return points, np.repeat(weights, 2 * n) * np.pi / n


def lattice(n=832_040, stride=514_229):
    """A Fibonacci lattice in the unit square. Unlike a grid, it leaves no steps in a CDF."""
    return midpoints(0, 1, n), (np.arange(n) * stride % n + 0.25) / n


def gibbs_on_sphere(log_density, observe):
    """Return the law of the observables on S^2, and log Z."""
    u, v = lattice()
    z, phi = 2 * u - 1, 2 * np.pi * v
    points = np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], 1)
    logs = log_density(points)
    weights = 4 * np.pi / len(z) * np.exp(logs - logs.max())
    return Law.weighted(observe(points), weights), float(np.log(weights.sum()) + logs.max())


def zonal(n, log_density, observe=lambda s: s):
    """For a density of s = mu . x on the sphere in R^n: the law of observe(s), and log Z."""
    angle = midpoints(0, np.pi, 200_000)
    s = np.cos(angle)
    logs = log_density(s) + (n - 2) * np.log(np.sin(angle))
    log_ring = np.log(2) + (n - 1) / 2 * np.log(np.pi) - special.gammaln((n - 1) / 2)
    log_z = special.logsumexp(logs) + np.log(np.pi / len(angle)) + log_ring
    return Law.weighted(observe(s), np.exp(logs - logs.max())), float(log_z)


def driven_circle(drift, sigma, observe):
    """The steady law of d(angle) = drift dt + sigma dB, from its constant-flux integral."""
    n = 4000
    angle = 2 * np.pi * np.arange(2 * n + 1) / n
    phase = integrate.cumulative_simpson(2 * drift(angle) / sigma**2, x=angle, initial=0)
    windows = np.lib.stride_tricks.sliding_window_view(phase, n + 1)[:n]
    density = integrate.simpson(np.exp(phase[:n, None] - windows), axis=1)
    return Law.weighted(observe(angle[:n]), density)


def rotation_grid(n=64):
    """Rotations on a grid of Euler angles, and Haar weights that sum to one."""
    cos, weights = np.polynomial.legendre.leggauss(n)
    turn = midpoints(0, 2 * np.pi, n)
    angles = np.stack(np.meshgrid(turn, np.arccos(cos), turn, indexing="ij"), -1).reshape(-1, 3)
    haar = np.tile(np.repeat(weights, n), n)
    return Rotation.from_euler("ZYZ", angles).as_matrix(), haar / haar.sum()


def bingham_squares(concentrations):
    """The law of each x_i^2 under exp(sum l_i x_i^2), by inverting a Laplace transform."""
    rates = concentrations.max() - concentrations
    shift = optimize.brentq(lambda c: np.sum(0.5 / (rates + c)) - 1, 1e-9, len(rates))
    # A parabola through the saddle point, along which the integrand decays like a Gaussian.
    u = np.linspace(-60, 60, 24001)
    z = shift + 1j * u - 0.05 * u**2
    poles = rates + z[:, None]
    logs = z - 0.5 * np.log(poles).sum(1)
    weights = np.exp(logs - logs.real.max()) * (1j - 0.1 * u)
    second = (weights @ (0.5 / poles) / weights.sum()).real
    fourth = (weights @ (0.75 / poles**2) / weights.sum()).real
    return Law.moments(second, np.sqrt(fourth - second**2))


def surface_grid(position):
    """Points of the surface position(u, v), for u and v in [0, 1], and their areas."""
    u, v = lattice()
    h = 1e-6
    along_u = position(u + h, v) - position(u - h, v)
    along_v = position(u, v + h) - position(u, v - h)
    areas = np.linalg.norm(np.cross(along_u, along_v), axis=1) / (4 * h * h * len(u))
    return position(u, v), areas
