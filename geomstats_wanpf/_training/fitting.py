"""A whole fit: survey, start, train, check, and try harder if the check fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.paper import PaperNetwork
from .._generators.version_one import Mixture
from .._particles.cloud import Cloud
from .._particles.initial import Initial
from .._random import Random
from .check import Generator, findings, references, worst
from .loop import train
from .paper import train_as_in_paper
from .progress import Progress
from .report import ERROR_LIMIT, Mode, Report, place
from .settings import Training
from .start import Starter
from .survey import Site, Surveyor

_N_ATTEMPTS = 3
#: Above this error, a single steady law is fitted again, although it would pass.
_WORTH_RETRYING = 0.02

_TROUBLES = {
    "weights": "The weights of the modes are unknown: the pilot's particles do not cross between "
    "them. Each mode's shape may be right, but not its share. If the drift is a gradient, give it "
    "as a potential; otherwise raise sigma, or Training(pilot_effort=...).",
    "mixing": "The pilot's particles had not forgotten their start, so the law may be wrong in "
    "ways that no check can see. Raise Training(pilot_effort=...), or soften the problem.",
}


@dataclass
class Fit:
    """A generator, and what is known of its accuracy."""

    generator: Generator
    report: Report
    #: Whether each group of components satisfies the weak form by itself.
    isolated: bool = False
    #: The relative standard error of the groups' weights.
    weight_error: float = 0.0
    #: The standard error, in standard deviations, of a mean that only the pilot determines.
    pilot_error: float = math.inf


def _modes(cloud: Cloud) -> tuple[Mode, ...]:
    errors = cloud.weight_covariance.diagonal().clamp(min=0).sqrt().tolist()
    modes = []
    for index, weight in enumerate(cloud.mode_weights.tolist()):
        x = cloud.points[: cloud.n_chains][cloud.labels[: cloud.n_chains] == index]
        x = x if len(x) else cloud.points[cloud.labels == index]
        centre = x[(x - x.mean(0)).square().sum(1).argmin()]
        error = math.inf if cloud.trouble == "weights" else errors[index]
        modes.append(Mode(weight, error, tuple(centre.tolist())))
    return tuple(sorted(modes, key=lambda mode: -mode.weight))


def _weight_error(cloud: Cloud) -> float:
    """The largest standard error of a mode's weight, in deviations of its indicator."""
    weights: Tensor = cloud.mode_weights
    variances = cloud.weight_covariance.diagonal().clamp(min=0)
    return float((variances / (weights * (1 - weights)).clamp(min=1e-12)).max().sqrt())


class Fitter:
    def __init__(
        self,
        equation: Equation,
        initial: Initial | None,
        training: Training,
        progress: Progress,
        random: Random,
    ) -> None:
        self._equation, self._initial, self._training = equation, initial, training
        self._progress, self._random = progress, random
        self._surveyor = Surveyor(equation, initial, progress.tick)

    @torch.no_grad()
    def run(self, resumed: Generator | None) -> Fit:
        if self._training.recipe == "paper":
            return self._as_in_paper(resumed)
        best = self._attempt(0, resumed.copy() if isinstance(resumed, Mixture) else None)
        for attempt in range(1, _N_ATTEMPTS):
            good = best.report.converged and (
                best.report.error <= _WORTH_RETRYING or len(self._equation.box) > 0
            )
            hopeless = attempt > 1 and (best.report.converged or math.isinf(best.report.error))
            if good or hopeless or self._progress.steps_left < 600:
                break
            fit = self._attempt(attempt, None)
            best = min(fit, best, key=lambda f: (not f.report.converged, f.report.error))
        best.report = replace(best.report, n_steps=len(self._progress.losses))
        return best

    def _attempt(self, attempt: int, mixture: Mixture | None) -> Fit:
        equation, training, progress = self._equation, self._training, self._progress
        effort = training.pilot_effort * 2**attempt
        progress.stage("pilot")
        survey = self._surveyor.for_training(effort, self._random)
        mixture = mixture or Starter(equation, survey, training, attempt, self._random).start()
        progress.offer(mixture)
        progress.stage("training")
        mixture, isolated = train(equation, mixture, survey.sites, training, progress, self._random)
        clouds = [site.cloud for site in survey.sites]
        return Fit(
            mixture,
            self._report(mixture, survey.sites, effort),
            isolated,
            max(_weight_error(cloud) for cloud in clouds),
            max((0.5 * (len(c.points) + c.n_chains)) ** -0.5 for c in clouds),
        )

    def _as_in_paper(self, resumed: Generator | None) -> Fit:
        equation, box = self._equation, self._equation.box
        if isinstance(resumed, PaperNetwork):
            network = resumed.copy()
        else:
            tensors = PaperNetwork.random_tensors(
                equation.geometry.size, self._training.width, box.has_time, self._random
            )
            end_time = box.axes[0].high if box.has_time else 1.0
            draw = self._initial.draw if self._initial else None
            network = PaperNetwork(equation.geometry, tensors, draw, end_time)
        self._progress.stage("training")
        network = train_as_in_paper(equation, network, self._training, self._progress, self._random)
        self._progress.offer(network)
        report = self._report(network, [], self._training.pilot_effort)
        return Fit(network, report, pilot_error=report.error)

    def _report(self, generator: Generator, trained_on: list[Site], effort: float) -> Report:
        equation, box = self._equation, self._equation.box
        self._progress.stage("checking")
        held_out = self._surveyor.for_checking(effort, self._random)
        found = findings(generator, references(equation, held_out, self._random))
        finding = worst(found)
        clouds = [site.cloud for site in trained_on + held_out]
        troubles = {cloud.trouble for cloud in clouds}
        problems = [text for trouble, text in _TROUBLES.items() if trouble in troubles]
        resolution = max(f.resolution for f in found)
        doubt = 2 * max(resolution, *(_weight_error(cloud) for cloud in clouds))
        error = math.inf if "weights" in troubles else max(finding.error, doubt / 2)
        where = box.label(box.from_unit(finding.unit))
        if finding.error > ERROR_LIMIT and "weights" not in troubles:
            problems.append(
                f"The mean of {finding.observable} is off by {finding.error:.3f} standard "
                f"deviations{' at ' + place(where) if where else ''}. {self._advice()}"
            )
        elif doubt > ERROR_LIMIT and not problems:
            problems.append(
                f"The pilot is too noisy to rule out an error of {doubt:.3f} standard deviations. "
                "Raise Training(pilot_effort=...)."
            )
        middle = min(trained_on or held_out, key=lambda s: float((s.unit - 0.5).abs().sum()))
        return Report(
            converged=not problems,
            error=error,
            resolution=resolution,
            observable=finding.observable,
            worst_at=where,
            checks=tuple(
                (box.label(box.from_unit(f.unit)), max(f.error, f.resolution)) for f in found
            ),
            modes=() if box.has_time else _modes(middle.cloud),
            problems=tuple(problems),
            n_steps=len(self._progress.losses),
            numerical_derivatives=equation.numerical_derivatives,
        )

    def _advice(self) -> str:
        if self._training.recipe == "paper":
            return "The paper's recipe does not converge in general; use the default Training()."
        if self._progress.steps_left < 600:
            return "Raise Training(n_steps=...), or go on with fit(resume=True)."
        narrow = ", or narrow the range of times and parameters" if len(self._equation.box) else ""
        return f"Raise n_components, width or pilot_effort in Training{narrow}."
