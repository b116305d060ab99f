"""A mixture of normalizing flows for a Gibbs law, with importance sampling around it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from geomstats_wanpf._chunks import rows_within
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import Grid, checked_places, parameter_grid
from geomstats_wanpf._flows.flow import Flow
from geomstats_wanpf._flows.initialisation.continuation import with_network
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.initialisation.start import network_width, untrained_mixture
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.proposal import Proposal, around_peaks
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.importance_check import Verdict, check, shows_jump
from geomstats_wanpf._solvers.diagnostics.importance_report import importance_report
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT, Search
from geomstats_wanpf._solvers.diagnostics.witness import Witness
from geomstats_wanpf._solvers.exploration.adaptive_importance import Explored
from geomstats_wanpf._solvers.exploration.explorer import Explorer
from geomstats_wanpf._solvers.retry import Retry
from geomstats_wanpf._solvers.solution.importance_correction import ImportanceCorrection
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.solver import Solver
from geomstats_wanpf._weak_form.target import TrainingTarget
from geomstats_wanpf._weak_form.training import Trainer


@dataclass
class _Exploration:
    """The law at each node of a grid, as the search left it."""

    grid: Grid
    laws: list[Explored]
    selector: ComponentSelector
    effort: float

    @property
    def arrived(self) -> bool:
        return all(law.arrived for law in self.laws)

    def nearest(self, unit: Tensor) -> Explored:
        return self.laws[int((self.grid.unit - unit).square().sum(1).argmin())]


class GibbsSolver(Solver):
    """For a law whose density p is known up to a constant, or a family of them.

    An `Explorer` finds the law and starts the flow q. The ratio p / q then anchors the weak loss,
    checks the result on fresh draws, and corrects them if they miss the tolerance.
    """

    name = "gibbs"
    retry = Retry()
    #: Draws of an earlier flow, and heavy draws of its checks, from which the search also climbs.
    n_hints: int = 32
    #: Under a cap on evaluations: the share of what is left for the search, ...
    search_share: float = 0.55
    #: ... and then for training. The rest is for the check.
    training_share: float = 0.55
    #: The check takes this share of that rest.
    checking_share: float = 0.85
    #: The law is explored again if a witness finds this share of it out of reach, ...
    slight_miss: float = 3e-4
    #: ... at most so many times.
    max_repairs: int = 3
    #: That ends early if a repair changes the share by less than this factor.
    least_change: float = 1.5
    #: Draws are cheap if each takes no more evaluations than this.
    cheap_cost: float = 8
    #: A flow whose raw draws are not well within the tolerance grows to this many weights, ...
    cheap_weights: int = 4200
    #: ... and by this factor, at most.
    cheap_growth: int = 6
    #: One network seldom makes up for a Gaussian q under which log p / q has this variance, ...
    loose_variance: float = 0.35
    #: ... at so many points of the law p. Such a flow grows before its first training.
    n_weighing: int = 512

    def __init__(self, equation: Equation, context: Context) -> None:
        super().__init__(equation, context)
        self._heavy_draws: list[Tensor] = []
        #: Points that witnesses have found out of some fit's reach, and the last such share.
        self._unreached = equation.trial[0][:0]
        self._missed = 0.0
        #: The share of the law that floating point cannot hold, which no other attempt can mend.
        self._beyond_edge = 0.0
        self._search = Search()

    def applies(self) -> bool:
        return self.equation.is_gibbs and self.equation.mean_field is None

    def allows_fallback(self, solution: Solution) -> bool:
        return not (solution.report.rough or self._is_cut_off)

    @property
    def _is_cut_off(self) -> bool:
        return self._beyond_edge > ERROR_LIMIT**2

    def solve(self, previous: Solution | None) -> Solution:
        effort = self.context.training.pilot_effort
        earlier = previous.flow if previous else None
        kept = previous.resumable(Mixture) if previous else None
        exploration = self._explore(effort, earlier=earlier, kept=kept)
        if kept and any(law.lacks_peaks for law in exploration.laws):
            # Training moves components, and cannot add one.
            kept = None
            exploration = self._explore(effort, earlier=earlier)
        best = self._trained(exploration, kept or self._first_mixture(exploration))
        if self._is_cut_off:
            return best
        best = self._with_tails_learnt(best, exploration)
        for _ in range(self.max_repairs):
            if not (
                self._missed > self.slight_miss
                and self.retry.could_repair(best.report, self.context)
            ):
                break
            missed = self._missed
            exploration = self._explore(effort, earlier=best.flow)
            repaired = self._trained(exploration, self._untrained(exploration))
            best = self._better(best, repaired, exploration)
            if 1 / self.least_change < self._missed / missed < self.least_change:
                break
        if not self.retry.could_help(best.report, self.context, was_resumed=kept is not None):
            return best
        second = self._second_attempt(best, exploration, cast(Mixture, best.flow))
        return best if second is None else self._better(best, second, exploration)

    def _with_tails_learnt(self, best: Solution, exploration: _Exploration) -> Solution:
        """Train a transport map on what each check finds it to lack, while its draws are dear."""
        law = exploration.laws[0]
        for _ in range(self.max_repairs):
            is_dear = best.cost > self.cheap_cost or self._missed > self.slight_miss
            if not (law.resume and is_dear and self.retry.is_affordable(self.context)):
                break
            self.context.progress.stage("training")
            law = replace(law, fit=law.resume(torch.cat([self._heavy_draws[-1], self._unreached])))
            exploration = replace(exploration, laws=[law])
            missed = self._missed
            trained = self._trained(exploration, self._untrained(exploration))
            has_mended = missed > max(self.slight_miss, self.least_change * self._missed)
            if not (trained.rank < best.rank or has_mended):
                return self._better(best, trained, exploration)
            best = trained
        return best

    def _better(self, old: Solution, new: Solution, exploration: _Exploration) -> Solution:
        """If the new fit's witness has found more of the law, the old one answers for it too."""
        if old.rank < new.rank and self._missed > self.slight_miss:
            old = self.checked(self._judged(cast(Mixture, old.flow), exploration))
        return min(new, old, key=lambda solution: solution.rank)

    def _second_attempt(
        self, first: Solution, exploration: _Exploration, mixture: Mixture
    ) -> Solution | None:
        """A larger fit if the first failed, or if its draws could be spared their correction."""
        report = first.report
        effort = self.retry.effort * exploration.effort
        if not report.converged:
            count = self.retry.growth * mixture.n_components
            exploration = self._explore(effort, min_components=count, earlier=first.flow)
            return self._trained(exploration, self._untrained(exploration, self.retry.growth))
        # After a fit to the scores, corrections cost less than more components would.
        if report.rough or exploration.laws[0].resume:
            return None
        if not len(self.equation.box):
            # On a partial chart, each new component costs a Newton solve a point in every density.
            is_loose = report.raw_error > self.context.training.tolerance / 2
            needs_more = report.corrected or (is_loose and mixture.chart.is_global)
            grown = self._grown(exploration, mixture) if needs_more else None
            return None if grown is None else self._trained(exploration, grown)
        if not report.corrected:
            return None
        # Only raw draws have gradients in the parameters, so a finer grid pays.
        exploration = self._explore(effort, min_components=mixture.n_components, earlier=first.flow)
        return self._trained(exploration, self._untrained(exploration))

    def _first_mixture(self, exploration: _Exploration) -> Mixture:
        equation = self.equation
        mixture = self._untrained(exploration)
        law = exploration.laws[0]
        is_capped = equation.budget.left < math.inf
        is_plain = not (len(equation.box) or self.rough or law.resume or is_capped)
        if not (is_plain and mixture.n_components == 1 and mixture.chart.is_global):
            return mixture
        x = law.sample.draw(self.n_weighing, Random(0, equation.device))
        unit = exploration.grid.unit
        log_ratios = equation.log_density(x, unit) - mixture.log_density(x, unit)
        is_loose = log_ratios.var() > self.loose_variance
        return (self._grown(exploration, mixture) if is_loose else None) or mixture

    def _grown(self, exploration: _Exploration, mixture: Mixture) -> Mixture | None:
        """An untrained mixture for one law with more components, if they are cheap."""
        context = self.context
        growth = min(self.cheap_growth, self.cheap_weights // mixture.trained.numel())
        if growth < self.retry.growth or context.settings.n_components is not None:
            return None
        law = exploration.laws[0]
        sample = law.sample.thinned(len(law.sample), context.random)
        gaussians = law.fit
        if gaussians.is_trainable:  # A resumed flow was weighed, and no Gaussians were fitted.
            gaussians = exploration.selector.with_count(sample, mixture.n_components, None)
        gaussians = exploration.selector.grown(gaussians, sample, growth * mixture.n_components)
        width = network_width(mixture.geometry, context)
        return with_network(gaussians, sample, width, context.random)

    def _explore(
        self,
        effort: float,
        *,
        min_components: int = 1,
        earlier: Flow | None = None,
        kept: Mixture | None = None,
    ) -> _Exploration:
        """The search also starts from draws of an ``earlier`` flow. A ``kept`` one is weighed."""
        budget = self.equation.budget
        grid, node_effort = parameter_grid(self.equation.box, effort, self.equation.device)
        self.context.progress.stage("searching")
        laws = []
        with budget.portion(self.search_share):
            for index, unit in enumerate(grid.unit[:, None]):
                explorer = Explorer(
                    self.equation, unit, self.context, max(node_effort, effort / 2), min_components
                )
                hints = []
                if earlier is not None:
                    hints = [earlier.draw(self.n_hints, unit, self.context.random)[0]]
                    hints += [*self._heavy_draws, self._unreached]
                with budget.portion(1 / (len(grid.unit) - index)):
                    laws.append(
                        explorer.weigh(kept, hints)
                        if kept
                        else explorer.run(hints, self._unreached)
                    )
        self._search = sum((law.search for law in laws), self._search)
        self.rough |= any(law.rough for law in laws)
        return _Exploration(grid, laws, explorer.selector, effort)

    def _untrained(self, exploration: _Exploration, growth: int = 1) -> Mixture:
        random = self.context.random
        return untrained_mixture(
            exploration.grid,
            [law.sample.thinned(len(law.sample), random) for law in exploration.laws],
            exploration.selector,
            self.context,
            growth=growth,
            gaussians=[law.fit for law in exploration.laws],
        )

    def _training_pays(self, exploration: _Exploration, mixture: Mixture) -> bool:
        """After a fit to the scores, only a small mixture of Gaussians still gains enough."""
        has_own_width = self.context.settings.width != Training.width
        if has_own_width or exploration.laws[0].resume is None:
            return True
        is_small = mixture.trained.numel() <= self.cheap_weights
        return is_small and mixture.spread.is_linear

    def _trained(self, exploration: _Exploration, mixture: Mixture) -> Solution:
        self.offer(mixture)
        if exploration.arrived and self._training_pays(exploration, mixture):
            self.context.progress.stage("training")
            n_points = rows_within(TrainingTarget.n_scaling, self.equation.geometry.size)
            target = TrainingTarget(
                exploration.grid.unit,
                [law.sample.draw(n_points, self.context.random) for law in exploration.laws],
                rough=self.rough,
            )
            trainer = Trainer(self.equation, target, self.context)
            mixture = trainer.train(mixture, self.offer, budget_share=self.training_share)
        self.context.progress.stage("checking")
        return self.checked(self._judged(mixture, exploration))

    def _verdicts(
        self, mixture: Mixture, exploration: _Exploration, witnesses: list[Witness]
    ) -> list[Verdict]:
        """Check the mixture at each witness's place, with draws at any peak that it finds too."""
        equation = self.equation
        random = self.context.random
        tolerance = self.context.tolerance_over(equation.box)
        verdicts = []
        for index, witness in enumerate(witnesses):
            unit = witness.unit[0]
            law = exploration.nearest(unit)
            # The chains of the witness, and a family's table of log Z, need evaluations too.
            share = self.checking_share / (len(witnesses) - index + len(equation.box))
            with equation.budget.portion(share):
                self._search += Search(n_climbs=witness.climb_count)
                new = witness.new_peaks(Proposal(equation, mixture), law.peaks, self._unreached)
                peaks = around_peaks(equation.geometry, law.peaks.joined(new))
                proposal = Proposal(equation, mixture, peaks)
                verdict = check(equation, proposal, unit, tolerance, exploration.effort, random)
                self.rough = self.rough or shows_jump(equation, verdict, random)
            draws = verdict.draws
            heaviest = draws.log_weights.topk(min(len(draws), self.n_hints // len(witnesses) + 1))
            self._heavy_draws.append(draws.x[heaviest.indices[heaviest.values.isfinite()]])
            verdicts.append(verdict)
        return verdicts

    def _judged(self, mixture: Mixture, exploration: _Exploration) -> Solution:
        equation = self.equation
        random = self.context.random
        places = checked_places(equation.box, random)
        witnesses = [Witness(equation, unit[None], random) for unit in places]
        verdicts = self._verdicts(mixture, exploration, witnesses)
        correction = ImportanceCorrection.measured(
            equation, mixture, random, rough=self.rough, checked=verdicts[0].draws
        )
        if not len(equation.box):
            tolerance = min(self.context.training.tolerance, ERROR_LIMIT)
            cap = verdicts[0].least_cap(correction.shares, tolerance)
            correction = replace(correction, log_default_cap=cap and math.log(cap))
        testimonies = [
            witness.testimony(mixture, correction.shares, verdict.draws)
            for witness, verdict in zip(witnesses, verdicts, strict=True)
        ]
        self._missed = max(testimony.missed for testimony in testimonies)
        self._beyond_edge = max(self._beyond_edge, *(t.beyond_edge for t in testimonies))
        found = [t.points for t in testimonies if t.missed > self.slight_miss]
        self._unreached = torch.cat([self._unreached, *found])
        uncovered = max(
            _uncovered_share(mixture, exploration.nearest(verdict.raw.unit), verdict.raw.unit)
            for verdict in verdicts
        )
        report = importance_report(
            self.equation,
            mixture,
            verdicts,
            testimonies,
            correction,
            self.context,
            arrived=exploration.arrived,
            uncovered=uncovered,
        )
        report = replace(report, search=self._search)
        return Solution(mixture, report, report.error, correction, self.equation.means)


def _uncovered_share(mixture: Mixture, law: Explored, unit: Tensor) -> float:
    """The law's weight outside all of the partial charts, where no draw could reveal it."""
    if mixture.chart.is_global:
        return 0.0
    outside = mixture.log_density(law.survey.x, unit[None]).isinf()
    return float(law.survey.weights @ outside.double())
