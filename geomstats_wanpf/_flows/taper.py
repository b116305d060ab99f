"""A factor that ends a fitted density's tails, in the user's own coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._geometry.geometry import Geometry


@dataclass
class Taper:
    """The factor 1 / (1 + sum_j ((x_j - middle_j) / reach_j)^8), over a user's point's entries.

    Inner coordinates are often logarithms. A slight tail in those, far beyond all the data, would
    make the mean of the user's points absurd.
    """

    middles: Tensor
    reaches: Tensor

    power: ClassVar[int] = 8
    #: The reach of an entry is this many times its furthest distance from the middle in the data.
    margin: ClassVar[float] = 1.75

    @classmethod
    def around(cls, points: Tensor) -> Taper:
        """For the user's flat points. An entry that hardly varies is not tapered."""
        low, high = points.aminmax(dim=0)
        middles = points.median(0).values
        reaches = cls.margin * (high - middles).maximum(middles - low)
        return cls(middles, reaches.where(reaches > 1e-9 * middles.abs(), torch.inf))

    def log_factors(self, geometry: Geometry, x: Tensor) -> Tensor:
        """At inner points (..., N)."""
        points = geometry.outward(x).reshape(*x.shape[:-1], -1)
        ratios = ((points - self.middles) / self.reaches).clamp(-1e30, 1e30)
        return -(ratios**self.power).sum(-1).log1p()
