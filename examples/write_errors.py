"""How often a pulse of current fails to switch a nanomagnet, down to one write in a billion."""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere
from scipy import linalg

from geomstats_wanpf import Training, TransientWANPFSampler

from . import compare, save
from .spin_torque import CURRENT, RELAXATION, VARIANCE, drift


def exact_error_rates(pulses, n_cells=800):
    """P(m_z > 0), by finite volumes in the polar angle."""
    edges = np.linspace(0, np.pi, n_cells + 1)
    angles = (edges[1:] + edges[:-1]) / 2
    z = np.cos(angles)
    rises = np.diff(RELAXATION * (z**2 - 2 * CURRENT * z) / VARIANCE)
    faces = VARIANCE / 2 * np.sin(edges[1:-1]) / edges[1] ** 2
    up = faces / np.sin(angles[1:]) * rises / np.expm1(rises)
    down = up * np.exp(rises) * np.sin(angles[1:]) / np.sin(angles[:-1])
    rates = np.diag(down, 1) + np.diag(up, -1)
    rates -= np.diag(rates.sum(1))
    return np.array([linalg.expm(t * rates)[0, z > 0].sum() for t in pulses])


def main(folder="figures", pulses=(3e-9, 6e-9, 9e-9, 12e-9)):
    sampler = TransientWANPFSampler(
        Hypersphere(2),
        initial=[0.0, 0.0, 1.0],
        end_time=max(pulses),
        drift=drift,
        sigma=np.sqrt(VARIANCE),
        training=Training(tolerance=0.02),
        random_state=0,
    ).fit()
    errors = sampler.probability(lambda m: m[:, 2], t=list(pulses))
    exact = exact_error_rates(pulses)

    _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    times = np.linspace(0, max(pulses), 25)
    ax.semilogy(1e9 * times, exact_error_rates(times), "k", label="finite volumes")
    ax.errorbar(
        1e9 * np.array(pulses), errors.value, 2 * errors.standard_error, fmt="o", label="ours"
    )
    ax.set(xlabel="pulse, ns", ylabel="write error rate")
    ax.legend(frameon=False)
    save(ax, folder, "write_errors.png")
    names = [f"log10, {1e9 * t:.0f} ns" for t in pulses]
    return compare(names, np.log10(errors.value), np.log10(exact))


if __name__ == "__main__":
    main()
