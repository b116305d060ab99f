"""Short paths that run until they are in a core."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.wells.cores import Cores
from geomstats_wanpf._solvers.wells.wells import Wells


@dataclass
class Shots:
    """For each of n paths."""

    #: The well that it arrived in, or -1 if it was given up.
    well: Tensor
    duration: Tensor
    #: The log of the sum of a positive function over its points, without the first and the last.
    log_sum: Tensor


@dataclass(frozen=True)
class Shooter:
    wells: Wells
    cores: Cores
    random: Random
    #: The time between two looks at a path, and the longest step of the integrator.
    stride: float
    step: float
    #: Paths are given up after so many of the wells' lags.
    n_lags: int = 12
    #: The function is not evaluated where it was last this far below the log of its sum, unless it
    #: is one of each so many looks.
    negligible: tuple[float, int] = (12.0, 4)

    @classmethod
    def among(cls, wells: Wells, cores: Cores, random: Random, *, n_looks: int = 16) -> Shooter:
        """One that looks so often in the wells' lag."""
        return cls(wells, cores, random, wells.lag.stop / n_looks, wells.lag.step)

    def moved(self, x: Tensor, duration: float) -> Tensor:
        integrator = Integrator(self.wells.equation, Increments(self.random))
        n_steps = math.ceil(duration / self.step - 1e-9)
        if n_steps == 1:
            return integrator.step(x, self.wells.at, 0.0, duration)
        return integrator.follow(x, self.wells.at, Run(0.0, duration, n_steps))

    def __call__(
        self, x: Tensor, log_function: Callable[[Tensor], Tensor] | None = None, spare: float = 0.0
    ) -> Shots:
        """Follow paths from the points x, until only a ``spare`` share of them is left."""
        zeros = torch.zeros_like(x[:, 0])
        shots = Shots(zeros.long() - 1, zeros, zeros - math.inf)
        rows = torch.arange(len(x), device=x.device)
        last = zeros + math.inf
        margin, spacing = self.negligible
        for index in range(math.ceil(self.n_lags * self.wells.lag.stop / self.stride)):
            level, well = self.cores.levels(x).max(1)
            is_out = level <= 0
            shots.well[rows[~is_out]] = well[~is_out]
            x, rows = x[is_out], rows[is_out]
            if len(rows) <= spare * len(zeros):
                break
            if index and log_function:
                matters = (last[rows] > shots.log_sum[rows] - margin) | (index % spacing == 0)
                if matters.any():
                    own = rows[matters]
                    last[own] = log_function(x[matters])
                    shots.log_sum[own] = shots.log_sum[own].logaddexp(last[own])
            shots.duration[rows] += self.stride
            x = self.moved(x, self.stride)
        return shots

    def committors(
        self, x: Tensor, *, counts: tuple[int, int] = (16, 1024), most: int = 2**18
    ) -> Tensor:
        """The chance (n, K) of each core coming first, from a few paths for each point.

        Where those disagree, up to the second of the ``counts`` are followed, or ``most`` in all.
        """

        def shares(points: Tensor, count: int) -> Tensor:
            batches = points.repeat_interleave(count, 0).split(most // 8)
            arrivals = torch.cat([self(batch).well for batch in batches]).reshape(-1, count, 1)
            hits = (arrivals == torch.arange(len(self.wells), device=x.device)).sum(1).double()
            return hits / hits.sum(1, keepdim=True)

        found = shares(x, counts[0])
        is_open = ~(found.amax(1) == 1)
        if is_open.any():
            count = min(counts[1], max(2 * counts[0], most // int(is_open.sum())))
            found[is_open] = shares(x[is_open], count)
        return found
