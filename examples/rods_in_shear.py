"""Thin rods in a shear flow. The drift is no gradient, so no density is known."""

import torch
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFSampler, plot

from . import compare, save


def shear(x, pe=10.0):
    zero = torch.zeros_like(x[:, 0])
    return torch.stack([pe * x[:, 1], zero, zero], 1)


def order_tensor(x):
    return torch.stack([x[:, 0] ** 2, x[:, 1] ** 2, x[:, 0] * x[:, 1]], 1)


NAMES = ["E xx", "E yy", "E xy"]
#: Those three at some Peclet numbers, from a Galerkin solve in spherical harmonics.
SPECTRAL = {
    0: (1 / 3, 1 / 3, 0.0),
    2: (0.355585, 0.316722, 0.059717),
    5: (0.420542, 0.269431, 0.102305),
    10: (0.498388, 0.216456, 0.114584),
    20: (0.577443, 0.168152, 0.108894),
    35: (0.635522, 0.136349, 0.098111),
    50: (0.669180, 0.119313, 0.090204),
}


def main(folder="figures"):
    sampler = WANPFSampler(Hypersphere(2), drift=shear, sigma=2**0.5, random_state=0).fit()
    gap = compare(NAMES, sampler.expectation(order_tensor).value, SPECTRAL[10])
    save(plot.density(sampler), folder, "rods_in_shear.png")
    return gap


if __name__ == "__main__":
    main()
