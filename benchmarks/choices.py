"""Ratios within one run: python -m benchmarks.choices [names of the functions below]"""

import sys
from functools import partial

import numpy as np
import torch
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy import stats

from geomstats_wanpf import Training, adapt, simulate

from . import steady_problems as steady
from .moving_problems import FAMILIES, NORTH
from .spaces import Ellipsoid
from .spectral import Spectral
from .steady_problems import PROBLEMS
from .tools import fit, header, row, timed


def error(problem, sampler, n=1_000_000):
    return problem.law.error(problem.observe(sampler.sample(n, exact=False)))


def paper():
    problem = PROBLEMS["double well"]()
    header("Recipe", "Seed", "P(x > 0)", "Error", "Fit, s", "Verdict")
    for title, training in (("paper", Training.paper()), ("default", None)):
        for seed in range(3):
            sampler, seconds = fit(problem, seed, training=training)
            share = (sampler.sample(10**6)[:, 0] > 0).mean()
            row(
                title,
                seed,
                f"{share:.3f}",
                f"{error(problem, sampler):.3f}",
                f"{seconds:.1f}",
                sampler.report_.verdict,
            )


def harmonics():
    """The raw draws' error, as measured and as reported, and the time of the fit."""
    kinds = ("waves", "harmonics", "both")
    header("Problem", *kinds)
    for name in ("tilted well", "S9 k=10", "rods Pe=50"):
        problem = PROBLEMS[name]()
        fits = [fit(problem, training=Training(test_functions=kind)) for kind in kinds]
        row(
            name,
            *(f"{error(problem, s):.4f}; {s.report_.raw_error:.3f}; {t:.1f} s" for s, t in fits),
        )


def scipy():
    """Von Mises-Fisher draws, in turn with SciPy's exact sampler; the best of five each."""
    header("Sphere", "SciPy's draws a second", "Raw, over that", "exact=True, over that")
    for dim, n in ((9, 1_000_000), (99, 100_000)):
        mu = steady.unit_vectors(1, dim + 1, 0)[0]
        problem = steady.von_mises_fisher(dim, dim + 1, mu)
        sampler = fit(problem)[0]
        draws = (
            partial(sampler.sample, exact=False),
            partial(sampler.sample, exact=True),
            stats.vonmises_fisher(mu, dim + 1).rvs,
        )
        raw, corrected, theirs = n / np.min(
            [[timed(draw, n)[1] for draw in draws] for _ in range(5)], 0
        )
        row(dim, f"{theirs:,.0f}", f"{raw / theirs:.1f}", f"{corrected / theirs:.1f}")


def fallbacks():
    sphere, high = PROBLEMS["S2 k=2"](), PROBLEMS["S9 k=10"]()
    cases = {
        "S2, derived geometry": (sphere, {"space": adapt(sphere.space, closed_form=False)}),
        "S2, NumPy function": (sphere, {"log_density": lambda x: 2 * np.asarray(x)[:, 0]}),
        "S9, NumPy function": (high, {"log_density": lambda x: 10 * np.asarray(x)[:, 0]}),
    }
    header("Case", "Error", "Fit time, over the closed form with autograd", "Draw time, likewise")
    for title, (problem, change) in cases.items():
        (plain, base), (other, seconds) = (fit(problem, **c) for c in ({}, change))
        draws = [timed(sampler.sample, 10**6)[1] for sampler in (plain, other)]
        row(
            title,
            f"{error(problem, other):.3f}",
            f"{seconds / base:.1f}",
            f"{draws[1] / draws[0]:.1f}",
        )


def order():
    """The bias of a mean after one unit of time, at steps that halve."""
    solver, up = Spectral(20, 2**0.5), torch.tensor(NORTH)
    path = solver.evolve([(lambda t: 1, lambda x: 3 * NORTH + 0 * x)], NORTH, [1.0])
    field = {"initial": NORTH, "drift": lambda x: 3 * up.expand(x.shape), "sigma": 2**0.5}
    cases = {
        "S2 in a field": (
            steady.Hypersphere(2),
            field,
            2,
            solver.law(path[0], lambda x: x).mean[2],
            0.5,
        ),
        "heat on SO(3)": (
            SpecialOrthogonal(3),
            {"initial": np.eye(3), "sigma": 1.5},
            8,
            np.exp(-1.125),
            1.0,
        ),
        "heat on a derived S2": (
            Ellipsoid((1.0, 1.0, 1.0)),
            {"initial": NORTH},
            2,
            np.exp(-1),
            0.25,
        ),
    }
    header("Case", "Steps", "Bias", "Order")
    for title, (space, arguments, column, exact, longest) in cases.items():
        steps, biases = longest / np.array([1, 2, 4]), []
        for step in steps:
            x = simulate(
                space, times=[1.0], n_paths=400_000, step_size=step, random_state=0, **arguments
            )
            biases.append(abs(x.reshape(len(x), -1)[:, column].mean() - exact))
        slope = np.polyfit(np.log(steps), np.log(biases), 1)[0]
        row(
            title,
            ", ".join(f"{h:g}" for h in steps),
            ", ".join(f"{b:.4f}" for b in biases),
            f"{slope:.1f}",
        )


def families():
    singles = {
        "rods, Pe 0 to 50": "rods Pe=10",
        "S9, k 0.5 to 50": "S9 k=10",
        "double well, tilt -0.2 to 0.2": "tilted well",
    }
    header("Family", "Fit, s", "One fit, s", "Ratio")
    fitted = {}
    for name, single in singles.items():
        fitted[name], one = fit(FAMILIES[name]()), fit(PROBLEMS[single]())[1]
        row(name, f"{fitted[name][1]:.1f}", f"{one:.1f}", f"{fitted[name][1] / one:.1f}")
    sweep(*fitted["rods, Pe 0 to 50"])
    header("Derivative", "At", "Gap, by expectation", "Gap, by rsample")
    cases = [
        ("E xx of rods", "pe", (2.0, 10.0, 30.0), steady.rods, 3, lambda x: x[:, 0] ** 2),
        (
            "E x on S9",
            "k",
            (1.0, 10.0, 40.0),
            lambda k: steady.von_mises_fisher(9, k),
            0,
            lambda x: x[:, 0],
        ),
        ("a well's share", "tilt", (0.0, 0.1), steady.double_well, 0, lambda x: x[:, 0] > 0),
    ]
    for family, (title, name, values, problem_at, column, observable) in zip(
        fitted, cases, strict=True
    ):
        samplers = [fitted[family][0], *(fit(FAMILIES[family](), seed)[0] for seed in (1, 2))]
        gaps = []
        for value in values:
            ends = [problem_at(value + step).law.mean[column] for step in (1e-3, -1e-3)]
            found = np.array([slopes(sampler, name, value, observable) for sampler in samplers])
            gaps.append(np.abs(found * 2e-3 / (ends[0] - ends[1]) - 1).max(0))
        row(
            title,
            ", ".join(f"{v:g}" for v in values),
            *(", ".join(f"{g:.1%}" for g in route) for route in np.transpose(gaps)),
        )


def slopes(sampler, name, value, observable):
    leaf = torch.tensor(value, requires_grad=True)
    at = {"parameters": {name: leaf}, "random_state": 0}
    drawn = sampler.rsample(200_000, return_weights=name == "tilt", **at)
    x, weights = drawn if name == "tilt" else (drawn, 1)
    means = sampler.expectation(observable, **at).value, (weights * observable(x)).mean()
    return np.array([torch.autograd.grad(mean, leaf)[0] for mean in means])


def sweep(family, fit_time, n=40_000):
    """100 Peclet numbers. Separate fits and simulations are timed at four of them, and scaled."""
    values = np.linspace(0, 50, 100)
    draws, seconds = timed(lambda: [family.sample(n, parameters={"pe": pe}) for pe in values])
    totals, errors = np.array([fit_time + seconds, 0, 0]), np.zeros(3)
    for index in (12, 37, 62, 87):
        problem = steady.rods(values[index])
        separate = timed(lambda p=problem: fit(p)[0].sample(n))
        # About five relaxation times.
        end = 5 / (6 + values[index] ** (2 / 3))
        paths = timed(
            simulate,
            problem.space,
            initial="uniform",
            times=[end],
            n_paths=n,
            drift=problem.arguments["drift"],
            sigma=2**0.5,
        )
        totals[1:] += 25 * np.array([separate[1], paths[1]])
        found = [
            problem.law.error(problem.observe(x))
            for x in (draws[index], separate[0], paths[0][:, 0])
        ]
        errors = np.maximum(errors, found)
    header("100 values, 40,000 points each", "Seconds", "Ratio", "Worst error")
    for title, total, worst in zip(
        ("one family", "separate fits", "simulate"), totals, errors, strict=True
    ):
        row(title, f"{total:.0f}", f"{total / totals[0]:.1f}", f"{worst:.3f}")


if __name__ == "__main__":
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged to the first case.
    parts = {f.__name__: f for f in (paper, scipy, harmonics, fallbacks, order, families)}
    for part in sys.argv[1:] or parts:
        parts[part]()
