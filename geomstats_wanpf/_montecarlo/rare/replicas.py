"""A group of replicas that follows a plan, and what each of them finds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.rare.cell_chain import Flows
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble, Stage
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.plan import Plan
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.stopping import Crossings


def time_edges(plan: Plan, *, n_parts: int = 8, most: int = 2048) -> np.ndarray:
    """The edges of the bins in which times of passage are counted: some for each run."""
    stops = np.array([0.0, *(run.stop for run in plan.runs)])
    count = min(most, n_parts * len(plan.runs))
    edges = np.interp(np.linspace(0, len(plan.runs), count + 1), range(len(stops)), stops)
    return np.concatenate([[0.0], edges[1] * 0.5 ** np.arange(16, 0, -1), edges[1:]])


@dataclass
class Passages:
    """For each replica: how its paths ended within the plan's runs, and how the rest will."""

    #: (replicas, bins, R)
    masses: Tensor
    #: (replicas,): the weight that is left, and the mean of the time cut off at the last run.
    alive: Tensor
    cut_mean: Tensor
    #: (2, replicas, R): for the rest, the chance of each region over the mean time. The two
    #: estimates come from the earlier and the later half of the runs.
    rate_halves: Tensor
    rates: Tensor
    #: The ensemble's flows and its cells' weights, pooled, and the length of a run; if it settled.
    tail: tuple[Flows, Tensor, float] | None
    #: Some crossings, each with the weight that it stands for as its chance.
    crossings: Crossings


class Group:
    """Carries an ensemble through the plan's runs, and on from there if its law has settled."""

    #: The cells are reweighted after these shares of the later runs. The rest is measured.
    reweighting: tuple[float, ...] = (1 / 8, 1 / 8)
    #: The crossings that are kept, for each region.
    n_crossings: int = 8192
    #: See `Ensemble`. A pilot does without, as it learns from its walkers' plain moves.
    max_tilt: float = 1.2

    def __init__(self, ensemble: Ensemble, plan: Plan) -> None:
        self._ensemble = replace(ensemble, max_tilt=self.max_tilt)
        self._plan = plan
        self._n_regions = len(plan.coordinate.regions)
        self._index = 0
        self._n_walkers = ensemble.weights.shape[1]
        self._placement = plan.coordinate.placement(ensemble, 0.0, 0)
        late = plan.runs[len(plan.runs) // 2 :]
        self._late_run = sorted(late, key=lambda run: run.stop - run.start)[len(late) // 2]
        self._time = 0.0

    def _advance(self, run: Run) -> Stage:
        n = int(self._plan.walker_share(self._index) * self._n_walkers)
        stage = self._ensemble.advance(self._placement, run, n)
        self._index += 1
        self._time = run.stop
        self._placement = self._plan.coordinate.placement(self._ensemble, run.stop, self._index)
        return stage

    def _later_runs(self, share: float) -> Iterator[Run]:
        run = self._late_run
        duration = run.stop - run.start
        for _ in range(math.ceil(share * Plan.extension * self._plan.runs[-1].stop / duration)):
            yield Run(self._time, self._time + duration, run.n_steps)

    def _replica(self, rows: Tensor) -> Tensor:
        return rows // self._ensemble.weights.shape[1]

    def _weighted(self, stage: Stage) -> Crossings:
        crossings = stage.leg.crossings
        crossings.chance = crossings.chance * stage.weights[crossings.row]
        return crossings

    def _flows(self, share: float, kept: list[Crossings]) -> Flows:
        ensemble = self._ensemble
        n_cells = self._placement.n_cells
        flows = Flows.zeros(len(ensemble.weights), n_cells, self._n_regions, ensemble.weights)
        for run in self._later_runs(share):
            keys = ensemble.keys(self._placement)
            stage = self._advance(run)
            origins = keys[stage.parents]
            crossings = self._weighted(stage)
            flows.add(origins, self._placement.cells, ensemble.weights.flatten())
            flows.add(origins[crossings.row], n_cells + crossings.region, crossings.chance)
            kept.append(crossings.thinned(self.n_crossings // 64, ensemble.random))
        return flows

    def _reweight(self, flows: Flows, source: Tensor) -> None:
        """Give each cell the share of all the time to come that will be spent in it."""
        ensemble = self._ensemble
        chain = flows.chain()
        occupation = chain.occupation(source)
        masses = ensemble.by_cell(self._placement, ensemble.weights)
        masses = masses / masses.sum(1, keepdim=True)
        seen = flows.totals.sum(2)
        seen = (seen / seen.sum(1, keepdim=True))[:, chain.cells]
        factors = torch.ones_like(masses)
        ratios = occupation / occupation.sum(1, keepdim=True) / seen
        factors[:, chain.cells] = torch.where(
            chain.is_visited & (ratios > 0), ratios, 1.0
        ).nan_to_num(1.0, 1.0)
        weights = ensemble.weights * factors.flatten()[ensemble.keys(self._placement)].reshape(
            ensemble.weights.shape
        )
        ensemble.weights = weights / weights.sum(1, keepdim=True)

    def _rates(self, flows: Flows, source: Tensor) -> Tensor:
        chain = flows.chain()
        occupation = chain.occupation(source)
        run = self._late_run
        mean = (occupation.sum(1, keepdim=True) - 1 / 2) * (run.stop - run.start)
        return (occupation[:, None] @ chain.exits)[:, 0] / mean

    @torch.no_grad()
    def passages(self) -> Passages:
        ensemble = self._ensemble
        plan = self._plan
        n_replicas = len(ensemble.weights)
        edges = ensemble.weights.new_tensor(time_edges(plan))
        masses = edges.new_zeros(n_replicas, len(edges) - 1, self._n_regions)
        cut_mean = edges.new_zeros(n_replicas)
        late = edges.new_zeros(n_replicas, self._n_regions)
        exposure = edges.new_zeros(n_replicas)
        kept = []
        for run in plan.runs:
            stage = self._advance(run)
            crossings = self._weighted(stage)
            replica = self._replica(crossings.row)
            bins = (torch.searchsorted(edges, crossings.time) - 1).clamp(0, len(edges) - 2)
            masses.index_put_((replica, bins, crossings.region), crossings.chance, accumulate=True)
            cut_mean.index_add_(0, replica, crossings.chance * crossings.time)
            kept.append(crossings.thinned(self.n_crossings // 8, ensemble.random))
            if run.stop > 7 / 8 * plan.runs[-1].stop:
                late.index_put_((replica, crossings.region), crossings.chance, accumulate=True)
                exposure.index_add_(0, replica, crossings.chance * (crossings.time - run.start))
                exposure += ensemble.weights.sum(1) * (run.stop - run.start)
        alive = ensemble.weights.sum(1)
        cut_mean += alive * self._time
        rates = late / exposure[:, None]
        halves = rates.expand(2, -1, -1)
        tail = None
        if plan.ending is Ending.SETTLED:
            source = ensemble.by_cell(self._placement, ensemble.weights)
            for share in self.reweighting:
                self._reweight(self._flows(share, []), source)
            later: list[Crossings] = []
            both = [self._flows((1 - sum(self.reweighting)) / 2, later) for _ in range(2)]
            flows = both[0] + both[1]
            halves = torch.stack([self._rates(half, source) for half in both])
            rates = self._rates(flows, source)
            duration = self._late_run.stop - self._late_run.start
            tail = (flows.pooled(), source.sum(0, keepdim=True), duration)
            rest = Crossings.joined(later, ensemble.x)
            rest.chance = rest.chance * alive.sum() / rest.chance.sum()
            rest.time = torch.full_like(rest.time, self._time)
            kept.append(rest)
        crossings = Crossings.joined(kept, ensemble.x).thinned(self.n_crossings, ensemble.random)
        return Passages(masses, alive, cut_mean, halves, rates, tail, crossings)

    @torch.no_grad()
    def probabilities(self) -> Tensor:
        """The share (2, replicas) of the weight in the target: at the end time, twice; or for a
        steady law, its mean over each half of the later runs.
        """
        ensemble = self._ensemble

        def share() -> Tensor:
            levels = self._plan.coordinate.regions.levels(ensemble.x, ensemble.at(self._time))
            is_inside = (levels > 0).reshape(ensemble.weights.shape)
            return (ensemble.weights * is_inside).sum(1) / ensemble.weights.sum(1)

        for run in self._plan.runs:
            self._advance(run)
        if self._plan.ending is Ending.AT_END_TIME:
            return share().expand(2, -1)
        halves = []
        for _ in range(2):
            shares = [(self._advance(run), share())[1] for run in self._later_runs(1 / 2)]
            halves.append(torch.stack(shares).mean(0))
        return torch.stack(halves)
