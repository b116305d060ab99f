"""Do warnings and error bars tell the truth? python -m benchmarks.calibration [--jobs 2]"""

import argparse

import numpy as np
import torch

from geomstats_wanpf import Training

from . import steady_problems as steady
from .accuracy import EVERY_GROUP
from .coupled_problems import COUPLED
from .tools import fit, header, in_processes, row

BUDGETS = {
    "default": Training(),
    "no training": Training(n_steps=0, n_components=1),
    "2 steps": Training(n_steps=2, n_components=1),
    "narrow": Training(width=2, n_test_functions=8),
    "small pilot": Training(pilot_effort=0.25),
}
CHOSEN = {
    "textbook": [*steady.GROUPS["A"]],
    "hard": ["ellipsoid", "rods Pe=50", "S9 Bingham", "five modes", "thin ridge", "3% narrow mode"],
    "high dimension, fractional": ["S99", "T32 chain", "Stiefel(20,5)", "fractional well"],
    "walls and steps": ["hemisphere", "2-degree cap", "staircase", "clipped", "8 bins", "pixels"],
    "not compact": ["tilted line", "linear drift", "Student", "Dirichlet", "Poincare disk"],
    "coupled": ["U(1) 4x4", "ring of 32", "turning ring", "four angles", "8 rotations"],
    "mean fields": ["Kuramoto 1.5", "Kuramoto 3", "Vicsek 4", "Maier-Saupe 7", "Maier-Saupe 10"],
    "in time": ["heat S2", "start-up of shear"],
    # Seeds of random problems.
    "random": range(100, 112),
}
KNOWN = {**COUPLED, **{name: f for group in EVERY_GROUP.values() for name, f in group.items()}}
N_DRAWS, WRONG, RIGHT = 200_000, 0.05, 0.02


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


def rich_error(law, values):
    """The worst gap among the observables, and the indicators below their quantiles."""
    gaps = [law.error(values)]
    for column, tabulate in zip(values.T, law.cdfs, strict=True):
        if (cdf := tabulate()) is not None:
            nodes, levels = (part[np.abs(cdf[1] - 0.5) < 0.45] for part in cdf)
            ordered = np.sort(column)
            # Exact levels lie in the middle of an atom.
            ranks = sum(np.searchsorted(ordered, nodes + side) for side in (-1e-10, 1e-10)) / 2
            gaps += list(np.abs(ranks / len(column) - levels) / np.sqrt(levels * (1 - levels)))
    return max(gaps)


def run(name):
    """For each budget: the true error, whether the fit warned, and its intervals' z scores."""
    problem = KNOWN[name]() if name in KNOWN else random_problem(name)
    laws = problem.solve()[::2] if name in CHOSEN["in time"] else [({}, problem.law)]
    results = []
    for seed, (budget, training) in enumerate(BUDGETS.items()):
        sampler = fit(problem, seed, training=training)[0]
        report, scores = sampler.report_, []
        error = max(
            rich_error(law, problem.observe(sampler.sample(N_DRAWS, **at))) for at, law in laws
        )
        # A mean field's observables turn with the sample's own axis, so they have no expectation.
        if report.converged and name not in CHOSEN["mean fields"]:
            for at, law in laws:
                estimate = sampler.expectation(problem.observe, **at)
                # The references themselves are good to about 1e-7.
                scores += list(np.abs(estimate.value - law.mean) / (estimate.standard_error + 1e-7))
        results.append((name, budget, error, report.error, not report.converged, scores))
    return results


def summary(results):
    errors, warned = (np.array([result[i] for result in results]) for i in (2, 4))
    bad, good = errors > WRONG, errors < RIGHT
    counts = [mask.sum() for mask in (bad, bad & ~warned, good, good & warned)]
    # Each fit counts once, however many observables it has.
    covers = [np.mean(np.array(result[5]) < 1.96) for result in results if result[5]]
    return len(results), *counts, f"{np.mean(covers):.0%}" if covers else "-"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(CHOSEN))
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    counts = [f"Above {WRONG}", "of them silent", f"Below {RIGHT}", "of them warned"]
    header("Problems", "Fits", *counts, "Intervals that cover")
    runs = in_processes(run, [n for kind in options.kinds for n in CHOSEN[kind]], options.jobs)
    results = []
    for kind in options.kinds:
        found = [result for _ in CHOSEN[kind] for result in next(runs)]
        row(kind, *summary(found))
        results += found
    row("all", *summary(results))
    header("Misjudged", "Budget", "Error", "Estimated")
    for name, budget, error, estimated, warned, _ in results:
        if error < RIGHT if warned else error > WRONG:
            row(name, budget, f"{error:.3f}", f"{estimated:.3f}")


if __name__ == "__main__":
    main()
