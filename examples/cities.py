"""A kernel density of large cities, sampled and then summarised by Geomstats.

The data are from SimpleMaps' World Cities database, as shipped with Geomstats.
"""

import numpy as np
import torch
from geomstats.datasets.utils import load_cities
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.frechet_mean import FrechetMean
from geomstats.learning.kmeans import RiemannianKMeans

from geomstats_wanpf import WANPFSampler, plot

from . import compare, save, sphere_grid


def centre_by_quadrature(grid, weights, centre):
    """The Frechet mean of weighted grid points, by plain gradient descent."""
    for _ in range(100):
        cos = (grid @ centre).clip(-1 + 1e-12, 1 - 1e-12)
        logs = (grid - cos[:, None] * centre) * (np.arccos(cos) / np.sqrt(1 - cos**2))[:, None]
        centre = centre + np.average(logs, 0, weights)
        centre /= np.linalg.norm(centre)
    return centre


def main(folder="figures"):
    space, (cities, names) = Hypersphere(2), load_cities()

    def log_density(x):
        return torch.logsumexp(40 * x @ cities.T, dim=1)

    sampler = WANPFSampler(space, log_density=log_density, random_state=0).fit()
    points = sampler.sample(200_000)
    mean = FrechetMean(space).set(max_iter=200, epsilon=1e-8).fit(points).estimate_
    starts = np.array([cities[names.index(name)] for name in ("Tokyo", "Cairo", "Mexico City")])
    centres = (
        RiemannianKMeans(space, 3, init=starts, tol=1e-4).fit(points[:30_000]).cluster_centers_
    )

    grid = sphere_grid(30_000)
    weights = np.exp(40 * grid @ cities.T).sum(1)
    cells = (grid @ centres.T).argmax(1)
    exact = [centre_by_quadrature(grid, weights, mean)]
    exact += [centre_by_quadrature(grid, weights * (cells == k), c) for k, c in enumerate(centres)]
    labels = [
        f"{what} {axis}" for what in ("mean", "centre 1", "centre 2", "centre 3") for axis in "xyz"
    ]
    gap = compare(labels, np.r_[mean, centres.ravel()], np.ravel(exact))

    ax = plot.mollweide(points[:20_000])
    ax.plot(np.arctan2(centres[:, 1], centres[:, 0]), np.arcsin(centres[:, 2]), "r*", markersize=12)
    save(ax, folder, "cities.png")
    return gap


if __name__ == "__main__":
    main()
