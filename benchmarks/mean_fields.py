"""Rates, folds, periods, thresholds, and a race with particles: python -m benchmarks.mean_fields"""

import argparse
import time
from types import SimpleNamespace

import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_wanpf import WANPFSampler

from . import mean_field_problems as problems
from .tools import fit, header, in_processes, row, timed

SEEDS, GOAL = range(3), 0.003


def rates(name):
    space, arguments, solve = problems.RATES[name]
    exact, gaps, bars, times = solve(), [], [], []
    for seed in SEEDS:
        sampler = fit(SimpleNamespace(space=space, arguments=arguments), seed)[0]
        found, seconds = timed(sampler.relaxation_rates, len(exact))
        gaps.append(np.abs(np.asarray(found.value) / exact - 1).max())
        bars.append((np.asarray(found.standard_error) / np.abs(exact)).max())
        times.append(seconds)
    return name, f"{exact[0].real:.4g}", f"{max(gaps):.2%}", f"{max(bars):.2%}", f"{max(times):.0f}"


def _nematic(x, A, alpha):
    return 2 * alpha[:, None] * problems.aligning(x, A)


def _attitude(x, m, rho):
    return rho / 2 * (m * x).sum((1, 2))


FOLDS = {
    "Maier-Saupe, 5 to 10": (
        Hypersphere(2),
        {"means": problems.ALIGNMENT, "drift": _nematic, "parameters": {"alpha": (5, 10)}},
        problems.nematic_fold,
    ),
    "body attitude, 4 to 8": (
        SpecialOrthogonal(3),
        {"means": problems.DIRECTION, "log_density": _attitude, "parameters": {"rho": (4, 8)}},
        problems.attitude_fold,
    ),
}


def folds(name):
    space, arguments, solve = FOLDS[name]
    samplers = [WANPFSampler(space, **arguments, sigma=2**0.5, random_state=s) for s in SEEDS]
    found, times = zip(*(timed(sampler.branches) for sampler in samplers), strict=True)
    gaps = [max(abs(fold / solve() - 1) for b in each for fold in b.folds) for each in found]
    return name, f"{solve():.4f}", f"{max(gaps):.2%}", "-", f"{max(times):.0f}"


PERIODS = {"Doi, tumbling": 2.0, "Doi, wagging": 7.0}


def periods(name):
    """One seed. The shear stress is read at 400 times."""
    problem, doi = problems.MEAN_FIELDS_IN_TIME[name](), problems.Doi(PERIODS[name])
    times, (sampler, seconds) = np.linspace(0, problem.arguments["end_time"], 400), fit(problem)
    ours = sampler.expectation(lambda x: x[:, 0] * x[:, 1], t=times, n_samples=8192).value
    exact = problems.period_of(times, doi.path(times) @ doi.moments[1])
    gap = abs(problems.period_of(times, np.asarray(ours)) / exact - 1)
    return name, f"{exact:.3f}", f"{gap:.2%}", "-", f"{seconds:.0f}"


def thresholds(strength):
    problem, errors, reported, warned = problems.flock(2, strength), [], [], 0
    exact = problem.law.mean[0]
    for seed in SEEDS:
        sampler = fit(problem, seed)[0]
        errors.append(abs(np.linalg.norm(sampler.means_["m"]) - exact) / problem.law.deviation[0])
        reported.append(sampler.report_.error)
        warned += not sampler.report_.converged
    return strength, f"{exact:.4f}", f"{max(errors):.4f}", f"{min(reported):.4f}", warned


def particle_time(problem, step, seed, limit, n=8192):
    """Seconds until the running mean of interacting particles on a sphere stays within the goal.

    They start ordered, take Heun steps, and forget the first quarter of their history.
    """
    random, arguments = torch.Generator().manual_seed(seed), problem.arguments
    ((name, observable),) = arguments["means"].items()
    x = torch.eye(problem.space.shape[0], dtype=torch.float64)[:1].repeat(n, 1)

    def force(y):
        mean = observable(y).mean(0)
        b = arguments["drift"](y, **{name: mean.expand(n, *mean.shape)})
        return b - (b * y).sum(1, keepdim=True) * y

    seconds, history, since = 0.0, [], np.inf
    while seconds < min(limit, 2 * since):
        start = time.perf_counter()
        for _ in range(10):
            noise = arguments["sigma"] * step**0.5 * torch.randn(x.shape, generator=random).double()
            first = step * force(x) + noise - (noise * x).sum(1, keepdim=True) * x
            y = torch.nn.functional.normalize(x + first)
            second = step * force(y) + noise - (noise * y).sum(1, keepdim=True) * y
            x = torch.nn.functional.normalize(x + (first + second) / 2)
        seconds += time.perf_counter() - start
        history.append(problem.observe(x.numpy()).mean(0))
        gaps = np.abs(np.mean(history[len(history) // 4 :], 0) - problem.law.mean)
        since = min(since, seconds) if (gaps / problem.law.deviation).max() < GOAL else np.inf
    return since if seconds >= 2 * since else np.inf


def race(name):
    problem, errors, times = problems.MEAN_FIELDS[name](), [], []
    for seed in SEEDS:
        sampler, fitting = fit(problem, seed)
        x, drawing = timed(sampler.sample, 1_000_000)
        errors.append(problem.law.error(problem.observe(np.asarray(x))))
        times.append(fitting + drawing)
    limit = 8 * (ours := np.median(times))
    peer = min(
        np.median([particle_time(problem, step, seed, limit) for seed in SEEDS])
        for step in (0.01, 0.003)
    )
    ratio = f"{peer / ours:.1f}" if np.isfinite(peer) else "over 4"
    return name, f"{np.median(errors):.4f}", f"{ours:.1f}", ratio


_FIGURE = ("Problem", "Exact", "Worst gap", "Error bar", "Seconds")
TABLES = {
    "rates": (rates, problems.RATES, _FIGURE),
    "folds": (folds, FOLDS, _FIGURE),
    "periods": (periods, PERIODS, _FIGURE),
    "thresholds": (
        thresholds,
        (1.99, 2.0, 2.001, 2.01, 2.1),
        ("Coupling", "Exact order", "Worst true error", "Least reported error", "Warned"),
    ),
    "race": (
        race,
        ("Kuramoto 3", "Vicsek 4", "Maier-Saupe 7", "Maier-Saupe 10"),
        ("Problem", "Our error", "Our seconds", "Their time over ours"),
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for function, tasks, names in (TABLES[name] for name in options.tables):
        header(*names)
        for cells in in_processes(function, list(tasks), options.jobs):
            row(*cells)


if __name__ == "__main__":
    main()
