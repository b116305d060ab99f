"""Rods that align with one another tumble in weak shear, wag in more, and rest in strong shear."""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import TransientWANPFSampler

from . import compare, save

#: For each Peclet number: what the rods do; and E x^2 at t = 1, by spherical harmonics.
SPECTRAL = {2: ("tumbling", 0.8083), 7: ("wagging", 0.5158), 15: ("aligning", 0.7543)}


def outer(x):
    return x[:, :, None] * x[:, None]


def director_angles(peclet, times):
    """Return the angle of the rods' mean axis from the flow, and E x^2 at t = 1."""

    def drift(x, A):
        flow = x.new_tensor([[0, peclet, 0], [0, 0, 0], [0, 0, 0]])
        return ((18 * A + flow) @ x[..., None])[..., 0]

    sampler = TransientWANPFSampler(
        Hypersphere(2),
        initial=[1.0, 0.0, 0.0],
        end_time=times[-1],
        means={"A": outer},
        drift=drift,
        sigma=2**0.5,
        random_state=0,
    ).fit()
    A = np.asarray(sampler.expectation(outer, t=times, n_samples=8192).value)
    doubled = np.unwrap(np.arctan2(2 * A[:, 0, 1], A[:, 0, 0] - A[:, 1, 1]))
    return np.degrees(doubled / 2), float(sampler.expectation(outer, t=1.0).value[0, 0])


def main(folder="figures", peclets=(2, 7, 15), end_time=10.0):
    times, squares = np.linspace(0, end_time, round(15 * end_time) + 1), []
    ax = plt.figure(layout="constrained").add_subplot()
    for peclet in peclets:
        angles, square = director_angles(peclet, times)
        ax.plot(times, angles, label=f"Pe {peclet}: {SPECTRAL[peclet][0]}")
        squares.append(square)
    ax.set(xlabel="time", ylabel="angle of the director from the flow, degrees")
    ax.legend()
    save(ax, folder, "tumbling_rods.png")
    names = [f"E x^2, Pe {peclet}" for peclet in peclets]
    return compare(names, squares, [SPECTRAL[peclet][1] for peclet in peclets])


if __name__ == "__main__":
    main()
