"""Draws of a passage: new paths where those are cheap, and else from the fitted law."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._montecarlo.sde.stopped_paths import Stopped, stopped_paths
from geomstats_wanpf._montecarlo.sde.stopping import StoppedSteps, at_time
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.law import Exits, Outcomes


class PassageDraws:
    #: Paths are followed if they would take at most so many steps each on average, ...
    max_mean_steps: float = 400
    #: ... and then for this multiple of the mean time at most, since the law's tail is exponential.
    n_mean_times: float = 40.0
    #: A drawn exit is moved toward the nearest of so many others, by this deviation of the way.
    n_neighbours: int = 8
    jitter: float = 0.15
    #: It is picked among those whose times have nearly its rank, within this share.
    rank_spread: float = 0.01
    chunk: int = 16384

    def __init__(self, state: PassageState, random: Random) -> None:
        self._state = state
        self._random = random

    @torch.no_grad()
    def __call__(self, n: int, at: Tensor) -> Stopped:
        """Its points (n, N) mean nothing where a path has not ended."""
        state = self._state
        node_of = state.fitted.nearest_nodes(state.box.to_unit(at)[:, 1:]).expand(n)
        found = Stopped(at.new_zeros(n, state.metric.geometry.size), at.new_zeros(n), node_of * 0)
        for node in node_of.unique().tolist():
            exits = state.fitted.exits[node]
            if exits is None:
                raise ValueError(" ".join(state.report.problems))
            last_time = self._last_time(state.fitted.nodes[node], exits)
            rows = (node_of == node).nonzero()[:, 0]
            for own in (
                [rows] if last_time else [rows[some] for some in row_slices(len(rows), self.chunk)]
            ):
                conditions = for_rows(at, own)
                if last_time:
                    part = self._of_paths(len(own), conditions, exits, last_time)
                else:
                    part = self._of_law(len(own), conditions, exits)
                found.points[own] = part.points
                found.times[own] = part.times
                found.regions[own] = part.regions
        return found

    def _last_time(self, node: Outcomes, exits: Exits) -> float | None:
        """How far paths have to be followed. None if they cannot be, or would be too slow."""
        state = self._state
        is_known = node.horizon == math.inf and node.mean_problem is None
        mean = float(node.mean_time) if is_known else math.inf
        if state.missing or not exits.n_steps_to(min(mean, state.end_time)) <= self.max_mean_steps:
            return None
        return min(self.n_mean_times * mean, state.end_time)

    def _of_paths(self, n: int, at: Tensor, exits: Exits, last_time: float) -> Stopped:
        equation = self._state.require_equation("sample")
        runs = list(itertools.takewhile(lambda run: run.start < last_time, exits.runs()))
        runs[-1] = replace(runs[-1], stop=last_time)
        x = equation.initial_law.draw(n, self._random)
        found = stopped_paths(equation, [runs], x, at, self._random)
        return replace(found, points=found.points[0])

    def _of_law(self, n: int, at: Tensor, exits: Exits) -> Stopped:
        state = self._state
        random = self._random
        unit = state.box.to_unit(at)[:, 1:]
        end = at.new_full((len(at),), state.end_time)
        laws = state.fitted.at(unit).regions
        chances = torch.stack([law.probability(end)[0] for law in laws], 1)
        regions = (random.uniform(n, 1) >= chances.cumsum(1)).sum(1)
        found = Stopped(
            at.new_zeros(n, exits.points.shape[1]), at.new_full((n,), math.inf), regions * 0 - 1
        )
        for index in range(len(laws)):
            rows = (regions == index).nonzero()[:, 0]
            pool = exits.points[exits.region == index]
            if not (len(rows) and len(pool)):
                continue
            law = state.fitted.at(for_rows(unit, rows)).regions[index].times
            ranks = random.uniform(len(rows))
            levels = ranks * law.cdf(for_rows(end, rows))
            times = law.log_times_at(levels.logit()).exp().clamp(max=state.end_time)
            x = self._near(pool, ranks)
            if state.equation is not None:
                conditions = at_time(state.equation, for_rows(at, rows), times)
                x = StoppedSteps(state.equation).projected(x, regions[rows], conditions)
            found.points[rows] = x
            found.times[rows] = times
            found.regions[rows] = index
        return found

    def _near(self, pool: Tensor, ranks: Tensor) -> Tensor:
        """A smoothed bootstrap of the exits, which are in order of time."""
        random = self._random
        geometry = self._state.metric.geometry
        spread = self.rank_spread * random.normal(len(ranks), 1 + self.n_neighbours)
        places = 1 - (1 - (ranks[:, None] + spread).abs()).abs()
        picks = (places * len(pool)).long().clamp(0, len(pool) - 1)
        x = pool[picks[:, 0]]
        distances = torch.stack([(pool[other] - x).norm(dim=1) for other in picks.T[1:]], 1)
        nearest = picks[:, 1:].gather(1, distances.argmin(1, keepdim=True))[:, 0]
        # This mean leaves the variance as it is.
        shares = self.jitter * random.normal(len(x), 1) + self.jitter**2
        return geometry.polish(
            geometry.reflected(x, geometry.reached(x, x.lerp(pool[nearest], shares)))
        )
