"""One fit gives the orientation of rods at every Peclet number from 0 to 50."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFSampler

from . import compare, save
from .rods_in_shear import NAMES, SPECTRAL, order_tensor, shear


@cache
def fitted_family():
    return WANPFSampler(
        Hypersphere(2), drift=shear, sigma=2**0.5, parameters={"pe": (0, 50)}, random_state=0
    ).fit()


def main(folder="figures"):
    sampler, ax = fitted_family(), plt.figure(layout="constrained").add_subplot()

    def means(values):
        draws = (sampler.rsample(200_000, parameters={"pe": pe}) for pe in values)
        return np.array([order_tensor(x).mean(0).numpy() for x in draws])

    sweep, checked = 50 * np.linspace(0, 1, 40) ** 2, list(SPECTRAL)
    exact = np.array(list(SPECTRAL.values()))
    ax.plot(sweep, means(sweep), label=NAMES)
    ax.plot(checked, exact, "k.")
    ax.set(xlabel="Peclet number", title="One fit; dots are the spectral solution")
    ax.legend(frameon=False)
    save(ax, folder, "rods_family.png")
    return compare([f"E xx, Pe = {pe}" for pe in checked], means(checked)[:, 0], exact[:, 0])


if __name__ == "__main__":
    main()
