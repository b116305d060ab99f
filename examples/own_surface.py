"""A surface given by one equation: a ring, with gravity pulling along z."""

import numpy as np
import torch

from geomstats_wanpf import WANPFSampler, from_constraint, plot

from . import compare, save


def ring(x):
    return (torch.hypot(x[:, 0], x[:, 1]) - 2) ** 2 + x[:, 2] ** 2 - 1


def main(folder="figures"):
    space = from_constraint(ring, point=[3.0, 0.0, 0.0])
    sampler = WANPFSampler(space, potential=lambda x: x[:, 2], random_state=0).fit()
    x = np.asarray(sampler.sample(400_000))

    tube = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    radius, height = 2 + np.cos(tube), np.sin(tube)
    exact = np.average([radius, height], 1, radius * np.exp(-2 * height))
    gap = compare(["E radius", "E z"], [np.hypot(x[:, 0], x[:, 1]).mean(), x[:, 2].mean()], exact)
    save(plot.marginals(x), folder, "own_surface.png")
    return gap


if __name__ == "__main__":
    main()
