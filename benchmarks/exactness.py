"""Corrected means, log Z and Metropolis steps: python -m benchmarks.exactness [problems]"""

import sys

import numpy as np

from .steady_problems import PROBLEMS
from .tools import fit, header, in_processes, row, timed

N = 400_000
ONE_MODE = [
    "S9 uniform", "S1 k=2", "S2 k=2", "S2 k=500", "S9 k=10", "T2 coupled", "T8 chain",
    "SO3 uniform", "SO3 Fisher", "Stiefel(5,2)", "Grassmannian(3,1)", "ellipsoid", "ring",
]  # fmt: skip
OTHERS = [
    "rods Pe=10",
    "rods Pe=100",
    "double well",
    "tilted well",
    "five unequal modes",
    "T6 64 modes",
]


def run(name):
    problem = PROBLEMS[name]()
    sampler, law = fit(problem)[0], problem.law
    cells = [
        name,
        f"{np.abs(sampler.expectation(problem.observe).value - law.mean).max():.0e}",
        "-",
        "-",
    ]
    if problem.log_z is not None:
        log_z, seconds = timed(sampler.log_normalizer)
        cells[2] = (
            f"{log_z.value - problem.log_z():+.4f} ({log_z.standard_error:.4f}), {seconds:.0f} s"
        )
    if name in ONE_MODE:
        values = problem.observe(sampler.sample(N, refine=20))
        cells[3] = f"{law.error(values) * N**0.5:.1f} of {values.shape[1]}"
    return cells


if __name__ == "__main__":
    header(
        "Problem",
        "expectation: worst gap",
        "log Z: gap (its error), time",
        "refine=20: worst z score",
    )
    for result in in_processes(run, sys.argv[1:] or ONE_MODE + OTHERS, 1):
        row(*result)
