"""The laws of group A, with exact draws and normalised densities that share no product code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from scipy import integrate, special, stats
from scipy.spatial.transform import Rotation

from .spaces import torus
from .spectral import Spectral
from .steady_problems import on_numpy, shear, well


def area(n):
    """That of the unit sphere in R^n."""
    return 2 * np.pi ** (n / 2) / special.gamma(n / 2)


def directions(n, size, rng):
    x = rng.normal(size=(n, size))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def on_circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1)


@dataclass
class Known:
    space: object
    draw: Callable
    log_prob: Callable


@dataclass
class Tilted:
    """A density against the uniform law, drawn by rejection and normalised by Monte Carlo."""

    space: object
    uniform: Callable
    volume: float
    log_density: Callable

    @cached_property
    def _summary(self):
        rng = np.random.default_rng(0)
        values = np.concatenate([self.log_density(self.uniform(2**18, rng)) for _ in range(32)])
        return values.max() + 0.05, special.logsumexp(values) + np.log(self.volume / len(values))

    def log_prob(self, x):
        return self.log_density(x) - self._summary[1]

    def draw(self, n, rng):
        kept = []
        while sum(map(len, kept)) < n:
            x = self.uniform(max(4 * n, 4096), rng)
            kept.append(x[np.log(rng.random(len(x))) < self.log_density(x) - self._summary[0]])
        return np.concatenate(kept)[:n]


def on_sphere(dim, log_density):
    return Tilted(
        Hypersphere(dim), lambda n, rng: directions(n, dim + 1, rng), area(dim + 1), log_density
    )


def von_mises_fisher(dim, kappa):
    law = stats.vonmises_fisher(np.eye(dim + 1)[0], kappa)
    return Known(Hypersphere(dim), lambda n, rng: law.rvs(n, random_state=rng), law.logpdf)


def on_rotations(log_density):
    def uniform(n, rng):
        return Rotation.from_quat(directions(n, 4, rng)).as_matrix()

    return Tilted(SpecialOrthogonal(3), uniform, 16 * np.sqrt(2) * np.pi**2, log_density)


def frames(n, rng):
    first, other = directions(n, 5, rng), rng.normal(size=(n, 5))
    other -= first * (first * other).sum(1, keepdims=True)
    return np.stack([first, other / np.linalg.norm(other, axis=1, keepdims=True)], 2)


def projectors(n, rng):
    x = directions(n, 3, rng)
    return x[:, :, None] * x[:, None]


def chain(length=8, coupling=2.0):
    def draw(n, rng):
        bonds = rng.vonmises(0, coupling, (n, length - 1))
        return on_circle(np.c_[rng.uniform(0, 2 * np.pi, n), bonds].cumsum(1))

    log_z = length * np.log(2 * np.pi) + (length - 1) * np.log(special.i0(coupling))
    return Known(
        torus(length), draw, lambda x: coupling * (x[:, 1:] * x[:, :-1]).sum((1, 2)) - log_z
    )


def washboard():
    """The constant-flux solution for the angular drift 1 - 1.5 sin a."""
    grid = np.linspace(-np.pi, np.pi, 1001)
    ahead = grid[:, None] + grid + np.pi
    rise = 2 * (ahead - grid[:, None]) + 3 * (np.cos(ahead) - np.cos(grid[:, None]))
    values = np.log(integrate.simpson(np.exp(-rise), axis=1))
    return on_sphere(1, lambda x: np.interp(np.arctan2(x[:, 1], x[:, 0]), grid, values))


def rods_log_density(pe, degree=24):
    """Up to a constant: a polynomial on the sphere, from a Galerkin solve."""
    solver = Spectral(degree, 2**0.5)
    return solver.interpolant(solver.steady(on_numpy(lambda x: shear(x, pe))))


def coupled_angles(x):
    return 2 * x[:, 0, 0] + 3 * x[:, 1, 0] + x[:, 0, 1] * x[:, 1, 1]


LAWS = {
    "double-well": lambda: on_sphere(2, lambda x: -8 * well(x)),
    "tilted-well": lambda: on_sphere(2, lambda x: -8 * well(x, 0.1)),
    "uniform-S9": lambda: on_sphere(9, lambda x: 0 * x[:, 0]),
    "vmf-S1": lambda: von_mises_fisher(1, 2),
    "vmf-S2": lambda: von_mises_fisher(2, 2),
    "vmf-S2-500": lambda: von_mises_fisher(2, 500),
    "vmf-S9": lambda: von_mises_fisher(9, 10),
    "T2": lambda: Tilted(
        torus(2),
        lambda n, rng: on_circle(rng.uniform(0, 2 * np.pi, (n, 2))),
        4 * np.pi**2,
        coupled_angles,
    ),
    "chain-T8": chain,
    "uniform-SO3": lambda: on_rotations(lambda r: 0 * r[:, 0, 0]),
    "fisher-SO3": lambda: on_rotations(lambda r: r.diagonal(0, 1, 2) @ [5.0, 2, 1]),
    "stiefel": lambda: Tilted(
        Stiefel(5, 2), frames, 2**0.5 * area(5) * area(4), lambda x: 8 * x[:, 0, 0]
    ),
    "grassmannian": lambda: Tilted(
        Grassmannian(3, 1), projectors, 4 * np.pi, lambda q: 5 * q[:, 2, 2]
    ),
    "washboard": washboard,
    "rods": lambda: on_sphere(2, rods_log_density(10)),
}
