"""An autoregressive flow for a Gibbs law of many coupled sites, with the correction it needs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._flows.autoregressive.flow import AutoregressiveFlow
from geomstats_wanpf._montecarlo.kernels import HamiltonianKernel, Trajectory
from geomstats_wanpf._montecarlo.mode_search import ModeSearch
from geomstats_wanpf._montecarlo.peaks import Peaks
from geomstats_wanpf._montecarlo.symmetries import Symmetries, invariant_rotations
from geomstats_wanpf._montecarlo.weights import NO_DENSITY, cautious_log_mean, log_mean, tail_index
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.chain_fit import SECTORS, UNREACHED, ChainSolver
from geomstats_wanpf._solvers.diagnostics.chain_observables import ChainObservables
from geomstats_wanpf._solvers.diagnostics.chain_witness import ChainWitness, Climbs, Strays
from geomstats_wanpf._solvers.diagnostics.mixing import (
    Mixing,
    best_quench_count,
    with_tuned_length,
    with_tuned_step,
)
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT, Report
from geomstats_wanpf._solvers.exploration.transport import TransportFit
from geomstats_wanpf._solvers.solution.chain_correction import ChainCorrection, WeightedAttempts
from geomstats_wanpf._solvers.solution.normalizer import Normalizer
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.weighing import Weighing
from geomstats_wanpf._weak_form.autoregressive import slope_of_law, weak_step

_WALLED = (
    "The density is zero at nearly all of the flow's draws. Replace its walls by steep slopes."
)


@dataclass
class _Comparison:
    """The log weights law / flow, at attempts of the flow and at points of the law."""

    attempts: WeightedAttempts
    #: At the ends of chains that started from the law's peaks.
    at_law: Tensor

    @property
    def divergence(self) -> float:
        """Kullback-Leibler, both ways, so that neither a lost mode nor a wide one goes free."""
        log_weights = self.attempts.log_weights
        return float(self.at_law.mean() - log_weights[log_weights > NO_DENSITY].mean())


@dataclass(frozen=True)
class _Chains:
    """How chains start, how they mix from there, and any error that annealing has found."""

    correction: ChainCorrection
    mixing: Mixing
    error: float = 0.0


class AutoregressiveSolver(ChainSolver):
    """Draws the sites in turn, each from a von Mises-Fisher law in the field of those before it.

    Where that misses the tolerance, draws are corrected by rejection or by Hamiltonian Monte
    Carlo, whichever takes fewer evaluations.
    """

    name = "autoregressive"
    #: The attempts that judge a step of training.
    n_trying: int = 1024
    #: The steps that the chains take from the peaks before they judge the training.
    n_settling: int = 32
    #: Up to this many attempts for a draw, rejection is taken to be cheaper than chains, ...
    cheap_attempts: float = 32
    #: ... and up to this many, its weights can be trusted.
    bearable_attempts: float = 512
    #: This many points of the law beyond all of the draws show a region that the draws miss.
    n_unreached: int = 4
    #: Terms that miss a black box's log density by less than this deviation can guide HMC.
    guiding_misfit: float = 0.5
    #: A step of training has stalled if it leaves more than this share of the divergence.
    stalled_share: float = 0.95
    max_stalls: int = 3
    max_training_steps: int = 16
    #: A flow with its weights times this has no defects, where a cold law has none either.
    sharpness: float = 16.0
    #: The leapfrog steps of the first trajectories.
    first_leapfrog: int = 4
    #: Chains from a weighed start are followed for at least this many steps, unless they mix.
    least_patience: int = 16
    #: With this effective share, the flow's own weighted attempts tune the chains.
    close_share: float = 0.1

    def applies(self) -> bool:
        """If the sites are many; or few, but turn together, which Gaussians would have to tile.

        Sites that depend on unbounded coordinates, as in a hierarchy, suit a transport map better.
        """
        equation = self.equation
        if not (equation.is_gibbs and self._is_possible and self._has_sites):
            return False
        is_hierarchy = len(equation.geometry.free) > 0 and TransportFit.suits(equation)
        if equation.geometry.dim > self.small_dim and not is_hierarchy:
            return True
        with suppress(BudgetSpent):
            force = partial(slope_of_law, equation)
            return bool(
                invariant_rotations(equation.geometry, force, Random(0, equation.device)).numel()
            )
        return False

    def solve(self, previous: Solution | None) -> Solution:
        earlier = previous.resumable(AutoregressiveFlow) if previous else None
        return self.checked(self.solve_from(self._first_flow(earlier), earlier))

    def solve_from(
        self,
        first: AutoregressiveFlow,
        earlier: AutoregressiveFlow | None,
        climbs: Climbs | None = None,
    ) -> Solution:
        """The terms of ``first`` are fitted to the law. Training goes on from ``earlier``.

        The result is checked by ``climbs`` that training has not seen, which are new by default.
        """
        progress = self.context.progress
        progress.stage("searching")
        peaks = self._peaks()
        kernel, typical = self._chains_from(peaks, first)
        progress.stage("training")
        attempts = self._compared(first, typical, self.n_trying).attempts
        if (attempts.log_weights > NO_DENSITY).double().mean() < 1 / self.cheap_attempts:
            self.is_local = False
            return Solution(first, Report(problems=(_WALLED,), rough=True, corrected=True))

        flow = first
        if (attempts.log_weights - attempts.log_normalisers).std() < self._goal:
            comparison = self._compared(first, typical, self._n_checked)
            flow = self._with_rejection(first, comparison.attempts.log_normalisers)
        if flow is first:
            if first.terms:
                typical = kernel.move(typical, self.n_settling)
                flow = self._trained(first.with_weights_of(earlier or first), typical)
            progress.stage("checking")
            comparison = self._compared(flow, typical, self._n_checked)
        log_weights = comparison.attempts.log_weights
        self.rough = bool((log_weights < NO_DENSITY).any())
        self.offer(flow)
        correction = ChainCorrection(
            flow,
            Normalizer.of_one_law(cautious_log_mean(log_weights), self.equation.device),
            rough=self.rough,
            trajectory=kernel.trajectory,
            symmetries=Symmetries.none(self.equation.geometry, self.equation.device),
            log_bound=float(log_weights.max()),
            guide=None if kernel.surrogate is None else first.trained,
        )
        x = torch.cat([typical, comparison.attempts.x[: self.n_trying]])
        correction = self._with_exact_terms(correction, first, x)
        climbs = climbs or Climbs(self.equation, self.context)
        climbs.add(peaks)
        return self._cheaper(correction, kernel, comparison, typical, climbs)

    @property
    def _n_checked(self) -> int:
        wanted = self.n_checking * self.context.training.pilot_effort
        return max(self.n_tuning, self.equation.budget.affordable(wanted, 1 / 4))

    def _peaks(self) -> Peaks:
        effort = self.context.training.pilot_effort
        search = ModeSearch(self.equation, self._at, effort, self.context)
        search.first_round()
        return search.peaks

    def _chains_from(
        self, peaks: Peaks, first: AutoregressiveFlow
    ) -> tuple[HamiltonianKernel, Tensor]:
        """A tuned kernel, and the ends of chains that start from the law's own peaks."""
        equation = self.equation
        random = self.context.random
        surrogate = None
        if equation.slope_cost > 1:
            x = torch.cat([peaks.x, equation.geometry.seeds(self.n_tuning, random)])
            misfit = (equation.log_density(x, self._at) - first.sum_of_terms(x)).std()
            surrogate = first.sum_and_gradient if misfit < self.guiding_misfit else None
        step_size = float(peaks.widths.median()) / equation.geometry.dim**0.25
        trajectory = Trajectory(step_size, self.first_leapfrog)
        kernel = HamiltonianKernel(equation, trajectory, surrogate, random)
        return with_tuned_step(kernel, peaks.x[torch.arange(self.n_tuning) % len(peaks)])

    def _compared(self, flow: AutoregressiveFlow, typical: Tensor, n: int) -> _Comparison:
        at_law = self.equation.log_density(typical, self._at) - flow.log_densities(typical)[0]
        self.context.progress.tick()
        attempts = WeightedAttempts.draw_from(flow, self.equation, n, self.context.random)
        return _Comparison(attempts, at_law)

    def _trained(self, flow: AutoregressiveFlow, typical: Tensor) -> AutoregressiveFlow:
        """Train while that pays. Whatever is left is cheaper to correct."""
        best = flow
        least = self._compared(flow, typical, self.n_trying).divergence
        n_stalls = 0
        for _ in range(min(self.context.steps_left, self.max_training_steps)):
            step, loss = weak_step(self.equation, flow, self.context.random)
            flow = flow.with_weights(flow.trained + step)
            divergence = self._compared(flow, typical, self.n_trying).divergence
            n_stalls += not divergence < self.stalled_share * least
            if divergence < least:
                best = flow
                least = divergence
            self.context.progress.step(loss)
            self.offer(best)
            if n_stalls == self.max_stalls or not math.isfinite(divergence):
                break
        return best

    def _with_exact_terms(
        self, correction: ChainCorrection, first: AutoregressiveFlow, x: Tensor
    ) -> ChainCorrection:
        """If the terms are the law, a loaded sampler can correct its draws by them alone."""
        misses = self.equation.log_density(x, self._at) - first.sum_of_terms(x)
        if not misses.max() - misses.min() < self._goal:
            return correction
        return replace(correction, exact_weights=first.trained, offset=float(misses.mean()))

    def _attempts_per_draw(self, comparison: _Comparison) -> float:
        """The cost of rejection; infinite where the weights cannot tell."""
        log_weights = comparison.attempts.log_weights
        bound = log_weights.max()
        n_beyond = (comparison.at_law > bound + ERROR_LIMIT).sum()
        if n_beyond >= self.n_unreached or not bound > NO_DENSITY:
            return math.inf
        return math.exp(float(bound) - log_mean(log_weights)[0])

    def _cheaper(
        self,
        correction: ChainCorrection,
        kernel: HamiltonianKernel,
        comparison: _Comparison,
        typical: Tensor,
        climbs: Climbs,
    ) -> Solution:
        """The solution by rejection, or that by chains."""
        observables = ChainObservables(kernel)
        report = self._weights_report(correction.flow, comparison.attempts, observables)
        by_rejection = Solution(correction.flow, report, 0.0, correction)
        cost = self._attempts_per_draw(comparison)
        missed = typical[:0]
        if cost <= self.bearable_attempts:
            missed = Weighing(kernel, observables).beyond_bound(
                correction, climbs, partial(self._symmetries, typical, climbs)
            )
        if len(missed) or cost > self.bearable_attempts:
            cost = math.inf
        if cost <= self.cheap_attempts:
            return by_rejection
        if comparison.attempts.effective_size >= self.n_checking * self.close_share:
            # Chains from the peaks may sit in several phases, which hides how fast each one mixes.
            typical = comparison.attempts.draw(self.n_tuning, kernel.random)
        by_chains = self._by_chains(correction, kernel, observables, typical, cost, climbs, missed)
        if by_chains is None:
            return by_rejection
        report = replace(
            by_chains.report, effective_share=report.effective_share, tail_index=report.tail_index
        )
        return replace(by_chains, report=report)

    def _weights_report(
        self, flow: AutoregressiveFlow, attempts: WeightedAttempts, observables: ChainObservables
    ) -> Report:
        random = self.context.random
        log_chances = flow.log_chance(attempts.log_normalisers)
        law = attempts.weights
        is_dead = ~(attempts.log_weights > NO_DENSITY)
        own = log_chances.masked_fill(is_dead, -math.inf).softmax(0).nan_to_num(0.0)
        # By Cauchy-Schwarz, no mean is off by more deviations than the root of this chi-square.
        scatter = math.sqrt(float(((law - own).square() / own).nan_to_num(0.0, 1e30).sum()))
        corrected = self.rough or not scatter <= self._goal
        values = observables(attempts.x, quenched=False)
        gaps = ((law - own) @ observables.standardised(values, values, law)).abs()
        typical = attempts.x[random.resample(law + 1e-300, self.n_tuning)]
        is_kept = random.uniform(len(law)).log() <= log_chances
        return self._report(
            typical,
            error=max(float(law.max()), 0.0 if corrected else scatter),
            observable=observables.names[int(gaps.argmax())],
            raw_error=float(gaps.max()) if corrected else scatter,
            effective_share=1 / (1 + scatter**2),
            tail_index=tail_index((attempts.log_weights - log_chances)[is_kept]),
            corrected=corrected,
        )

    def _by_chains(
        self,
        correction: ChainCorrection,
        kernel: HamiltonianKernel,
        observables: ChainObservables,
        typical: Tensor,
        rival_cost: float,
        climbs: Climbs,
        missed: Tensor,
    ) -> Solution | None:
        """None if chains would take more evaluations for a draw than ``rival_cost``.

        The flow is known to fall short at the points ``missed``.
        """
        self.context.progress.stage("measuring steps")
        symmetries = self._symmetries(typical, climbs)
        kernel, typical = with_tuned_step(
            *with_tuned_length(kernel, observables, typical, symmetries)
        )
        correction = replace(
            correction, log_bound=None, symmetries=symmetries, trajectory=kernel.trajectory
        )
        raw = correction.starts(self.n_chains, kernel)
        spread_out = symmetries(typical, kernel.random)
        n_quenches = best_quench_count(kernel, observables, raw[: self.n_tuning], spread_out)
        correction = replace(correction, n_quenches=n_quenches)
        patience = rival_cost / (kernel.trajectory.n_substeps + 1)
        mixing = self._mixing(correction, kernel, observables, patience)
        if rival_cost < math.inf and (mixing.frozen.any() or mixing.n_needed > patience):
            return None

        weighing = Weighing(kernel, observables)
        if len(missed):
            correction = replace(correction, exact_weights=None)
        witness = ChainWitness(climbs, kernel, observables, symmetries)
        chains, strays = self._witnessed(_Chains(correction, mixing), weighing, witness, missed)
        name = observables.last_of(chains.mixing.frozen) if chains.mixing.frozen.any() else ""
        problem = None
        if strays is not None:
            name = strays.observable
            problem = UNREACHED.format(name, "Annealing could not weigh it.")
            chains = replace(chains, error=math.inf)
        elif name or chains.correction.wells is not None:
            chains = self._annealed(chains, weighing)
            doubt = f"By annealing, a mean may be off by {chains.error:.3f} standard deviations."
            doubt = doubt if chains.error < math.inf else "Annealing could not give the weights."
            problem = SECTORS.format(name, doubt) if name else UNREACHED.format("its weight", doubt)
        mixing = chains.mixing
        error = max(chains.error, self._goal / 2)
        gaps = observables.gaps(observables(raw), mixing.values)
        report = self._report(
            mixing.x,
            error,
            observable=name or observables.names[int(gaps.argmax())],
            problem=problem,
            raw_error=max(float(gaps.max()), mixing.noise),
            corrected=True,
            n_corrections=mixing.n_needed,
        )
        normalizer = chains.correction.normalizer
        if normalizer is correction.normalizer:
            # The flow's own weights are blind to whatever only the chains reach.
            completed = correction.completed_log_z(self.equation, lambda: mixing.x, kernel.random)
            normalizer = completed or normalizer
        correction = replace(chains.correction, n_steps=mixing.n_needed, normalizer=normalizer)
        return Solution(correction.flow, report, error, correction)

    def _remeasured(self, chains: _Chains, weighing: Weighing, **changes: Any) -> _Chains:
        """Chains from another start. Its shares are weighed, so phases need not exchange."""
        correction = replace(chains.correction, **changes)
        patience = max(chains.mixing.n_taken, self.least_patience)
        mixing = self._mixing(correction, weighing.kernel, weighing.observables, patience)
        return _Chains(correction, mixing)

    def _witnessed(
        self, chains: _Chains, weighing: Weighing, witness: ChainWitness, missed: Tensor
    ) -> tuple[_Chains, Strays | None]:
        """Give wells to the phases that a witness finds. If they cannot be weighed, add steps.

        Also return any strays that neither remedy accounts for.
        """
        mixing = chains.mixing
        strays = self._strays(witness, mixing, mixing.n_taken)
        x = missed if strays is None else torch.cat([missed, strays.x])
        if not len(x):
            return chains, None
        self.context.progress.stage("annealing")
        wells = weighing.wells_at(chains.correction, x)
        if wells is not None and not len(wells):
            return chains, None
        if wells is not None:
            weighing.observables.log_flow = lambda x: chains.correction.flow.log_densities(x)[0]
            return self._remeasured(chains, weighing, wells=wells), None
        strays = self._strays(witness, mixing, self.max_witness_steps)
        n_needed = max(mixing.n_needed, witness.n_taken * (strays is None))
        return replace(chains, mixing=replace(mixing, n_needed=n_needed)), strays

    def _other_starts(self, chains: _Chains, weighing: Weighing) -> Iterator[_Chains]:
        """A sharper flow, and then wells in the chains' own sectors, whose shares can be set."""
        if chains.correction.flow.terms:
            yield self._remeasured(chains, weighing, sharpness=self.sharpness, n_quenches=0)
        wells = weighing.wells_at(chains.correction, chains.mixing.x)
        if wells is not None and len(wells):
            yield self._remeasured(chains, weighing, wells=wells.joined(chains.correction.wells))

    def _annealed(self, chains: _Chains, weighing: Weighing) -> _Chains:
        """The first start that annealed weights vouch for, or else the one with the least error."""
        self.context.progress.stage("annealing")
        tried = []
        for each in itertools.chain([chains], self._other_starts(chains, weighing)):
            correction, error = weighing.vouched(each.correction, each.mixing)
            tried.append(_Chains(correction, each.mixing, error))
            if error <= ERROR_LIMIT:
                break
        return min(tried, key=lambda each: each.error)


class AutoregressiveFallback(AutoregressiveSolver):
    """The same method for any smooth Gibbs law in high dimension that a mixture has failed on.

    With no sites, the flow is uniform, and the chains do all of the work.
    """

    def applies(self) -> bool:
        is_large = self.equation.geometry.dim > self.small_dim
        return self.equation.is_gibbs and self._is_possible and is_large

    def allows_fallback(self, solution: Solution) -> bool:
        return True
