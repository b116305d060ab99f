"""Do warnings and error bars tell the truth? python -m benchmarks.calibration [jobs]"""

import sys

import numpy as np
import torch

from geomstats_wanpf import Training

from . import steady_problems as steady
from .moving_problems import TRANSIENT
from .tools import fit, header, in_processes, row

BUDGETS = {
    "default": Training(),
    "no training": Training(n_steps=0, n_components=1),
    "2 steps": Training(n_steps=2, n_components=1),
    "narrow": Training(width=2, n_test_functions=8),
    "small pilot": Training(pilot_effort=0.25),
}
KNOWN = [
    "tilted well",
    "S2 k=2",
    "S9 k=10",
    "T2 coupled",
    "washboard",
    "rods Pe=50",
    "SO3 Fisher",
    "thin ridge",
]
IN_TIME = ["heat S2", "start-up of shear"]
#: Seeds of random problems.
RANDOM = range(100, 112)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    matrix, vector = torch.tensor(rng.normal(size=(3, 3))), torch.tensor(rng.normal(size=3))
    if seed % 4 == 0:
        return steady.on_sphere(lambda x: 2 * torch.sin(2 * x @ matrix + vector).sum(1))
    if seed % 4 == 1:
        return steady.driven_sphere(lambda x: 3 * x @ matrix + vector, 1.0, 28)
    if seed % 4 == 2:
        return steady.mixture(
            steady.unit_vectors(3, 5, seed), rng.uniform(5, 80, 3), [0.6, 0.3, 0.1]
        )
    return steady.washboard(*rng.uniform([0.5, 1, 0.6], [3, 4, 1.2]))


def run(name):
    """For each budget: the true error, whether the fit warned, and its intervals' z scores."""
    if name in IN_TIME:
        problem = TRANSIENT[name]()
        laws = problem.solve()[::2]
    else:
        problem = steady.PROBLEMS[name]() if name in KNOWN else random_problem(name)
        laws = [({}, problem.law)]
    results = []
    for seed, (budget, training) in enumerate(BUDGETS.items()):
        sampler = fit(problem, seed, training=training)[0]
        error = max(law.error(problem.observe(sampler.sample(400_000, **at))) for at, law in laws)
        scores = []
        if sampler.report_.converged:
            for at, law in laws:
                estimate = sampler.expectation(problem.observe, **at)
                # The references themselves are good to about 1e-7.
                scores += list(np.abs(estimate.value - law.mean) / (estimate.standard_error + 1e-7))
        results.append(
            (name, budget, error, sampler.report_.error, not sampler.report_.converged, scores)
        )
    return results


def main():
    jobs = int(sys.argv[1]) if sys.argv[1:] else 1
    results = [r for some in in_processes(run, [*IN_TIME, *KNOWN, *RANDOM], jobs) for r in some]
    header(
        "Problems",
        "Fits",
        "Above 0.05",
        "of them silent",
        "Below 0.02",
        "of them warned",
        "Intervals",
        "Cover",
    )
    for title, names in (
        ("all", [*KNOWN, *IN_TIME, *RANDOM]),
        ("random", RANDOM),
        ("in time", IN_TIME),
    ):
        chosen = [result for result in results if result[0] in names]
        errors, warned = (np.array([result[i] for result in chosen]) for i in (2, 4))
        scores = np.concatenate([result[5] for result in chosen])
        bad, good = errors > 0.05, errors < 0.02
        counts = [mask.sum() for mask in (bad, bad & ~warned, good, good & warned)]
        row(title, len(chosen), *counts, len(scores), f"{(scores < 1.96).mean():.1%}")
    header("Misjudged", "Budget", "Error", "Estimated")
    for name, budget, error, estimated, warned, _ in results:
        if error < 0.02 if warned else error > 0.05:
            row(name, budget, f"{error:.3f}", f"{estimated:.3f}")


if __name__ == "__main__":
    main()
