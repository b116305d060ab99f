"""From the uniform law to a Gibbs law, by importance sampling at rising powers of its density."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.mixture import Mixture
from .._importance.proposal import Draws, Proposal
from .._importance.weights import effective_size, flattening_power
from .._random import Random
from .._roughness import EVALUATIONS_A_SEGMENT, find_jump
from .gaussians import joined, modes_of, overlaps, refined, round_gaussians
from .sample import Sample
from .search import Peaks, Search
from .selection import COUNTS, Selector, points_for

#: The power rises until the effective sample is this share of what it was.
_KEPT_SHARE = 0.4
#: Below this effective share, the fit has lost the law: the power waits, and weights are flattened.
_LOST = 0.05
#: Stages in a row that may be lost before the fit is given up; and the most stages in all.
_PATIENCE, _MOST_STAGES = 4, 200
#: At full power, stages go on while the effective share grows by this factor.
_PROGRESS = 1.15
#: Earlier stages that are pooled with the newest, beside the scouts.
_N_POOLED = 2
_MOST_DRAWS = 2**15
#: A peak gets a component of its own if the fit's density there is too low by this, in logs.
_UNCOVERED = 3.0
_NEGLIGIBLE_WEIGHT = 1e-8
_N_SEGMENTS = 96


@dataclass
class Annealed:
    """A Gibbs law at one place, as far as it was found."""

    fit: Mixture
    sample: Sample
    peaks: Peaks
    #: The uniform points that the search began with, weighted by the law.
    scouts: Sample
    #: Whether the full power was reached.
    arrived: bool


def _tempered(draws: Draws, power: float) -> Tensor:
    return (power * draws.log_law - draws.log_proposal).nan_to_num(-math.inf, None, -math.inf)


def next_power(draws: Draws, power: float) -> float:
    """The power at which the effective sample first falls too far.

    It never leaps to a later good one: the modes that the climbers missed would be lost.
    """
    wanted = _KEPT_SHARE * effective_size(_tempered(draws, power))
    finite = draws.log_law[draws.log_law.isfinite()]
    rise = 0.1 / float(finite.max() - finite.min() + 1e-300)
    while power + rise < 1:
        if effective_size(_tempered(draws, power + 1.2 * rise)) < wanted:
            return power + rise
        rise *= 1.2
    return 1.0


class Annealer:
    def __init__(
        self,
        equation: Equation,
        unit: Tensor,
        effort: float,
        random: Random,
        least: int = 1,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self._equation, self._effort, self._random, self._tick = equation, effort, random, tick
        self._unit, self._at = unit, equation.box.from_unit(unit)
        self._search = Search(equation, unit, effort, random)
        force = partial(equation.force, conditions=self._at)
        self.selector = Selector(equation.geometry, force, random, least)

    def search(self, hints: Tensor | None = None) -> tuple[Draws, Peaks]:
        """Return the scouts, and the peaks above them and above any ``hints``."""
        x, values, steepness = self._search.scouts()
        starts = self._search.starts(x, values, steepness)
        peaks = self._search.climb(starts if hints is None else torch.cat([starts, hints]))
        flat = torch.zeros_like(values)
        return Draws(x, values, flat, flat, flat == 0), peaks

    def run(self, hints: Tensor | None = None) -> Annealed:
        scouts, peaks = self.search(hints)
        found = self._anneal([scouts], 0.0, peaks, 1)
        several = found.arrived and modes_of(overlaps(found.fit, found.sample)).any()
        # A law with several modes may well have more, with smaller basins.
        if several and (further := self._search.further_scouts()) is not None:
            peaks = self._search.climb(self._search.starts(*further))
            found.peaks = peaks.joined(found.peaks).distinct(self._equation.geometry.dim)
            if len(self._uncovered(found.fit, found.peaks, self._log_z)):
                draws = self._draw(found.fit, found.peaks, 1.0)
                return self._anneal([scouts, draws], 1.0, found.peaks, found.fit.n_components)
        return found

    def weigh(self, mixture: Mixture, hints: Tensor) -> Annealed:
        """Search, and weigh draws of a mixture that was fitted before."""
        scouts, peaks = self.search(hints)
        draws = self._draw(mixture, peaks, 1.0)
        return Annealed(mixture, self._pooled([draws], 1.0), peaks, _weighted(scouts), True)

    def _draw(self, fit: Mixture, peaks: Peaks, power: float) -> Draws:
        wanted = min(_MOST_DRAWS, 2 * points_for(fit.n_components, fit.geometry.dim))
        wanted = max(wanted / 2, wanted - points_for(1, 1))
        n = self._equation.budget.affordable(self._effort * wanted, 1 / 8)
        proposal = Proposal(self._equation, fit, peaks.gaussians(self._equation, power))
        self._tick()
        return proposal.draw(max(n, 2), self._unit, self._random)

    def _pooled(self, stages: list[Draws], power: float) -> Sample:
        *earlier, newest = (_tempered(draws, power) for draws in stages)
        newest = newest * flattening_power(newest, _LOST * _KEPT_SHARE)
        pairs = zip(stages, [*earlier, newest], strict=True)
        return Sample.pooled([Sample(d.x, w.softmax(0)) for d, w in pairs if w.isfinite().any()])

    def _uncovered(self, fit: Mixture, peaks: Peaks, log_z: float) -> Peaks:
        lacking = peaks.log_density - log_z - fit.log_density(peaks.x, peaks.x[:1, :0])
        heavy = peaks.log_masses(fit.geometry.dim) - log_z > math.log(_NEGLIGIBLE_WEIGHT)
        return peaks[heavy & (lacking > _UNCOVERED * max(1, fit.geometry.dim / 8))]

    def _covering(self, fit: Mixture, peaks: Peaks, sample: Sample) -> Mixture:
        """Add the peaks that are too light to have won a component; drop idle components."""
        missed = self._uncovered(fit, peaks, self._log_z)
        if len(missed):
            weights = (missed.log_masses(fit.geometry.dim) - self._log_z).exp().clamp(max=1)
            extra = round_gaussians(fit.geometry, missed.x, missed.widths, weights, fit)
            fit = refined(joined([fit, extra]), sample, 2)
        return joined([fit], fit.roots[:, 0].square() > _NEGLIGIBLE_WEIGHT)

    def _anneal(self, stages: list[Draws], power: float, peaks: Peaks, count: int) -> Annealed:
        n_lost, best_share = 0, 0.0
        for stage in range(_MOST_STAGES):
            draws = stages[-1]
            share = float(effective_size(_tempered(draws, power))) / len(draws.x)
            lost = share < _LOST and len(stages) > 1
            n_lost = n_lost + 1 if lost else 0
            settled = (
                power == 1
                and not lost
                and (share < _PROGRESS * best_share or share > 1 / _PROGRESS**4)
            )
            best_share = share if power == 1 else 0.0
            power = power if lost else next_power(draws, power)
            sample = self._pooled(stages, power)
            first = max([1, *(c for c in COUNTS if c < count)])
            fit = self.selector.best(sample, first, len(peaks) if power == 1 else count)
            count = fit.n_components
            spent = self._equation.budget.left < 8 * points_for(1, 1) / 64
            if settled or spent or n_lost >= _PATIENCE or stage == _MOST_STAGES - 1:
                break
            stages = [stages[0], *stages[1:][-_N_POOLED:], self._draw(fit, peaks, power)]
        self._log_z = float(draws.log_weights.logsumexp(0)) - math.log(len(draws.x))
        fit = self._covering(fit, peaks, sample) if settled else fit
        return Annealed(fit, sample, peaks, _weighted(stages[0]), power == 1)

    def is_rough(self, found: Annealed) -> bool:
        """Whether the density jumps or vanishes where the law has mass, or near there."""
        if not self._equation.has_force:
            return False
        if self._equation.has_walls:
            return True
        n = self._equation.budget.affordable(_N_SEGMENTS, 1 / (8 * EVALUATIONS_A_SEGMENT))
        starts = found.sample.draw(max(1, n), self._random)
        # Most segments stay within the law. The others leave it, to meet any wall around it.
        ends = starts.roll(1, 0)
        ends[::4] = self._equation.geometry.seeds(len(ends[::4]), self._random)
        log_density = partial(self._equation.log_density, conditions=self._at)
        return find_jump(self._equation.geometry, log_density, starts, ends) is not None


def _weighted(scouts: Draws) -> Sample:
    return Sample(scouts.x, scouts.log_law.softmax(0))
