"""How far a flow q is from a Gibbs law p, by the ratio of their densities at fresh draws.

One set of draws from a proposal r is weighted twice, by p / r and by q / r. The gap between the two
self-normalised means of an observable has little noise where q is near p.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._chunks import row_slices, rows_within
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.roughness import EVALUATIONS_A_SEGMENT, find_jump
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.weights import VANISHING, effective_size, log_mean, tail_index
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.observables import Finding, Observables


@dataclass
class Verdict:
    """What weighted draws say at one place."""

    draws: ImportanceSample
    #: The flow's own draws against the law.
    raw: Finding
    observables: Observables

    #: On an unbounded space, far tails weigh in the moments. The flow lacks them if p / q is above
    #: this ratio ...
    tail_ratio: ClassVar[float] = 4.0
    #: ... on more than this share of the law.
    tail_share: ClassVar[float] = 2e-4
    #: A raw draw is an outlier if p / q is below this there.
    outlier_ratio: ClassVar[float] = 1e-9
    #: The caps that default draws may take, and two numbers of `least_cap`.
    caps: ClassVar[tuple[float, ...]] = tuple(2 ** (k / 4) for k in range(2, 29))
    typical_distance: ClassVar[float] = 10.0
    bearable_loss: ClassVar[float] = 2.0

    @property
    def raw_log_weights(self) -> Tensor:
        """log(p / q), up to a constant, at the flow's own draws."""
        return (self.draws.log_law - self.draws.log_flow)[self.draws.raw]

    @property
    def effective_share(self) -> float:
        return float(effective_size(self.raw_log_weights)) / max(1, int(self.draws.raw.sum()))

    @property
    def lacks_tails(self) -> bool:
        """Whether a noticeable share of the law lies where raw draws hardly go."""
        draws = self.draws
        log_ratios = draws.log_law - log_mean(draws.log_weights)[0] - draws.log_flow
        is_lacking = log_ratios > math.log(self.tail_ratio)
        return float(draws.log_weights.softmax(0) @ is_lacking.double()) > self.tail_share

    @property
    def has_outliers(self) -> bool:
        """Whether some raw draw lies where the law would never put one."""
        log_ratios = self.raw_log_weights - log_mean(self.draws.log_weights)[0]
        return bool((log_ratios < math.log(self.outlier_ratio)).any())

    @property
    def tail_index(self) -> float:
        return tail_index(self.raw_log_weights)

    def beyond_cap(self, shares: Tensor, cap: float) -> Tensor:
        """Each draw's share of the law that rejection misses, from a proposal with ``shares``."""
        return self._beyond(self.draws.log_ratios(shares), cap)

    def _beyond(self, log_ratios: Tensor, cap: float) -> Tensor:
        log_excess = log_ratios - math.log(cap)
        return self.draws.weights * -(-log_excess.nan_to_num(0.0).clamp(min=0)).expm1()

    def corrected(self, shares: Tensor, cap: float) -> Finding:
        """Draws after rejection against the law. They fall short only beyond the cap."""
        weights = self.draws.weights
        reached = weights - self.beyond_cap(shares, cap)
        finding = _finding(self.observables, self.draws, reached / reached.sum() - weights)
        return replace(finding, resolution=self.raw.resolution)

    def least_cap(self, shares: Tensor, tolerance: float) -> float | None:
        """The lowest cap of rejection that loses less than the ``tolerance``, beside the highest.

        What is lost counts as if it lay ``typical_distance`` deviations out. Return None if even
        the highest cap loses ``bearable_loss`` times that, so that draws need steps too.
        """
        allowed = tolerance / self.typical_distance
        log_ratios = self.draws.log_ratios(shares)
        lost = {cap: float(self._beyond(log_ratios, cap).sum()) for cap in self.caps}
        least = lost[self.caps[-1]]
        if not least <= self.bearable_loss * allowed:
            return None
        return next(cap for cap in self.caps if lost[cap] <= least + allowed)


def check(
    equation: Equation,
    proposal: Proposal,
    unit: Tensor,
    tolerance: float,
    effort: float,
    random: Random,
    *,
    round_size: int = 8192,
    min_rounds: int = 2,
    max_rounds: int = 6,
    resolution: float = 1 / 4,
    extra_share: float = 1 / 2,
) -> Verdict:
    """Draw at one place (C,) until the raw draws' error is resolved, or the budget is spent.

    There are ``min_rounds`` to ``max_rounds`` rounds of ``round_size`` draws, or more at a higher
    ``effort``. They end once a gap's standard error is a share ``resolution`` of the tolerance.
    If the verdict is then unclear, the other rounds follow, within ``extra_share`` of the
    evaluations that are left.
    """
    budget = equation.budget
    size = int(rows_within(round_size, equation.geometry.size) * max(1.0, effort))
    size = max(2, budget.affordable(size, 1 / min_rounds))
    draws = proposal.draw(size, unit[None], random)
    for n_rounds in range(1, max_rounds):
        law_weights, flow_weights = _weights(draws)
        is_resolved = (flow_weights - law_weights).norm() <= resolution * tolerance
        if (is_resolved and n_rounds >= min_rounds) or budget.left < size:
            break
        draws = draws.joined(proposal.draw(size, unit[None], random))
    verdict = _verdict(equation, draws, unit, random)
    # One heavy draw can open a gap that more of them close, and correction would slow every draw.
    is_unclear = verdict.raw.error < tolerance < verdict.raw.largest_gap
    if not is_unclear:
        return verdict
    n_extra = budget.affordable(max_rounds * size - len(draws.x), extra_share)
    if not n_extra:
        return verdict
    draws = draws.joined(proposal.draw(n_extra, unit[None], random))
    return _verdict(equation, draws, unit, random)


def shows_jump(equation: Equation, verdict: Verdict, random: Random, *, n_extreme: int = 8) -> bool:
    """Look for jumps of the density beside the ``n_extreme`` lightest and heaviest draws.

    That is where a small hole or step shows.
    """
    draws = verdict.draws
    by_weight = draws.x[draws.raw][verdict.raw_log_weights.argsort()]
    n = equation.budget.affordable(n_extreme, 1 / (2 * EVALUATIONS_A_SEGMENT))
    n = min(len(by_weight) // 2, n)
    if not n or not equation.has_force:
        return False
    starts = torch.cat([by_weight[:n], by_weight[-n:]])
    ends = by_weight[random.integers(len(by_weight), 2 * n)]
    at = equation.box.from_unit(verdict.raw.unit[None])
    log_density = partial(equation.log_density, conditions=at)
    return find_jump(equation.geometry, log_density, starts, ends) is not None


def _weights(draws: ImportanceSample) -> tuple[Tensor, Tensor]:
    """Normalised weights for the law, and for the flow, whose draws skip where the law vanishes."""
    vanishes = draws.log_law < log_mean(draws.log_weights)[0] - VANISHING
    flow_log_weights = (draws.log_flow - draws.log_proposal).masked_fill(vanishes, -math.inf)
    law_weights = draws.log_weights.softmax(0).nan_to_num(0.0)
    return law_weights, flow_log_weights.softmax(0).nan_to_num(0.0)


def _verdict(
    equation: Equation,
    draws: ImportanceSample,
    unit: Tensor,
    random: Random,
    *,
    n_scaling: int = 4096,
) -> Verdict:
    """Judge raw draws, by observables that ``n_scaling`` points standardise."""
    law_weights, flow_weights = _weights(draws)
    # Points picked by the law's weights would tilt the observables toward those very weights.
    few = random.resample(flow_weights + 1e-300, rows_within(n_scaling, equation.geometry.size))
    observables = Observables(equation, unit, draws.x[few], draws.log_law[few], random)
    raw = _finding(observables, draws, flow_weights - law_weights)
    return Verdict(draws, raw, observables)


def _finding(
    observables: Observables, draws: ImportanceSample, differences: Tensor, *, chunk: int = 2048
) -> Finding:
    """Compare the means under two sets of weights, given their ``differences`` d.

    An observable f has the gap sum(d f), with the variance sum(d^2 f^2). The sums take ``chunk``
    points at a time.
    """
    gaps = []
    variances = []
    for rows in row_slices(len(draws.x), rows_within(chunk, draws.x.shape[1])):
        values = observables(draws.x[rows], draws.log_law[rows]).double()
        gaps.append(differences[rows] @ values)
        variances.append(differences[rows].square() @ values.square())
    return observables.finding(torch.stack(gaps).sum(0), torch.stack(variances).sum(0))
