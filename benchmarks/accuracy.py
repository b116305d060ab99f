"""The accuracy table: python -m benchmarks.accuracy [--jobs 2] [groups or problems]"""

import argparse
import resource
import sys

import numpy as np

from geomstats_wanpf import Training

from .moving_problems import FAMILIES, TRANSIENT
from .steady_problems import GROUPS, LIMITS, PROBLEMS
from .tools import fit, header, in_processes, row, timed

EVERY_GROUP = {**GROUPS, "time": TRANSIENT, "families": FAMILIES}


def measure(problem, laws, sampler, n):
    """The worst error, distance and relative error of a deviation, and draws a second."""
    results = []
    for at, law in laws:
        x, seconds = timed(sampler.sample, n, **at)
        values = problem.observe(np.asarray(x))
        results.append(
            [law.error(values), law.distance(values), law.deviation_error(values), -n / seconds]
        )
    return np.abs(np.max(results, 0))


def run(task):
    name, n_seeds = task
    group = next(key for key, members in EVERY_GROUP.items() if name in members)
    problem, n = EVERY_GROUP[group][name](), 100_000 if group == "D" else 400_000
    fits = [fit(problem, seed) for seed in range(n_seeds)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    laws = [({}, problem.law)] if name in PROBLEMS else problem.solve()
    errors, distances, deviations, rates = np.array(
        [measure(problem, laws, s, n) for s, _ in fits]
    ).T
    before = "-"
    if group in ("A", "B", "C", "E"):
        before = (
            f"{measure(problem, laws, fit(problem, training=Training(n_steps=0))[0], n)[0]:.3f}"
        )
    limit, distance_limit = LIMITS.get(group, (0.03, 0.02))
    passed = (
        errors.max() <= limit
        and distances.max() <= distance_limit
        and not (group in ("A", "D") and deviations.max() > 0.03)
    )
    warned = sum(not sampler.report_.converged for sampler, _ in fits)
    cells = [
        name,
        before,
        " ".join(f"{error:.3f}" for error in errors),
        f"{distances.max():.3f}" if distances.any() else "-",
        f"{deviations.max():.1%}" if np.isfinite(deviations.max()) else "-",
        f"{max(seconds for _, seconds in fits):.0f}",
        f"{np.median(rates) / 1e6:.2g}",
        f"{peak:.1f}",
        ("ok" if passed else "MISSED") + (f", {warned} warned" if warned else ""),
    ]
    return cells, errors, passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["A"], help=f"of {list(EVERY_GROUP)}, or problems"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    tasks = [(name, options.seeds) for key in options.names for name in EVERY_GROUP.get(key, [key])]
    header(
        "Problem",
        "Before",
        "Error by seed",
        "KS",
        "Deviation",
        "Fit, s",
        "M draws/s",
        "GB",
        "Limits",
    )
    errors, all_passed = [], True
    for cells, row_errors, passed in in_processes(run, tasks, options.jobs):
        row(*cells)
        errors += list(row_errors)
        all_passed &= passed
    print(f"\nMedian error: {np.median(errors):.4f}")
    sys.exit(not all_passed)


if __name__ == "__main__":
    main()
