"""Heat turns a single-domain magnet over its anisotropy barrier."""

from functools import cache
from pathlib import Path

import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import TransientWANPFSampler, plot

from . import compare, save

#: E z at three times, from a Galerkin solve in spherical harmonics.
SPECTRAL = {0.5: 0.837312, 2.0: 0.683326, 5.0: 0.455207}


@cache
def fitted_magnet():
    return TransientWANPFSampler(
        Hypersphere(2),
        initial=[0.0, 0.0, 1.0],
        end_time=5.0,
        potential=lambda x: -5 * x[:, 2] ** 2,
        sigma=2**0.5,
        random_state=0,
    ).fit()


def main(folder="figures", n_frames=40):
    sampler = fitted_magnet()
    means = sampler.expectation(lambda x: x[:, 2], t=list(SPECTRAL)).value
    save(plot.snapshots(sampler, times=[0.02, 0.5, 2, 5]), folder, "nanomagnet.png")
    animation = plot.animation(sampler, times=np.linspace(0, sampler.end_time, n_frames))
    animation.save(Path(folder) / "nanomagnet.gif", writer="pillow", dpi=60)
    return compare([f"E z, t = {t:.2f}" for t in SPECTRAL], means, list(SPECTRAL.values()))


if __name__ == "__main__":
    main()
