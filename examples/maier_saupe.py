"""The phase diagram of a nematic liquid crystal, with its unstable branch."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from scipy import special

from geomstats_wanpf import WANPFSampler, plot

from . import compare, save


def drift(x, A, alpha):
    return 2 * alpha[:, None] * (A @ x[..., None])[..., 0]


def order(A):
    """S along the axis of symmetry. It is negative where the rods avoid that axis."""
    values = np.linalg.eigvalsh(A) - 1 / 3
    return 1.5 * values[np.abs(values).argmax()]


def exact_curve(sharpness):
    """The law exp(sharpness cos^2) is steady where alpha is its sharpness over its order."""
    cosines, weights = special.roots_legendre(64)
    weights = weights * np.exp(sharpness[:, None] * cosines**2)
    orders = weights @ (1.5 * cosines**2 - 0.5) / weights.sum(1)
    return sharpness / orders, orders


def main(folder="figures"):
    found = WANPFSampler(
        Hypersphere(2),
        means={"A": lambda x: x[:, :, None] * x[:, None]},
        drift=drift,
        sigma=2**0.5,
        parameters={"alpha": (5, 10)},
        random_state=0,
    ).branches()
    alphas, orders = exact_curve(np.linspace(-2.1, 7.9, 2000))
    ax = plot.branches(found, order)
    ax.plot(alphas[::70], orders[::70], "k.", label="exact")
    ax.set(ylabel="nematic order S", title="Maier-Saupe")
    ax.legend()
    save(ax, folder, "maier_saupe.png")
    nematic, uniform = found
    ours = [*nematic.folds, *uniform.thresholds]
    return compare(["fold", "threshold"], ours, [alphas.min(), 7.5])


if __name__ == "__main__":
    main()
