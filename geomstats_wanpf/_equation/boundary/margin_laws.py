"""The exact law, after one step, of a distance from a wall whose coefficients are frozen."""

import torch
from scipy import special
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


def square_root_margin(
    start: Tensor,
    mean: Tensor,
    variance: Tensor,
    normal: Tensor,
    random: Random,
    *,
    floor: float = 1e-9,
) -> Tensor:
    """The end of dg = a dt + sqrt(b g) dW, whose Euler step has this ``mean`` and ``variance``.

    It is c = b h / 4 times a noncentral chi-square, with 4 a / b degrees of freedom and the
    noncentrality k = g / c. That is a central one, plus (Z + sqrt(r))^2 + Z'^2 if r = k + 2 log U
    is positive. Z is the step's own ``normal``, so far from the wall this is Euler's step. The
    result is at least ``floor`` times c, so that rounding cannot carry it across.
    """
    scale = variance / (4 * start)
    freedom = ((mean - start) / scale).clamp(min=1e-12)
    levels = random.uniform(2, len(start))
    central = 2 * special.gammaincinv((freedom / 2).cpu().numpy(), levels[0].cpu().numpy())
    rest = start.minimum(mean) / scale + 2 * (1 - levels[1]).log()
    shifted = (normal + rest.clamp(min=0).sqrt()).square() + random.normal(len(start)).square()
    return scale * (torch.as_tensor(central).to(start) + shifted * (rest > 0)).clamp(min=floor)
