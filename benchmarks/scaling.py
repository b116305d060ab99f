"""Cost against dimension on spheres: python -m benchmarks.scaling [dimensions]"""

import resource
import sys

import numpy as np

from .steady_problems import unit_vectors, von_mises_fisher
from .tools import fit, header, in_processes, row, timed


def run(dim):
    problem = von_mises_fisher(dim, dim + 1, unit_vectors(1, dim + 1, 0)[0])
    sampler, fit_time = fit(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    values, draw_time = [], 0.0
    for _ in range(10):
        x, seconds = timed(sampler.sample, 5000)
        values.append(problem.observe(x))
        draw_time += seconds / 50_000
    error = problem.law.error(np.concatenate(values))
    report = sampler.report_
    draws = "corrected" if report.corrected else "raw"
    return dim, error, fit_time, report.n_evaluations / 1000, 1e6 * draw_time, peak, draws


def main():
    header("Dimension", "Error", "Fit, s", "k points", "Draw, µs", "Peak, GB", "Draws")
    for result in in_processes(run, [int(d) for d in sys.argv[1:]] or [9, 99, 999, 9999], 1):
        row(result[0], f"{result[1]:.3f}", *(f"{value:.1f}" for value in result[2:6]), result[6])


if __name__ == "__main__":
    main()
