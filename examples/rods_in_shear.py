"""Thin rods in a shear flow. The drift is no gradient, so no density is known."""

import torch
from geomstats.geometry.hypersphere import Hypersphere

from benchmarks.steady_problems import rods
from geomstats_wanpf import WANPFSampler, plot

from . import compare, save


def shear(x, pe=10.0):
    zero = torch.zeros_like(x[:, 0])
    return torch.stack([pe * x[:, 1], zero, zero], 1)


def order_tensor(x):
    return torch.stack([x[:, 0] ** 2, x[:, 1] ** 2, x[:, 0] * x[:, 1]], 1)


NAMES = ["E xx", "E yy", "E xy"]
#: Where those three stand among the observables of the spectral solution.
COLUMNS = [3, 4, 6]


def main(folder="figures"):
    sampler = WANPFSampler(Hypersphere(2), drift=shear, sigma=2**0.5, random_state=0).fit()
    gap = compare(NAMES, sampler.expectation(order_tensor).value, rods(10).law.mean[COLUMNS])
    save(plot.density(sampler), folder, "rods_in_shear.png")
    return gap


if __name__ == "__main__":
    main()
