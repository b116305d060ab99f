"""The training loop that steady, transient and parametric fits share."""

import math

import torch

from .._equation import Equation
from .._generators.version_one import Mixture
from .._random import Random
from .check import findings, references, worst
from .loss import WeakLoss
from .optimiser import Adam
from .progress import Progress
from .settings import Training
from .survey import Site
from .targets import Targets

_FIRST_ROUND = 300
_WARM_UP = 15


def _round(loss: WeakLoss, mixture: Mixture, n_steps: int, peak: float, progress: Progress) -> None:
    """One cosine cycle, in which the adversary moves after the first third."""
    parameters = [tensor.requires_grad_() for tensor in mixture.parameters()]
    smoother = mixture.spline.smoother()
    optimiser = Adam(parameters, smoother=None if smoother is None else smoother.to(mixture.device))
    try:
        for step in range(n_steps):
            if step == n_steps // 3 and step >= _WARM_UP:
                loss.move_adversary()
                progress.offer(mixture)
            rate = (
                peak * min(1, (step + 1) / _WARM_UP) * (1 + math.cos(math.pi * step / n_steps)) / 2
            )
            with torch.enable_grad():
                value = loss()
                optimiser.step(value, rate)
            progress.step(float(value.detach()))
    finally:
        for tensor in parameters:
            tensor.requires_grad_(False)


def _spaced(sites: list[Site], timed: bool) -> list[Site]:
    sites = [site for site in sites if not timed or site.unit[0] > 0.2]
    count = min(len(sites), 5)
    return [sites[round(i * (len(sites) - 1) / max(1, count - 1))] for i in range(count)]


def train(
    equation: Equation,
    mixture: Mixture,
    sites: list[Site],
    training: Training,
    progress: Progress,
    random: Random,
) -> tuple[Mixture, bool]:
    """Train in rounds of doubling length, until the error is small or has stopped falling.

    Also return whether each mode satisfies the weak form by itself.
    """
    targets = Targets(mixture, sites, equation.box, random)
    if not progress.steps_left:
        return mixture, targets.isolated
    loss = WeakLoss(equation, mixture, targets, training, random)
    against = references(equation, _spaced(sites, equation.box.has_time), random)
    n_steps, peak = _FIRST_ROUND * (2 if len(equation.box) else 1), training.learning_rate
    peak /= 3 if len(equation.box) else 1
    best, best_error = mixture, math.inf
    while progress.steps_left:
        _round(loss, mixture, min(n_steps, progress.steps_left), peak, progress)
        finding = worst(findings(mixture, against))
        progress.offer(mixture, finding.error)
        stalled = finding.error > 0.75 * best_error
        if finding.error <= best_error + finding.resolution:
            best, best_error = mixture.copy(), finding.error
        goal = training.tolerance * (2 if len(equation.box) else 1)
        if finding.error <= goal or stalled:
            break
        n_steps, peak = 2 * n_steps, 0.7 * peak
    return best, targets.isolated
