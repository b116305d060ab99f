"""The accuracy table: python -m benchmarks.accuracy [--jobs 2] [groups or problems]"""

import argparse
import os
import sys

import numpy as np

from .brought_problems import BROUGHT, DATA_VARIABLE
from .hierarchy_problems import HIERARCHIES
from .mean_field_problems import MEAN_FIELDS, MEAN_FIELDS_IN_TIME
from .moving_problems import FAMILIES, TRANSIENT
from .open_problems import OPEN
from .other_space_problems import OTHER_SPACES
from .phase_problems import PHASES
from .posterior_problems import POSTERIORS
from .printed_problems import PRINTED, PRINTED_IN_TIME
from .steady_problems import GROUPS, LIMITS, Problem
from .tools import fit, header, in_processes, row, timed
from .trap_problems import MAY_WARN, TRAPS

EVERY_GROUP = {
    **GROUPS,
    "E": BROUGHT,
    "F": OPEN,
    "H": MEAN_FIELDS,
    "H-time": MEAN_FIELDS_IN_TIME,
    "I": TRAPS,
    "J": PRINTED,
    "J-time": PRINTED_IN_TIME,
    "M": OTHER_SPACES,
    "phases": PHASES,
    "posteriors": {**POSTERIORS, **HIERARCHIES},
    "time": TRANSIENT,
    "families": FAMILIES,
}
#: The draws that measure an error, in the groups where they are slow.
N_DRAWS = {"D": 100_000, "I": 40_000, "phases": 40_000, "posteriors": 100_000}
#: These are left out unless their data are given.
NEED_DATA = ("protein", "radon")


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
    problem, n = EVERY_GROUP[group][name](), N_DRAWS.get(group, 400_000)
    fits = [fit(problem, seed) for seed in range(n_seeds)]
    reports, steady = [sampler.report_ for sampler, _ in fits], isinstance(problem, Problem)
    laws = [({}, problem.law)] if steady else problem.solve()
    errors, distances, deviations, rates = np.array(
        [measure(problem, laws, s, n) for s, _ in fits]
    ).T
    shares = [r.effective_share for r in reports if r.effective_share is not None]
    known = steady and shares and problem.log_z is not None
    gaps = [abs(s.log_normalizer_ - problem.log_z()) for s, _ in fits] if known else []
    limit, distance_limit = LIMITS.get(group, (0.03, 0.02))
    limit = 0.02 if group == "F" and not steady else limit
    passed = (
        errors.max() <= limit
        and distances.max() <= distance_limit
        and all(r.stable == getattr(problem, "stable", None) for r in reports)
        and max(gaps, default=0) <= 0.01
        and not (group in ("A", "D") and deviations.max() > 0.03)
        and all(report.converged for report in reports)
    )
    may_warn = name in MAY_WARN or group == "phases"
    if may_warn and not passed:
        passed = all(e <= limit or not r.converged for e, r in zip(errors, reports, strict=True))
    counts = {
        "corrected": sum(report.corrected for report in reports),
        "warned": sum(not report.converged for report in reports),
    }
    notes = [f"{count} {what}" for what, count in counts.items() if count]
    evaluations = max(report.n_evaluations for report in reports)
    cells = [
        name,
        " ".join(f"{error:.3f}" for error in errors) if n_seeds <= 3 else f"to {errors.max():.3f}",
        f"{distances.max():.3f}" if distances.any() else "-",
        f"{deviations.max():.1%}" if group in ("A", "D") else "-",
        f"{max(gaps):.3f}" if gaps else "-",
        f"{min(shares):.3f}" if shares else "-",
        f"{evaluations / 1000:,.0f}" if evaluations else "-",
        f"{max(seconds for _, seconds in fits):.0f}",
        f"{np.median(rates) / 1e6:.2g}",
        ", ".join(notes if passed else ["MISSED", *notes]),
    ]
    return cells, errors, passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=["A"], help=f"of {list(EVERY_GROUP)}, or problems"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--data", help=f"the folder of the files for {NEED_DATA}")
    options = parser.parse_args()
    tasks = [(name, options.seeds) for key in options.names for name in EVERY_GROUP.get(key, [key])]
    if options.data:
        os.environ[DATA_VARIABLE] = options.data
    tasks = [task for task in tasks if task[0] not in NEED_DATA or DATA_VARIABLE in os.environ]
    names = ["Problem", "Error by seed", "KS", "Deviation", "log Z", "Share", "k points"]
    header(*names, "Fit, s", "M draws/s", "Notes")
    errors, all_passed = [], True
    for cells, row_errors, passed in in_processes(run, tasks, options.jobs):
        row(*cells)
        errors += list(row_errors)
        all_passed &= passed
    print(f"\nMedian error: {np.median(errors):.4f}")
    sys.exit(not all_passed)


if __name__ == "__main__":
    main()
