"""The loop that trains a mixture of flows: steady, in time or in a family, smooth or rough."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._weak_form.adversary import sharpened
from geomstats_wanpf._weak_form.batch_schedule import BatchSchedule
from geomstats_wanpf._weak_form.evaluation import can_integrate_by_parts
from geomstats_wanpf._weak_form.loss import WeakLoss
from geomstats_wanpf._weak_form.step import Stepper
from geomstats_wanpf._weak_form.target import TrainingTarget
from geomstats_wanpf._weak_form.test_functions.basis import Basis


@dataclass(frozen=True)
class Trainer:
    """Takes Gauss-Newton steps on the weak loss, until it is small or has stopped falling."""

    equation: Equation
    target: TrainingTarget
    context: Context
    #: The adversary moves before these steps.
    adversary_steps: tuple[int, ...] = (2, 6, 18)
    #: A whole step has stalled if it leaves more than this share of the least loss so far.
    stalled_share: float = 0.8
    #: Training ends after this many stalls if the batch's noise is small, ...
    stalls_when_quiet: int = 2
    #: ... and after this many in any case.
    max_stalls: int = 4
    #: The batch's noise is small at this share of the tolerance.
    quiet_share: float = 1 / 8
    #: Damping falls by this factor after a whole step, and rises as far as a step was shortened.
    relaxation: float = 0.7
    #: The most that a step may change a log density, in units of the learning rate.
    max_change: float = 25.0
    #: Multiplies the anchor where residuals are integrated by parts, and so have little noise.
    anchor_by_parts: float = 0.2

    def _anchor(self, mixture: Mixture) -> float:
        if self.target.rough or not self.equation.has_weak_form:
            return 1.0  # The anchor is the whole loss.
        factor = self.anchor_by_parts if can_integrate_by_parts(self.equation, mixture) else 1.0
        if not self.target.is_noisy:
            # Small residuals add up over a long time, and only the anchor stops that drift.
            factor /= WeakLoss.box_anchor_factor
        return factor * self.context.training.anchor

    def _test_functions(self) -> Basis:
        basis = Basis.around(
            self.equation,
            self.target.points,
            self.equation.box.from_unit(self.target.nodes),
            self.context.random,
            count=self.context.training.n_test_functions,
            kind=self.context.training.test_functions,
            by_forces=not self.target.rough,
        )
        # Density ratios see every scale by themselves. Jumps act on harmonics alone.
        needs_steps = self.target.references is not None and not self.equation.noise.has_jumps
        return (
            basis.with_steps(self.equation.geometry, self.target.points) if needs_steps else basis
        )

    def train(
        self, mixture: Mixture, on_step: Callable[[Mixture], None], *, budget_share: float
    ) -> Mixture:
        """Return the trained mixture. ``on_step`` is shown each one on the way.

        Training ends early if it has used ``budget_share`` of the evaluations that were left.
        """
        with self.equation.budget.portion(budget_share), suppress(BudgetSpent):
            for trained in self._steps(mixture):
                mixture = trained
                on_step(mixture)
        return mixture

    def _steps(self, mixture: Mixture) -> Iterator[Mixture]:
        equation = self.equation
        context = self.context
        if not context.steps_left:
            return
        batches = BatchSchedule(equation, mixture, self.target, context)
        if not batches.is_affordable:
            return
        basis = self._test_functions()
        anchor = self._anchor(mixture)
        references = self.target.references
        stepper = Stepper(self.max_change * context.training.learning_rate)
        tolerance = context.tolerance_over(equation.box)

        evaluation = batches.for_step(mixture)
        loss = WeakLoss(equation, basis, evaluation, references, anchor)
        least_loss = math.inf
        n_stalls = 0
        trusted_share = 1.0
        caution = 1.0
        for index in range(context.steps_left):
            if index in self.adversary_steps and equation.has_weak_form:
                basis = sharpened(basis, evaluation, context.random)
                loss = WeakLoss(equation, basis, evaluation, references, anchor)
            if index:
                evaluation = batches.for_step(mixture)
            residuals = batches.residuals(mixture, loss, evaluation)
            is_small = residuals.loss < tolerance**2
            has_stalled = (
                is_small or residuals.loss > self.stalled_share**trusted_share * least_loss
            )
            n_stalls += has_stalled
            least_loss = min(least_loss, residuals.loss)

            # A step goes only as far as its residuals are signal.
            signal = max(residuals.loss, context.training.tolerance**2)
            share = signal / (signal + residuals.noise_power / 2)
            step = stepper(mixture, evaluation.batch, residuals, share=share, caution=caution)
            mixture = step.mixture
            trusted_share = step.trusted_share
            caution = max(1.0, caution * self.relaxation / trusted_share)
            context.progress.step(residuals.loss)
            yield mixture

            # The references' noise leaves a floor in the loss. What counts is what a step removes.
            is_small |= references is not None and step.promised_gain < tolerance**2
            is_quiet = self.target.rough or residuals.noise < self.quiet_share * tolerance
            if is_quiet and (is_small or n_stalls >= self.stalls_when_quiet):
                break
            if has_stalled and not is_quiet:
                batches.grow()
            if n_stalls >= self.max_stalls or not batches.is_affordable:
                break
