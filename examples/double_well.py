"""The double well of He and Cai (2026) on the sphere, against quadrature."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFSampler, plot

from . import compare, save, sphere_grid


def potential(x):
    return 4 * (x[:, 0] ** 2 - 1) ** 2 + 2 * x[:, 2] ** 2


def observables(x):
    return np.column_stack([x[:, 0] > 0, x[:, 1] ** 2, x[:, 2] ** 2])


def main(folder="figures"):
    sampler = WANPFSampler(Hypersphere(2), potential=potential, sigma=0.5, random_state=0).fit()
    print(sampler.report_, end="\n\n")
    means = observables(np.asarray(sampler.sample(1_000_000))).mean(0)
    grid = sphere_grid(1_000_000)
    density = np.exp(-8 * potential(grid))
    exact = [*np.average(observables(grid), 0, density), np.log(4 * np.pi * density.mean())]
    names = ["P(x > 0)", "E y^2", "E z^2", "log Z"]
    gap = compare(names, [*means, sampler.log_normalizer_], exact)
    save(plot.overview(sampler), folder, "double_well.png")
    save(plot.diagnostics(sampler), folder, "double_well_diagnostics.png")
    return gap


if __name__ == "__main__":
    main()
