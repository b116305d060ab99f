"""Problems in time, and families of problems, with exact answers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from scipy import special

from . import steady_problems
from .exact import Law
from .spaces import torus
from .spectral import Spectral
from .steady_problems import columns, on_numpy, second_order, shear, well

NORTH = np.array([0.0, 0.0, 1.0])
#: Shares of the end time at which errors are measured. None but the last is a training time.
SHARES = np.array([0.05, 0.083, 0.137, 0.29, 0.41, 0.577, 0.73, 0.891, 1.0])


@dataclass
class Moving:
    """``solve`` returns pairs of keyword arguments for ``sample`` and the exact law there."""

    space: object
    arguments: dict
    observe: Callable
    solve: Callable


def on_sphere(terms, start, end_time, sigma, degree=24, order=2.0, **arguments):
    def solve():
        solver, times = Spectral(degree, sigma, order), SHARES * end_time
        path = solver.evolve([(scale, on_numpy(drift)) for scale, drift in terms], start, times)
        return [({"t": t}, solver.law(c, second_order)) for t, c in zip(times, path, strict=True)]

    initial = "uniform" if start is None else start
    arguments.update(initial=initial, end_time=end_time, sigma=sigma, fractional_order=order)
    return Moving(Hypersphere(2), arguments, second_order, solve)


def driven(drift, start, end_time, sigma, degree=24):
    return on_sphere([(lambda t: 1, drift)], start, end_time, sigma, degree, drift=drift)


def heat(space, start, rate, end_time, metric="embedding"):
    """The mean decays as exp(-rate t / 2). Deviations are not known, so the samples' are used."""

    def solve():
        means = [np.exp(-rate * t / 2) * start.ravel() for t in SHARES * end_time]
        return [
            ({"t": s * end_time}, Law.moments(m, np.nan))
            for s, m in zip(SHARES, means, strict=True)
        ]

    return Moving(space, {"initial": start, "end_time": end_time, "metric": metric}, columns, solve)


def spin(x):
    return 2 * np.pi * torch.stack([-x[:, 1], x[:, 0], 0 * x[:, 0]], 1)


def along(axis):
    return lambda x: torch.eye(3, dtype=x.dtype)[axis].expand(x.shape)


def precession(x):
    """Landau-Lifshitz-Gilbert with damping 0.2, in a field along z with an easy z axis."""
    field = (6 + 3 * x[:, 2:]) * along(2)(x)
    return -torch.linalg.cross(x, field) + 0.2 * field


def turning_field():
    terms = [(lambda t: 4 * np.cos(3 * t), along(0)), (lambda t: 4 * np.sin(3 * t), along(1))]

    def potential(x, t):
        return -4 * (torch.cos(3 * t) * x[:, 0] + torch.sin(3 * t) * x[:, 1])

    return on_sphere(terms, NORTH, 3.0, 1.0, potential=potential)


def nanomagnet():
    terms = [(lambda t: 1, lambda x: 10 * x[:, 2:] * along(2)(x))]
    return on_sphere(terms, NORTH, 5.0, 2**0.5, 20, potential=lambda x: -5 * x[:, 2] ** 2)


def fractional_heat(end_time=1.0):
    degrees = np.arange(400)

    def observe(x):
        return columns(*(special.eval_legendre(k, x[:, 2]) for k in (1, 2, 3)))

    def solve():
        z, weights = special.roots_legendre(3000)
        laws = []
        for t in SHARES * end_time:
            series = (2 * degrees + 1) * np.exp(-t / 2 * (degrees * (degrees + 1.0)) ** 0.75)
            density = np.polynomial.legendre.legval(z, series)
            laws.append(({"t": t}, Law.weighted(observe(columns(z, z, z)), density * weights)))
        return laws

    arguments = {"initial": NORTH, "end_time": end_time, "fractional_order": 1.5}
    return Moving(Hypersphere(2), arguments, observe, solve)


TRANSIENT = {
    "heat S2": lambda: on_sphere([], NORTH, 2.0, 1.0),
    "heat S9": lambda: heat(Hypersphere(9), np.eye(10)[0], 9, 0.5),
    "heat T3": lambda: heat(torus(3), np.tile([1.0, 0.0], (3, 1)), 1, 4.0),
    "heat SO3": lambda: heat(SpecialOrthogonal(3), np.eye(3), 1, 3.0),
    "heat SO3, own metric": lambda: heat(SpecialOrthogonal(3), np.eye(3), 2, 2.0, "space"),
    "heat Stiefel(4,2)": lambda: heat(Stiefel(4, 2), np.eye(4)[:, :2], 2.5, 1.5),
    "heat Stiefel(4,2), own metric": lambda: heat(Stiefel(4, 2), np.eye(4)[:, :2], 3, 1.5, "space"),
    "fast rotation": lambda: driven(spin, np.array([1.0, 0.0, 0.0]), 3.0, 0.4, 32),
    "start-up of shear": lambda: driven(lambda x: shear(x, 10), None, 0.5, 2**0.5),
    "nanomagnet": nanomagnet,
    "fractional heat": fractional_heat,
    "precession": lambda: driven(precession, np.array([0.8, 0.0, -0.6]), 3.0, 0.5, 32),
    "turning field": turning_field,
}


def family(problem_at, places, parameters, **arguments):
    """A family of steady problems, judged at some places in its box."""
    names, example = list(parameters), problem_at(*places[0])

    def solve():
        return [
            ({"parameters": dict(zip(names, p, strict=True))}, problem_at(*p).law) for p in places
        ]

    return Moving(example.space, {"parameters": parameters, **arguments}, example.observe, solve)


def field_and_noise():
    def problem_at(field, noise):
        return steady_problems.on_sphere(lambda x: 2 * (field * x[:, 0] + x[:, 2] ** 2) / noise**2)

    return family(
        problem_at,
        [(-1, 0.5), (1, 0.5), (-1, 2), (1, 2), (0.13, 0.56), (-0.45, 0.8), (0.8, 1.4)],
        {"field": (-1, 1), "noise": (0.5, 2)},
        potential=lambda x, field: -field * x[:, 0] - x[:, 2] ** 2,
        sigma=lambda noise: noise,
    )


def start_up_family():
    def solve():
        solved = [
            (pe, driven(lambda x, pe=pe: shear(x, pe), None, 0.5, 2**0.5).solve())
            for pe in (1, 2.3, 9, 20)
        ]
        return [
            ({**at, "parameters": {"pe": pe}}, law) for pe, laws in solved for at, law in laws[::2]
        ]

    arguments = {"initial": "uniform", "end_time": 0.5, "drift": shear, "sigma": 2**0.5}
    return Moving(Hypersphere(2), {**arguments, "parameters": {"pe": (1, 20)}}, second_order, solve)


FAMILIES = {
    "rods, Pe 0 to 50": lambda: family(
        steady_problems.rods,
        [(0,), (0.7,), (3.1,), (10,), (23,), (41,), (50,)],
        {"pe": (0, 50)},
        drift=shear,
        sigma=2**0.5,
    ),
    "S9, k 0.5 to 50": lambda: family(
        lambda k: steady_problems.von_mises_fisher(9, k),
        [(0.5,), (1.3,), (4,), (10,), (27,), (43,), (50,)],
        {"k": (0.5, 50)},
        log_density=lambda x, k: k * x[:, 0],
    ),
    "double well, tilt -0.2 to 0.2": lambda: family(
        steady_problems.double_well,
        [(-0.2,), (-0.113,), (0,), (0.045,), (0.1,), (0.185,), (0.2,)],
        {"tilt": (-0.2, 0.2)},
        potential=well,
        sigma=0.5,
    ),
    "field and noise": field_and_noise,
    "start-up of shear, Pe 1 to 20": start_up_family,
    "S2, k 0.1 to 1000": lambda: family(
        lambda k: steady_problems.von_mises_fisher(2, k),
        [(0.1,), (0.7,), (3,), (17,), (140,), (700,), (1000,)],
        {"k": (0.1, 1000)},
        log_density=lambda x, k: k * x[:, 0],
    ),
}
