"""One entry to every kind of fit."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._equation import Equation
from .._generators.generator import Generator
from .._generators.mixture import Mixture
from .._generators.paper import PaperNetwork
from .._importance.correction import Correction
from .._particles.cloud import Cloud, chain_count
from .._particles.initial import Initial
from .._particles.pilots import Node, Pilots
from .._random import Random
from .gibbs_fit import GibbsFitter
from .paper import train_as_in_paper
from .pilot_fit import PilotFitter, judged
from .progress import Progress
from .report import Report
from .result import Fit
from .settings import Training

#: Exact draws that check the paper's recipe, for each chain that a pilot would run.
_DRAWS_A_CHAIN = 4


@torch.no_grad()
def fit_law(
    equation: Equation,
    initial: Initial | None,
    training: Training,
    progress: Progress,
    resumed: Generator | None,
    random: Random,
) -> Fit:
    equation.check_jumps()
    if training.recipe == "paper" and equation.geometry.has_boundary:
        raise ValueError("The paper's recipe needs a space with no boundary; use Training().")
    if training.recipe == "paper":
        fit = _as_in_paper(equation, initial, training, progress, resumed, random)
    elif equation.is_gibbs:
        fit = GibbsFitter(equation, training, progress, random).run(resumed)
    else:
        kept = resumed if isinstance(resumed, Mixture) else None
        fit = PilotFitter(equation, initial, training, progress, random).run(kept)
    fit.report = replace(
        fit.report,
        measure=equation.geometry.measure,
        n_steps=len(progress.losses),
        n_evaluations=equation.budget.n_evaluations,
        numerical_derivatives=() if fit.report.rough else equation.numerical_derivatives,
    )
    return fit


@torch.no_grad()
def stand_in(
    equation: Equation, hint: Generator | None, random: Random
) -> tuple[Correction, Report]:
    """The correction from a default fit, for a generator of a Gibbs law that has no density."""
    training = Training()
    fit = GibbsFitter(equation, training, Progress(training.n_steps, False, None), random).run(hint)
    if fit.correction is None:
        raise RuntimeError("The fit of a Gibbs law has a correction.")
    return fit.correction, fit.report


def _as_in_paper(
    equation: Equation,
    initial: Initial | None,
    training: Training,
    progress: Progress,
    resumed: Generator | None,
    random: Random,
) -> Fit:
    box, geometry, correction = equation.box, equation.geometry, None
    if equation.is_gibbs:
        correction, reference = stand_in(equation, None, random)
        if correction.rough:
            raise ValueError(
                f"The paper's recipe needs a smooth law, but {equation.scalar_name} has jumps or "
                "walls. Use the default Training()."
            )
    if isinstance(resumed, PaperNetwork):
        network = resumed.copy()
    else:
        tensors = PaperNetwork.random_tensors(geometry.size, training.width, box.has_time, random)
        end_time = box.axes[0].high if box.has_time else 1.0
        network = PaperNetwork(geometry, tensors, initial.draw if initial else None, end_time)
    progress.stage("training")
    network = train_as_in_paper(equation, network, training, progress, random)
    progress.offer(network)
    progress.stage("checking")
    if correction is None:
        nodes = Pilots(equation, initial, progress.tick).for_checking(training.pilot_effort, random)
    else:
        n = _DRAWS_A_CHAIN * chain_count(geometry, training.pilot_effort)
        nowhere = random.uniform(1, 0)
        points = nowhere.new_empty(n, geometry.size)
        correction.fill(points, equation, nowhere, random)
        nodes = [Node(nowhere[0], Cloud.plain(points))]
    mend = "The paper's recipe does not converge in general; use the default Training()."
    report = judged(equation, network, nodes, [], mend, random)
    if correction is not None and not reference.converged:
        report = replace(report, converged=False, problems=report.problems + reference.problems)
    return Fit(network, report, report.error, correction)
