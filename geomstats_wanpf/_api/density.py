"""Normalised log densities of a fitted sampler."""

import torch
from torch import Tensor

from geomstats_wanpf._api.normalizing import log_z
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._errors import ConvergenceWarning, NotGibbsError


def log_prob(state: State, x: Tensor, at: Tensor) -> Tensor:
    """The log density (n,) at inner points: a Gibbs law's own, and the flow's for any other."""
    if state.not_gibbs_because:
        return _flow_log_prob(state, x, at)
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


def _flow_log_prob(state: State, x: Tensor, at: Tensor) -> Tensor:
    flow = state.solution.flow
    report = state.solution.report
    if flow.lacks_density:
        origin, remedy = flow.lacks_density
        raise NotGibbsError(
            f"This equation has {state.not_gibbs_because}, so log_prob is the flow's "
            f"density, and a network from {origin} has none. {remedy}"
        )
    if report.corrected:
        warn_user(
            f"log_prob is the density of the raw draws, which are off by {report.raw_error:.3f} "
            "standard deviations. The corrected ones have no known density.",
            ConvergenceWarning,
        )
    starts_at_points = state.initial is not None and state.initial.kind in ("points", "function")
    if starts_at_points and not at[:, 0].all():
        raise ValueError(
            "At t = 0 the law is given by points, so it has no density. Use a positive time."
        )
    against_inner_volume = flow.log_prob(x, state.box.to_unit(at))
    return against_inner_volume - state.metric.geometry.log_measure(x)
