"""A spin-polarised current switches a nanomagnet. Everything is in SI units.

The magnetisation m follows the Landau-Lifshitz-Gilbert equation with Slonczewski's torque and
Brown's thermal field. It precesses fifty times as fast as it relaxes.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from scipy import constants, linalg

from geomstats_wanpf import TransientWANPFSampler

from . import compare, save

DAMPING = 0.02
GYROMAGNETIC_RATIO = 1.76e11  # rad / (s T)
ANISOTROPY_FIELD = 0.3  # T
MOMENT = 1.66e-18  # A m^2, for a barrier of 60 kT
TEMPERATURE = 300  # K
CURRENT = 2.0  # In units of the critical current.

PRECESSION = GYROMAGNETIC_RATIO * ANISOTROPY_FIELD / (1 + DAMPING**2)  # rad / s
RELAXATION = DAMPING * PRECESSION  # 1 / s
VARIANCE = 2 * RELAXATION * constants.k * TEMPERATURE / (MOMENT * ANISOTROPY_FIELD)  # 1 / s


def drift(m):
    """The package projects it on the sphere, which gives the double cross products."""
    x, y, z = m.T
    return torch.stack([-PRECESSION * z * y, PRECESSION * z * x, RELAXATION * (z - CURRENT)], 1)


def exact_heights(times, degree=160):
    """E m_z, from the equation of m_z alone in Legendre polynomials."""
    legendre = np.polynomial.legendre
    z, weights = legendre.leggauss(2 * degree)
    scales = np.sqrt(np.arange(degree) + 1 / 2)
    values = legendre.legvander(z, degree - 1) * scales
    slopes = legendre.legval(z, legendre.legder(np.diag(scales))).T
    flux = RELAXATION * (z - CURRENT)[:, None] * values - VARIANCE / 2 * slopes
    operator = slopes.T @ (flux * ((1 - z**2) * weights)[:, None])
    return [(weights * z) @ values @ linalg.expm(t * operator) @ scales for t in times]


def main(folder="figures", pulse=4e-9):
    sampler = TransientWANPFSampler(
        Hypersphere(2),
        initial=[0.0, 0.0, 1.0],
        end_time=pulse,
        drift=drift,
        sigma=np.sqrt(VARIANCE),
        random_state=0,
    ).fit()
    times = np.linspace(0, pulse, 41)
    heights = np.array([np.asarray(sampler.sample(50_000, t=t))[:, 2] for t in times])
    exact = exact_heights(times[5::5])

    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for share in (0.05, 0.25):
        band = np.quantile(heights, [share, 1 - share], axis=1)
        ax.fill_between(1e9 * times, *band, color="C0", alpha=0.25, linewidth=0)
    ax.plot(1e9 * times, heights.mean(1), label="mean, with 50% and 90% of the magnets")
    ax.plot(1e9 * times[5::5], exact, "k.", label="exact mean")
    ax.set(xlabel="time, ns", ylabel="$m_z$")
    ax.legend(frameon=False)
    save(ax, folder, "spin_torque.png")
    names = [f"E m_z, {1e9 * t:.1f} ns" for t in times[5::5]]
    return compare(names, heights.mean(1)[5::5], exact)


if __name__ == "__main__":
    main()
