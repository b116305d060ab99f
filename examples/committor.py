"""From where does a tilted magnet fall to the south pole before the north?"""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from scipy.integrate import cumulative_trapezoid

from geomstats_wanpf import FirstPassage, Training

from . import compare, save

CAP = 0.8


def exact_committor(heights):
    z = np.linspace(CAP, -CAP, 4001)
    scale = cumulative_trapezoid(np.exp(-10 * z**2 - z) / (1 - z**2), initial=0)
    return np.interp(-heights, -z, scale / scale[-1])


def main(folder="figures", n_points=13):
    passage = FirstPassage(
        Hypersphere(2),
        log_density=lambda x: 10 * x[:, 2] ** 2 + x[:, 2],
        absorbing={"north": lambda x: x[:, 2] - CAP, "south": lambda x: -CAP - x[:, 2]},
        initial=[1.0, 0.0, 0.0],
        training=Training(tolerance=0.04),
        random_state=0,
    ).fit()
    z = np.linspace(-0.7, 0.7, n_points)
    longitudes = np.linspace(-1.2, 1.2, n_points)
    starts = np.column_stack([np.cos(longitudes), np.sin(longitudes), 0 * z])
    starts = starts * np.sqrt(1 - z**2)[:, None] + np.outer(z, [0, 0, 1])
    south = passage.probability("south", start=starts)

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    y, height = np.meshgrid(*[np.linspace(-1, 1, 301)] * 2)
    exact = np.ma.masked_where(y**2 + height**2 > 1, exact_committor(height))
    style = {"cmap": "coolwarm", "vmin": 0, "vmax": 1}
    left.figure.colorbar(left.pcolormesh(y, height, exact, **style), label="south first")
    left.scatter(starts[:, 1], z, 90, south.value, edgecolors="k", **style)
    left.set(aspect="equal", xticks=[], yticks=[], title="Ours, as dots on the exact committor")
    right.semilogy(height[:, 0], exact_committor(height[:, 0]), "k", label="exact")
    right.errorbar(z, south.value, 2 * south.standard_error, fmt="o", label="ours")
    right.set(xlabel="height", ylabel="south first", xlim=(-CAP, CAP), ylim=(1e-4, 1.5))
    right.legend(frameon=False)
    save(left, folder, "committor.png")
    return compare([f"z = {own:.2f}" for own in z], south.value, exact_committor(z))


if __name__ == "__main__":
    main()
