"""Errors that take millions of draws to see: python -m benchmarks.precision [parts]"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from geomstats_wanpf import Training

from .moving_problems import TRANSIENT
from .steady_problems import GROUPS, PROBLEMS
from .tools import fit, header, in_processes, row, timed

SEEDS, CHUNK_ENTRIES = range(3), 2_000_000
#: Raw draws stop at this many, or after this many seconds.
MOST_DRAWS, LONGEST = 16_000_000, 10
TOLERANCES = (0.01, 0.003, 0.001, 0.0005)
PRICED = ("rods Pe=10", "rods Pe=100", "tilted well", "SO3 Fisher", "heat S2", "start-up of shear")


def error_of_many(problem, law, sampler, n, longest=np.inf, **options):
    """The error of up to n draws, which are not kept, and the noise of one mean."""
    means, start = [], time.perf_counter()
    chunk = CHUNK_ENTRIES // np.prod(problem.space.shape).item()
    while len(means) * chunk < n and time.perf_counter() < start + longest:
        means.append(problem.observe(np.asarray(sampler.sample(chunk, **options))).mean(0))
    error = np.max(np.abs(np.mean(means, 0) - law.mean) / law.deviation)
    return error, (len(means) * chunk) ** -0.5


def raw_errors(name):
    problem = PROBLEMS[name]()
    samplers = [fit(problem, seed)[0] for seed in SEEDS]
    return np.transpose(
        [error_of_many(problem, problem.law, s, MOST_DRAWS, LONGEST, exact=False) for s in samplers]
    )


def raw(jobs, groups="AB"):
    names, every = [name for group in groups for name in GROUPS[group]], []
    header("Problem", "Error of raw draws, by seed", "Noise")
    for name, (errors, noise) in zip(names, in_processes(raw_errors, names, jobs), strict=True):
        row(name, " ".join(f"{error:.4f}" for error in errors), f"{noise.max():.4f}")
        every += list(errors)
    print(f"\nMedian {np.median(every):.4f}; worst {max(every):.4f}")


def high(jobs):
    raw(jobs, "D")


def prices(name):
    """At each tolerance: the error of default draws, and the seconds to fit and draw a million."""
    problem = {**PROBLEMS, **TRANSIENT}[name]()
    at, law = problem.solve()[-1] if name in TRANSIENT else ({}, problem.law)
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged.
    found = []
    for tolerance in TOLERANCES:
        sampler, fitting = fit(problem, training=Training(tolerance=tolerance))
        drawing = timed(sampler.sample, 10**6, **at)[1]
        n = max(4e6, (3 / tolerance) ** 2)
        found.append((error_of_many(problem, law, sampler, n, **at)[0], fitting + drawing))
    return np.array(found)


def tolerance(jobs):
    figure = Figure((8, 3.2), layout="constrained")
    costs, errors = figure.subplots(1, 2, sharex=True)
    header("Error; seconds", *TOLERANCES)
    for name, found in zip(PRICED, in_processes(prices, PRICED, jobs), strict=True):
        row(name, *(f"{error:.4f}; {seconds:.1f}" for error, seconds in found))
        costs.loglog(TOLERANCES, found[:, 1], "o-", label=name)
        errors.loglog(TOLERANCES, found[:, 0], "o-")
    errors.plot(TOLERANCES, TOLERANCES, "k:", label="the tolerance")
    costs.set(xlabel="tolerance", ylabel="seconds to fit and draw a million")
    errors.set(xlabel="tolerance", ylabel="error, in deviations")
    costs.set_xticks(TOLERANCES, map(str, TOLERANCES))
    costs.invert_xaxis()
    figure.legend(loc="outside right upper", frameon=False)
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/tolerance.png", dpi=100)


def main():
    parts = {part.__name__: part for part in (raw, high, tolerance)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.jobs)


if __name__ == "__main__":
    main()
