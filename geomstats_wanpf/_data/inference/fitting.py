"""From a user's model and data to estimates of its unknowns."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._data.inference import report as words
from geomstats_wanpf._data.inference.forecasts import turning_angles
from geomstats_wanpf._data.inference.identification import Unseen
from geomstats_wanpf._data.inference.inference import Inference
from geomstats_wanpf._data.inference.moments import Moments
from geomstats_wanpf._data.inference.report import EstimatorReport
from geomstats_wanpf._data.inference.snapshot import SnapshotMoments, TestFunctions
from geomstats_wanpf._data.inference.solving import FAILURES, MomentSolver
from geomstats_wanpf._data.inference.track_fit import TrackFit
from geomstats_wanpf._data.inference.transitions import Transitions
from geomstats_wanpf._data.inference.unknowns import Unknowns
from geomstats_wanpf._equation.building import build_equation
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._random import Random

#: The fewest observations: this many, and this many more for each unknown.
MIN_OBSERVATIONS = 10
OBSERVATIONS_PER_UNKNOWN = 3


@dataclass
class FittedUnknowns:
    theta: Tensor
    covariance: Tensor
    #: Infinite where the data do not determine an entry.
    errors: Tensor
    report: EstimatorReport
    #: (K, K'): the combinations of g whose means `misfit` squares, each of unit variance.
    weights: Tensor
    #: What makes the functions g of new data.
    source: TestFunctions | TrackFit

    def misfit(self, equation: Equation, data: Tensor | Transitions) -> float:
        """The data are points if the source is test functions, and else transitions."""
        moments: Moments
        if isinstance(self.source, TrackFit):
            assert isinstance(data, Transitions)
            moments = self.source.moments(data, self.theta)
        else:
            assert isinstance(data, Tensor)
            moments = SnapshotMoments(equation, data, self.source)
        return float((moments.rows(self.theta).sum(0) @ self.weights / moments.n).square().sum())


def equation_with_unknowns(
    given: Mapping[str, Any],
    metric: Metric,
    unknowns: Unknowns,
    x: Tensor,
    times: Tensor | None,
    *,
    n_trials: int = 61,
) -> Equation:
    """Build the equation, and try its functions at some of the data.

    Each trial has unknowns a little off the guess, which may be zeros that would hide any fault.
    """
    random = Random(0, x.device)
    rows = random.integers(len(x), n_trials + 2 * (metric.geometry.outer_size == n_trials))
    sizes = unknowns.guess.abs().where(unknowns.guess != 0, 1.0)
    conditions = unknowns.guess + 1e-3 * sizes * random.uniform(len(rows), len(sizes))
    box = Box()
    if times is not None:
        box = Box(None, end_time=1.0)
        conditions = torch.cat([times[rows, None], conditions], 1)
    budget = Budget(max_batch=max(256, 2**21 // len(sizes)))
    trial = (x[rows], conditions)
    equation = build_equation(
        metric, box, x.device, given, budget, trial=trial, unknowns=unknowns.shapes
    )
    for name in unknowns.shapes:
        if name not in equation.declared:
            raise ValueError(
                f"No function takes the unknown {name!r}. Declare it as an argument, as in "
                f"lambda x, {name}: ..., or for the noise, sigma=lambda {name}: {name}."
            )
    return equation


def require_enough(n: int, what: str, unknowns: Unknowns) -> None:
    needed = MIN_OBSERVATIONS + OBSERVATIONS_PER_UNKNOWN * len(unknowns.guess)
    if n < needed:
        raise ValueError(
            f"X has {n} {what}, too few for {len(unknowns.guess)} unknown(s). Give at least "
            f"{needed}, or fewer unknowns."
        )


def fit_snapshot(equation: Equation, x: Tensor, unknowns: Unknowns) -> FittedUnknowns:
    _require_known_boundary(equation, x, unknowns)
    tests = TestFunctions.around(equation, x, unknowns.guess)
    inference, unseen = _best_of_starts(SnapshotMoments(equation, x, tests), unknowns)
    problems = []
    if _is_serially_correlated(x):
        problems.append(
            "Each row of X is like the one before, so they are not independent draws, and the "
            "standard errors and the test are too confident. For a track, give its times. If the "
            "rows are only sorted, shuffle them."
        )
    return _summary(inference, unknowns, unseen, tests, problems)


def _best_of_starts(
    moments: Moments, unknowns: Unknowns, *, n_restarts: int = 4
) -> tuple[Inference, Unseen]:
    """A model that is not linear, and is rejected, may be at a poor local fit. So try again.

    Another start is followed up if it halves the first misfit, and is kept if it tests better.
    """
    best = Inference(MomentSolver(moments, unknowns.guess), unknowns)
    least = best.come_near()
    unseen = best.run()
    for move in Random(0, unknowns.guess.device).normal(n_restarts, len(unknowns.guess)):
        if best.solver.is_linear:
            break
        p_value = best.model_test().p_value
        if not p_value < words.TEST_LEVEL:
            break
        with contextlib.suppress(*FAILURES):
            start = (unknowns.guess * (move / 2).exp()).where(unknowns.guess != 0, move)
            other = Inference(MomentSolver(moments, start), unknowns)
            misfit = other.come_near()
            if misfit < least / 2:
                least = misfit
                its_unseen = other.run()
                if other.model_test().p_value > p_value:
                    best, unseen = other, its_unseen
    return best, unseen


def fit_tracks(
    equation: Equation, transitions: Transitions, unknowns: Unknowns, seed: int
) -> FittedUnknowns:
    fit = TrackFit(equation, transitions, unknowns, seed)
    inference, unseen = fit.run()
    problems = []
    if fit.bias > 2 * fit.max_bias:
        problems.append(
            f"Even the shortest steps leave a bias of about {fit.bias:.1f} standard errors. The "
            "equation may be stiff, or not smooth. Tracks with shorter gaps need fewer steps."
        )
    if inference.has_settled and not inference.solver.has_true_slopes(inference.level):
        problems.append(
            "The simulated paths do not change smoothly with the unknowns, so the standard errors "
            "are far too small. Smooth any jump in your functions."
        )
    fitted = _summary(inference, unknowns, unseen, fit, problems)
    angle = _rigid_angle(turning_angles(equation, fitted.theta, transitions))
    fitted.report = replace(
        fitted.report,
        notes=fitted.report.notes + ((words.aliasing_note(angle),) if angle else ()),
        n_breaks=len(transitions) - fitted.report.n_observations,
        step_bias=fit.bias,
    )
    return fitted


def _rigid_angle(angles: Tensor, *, least: float = 1.0) -> float:
    """Their median, if it is large and a whole turn more would fit as well; and else zero.

    Scaling the angles to add that turn scales their scatter too, which must stay under a radian.
    """
    low, middle, high = angles.quantile(angles.new_tensor([0.25, 0.5, 0.75])).tolist()
    return middle if middle > least and 2 * math.pi * (high - low) < middle else 0.0


def _require_known_boundary(equation: Equation, x: Tensor, unknowns: Unknowns) -> None:
    """Test functions must fade out at any edge of the law, or E[L f] is not zero."""
    geometry = equation.geometry
    if (
        geometry.has_boundary
        and not geometry.margins(x[:1]).numel()
        and equation.boundary.wall is None
    ):
        raise ValueError(
            f"Only belongs tells the boundary of {geometry!r}. Describe it by a level function "
            "too, as reflecting=g, where g is positive outside."
        )
    scalar = equation.forces.scalar
    if scalar is None or not equation.is_gibbs:
        return
    at = unknowns.guess[None]
    probes = torch.cat([x[:4096], geometry.seeds(4096, Random(0, x.device))])
    is_open = equation.boundary.is_open(probes, at[:, :0]) & geometry.usable(probes)
    if scalar(probes[is_open], at).isinf().any():
        raise ValueError(
            f"{scalar.role} is infinite in places, so the law has an edge. Keep it finite and "
            "smooth, and describe the edge as reflecting=g, where g is positive outside. The edge "
            "cannot depend on the unknowns."
        )


def _is_serially_correlated(x: Tensor, *, least: float = 0.1, significance: float = 5.0) -> bool:
    """Whether some coordinate's correlation with the next row is both large and significant."""
    y = (x - x.median(0).values).sign()
    y = y - y.mean(0)
    correlations = ((y[1:] * y[:-1]).sum(0) / y.square().sum(0)).nan_to_num()
    return bool(correlations.max() > max(least, significance / math.sqrt(len(x))))


def _summary(
    inference: Inference,
    unknowns: Unknowns,
    unseen: Unseen,
    source: TestFunctions | TrackFit,
    problems: list[str],
) -> FittedUnknowns:
    solver = inference.solver
    test = inference.model_test()
    if unseen.undetermined.any():
        problems.append(words.identification_problem(unknowns, unseen))
    if not inference.has_settled:
        problems.append(
            "The search for the unknowns did not settle. Start from another guess, or write an "
            "unknown that must stay within bounds so that any value is allowed, as by exp."
        )
    if test.p_value < words.WARNING_LEVEL:
        problems.append(words.misfit_problem(test))
    redundant = words.marked(unknowns.owners, unseen.redundant)
    report = EstimatorReport(
        converged=not problems,
        problems=tuple(problems),
        notes=(words.redundancy_note(redundant),) if redundant else (),
        p_value=test.p_value,
        statistic=test.statistic,
        degrees_of_freedom=test.freedom,
        unidentified=words.marked(unknowns.owners, unseen.undetermined),
        redundant=redundant,
        labels=unknowns.labels,
        method="tracks" if isinstance(source, TrackFit) else "snapshot",
        n_observations=solver.moments.n,
        n_equations=solver.weighting.ranks[inference.level],
    )
    covariance = inference.covariance()
    errors = covariance.diagonal().sqrt().masked_fill(unseen.undetermined, math.inf)
    weights = math.sqrt(solver.moments.n) * test.weights
    return FittedUnknowns(inference.estimate(), covariance, errors, report, weights, source)
