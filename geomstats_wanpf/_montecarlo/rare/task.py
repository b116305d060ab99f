"""What a weighted ensemble is asked about."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.regions import Regions
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble
from geomstats_wanpf._random import Random

#: Maps a count to so many weighted points.
Starts = Callable[[int, Random], Particles]


def from_points(points: Tensor) -> Starts:
    """Each of the points (k, N) is used equally often."""

    def starts(n: int, random: Random) -> Particles:
        return Particles.equally_weighted(points[random.resample(points.new_ones(len(points)), n)])

    return starts


@dataclass(frozen=True)
class Task:
    dynamics: Dynamics
    #: (1, C)
    conditions: Tensor
    #: The region whose probability is asked for. With none, the passage is asked about.
    target: Regions | None = None
    #: With none, paths go on until they have ended, or their law has settled.
    end_time: float = math.inf

    @property
    def equation(self) -> Equation:
        return self.dynamics.equation

    @property
    def regions(self) -> Regions:
        """Those that the walkers are steered to."""
        regions = self.target or self.equation.absorbing
        assert regions is not None
        return regions

    @property
    def has_horizon(self) -> bool:
        """Whether only the end time matters."""
        return self.end_time < math.inf and self.target is not None

    @property
    def depends_on_time(self) -> bool:
        """Whether the chance of a success may."""
        return self.end_time < math.inf or TIME in self.equation.declared

    def scales(self, x: Tensor) -> Tensor:
        """What makes the coordinates of walkers comparable, if the noise has not done so."""
        scales = torch.ones_like(x[0])
        free = self.equation.geometry.free.to(x.device)
        if not self.equation.noise.is_isotropic:
            scales[free] = x[:, free].std(0).clamp(min=1e-150)
        return scales

    def ensemble(self, replicas: Sequence[Particles], random: Random) -> Ensemble:
        x = torch.cat([replica.x for replica in replicas])
        weights = torch.stack([replica.weights for replica in replicas])
        return Ensemble(self.dynamics, self.conditions, x, weights, random)
