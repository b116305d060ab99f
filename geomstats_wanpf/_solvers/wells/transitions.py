"""Rates of hops between the wells of a Gibbs law, from short paths off the tops of its barriers.

With detailed balance, two paths from one point x make up a path through x, with the first reversed
in time. So for any density g, the flux between two cores is (Hummer 2004)

    F_ij = E[ (the two end in i and j) / integral of (g / p)(X_t) dt ],     for x drawn from g,

where p is the law and the integral runs along both. Nothing has to climb, so the cost does not grow
with the barrier. A g that sits on the barrier only makes the noise small.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor

from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.mixture import Mixture, log_gaussian
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._montecarlo.weights import flattening_power
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.wells.cores import Cores
from geomstats_wanpf._solvers.wells.hopping import Hopping, closed_classes
from geomstats_wanpf._solvers.wells.shots import Shooter
from geomstats_wanpf._solvers.wells.wells import Wells


@dataclass(frozen=True)
class _Proposal:
    """Gaussians that fit some points, widened so that their tails cover the law's."""

    wells: Wells
    mixture: Mixture
    widening: float = 0.3

    @classmethod
    def around(cls, wells: Wells, sample: Particles, least: int, random: Random) -> _Proposal:
        selector = ComponentSelector(wells.equation.geometry, torch.zeros_like, random, least)
        mixture = selector.best(sample)
        mixture.provisional = False
        return cls(wells, mixture)

    @property
    def _scale(self) -> float:
        return 1 + self.widening / math.sqrt(self.mixture.noise_size)

    def draw(self, n: int, random: Random) -> Tensor:
        """Those of n attempts that lie in the space."""
        equation = self.wells.equation
        unit = no_conditions(self.wells.at)
        x, _, found = self.mixture.attempt(n, unit, random, scale=self._scale, even=True)
        x = x[found & equation.geometry.usable(x)]
        return x[equation.boundary.is_open(x, self.wells.at)]

    def log_ratio(self, x: Tensor) -> Tensor:
        """log(g / p), for the unnormalised law p."""
        terms = [
            (log_gaussian(squares, self.mixture.noise_size, self._scale) + factors).logsumexp(0)
            for squares, factors in self.mixture.preimages(x, no_conditions(x))
        ]
        return torch.cat(terms) - self.wells.equation.log_density(x, self.wells.at)


@dataclass
class _Crossings:
    """The points whose two paths ended in different wells."""

    x: Tensor
    #: i K + j, for the wells i < j.
    pair: Tensor
    #: The log of each one's term of the flux.
    log_flux: Tensor
    duration: Tensor


class Transitions:
    #: The searchers of the ridges between wells; their bisections; and their moves along those.
    n_searchers: int = 512
    n_bisections: int = 10
    n_moves: int = 24
    #: Moves are as long as leaves this share of them on the ridge.
    acceptance: float = 0.2
    #: A search gives up on this share of its paths.
    spare: float = 0.1
    #: The points of one round. The first rounds only adapt g, whose weights keep this share.
    n_points: int = 8192
    n_adapting: int = 3
    effective_share: float = 0.2
    #: The rounds that measure are cut into so many blocks each, for the error. They go on until it
    #: is this multiple of the tolerance, or there are this many.
    n_blocks: int = 4
    goal_multiple: float = 0.8
    round_range: tuple[int, int] = (4, 12)
    #: The looks at a crossing. Its points spread for so many of them, to widen the next g.
    n_looks: int = 48
    n_spreading: int = 2
    #: The bias of a window of steps.
    step_tolerance: float = 0.005
    #: The same for the search, whose steps need only be stable; and their most, in the wells' own.
    search_tolerance: float = 0.1
    search_stretch: float = 3.0
    #: The relative bias that such steps leave.
    step_bias: float = 0.004
    #: The points that weigh each well, in each block.
    n_weighing: int = 4096
    n_resamples: int = 16

    def __init__(self, wells: Wells, cores: Cores, tolerance: float, random: Random) -> None:
        self._wells = wells
        self._goal = self.goal_multiple * tolerance
        self._random = random
        self._shooter = Shooter.among(wells, cores, random)

    def _suit_step_to(self, x: Tensor, *, is_search: bool = True) -> None:
        wells = self._wells
        tolerance = self.search_tolerance if is_search else self.step_tolerance
        longest = self.search_stretch * wells.lag.step if is_search else wells.lag.step
        control = StepControl(wells.equation, tolerance, len(x), self._random)
        step = min(control.steady_step(x, wells.at, self._shooter.step), longest)
        self._shooter = replace(self._shooter, step=step)

    def _on_ridges(self, anywhere: Tensor) -> Tensor:
        """Bisect chords whose ends lead to different wells, from those and from ``anywhere``."""
        wells = self._wells
        equation = wells.equation
        points = torch.cat([anywhere, *wells.samples])
        self._suit_step_to(anywhere)
        labels = self._shooter(points, spare=self.spare / 4).well
        first = self._random.resample(1 / (labels + 1).bincount()[labels + 1], self.n_searchers)
        first = first[labels[first] >= 0]
        is_other = (labels != labels[first, None]) & (labels >= 0)
        second = (self._random.uniform(*is_other.shape) * is_other).argmax(1)
        low, high, own = points[first], points[second], labels[first]
        for _ in range(self.n_bisections):
            middle = equation.geometry.reached(low, (low + high) / 2)
            is_usable = equation.geometry.usable(middle)
            middle = torch.where(is_usable[:, None], middle, low)
            is_kept = is_usable & equation.boundary.is_open(middle, wells.at)
            low, high, own, middle = (part[is_kept] for part in (low, high, own, middle))
            self._suit_step_to(middle)
            is_own = (self._shooter(middle, spare=self.spare).well == own)[:, None]
            low, high = torch.where(is_own, middle, low), torch.where(is_own, high, middle)
        return low

    def _near_saddles(self, x: Tensor) -> Tensor:
        """Each point slides down its ridge, by those moves after which its paths still part."""
        found = []
        duration = self._shooter.stride
        for index in range(self.n_moves):
            if index % 8 == 0:
                self._suit_step_to(x)
            moved = self._shooter.moved(x, duration)
            ends = self._shooter(moved.repeat(2, 1), spare=self.spare).well.reshape(2, -1)
            parts = (ends[0] != ends[1]) & (ends >= 0).all(0)
            x = torch.where(parts[:, None], moved, x)
            found.append(moved[parts])
            duration *= math.exp(float(parts.double().mean()) / self.acceptance - 1)
        return torch.cat(found[self.n_moves // 2 :])

    def _crossings(self, proposal: _Proposal, n: int) -> _Crossings:
        x = proposal.draw(n, self._random)
        shots = self._shooter(x.repeat(2, 1), proposal.log_ratio)
        low, high = shots.well.reshape(2, -1).aminmax(dim=0)
        log_sums = shots.log_sum.reshape(2, -1).logsumexp(0).logaddexp(proposal.log_ratio(x))
        # Either of the two paths may be the reversed one, which counts each flux twice.
        log_flux = -log_sums - math.log(2 * self._shooter.stride * n)
        parts = (low != high) & (low >= 0) & log_flux.isfinite()
        columns = (x, low * len(self._wells) + high, log_flux, shots.duration.reshape(2, -1).sum(0))
        return _Crossings(*(column[parts] for column in columns))

    def _adapted(self, found: _Crossings) -> _Proposal:
        """Each pair of wells gets points by its share of the best flux that joins those two."""
        count = len(self._wells)
        log_weights = torch.empty_like(found.log_flux)
        totals = log_weights.new_full((count**2,), -math.inf)
        for pair in found.pair.unique():
            own = found.log_flux[found.pair == pair]
            totals[pair] = own.logsumexp(0)
            power = flattening_power(own, self.effective_share)
            log_weights[found.pair == pair] = (power * own).log_softmax(0)
        widest = totals.reshape(count, count).maximum(totals.reshape(count, count).T)
        for well in range(count):
            widest = widest.maximum(widest[:, well, None].minimum(widest[well]))
        log_weights += (totals - widest.flatten())[found.pair]
        x = Particles(found.x, log_weights).draw(self.n_points, self._random)
        stride = float(log_weights.softmax(0) @ found.duration) / self.n_looks
        self._shooter = replace(self._shooter, stride=stride)
        self._suit_step_to(x, is_search=False)
        sample = Particles.equally_weighted(self._shooter.moved(x, self.n_spreading * stride))
        return _Proposal.around(self._wells, sample, 2 * count, self._random)

    def _log_masses(self, n_blocks: int) -> Tensor:
        """Each well's unnormalised mass (blocks, K), by importance sampling."""
        wells = self._wells
        columns = []
        for well in range(len(wells)):
            sample = Particles.equally_weighted(wells.draws(well, self.n_weighing, self._random))
            proposal = _Proposal.around(wells, sample, 3, self._random)
            blocks = [proposal.draw(self.n_weighing, self._random) for _ in range(n_blocks)]
            sums = [
                (-proposal.log_ratio(x[wells.partition(x) == well])).logsumexp(0) for x in blocks
            ]
            columns.append(torch.stack(sums) - math.log(self.n_weighing))
        return torch.stack(columns, 1)

    def _blocks(self, found: _Crossings, log_scale: Tensor) -> Tensor:
        """(blocks, 2, K, K): the fluxes, and the mass that is on its way between each two wells."""
        count = len(self._wells)
        fluxes = self.n_blocks * (found.log_flux - log_scale).exp()
        terms = torch.stack([fluxes, fluxes * found.duration], 1)
        block = self._random.integers(self.n_blocks, len(fluxes))
        sums = terms.new_zeros(self.n_blocks, count**2, 2)
        sums = sums.index_put_((block, found.pair), terms, accumulate=True)
        tables = sums.mT.unflatten(2, (count, count))
        return tables + tables.mT

    def _hopping(self, blocks: Tensor, masses: Tensor) -> Hopping:
        """The mass matrix is E[q_i q_j], for the committors q, so it is a Galerkin estimate."""

        def resampled(values: Tensor) -> Tensor:
            mean = values.mean(0)
            error = (values.std(0) / mean).nan_to_num(0.0) / math.sqrt(len(values))
            noise = self._random.normal(self.n_resamples, *mean.shape)
            noise = noise / noise.square().mean(0).sqrt()
            noise = noise.triu() + noise.triu(1).mT if mean.ndim == 2 else noise
            return torch.cat(
                [mean[None], mean * (noise * (error**2 + self.step_bias**2 / 2).sqrt()).exp()]
            )

        overlaps = blocks[:, 1].mean(0)
        own = resampled(masses) - overlaps.sum(1)
        return Hopping(resampled(blocks[:, 0]), overlaps + own.diag_embed())

    @torch.no_grad()
    def hopping(self, anywhere: Tensor) -> Hopping | None:
        """``anywhere`` holds points all over the space. None if some wells were not joined."""
        x = self._on_ridges(anywhere)
        x = self._near_saddles(x) if len(x) else x
        if len(x) < self.n_searchers / 4:
            return None
        sample = Particles.equally_weighted(x)
        proposal = _Proposal.around(self._wells, sample, 2 * len(self._wells), self._random)
        for _ in range(self.n_adapting):
            found = self._crossings(proposal, self.n_points // 2)
            if not len(found.x):
                return None
            proposal = self._adapted(found)
        log_masses = self._log_masses(4 * self.n_blocks)
        log_scale = log_masses.max()
        blocks = []
        for count in range(1, self.round_range[1] + 1):
            blocks.append(self._blocks(self._crossings(proposal, self.n_points), log_scale))
            fluxes = torch.cat(blocks)[:, 0]
            if closed_classes(fluxes.sum(0) > 0):
                return None
            if count >= self.round_range[0] and _error_of_links(fluxes) < self._goal:
                break
        return self._hopping(torch.cat(blocks), (log_masses - log_scale).exp())


def _error_of_links(fluxes: Tensor) -> float:
    """The typical relative error, by the blocks (B, K, K), of the strongest links that join all."""
    mean = fluxes.mean(0)
    costs = (1 + mean.max().log() - mean.log()).nan_to_num(posinf=0.0)
    tree = minimum_spanning_tree(costs.cpu().numpy()).nonzero()
    variances = (fluxes.var(0) / mean.square() / len(fluxes))[tree]
    return float(variances.max().sqrt())
