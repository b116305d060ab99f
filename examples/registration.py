"""Register two point clouds with no known matching, and plot the posterior of the rotation.

The target is a rotated, noisy and shuffled part of the source, among outliers. Each of its points
is either near some source point or is clutter, which gives a posterior with many local peaks.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_wanpf import WANPFSampler

from . import compare, save

TRUTH, NOISE, OUTLIERS = Rotation.from_rotvec([0.9, -1.7, 0.6]), 0.25, 0.2


def clouds(random):
    along = np.linspace(-1, 1, 60)
    source = np.column_stack([3 * np.cos(5 * along), 2 * np.sin(7 * along + 1), 4 * along])
    seen = TRUTH.apply(random.permutation(source)[:40]) + NOISE * random.normal(size=(40, 3))
    return source, np.concatenate([seen, random.uniform(-4, 4, (10, 3))])


def posterior(source, target):
    clutter = OUTLIERS / np.prod(np.ptp(target, axis=0))
    height = (1 - OUTLIERS) / len(source) / (2 * np.pi * NOISE**2) ** 1.5
    source, target = torch.tensor(source), torch.tensor(target)
    lengths = source.square().sum(1)[:, None] + target.square().sum(1)

    def log_density(rotation):
        squared_gaps = lengths - 2 * source @ rotation.mT @ target.T
        kernels = (-squared_gaps / (2 * NOISE**2)).clamp(min=-50).exp()
        return (clutter + height * kernels.sum(1)).log().sum(1)

    return log_density


def degrees_from_truth(rotations):
    return (Rotation.from_matrix(np.array(rotations)) * TRUTH.inv()).as_rotvec(degrees=True)


def by_quadrature(log_density):
    """A grid of small turns around the truth, and the posterior's weight at each."""
    line = np.linspace(-8, 8, 33)
    turns = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1).reshape(-1, 3)
    rotations = torch.tensor((Rotation.from_rotvec(turns, degrees=True) * TRUTH).as_matrix())
    logs = torch.cat([log_density(part) for part in rotations.split(1024)])
    return turns, logs.softmax(0).numpy()


def main(folder="figures"):
    source, target = clouds(np.random.default_rng(0))
    log_density = posterior(source, target)
    sampler = WANPFSampler(SpecialOrthogonal(3), log_density=log_density, random_state=0).fit()
    print(sampler.report_, end="\n\n")
    rotations = np.asarray(sampler.sample(200_000))
    turns, (grid, weights) = degrees_from_truth(rotations), by_quadrature(log_density)

    figure = plt.figure(figsize=(13, 3.6), layout="constrained")
    ax = figure.add_subplot(141, projection="3d")
    ax.plot(*(source @ rotations[0].T).T, label="source, after one draw")
    ax.plot(*target.T, ".", label="target")
    ax.legend(frameon=False, loc="upper center")
    for index, name in enumerate("xyz"):
        ax = figure.add_subplot(1, 4, index + 2)
        ax.hist(turns[:, index], 80, density=True, color="C0", alpha=0.6, label="draws")
        line, cells = np.unique(grid[:, index], return_inverse=True)
        ax.plot(line, np.bincount(cells, weights) / (line[1] - line[0]), "k.", label="quadrature")
        ax.set(xlabel=f"degrees from the truth, about {name}", xlim=(-5, 5), yticks=[])
    ax.legend(frameon=False)
    save(ax, folder, "registration.png")

    mean = weights @ grid
    names = [f"{what} about {axis}" for what in ("mean", "spread") for axis in "xyz"]
    exact = [*mean, *np.sqrt(weights @ (grid - mean) ** 2)]
    return compare(names, [*turns.mean(0), *turns.std(0)], exact)


if __name__ == "__main__":
    main()
