"""Fitting a Gibbs law, where the ratio of densities starts, anchors, checks and corrects."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.generator import Generator
from .._generators.mixture import Mixture
from .._grid import checked_places, parameter_grid
from .._importance.planning import correction_of
from .._importance.proposal import Proposal
from .._random import Random
from .._start.annealing import Annealed, Annealer
from .loop import Lesson, train
from .observables import worst
from .progress import Progress
from .ratio_check import Verdict, beyond_cap, check
from .report import ERROR_LIMIT, Mode, Report, advice, mode_around, off_by
from .result import Fit
from .settings import Training
from .start import started

_N_SCALING, _N_HINTS = 4096, 32
#: Under a cap on evaluations: the share of what is left for the start, and then for training.
_START_SHARE, _TRAINING_SHARE = 0.6, 0.55
#: A mode's centre is found among draws within this factor of its heaviest.
_MODE_SPAN = 10.0

_LOST = (
    "The search lost track of the law: even flattened, its density was too unlike any mixture "
    "that was fitted to it. Raise Training(pilot_effort=...){}, or soften the problem."
)
_HEAVY = (
    "A few draws hold {:.1%} of the law's weight, so the generator misses part of it, and "
    "correction cannot make that up. Raise n_components or pilot_effort in Training{}."
)
_UNCOVERED = (
    "The generator's charts miss about {:.1%} of the law. Raise Training(n_components=...)."
)


class GibbsFitter:
    def __init__(
        self, equation: Equation, training: Training, progress: Progress, random: Random
    ) -> None:
        self._equation, self._training = equation, training
        self._progress, self._random = progress, random

    def run(self, resumed: Generator | None) -> Fit:
        """Fit, and once more with more components if that is likely to help."""
        effort, budget = self._training.pilot_effort, self._equation.budget
        fit, arrived = self._attempt(effort, 1, resumed, isinstance(resumed, Mixture))
        affordable = budget.left > 2 * budget.n_evaluations and self._progress.steps_left
        # A family is mostly wanted for its gradients, which only raw draws have.
        coarse = len(self._equation.box) and fit.report.corrected and not fit.report.rough
        if (fit.report.converged and not coarse) or not arrived or not affordable:
            return fit
        least = fit.generator.n_components * (1 if fit.report.converged else 3)
        again = self._attempt(2 * effort, least, fit.generator, False)[0]
        return min(again, fit, key=lambda f: f.rank)

    def _find(
        self, unit: Tensor, effort: float, least: int, earlier: Generator | None, keep: bool
    ) -> tuple[Annealer, Annealed]:
        """The law at one node (1, C)."""
        annealer = Annealer(self._equation, unit, effort, self._random, least, self._progress.tick)
        hints = None if earlier is None else earlier.draw(_N_HINTS, unit, self._random)[0]
        with self._equation.budget.portion(0.9):
            if keep and isinstance(earlier, Mixture) and hints is not None:
                found = annealer.weigh(earlier, hints)
            else:
                found = annealer.run(hints)
        return annealer, found

    def _attempt(
        self, effort: float, least: int, earlier: Generator | None, keep: bool
    ) -> tuple[Fit, bool]:
        """Start afresh, unless ``keep``; also say whether the search reached the law."""
        equation, training, progress = self._equation, self._training, self._progress
        budget, random = equation.budget, self._random
        grid, share = parameter_grid(equation.box, effort, equation.device)
        progress.stage("searching")
        laws = []
        with budget.portion(_START_SHARE):
            for index, unit in enumerate(grid.unit[:, None]):
                with budget.portion(1 / (len(grid.unit) - index)):
                    annealer, found = self._find(unit, max(share, effort / 2), least, earlier, keep)
                laws.append(found)
        rough = any(law.rough for law in laws)
        progress.rough, arrived = rough, all(law.arrived for law in laws)
        if keep and isinstance(earlier, Mixture):
            mixture = earlier
        else:
            samples = [law.sample.thinned(len(law.sample), random) for law in laws]
            fits = [law.fit for law in laws]
            mixture = started(grid, samples, annealer.selector, False, training, random, fits)
        progress.offer(mixture)
        if arrived:
            progress.stage("training")
            points = [law.sample.draw(_N_SCALING, random) for law in laws]
            with budget.portion(_TRAINING_SHARE):
                lesson = Lesson(grid.unit, points, rough=rough)
                mixture = train(equation, mixture, lesson, training, progress, random)
        progress.stage("checking")
        fit = self._checked(mixture, grid.unit, laws, rough, effort)
        progress.checked(mixture, fit.report.error)
        return fit, arrived

    def _checked(
        self, mixture: Mixture, nodes: Tensor, laws: list[Annealed], rough: bool, effort: float
    ) -> Fit:
        equation, random, box = self._equation, self._random, self._equation.box
        tolerance = self._training.tolerance * (2 if len(box) else 1)
        places, verdicts, uncovered = checked_places(box, random), [], 0.0
        for index, unit in enumerate(places):
            law = laws[int((nodes - unit).square().sum(1).argmin())]
            proposal = Proposal(equation, mixture, law.peaks.gaussians(equation))
            with equation.budget.portion(1 / (len(places) - index + len(box))):
                verdicts.append(check(equation, proposal, unit, tolerance, effort, random))
            uncovered = max(uncovered, _uncovered_share(mixture, law, unit))
        correction = correction_of(equation, mixture, rough, random, verdicts[0].draws)
        rough = correction.rough
        report = self._report(
            verdicts, rough, tolerance, all(law.arrived for law in laws), uncovered
        )
        middle = min(verdicts, key=lambda verdict: float((verdict.raw.unit - 0.5).abs().sum()))
        report = replace(report, modes=_modes(mixture, middle))
        return Fit(mixture, report, report.error, correction)

    def _report(
        self,
        verdicts: list[Verdict],
        rough: bool,
        tolerance: float,
        arrived: bool,
        uncovered: float,
    ) -> Report:
        box = self._equation.box
        raw = worst([verdict.raw for verdict in verdicts])
        gap = max(verdict.raw.largest_gap for verdict in verdicts)
        corrected = rough or not gap <= min(tolerance, ERROR_LIMIT)
        found = [verdict.corrected if corrected else verdict.raw for verdict in verdicts]
        finding, resolution = worst(found), max(verdict.raw.resolution for verdict in verdicts)
        heavy = max(float(beyond_cap(v.draws.log_weights).norm()) for v in verdicts)
        where = box.label(box.from_unit(finding.unit))
        capped = " and max_evaluations" if self._training.max_evaluations else ""
        problems = []
        if not arrived:
            problems.append(_LOST.format(capped))
        elif 2 * heavy > ERROR_LIMIT:
            problems.append(_HEAVY.format(heavy, capped))
        elif finding.error > ERROR_LIMIT:
            mend = advice(self._progress.steps_left, len(box) > 0)
            problems.append(f"{off_by(finding.observable, finding.error, where)} {mend}")
        elif not 2 * resolution <= ERROR_LIMIT:
            problems.append(
                f"The check is too noisy to rule out an error of {2 * resolution:.3f} standard "
                f"deviations. Raise pilot_effort{capped} in Training."
            )
        if 3 * uncovered > ERROR_LIMIT:
            problems.append(_UNCOVERED.format(uncovered))
        return Report(
            converged=not problems,
            error=max(finding.error, resolution, heavy, 3 * uncovered) if arrived else math.inf,
            raw_error=max(raw.error, resolution),
            resolution=resolution,
            observable=finding.observable,
            worst_at=where,
            checks=tuple(
                (box.label(box.from_unit(f.unit)), max(f.error, v.raw.resolution))
                for f, v in zip(found, verdicts, strict=True)
            ),
            problems=tuple(problems),
            effective_share=min(verdict.effective_share for verdict in verdicts),
            tail_index=max(verdict.tail_index for verdict in verdicts),
            corrected=corrected,
            rough=rough,
        )


def _uncovered_share(mixture: Mixture, law: Annealed, unit: Tensor) -> float:
    """The law's weight outside all of the partial charts, where no draw could reveal it."""
    if mixture.chart.is_global:
        return 0.0
    outside = mixture.log_density(law.scouts.x, unit[None]).isinf()
    return float(law.scouts.weights @ outside.double())


def _modes(mixture: Mixture, verdict: Verdict) -> tuple[Mode, ...]:
    draws, unit = verdict.draws, verdict.raw.unit[None]
    weights, labels = (
        draws.log_weights.softmax(0).nan_to_num(0.0),
        torch.zeros_like(draws.raw).long(),
    )
    if mixture.groups.any():
        labels = mixture.groups[torch.cat([t.argmax(0) for t in mixture.log_terms(draws.x, unit)])]
    modes = []
    for label in labels[weights > 0].unique():
        inside = labels == label
        weight = min(1.0, float(weights @ inside.double()))
        error = float((weights * (inside.double() - weight)).norm())
        heavy = weights * inside >= (weights * inside).max() / _MODE_SPAN
        modes.append(mode_around(draws.x[heavy], weight, error))
    return tuple(sorted(modes, key=lambda mode: -mode.weight))
