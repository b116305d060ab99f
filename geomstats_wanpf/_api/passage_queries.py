"""Mean times, probabilities and densities of a fitted passage, for n requests at a time."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._solvers.passage.law import Outcomes
from geomstats_wanpf._solvers.passage.tables import Asked

#: Maps outcomes, and the rows of the requests that they serve, to values and standard errors.
Answer = Callable[[Outcomes, Tensor | slice], tuple[Tensor, Tensor]]


def read_names(state: PassageState, name: Any) -> Tensor:
    """The mask (1 or n, R) of the regions that are meant. None, or no name, means any."""
    given = np.atleast_1d(np.asarray(name, dtype=object))
    mask = given[:, None] == np.array(state.names, dtype=object)
    is_any = np.array([own is None or own == "" for own in given], dtype=bool)
    if given.ndim > 1 or not (mask.any(1) | is_any).all():
        wrong = name if given.ndim > 1 else given[~(mask.any(1) | is_any)][0]
        hint = "" if isinstance(wrong, str) else " Give a time as t=."
        raise ValueError(
            f"name must be one of {list(state.names)}, or one for each trial; got {wrong!r}.{hint}"
        )
    return torch.as_tensor(mask | is_any[:, None], device=state.device)


def _warn_of(problems: Iterable[str | None]) -> None:
    distinct = list(dict.fromkeys(filter(None, problems)))
    if distinct:
        warn_user(" ".join(distinct[:3]), ConvergenceWarning)


def _fitted(state: PassageState, at: Tensor, time: float, feature: str) -> Outcomes:
    fitted = state.up_to(time, feature)
    outcomes = fitted.at(state.box.to_unit(at)[:, 1:])
    if fitted is not state.fitted:
        _warn_of(outcomes.problems)
    return outcomes


def _from_starts(
    state: PassageState,
    x: Tensor,
    at: Tensor,
    time: float,
    asked: Asked,
    answer: Answer,
    inside: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor, list[Outcomes]]:
    """Answer for each of the points. ``inside`` maps the region (n,) that holds each to a value."""
    equation = state.require_equation("start")
    assert equation.absorbing
    at = at.detach()
    equation.boundary.require_open(x, at, "start")
    highest, region = equation.absorbing.levels(x, at).max(1)
    values = inside(region)
    errors = torch.zeros_like(values)
    outside = (highest < 0).nonzero()[:, 0]
    places, place_of = for_rows(at, outside).unique(dim=0, return_inverse=True)
    found = []
    for index, place in enumerate(places[:, None] if len(outside) else []):
        rows = outside[place_of.expand(len(outside)) == index]
        points, point_of = x[rows].unique(dim=0, return_inverse=True)
        for case, outcomes in enumerate(state.from_points(points, place, time, asked)):
            own = rows[point_of == case]
            values[own], errors[own] = answer(outcomes, own)
            found.append(outcomes)
    return values, errors, found


def mean_times(state: PassageState, start: Tensor | None, at: Tensor) -> tuple[Tensor, Tensor]:
    if start is None:
        outcomes = _fitted(state, at, math.inf, "mean_time")
        _warn_of([outcomes.mean_problem])
        return outcomes.mean_time, outcomes.mean_time_error

    def answer(outcomes: Outcomes, _: Tensor | slice) -> tuple[Tensor, Tensor]:
        return outcomes.mean_time, outcomes.mean_time_error

    values, errors, found = _from_starts(
        state, start, at, math.inf, Asked.MEAN_TIME, answer, lambda r: start[:, 0] * 0
    )
    _warn_of(problem for own in found for problem in own.problems_of_mean)
    return values, errors


def _chances(outcomes: Outcomes, mask: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of having ended in the regions of the mask (1 or n, R), by the times (n,)."""
    found = [region.probability(t) for region in outcomes.regions]
    values, errors = (torch.stack(column, 1) for column in zip(*found, strict=True))
    value = (values * mask).sum(1).clamp(max=1)
    # The chances sum to at most one, so that of a nearly sure event is as certain as its rest is.
    return value, (errors * mask).norm(dim=1).minimum((1 - value.detach()).clamp(min=0))


def probabilities(
    state: PassageState, mask: Tensor, t: Tensor, start: Tensor | None, at: Tensor
) -> tuple[Tensor, Tensor]:
    last = float(t.detach().max())
    if start is None:
        return _chances(_fitted(state, at, last, "A probability past end_time"), mask, t)

    def answer(outcomes: Outcomes, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        return _chances(outcomes, for_rows(mask, rows), t.detach()[rows])

    def inside(region: Tensor) -> Tensor:
        return mask.expand(len(region), -1).gather(1, region[:, None])[:, 0].double()

    if not last > 0:
        last = state.box.axes[0].high
    asked = Asked.CHANCES | Asked.TIMES if (t < last).any() else Asked.CHANCES
    values, errors, found = _from_starts(state, start, at, last, asked, answer, inside)
    _warn_of(problem for own in found for problem in own.problems_of(mask.any(0).tolist()))
    return values, errors


def log_densities(state: PassageState, mask: Tensor, t: Tensor, at: Tensor) -> Tensor:
    """An infinite time stands for a path that had not ended by the end time."""
    is_censored = t == math.inf
    finite = torch.where(is_censored, 0.0, t)
    outcomes = _fitted(state, at, float(finite.detach().max()), "A density past end_time")
    # A positive stand-in keeps NaN out of the gradient.
    terms = torch.stack(
        [region.log_density(finite.clamp(min=1e-300)) for region in outcomes.regions], 1
    )
    values = terms.clamp(min=-1e300).masked_fill(~mask, -math.inf).logsumexp(1)
    values = values.masked_fill((finite <= 0) | (values <= -1e300), -math.inf)
    if is_censored.any():
        ended = _chances(outcomes, torch.ones_like(mask), torch.full_like(finite, state.end_time))[
            0
        ]
        values = torch.where(is_censored, (1 - ended).clamp(min=1e-300).log(), values)
        values = values.masked_fill(is_censored & (ended > 1 - 1e-12), -math.inf)
    return values
