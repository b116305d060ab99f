"""Posteriors beside NUTS, batched HMC and nautilus: python -m benchmarks.posteriors [problems]

It needs the benchmark extra. The chains get flat coordinates, and start beside one mode.
"""

import argparse
import os
import resource
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy import stats

from . import posterior_problems as posteriors
from .brought_problems import DATA_VARIABLE
from .hamiltonian import time_to_noise
from .steady_problems import PROBLEMS, Problem, on_numpy
from .tools import fit, header, in_processes, row, timed
from .trap_problems import TRAPS, schools_density

N_DRAWS = 10_000
#: A peer is stopped at this multiple of our time.
PATIENCE = 1.5
#: Batched HMC is timed with each of these lengths of a trajectory, and the quickest counts.
LEAPS = (8, 24)


@dataclass
class FlatForm:
    """A law in flat coordinates. ``density`` maps an array module to a function of a batch."""

    density: Callable
    centre: np.ndarray


def flat_poses(n, k=2):
    def points(xp):
        truth = xp.asarray(posteriors.circle_of_poses(n, k)[1:])
        return lambda v: truth @ posteriors.poses_from(xp, v.reshape(len(v), n, -1))

    def density(xp):
        def log_haar(v):
            half = xp.sqrt((v.reshape(len(v), n, -1)[..., :3] ** 2).sum(2) + 1e-30) / 2
            return xp.log((xp.sin(half) / half) ** 2).sum(1) if k == 3 else 0

        law, to_points = posteriors.loop_density(xp, n, k), points(xp)
        return lambda v: law(to_points(v)) + log_haar(v)

    return FlatForm(density, np.zeros(3 * (k - 1) * n))


def flat_axes(p):
    def density(xp):
        law = posteriors.axes_density(xp, p)

        def log_density(v):
            x, log_volume = posteriors.frames_from(xp, v, p)
            return law(x) + log_volume

        return log_density

    return FlatForm(density, np.zeros(13 * p - p * (p + 1) // 2))


def flat_covariance(n=8):
    """The logs of the diagonal of the Cholesky factor, and then its other entries."""
    rows, columns = np.hstack([np.diag_indices(n), np.tril_indices(n, -1)])
    places = np.eye(n * n)[rows * n + columns]

    def points(xp):
        def to_points(v):
            entries = xp.concatenate([xp.exp(v[:, :n]), v[:, n:]], 1)
            factor = (entries @ xp.asarray(places)).reshape(len(v), n, n)
            return factor @ xp.swapaxes(factor, 1, 2)

        return to_points

    def density(xp):
        law, to_points = posteriors.covariance_density(xp, posteriors.wine_scale()), points(xp)
        return lambda v: law(to_points(v)) + v[:, :n] @ xp.asarray(n + 1.0 - np.arange(n))

    return FlatForm(density, np.zeros(len(places)))


def flat_radon():
    county, floor, y = posteriors.radon_data()
    density = partial(posteriors.regression_density, group=county, covariate=floor, y=y)
    return FlatForm(density, np.r_[np.full(85, 1.5), -0.7, 1.5, -1, -0.3])


FLAT = {
    "radon": flat_radon,
    "counts": lambda: FlatForm(posteriors.counts_density, np.r_[1.7, 1, 1.3, np.zeros(10)]),
    "eight schools": lambda: FlatForm(schools_density, np.r_[np.full(9, 4.0), 1]),
    **{f"{n} poses": partial(flat_poses, n) for n in (3, 7, 30)},
    "10 poses in space": partial(flat_poses, 10, 3),
    **{f"{p} axes": partial(flat_axes, p) for p in (2, 3)},
    "inverse Wishart": flat_covariance,
}
#: The priors that nested sampling needs.
PRIORS = {
    "sinusoid": stats.norm(0, [3, 3, 1]),
    "three labels": stats.norm(20, 20),
    "egg box": stats.uniform(0, 8 * np.pi),
}


def nuts_seconds(flat, seed, limit, n_warming=1000, batch=2000):
    """NumPyro's NUTS, compilation included, until every coordinate has the effective size."""
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    density, start = flat.density(jax.numpy), time.perf_counter()
    kernel = NUTS(potential_fn=lambda v: -density(v[None])[0])
    first = flat.centre + 0.01 * np.random.default_rng(seed).normal(size=len(flat.centre))
    state = kernel.init(jax.random.PRNGKey(seed), n_warming, first, (), {})

    @jax.jit
    def advance(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, state.z

        return jax.lax.scan(step, state, length=batch)

    seconds, draws = time.perf_counter() - start, []
    while seconds < limit:
        (state, more), spent = timed(lambda s=state: jax.block_until_ready(advance(s)))
        seconds += spent
        draws.append(np.asarray(more))
        if effective_sample_size(np.vstack(draws)[None, n_warming:]).min() >= N_DRAWS:
            return seconds
    return np.inf


def hmc_seconds(flat, seed, limit):
    """The time until the worst flat coordinate has the noise of independent draws."""
    arguments = {"log_density": flat.density(torch)}
    shape = Euclidean(len(flat.centre))
    in_flat = Problem(shape, arguments, lambda v: v, _Unjudged)
    best = np.inf
    for n_leaps in LEAPS:
        try:
            found = time_to_noise(
                in_flat, n_leaps, seed, N_DRAWS**-0.5, min(limit, best), flat.centre
            )
        except torch.linalg.LinAlgError:  # A trajectory went where the density raises.
            continue
        best = min(best, found[0])
    return best


class _Unjudged:
    """The chains are timed by their own estimate of their noise, and any bias goes free."""

    def error(self, values):
        return np.nan


def median_seconds(run, seeds):
    """The median is settled once most of the seeds have been stopped."""
    times = []
    for seed in seeds:
        times.append(run(seed))
        if 2 * np.isinf(times).sum() > len(seeds):
            return np.inf
    return np.median(times)


def ratio(ours, theirs):
    return f"{ours / theirs:.2f}" if theirs < np.inf else f"under {1 / PATIENCE:.2f}"


def _on_cores(count):
    """JAX has no setting for its threads, so the whole process is confined."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[-count:])
    torch.set_num_threads(count)
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged.


def race_chains(task):
    name, seeds, n_cores = task
    _on_cores(n_cores)
    problem, flat = {**TRAPS, **posteriors.POSTERIORS}[name](), FLAT[name]()
    times = []
    for seed in seeds:
        sampler, fitting = fit(problem, seed)
        times.append((fitting, timed(sampler.sample, N_DRAWS)[1]))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    ours = np.median(np.sum(times, 1))
    nuts = median_seconds(lambda seed: nuts_seconds(flat, seed, PATIENCE * ours), seeds)
    hmc = median_seconds(lambda seed: hmc_seconds(flat, seed, PATIENCE * ours), seeds)
    fitting, drawing = np.median(times, 0)
    return (
        name,
        f"{fitting:.1f}",
        f"{drawing:.2f}",
        f"{memory:.1f}",
        ratio(ours, nuts),
        ratio(ours, hmc),
    )


def race_nested(task):
    from nautilus import Sampler

    name, seeds, n_cores = task
    _on_cores(n_cores)
    problem, prior = TRAPS[name](), PRIORS[name]
    log_density = on_numpy(problem.arguments["log_density"])

    def log_likelihood(x):
        return log_density(x) - prior.logpdf(x).sum(1)

    results = []
    for seed in seeds:
        sampler, fitting = fit(problem, seed)
        log_z, seconds = timed(sampler.log_normalizer)
        peer = Sampler(prior.ppf, log_likelihood, problem.space.dim, vectorized=True, seed=seed)
        theirs = timed(peer.run)[1]
        gaps = np.abs([log_z.value, peer.log_z] - problem.log_z())
        evaluations = sampler.report_.n_evaluations / peer.n_like
        results.append((*gaps, theirs / (fitting + seconds), evaluations))
    return name, *map(format, np.median(results, 0), (".3f", ".3f", ".0f", ".1f"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*FLAT, *PRIORS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--data", help="the folder of radon.csv; else that row is left out")
    options = parser.parse_args()
    if options.data:
        os.environ[DATA_VARIABLE] = options.data
    names = [name for name in options.names if name != "radon" or DATA_VARIABLE in os.environ]
    tasks = [(name, range(options.seeds), options.cores) for name in names]
    header("Problem", "Fit, s", "Draws, s", "GB", "Our time over NUTS's", "Over batched HMC's")
    for cells in in_processes(race_chains, [task for task in tasks if task[0] in FLAT], 1):
        row(*cells)
    header("Problem", "Our gap in log Z", "nautilus's", "Its time over ours", "Our points over its")
    for cells in in_processes(race_nested, [task for task in tasks if task[0] in PRIORS], 1):
        row(*cells)


if __name__ == "__main__":
    main()
