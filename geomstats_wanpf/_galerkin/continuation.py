"""Following a solution along a parameter by its arc length, which passes folds (Keller 1977)."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .feedback import Feedback
from .solver import Solver
from .spectrum import linearised
from .system import Trial

#: The whole range of the parameter counts as this many deviations of the means.
_RANGE = 3.0
#: Steps along the arc, in deviations: the first, the longest, and the shortest.
_FIRST, _LONGEST, _SHORTEST = 0.05, 0.25, 0.005
#: Steps are sized so that the arc bends by about this angle in each.
_BEND = 0.25
_MOST_POINTS, _MOST_CORRECTIONS, _SETTLED, _NUDGE = 400, 10, 1e-4, 1e-5


@dataclass
class Point:
    """A solution, at a place in the unit range."""

    unit: float
    trial: Trial
    entropy: float
    error: float
    #: The real parts of the rates, in ascending order; and how many are below zero for sure.
    rates: Tensor
    n_unstable: int
    #: The distance from the point before it.
    step: float = 0.0


def _unit_of(solver: Solver) -> float:
    return float(solver.equation.box.to_unit(solver.trial.at))


def _at(trial: Trial, unit: float) -> Trial:
    return replace(trial, at=trial.equation.box.from_unit(trial.at.new_tensor([[unit]])))


def _heading(solver: Solver, last: Point) -> Tensor:
    """From an earlier point to the solver's, in its whitened means and the scaled parameter."""
    change = solver.means_since(last.trial)
    return torch.cat([change, change.new_tensor([_RANGE * (_unit_of(solver) - last.unit)])])


def _corrected(solver: Solver, heading: Tensor, distance: float) -> tuple[Feedback, float] | None:
    """Go a distance along a heading, and to the arc across it; or to an end of the range.

    Return the feedback there and the standard error of the point, or None if that fails.
    """
    for _ in range(_MOST_CORRECTIONS):
        system, trial, unit = solver.system, solver.trial, _unit_of(solver)
        feedback, nudge = Feedback(system.linear(trial)), math.copysign(_NUDGE, 0.5 - unit)
        slope = (system.residuals(_at(trial, unit + nudge)) - feedback.linear.residuals).mean(0)
        slope = slope / (_RANGE * nudge)
        rows = torch.cat([feedback.matrix, (feedback.reduction @ slope)[:, None]], 1)
        for _ in range(2):
            inverse = torch.linalg.pinv(torch.cat([rows, heading[None]]), atol=feedback.least)
            step = inverse @ torch.cat([-feedback.gap, heading.new_tensor([distance])])
            if 0 <= (goal := unit + float(step[-1]) / _RANGE) <= 1:
                break
            goal, heading = min(max(goal, 0.0), 1.0), _along_parameter(heading)
            distance = _RANGE * (goal - unit)
        goal = min(max(goal, 0.0), 1.0)
        whole = feedback.rested(feedback.linear.residuals.mean(0) + slope * step[-1])
        whole = whole + feedback.lift @ step[:-1]
        if not float(step.norm()) < 2 * _LONGEST:
            return None
        solver.trial, distance = _at(system.moved(trial, whole), goal), 0.0
        if max(feedback.linear.length(whole), float(step[-1].abs())) < _SETTLED:
            scatter = (feedback.gaps - feedback.gap) @ inverse[:, :-1].T
            squares = sum(feedback.effect(row[:-1]) ** 2 + float(row[-1]) ** 2 for row in scatter)
            return feedback, math.sqrt(squares / (len(scatter) * (len(scatter) - 1)))
    return None


def _along_parameter(like: Tensor) -> Tensor:
    return torch.cat([0 * like[:-1], like.new_ones(1)])


def point_of(solver: Solver, feedback: Feedback, error: float) -> Point:
    spectrum, system = linearised(feedback), solver.system
    log_weights = system.log_weights(solver.trial).flatten().log_softmax(0)
    log_volumes = solver.points.log_volumes.flatten() + solver.equation.geometry.log_measure(
        system.x
    )
    log_volumes = log_volumes - math.log(len(solver.points.x))
    entropy = float(log_weights.exp() @ (log_volumes - log_weights).nan_to_num(0.0, 0.0, 0.0))
    rates, n_unstable = spectrum.rates.real, len(spectrum.growing)
    return Point(_unit_of(solver), solver.trial, entropy, error, rates, n_unstable)


def _stepped(
    solver: Solver, last: Point, heading: Tensor, distance: float
) -> tuple[Solver, Point] | None:
    """Step on the old points, and settle on new ones that are made for the law there."""
    solver = copy.copy(solver)
    if _corrected(solver, heading, distance) is None:
        return None
    solver.refit() if solver.has_strayed() else solver.renew()
    heading = _heading(solver, last)
    if _unit_of(solver) <= _NUDGE or _unit_of(solver) >= 1 - _NUDGE:
        heading = _along_parameter(heading)
    found = _corrected(solver, heading / heading.norm(), 0.0)
    return found and (solver, point_of(solver, *found))


def _onward(solver: Solver, first: Point, sign: int) -> tuple[list[Point], bool]:
    """The points after the first, as the parameter starts to rise or fall.

    Also say whether they reached an end of the range, or came back to the first.
    """
    points, distance, path = [first], _FIRST, 0.0
    heading = sign * _along_parameter(_heading(solver, first))
    while len(points) < _MOST_POINTS and distance >= _SHORTEST:
        if not _NUDGE < points[-1].unit + 2 * _NUDGE * sign * (len(points) == 1) < 1 - _NUDGE:
            return points[1:], True
        if (found := _stepped(solver, points[-1], heading, distance)) is None:
            distance /= 2
            continue
        ahead, point = found
        new, bend = _heading(ahead, points[-1]), 0.0
        if len(points) > 1:
            old = _heading(ahead, points[-2]) - new
            bend = math.acos(max(-1.0, min(1.0, float(torch.cosine_similarity(old, new, 0)))))
        if bend > 3 * _BEND and distance > 4 * _SHORTEST:
            distance /= 2
            continue
        solver, heading, path = ahead, new / new.norm(), path + float(new.norm())
        points.append(replace(point, step=float(new.norm())))
        if path > 6 * _LONGEST and _heading(solver, first).norm() < distance:
            return points[1:], True
        distance = min(_LONGEST, distance * min(1.5, max(0.5, _BEND / (bend + 1e-9))))
    return points[1:], False


def followed(solver: Solver, first: Point) -> tuple[list[Point], bool]:
    """The whole arc through the solver's point, and whether it ends where it should."""
    behind, whole = _onward(solver, first, -1)
    closed = whole and behind and _NUDGE < behind[-1].unit < 1 - _NUDGE
    ahead, also = ([], True) if closed else _onward(solver, first, 1)
    steps = [0.0, *(point.step for point in reversed(behind))]
    pairs = zip([*reversed(behind), first], steps, strict=True)
    return [*(replace(point, step=step) for point, step in pairs), *ahead], whole and also
