"""Coupled factors, against Hamiltonian Monte Carlo: python -m benchmarks.lattices [problems]"""

import argparse
import resource

import numpy as np

from .coupled_problems import COUPLED
from .hamiltonian import time_to_noise
from .tools import fit, header, in_processes, row, timed

N_DRAWS = 40_000
#: The peer is timed with each of these lengths of a trajectory, and the quickest counts.
LEAPS = (4, 10)
#: It is stopped at this multiple of our time.
PATIENCE = 3


def run(task):
    name, n_seeds = task
    problem, errors, times, gaps, reports = COUPLED[name](), [], [], [], []
    for seed in range(n_seeds):
        sampler, fitting = fit(problem, seed)
        x, drawing = timed(sampler.sample, N_DRAWS)
        errors.append(problem.law.error(problem.observe(np.asarray(x))))
        times.append((fitting, drawing))
        reports.append(sampler.report_)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    (fitting, drawing), limit = np.median(times, 0), PATIENCE * np.median(np.sum(times, 1))
    if problem.log_z:
        log_z = sampler.log_normalizer()
        gaps.append(f"{log_z.value - problem.log_z():+.3f} ± {log_z.standard_error:.3f}")
    peer = []
    for n_leaps in LEAPS if "log_density" in problem.arguments else ():
        peer.append(time_to_noise(problem, n_leaps, 0, N_DRAWS**-0.5, limit))
        limit = min(limit, peer[-1][0])
    seconds, error = min(peer, default=(np.nan, np.nan))
    ratio = (fitting + drawing) / seconds
    return [
        name,
        " ".join(f"{error:.3f}" for error in errors),
        sum(not report.converged for report in reports),
        max(report.n_corrections for report in reports),
        *(gaps or ["-"]),
        f"{fitting:.1f}",
        f"{drawing:.1f}",
        f"{memory:.1f}",
        "-" if not peer else f"{ratio:.1f}" if ratio else f"under {1 / PATIENCE:.1f}",
        f"{error:.3f}" if peer else "-",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(COUPLED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    ours = ["Error by seed", "Warned", "Steps", "log Z", "Fit, s", "Draws, s", "GB"]
    header("Problem", *ours, "Our time over the peer's", "Its error")
    for cells in in_processes(run, [(name, options.seeds) for name in options.names], options.jobs):
        row(*cells)


if __name__ == "__main__":
    main()
