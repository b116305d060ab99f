"""What a pilot leaves for the large ensembles, and how precise they can be."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.rare.guides import Coordinate
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._montecarlo.sde.schedule import Run


@dataclass(frozen=True)
class Goal:
    """The relative standard error that is aimed at, for a probability of exp(-depth)."""

    least: float
    per_depth: float

    @classmethod
    def of(cls, tolerance: float) -> Goal:
        """The log of any rare probability gets the same relative error, at about the same cost."""
        return cls(0.3 * tolerance, per_depth=0.1 * tolerance)

    def __call__(self, depth: float | Tensor) -> Tensor:
        return (self.per_depth * torch.as_tensor(depth).nan_to_num(0.0)).clamp(min=self.least)

    def of_chance(self, chance: Tensor, *, common: float = 0.07) -> Tensor:
        """Below ``common`` the absolute error is kept, until the relative one has tripled."""
        relative = self.least * (common / chance).nan_to_num(1.0).clamp(1, 3)
        return relative.maximum(self(-chance.log()))


@dataclass(frozen=True)
class Plan:
    runs: list[Run]
    ending: Ending
    coordinate: Coordinate
    #: After each run, the largest share of any region's chance that is yet to come.
    to_come: list[float]
    #: The relative bias that the steps leave.
    bias: float = 0.0
    #: If no walker reached any region, the probability of the nearest that they came.
    frontier: float | None = None

    #: A law that has settled is followed on for this multiple of the runs' time.
    extension: ClassVar[float] = 3.0
    #: The walkers fall with the share of the answer that is yet to come, but not below this.
    least_share: ClassVar[float] = 1 / 8
    #: The steps of all walkers together, for points with few coordinates. Resampling counts as so
    #: many steps, and a step counts double for points with this many coordinates.
    max_work: ClassVar[float] = 7e7
    resampling_work: ClassVar[float] = 1.5
    doubling_size: ClassVar[int] = 16
    #: Past this depth, the work may grow with the square of it.
    usual_depth: ClassVar[float] = 20.0

    def refined(self, factor: float) -> Plan:
        runs = [replace(run, n_steps=math.ceil(factor * run.n_steps - 1 / 4)) for run in self.runs]
        return replace(self, runs=runs)

    def paced(self, longest: float, *, max_parts: int = 4) -> Plan:
        """With each run cut into equal parts, of this length at most. No step gets longer."""
        runs = []
        to_come = []
        for run, share in zip(self.runs, self.to_come, strict=True):
            count = min(max_parts, math.ceil((run.stop - run.start) / longest) or 1)
            edges = replace(run, n_steps=count).edges()
            runs += [Run(*ends, math.ceil(run.n_steps / count)) for ends in pairwise(edges)]
            to_come += count * [share]
        return replace(self, runs=runs, to_come=to_come)

    @property
    def n_steps(self) -> int:
        return sum(run.n_steps for run in self.runs)

    def walker_share(self, index: int) -> float:
        """The share of the first run's walkers that the run of this index has."""
        share = self.to_come[min(index, len(self.runs)) - 1] if index else 1.0
        return min(1.0, max(self.least_share, share))

    def affordable_walkers(self, task: Task, effort: float) -> float:
        """In all replicas together."""
        works = np.array([run.n_steps + self.resampling_work for run in self.runs])
        shares = np.array([self.walker_share(index) for index in range(len(self.runs))])
        later = self.extension * shares[-1] * (self.ending is Ending.SETTLED)
        step_cost = 1 + (task.equation.geometry.size - 1) / self.doubling_size
        effort *= max(1.0, self.coordinate.common_depth / self.usual_depth) ** 2
        return effort * self.max_work / (step_cost * float(works @ (shares + later)))

    def likely_error(self, task: Task, goal: Goal, effort: float) -> float:
        """The goal, unless it is out of reach. A walker's relative variance is near the depth."""
        depth = max(0.0, self.coordinate.common_depth)
        attainable = math.sqrt(depth / self.affordable_walkers(task, effort))
        return max(float(goal(depth)), attainable)
