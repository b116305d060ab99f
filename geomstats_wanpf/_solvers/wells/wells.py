"""Finding the wells of a steady equation, and following paths within them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.clustering import Partition
from geomstats_wanpf._montecarlo.markov_model import slowest_correlation
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Wells:
    """K regions, in each of which a path forgets its place long before it leaves."""

    equation: Equation
    #: (1, C)
    at: Tensor
    #: Maps points to their wells.
    partition: Partition
    #: For each well, points that have the law of the paths which stay in it.
    samples: list[Tensor]
    #: A run over which a path forgets its place; and the time of its slowest relaxation.
    lag: Run
    relaxation_time: float

    def __len__(self) -> int:
        return len(self.samples)

    def draws(self, well: int, n: int, random: Random) -> Tensor:
        """Up to n new points of one well."""
        own = self.samples[well]
        x = own[torch.arange(n) % len(own)]
        x = Paths(self.equation).through([[self.lag]], x, self.at, random)[0]
        return x[self.partition(x) == well]

    def enlarged(self, random: Random, *, n: int = 2048) -> Wells:
        """With about n points in each well."""
        return replace(self, samples=[self.draws(well, n, random) for well in range(len(self))])


@dataclass
class WellFinder:
    """Paths run for ever longer lags, and their cells are joined into the regions that keep them.

    That ends once the paths forget where they were within those.
    """

    equation: Equation
    at: Tensor
    random: Random
    #: The steps of the first lag and of the last. Each is twice as long as the one before.
    lag_range: tuple[int, int] = (16, 1024)
    #: The bias of a window of steps.
    tolerance: float = 0.005
    #: Paths have forgotten below this correlation. One below the second is lost in noise.
    correlations: tuple[float, float] = (0.2, 0.03)
    _step: float | None = field(default=None, init=False)

    def _advanced(self, x: Tensor, n_steps: int) -> tuple[Tensor, Run]:
        control = StepControl(self.equation, self.tolerance, len(x), self.random)
        self._step = control.steady_step(x, self.at, self._step)
        run = Run(0.0, n_steps * self._step, n_steps)
        return Paths(self.equation).through([[run]], x, self.at, self.random)[0], run

    def __call__(self, x: Tensor) -> Wells | None:
        """From points all over the space. None if there is one well, or paths do not relax."""
        n_steps, most = self.lag_range
        for _ in range(3):  # Steps grow as the paths come in from afar.
            x = self._advanced(x, n_steps)[0]
        while n_steps <= most:
            before = x
            x, lag = self._advanced(x, n_steps)
            cells = Partition.around(before, self.equation.geometry.dim, self.random)
            partition = cells.merged(cells(before), cells(x))[0]
            if partition.n_modes == 1:
                return None
            labels = partition(x)
            stays = labels == partition(before)
            correlation = slowest_correlation(before[stays], x[stays], labels[stays], self.random)
            counts = torch.bincount(labels, minlength=partition.n_modes)
            is_even = bool(counts.min() * 2 * len(counts) > len(x))
            forgotten, least = self.correlations
            if correlation < forgotten and is_even:
                time = lag.stop / -math.log(max(correlation, least))
                samples = [x[labels == well] for well in range(len(counts))]
                return Wells(self.equation, self.at, partition, samples, lag, time)
            # A well with few paths may be a matter of chance, so each gets as many as the others.
            x = x[self.random.resample(1 / counts[labels].double(), len(x))]
            x = x if is_even else self._advanced(x, n_steps)[0]
            n_steps *= 2
        return None
