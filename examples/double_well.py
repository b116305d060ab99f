"""The double well of He and Cai (2026) on the sphere, against quadrature."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from benchmarks.exact import gibbs_on_sphere
from geomstats_wanpf import WANPFSampler, plot

from . import compare, save


def potential(x):
    return 4 * (x[:, 0] ** 2 - 1) ** 2 + 2 * x[:, 2] ** 2


def observables(x):
    return np.column_stack([x[:, 0] > 0, x[:, 1] ** 2, x[:, 2] ** 2])


def main(folder="figures"):
    sampler = WANPFSampler(Hypersphere(2), potential=potential, sigma=0.5, random_state=0).fit()
    print(sampler.report_, end="\n\n")
    means = observables(np.asarray(sampler.sample(1_000_000))).mean(0)
    law, log_z = gibbs_on_sphere(lambda x: -8 * potential(x), observables)
    names = ["P(x > 0)", "E y^2", "E z^2", "log Z"]
    gap = compare(names, [*means, sampler.log_normalizer_], [*law.mean, log_z])
    save(plot.overview(sampler), folder, "double_well.png")
    save(plot.diagnostics(sampler), folder, "double_well_diagnostics.png")
    return gap


if __name__ == "__main__":
    main()
