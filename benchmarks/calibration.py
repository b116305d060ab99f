"""Do warnings and error bars tell the truth? python -m benchmarks.calibration [--jobs 2]

It fits problems that are drawn at random. By default their seeds are new on every run.
"""

import argparse
import json
import secrets
import warnings
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import torch

from geomstats_wanpf import ConvergenceWarning

from .random_equations import EQUATIONS
from .random_problems import KINDS, random_problem
from .tools import fit, header, in_processes, row

N_DRAWS, RIGHT, WRONG = 40_000, 0.03, 0.05


@dataclass
class Outcome:
    seed: int
    kind: str
    error: float
    estimated: float
    warned: bool
    seconds: float
    #: The gaps of means and of log Z from the truth, in standard errors.
    scores: list


def outcome(seed, kind=None, kinds=KINDS):
    problem = random_problem(seed, kind, kinds)
    try:
        sampler, seconds = fit(problem, seed)
    except (ValueError, RuntimeError) as refusal:  # It counts as wrong, but not as silent.
        print(f"Seed {seed} raised {refusal!r}")
        return Outcome(seed, problem.kind, np.inf, np.inf, True, np.inf, [])
    report = sampler.report_
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        error = problem.error(np.asarray(sampler.sample(N_DRAWS)))
        scores = _scores(problem, sampler) if report.converged else []
    return Outcome(seed, problem.kind, error, report.error, not report.converged, seconds, scores)


def _scores(problem, sampler):
    estimate = sampler.expectation(lambda x: problem.law.pivots(torch.as_tensor(x)))
    gaps = np.asarray(estimate.value) - problem.law.pivot_means
    errors = np.asarray(estimate.standard_error)
    # The share of the only part of a mixture is a constant, which has no interval.
    varies = (errors > 1e-13) | (np.abs(gaps) > 1e-11)
    scores = list(gaps[varies] / errors[varies])
    if problem.log_z is not None:
        scores.append((sampler.log_normalizer_ - problem.log_z) / sampler.log_normalizer_error_)
    return scores


def summary(outcomes):
    errors = np.array([found.error for found in outcomes])
    warned = np.array([found.warned for found in outcomes])
    is_right = errors <= RIGHT
    is_wrong = errors > WRONG
    masks = (is_right & ~warned, is_right & warned, is_wrong, is_wrong & ~warned)
    # Each fit counts once, however many intervals it has.
    covers = [np.mean(np.abs(found.scores) < 1.96) for found in outcomes if found.scores]
    seconds = np.median([found.seconds for found in outcomes])
    return len(outcomes), *map(np.sum, masks), f"{np.mean(covers):.0%}", f"{seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=secrets.randbits(30), help="the first seed")
    parser.add_argument("--count", type=int, default=512)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--log", help="a file that gets a line of JSON for each problem")
    parser.add_argument("--equations", action="store_true", help="noise and walls as printed")
    options = parser.parse_args()
    kinds = EQUATIONS if options.equations else KINDS
    seeds = range(options.first, options.first + options.count)
    print(f"Seeds {seeds[0]} to {seeds[-1]}")
    outcomes = []
    for found in in_processes(partial(outcome, kinds=kinds), seeds, options.jobs, fresh=False):
        outcomes.append(found)
        if options.log:
            with open(options.log, "a") as log:
                print(json.dumps(asdict(found)), file=log)
    counts = ["Right, with no warning", "Right, but warned", f"Above {WRONG}", "of them silent"]
    header("Kind", "Fits", *counts, "Intervals that cover", "Median fit, s")
    for kind in kinds:
        if own := [found for found in outcomes if found.kind == kind]:
            row(kind, *summary(own))
    row("all", *summary(outcomes))
    header("Seed", "Kind", "Error", "Estimated", "Warned")
    for found in outcomes:
        if found.warned or found.error > RIGHT:
            row(
                found.seed, found.kind, f"{found.error:.3f}", f"{found.estimated:.3f}", found.warned
            )


if __name__ == "__main__":
    main()
