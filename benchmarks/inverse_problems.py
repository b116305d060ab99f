"""Models with unknowns, and data from them that shares no code with the product."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from scipy import linalg, stats

from .data_laws import LAWS, directions, on_circle, on_sphere, rods_log_density
from .steady_problems import shear


@dataclass
class Snapshot:
    """``scores`` gives the derivatives of the log density in the unknowns, up to constants."""

    space: object
    arguments: dict
    truth: np.ndarray
    draw: Callable
    scores: Callable | None = None

    def bound(self, n, n_draws=200_000):
        """The Cramer-Rao bound on the deviation of each unknown."""
        scores = self.scores(self.draw(n_draws, np.random.default_rng(12345)))
        return np.sqrt(np.diag(np.linalg.inv(np.atleast_2d(np.cov(scores.T)))) / n)


def rods(pe=10.0):
    ahead, behind = rods_log_density(pe + 0.01), rods_log_density(pe - 0.01)
    law = on_sphere(2, rods_log_density(pe))
    arguments = {"unknowns": {"pe": 1.0}, "drift": shear, "sigma": 2**0.5}
    return Snapshot(
        law.space, arguments, np.array([pe]), law.draw, lambda x: (ahead(x) - behind(x)) / 0.02
    )


def bingham(size, span=5.0):
    """The unknowns are the upper triangle of a traceless matrix, but for its last entry."""
    frame = stats.special_ortho_group(size, seed=0).rvs()
    matrix = frame * np.linspace(-span / 2, span / 2, size) @ frame.T
    rows, columns = (index[:-1] for index in np.triu_indices(size))
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    basis[rows == columns, -1, -1] = -1
    flat = torch.from_numpy(basis.reshape(len(basis), -1))

    def log_density(x, a):
        return ((a @ flat).reshape(-1, size, size) * x[:, :, None] * x[:, None]).sum((1, 2))

    def scores(x):
        return (x[:, :, None] * x[:, None]).reshape(len(x), -1) @ flat.numpy().T

    def draw(n, rng):
        kept = []
        while sum(map(len, kept)) < n:
            x = directions(8 * n, size, rng)
            kept.append(x[np.log(rng.random(len(x))) < (x @ matrix * x).sum(1) - span / 2])
        return np.concatenate(kept)[:n]

    arguments = {"unknowns": {"a": np.zeros(len(basis))}, "log_density": log_density}
    return Snapshot(Hypersphere(size - 1), arguments, matrix[rows, columns], draw, scores)


def von_mises_fisher(size, kappa):
    """Concentrated, so that polynomials of a high degree can single out its tail."""
    direction = np.ones(size) / size**0.5
    law = stats.vonmises_fisher(direction, kappa)
    arguments = {"unknowns": {"h": np.zeros(size)}, "log_density": lambda x, h: (h * x).sum(1)}
    return Snapshot(Hypersphere(size - 1), arguments, kappa * direction, law.rvs, lambda x: x)


def matrix_fisher():
    law = LAWS["fisher-SO3"]()
    arguments = {
        "unknowns": {"F": np.zeros((3, 3))},
        "log_density": lambda r, F: (F * r).sum((1, 2)),
    }
    return Snapshot(
        law.space, arguments, np.diag([5.0, 2, 1]).ravel(), law.draw, lambda r: r.reshape(-1, 9)
    )


def student(freedom=3.0):
    """Heavy tails, and a model that is not linear in its unknowns. ``tail`` is 1 / freedom."""

    def log_density(x, centre, scale, tail):
        return -(1 + tail) / (2 * tail) * (tail * ((x[:, 0] - centre) / scale) ** 2).log1p()

    def scores(x):
        at = np.array([1 / freedom, 10.0, 2.0])

        def log_prob(tail, *rest):
            return stats.t(1 / tail, *rest).logpdf(x[:, 0])

        ends = [[log_prob(*(at + sign * move)) for sign in (1, -1)] for move in 1e-4 * np.eye(3)]
        return np.transpose([(ahead - behind) / 2e-4 for ahead, behind in ends])

    arguments = {"unknowns": {"tail": 0.2, "centre": 9.0, "scale": 1.0}, "log_density": log_density}
    return Snapshot(
        Euclidean(1),
        arguments,
        np.array([1 / freedom, 10, 2]),
        lambda n, rng: 10 + 2 * rng.standard_t(freedom, (n, 1)),
        scores,
    )


def quartic():
    """A tilted double well on the line."""
    truth = np.array([0.3, -2.0, 0.0, 1.0])
    grid = np.linspace(-4, 4, 20001)
    cumulative = np.cumsum(np.exp(-(grid[:, None] ** np.arange(1, 5)) @ truth))

    def draw(n, rng):
        return np.interp(cumulative[-1] * rng.random((n, 1)), cumulative, grid)

    arguments = {
        "unknowns": {"c": np.zeros(4)},
        "potential": lambda x, c: (c * x ** torch.arange(1, 5)).sum(1),
        "sigma": 2**0.5,
    }
    return Snapshot(Euclidean(1), arguments, truth, draw, lambda x: x ** np.arange(1, 5))


def with_data(model, draw):
    """A wrong model: that of another problem, with these data."""
    return Snapshot(model.space, model.arguments, model.truth, draw)


SNAPSHOTS = {
    "rods": rods,
    "bingham-S2": lambda: bingham(3),
    "bingham-S9": lambda: bingham(10),
    "fisher-SO3": matrix_fisher,
    "vmf-S1-8": lambda: von_mises_fisher(2, 8),
    "vmf-S2-50": lambda: von_mises_fisher(3, 50),
    "student": student,
    "quartic": quartic,
}
WRONG_MODELS = {
    "bingham for rods": lambda: with_data(bingham(3), rods().draw),
    "rods for bingham": lambda: with_data(rods(), bingham(3).draw),
    "student for quartic": lambda: with_data(student(), lambda n, rng: 10 + quartic().draw(n, rng)),
}


@dataclass
class Tracks:
    """``step`` maps points, a duration and a generator to new points, with a negligible bias."""

    space: object
    arguments: dict
    truth: np.ndarray
    start: Callable
    step: Callable
    relaxation_time: float
    longest_step: float

    def draw(self, n_tracks, times, rng):
        x = self.advance(self.start(n_tracks, rng), 3 * self.relaxation_time, rng)
        points = [x]
        for gap in np.diff(times):
            points.append(self.advance(points[-1], gap, rng))
        return self.observed(np.stack(points, 1))

    def advance(self, x, duration, rng):
        count = max(64, int(np.ceil(duration / self.longest_step)))
        for _ in range(count):
            x = self.step(x, duration / count, rng)
        return x

    def observed(self, x):
        return x


def spin(field=(0.5, 0.0, 2.0), sigma=0.8):
    """A spin that precesses about a field and is drawn toward it: dX = (h + h x X) dt + noise."""
    field = np.array(field)

    def drift(x, h):
        return h + torch.linalg.cross(h, x)

    def step(x, dt, rng):
        kick = sigma * dt**0.5 * rng.normal(size=x.shape)

        def move(y):
            v = (field + np.cross(field, y)) * dt + kick
            return v - y * (v * y).sum(1, keepdims=True)

        def unit(y):
            return y / np.linalg.norm(y, axis=1, keepdims=True)

        return unit(x + (move(x) + move(unit(x + move(x)))) / 2)

    arguments = {"unknowns": {"h": [0.0, 0.0, 1.0], "s": 1.0}, "drift": drift, "sigma": lambda s: s}
    return Tracks(
        Hypersphere(2),
        arguments,
        np.r_[field, sigma],
        lambda n, rng: directions(n, 3, rng),
        step,
        0.55,
        5e-4,
    )


class _Pendulum(Tracks):
    def observed(self, x):
        return np.concatenate([on_circle(x[..., 0]), x[..., 1:]], -1)


def pendulum(torque=0.4, friction=0.7, sigma=0.9):
    """Noise acts on the velocity alone."""

    def drift(x, torque, friction):
        cos, sin, v = x.unbind(1)
        return torch.stack([-sin * v, cos * v, torque - sin - friction * v], 1)

    def step(x, dt, rng):
        angle, v = x.T
        v = v + dt / 2 * (torque - np.sin(angle))
        angle = angle + dt / 2 * v
        decay = np.exp(-friction * dt)
        v = decay * v + sigma * np.sqrt((1 - decay**2) / (2 * friction)) * rng.normal(size=len(x))
        angle = angle + dt / 2 * v
        return np.stack([angle, v + dt / 2 * (torque - np.sin(angle))], 1)

    arguments = {
        "unknowns": {"torque": 0.0, "friction": 1.0, "s": 1.0},
        "drift": drift,
        "sigma": (0, lambda s: s),
    }
    space = ProductManifold([Hypersphere(1), Euclidean(1)], point_ndim=1)
    return _Pendulum(
        space,
        arguments,
        np.array([torque, friction, sigma]),
        lambda n, rng: np.zeros((n, 2)),
        step,
        2 / friction,
        0.01,
    )


def linear(size=10):
    """An Ornstein-Uhlenbeck process whose whole matrix is unknown. Its steps are exact."""
    matrix = -np.eye(size) + 0.5 * np.random.default_rng(0).normal(size=(size, size)) / size**0.5
    steady = linalg.solve_continuous_lyapunov(matrix, -np.eye(size))

    def step(x, dt, rng):
        decay = linalg.expm(dt * matrix)
        root = np.linalg.cholesky(steady - decay @ steady @ decay.T)
        return x @ decay.T + rng.normal(size=x.shape) @ root.T

    arguments = {"unknowns": {"A": -np.eye(size)}, "drift": lambda x, A: (A @ x[..., None])[..., 0]}
    return Tracks(
        Euclidean(size),
        arguments,
        matrix.ravel(),
        lambda n, rng: np.zeros((n, size)),
        step,
        1.0,
        np.inf,
    )


TRACKS = {"spin": spin, "pendulum": pendulum, "linear-R10": linear}
