"""Passages, rare regions and slow rates: python -m benchmarks.passages [--jobs 2] [problems]"""

import argparse
import resource
import secrets
import sys
import warnings

import numpy as np

from geomstats_wanpf import ConvergenceWarning

from .passage_problems import QUESTIONS
from .random_passages import random_question
from .tools import header, in_processes, row, timed


def answered(question, seed):
    """Return the values, their standard errors, the seconds, and any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        estimates, seconds = timed(question.ask, random_state=seed, verbose=False)
    values = np.hstack([estimate.value for estimate in estimates])
    errors = np.hstack([estimate.standard_error for estimate in estimates])
    return values, errors, seconds, [w.message for w in caught if w.category is ConvergenceWarning]


def run(task):
    key, n_seeds = task
    name, question = (key, QUESTIONS[key]()) if key in QUESTIONS else random_question(key)
    values, errors, seconds, warned = zip(
        *(answered(question, seed) for seed in range(n_seeds)), strict=True
    )
    gaps = np.array(values) / question.exact - 1
    worst = gaps[range(n_seeds), np.abs(gaps / question.limits).argmax(1)]
    covers = np.abs(values - question.exact) < 1.96 * np.array(errors)
    passed = (np.abs(gaps) <= question.limits).all() and not any(warned)
    cells = [
        name,
        f"{question.exact[-1]:.4g}",
        " ".join(f"{gap:+.1%}" for gap in worst),
        f"{np.median(errors / question.exact):.1%}",
        f"{max(seconds):.0f}",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
        "" if passed else "WARNED" if any(warned) else "MISSED",
    ]
    return cells, covers.mean(), passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(QUESTIONS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--random", type=int, metavar="N", help="so many random problems instead")
    parser.add_argument("--first", type=int, default=secrets.randbits(30), help="their first seed")
    options = parser.parse_args()
    tasks = [(name, options.seeds) for name in options.names]
    if options.random:
        tasks = [(options.first + index, 1) for index in range(options.random)]
    header("Problem", "Answer", "Worst error by seed", "Error bar", "Seconds", "GB", "Notes")
    found = []
    for cells, *rest in in_processes(run, tasks, options.jobs):
        row(*cells)
        found.append(rest)
    covers, passed = zip(*found, strict=True)
    print(f"\n95% intervals that cover: {np.mean(covers):.0%}")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
