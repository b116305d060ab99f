"""A particle with inertia in a double well. Noise acts on its velocity alone."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean

from geomstats_wanpf import WANPFSampler

from . import compare, save

FRICTION, TEMPERATURE = 1.0, 0.25


def drift(z):
    x, v = z.T
    return torch.stack([v, -4 * x * (x**2 - 1) - FRICTION * v], 1)


def main(folder="figures"):
    noise = [[0.0], [np.sqrt(2 * FRICTION * TEMPERATURE)]]
    sampler = WANPFSampler(Euclidean(2), drift=drift, noise=noise, random_state=0).fit()
    print(sampler.report_)

    x, v = np.meshgrid(np.linspace(-1.7, 1.7, 137), np.linspace(-2, 2, 81))
    points = np.column_stack([x.ravel(), v.ravel()])
    density = np.exp(np.asarray(sampler.log_prob(points))).reshape(x.shape)
    current = np.asarray(sampler.current(points)).T.reshape(2, *x.shape)

    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    figure.colorbar(ax.pcolormesh(x, v, density, cmap="Blues"), label="density")
    widths = 0.3 + 2 * np.sqrt(np.hypot(*current) / np.hypot(*current).max())
    ax.streamplot(x, v, *current, color="k", linewidth=widths, density=0.9)
    ax.set(xlabel="position", ylabel="velocity", title="The steady law and its current")
    save(ax, folder, "kramers.png")

    # The law is Boltzmann's, and the current follows Hamilton's equations.
    exact = np.exp(-((x**2 - 1) ** 2 + v**2 / 2) / TEMPERATURE)
    exact /= exact.sum() * (x[0, 1] - x[0, 0]) * (v[1, 0] - v[0, 0])
    draws = np.asarray(sampler.sample(200_000))
    saddle = (50, 68)
    return compare(
        ["E x^2", "E v^2", "J_x over saddle"],
        [*np.mean(draws**2, 0), current[0][saddle]],
        [np.average(x**2, weights=exact), TEMPERATURE, (v * exact)[saddle]],
    )


if __name__ == "__main__":
    main()
