"""The training loop that every law shares: smooth or rough, steady, in time or in a family."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

from torch import Tensor

from .._equation import Equation
from .._generators.mixture import Mixture
from .._particles.cloud import Cloud
from .._random import Random
from .._test_functions.basis import Basis, frame_around
from .adversary import sharpened
from .batches import Batch
from .progress import Progress
from .residuals import Evaluation, WeakLoss
from .settings import Training
from .step import stepped

DEBUG = os.environ.get("DEBUG")
#: The adversary moves before these steps.
_ADVERSARY_STEPS = (2, 6, 18)
#: A step has stalled if it leaves more than this share of the least loss so far.
_STALLED = 0.8
#: Training ends after this many stalls: the fewest, if the batch's noise is small; and the most.
_FEWEST_STALLS, _MOST_STALLS = 2, 5
#: The batch's noise is small at this share of the tolerance.
_QUIET = 1 / 8
#: The most that a step may change a log density, in units of the learning rate.
_REACH = 25.0
#: Points for each component and node, at the least; and numbers in a batch's features, at most.
_FEWEST_POINTS, _MOST_ENTRIES = 32, 2**26


@dataclass
class Lesson:
    """The laws that a generator is trained on."""

    #: (S, C)
    nodes: Tensor
    #: Equally weighted points of each law, which set the scale of the test functions.
    points: list[Tensor]
    #: The pilot at each node, for a law with no known density.
    clouds: list[Cloud] | None = None
    rough: bool = False


def _batch_sizes(mixture: Mixture, lesson: Lesson, training: Training) -> tuple[float, float]:
    """Points for each component and node: at first, and at most."""
    n_nodes, count = len(lesson.nodes), mixture.n_components
    first = max(2 * training.batch_size / math.sqrt(n_nodes) / count, _FEWEST_POINTS)
    first = max(first, mixture.trained[0].numel() / n_nodes)
    width = 4 * training.n_test_functions + 4 * mixture.row_width(False)
    return first, max(first, _MOST_ENTRIES / (width * n_nodes * count))


def train(
    equation: Equation,
    mixture: Mixture,
    lesson: Lesson,
    training: Training,
    progress: Progress,
    random: Random,
) -> Mixture:
    """Take Gauss-Newton steps until the loss is small or has stopped falling.

    Each stall doubles the batch, if its noise matters, and steps then average over batches.
    """
    box, budget = equation.box, equation.budget
    m, most = _batch_sizes(mixture, lesson, training)
    cost = (
        len(lesson.nodes)
        * mixture.n_components
        * (1 if lesson.rough else equation.cheap_slope_cost)
    )
    if equation.is_gibbs:
        m = budget.affordable(m * cost, 1 / 8) / cost
    if not progress.steps_left or m < 4:
        return mixture
    frame = frame_around(
        equation, lesson.points, box.from_unit(lesson.nodes), random, not lesson.rough
    )
    count, kind = training.n_test_functions, training.test_functions
    basis = Basis.draw(equation, frame, lesson.points, count, kind, random)
    loss, seen, least, n_stalls, averaged = None, None, math.inf, 0, 0.0
    for step in range(progress.steps_left):
        if equation.is_gibbs and budget.left < 2 * m * cost:
            break
        if seen is not None and step in _ADVERSARY_STEPS:
            basis = sharpened(basis, frame, seen, random)
            loss = WeakLoss(equation, basis, seen, lesson.clouds, training.anchor)
        batch = Batch.draw(mixture, box, lesson.nodes, int(m), random)
        seen = Evaluation.of(equation, mixture, batch, lesson.rough, random)
        loss = loss or WeakLoss(equation, basis, seen, lesson.clouds, training.anchor)
        found = loss(seen)
        small = found.loss < training.tolerance**2
        stalled = small or found.loss > _STALLED * least
        n_stalls, averaged = n_stalls + stalled, m + stalled * averaged
        least = min(least, found.loss)
        if DEBUG:
            print(
                f"  {step} n={batch.masses.numel()} loss={found.loss:.5f} div={found.divergence:.5f} noise={found.noise:.4f} rate={m / averaged:.2f}"
            )
        mixture = stepped(mixture, batch, found, m / averaged, _REACH * training.learning_rate)
        progress.step(found.loss, mixture)
        quiet = lesson.rough or found.noise < _QUIET * training.tolerance * (2 if len(box) else 1)
        if n_stalls >= (_FEWEST_STALLS if quiet else _MOST_STALLS) or (small and quiet):
            break
        if stalled and not quiet and 2 * m <= most and budget.left > 8 * m * cost:
            m *= 2
    return mixture
