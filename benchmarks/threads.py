"""What a second core buys: python -m benchmarks.threads [problems]"""

import sys

import numpy as np
import torch

from .accuracy import EVERY_GROUP
from .tools import fit, header, row, timed

NAMES = ["S9 k=10", "eight schools", "30 poses", "inverse Wishart"]
N_DRAWS = 100_000


def seconds(problem, seed, n_threads):
    torch.set_num_threads(n_threads)
    sampler, fitting = fit(problem, seed)
    return fitting, timed(sampler.sample, N_DRAWS)[1]


def main():
    problems = {name: make for group in EVERY_GROUP.values() for name, make in group.items()}
    fit(problems["S1 k=2"]())  # Imports are not charged.
    header("Problem", "Fit on one thread, s", "Speed-up of the fit on two", "Of draws")
    for name in sys.argv[1:] or NAMES:
        problem = problems[name]()
        times = [[seconds(problem, seed, count) for count in (1, 2)] for seed in range(3)]
        one, two = np.median(times, 0)
        row(name, f"{one[0]:.1f}", *(f"{ratio:.1f}" for ratio in one / two))


if __name__ == "__main__":
    main()
