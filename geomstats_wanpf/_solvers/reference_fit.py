"""What the solvers share that train a mixture of flows against reference particles."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch

from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.initialisation.start import untrained_mixture
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._solvers.diagnostics.reference_check import typical_bias
from geomstats_wanpf._solvers.diagnostics.reference_report import reference_report
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT
from geomstats_wanpf._solvers.diagnostics.report_builder import training_advice
from geomstats_wanpf._solvers.references.reference import Node, Reference, TrainingSet
from geomstats_wanpf._solvers.retry import Retry
from geomstats_wanpf._solvers.solution.smoothing import Smoothing
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.solver import Solver
from geomstats_wanpf._weak_form.batches import has_time_derivative
from geomstats_wanpf._weak_form.target import TrainingTarget
from geomstats_wanpf._weak_form.training import Trainer


@dataclass(frozen=True)
class _Attempt:
    solution: Solution
    #: The last node that it was checked at, and the flow's ripples there.
    held_out: Node
    ripple: float


class ReferenceSolver(Solver):
    """For a law that particles can stand for. A subclass says where they come from.

    One set of particles starts the flow and anchors the weak loss. An independent set checks it.
    """

    retry = Retry()
    #: Above these errors, a single steady law is fitted again, although it would pass: the first,
    #: if it is also twice the check's own noise, and the second in any case.
    worth_retrying: tuple[float, float] = (0.01, 0.02)
    #: Past this error, and twice the check's noise, the same particles get a finer mixture.
    misfit: float = 0.012
    #: After a failed check it has this many components, given so many particles for each of their
    #: weights. Its rounds of expectation-maximisation are multiplied by ``patience``.
    n_fine_components: int = 24
    points_per_weight: int = 20
    patience: int = 8
    #: In time that takes minutes. So below this error, a few more components are tried first.
    near_miss: float = 2 * ERROR_LIMIT
    #: Under a cap on evaluations: the share of what is left for the particles, ...
    reference_share: float = 0.5
    #: ... and then for training. The rest is for the check.
    training_share: float = 0.4
    #: A fine tolerance multiplies the effort by this at most.
    max_demand: float = 16
    #: That multiple, times the coordinates of a point, stays within this for one law, ...
    max_coordinates: int = 256
    #: ... and within this over a box of conditions.
    max_coordinates_in_box: int = 32
    #: The typical bias, in deviations, that steps of second order leave in a mean in time.
    path_bias: float = 5e-4
    #: The components with which the two charts of a space with a boundary are compared.
    n_trial_components: int = 3
    #: The fewest components in an unfolded chart. No test function sees their shape at the edge.
    n_unfolded_components: int = 8
    #: The fewest where paths are absorbed, at whose edge the density vanishes.
    n_absorbed_components: int = 6

    @abstractmethod
    def reference(self) -> Reference:
        """The source of the particles."""

    def solve(self, previous: Solution | None) -> Solution:
        return self.fit_to(self.reference(), previous)

    def fit_to(self, reference: Reference, previous: Solution | None) -> Solution:
        """Fit, and again with a finer mixture or more particles if that is likely to help."""
        effort = self.first_effort
        training_set = self._training_set(reference, effort)
        kept = previous.resumable(Mixture) if previous else None
        mixture = kept.within(self.equation.region) if kept else self._untrained(training_set)
        held_out = cache(reference.for_checking)
        best = self._trained(reference, training_set, mixture, held_out, effort)

        def is_worth_retrying(enough: float) -> bool:
            report = best.solution.report
            # A second set of particles would meet the same trouble.
            if any(node.particles.trouble for node in training_set.nodes):
                return False
            of_weights = max(node.particles.weight_error for node in training_set.nodes)
            if report.converged and report.error <= max(enough, of_weights):
                return False
            return self.retry.could_help(report, self.context, was_resumed=kept is not None)

        growth = self.retry.growth
        count = growth * mixture.n_components
        patience = 1
        in_time = self.equation.box.has_time
        enough = self._enough_for(training_set, best.solution)
        report = best.solution.report
        misfit = max(self.misfit, 2 * report.resolution)
        if report.error > misfit and is_worth_retrying(misfit):
            # So large a gap is no noise. The same particles serve, which are the dearest part.
            is_near = report.converged or (in_time and report.error < self.near_miss)
            sizes = (count, 1) if is_near else self._thorough(training_set, count)
            mixture = self._untrained(training_set, growth, *sizes)
            finer = self._trained(reference, training_set, mixture, held_out, effort)
            if finer.solution.rank < best.solution.rank:
                best = finer
                count, patience = sizes
                enough = max(enough, self.worth_retrying[1])
        if is_worth_retrying(enough):
            if in_time and not best.solution.report.converged:
                count, patience = self._thorough(training_set, count)
            effort *= self.retry.effort
            training_set = self._training_set(reference, effort)
            mixture = self._untrained(training_set, growth, count, patience)
            last = self._trained(reference, training_set, mixture, reference.for_checking, effort)
            best = min(last, best, key=lambda attempt: attempt.solution.rank)
        return self._smoothed(best)

    def _thorough(self, training_set: TrainingSet, least: int) -> tuple[int, int]:
        """As many of `n_fine_components` as the particles determine well; and the `patience`."""
        n_points = len(training_set.nodes[-1].particles)
        n_weights = (self.equation.geometry.dim + 1) ** 2
        count = min(self.n_fine_components, n_points // (self.points_per_weight * n_weights))
        # Truncated components take four times the rounds in any case.
        is_truncated = self.equation.has_edges
        return max(least, count), self.patience // (4 if is_truncated else 1)

    def _smoothed(self, attempt: _Attempt) -> Solution:
        """If the flow of one steady law has ripples, its draws are to take steps that mend them."""
        solution = attempt.solution
        is_capped = self.equation.budget.max_evaluations is not None
        if len(self.equation.box) or is_capped or not attempt.ripple:
            return solution
        random = self.context.random
        particles = attempt.held_out.particles
        smoothing, ripple = Smoothing.shortest(self.equation, solution.flow, particles, random)
        return solution.with_smoothing(smoothing) if ripple < attempt.ripple else solution

    def _enough_for(self, training_set: TrainingSet, first: Solution) -> float:
        """The error at which a fit is left. Against a solved density, none of it is noise."""
        if len(self.equation.box):
            return ERROR_LIMIT
        least, most = self.worth_retrying
        if training_set.log_law is not None and first.unsolved_mixture:
            return min(most, self.context.training.tolerance / 2)
        return min(most, max(least, 2 * first.report.resolution))

    @property
    def first_effort(self) -> float:
        """The user's, times what a fine tolerance asks for, as far as memory allows."""
        most = self.max_coordinates_in_box if len(self.equation.box) else self.max_coordinates
        wanted = Reference.fine_tolerance / self.context.training.tolerance
        demand = min(wanted, self.max_demand, most / self.equation.geometry.size)
        return self.context.training.pilot_effort * max(1.0, demand)

    def _training_set(self, reference: Reference, effort: float) -> TrainingSet:
        self.context.progress.stage("pilot")
        with self.equation.budget.portion(self.reference_share):
            training_set = reference.for_training(effort)
        self.equation = training_set.equation
        return training_set

    def _untrained(
        self, training_set: TrainingSet, growth: int = 1, min_components: int = 1, patience: int = 1
    ) -> Mixture:
        samples = [
            Particles(node.particles.x, node.particles.log_weights) for node in training_set.nodes
        ]
        selector = self._selector(training_set.grid, samples, min_components)
        selector.patience = patience
        return untrained_mixture(
            training_set.grid,
            samples,
            selector,
            self.context,
            in_time=self.equation.box.has_time,
            growth=growth,
        )

    def _selector(self, grid: Grid, samples: list[Particles], least: int) -> ComponentSelector:
        """At a boundary, Gaussians are either truncated or unfolded, whichever is likelier."""
        equation = self.equation
        force = partial(equation.force, conditions=equation.box.from_unit(grid.unit[-1:]))
        random = self.context.random
        least = max(least, self.n_absorbed_components if equation.absorbing else 1)
        truncated = ComponentSelector(equation.geometry, force, random, least, equation.region)
        geometry = equation.geometry.unfolded()
        if geometry is None:
            return truncated
        least = max(least, self.n_unfolded_components)
        unfolded = ComponentSelector(geometry, force, random, least, equation.region)
        if equation.boundary.has_weak_form:
            return unfolded

        def likelihood(selector: ComponentSelector) -> float:
            return sum(
                selector.at(grid.unit[node, None]).likelihood(
                    samples[node], self.n_trial_components
                )
                for node in {len(samples) // 2, len(samples) - 1}
            )

        return max(truncated, unfolded, key=likelihood)

    def _target(self, training_set: TrainingSet, nodes: list[Node]) -> TrainingTarget:
        random = self.context.random
        places = torch.stack([node.unit for node in nodes])
        points = [node.particles.draw(TrainingTarget.n_scaling, random) for node in nodes]
        if self.equation.is_gibbs or training_set.log_law is not None:
            # Density ratios anchor the loss, in place of the particles.
            return TrainingTarget(places, points, log_law=training_set.log_law)
        is_noisy = 2 * sum(node.is_solved for node in nodes) < len(nodes)
        return TrainingTarget(places, points, [node.particles for node in nodes], is_noisy=is_noisy)

    def _trained(
        self,
        reference: Reference,
        training_set: TrainingSet,
        mixture: Mixture,
        held_out: Callable[[float], list[Node]],
        effort: float,
    ) -> _Attempt:
        equation = self.equation
        context = self.context
        self.offer(mixture)
        context.progress.stage("training")
        nodes = training_set.nodes
        if equation.box.has_time:
            nodes = [
                node for node in nodes if has_time_derivative(mixture.spline, float(node.unit[0]))
            ]
        trainer = Trainer(equation, self._target(training_set, nodes), context)
        trained = trainer.train(mixture, self.offer, budget_share=self.training_share)
        flow = reference.completed(trained)
        context.progress.stage("checking")
        report, comparisons = reference_report(
            equation,
            flow,
            held_out,
            context.random,
            effort=effort,
            trained_on=training_set.nodes,
            mend=training_advice(context, equation.box),
        )
        error = _particle_error(nodes)
        if equation.box.has_time:
            # The bias of the steps is too small for the probes to resolve. At a boundary, it is
            # about as large as the error of independent paths.
            is_precise = not equation.has_edges
            error = math.hypot(typical_bias(comparisons), self.path_bias if is_precise else error)
        solution = self.checked(Solution(flow, report, error, means=equation.means))
        return _Attempt(solution, comparisons[-1].node, comparisons[-1].ripple)


def _particle_error(nodes: list[Node]) -> float:
    """The standard error of the particles' means, in deviations, at the worst node."""
    samples = [node.particles for node in nodes]
    # Snapshots of one chain are correlated, so the count lies between chains and points.
    noise = max(((len(s) / s.oversampling + s.n_chains) / 2) ** -0.5 for s in samples)
    return math.hypot(noise, max(sample.weight_error for sample in samples))
