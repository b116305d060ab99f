"""Time to a given error, beside other samplers: python -m benchmarks.peers [problems]

It needs the benchmark extra. Every method is run, and nothing is extrapolated. A method has reached
an error once its running means are within it, and stay there for as many draws again. Only the
first part is charged, with the fit or the tuning.
"""

import argparse
import itertools
import time
from functools import partial

import numpy as np
from scipy import stats

from geomstats_wanpf import Training, simulate

from .hamiltonian import Hamiltonian
from .peer_chains import GEOSSS, TARGETS, constrained_hmc, spherical
from .spectral import Spectral
from .steady_problems import PROBLEMS, on_numpy
from .tools import fit, header, in_processes, row, timed

NAMES = [*TARGETS, "rods Pe=10"]
GOALS, SEEDS = (0.01, 0.003, 0.001), range(3)
#: A peer is stopped at this multiple of our time, to the goal with this index.
PATIENCE = {"particles": (10, 2), "HMC": (10, 2), "geosss": (30, 1), "mici": (30, 1)}
#: We are stopped after this many seconds, and so is any peer.
LONGEST = 90
#: The first part of a correlated run is left out.
BURN_IN = 0.2
TRIAL_SECONDS = 2


def steps(problem, batches):
    """Yield the seconds so far, and each batch's size and summed gaps, in deviations."""
    seconds, law = 0.0, problem.law
    while True:
        x, spent = timed(next, batches)
        values = problem.observe(np.asarray(x).reshape(-1, *problem.space.shape))
        seconds += spent
        yield seconds, len(values), (values - law.mean).sum(0) / law.deviation


def times_to(goals, problem, batches, limit, burn_in=0.0):
    """The seconds to each goal, or infinity past the limit."""
    counts, sums = [0], [0.0]
    since, count_then = np.full(len(goals), np.inf), np.full(len(goals), np.inf)
    for seconds, count, gaps in steps(problem, batches):
        counts.append(counts[-1] + count)
        sums.append(sums[-1] + gaps)
        first = int(burn_in * (len(counts) - 1))
        within = np.abs(sums[-1] - sums[first]).max() / (counts[-1] - counts[first]) <= goals
        lost, new = ~within & (counts[-1] <= 2 * count_then), within & np.isinf(since)
        since[lost] = count_then[lost] = np.inf
        if seconds <= limit:
            since[new], count_then[new] = seconds, counts[-1]
        if ((counts[-1] > 2 * count_then) | (np.isinf(since) & (seconds > limit))).all():
            return since


def trial_cost(problem, batches):
    """Squared error times seconds, over the tenths of a short run. Its tuning is not counted."""
    run = steps(problem, batches)
    start, seen = next(run)[0], []
    while len(seen) < 10 or seen[-1][0] < start + TRIAL_SECONDS:
        seen.append(next(run))
    counts, gaps = (np.array([step[i] for step in seen]) for i in (1, 2))
    tenths = [gaps[i].sum(0) / counts[i].sum() for i in np.array_split(range(len(seen)), 10)]
    return np.square(tenths[2:]).mean(0).max() * (seen[-1][0] - start)


def our_draws(problem, goal, exact, seed):
    """Exact draws need no tighter fit. For others, half the goal leaves room for noise."""
    training = Training() if exact else Training(tolerance=goal / 2)
    sampler = fit(problem, seed, training=training)[0]
    while True:
        yield sampler.sample(int(0.5 / goal**2 / 4), exact=exact)


def our_time(problem, goal):
    """Like a peer, we race with our better variant."""
    best = np.inf
    for exact in [None] if "drift" in problem.arguments else [True, None]:
        draws, limit = partial(our_draws, problem, goal, exact), min(best, LONGEST)
        times = median_times(
            lambda s, d=draws, t=limit: times_to(np.array([goal]), problem, d(s), t)
        )
        best = min(best, times[0])
    return best


def our_means(problem, seed):
    sampler, fitting = fit(problem, seed)
    estimate, seconds = timed(sampler.expectation, problem.observe)
    error = np.max(np.abs(estimate.value - problem.law.mean) / problem.law.deviation)
    return np.where(error <= np.array(GOALS), fitting + seconds, np.inf)


def particles(problem, interval, seed, n=2048):
    x, times = "uniform", interval * np.arange(1, 11)
    for stream in np.random.SeedSequence(seed).spawn(10_000):
        arguments = {"initial": x, "n_paths": n, "random_state": stream, **problem.arguments}
        paths = simulate(problem.space, times=times, **arguments)
        x = paths[:, -1]
        yield paths


def hamiltonian(problem, n_leaps, seed):
    arguments = problem.arguments

    def log_density(x):
        if "potential" in arguments:
            return -2 * arguments["potential"](x[:, 0]) / arguments["sigma"] ** 2
        return arguments["log_density"](x[:, 0])

    chains = Hamiltonian((1, *problem.space.shape), log_density, n_leaps, seed, n_chains=2048)
    while True:
        yield chains.draw()


def scipy_draws(seed):
    law = stats.vonmises_fisher(np.eye(10)[0], 10, seed=seed)
    while True:
        yield law.rvs(5000)


def spectral_means(problem):
    """Only the solve at the least degree that reaches a goal is charged."""
    arguments, times = problem.arguments, np.full(len(GOALS), np.inf)

    def downhill(x):
        x = x.clone().requires_grad_()
        arguments["potential"](x).sum().backward()
        return -x.grad

    for degree in range(4, 65, 4):
        start = time.perf_counter()
        solver = Spectral(degree, arguments["sigma"])
        coefficients = solver.steady(on_numpy(arguments.get("drift", downhill)))
        means = solver.integrals(problem.observe) @ coefficients
        error = np.max(np.abs(means - problem.law.mean) / problem.law.deviation)
        times[np.isinf(times) & (error <= np.array(GOALS))] = time.perf_counter() - start
        if np.isfinite(times).all():
            break
    return times


def peers_for(name, problem):
    """Each peer's variants, as functions of a seed."""
    peers = {"particles": [partial(particles, problem, t) for t in (0.02, 0.1, 0.5)]}
    if target := TARGETS.get(name):
        peers["mici"] = [partial(constrained_hmc, target)]
        if not target.constraint:
            peers["geosss"] = [partial(spherical, kind, target) for kind in GEOSSS]
        if name != "ellipsoid":
            peers["HMC"] = [partial(hamiltonian, problem, n_leaps) for n_leaps in (2, 4, 10)]
    return peers


def median_times(run):
    """Two seeds that both miss a goal settle its median."""
    times = [run(seed) for seed in SEEDS[:2]]
    if np.isfinite(times).any():
        times += [run(seed) for seed in SEEDS[2:]]
    return np.median(times, 0)


def race(name):
    """For each method, its median seconds to each goal, and where it was stopped."""
    problem, goals = PROBLEMS[name](), np.array(GOALS)
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged.
    ours = [our_time(problem, goal) for goal in GOALS]
    found = {
        "samples": (ours, LONGEST),
        "expectation": (median_times(partial(our_means, problem)), None),
    }
    for peer, variants in peers_for(name, problem).items():
        best = min(variants, key=lambda variant: trial_cost(problem, variant(len(SEEDS))))
        limit = min(LONGEST, PATIENCE[peer][0] * ours[PATIENCE[peer][1]])
        times = median_times(lambda s, v=best, t=limit: times_to(goals, problem, v(s), t, BURN_IN))
        found[peer] = times, limit
    if name == "S9 k=10":
        times = median_times(lambda seed: times_to(goals, problem, scipy_draws(seed), LONGEST))
        found["SciPy"] = times, LONGEST
    if name in ("rods Pe=10", "tilted well"):
        found["spectral"] = spectral_means(problem), None
    return found


def cell(times, limit):
    missed = f"over {limit:.0f}" if limit else "missed"
    texts = [f"{t:.{2 if t < 1 else 1 if t < 20 else 0}f}" if t < np.inf else missed for t in times]
    texts = ["under 0.01" if text == "0.00" else text for text in texts]
    return ", ".join(text for text, _ in itertools.groupby(texts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    methods = ["samples", "expectation", *PATIENCE, "SciPy", "spectral"]
    header("Seconds to " + ", ".join(map(str, GOALS)), *methods)
    for name, found in zip(
        options.names, in_processes(race, options.names, options.jobs), strict=True
    ):
        row(name, *(cell(*found[method]) if method in found else "-" for method in methods))


if __name__ == "__main__":
    main()
