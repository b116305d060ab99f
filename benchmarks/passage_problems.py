"""First passages, rare regions and slow rates, with answers that share no code with the product."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from scipy import special
from scipy.integrate import cumulative_trapezoid

from geomstats_wanpf import Estimate, FirstPassage, TransientWANPFSampler, WANPFSampler

from .printed_problems import spin_torque

ROOT_TWO = 2**0.5


@dataclass
class Question:
    #: Maps the keywords of an estimator, such as its seed, to a list of estimates.
    ask: Callable
    exact: np.ndarray
    #: The relative errors that are allowed.
    limits: np.ndarray | float


def between(x, log_density, diffusivity, start):
    """For dX with the generator (p D f')' / p on a grid: the chance of leaving by the right end."""
    scale = cumulative_trapezoid(
        np.exp(log_density.min() - log_density) / diffusivity, x, initial=0
    )
    return np.interp(start, x, scale / scale[-1])


def mean_time_to_the_right(x, log_density, diffusivity, start):
    """The same, reflected at the left end: its mean time to the right one."""
    density = np.exp(log_density - log_density.max())
    slopes = cumulative_trapezoid(density, x, initial=0) / (density * diffusivity)
    total = cumulative_trapezoid(slopes, x, initial=0)
    return total[-1] - np.interp(start, x, total)


def pole(dim):
    return np.eye(dim + 1)[0]


def decision_cdf(t, drift, start, width, n_terms=400):
    """The chance that start + drift t + W has reached 0 before ``width`` by the times t."""
    k = np.arange(1, n_terms + 1)[:, None]
    rates = drift**2 / 2 + (k * np.pi / width) ** 2 / 2
    terms = np.pi / width**2 * np.exp(-drift * start) * k * np.sin(k * np.pi * start / width)
    ever = np.expm1(2 * drift * (width - start)) / np.expm1(2 * drift * width)
    return ever - (terms / rates * np.exp(-rates * t)).sum(0)


DECISION = {
    "space": Euclidean(1),
    "absorbing": {"lower": lambda x: -x[:, 0], "upper": lambda x: x[:, 0] - 2},
    "initial": [0.8],
}


def decision():
    times = np.array([0.2, 0.5, 1, np.inf])

    def ask(**settings):
        passage = FirstPassage(**DECISION, drift=torch.ones_like, **settings).fit()
        return [passage.probability(name, t=times) for name in ("lower", "upper")]

    exact = np.concatenate([decision_cdf(times, 1, 0.8, 2), decision_cdf(times, -1, 1.2, 2)])
    return Question(ask, exact, np.where(exact > 0.05, 0.01, 0.1))


def disc():
    """The mean time, and the mean cosine of the exit angle, which is von Mises."""

    def ask(**settings):
        passage = FirstPassage(
            Euclidean(2),
            absorbing=lambda x: x.norm(dim=1) - 2,
            initial=[0.0, 0.0],
            drift=lambda x: x.new_tensor([1.5, 0]).expand_as(x),
            **settings,
        ).fit()
        cosines = np.asarray(passage.sample(50_000).points)[:, 0] / 2
        return [passage.mean_time(), Estimate(cosines.mean(), cosines.std() / len(cosines) ** 0.5)]

    ratio = special.iv(1, 3) / special.iv(0, 3)
    return Question(ask, np.array([2 * ratio / 1.5, ratio]), 0.01)


def cap(dim=99, height=0.5):
    def ask(**settings):
        absorbing = lambda x: -height - x[:, 0]  # noqa: E731
        start = np.roll(pole(dim), 1)
        passage = FirstPassage(Hypersphere(dim), absorbing=absorbing, initial=start, **settings)
        return [passage.fit().mean_time()]

    z = np.linspace(-0.9, height, 100_001)
    exact = mean_time_to_the_right(z, (dim / 2 - 1) * np.log1p(-z * z), (1 - z * z) / 2, 0)
    return Question(ask, np.array([exact]), 0.1)


def committor():
    heights = np.array([0.5, 0.2, 0, -0.2])
    starts = np.stack([np.sqrt(1 - heights**2), 0 * heights, heights], 1)

    def ask(**settings):
        passage = FirstPassage(
            Hypersphere(2),
            log_density=lambda x: 10 * x[:, 2] ** 2 + x[:, 2],
            absorbing={"north": lambda x: x[:, 2] - 0.8, "south": lambda x: -0.8 - x[:, 2]},
            initial=starts[2],
            **settings,
        )
        return [passage.fit().probability("south", start=starts)]

    z = np.linspace(-0.8, 0.8, 20_001)
    exact = 1 - between(z, 10 * z * z + z, 1 - z * z, heights)
    return Question(ask, exact, np.where(exact > 0.05, 0.01, 0.1))


def driven_wells(dim, b):
    """The drift turns around the first axis, so the first coordinate has an equation of its own."""

    def drift(x):
        first = [2 * b * x[:, :1] + 0.4, -5 * x[:, 2:3], 5 * x[:, 1:2]]
        return torch.cat([*first, 0 * x[:, 3:]], 1)

    z = np.linspace(-1 + 1e-9, 1 - 1e-9, 400_001)
    log_density = b * z * z + 0.4 * z + (dim / 2 - 1) * np.log1p(-z * z)
    return {"space": Hypersphere(dim), "drift": drift, "sigma": ROOT_TWO}, z, log_density


def escape_from_a_well(dim, b):
    equation, z, log_density = driven_wells(dim, b)

    def ask(**settings):
        absorbing = lambda x: -0.5 - x[:, 0]  # noqa: E731
        passage = FirstPassage(**equation, absorbing=absorbing, initial=pole(dim), **settings)
        return [passage.fit().mean_time()]

    kept = z > -0.5
    mirrored = (-z[kept][::-1], log_density[kept][::-1], (1 - z * z)[kept][::-1])
    return Question(ask, np.array([mean_time_to_the_right(*mirrored, -1)]), 0.1)


def _weight_of_the_right(equation, exact):
    def ask(**settings):
        return [WANPFSampler(**equation, **settings).fit().probability(lambda x: x[:, 0])]

    return Question(ask, np.array([exact]), 0.01 / exact)


def weights_of_wells(dim, b):
    equation, z, log_density = driven_wells(dim, b)
    return _weight_of_the_right(equation, special.softmax(log_density)[z > 0].sum())


def maier_stein(variance, tilt=0.0):
    def drift(point):
        x, y = point.T
        return torch.stack([x - x**3 - 10 * x * y * y + tilt, -(1 + x * x) * y], 1)

    return {"space": Euclidean(2), "drift": drift, "sigma": variance**0.5}


def maier_stein_time(variance, exact):
    """The answer is from a solve on a grid."""

    def ask(**settings):
        ends = {"absorbing": lambda x: x[:, 0] - 0.5, "initial": [-1.0, 0.0]}
        return [FirstPassage(**maier_stein(variance), **ends, **settings).fit().mean_time()]

    return Question(ask, np.array([exact]), 0.1)


def write_errors():
    """The answers are from a Legendre series for the height."""
    problem = spin_torque(50)

    def ask(**settings):
        arguments = {**problem.arguments, "end_time": 12.0, **settings}
        sampler = TransientWANPFSampler(problem.space, **arguments).fit()
        return [sampler.probability(lambda m: m[:, 2], t=[4.0, 8.0, 12.0])]

    return Question(ask, np.array([0.0307, 9.79e-6, 3.08e-9]), 0.1)


def rates(equation, *exact):
    """Complex rates are compared in each part."""

    def ask(**settings):
        sampler = WANPFSampler(**equation, **settings).fit()
        found = sampler.relaxation_rates()
        parts = (np.real(found.value), np.abs(np.imag(found.value)))
        return [Estimate(part, found.standard_error) for part in parts[: len(exact)]]

    return Question(ask, np.array(exact), 0.03)


def reversal_rate(b):
    """Twice the flux over the equator, divided by the mass of a well. It is right to exp(-b)."""
    z = np.linspace(0, 1 - 1e-7, 400_001)
    density = np.exp(b * (z * z - 1))
    beyond = cumulative_trapezoid(density[::-1], -z[::-1], initial=0)[::-1]
    slopes = beyond / ((1 - z * z) * density)
    times = cumulative_trapezoid(slopes, z, initial=0)
    return density.sum() / (density @ times)


def reversal(b):
    equation = {"space": Hypersphere(2), "potential": lambda x: -b * x[:, 2] ** 2}
    return rates({**equation, "sigma": ROOT_TWO}, reversal_rate(b))


def mueller_brown(point):
    """The potential of Mueller and Brown (1979)."""
    heights, a, b, c, x0, y0 = point.new_tensor(
        [
            [-200, -100, -170, 15],
            [-1, -1, -6.5, 0.7],
            [0, 0, 11, 0.6],
            [-10, -10, -6.5, 0.7],
            [1, 0, -0.5, -1],
            [0, 0.5, 1.5, 1],
        ]
    )
    x, y = point[:, :1] - x0, point[:, 1:] - y0
    return (a * x * x + b * x * y + c * y * y).exp() @ heights


def limit_cycle():
    def drift(x):
        return (1 - x.square().sum(1, keepdim=True)) * x + 5 * torch.stack([-x[:, 1], x[:, 0]], 1)

    return rates({"space": Euclidean(2), "drift": drift, "sigma": 0.2}, 0.0209, 5.0)


def open_chain(n=12):
    space = ProductManifold([Hypersphere(1) for _ in range(n)])
    log_density = lambda x: 10 * (x[:, 1:] * x[:, :-1]).sum((1, 2))  # noqa: E731
    return rates({"space": space, "log_density": log_density}, 1 / (2 * n))


QUESTIONS = {
    "decision": decision,
    "disc": disc,
    "cap of S99": cap,
    "committor": committor,
    "escape, S2": partial(escape_from_a_well, 2, 20),
    "escape, S9": partial(escape_from_a_well, 9, 29.1),
    "Maier-Stein, 0.05": partial(maier_stein_time, 0.05, 1054),
    "Maier-Stein, 0.025": partial(maier_stein_time, 0.025, 9.67e5),
    "write errors": write_errors,
    "weights, S2": partial(weights_of_wells, 2, 20),
    "weights, S9": partial(weights_of_wells, 9, 29.1),
    "weights, Maier-Stein, 0.05": lambda: _weight_of_the_right(maier_stein(0.05, 0.005), 0.5602),
    "weights, Maier-Stein, 0.025": lambda: _weight_of_the_right(maier_stein(0.025, 0.005), 0.6124),
    **{f"reversal, b={b}": partial(reversal, b) for b in (25, 30, 40, 60)},
    "Mueller-Brown": lambda: rates(
        {"space": Euclidean(2), "potential": mueller_brown, "sigma": 30**0.5}, 1.555
    ),
    "limit cycle": limit_cycle,
    "open chain": open_chain,
}
