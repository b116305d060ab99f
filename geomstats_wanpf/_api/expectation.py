"""Means of a user's observable, with standard errors and gradients in the conditions."""

import math
from dataclasses import InitVar, dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._api.averaging import Average, Averager, Observable
from geomstats_wanpf._api.drawing import draws, raw_draws
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._checks import require_memory
from geomstats_wanpf._complex import error_for_user, for_user, is_complex
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error.

    Attributes
    ----------
    value : float or array
        Shaped like one value of the observable, after an axis for the conditions if there are
        several. It is a differentiable torch tensor if a time or parameter needs gradients.
    standard_error : float or array
        Includes the flow's remaining bias and the uncertainty of mode weights.
    gradient_error : dict or None
        For a differentiable log Z: the standard error of its derivative in each parameter, by
        name, and shaped like ``value``.
    """

    value: Any
    standard_error: Any
    # This is no field, so that an estimate still unpacks as a pair under `dataclasses.astuple`.
    gradient_error: InitVar[dict[str, Any] | None] = None

    def __post_init__(self, gradient_error: dict[str, Any] | None) -> None:
        object.__setattr__(self, "gradient_error", gradient_error)


def expectations(
    state: State,
    observable: Any,
    at: Tensor,
    n: int,
    random: Random,
    *,
    bytes_per_entry: int = 800_000,
) -> tuple[Tensor, Tensor]:
    """Return means and standard errors (S, *shape), from n draws at each of S rows of conditions.

    Each entry of the observable's value is reckoned to take ``bytes_per_entry`` of memory.
    """
    with torch.no_grad():
        function, _ = read_function(state, observable, "observable", None, at[:1].detach(), random)
        n_entries = math.prod(function.shape)
        require_memory(bytes_per_entry * n_entries, "This observable", "Split it into parts")

        def flattened(x: Tensor, conditions: Tensor) -> Tensor:
            return function(x, conditions).reshape(len(x), n_entries)

        averages = averages_of(state, flattened, at, n, random)
    means = torch.stack([average.mean for average in averages])
    errors = torch.stack([average.error for average in averages])
    errors = _with_bounds(state, means, errors, n, function.shape)
    if at.requires_grad:
        # This term is zero. It hands autograd the slopes as the derivative of the means.
        slopes = torch.stack([average.slopes for average in averages])
        means = means + ((at - at.detach())[:, None] @ slopes)[:, 0]
    shape = (len(at), *function.shape)
    return (
        for_user(means.reshape(shape), function.shape),
        error_for_user(errors.reshape(shape), function.shape),
    )


def _with_bounds(
    state: State, means: Tensor, errors: Tensor, n: int, shape: tuple[int, ...]
) -> Tensor:
    """Give an error to each entry that was zero at all n draws, and warn of it.

    Twice that error bounds the chance that it is not zero: by the rule of three, or by the mass
    that a flow could lack unseen.
    """
    is_unseen = (means == 0) & (errors == 0)
    if is_complex(shape):  # A number that is real has been seen.
        is_unseen = is_unseen.unflatten(1, (-1, 2)).all(2).repeat_interleave(2, 1)
    if not is_unseen.any():
        return errors
    unseen_mass = min(1.0, state.solution.report.error**2) if state.not_gibbs_because else 0.0
    bound = max(3 / n, unseen_mass)
    warn_user(
        f"{'The' if is_unseen.all() else 'An entry of the'} observable is zero at every draw. That "
        f"shows only that the chance of another value is below about {bound:.0e}, and the standard "
        "error is half of that. For a rare region, use probability(g).",
        ConvergenceWarning,
    )
    return errors.masked_fill(is_unseen, bound / 2)


def read_function(
    state: State,
    function: Any,
    role: str,
    shape: tuple[int, ...] | None,
    at: Tensor,
    random: Random,
    *,
    n_trials: int = 131,
) -> tuple[PointFunction, tuple[Tensor, Tensor]]:
    """Learn how to call a function by trying it on ``n_trials`` draws, which are returned too.

    Their number is an unusual one, so that the axis of the batch is not taken for another. An
    observable has no fixed ``shape``, and needs no gradient.
    """
    trial = (draws(state, n_trials, at, random).to(at), at)
    geometry = state.metric.geometry
    differentiated = shape is not None
    found = PointFunction(
        function, role, shape, geometry, state.box.names, trial, Budget(), differentiated
    )
    return found, trial


def averages_of(
    state: State, observable: Observable, at: Tensor, n: int, random: Random
) -> list[Average]:
    """One for each row of conditions, with slopes if those need gradients."""
    return [
        _average_at(state, observable, row[None], n, random, with_slopes=at.requires_grad)
        for row in at.detach()
    ]


def _average_at(
    state: State, observable: Observable, at: Tensor, n: int, random: Random, *, with_slopes: bool
) -> Average:
    """The average at one row of conditions (1, C). At time 0 it is over the initial law."""
    if state.box.has_time and at[0, 0] == 0:
        x, _ = raw_draws(state, min(n, Averager.n_fitting), at, random)
        values = observable(x, at)
        return Average(
            mean=values.mean(0),
            error=values.std(0) / math.sqrt(len(values)),
            slopes=values.new_zeros(len(state.box), values.shape[1]),
        )
    averager = Averager(state, observable, state.box.to_unit(at), random)
    return averager.average(n, with_slopes=with_slopes)
