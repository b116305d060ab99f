"""What a pilot keeps of its walkers' moves, to learn a reaction coordinate from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.rare.ensemble import Stage
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._random import Random


@dataclass
class Moves:
    """n walkers, before and after a run."""

    before: Tensor
    after: Tensor
    #: The run's ends, for each of them.
    start: Tensor
    stop: Tensor
    #: (n, m): as in `Stage`.
    noise: Tensor
    survival: Tensor
    #: (n, R): the chance of having ended in each region.
    exits: Tensor
    #: They are scaled up to stand for all of the walkers.
    weights: Tensor
    #: (n, R): a first guess at log h, after the run.
    guess: Tensor

    @classmethod
    def joined(cls, moves: Sequence[Moves], rows: Tensor | slice = slice(None)) -> Moves:
        return cls(*(torch.cat([getattr(m, f.name) for m in moves])[rows] for f in fields(cls)))

    @classmethod
    def pooled(cls, moves: Sequence[Moves], count: int, random: Random) -> Moves:
        """At most ``count`` of them all."""
        return cls.joined(moves, random.permutation(sum(len(m.start) for m in moves))[:count])

    def halves(self) -> list[Moves]:
        middle = len(self.start) // 2
        return [Moves.joined([self], rows) for rows in (slice(middle), slice(middle, None))]


@dataclass(frozen=True)
class Recorder:
    task: Task
    random: Random
    #: The most moves that are kept of one run, and their most coordinates. They fall off after so
    #: many runs, by this factor at most; and that much later if time matters.
    n_kept: int = 2048
    kept_entries: int = 2**17
    thinning: tuple[int, int] = (16, 12)
    #: At an end time, h is the region's indicator. A ramp this steep in the rarity stands for it.
    steepness: float = 2.0

    def guess(self, rarity: Tensor, levels: Tensor) -> Tensor:
        """log h (n, R), if a point is as much nearer to success as it is rarer."""
        at_edge = (rarity * (levels <= 0)).amax(0)
        return (self.steepness if self.task.has_horizon else 1) * (rarity - at_edge).clamp(max=0)

    def __call__(self, stage: Stage, levels: Tensor, guess: Tensor, n_runs: int) -> Moves:
        """Some of the moves of a stage, which is one of ``n_runs`` and ends at these ``levels``."""
        task = self.task
        scale, most = self.thinning
        thinning = min(1 + n_runs / scale / (most if task.depends_on_time else 1), most)
        count = min(self.n_kept, self.kept_entries // stage.x.shape[1]) / thinning
        rows = self.random.permutation(len(stage.x))[: max(32, int(count))]
        survival = stage.leg.survival[rows]
        if task.target is None:
            exits = stage.leg.crossings.by_path(len(stage.x), len(task.regions))[rows]
        elif task.has_horizon:
            exits = torch.zeros_like(levels[rows])
        else:  # For a steady law, reaching the region counts as a success.
            exits = (levels[rows] > 0).double()
            survival = survival * (1 - exits[:, 0])
        return Moves(
            before=stage.x[rows],
            after=stage.leg.x[rows],
            start=torch.full_like(survival, stage.run.start),
            stop=torch.full_like(survival, stage.run.stop),
            noise=stage.noise[rows],
            survival=survival,
            exits=exits,
            weights=stage.weights[rows] * len(stage.x) / len(rows),
            guess=guess[rows],
        )
