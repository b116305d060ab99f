"""The exact law, after one step, of a distance from a wall whose coefficients are frozen."""

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._random import Random


def reflected_margin(start: Tensor, free_end: Tensor, variance: Tensor, random: Random) -> Tensor:
    """The end of a reflected Brownian motion with drift, given where it would end with no wall.

    It is the free end, plus the depth to which the bridge between the two goes below zero
    (Lepingle 1995).
    """
    exponential = -(1 - random.uniform(*start.shape)).log()
    lowest = (
        start + free_end - ((free_end - start).square() + 2 * variance * exponential).sqrt()
    ) / 2
    return free_end - lowest.clamp(max=0)


def square_root_margin(laws: Tensor, random: Random, *, floor: float = 1e-9) -> Tensor:
    """The end of dg = (a - k g) dt + sqrt(b g) dW after a time h.

    The rows of ``laws`` are g, the mean and the variance of Euler's step, k h, and the step's own
    normal number Z. The true end is c = b (1 - exp(-k h)) / 4 k times a noncentral chi-square, with
    4 a / b degrees of freedom and the noncentrality m = g exp(-k h) / c (Cox, Ingersoll and Ross
    1985). That is a central one, plus (Z + sqrt(r))^2 + Z'^2 if r = m + 2 log U is positive. The
    result is at least ``floor`` times c, so that rounding cannot carry it across.
    """
    start, mean, variance, decay, normal = laws
    shrinkage = (-(-decay).expm1() / decay).nan_to_num(1.0)
    scale = variance * shrinkage / (4 * start)
    inflow = (mean - start + decay * start) * shrinkage
    freedom = (inflow / scale).clamp(min=1e-12)
    central = np.random.default_rng(random.seed()).chisquare(freedom.nan_to_num(1.0).cpu().numpy())
    rest = (start * (-decay).exp() + inflow.clamp(max=0)) / scale + 2 * (
        1 - random.uniform(len(start))
    ).log()
    shifted = (normal + rest.clamp(min=0).sqrt()).square() + random.normal(len(start)).square()
    return scale * (torch.as_tensor(central).to(start) + shifted * (rest > 0)).clamp(min=floor)
