"""A fitted law as the prior of a Pyro model, against quadrature. It needs: pip install pyro-ppl

A magnet points along one of two easy directions. Three noisy readings say which.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from geomstats.geometry.hypersphere import Hypersphere
from pyro.infer.importance import vectorized_importance_weights

from geomstats_wanpf import WANPFSampler

from . import compare, save, sphere_grid

READINGS = torch.tensor([[0.9, 0.1, 0.5], [0.2, -0.4, -0.1], [0.6, 0.5, 0.2]]).double()
NOISE = 0.8


def anisotropy(x):
    return 3 * x[:, 2] ** 2


def main(folder="figures"):
    prior = WANPFSampler(Hypersphere(2), log_density=anisotropy, random_state=0).fit()
    prior = prior.as_distribution()

    def guide():
        return pyro.sample("direction", prior)

    def model():
        direction = guide()
        with pyro.plate("readings", len(READINGS)):
            pyro.sample("reading", dist.Normal(direction, NOISE).to_event(1), obs=READINGS)

    pyro.set_rng_seed(0)
    log_weights, trace, _ = vectorized_importance_weights(
        model, guide, num_samples=200_000, max_plate_nesting=1
    )
    draws, weights = trace.nodes["direction"]["value"].reshape(-1, 3), log_weights.softmax(0)

    grid = sphere_grid(200_000)
    posterior = np.exp(anisotropy(grid) + grid @ READINGS.sum(0).numpy() / NOISE**2)
    gap = compare(["E x", "E y", "E z"], (weights @ draws).tolist(), np.average(grid, 0, posterior))

    ax = plt.figure(layout="constrained").add_subplot()
    bins = {"bins": 40, "range": (-1, 1), "density": True}
    ax.hist(draws[:, 2], **bins, alpha=0.4, label="prior")
    ax.hist(draws[:, 2], **bins, weights=weights, alpha=0.6, label="posterior, by Pyro")
    ax.hist(grid[:, 2], **bins, weights=posterior, histtype="step", color="k", label="quadrature")
    ax.set(xlabel="z", ylabel="density")
    ax.legend(frameon=False)
    save(ax, folder, "pyro_prior.png")
    return gap


if __name__ == "__main__":
    main()
