"""Points of a solved density, which take the place of simulated pilots."""

from __future__ import annotations

import torch

from .._grid import Grid, parameter_grid
from .._importance.weights import effective_size
from .._particles.cloud import Cloud
from .._particles.pilots import Node, Pilots
from .._random import Random
from .search import Solution
from .system import Trial

_N_BLOCKS, _N_POINTS, _CHUNK = 4, 16384, 4096


class SolvedPilots(Pilots):
    """Training sees the last solution. The check sees the one before, which is independent."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.solver.equation, None)
        self._solution, self.log_law = solution, solution.solver.trial.log_density

    def _nodes(self, trial: Trial, effort: float, random: Random) -> list[Node]:
        points = self._solution.solver.cover.draw(_N_BLOCKS, int(effort * _N_POINTS), random)
        x = points.x.flatten(0, 1)
        log_law = torch.cat([trial.log_density(piece) for piece in x.split(_CHUNK)])
        log_weights = points.log_volumes.flatten() + log_law
        # So few are drawn that hardly any is drawn twice.
        rows = random.resample(log_weights.softmax(0), int(effective_size(log_weights) * 0.75))
        return [Node(trial.at[0], Cloud.plain(x[rows]))]

    def for_training(self, effort: float, random: Random) -> tuple[Grid, list[Node]]:
        grid = parameter_grid(self._equation.box, effort, random.device)[0]
        return grid, self._nodes(self._solution.solver.trial, effort / 2, random)

    def for_checking(self, effort: float, random: Random) -> list[Node]:
        return self._nodes(self._solution.earlier, effort, random)
