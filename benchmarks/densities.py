"""Densities from data: python -m benchmarks.densities [laws | tables | scaling] [names]

``tables`` needs --data, the folder with earthquakes.csv, fires.csv and rna.csv.
"""

import argparse
import resource
from pathlib import Path

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from scipy import optimize, special

from geomstats_wanpf import WANPFDensity

from .data_laws import LAWS, on_circle
from .spaces import torus
from .tools import header, in_processes, row, timed

#: The least published negative log-likelihood.
PUBLISHED = {"earthquakes": -0.40, "fires": -1.86, "rna": -5.20}


def fitted(space, x, seed):
    return timed(WANPFDensity(space, random_state=seed, verbose=False).fit, x)


def divergence(task, n_test=50_000):
    name, n, n_seeds = task
    law = LAWS[name]()
    test = law.draw(n_test, np.random.default_rng(99))
    found, times = [], []
    for seed in range(n_seeds):
        density, seconds = fitted(law.space, law.draw(n, np.random.default_rng(seed)), seed)
        found.append(np.mean(law.log_prob(test) - density.score_samples(test)))
        times.append(seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return name, f"{n:,}", " ".join(f"{kl:.4f}" for kl in found), f"{max(times):.1f}", f"{peak:.1f}"


def read_table(folder, name):
    angles = np.radians(np.loadtxt(Path(folder) / f"{name}.csv", delimiter=",", skiprows=1))
    if name == "rna":
        return torus(7), on_circle(angles)
    latitude, longitude = on_circle(angles).transpose(1, 0, 2)
    return Hypersphere(2), np.c_[latitude[:, :1] * longitude, latitude[:, 1]]


def kernel_estimate(training, test, n_held_out=1500):
    """The log density of test points under von Mises-Fisher kernels of one concentration.

    That is chosen by leaving out one point at a time, with its repeats.
    """
    size = training.shape[-1]
    n_factors = training[0].size // size

    def log_density(x, kappa, leave_out):
        gaps = x.reshape(len(x), -1) @ training.reshape(len(training), -1).T - n_factors
        is_seen = (gaps < -1e-13) | (not leave_out)
        log_norm = (size / 2 - 1) * np.log(kappa) - size / 2 * np.log(2 * np.pi)
        log_norm -= np.log(special.ive(size / 2 - 1, kappa))
        total = special.logsumexp(np.where(is_seen, kappa * gaps, -np.inf), 1)
        return total - np.log(is_seen.sum(1)) + n_factors * log_norm

    def loss(log_kappa):
        return -log_density(training[:n_held_out], np.exp(log_kappa), True).mean()

    best = optimize.minimize_scalar(loss, bounds=(0, 16), options={"xatol": 0.05})
    return log_density(test, np.exp(best.x), False)


def split_scores(task):
    folder, name, seed = task
    space, x = read_table(folder, name.removesuffix("-distinct"))
    x = np.unique(x, axis=0) if name.endswith("-distinct") else x
    test, training = np.split(np.random.default_rng(seed).permutation(x), [len(x) // 10])
    density, seconds = fitted(space, training, seed)
    return -density.score_samples(test).mean(), -kernel_estimate(training, test).mean(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["laws", "tables", "scaling"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--data")
    options = parser.parse_args()
    if options.table == "tables":
        header("Data", "Ours", "Kernel estimate", "Best published", "Fit, s")
        for name in options.names or [*PUBLISHED, "earthquakes-distinct"]:
            tasks = [(options.data, name, seed) for seed in range(options.seeds or 5)]
            ours, kernels, seconds = np.transpose(
                list(in_processes(split_scores, tasks, options.jobs))
            )
            means = [
                f"{v.mean():.2f} ± {v.std(ddof=1) / len(v) ** 0.5:.2f}" for v in (ours, kernels)
            ]
            row(name, *means, PUBLISHED.get(name, "-"), f"{seconds.max():.0f}")
        return
    tasks = [(name, 5000, options.seeds or 3) for name in options.names or LAWS]
    if options.table == "scaling":
        names = options.names or ["double-well", "vmf-S9"]
        tasks = [(name, n, 1) for name in names for n in (30, *(10**k for k in range(2, 7)))]
    header("Law", "Points", "Divergence by seed", "Fit, s", "GB")
    for cells in in_processes(divergence, tasks, options.jobs):
        row(*cells)


if __name__ == "__main__":
    main()
