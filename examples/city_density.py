"""A density fitted to the fifty largest cities, beside a kernel estimate.

The data are from SimpleMaps' World Cities database, as shipped with Geomstats.
"""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.datasets.utils import load_cities
from geomstats.geometry.hypersphere import Hypersphere
from scipy import special
from sklearn.model_selection import KFold, cross_val_score

from geomstats_wanpf import WANPFDensity

from . import compare, save, sphere_grid


def kernel_log_density(training, points):
    """Von Mises-Fisher kernels, whose concentration is chosen by leaving out one city at a time."""

    def terms(x, kappa):
        return kappa * (x @ training.T - 1) + np.log(kappa / (2 * np.pi * -np.expm1(-2 * kappa)))

    def left_out(kappa):
        return special.logsumexp(terms(training, kappa), 1, b=1 - np.eye(len(training))).sum()

    kappa = max(np.geomspace(1, 1000, 40), key=left_out)
    return special.logsumexp(terms(points, kappa), 1) - np.log(len(training))


def main(folder="figures"):
    cities, _ = load_cities()
    density = WANPFDensity(Hypersphere(2), random_state=0)
    folds = KFold(5, shuffle=True, random_state=0)
    ours = cross_val_score(density, cities, cv=folds).sum() / len(cities)
    kernels = np.mean([kernel_log_density(cities[a], cities[b]) for a, b in folds.split(cities)])
    print(f"Mean log density of held-out cities: {ours:.2f}; by kernels {kernels:.2f}.")
    print(density.fit(cities).report_)
    mass = 4 * np.pi * np.exp(density.score_samples(sphere_grid(100_000))).mean()

    longitude, latitude = np.meshgrid(
        np.linspace(-np.pi, np.pi, 361), np.linspace(-1.57, 1.57, 181)
    )
    ring = np.cos(latitude)
    grid = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)
    values = density.score_samples(grid.reshape(-1, 3)).reshape(ring.shape)
    ax = plt.figure(figsize=(9, 4.5), layout="constrained").add_subplot(projection="mollweide")
    image = ax.pcolormesh(longitude, latitude, values, vmin=-6, cmap="magma")
    ax.plot(np.arctan2(cities[:, 1], cities[:, 0]), np.arcsin(cities[:, 2]), "c.")
    ax.set(title="The fifty largest cities", xticklabels=[])
    ax.figure.colorbar(image, ax=ax, label="log density", shrink=0.7)
    save(ax, folder, "city_density.png")
    return compare(["total mass"], [mass], [1.0])


if __name__ == "__main__":
    main()
