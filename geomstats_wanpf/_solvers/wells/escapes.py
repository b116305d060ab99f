"""Rates of hops between wells under any drift, from the first passage out of each."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._equation.regions import Regions
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.rare.plan import Goal
from geomstats_wanpf._montecarlo.rare.task import Task, from_points
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.solving import PassageSolver
from geomstats_wanpf._solvers.passage.tables import Asked
from geomstats_wanpf._solvers.wells.cores import Cores
from geomstats_wanpf._solvers.wells.hopping import Hopping, closed_classes
from geomstats_wanpf._solvers.wells.wells import Wells


class Escapes:
    """The rate from one well to another is the share of its paths that enter that core before any
    other, over their mean time. It is right but for the time that a hop itself takes.

    Where a group of wells only exchanges paths among itself, its rare way out is sought separately.
    """

    max_wells: int = 12
    #: The effort that they share.
    total_effort: float = 4.0
    #: The relative error that each rate aims at, as a multiple of the tolerance.
    goal_multiple: float = 1.3
    #: The steps' bias may be as large as that, since much of it cancels between the wells.
    bias_share: float = 0.8
    #: The exits of one passage are worth so many independent ones. A lesser share is no link.
    n_exits: float = 2000.0
    least_share: float = 0.01
    n_starts: int = 4096
    n_resamples: int = 200

    def __init__(
        self, wells: Wells, cores: Cores, tolerance: float, effort: float, random: Random
    ) -> None:
        self._wells = wells
        self._cores = cores
        self._goal = Goal(self.goal_multiple * tolerance, per_depth=0.0)
        self._effort = effort * self.total_effort / len(wells)
        self._random = random
        self._rates = wells.at.new_zeros(len(wells), len(wells))
        self._errors = torch.zeros_like(self._rates)
        self._is_linked = self._rates > 0

    def _escape(self, well: int, groups: list[list[int]]) -> bool:
        """Measure the rates to the last of these groups of wells. Return whether any was found."""
        wells = self._wells
        groups = [group for group in groups if group]
        unions = [self._cores.union(group) for group in groups]
        regions = Regions([str(group) for group in groups], unions, is_sharp=False)
        task = Task(Dynamics(replace(wells.equation, absorbing=regions)), wells.at)
        x = wells.draws(well, self.n_starts, self._random)
        solver = PassageSolver(task, self._random, self._goal, self._effort, self.bias_share)
        starts = from_points(x[~regions.hold(x, wells.at)])
        outcomes, exits = solver.solve(starts, Asked.CHANCES | Asked.MEAN_TIME)
        law = outcomes.regions[-1]
        if exits is None or outcomes.mean_problem or not law.ceiling > 0:
            return False
        targets = groups[-1]
        points = exits.points[exits.region == len(groups) - 1]
        arrivals = self._cores.levels(points)[:, targets].argmax(1)
        shares = torch.bincount(arrivals, minlength=len(targets)).double() / len(points)
        of_time = float(outcomes.mean_time_error / outcomes.mean_time)
        of_all = math.hypot(of_time, float(law.errors[-1]) if len(groups) > 1 else 0.0)
        of_shares = ((1 - shares) / (shares * self.n_exits + 1)).sqrt()
        self._rates[well, targets] = shares * law.ceiling / outcomes.mean_time
        self._errors[well, targets] = of_shares.hypot(of_shares.new_tensor(of_all))
        self._is_linked[well, targets] = shares > self.least_share
        return True

    def _leaves(self, group: list[int]) -> bool:
        outside = [well for well in range(len(self._wells)) if well not in group]
        found = [self._escape(w, [[v for v in group if v != w], outside]) for w in group]
        return any(found)

    def hopping(self) -> Hopping | None:
        """None if there are too many wells, or no way out of some of them was found."""
        count = len(self._wells)
        if count > self.max_wells:
            return None
        while groups := closed_classes(self._is_linked):
            if not all(map(self._leaves, groups)):
                return None
        noise = self._random.normal(self.n_resamples, count, count)
        fluxes = self._rates * _with_first_zero(self._errors * noise).exp()
        return Hopping(fluxes, eye(count, fluxes).expand_as(fluxes))


def _with_first_zero(rows: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(rows[:1]), rows])
