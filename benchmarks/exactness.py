"""Means, exact draws and densities: python -m benchmarks.exactness [means tails densities]"""

import sys
from functools import partial

import numpy as np
from scipy import stats

from . import exact
from .brought_problems import BROUGHT
from .moving_problems import NORTH, SHARES, TRANSIENT
from .spectral import Spectral
from .steady_problems import PROBLEMS, on_numpy, shear
from .tools import fit, header, row

N_DRAWS, TAIL, SEEDS = 2_000_000, 1e-4, range(3)


def means():
    header("Problem", "Worst gap of a mean", "Its standard error")
    for name in ("S2 k=2", "S9 k=10", "T2 coupled", "tilted well", "rods Pe=10", "8 bins"):
        problem = {**PROBLEMS, **BROUGHT}[name]()
        estimate = fit(problem)[0].expectation(problem.observe)
        gaps = np.abs(estimate.value - problem.law.mean)
        row(name, f"{gaps.max():.0e}", f"{estimate.standard_error[gaps.argmax()]:.0e}")


def tail_scores(law, values):
    """The z score of the count beyond each observable's lowest and highest quantile."""
    scores = []
    for column, tabulate in zip(values.T, law.cdfs, strict=True):
        for level in (TAIL, 1 - TAIL) if (cdf := tabulate()) is not None else ():
            count = (column < np.interp(level, cdf[1], cdf[0])).sum()
            scores.append((count - N_DRAWS * level) / np.sqrt(N_DRAWS * TAIL))
    return np.array(scores)


def tails():
    header(
        "Problem", "Means", "Their worst z score", "Tails", "Their worst z score", "KS, times √n"
    )
    for name in ("S2 k=2", "S9 k=10", "T8 chain", "Stiefel(5,2)", "staircase", "four modes"):
        problem = {**PROBLEMS, **BROUGHT}[name]()
        values = problem.observe(fit(problem)[0].sample(N_DRAWS, exact=True))
        law, root = problem.law, N_DRAWS**0.5
        scores = np.abs(tail_scores(law, values))
        cells = [
            values.shape[1],
            f"{root * law.error(values):.1f}",
            len(scores),
            f"{scores.max():.1f}",
        ]
        row(name, *cells, f"{root * law.distance(values):.1f}")
    print(f"\nExact draws pass {stats.kstwobign.isf(0.01):.1f} in the last column once in 100.")


def densities():
    header("Problem", "Distance, by seed")
    for pe in (10, 100):
        solver, problem = Spectral(40, 2**0.5), PROBLEMS[f"rods Pe={pe}"]()
        solution = solver.steady(on_numpy(partial(shear, pe=pe)))
        gaps = [solver.total_variation(solution, fit(problem, seed)[0].log_prob) for seed in SEEDS]
        row(f"rods, Pe {pe}", " ".join(f"{gap:.3f}" for gap in gaps))
    in_time = {
        "heat S2": ([], NORTH),
        "start-up of shear": ([(lambda t: 1, on_numpy(partial(shear, pe=10)))], None),
        "nanomagnet": ([(lambda t: 1, lambda x: 10 * x[:, 2:] * NORTH)], NORTH),
    }
    for name, (terms, start) in in_time.items():
        problem, gaps = TRANSIENT[name](), []
        solver, times = (
            Spectral(28, problem.arguments["sigma"]),
            SHARES * problem.arguments["end_time"],
        )
        path = list(zip(times, solver.evolve(terms, start, times), strict=True))
        for seed in SEEDS:
            log_prob = fit(problem, seed)[0].log_prob
            gaps.append(max(solver.total_variation(c, partial(log_prob, t=t)) for t, c in path))
        row(f"{name}, at its worst time", " ".join(f"{gap:.3f}" for gap in gaps))
    problem, (points, areas), gaps = BROUGHT["four modes"](), exact.sphere_grid(200), []
    law = on_numpy(problem.arguments["log_density"])(points) - problem.log_z()
    for seed in SEEDS:
        # The public log_prob of a Gibbs law is the law's own, so this asks the generator.
        generator = fit(problem, seed)[0]._fitted.solution.flow
        raw = on_numpy(lambda x, g=generator: g.log_prob(x, x[:1, :0]))(points)
        gaps.append(areas @ (np.exp(raw) * (raw - law)))
    row("four modes, in Kullback-Leibler divergence", " ".join(f"{gap:.5f}" for gap in gaps))


if __name__ == "__main__":
    parts = {f.__name__: f for f in (means, tails, densities)}
    for part in sys.argv[1:] or parts:
        parts[part]()
