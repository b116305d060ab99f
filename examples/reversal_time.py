"""How long a nanomagnet keeps its state, against the height of its barrier.

Time is in units of twice the free diffusion time, and the barrier is in units of kT.
"""

import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFSampler

from . import compare, save


def brown(barrier):
    """Brown's (1963) time for a high barrier."""
    return np.sqrt(np.pi) / 4 * barrier**-1.5 * np.exp(barrier)


def reversal_rate(barrier):
    def potential(m):
        return -barrier * m[:, 2] ** 2

    sampler = WANPFSampler(Hypersphere(2), potential=potential, sigma=2**0.5, random_state=0)
    return sampler.fit().relaxation_rates()


def main(folder="figures", barriers=(10, 20, 40, 60)):
    barriers = np.array(barriers, dtype=float)
    rates = [reversal_rate(barrier) for barrier in barriers]
    times = np.array([1 / rate.value[0] for rate in rates])
    errors = times**2 * [rate.standard_error[0] for rate in rates]

    def correction(barrier):
        return 1 + 1 / barrier + 7 / (4 * barrier**2)

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    line = np.linspace(8, 62, 100)
    left.semilogy(line, brown(line), "k", label="Brown's formula")
    left.semilogy(barriers, times, "o", label="ours")
    right.plot(line, correction(line), "k--", label="with its next two terms")
    right.errorbar(barriers, times / brown(barriers), 2 * errors / brown(barriers), fmt="o")
    left.set(xlabel="barrier, kT", ylabel="relaxation time")
    right.set(xlabel="barrier, kT", ylabel="over Brown's formula")
    left.legend(frameon=False)
    right.legend(frameon=False)
    save(left, folder, "reversal_time.png")
    names = [f"{barrier:.0f} kT" for barrier in barriers]
    return compare(names, times / brown(barriers), correction(barriers), "series")


if __name__ == "__main__":
    main()
