"""Brownian motion on SO(3), in the metric that Geomstats gives it."""

import numpy as np
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_wanpf import TransientWANPFSampler, plot

from . import compare, save


def trace(rotation):
    return rotation[:, 0, 0] + rotation[:, 1, 1] + rotation[:, 2, 2]


def main(folder="figures"):
    sampler = TransientWANPFSampler(
        SpecialOrthogonal(3), initial=np.eye(3), end_time=0.4, metric="space", random_state=0
    ).fit()
    times = np.linspace(0.1, 0.4, 4)
    means, exact = sampler.expectation(trace, t=times).value, 3 * np.exp(-times)
    ax = plot.moments(sampler, trace, labels=["E tr R"])
    ax.plot(times, exact, "k.", label="exact")
    ax.legend(frameon=False)
    save(ax, folder, "heat_on_rotations.png")
    return compare([f"t = {t:.1f}" for t in times], means, exact)


if __name__ == "__main__":
    main()
