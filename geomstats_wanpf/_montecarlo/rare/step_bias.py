"""The relative bias that steps leave in a rare probability, from the solution of the adjoint.

If h solves the backward equation, the bias of the whole is the sum of each run's bias in E[h]
(Talay and Tubaro 1990). So it can be measured on short runs, however long or rare the passage is.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.rare.guides import Coordinate
from geomstats_wanpf._montecarlo.rare.moves import Moves
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_doubling import Halves, Wholes
from geomstats_wanpf._montecarlo.sde.stopping import Crossings, Leg, StoppedSteps, at_time
from geomstats_wanpf._random import Random


def _halves(directions: Tensor, n_copies: int, random: Random) -> Tensor:
    """The noise (2, n_copies n, m) of both halves of a step. The copies of a probe share its sum.

    Their differences are stratified along the probe's direction, and twins take the other sign.
    """
    n, width = directions.shape
    units = directions / norm(directions).clamp(min=1e-300)
    strata = (torch.arange(n_copies).to(units)[:, None, None] + random.uniform(n, 1)) / n_copies
    bends = random.normal(n_copies, n, width)
    bends = bends + units * (torch.special.ndtri(strata / 2 + 1e-300) - dot(bends, units))
    sums = random.normal(n, width)
    return torch.stack([sums + bends, sums - bends]).flatten(1, 2) / math.sqrt(2)


@dataclass(frozen=True)
class StepBias:
    """The relative bias is the sum of a part of the order h, from the edges, and one of h^2."""

    at_edges: float = 0.0
    inside: float = 0.0

    def after(self, refinement: float) -> float:
        """What is left if every step is divided by this."""
        return self.at_edges / refinement + self.inside / refinement**2


@dataclass(frozen=True)
class BiasProbe:
    """Compares single steps with their halves, from walkers that are picked by their importance.

    The noise of that does not fall with the step. So it is best done with long steps.
    """

    task: Task
    coordinate: Coordinate
    #: That of the coordinate's discount.
    rate: float
    random: Random
    #: The runs that a round tries; the most rounds; the probes of a run; and the copies of each.
    n_tried: int = 20
    max_rounds: int = 4
    n_probes: int = 256
    n_copies: int = 6
    #: A probe is at an edge if a copy of it ends there with this chance.
    edge_chance: float = 1e-3
    #: So many standard errors of an estimate are added to it.
    caution: float = 0.5

    def _value(self, leg: Leg, time: float, index: int) -> Tensor:
        """h (n, R) after a leg in the run of this index."""
        task = self.task
        at = at_time(task.equation, task.conditions, time)
        later = self.coordinate.values(leg.x, at, index + 1).clamp(max=1).exp()
        if task.target:
            return later * leg.survival[:, None]
        is_last = 1 < len(self.coordinate.coefficients) <= index + 1
        return later * leg.survival[:, None] * (not is_last) + leg.crossings.by_path(*later.shape)

    def _coupled(self, x: Tensor, slopes: Tensor, step: Run) -> tuple[Leg, Leg]:
        """Copies of the points, after one step and after its halves."""
        task = self.task
        equation = task.equation
        halved = replace(step, n_steps=2)
        copies = x.repeat(2 * self.n_copies, 1)
        if equation.noise.has_jumps:
            return self._looked_at(copies, step)
        at = at_time(equation, task.conditions, step.start)
        drawn = [_halves(task.dynamics.loadings(x, at, slopes), self.n_copies, self.random)]
        fine = task.dynamics.follow(
            copies, at, halved, Halves(len(copies) // 2, self.random, drawn)
        )
        return task.dynamics.follow(copies, at, step, Wholes(self.random, drawn)), fine

    def _looked_at(self, x: Tensor, step: Run) -> tuple[Leg, Leg]:
        """Jumps cannot be halved. So the same paths are looked at once, and twice."""
        task = self.task
        free = StoppedSteps(replace(task.equation, absorbing=None))
        ends = [x]
        for start, stop in itertools.pairwise(replace(step, n_steps=2).edges()):
            half = Run(start, stop, 1)
            ends.append(free.follow(ends[-1], task.conditions, half, Increments(self.random)).x)
        at = at_time(task.equation, task.conditions, step.stop)
        legs = []
        for y in (ends[2], ends[1]):
            is_in = (task.regions.levels(y, at) > 0) & (task.target is None)
            y = torch.where(is_in.any(1, keepdim=True), y, ends[2])
            row, region = ((task.regions.levels(y, at) > 0) & (task.target is None)).nonzero().T
            ones = torch.ones_like(y[row, 0])
            survival = torch.ones_like(y[:, 0]).index_fill(0, row, 0.0)
            legs.append(Leg(y, survival, Crossings(row, region, ones, ones, y[row], ones)))
        return legs[0], legs[1]

    def _gaps(self, run: Run, index: int, moves: Moves) -> Tensor:
        """The relative gaps (n, 2, R) in E[h] over a run, for probes at the edges and inside."""
        at = at_time(self.task.equation, self.task.conditions, run.start)
        values, slopes = self.coordinate.with_slopes(moves.before, at, index)
        log_weights = moves.weights.log()
        log_means = (values + log_weights[:, None]).logsumexp(0)
        importance = (values - log_means).logsumexp(1)
        rows = self.random.resample((importance + log_weights).softmax(0), self.n_probes)
        slopes = slopes[rows, (values - log_means)[rows].argmax(1)]
        step = Run(run.start, run.start + run.step, 1)
        legs = self._coupled(moves.before[rows], slopes, step)
        scales = (-importance[rows, None] - log_means).exp()
        coarse, fine = (
            scales * self._value(leg, step.stop, index).unflatten(0, (-1, len(rows))).mean(0)
            for leg in legs
        )
        gaps = run.n_steps * ((coarse - fine) / fine.mean(0)).nan_to_num(0.0).clamp(-1, 1)
        survival = legs[0].survival.minimum(legs[1].survival).unflatten(0, (-1, len(rows))).amin(0)
        at_edge = (survival < 1 - self.edge_chance)[:, None]
        return torch.stack([gaps * at_edge, gaps * ~at_edge], 1)

    def measure(self, runs: list[Run], moves: list[Moves], goal: float) -> StepBias:
        """The largest over the regions.

        A run counts by the share of the successes that come after its start. More are tried while
        the noise is not small beside the bias, or the ``goal`` for it.
        """
        stops = moves[0].weights.new_tensor([run.stop for run in runs])[:, None]
        successes = torch.stack([m.weights @ m.exits for m in moves]) * (-self.rate * stops).exp()
        later = successes.flip(0).cumsum(0).flip(0)
        shares = (later / later[0]).nan_to_num(1.0)
        is_met = later[0] > 0 if successes.any() else later[0] == 0
        # Under a constant hazard, a relative bias in that is 1 / (1 - h) times the bias in h.
        is_timed = self.rate > 0 and self.task.target is None
        sensitivity = 1 - is_timed * min(1 / 2, float(self.coordinate.means[0].exp().sum()))
        gaps = []
        for _ in range(self.max_rounds):
            for i in self.random.resample(shares.amax(1), self.n_tried).tolist():
                gaps.append(self._gaps(runs[i], i, moves[i]) * shares[i] / shares[i].max())
            gaps_of_all = shares.amax(1).sum() * torch.cat(gaps) * is_met / sensitivity
            noise = gaps_of_all.std(0) / math.sqrt(len(gaps_of_all))
            if noise.max() < max(goal, float(gaps_of_all.mean(0).abs().max())) / 4:
                break
        at_edges, inside = (gaps_of_all.mean(0).abs() + self.caution * noise).amax(1).tolist()
        # By Richardson's rule, these are the biases of the whole steps.
        if self.task.equation.boundary.revises_steps:
            return StepBias(at_edges=2 * at_edges + inside, inside=inside)
        return StepBias(2 * at_edges, 4 / 3 * inside)
