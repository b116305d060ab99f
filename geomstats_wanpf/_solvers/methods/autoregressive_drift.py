"""An autoregressive flow for a driven law of many coupled sites, with paths of its SDE."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._flows.autoregressive.flow import AutoregressiveFlow
from geomstats_wanpf._montecarlo.kernels import Kernel, Trajectory
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._solvers.chain_fit import SECTORS, UNREACHED, ChainSolver
from geomstats_wanpf._solvers.diagnostics.chain_observables import ChainObservables
from geomstats_wanpf._solvers.diagnostics.chain_witness import ChainWitness, Climbs
from geomstats_wanpf._solvers.diagnostics.mixing import Mixing
from geomstats_wanpf._solvers.diagnostics.observables import SIGNIFICANCE
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT
from geomstats_wanpf._solvers.methods.autoregressive import AutoregressiveSolver
from geomstats_wanpf._solvers.solution.chain_correction import ChainCorrection, gibbs_equation_of
from geomstats_wanpf._solvers.solution.normalizer import Normalizer
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._weak_form.autoregressive import Collocation


class AutoregressiveDriftSolver(ChainSolver):
    """The flow's terms are fitted to the part of the drift that is a gradient.

    If some weights of them solve the equation at every point, the law is their Gibbs law, and
    `AutoregressiveSolver` takes over. Otherwise each draw follows the SDE until it has mixed.
    """

    name = "autoregressive-drift"
    #: The steps of the integrator in one step of a chain.
    n_substeps: int = 4
    #: The further snapshots of the chains that raw draws must agree with, before they pass.
    n_snapshots: int = 6
    #: The most parts into which the chains of the witness cut a step of the integrator.
    max_refinement: int = 8

    def applies(self) -> bool:
        geometry = self.equation.geometry
        is_large = geometry.is_bounded and geometry.dim > self.small_dim
        is_driven = not self.equation.is_gibbs and self.equation.boundary.wall is None
        return is_driven and self._is_possible and self._has_sites and is_large

    def solve(self, previous: Solution | None) -> Solution:
        random = self.context.random
        earlier = previous.resumable(AutoregressiveFlow) if previous else None
        first = self._first_flow(earlier)
        collocation = Collocation(self.equation, random)
        exact = collocation.solve(first)
        gibbs = gibbs_equation_of(self.equation.metric, exact or first)
        # The terms were fitted at uniform points, which say nothing of the cold parts of the space.
        climbs = Climbs(gibbs, self.context)
        if exact is not None and collocation.holds_at(exact, climbs.ways().flatten(0, 1)):
            solver = AutoregressiveSolver(gibbs, self.context)
            return self.checked(solver.solve_from(exact, earlier, climbs))
        flow = self._with_rejection(first, first.attempt(self.n_checking, random)[2])
        return self.checked(self._by_paths(flow, climbs))

    def _by_paths(self, flow: AutoregressiveFlow, climbs: Climbs) -> Solution:
        random = self.context.random
        self.offer(flow)
        x = flow.draw(self.n_tuning, self._at, random)[0]
        step_size = self._step_for(x)
        correction = ChainCorrection(
            flow,
            Normalizer.of_one_law((0.0, math.inf), x.device),
            rough=False,
            trajectory=Trajectory(step_size, self.n_substeps),
            symmetries=self._symmetries(x, climbs),
            guide=flow.trained,
        )
        kernel = correction.kernel(self.equation, random)
        observables = ChainObservables(kernel)
        self.context.progress.stage("measuring steps")
        mixing = self._mixing(correction, kernel, observables)
        doubt = "With a drift, nothing else can give the weights."
        problem = None
        finer = self._fine_enough(kernel, climbs.summits)
        witness = ChainWitness(climbs, finer, observables, correction.symmetries)
        if mixing.frozen.any():
            problem = SECTORS.format(observables.last_of(mixing.frozen), doubt)
        elif strays := self._strays(witness, mixing, self.max_witness_steps):
            problem = UNREACHED.format(strays.observable, doubt)
        is_late = witness.n_taken > 2 * mixing.n_needed
        if is_late:
            mixing = replace(mixing, n_needed=witness.n_taken)
        correction = replace(correction, n_steps=mixing.n_needed)
        if problem:
            report = self._report(
                mixing.x, math.inf, problem=problem, corrected=True, n_corrections=mixing.n_needed
            )
            return Solution(flow, report, math.inf, correction)

        raw = flow.draw(len(mixing.x), self._at, random)[0]
        gaps = observables.gaps(observables(raw), mixing.values)
        noise = mixing.noise
        if gaps.max() < SIGNIFICANCE * noise and not is_late:
            gaps, noise = self._closer_look(correction, kernel, observables, mixing)
        corrected = is_late or bool(gaps.max() > SIGNIFICANCE * noise or 2 * noise > ERROR_LIMIT)
        error = self._goal / 2 if corrected else noise
        report = self._report(
            mixing.x,
            error,
            observable=observables.names[int(gaps.argmax())],
            raw_error=float(gaps.max()) if corrected else noise,
            corrected=corrected,
            n_corrections=mixing.n_needed if corrected else 0,
        )
        return Solution(flow, report, error, correction)

    def _step_for(self, x: Tensor) -> float:
        control = StepControl(self.equation, self._goal, self.n_chains, self.context.random)
        return control.steady_step(x, self._at)

    def _fine_enough(self, kernel: Kernel, x: Tensor) -> Kernel:
        """The kernel with substeps that also suit x. Longer ones throw chains out of a trap."""
        step_size = kernel.trajectory.step_size
        wanted = self._step_for(x)
        n_parts = min(max(1, round(step_size / wanted)), self.max_refinement)
        return replace(
            kernel, trajectory=Trajectory(step_size / n_parts, n_parts * self.n_substeps)
        )

    def _closer_look(
        self,
        correction: ChainCorrection,
        kernel: Kernel,
        observables: ChainObservables,
        mixing: Mixing,
    ) -> tuple[Tensor, float]:
        """The gaps of raw draws from more of the chains' history, and their noise."""
        random = self.context.random
        x = mixing.x
        states = [mixing.values]
        for _ in range(self.n_snapshots):
            x = correction.symmetries(kernel.move(x, mixing.n_taken // 2), random)
            states.append(observables(x))
        raw = [
            observables(correction.flow.draw(len(x), self._at, random)[0])
            for _ in range(2 * self.n_snapshots)
        ]
        law = observables.standardised(torch.stack(states), torch.cat(states))
        own = observables.standardised(torch.stack(raw), torch.cat(states))
        variances = (law.mean(0).var(0) + own.mean(0).var(0)) / len(x)
        return (law.mean((0, 1)) - own.mean((0, 1))).abs(), float(variances.max().sqrt())
