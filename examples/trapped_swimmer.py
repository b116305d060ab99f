"""A swimmer in a harmonic trap. Noise turns its heading, and its position has none."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold

from geomstats_wanpf import WANPFSampler, simulate

from . import compare, save

SPEED, TURNING = 3.0, 0.5


def drift(z):
    heading, position = z[:, 0], z[:, 1]
    return torch.stack([torch.zeros_like(heading), SPEED * heading - position], 1)


def main(folder="figures"):
    space = ProductManifold([Hypersphere(1), Euclidean(2)])
    equation = {"drift": drift, "sigma": (np.sqrt(2 * TURNING), 0), "random_state": 0}
    draws = np.asarray(WANPFSampler(space, **equation).fit().sample(400_000))
    times = np.linspace(0, 20, 201)
    path = np.asarray(simulate(space, initial=[[1, 0], [0, 0]], times=times, **equation))[0, :, 1]

    _, ax = plt.subplots(figsize=(5, 5), layout="constrained")
    ax.hist2d(*draws[:, 1].T, bins=90, range=[(-3.3, 3.3)] * 2, cmap="Blues")
    ax.plot(*path.T, "k", linewidth=1)
    ax.set(aspect="equal", title="It gathers where the trap stalls it")
    save(ax, folder, "trapped_swimmer.png")

    outward = SPEED / (1 + TURNING)
    ours = [(draws[:, 0] * draws[:, 1]).sum(1).mean(), (draws[:, 1] ** 2).sum(1).mean()]
    return compare(["E u . r", "E |r|^2"], ours, [outward, SPEED * outward])


if __name__ == "__main__":
    main()
