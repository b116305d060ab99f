"""The law, after one step, of a distance from a wall under simple coefficients."""

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import finite_or_zero
from geomstats_wanpf._random import Random


def reflected_margin(
    start: Tensor, mean: Tensor, variance: Tensor, ratio: Tensor, normal: Tensor, random: Random
) -> Tensor:
    """The end of a margin g that is reflected at zero, where its variance has this ``ratio``.

    Euler's step would have this ``mean`` and ``variance``, and this ``normal`` number. The variance
    is taken to be v + b g. Then g = sqrt(v) y + b y^2 / 4 for a y with unit noise, whose drift is
    frozen. Its end is the free one, plus the depth to which the bridge from the start goes below
    zero (Lepingle 1995).
    """
    root = variance.sqrt()
    root_at_zero = root * ratio.sqrt()
    first = 2 * start / (root + root_at_zero)
    slope = finite_or_zero(variance * (1 - ratio) / start)
    last = first + (mean - start - slope / 4) / root + normal
    exponential = -(1 - random.uniform(*start.shape)).log()
    lowest = (first + last - ((last - first).square() + 2 * exponential).sqrt()) / 2
    y = last - lowest.clamp(max=0)
    # A variance that falls inward would reach zero, past which the parabola turns back.
    return y * (root_at_zero + slope * y / 4).maximum(root_at_zero / 2)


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
