"""Equations as papers print them, with answers from closed forms, quadrature or a grid."""

from functools import cache, partial

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.positive_reals import PositiveReals
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from .exact import Law, midpoints
from .moving_problems import NORTH, SHARES, Moving
from .steady_problems import Problem, columns

LINE = Euclidean(1)
CYLINDER = ProductManifold([Hypersphere(1), LINE], point_ndim=1)


def _by_quantiles(law, observe, n=200_000):
    """The law of the observables of one coordinate, whose own law is SciPy's."""
    return Law.weighted(observe(law.ppf(midpoints(0, 1, n))[:, None]), np.ones(n))


def kramers(length=1.0, time=1.0):
    """Position and velocity in a double well, in these units."""
    units = np.array([length, length / time])

    def drift(z):
        x, v = z.T
        return torch.stack([v, 4 / time**2 * x * (1 - x**2 / length**2) - v / time], 1)

    def observe(z):
        x, v = (z / units).T
        return columns(x, x**2, v, v**2, x * v, np.abs(x) < 0.1)

    def solve():
        x, v = (line.ravel() for line in np.meshgrid(midpoints(-2, 2, 800), midpoints(-3, 3, 120)))
        return Law.weighted(
            observe(columns(x, v) * units), np.exp(-4 * (x**2 - 1) ** 2 - 2 * v**2), False
        )

    noise = [[0.0], [units[1] * np.sqrt(0.5 / time)]]
    return Problem(Euclidean(2), {"drift": drift, "noise": noise}, observe, solve)


def pendulum(force, friction):
    """The answer expands the law in Fourier modes and Hermite functions, as Risken does."""

    def drift(z):
        cos, sin, v = z.T
        return torch.stack([-sin * v, cos * v, force - sin - friction * v], 1)

    def observe(z):
        return columns(z, z[:, 2] ** 2)

    def solve(n_waves=24, n_levels=160):
        thermal = np.sqrt(1 / 2)
        waves = np.arange(-n_waves, n_waves + 1)
        size = len(waves)
        shift = sparse.eye(size, k=-1)
        push = force * sparse.eye(size) - (shift - shift.T) / 2j
        lower = sparse.diags(np.sqrt(np.arange(1.0, n_levels)), 1)
        operator = (
            -thermal * sparse.kron(lower + lower.T, sparse.diags(1j * waves))
            + sparse.kron(lower.T, push) / thermal
            - friction * sparse.kron(lower.T @ lower, sparse.eye(size))
        ).tolil()
        operator[n_waves, n_waves] = 1
        right = np.eye(1, size * n_levels, n_waves)[0]
        c = sparse.linalg.spsolve(operator.tocsc(), right + 0j).reshape(n_levels, size)
        turn, double = c[0, n_waves - 1], c[0, n_waves - 2].real
        _, first, second, _, fourth = c[:5, n_waves].real
        square = 1 + 2**0.5 * second
        means = np.array([turn.real, turn.imag, thermal * first, thermal**2 * square])
        top = thermal**4 * (24**0.5 * fourth + 6 * square - 3)
        squares = np.array([(1 + double) / 2, (1 - double) / 2, means[3], top])
        return Law.moments(means, np.sqrt(squares - means**2))

    return Problem(CYLINDER, {"drift": drift, "sigma": (0, np.sqrt(friction))}, observe, solve)


def trapped_swimmer():
    def drift(z):
        return torch.cat([0 * z[:, :2], 3 * z[:, :2] - z[:, 2:]], 1)

    return Problem(
        ProductManifold([Hypersphere(1), Euclidean(2)]),
        {"drift": lambda z: drift(z.flatten(1)).reshape(z.shape), "sigma": (1, 0)},
        lambda z: columns((z[:, 1] ** 2).sum(1), (z[:, 0] * z[:, 1]).sum(1), z[:, 1]),
        lambda: Law.moments([6, 2, 0, 0], np.nan),
    )


def _square_root_arguments(s):
    return {
        "drift": lambda r: 0.5 * (0.04 - r),
        "noise": lambda r: s * r.sqrt()[..., None],
        "calculus": "ito",
    }


def _powers(r):
    return columns(r, r**2, np.sqrt(r))


def square_root(s):
    law = stats.gamma(0.04 / s**2, scale=s**2)
    return Problem(
        PositiveReals(), _square_root_arguments(s), _powers, partial(_by_quantiles, law, _powers)
    )


def square_root_in_time(s):
    def at(t):
        scale = s**2 * (1 - np.exp(-t / 2)) / 2
        law = stats.ncx2(0.08 / s**2, 0.03 * np.exp(-t / 2) / scale, scale=scale)
        return {"t": t}, _by_quantiles(law, _powers, 20_000)

    arguments = {**_square_root_arguments(s), "initial": [0.03], "end_time": 2.0}
    return Moving(PositiveReals(), arguments, _powers, lambda: [at(t) for t in 2 * SHARES])


def geometric(calculus, growth=0.3, s=0.6):
    def observe(x):
        return columns(x, np.log(x), np.log(x) ** 2)

    def at(t):
        rate = growth - s**2 / 2 * (calculus == "ito")
        return {"t": t}, _by_quantiles(stats.lognorm(s * t**0.5, scale=np.exp(rate * t)), observe)

    arguments = {"drift": lambda x: growth * x, "noise": lambda x: s * x[..., None]}
    arguments.update(calculus=calculus, initial=[1.0], end_time=2.0)
    return Moving(PositiveReals(), arguments, observe, lambda: [at(t) for t in 2 * SHARES])


def _two_moments(x):
    return columns(x, x**2)


def against_the_wall():
    law = partial(_by_quantiles, stats.expon(scale=1 / 2), _two_moments)
    return Problem(PositiveReals(), {"drift": lambda x: 0 * x - 1}, _two_moments, law)


def wright_fisher(mutation=(0.6, 1.5, 2.5)):
    alpha = np.array(mutation)

    def noise(x):
        return torch.diag_embed(x.sqrt()) - x[:, :, None] * x.sqrt()[:, None]

    def solve():
        laws = [_by_quantiles(stats.beta(a, alpha.sum() - a), _powers) for a in alpha]
        return laws[0] + laws[1] + laws[2]

    drift = lambda x: (torch.tensor(alpha) - alpha.sum() * x) / 2  # noqa: E731
    return Problem(
        CategoricalDistributions(2),
        {"drift": drift, "noise": noise, "calculus": "ito"},
        lambda x: columns(*(_powers(x[:, [i]].clip(0)) for i in range(3))),
        solve,
    )


def on_a_grid(edges, velocity, diffusivity, start, times, observe):
    """The laws of dp/dt = (D p' - u p)' between reflecting ends, by finite volumes."""
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    spread, push = diffusivity(edges[1:-1]) / width**2, velocity(edges[1:-1]) / (2 * width)
    moves = sparse.diags([spread + push, spread - push], [-1, 1])
    operator = (moves - sparse.diags(np.ravel(moves.sum(0)))).tocsc()
    masses = np.maximum(0, 1 - np.abs(centres - start) / width)
    laws = []
    for t, gap in zip(times, np.diff(times, prepend=0), strict=True):
        masses = expm_multiply(gap * operator, masses)
        laws.append(({"t": t}, Law.weighted(observe(centres[:, None]), masses)))
    return laws


def corrugated():
    def observe(x):
        return columns(x, x**2, np.sin(5 * x))

    def solve():
        edges = np.linspace(-16, 16, 1602)
        return on_a_grid(
            edges, np.zeros_like, lambda x: 1 + 0.9 * np.sin(5 * x), 0, 10 * SHARES, observe
        )

    arguments = {"diffusion": lambda x: (2 + 1.8 * (5 * x).sin())[..., None]}
    return Moving(LINE, {**arguments, "initial": [0.0], "end_time": 10.0}, observe, cache(solve))


_BETWEEN_WALLS = {"drift": lambda x: 0 * x - 1.5, "reflecting": lambda x: (x[:, 0] - 1).abs() - 1}


def two_walls():
    law = partial(_by_quantiles, stats.truncexpon(6, scale=1 / 3), _two_moments)
    return Problem(LINE, _BETWEEN_WALLS, _two_moments, law)


def two_walls_in_time():
    def solve():
        edges = np.linspace(0, 2, 201)
        return on_a_grid(
            edges, lambda x: 0 * x - 1.5, lambda x: 0 * x + 0.5, 1.705, 2 * SHARES, _two_moments
        )

    return Moving(
        LINE, {**_BETWEEN_WALLS, "initial": [1.705], "end_time": 2.0}, _two_moments, solve
    )


def spin_torque(w, second=1.0):
    """The height follows an equation of its own. A unit of time is so many ``second``s."""

    def drift(m):
        x, y, z = m.T
        return torch.stack([-w * z * y, w * z * x, z - 2], 1) / second

    def solve(degree=160):
        z, weights = np.polynomial.legendre.leggauss(2 * degree)
        scales = np.sqrt(np.arange(degree) + 1 / 2)
        values = np.polynomial.legendre.legvander(z, degree - 1) * scales
        slopes = np.polynomial.legendre.legval(z, np.polynomial.legendre.legder(np.diag(scales))).T
        flux = ((z - 2)[:, None] * values - slopes / 120) * ((1 - z**2) * weights)[:, None]
        laws = []
        for t in 4 * SHARES:
            masses = weights * (values @ expm_multiply(t * slopes.T @ flux, scales))
            means = [masses @ z, masses @ z**2, 0, 0]
            squares = [means[1], masses @ z**4, (1 - means[1]) / 2, (1 - means[1]) / 2]
            laws.append(
                ({"t": t * second}, Law.moments(means, np.sqrt(squares - np.square(means))))
            )
        return laws

    arguments = {"drift": drift, "sigma": (60 * second) ** -0.5, "initial": NORTH}
    observe = lambda m: columns(m[:, 2], m[:, 2] ** 2, m[:, :2])  # noqa: E731
    return Moving(Hypersphere(2), {**arguments, "end_time": 4 * second}, observe, solve)


def tilted_circle_density(angles, n=4000):
    """The steady density and current of da = (1 - 3 sin a) dt + sqrt(2) dW."""

    def unnormalised(a):
        ahead = a[:, None] + midpoints(0, 2 * np.pi, n)
        return np.exp(a[:, None] + 3 * np.cos(a)[:, None] - ahead - 3 * np.cos(ahead)).mean(1)

    total = 2 * np.pi * unnormalised(midpoints(0, 2 * np.pi, 256)).mean()
    return unnormalised(angles) / total, (1 - np.exp(-2 * np.pi)) / (2 * np.pi * total)


def tilted_circle():
    def drift(x):
        return (1 - 3 * x[:, 1:]) * torch.stack([-x[:, 1], x[:, 0]], 1)

    def solve():
        a = midpoints(0, 2 * np.pi, 1000)
        return Law.weighted(columns(np.cos(a), np.sin(a)), tilted_circle_density(a)[0])

    return Problem(Hypersphere(1), {"drift": drift, "sigma": 2**0.5}, columns, solve)


PRINTED = {
    "Kramers": kramers,
    "Kramers in SI units": partial(kramers, 2e-9, 3e-12),
    "pendulum": partial(pendulum, 0.4, 0.5),
    "running pendulum": partial(pendulum, 0.3, 0.1),
    "trapped swimmer": trapped_swimmer,
    **{f"square root, s={s}": partial(square_root, s) for s in (0.08, 0.2, 0.3)},
    "against the wall": against_the_wall,
    "Wright-Fisher": wright_fisher,
    "two walls": two_walls,
    "tilted circle": tilted_circle,
}
PRINTED_IN_TIME = {
    **{f"square root in time, s={s}": partial(square_root_in_time, s) for s in (0.08, 0.2, 0.3)},
    **{
        f"geometric, {calculus}": partial(geometric, calculus)
        for calculus in ("ito", "stratonovich")
    },
    "corrugated": corrugated,
    "two walls in time": two_walls_in_time,
    **{f"spin torque, w={w}": partial(spin_torque, w) for w in (0, 50)},
    "spin torque in SI units": partial(spin_torque, 50, 2.3e-10),
}
