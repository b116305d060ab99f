"""Exact draws of a Gibbs law, by rejection from a mixture of flows with heavier tails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.rejection import Candidates, Rejection
from geomstats_wanpf._montecarlo.weights import VANISHING, log_mean
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.solution.correction import Correction
from geomstats_wanpf._solvers.solution.family_normalizer import FamilyNormalizer, LogZ
from geomstats_wanpf._solvers.solution.log_z_cell import Cell
from geomstats_wanpf._solvers.solution.log_z_node import NodeSampler
from geomstats_wanpf._solvers.solution.normalizer import Normalizer
from geomstats_wanpf._solvers.solution.refinement import refine


@dataclass(frozen=True)
class ImportanceCorrection(Correction):
    """Rejection by the weights w = law / (Z proposal). Metropolis steps mend those above a cap."""

    #: The caps to choose from. Each is the most proposals that one draw takes, on average.
    caps: ClassVar[tuple[float, ...]] = (8, 32, 128)
    #: The lowest cap is taken that leaves no more of the law than this to Metropolis steps.
    slight_excess: ClassVar[float] = 2e-4
    #: Steps are taken until one misplaced draw is expected, if each halves them; this many at most.
    max_steps: ClassVar[int] = 16
    #: The draws at each node of a family that measure the weights.
    n_measuring: ClassVar[int] = 2048
    #: Where a bound on log Z is needed, it is taken this many standard errors away.
    sure_errors: ClassVar[float] = 10
    #: Where raw draws pass their check, the wide parts of the proposal cause most of a mean's
    #: noise, and their shares are multiplied by this.
    caution_when_close: ClassVar[float] = 0.25

    flow: Mixture
    #: Those of the parts of the `Proposal`.
    shares: Tensor
    #: The log of the largest weight seen.
    log_bound: float
    log_cap: float
    #: The share of the law that lies in weights above the cap.
    excess: float
    #: The log of a cap at which draws meet the tolerance with no steps, if the check found one.
    log_default_cap: float | None = None
    #: Whether Metropolis steps follow, where weights pass the cap.
    takes_steps: bool = True

    @classmethod
    def measured(
        cls,
        equation: Equation,
        mixture: Mixture,
        random: Random,
        *,
        rough: bool,
        checked: ImportanceSample | None = None,
    ) -> ImportanceCorrection:
        """Choose the proposal's shares and the cap. A single law may reuse its check's draws."""
        places = Cell.nodes(FamilyNormalizer.whole_box(len(equation.box), equation.device))
        proposal = Proposal(equation, mixture)
        n = max(2, equation.budget.affordable(cls.n_measuring, 1 / len(places)))
        log_weights_by_node = []
        nodes = []
        for unit in places[:, None]:
            if checked is None or len(equation.box):
                checked = proposal.draw(n, unit, random)
            estimate = log_mean(checked.log_weights)
            log_weights_by_node.append(checked.log_weights)
            nodes.append(_PartRatios.of(checked, log_z=estimate[0]))
        normalizer: LogZ = Normalizer.of_one_law(estimate, equation.device)
        if len(equation.box):
            normalizer = FamilyNormalizer.rough(places, log_weights_by_node, random.seed())
        shares = _best_shares(
            proposal.shares,
            [node.trimmed(proposal.shares, cls.caps[0], cls.slight_excess) for node in nodes],
        )

        log_caps = shares.new_tensor(cls.caps).log()
        log_bound = 0.0
        excesses = torch.zeros_like(log_caps)
        for node in nodes:
            log_weights = -(node.log_ratios + shares.log()).logsumexp(1)
            if len(log_weights):
                above = -(log_caps - log_weights[:, None]).clamp(max=0).expm1()
                log_bound = max(log_bound, float(log_weights.max()))
                excesses = excesses.maximum(node.log_masses.exp() @ above)
        choice = min(int((excesses > cls.slight_excess).sum()), len(log_caps) - 1)
        return cls(
            mixture,
            normalizer,
            rough=rough or equation.has_walls,
            shares=shares,
            log_bound=log_bound,
            log_cap=float(log_caps[choice]),
            excess=float(excesses[choice]),
        )

    @property
    def default_cap(self) -> float:
        """The weight up to which default draws follow the law, by rejection or by their steps."""
        return self.caps[-1] if self.log_default_cap is None else math.exp(self.log_default_cap)

    @property
    def cost(self) -> float:
        """Steps are left out: their number depends on the size of the call."""
        return math.exp(min(self.log_bound, self.log_cap))

    def for_default_draws(self) -> ImportanceCorrection:
        if self.log_default_cap is None:
            return self
        return replace(self, log_cap=self.log_default_cap, takes_steps=False)

    def proposal(self, equation: Equation, *, flow_is_close: bool) -> Proposal:
        caution = self.caution_when_close if flow_is_close else 1.0
        return Proposal(equation, self.flow, caution=caution)

    def log_flow(self, x: Tensor, unit: Tensor) -> Tensor:
        return self.flow.log_density(x, unit)

    def log_floor(self, unit: Tensor) -> Tensor:
        log_z, error = self.normalizer(unit).T
        return log_z - self.sure_errors * error.nan_to_num(posinf=0.0) - VANISHING

    def fill(self, points: Tensor, equation: Equation, at: Tensor, random: Random) -> None:
        proposal = Proposal(equation, self.flow, shares=self.shares)
        units = equation.box.to_unit(at)
        if isinstance(self.normalizer, FamilyNormalizer):
            self.normalizer.resolve(units, NodeSampler(equation, Proposal(equation, self.flow)))
        log_z = self.normalizer(units)[:, 0]

        def propose(rows: Tensor) -> Candidates:
            unit = for_rows(units, rows)
            drawn = proposal.points(len(rows), unit, random)
            x = drawn.x
            log_law = equation.log_density(x, for_rows(at, rows)) - for_rows(log_z, rows)

            def log_weights(some: Tensor) -> Tensor:
                return log_law[some] - proposal.log_densities(x[some], for_rows(unit, some))[0]

            ceilings = log_law - proposal.log_floors(drawn, unit)
            return Candidates(x, ceilings.masked_fill(~drawn.found, -math.inf), log_weights)

        rejection = Rejection(self.log_bound, self.log_cap, is_one_law=len(at) == 1)
        above_cap = rejection.fill(points, propose, proposal.chunk(len(at) > 1), random)
        n_misplaced = min(1.0, max(self.excess, above_cap)) * len(points)
        if n_misplaced > 1 and self.takes_steps:
            n_steps = min(math.ceil(math.log2(n_misplaced)), self.max_steps)
            refine(
                points,
                equation,
                self.flow,
                at,
                random,
                n_steps=n_steps,
                rough=self.rough,
                mixture=self.flow,
            )

    def refined(self, equation: Equation, random: Random) -> Normalizer:
        return Normalizer.refined(Proposal(equation, self.flow), random)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        names = ("log_bound", "log_cap", "excess", "log_default_cap")
        return {name: getattr(self, name) for name in names}, {"shares": self.shares}

    @classmethod
    def restored(
        cls, flow: Any, normalizer: LogZ, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> ImportanceCorrection:
        return cls(
            flow,
            normalizer,
            rough=settings["rough"],
            shares=tensors["shares"],
            log_bound=settings["log_bound"],
            log_cap=settings["log_cap"],
            excess=settings["excess"],
            log_default_cap=settings.get("log_default_cap"),
        )


@dataclass(frozen=True)
class _PartRatios:
    """At the points of a weighted sample, how each part of the proposal compares with the law."""

    #: (n,): the points' normalised log weights.
    log_masses: Tensor
    #: (n, parts): the log of each part's density over the law's.
    log_ratios: Tensor

    @classmethod
    def of(cls, sample: ImportanceSample, log_z: float) -> _PartRatios:
        log_masses = sample.log_weights.log_softmax(0)
        log_ratios = sample.log_parts - (sample.log_law - log_z)[:, None]
        has_mass = log_masses.exp() > 0
        return cls(log_masses[has_mass], log_ratios[has_mass])

    def trimmed(self, shares: Tensor, cap: float, mass: float) -> _PartRatios:
        """Without the largest weights above a ``cap``, as far as they hold less than ``mass``."""
        log_weights, order = (-(self.log_ratios + shares.log()).logsumexp(1)).sort(descending=True)
        is_kept = (log_weights < math.log(cap)) | (self.log_masses[order].exp().cumsum(0) > mass)
        return _PartRatios(self.log_masses[order[is_kept]], self.log_ratios[order[is_kept]])


def _best_shares(
    shares: Tensor,
    nodes: list[_PartRatios],
    *,
    moment: float = 12,
    moves: tuple[float, ...] = (0.0, 0.2, 0.5, 0.9),
    n_rounds: int = 2,
) -> Tensor:
    """The shares that make large weights least, by a greedy search.

    A high ``moment`` of the weights stands for their largest, and is less noisy. In each round,
    one of the fractions ``moves`` of the proposal goes to one of its parts.
    """
    log_masses = torch.cat([node.log_masses for node in nodes])
    ratios = torch.cat([node.log_ratios for node in nodes]).exp()
    corners = torch.eye(len(shares)).to(shares)[1:][shares[1:] > 0]
    for _ in range(n_rounds):
        options = torch.cat([shares.lerp(corners, move) for move in moves])
        log_weights = -(ratios @ options.T).log()
        shares = options[(log_masses[:, None] + moment * log_weights).logsumexp(0).argmin()]
    return shares
