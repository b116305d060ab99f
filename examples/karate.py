"""A rank-two model of a social network, on a Stiefel manifold times a plane, against a chain.

The adjacency matrix is U diag(s) U' plus noise. The graph is the karate club of Zachary (1977), as
shipped with Geomstats.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.datasets.utils import load_karate_graph
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.stiefel import Stiefel
from geomstats.learning.frechet_mean import FrechetMean

from geomstats_wanpf import WANPFSampler

from . import compare, save

NOISE, PRIOR_MEANS = 0.3, torch.tensor([7.0, 4.0], dtype=torch.float64)
#: A weak pull of each column toward a direction, which picks its sign.
PULL = 10.0


def hamiltonian_chain(log_posterior, scales, frame, n_chains=200, n_steps=120):
    """It moves any matrix Y, whose polar factor U is uniform if Y is Gaussian."""
    stream = torch.Generator().manual_seed(0)

    def noise(like):
        return torch.randn(like.shape, generator=stream, dtype=like.dtype)

    def points(y):
        left, _, right = torch.linalg.svd(y[:, 2:].reshape(n_chains, -1, 2), full_matrices=False)
        return torch.cat([y[:, :2], (left @ right).flatten(1)], 1)

    def energy(y):
        y = y.detach().requires_grad_()
        value = y[:, 2:].square().sum(1) / 2 - log_posterior(points(y))
        return value.detach(), torch.autograd.grad(value.sum(), y)[0]

    y = torch.cat([scales, 6 * frame.flatten()]).repeat(n_chains, 1)
    y, kept = y + 0.1 * noise(y), []
    value, slope = energy(y)
    for _ in range(n_steps):
        velocity, moved, new_slope = noise(y), y, slope
        before = value + velocity.square().sum(1) / 2
        for _ in range(10):
            velocity = velocity - 0.04 * new_slope
            moved = moved + 0.08 * velocity
            new_value, new_slope = energy(moved)
            velocity = velocity - 0.04 * new_slope
        gain = before - new_value - velocity.square().sum(1) / 2
        accept = gain.exp() > torch.rand(n_chains, generator=stream)
        y, slope = (torch.where(accept[:, None], *p) for p in ((moved, y), (new_slope, slope)))
        value = torch.where(accept, new_value, value)
        kept.append(points(y))
    return torch.cat(kept[n_steps // 4 :]).numpy()


def main(folder="figures", n=34):
    """``n`` is how many of the members are modelled."""
    graph = load_karate_graph()
    adjacency = torch.zeros(len(graph.edges), len(graph.edges), dtype=torch.float64)
    for member, friends in graph.edges.items():
        adjacency[member, friends] = 1
    adjacency = adjacency[:n, :n]
    scales, frame = (part[..., [-1, -2]] for part in torch.linalg.eigh(adjacency))

    def log_posterior(point):
        s, u = point[:, :2], point[:, 2:].reshape(-1, n, 2)
        fit = (s * (u * (adjacency @ u)).sum(1)).sum(1) - s.square().sum(1) / 2
        prior = PULL * (u * frame).sum((1, 2)) - (s - PRIOR_MEANS).square().sum(1) / 2
        return fit / (2 * NOISE**2) + prior

    # Vector factors come first: Geomstats splits the other order wrongly.
    space = ProductManifold([Euclidean(2), Stiefel(n, 2)])
    start = torch.cat([scales, frame.flatten()])
    sampler = WANPFSampler(space, log_density=log_posterior, start=start, random_state=0).fit()
    print(sampler.report_, end="\n\n")
    points = sampler.sample(20_000)
    second = points[:, 3::2]
    factions = FrechetMean(Hypersphere(n - 1)).fit(second[:500]).estimate_

    chain = hamiltonian_chain(log_posterior, scales, frame)
    names = ["E s[0]", "E s[1]", "E U[0, 0]", "E U[0, 1]"]
    gap = compare(names, points.mean(0)[:4], chain.mean(0)[:4], "chain")

    order, ax = factions.argsort(), plt.figure(layout="constrained").add_subplot()
    clubs = np.array([graph.labels[member][0] for member in order])
    ax.errorbar(range(n), factions[order], 2 * second.std(0)[order], fmt="none", color="grey")
    ax.scatter(range(n), factions[order], c=clubs, cmap="coolwarm", zorder=2)
    ax.set(xlabel="member, coloured by the club that they joined", ylabel="second column of U")
    save(ax, folder, "karate.png")
    return gap


if __name__ == "__main__":
    main()
