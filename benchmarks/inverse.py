"""Unknowns from data: python -m benchmarks.inverse [snapshots | wrong | tracks | scaling]"""

import argparse
import resource
import warnings

import numpy as np

from geomstats_wanpf import WANPFEstimator

from .inverse_problems import SNAPSHOTS, TRACKS, WRONG_MODELS
from .tools import header, in_processes, row, timed


def fits(problem, data_sets, **keywords):
    """Return the errors and standard errors (sets, unknowns), the reports, and the median time."""
    errors, standard_errors, reports, times = [], [], [], []
    for seed, x in enumerate(data_sets):
        estimator = WANPFEstimator(
            problem.space, **problem.arguments, random_state=seed, verbose=False
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times.append(timed(estimator.fit, x, **keywords)[1])
        errors.append(
            np.hstack([np.ravel(v) for v in estimator.parameters_.values()]) - problem.truth
        )
        standard_errors.append(
            np.hstack([np.ravel(v) for v in estimator.standard_errors_.values()])
        )
        reports.append(estimator.report_)
    return np.array(errors), np.array(standard_errors), reports, np.median(times)


def verdicts(errors, standard_errors, reports, seconds):
    covered = np.mean(np.abs(errors) < 1.96 * standard_errors)
    rejected = np.mean([report.rejected for report in reports])
    warned = np.mean([not report.converged for report in reports])
    return f"{covered:.1%}", f"{rejected:.1%}", f"{warned:.1%}", f"{seconds:.2f}"


def snapshot_row(task):
    name, n, n_sets = task
    problem = {**SNAPSHOTS, **WRONG_MODELS}[name]()
    found = fits(problem, (problem.draw(n, np.random.default_rng(seed)) for seed in range(n_sets)))
    if problem.scores is None:
        return name, n, *verdicts(*found)[1:3]
    ratio = np.sqrt(np.mean((found[0] / problem.bound(n)) ** 2))
    return name, n, f"{ratio:.2f}", *verdicts(*found)


def tracks_row(task, n_tracks=50, n_times=21):
    name, share, n_sets = task
    problem = TRACKS[name]()
    times = share * problem.relaxation_time * np.arange(n_times)
    tracks = problem.draw(n_sets * n_tracks, times, np.random.default_rng(0))
    found = fits(problem, np.split(tracks, n_sets), times=times)
    bias = np.abs(found[0].mean(0)) / np.median(found[1], 0)
    return name, share, f"{bias.max():.2f}", *verdicts(*found)


def scaling_row(task):
    name, n = task
    if name in SNAPSHOTS:
        problem = SNAPSHOTS[name]()
        rng = np.random.default_rng(0)
        x = np.concatenate([problem.draw(1000, rng) for _ in range(n // 1000)])
        seconds = fits(problem, [x[:1000]])[3], fits(problem, [x])[3]
    else:
        problem = TRACKS[name]()
        times = 0.1 * problem.relaxation_time * np.arange(21)
        x = problem.draw(n // 20, times, np.random.default_rng(0))
        seconds = 0, fits(problem, [x], times=times)[3]
    return (
        name,
        f"{n:,}",
        f"{seconds[1]:.2f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["snapshots", "wrong", "tracks", "scaling"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    shares = ["Covered", "Rejected", "Warned", "Fit, s"]
    if options.table == "tracks":
        header("Model", "Gap, in relaxation times", "Largest bias", *shares)
        names = options.names or ["spin", "pendulum"]
        run, tasks = (
            tracks_row,
            [(name, gap, options.sets) for name in names for gap in (0.01, 0.1, 1)],
        )
    elif options.table == "scaling":
        header("Model", "Observations", "Fit, s", "GB")
        names = options.names or ["rods", "bingham-S9", "spin"]
        run, tasks = (
            scaling_row,
            [(name, 10**k) for name in names for k in range(3, 7 - (name in TRACKS))],
        )
    else:
        is_wrong = options.table == "wrong"
        header("Model", "Points", *(shares[1:3] if is_wrong else ["Error over the bound", *shares]))
        names = options.names or (WRONG_MODELS if is_wrong else SNAPSHOTS)
        run, tasks = snapshot_row, [(name, n, options.sets) for name in names for n in (300, 2000)]
    for cells in in_processes(run, tasks, options.jobs):
        row(*cells)


if __name__ == "__main__":
    main()
