"""What two workers gain on a function that takes 1 ms a point: python -m benchmarks.workers

It needs the dask extra. Times include starting joblib's workers, but not the cluster.
"""

import time

import joblib
import numpy as np
from distributed import Client, LocalCluster

from .steady_problems import von_mises_fisher
from .tools import fit, header, row


def costly(x):
    until = time.thread_time() + 1e-3 * len(x)
    while time.thread_time() < until:
        pass
    return 10 * x[:, 0]


def main():
    problem = von_mises_fisher(2, 10)
    fit(problem)  # Imports are not charged to the first row.
    runs = {"one": fit(problem, log_density=costly, n_jobs=1)}
    runs["two, by joblib"] = fit(problem, log_density=costly, n_jobs=2)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        runs["two, by Dask"] = fit(problem, log_density=costly, n_jobs=2)
    header("Workers", "Fit, s", "Speed-up", "Same draws")
    first, alone = runs["one"]
    for name, (sampler, seconds) in runs.items():
        same = np.array_equal(*(s.sample(99, random_state=0) for s in (sampler, first)))
        row(name, f"{seconds:.1f}", f"{alone / seconds:.2f}", "yes" if same else "no")


if __name__ == "__main__":
    main()
