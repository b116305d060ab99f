"""Rods overshoot their steady alignment when a shear flow is switched on."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import TransientWANPFSampler, plot

from . import compare, save
from .rods_in_shear import NAMES, order_tensor, shear

#: The three means at some times, from a Galerkin solve in spherical harmonics.
SPECTRAL = {
    0.05: (0.355707, 0.316632, 0.082096),
    0.1: (0.399619, 0.284310, 0.126647),
    0.25: (0.491375, 0.219367, 0.137124),
    0.5: (0.501573, 0.214002, 0.113755),
}


def main(folder="figures"):
    sampler = TransientWANPFSampler(
        Hypersphere(2), initial="uniform", end_time=0.5, drift=shear, sigma=2**0.5, random_state=0
    ).fit()
    times, exact = list(SPECTRAL), np.array(list(SPECTRAL.values()))
    ax = plot.moments(sampler, order_tensor, labels=NAMES)
    ax.plot(times, exact, "k.")
    ax.set_title("Start-up of shear; dots are the spectral solution")
    save(ax, folder, "shear_start_up.png")
    means = sampler.expectation(order_tensor, t=times).value
    return compare([f"E xy, t = {t:.3f}" for t in times], means[:, 2], exact[:, 2])


if __name__ == "__main__":
    main()
