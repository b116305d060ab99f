"""The mean plaquette of a U(1) gauge field against its coupling, beside the exact curve."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from scipy import special

from geomstats_wanpf import WANPFSampler

from . import compare, save

SIDE, COUPLINGS = 4, (0.5, 1.0, 2.0, 4.0, 8.0)


def plaquettes(links):
    """The cosine of the angle around each square of a periodic lattice."""
    angles = torch.atan2(links[..., 1], links[..., 0])
    right, up = angles.reshape(-1, 2, SIDE, SIDE).unbind(1)
    return (right + up.roll(-1, 1) - right.roll(-1, 2) - up).cos().flatten(1)


def exact_plaquette(beta):
    """From the character expansion: Z is the sum over k of I_k(beta) to the number of squares."""
    orders, count = np.arange(-30, 31), SIDE**2
    terms = special.iv(orders, beta)
    return terms ** (count - 1) @ special.ivp(orders, beta) / (terms**count).sum()


def main(folder="figures"):
    space, means = NFoldManifold(Hypersphere(1), 2 * SIDE**2), []
    for beta in COUPLINGS:
        sampler = WANPFSampler(
            space, log_density=lambda x, b=beta: b * plaquettes(x).sum(1), random_state=0
        ).fit()
        means.append(plaquettes(torch.as_tensor(sampler.sample(10_000))).mean().item())
    print(sampler.report_, end="\n\n")
    exact = [exact_plaquette(beta) for beta in COUPLINGS]
    gap = compare([f"beta = {beta}" for beta in COUPLINGS], means, exact)

    betas, ax = np.linspace(0.01, 8.5, 200), plt.figure(layout="constrained").add_subplot()
    ax.plot(betas, [1 - exact_plaquette(beta) for beta in betas], color="grey", label="exact")
    ax.plot(COUPLINGS, 1 - np.array(means), "o", label="10,000 draws")
    ax.set(xlabel="coupling", ylabel="mean energy of a plaquette, 1 - cos")
    ax.legend()
    save(ax, folder, "lattice_energy.png")
    return gap


if __name__ == "__main__":
    main()
