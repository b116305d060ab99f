"""Draws of a fitted sampler: raw, corrected, or refined by Metropolis steps.

A *raw* draw is a point of the flow itself. A *corrected* one has passed through the solution's
`Correction`, which removes the flow's bias. All points here are in inner coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._api.emulation import emulated_equation, warn_of_raw_draws
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import MEDIUM_CHUNK, row_slices
from geomstats_wanpf._context.progress import count_points
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.rejection import draws_inside
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT
from geomstats_wanpf._solvers.solution.refinement import refine


def raw_draws(state: State, n: int, at: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """Return the flow's points and their components. At time 0, the initial law gives them."""
    if state.solution.flow.draws_from_initial and state.initial is not None:
        state.require("Sampling", ("initial",))
    x, component = state.solution.raw_draws(n, state.box.to_unit(at), random)
    if state.initial is not None and not at[:, 0].all():
        state.require("Sampling at t = 0", ("initial",))
        rows = (at[:, 0] == 0).expand(n).nonzero()[:, 0]
        x = x.index_put((rows,), state.initial.draw(len(rows), random))
    return x, component


@torch.no_grad()
def draws(
    state: State, n: int, at: Tensor, random: Random, *, exact: Any = None, n_refining: int = 0
) -> Tensor:
    """Return points (n, N) on the CPU, at conditions (1 or n, C).

    ``exact`` is as in `WANPFSampler.sample`. Each point then takes ``n_refining`` Metropolis steps.
    """
    if not (exact is None or isinstance(exact, bool | np.bool_)):
        raise ValueError(f"exact must be None, True or False; got {exact!r}.")
    if n_refining:
        # This comes first, as a late correction may find the law rough, and so change the report.
        state.require_gibbs("refine")
        state.ensure_correction("refine")
    fill = _corrected_fill(state, exact)
    solution = state.solution

    # NumPy asks the system for huge pages, which makes a large result much quicker to fill.
    points = torch.from_numpy(np.empty((n, solution.flow.geometry.size)))
    if not n:
        return points
    if fill is None:
        _fill_with_raw_draws(points, state, at, random)
        if exact is None:
            _smooth(points, state, random)
    else:
        fill(points, at, random)
    if n_refining:
        rough = solution.report.rough
        equation = state.require_gibbs("refine")
        refine(
            points,
            equation,
            solution.flow,
            at,
            random,
            n_steps=n_refining,
            rough=rough,
            mixture=solution.mixture,
        )
    return points


def _smooth(points: Tensor, state: State, random: Random) -> None:
    """Overwrite raw draws by any steps that mend the flow's ripples."""
    smoothing = state.solution.smoothing
    if smoothing is None:
        return
    if state.equation is None:
        warn_user(
            "Without your functions these are the flow's raw draws. Their means are right, but "
            f"their density has ripples of about {state.solution.report.density_error:.0%}. Give "
            "the functions to load, or pass exact=False.",
            ConvergenceWarning,
        )
    else:
        points.copy_(smoothing(points.to(state.device), state.equation, random))


def _corrected_fill(state: State, exact: Any) -> Callable[[Tensor, Tensor, Random], None] | None:
    """What overwrites points with corrected draws at given conditions, or None for raw ones.

    If the user has not said, the report decides. A loaded sampler that lacks its functions then
    does as well as it can without them.
    """
    report = state.solution.report
    if not (report.corrected if exact is None else exact):
        if report.rough and state.equation is None:
            warn_of_raw_draws(state)
        return None
    if exact is None and not state.can_correct:
        emulated = emulated_equation(state)
        return None if emulated is None else emulated.fill
    feature = "exact=True" if exact else "Sampling this law, whose draws are corrected,"
    solution = state.ensure_correction(feature)
    equation = state.corrected_equation(feature)
    if exact is None:
        solution = solution.for_default_draws()
    return lambda points, at, random: solution.fill(points, equation, at, random)


def _fill_with_raw_draws(
    points: Tensor, state: State, at: Tensor, random: Random, *, min_chunk: int = 64
) -> None:
    """Overwrite ``points`` in chunks, of at least ``min_chunk`` rows however wide the flow is."""
    row_width = state.solution.flow.row_width(per_draw=len(at) > 1)
    chunk = max(min_chunk, MEDIUM_CHUNK // row_width)
    for rows in row_slices(len(points), chunk):
        points[rows] = _allowed_draws(state, len(points[rows]), for_rows(at, rows), random)
        count_points(rows.stop - rows.start)


def _allowed_draws(state: State, n: int, at: Tensor, random: Random) -> Tensor:
    """Raw draws, but never outside the space, nor where the density is known to be zero."""
    if not state.solution.report.rough:
        return raw_draws(state, n, at, random)[0]
    if state.equation is None:
        return draws_inside(
            lambda rows: raw_draws(state, len(rows), for_rows(at, rows), random)[0],
            lambda x, _: state.metric.geometry.usable(x),
            torch.arange(n, device=at.device),
        )
    feature = "Sampling a density that has jumps or walls"
    equation = state.require_gibbs(feature)
    return state.ensure_correction(feature).allowed_draws(n, equation, at, random)


def differentiable_draws(
    state: State, n: int, at: Tensor, random: Random, *, with_weights: bool
) -> tuple[Tensor, Tensor]:
    """Return points (n, N), and weights (n,) that equal one, with gradients in the conditions.

    A raw draw is a smooth function of its noise and the conditions c, which is the
    reparameterisation gradient; a corrected draw has none. For a mixture that misses the change
    in the weights w_k(c) of the components. ``with_weights``, a point of component k carries it in
    the ratio w_k(c) / w_k(c), whose denominator is held fixed: this is the score-function
    estimator. Otherwise the points themselves are given a velocity that accounts for it.
    """
    solution = state.solution
    report = solution.report
    unit = state.box.to_unit(at)
    if report.corrected and not unit.requires_grad:
        return draws(state, n, at, random).to(at), at.new_ones(n)
    if report.rough or (unit.requires_grad and solution.flow.region is not None):
        raise ValueError(
            "This density has jumps or walls, so its draws have no gradient. Use "
            "expectation(...), whose value is differentiable."
        )
    if report.corrected and report.raw_error > ERROR_LIMIT:
        warn_user(
            f"Only raw draws are differentiable, and these are off by {report.raw_error:.3f} "
            "standard deviations. Use expectation(...), which is corrected.",
            ConvergenceWarning,
        )
    if unit.requires_grad and solution.flow.is_truncated:
        warn_user(
            "These draws are cut off at the boundary, and their gradient misses the mass that "
            "moves across the cut. Use expectation(...), whose value is differentiable.",
            ConvergenceWarning,
        )

    x, component = raw_draws(state, n, at, random)
    if not unit.requires_grad or solution.flow.n_components == 1:
        return x, x.new_ones(n)
    if with_weights:
        all_weights = solution.flow.weights(unit).expand(n, -1)
        weights = all_weights.gather(1, component[:, None])[:, 0]
        return x, weights / weights.detach()
    transported = solution.with_whole_gradient(x, component, unit, random)
    if transported is None:
        raise ValueError(
            "The weights of this law's modes change with its parameters, and a gradient "
            "through the points alone would miss that. Use expectation(...), or "
            "rsample(..., return_weights=True) and average weights * f(points)."
        )
    return transported, x.new_ones(n)


@dataclass
class CorrectedDraw:
    """The corrected draws of a steady sampler, as the initial law of a transient one."""

    state: State
    #: No flow gives this law alone, so a file holds the whole state.
    flow = None

    @property
    def geometry(self) -> Geometry:
        return self.state.metric.geometry

    def __call__(self, n: int, random: Random) -> Tensor:
        no_conditions = random.uniform(1, 0)
        return draws(self.state, n, no_conditions, random).to(random.device)
