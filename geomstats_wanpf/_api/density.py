"""Normalised log densities of a fitted sampler, and its probability current."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from geomstats_wanpf._api.normalizing import log_z
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._calculus import finite_or_zero, for_rows, in_chunks
from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._errors import ConvergenceWarning, NotGibbsError
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.density.solving import DensitySolver
from geomstats_wanpf._solvers.diagnostics.report import CURRENT_LIMIT, DENSITY_LIMIT

#: A fibre with fewer points than this has been listed whole.
MIN_SAMPLED_FIBRE = 64


def log_prob(state: State, x: Tensor, at: Tensor) -> Tensor:
    """The log density (n,) at inner points: a Gibbs law's own, and the fitted one of any other."""
    if state.not_gibbs_because:
        return _fitted_log_prob(state, x, at)
    return _gibbs_log_prob(state, x, at)


def _gibbs_log_prob(state: State, x: Tensor, at: Tensor) -> Tensor:
    equation = state.require_gibbs("log_prob")
    size = x.shape[1]

    def log_density(rows: Tensor) -> Tensor:
        """Each row holds a point and then its conditions, so that the two are cut up alike."""
        points = rows[:, :size]
        inputs = equation.inputs(rows[:, size:])
        return equation.boundary.walled(equation.forces.log_density(points, inputs), points, inputs)

    unnormalised = in_chunks(log_density, torch.cat([x, at.expand(len(x), -1)], 1))
    log_normalizer, _ = log_z(state, at, "log_prob")
    return unnormalised - log_normalizer


@torch.no_grad()
def ensure_density(state: State) -> None:
    """Solve for a smooth density once, if the law has a drift and its functions are at hand."""
    solution = state.solution
    equation = state.equation
    if state.was_density_sought or equation is None or equation.is_gibbs:
        return
    mixture = solution.unsolved_mixture
    if mixture is not None and solution.report.converged:
        solver = DensitySolver(equation, mixture, Random(state.seed, state.device))
        with suppress(ValueError):  # A function may fail where no path goes.
            law = solver.solve() if solver.applies() else None
            if law is not None and law.is_better_than_flow:
                state.solution = solution.with_density(law)
    state.was_density_sought = True


def _fitted_log_prob(state: State, x: Tensor, at: Tensor) -> Tensor:
    lacks_density = state.solution.flow.lacks_density
    if lacks_density:
        origin, remedy = lacks_density
        raise NotGibbsError(
            f"This equation has {state.not_gibbs_because}, so log_prob is the flow's "
            f"density, and a network from {origin} has none. {remedy}"
        )
    starts_at_points = state.initial is not None and state.initial.kind in ("points", "function")
    if starts_at_points and not at[:, 0].all():
        raise ValueError(
            "At t = 0 the law is given by points, so it has no density. Use a positive time."
        )
    ensure_density(state)
    report = state.solution.report
    if report.corrected:
        warn_user(
            f"log_prob is the density of the raw draws, which are off by {report.raw_error:.3f} "
            "standard deviations. The corrected ones have no known density.",
            ConvergenceWarning,
        )
    elif report.converged and (report.density_error or 0.0) > DENSITY_LIMIT:
        warn_user(
            f"log_prob is off by about {report.density_error:.2f}, although the draws' means are "
            "right. Raise n_components or pilot_effort in Training.",
            ConvergenceWarning,
        )
    geometry = state.metric.geometry

    def in_total_space(y: Tensor, conditions: Tensor) -> Tensor:
        return state.solution.log_prob(y, state.box.to_unit(conditions)) - geometry.log_measure(y)

    if geometry.has_fibres:
        return mean_over_fibres(in_total_space, geometry, x, at)
    return in_total_space(x, at)


def mean_over_fibres(
    log_density: Callable[[Tensor, Tensor], Tensor],
    geometry: Geometry,
    x: Tensor,
    at: Tensor,
    *,
    max_rows: int = 2**16,
) -> Tensor:
    """The log density on a quotient, which is the mean of that in its total space over each fibre.

    Where the fibre is only sampled, the two interleaved halves of the sample show the mean's error.
    """
    count = geometry.fibre(x[:1]).shape[1]
    parts = []
    for rows in row_slices(len(x), max(1, max_rows // count)):
        own = at if len(at) == 1 else at[rows].repeat_interleave(count, 0)
        parts.append(log_density(geometry.fibre(x[rows]).flatten(0, 1), own).reshape(-1, count))
    values = torch.cat(parts)
    if count >= MIN_SAMPLED_FIBRE:
        gaps = values[:, ::2].logsumexp(1) - values[:, 1::2].logsumexp(1)
        error = float(finite_or_zero(gaps.detach()).abs().mean()) / 2
        if error > DENSITY_LIMIT:
            warn_user(
                f"log_prob is off by about {error:.2f}, as the law is too narrow to be averaged "
                "over the quotient's fibres. Fit a WANPFDensity to its draws.",
                ConvergenceWarning,
            )
    return values.logsumexp(1) - math.log(count)


@torch.no_grad()
def current(state: State, x: Tensor, at: Tensor, *, chunk: int = 8192) -> Tensor:
    """The probability current p (u - T grad(log p) / 2), as the user's flat vectors."""
    geometry = state.metric.geometry
    if not state.not_gibbs_because:
        return x.new_zeros(len(x), geometry.outer_size)  # A Gibbs law has detailed balance.
    equation = state.require_equation("current")
    if equation.noise.has_jumps:
        raise ValueError(
            "Jumps carry probability from afar, so with a fractional_order there is no current at "
            "a point. Use log_prob."
        )
    parts = []
    for rows in row_slices(len(x), chunk):
        points = x[rows]
        own = for_rows(at, rows)
        with torch.enable_grad():
            leaf = points.clone().requires_grad_()
            log_density = log_prob(state, leaf, own)
            score = finite_or_zero(torch.autograd.grad(log_density.sum(), leaf)[0])
        outflow = equation.noise.times(points, equation.inputs(own), score) / 2
        velocity = equation.transport(points, own) - outflow
        parts.append(log_density.exp()[:, None] * geometry.pull(points, velocity))
    _warn_of_current(state, at)
    return torch.cat(parts)


def _warn_of_current(state: State, at: Tensor) -> None:
    error = state.solution.report.current_error
    if error is None or not state.solution.is_solved_at(state.box.to_unit(at)):
        warn_user(
            "No smooth density could be solved for here, so the current rests on the gradient of "
            "the flow's, which nothing has checked. Where it is far below the drift times the "
            "density, it may be noise. Check it against the flux of paths from simulate.",
            ConvergenceWarning,
        )
    elif error > CURRENT_LIMIT:
        warn_user(
            f"The current is uncertain by about {error:.0%} of its typical size. Check it against "
            "the flux of paths from simulate.",
            ConvergenceWarning,
        )
