"""The covariance of two antennas, from twelve simulated snapshots of one source in noise.

With an inverse Wishart prior, the posterior is an inverse Wishart law too, which gives a check.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.hpd_matrices import HPDMatrices

from geomstats_wanpf import WANPFSampler

from . import compare, save


def coherency(covariance):
    return covariance[..., 1, 0] / np.sqrt(covariance[..., 0, 0] * covariance[..., 1, 1])


def main(folder="figures", n_snapshots=12, prior_freedom=3):
    steering = np.array([1, np.exp(0.9j)])
    truth = 2 * np.outer(steering, steering.conj()) + np.eye(2)
    white = np.random.default_rng(0).normal(size=(2, n_snapshots, 2)) @ [1, 1j] / 2**0.5
    snapshots = np.linalg.cholesky(truth) @ white
    scatter = torch.tensor(np.eye(2) + snapshots @ snapshots.conj().T)
    freedom = prior_freedom + n_snapshots

    def log_posterior(covariance):
        misfit = torch.einsum("bij,ji->b", covariance.inverse(), scatter)
        return -(freedom + 2) * covariance.logdet() - misfit

    posterior = WANPFSampler(HPDMatrices(2), log_density=log_posterior, random_state=0).fit()
    found = coherency(posterior.sample(3000))
    ax = plt.figure(figsize=(4.8, 4.5), layout="constrained").add_subplot()
    ax.add_patch(plt.Circle((0, 0), 1, fill=False))
    ax.plot(found.real, found.imag, ".", ms=2, alpha=0.5, label="posterior")
    ax.plot(coherency(truth).real, coherency(truth).imag, "r+", ms=12, label="truth")
    ax.set(aspect="equal", title="The antennas' coherency", xlabel="real", ylabel="imaginary")
    ax.locator_params(nbins=4)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 0.1))
    save(ax, folder, "complex_covariance.png")

    def entries(x):
        return [x[0, 0].real, x[1, 1].real, x[1, 0].real, x[1, 0].imag]

    mean = posterior.expectation(lambda x: x).value
    names = ["power 1", "power 2", "Re cross", "Im cross"]
    return compare(names, entries(mean), entries(scatter.numpy() / (freedom - 2)))


if __name__ == "__main__":
    main()
