"""Rods overshoot their steady alignment when a shear flow is switched on."""

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from benchmarks.moving_problems import TRANSIENT
from geomstats_wanpf import TransientWANPFSampler, plot

from . import compare, save
from .rods_in_shear import COLUMNS, NAMES, order_tensor, shear


def main(folder="figures"):
    sampler = TransientWANPFSampler(
        Hypersphere(2), initial="uniform", end_time=0.5, drift=shear, sigma=2**0.5, random_state=0
    ).fit()
    spectral = {at["t"]: law.mean[COLUMNS] for at, law in TRANSIENT["start-up of shear"]().solve()}
    times, exact = list(spectral), np.array(list(spectral.values()))
    ax = plot.moments(sampler, order_tensor, labels=NAMES)
    ax.plot(times, exact, "k.")
    ax.set_title("Start-up of shear; dots are the spectral solution")
    save(ax, folder, "shear_start_up.png")
    means = sampler.expectation(order_tensor, t=times).value
    return compare([f"E xy, t = {t:.3f}" for t in times], means[:, 2], exact[:, 2])


if __name__ == "__main__":
    main()
