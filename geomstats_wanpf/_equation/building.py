"""From the user's arguments to an equation, and what can be said of the functions in it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.calling.signatures import column_names, read_signature
from geomstats_wanpf._equation.arguments import Arguments
from geomstats_wanpf._equation.boundary.registry import boundary_for
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.drift import Forces
from geomstats_wanpf._equation.equation import Equation, InitialCondition
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.invariance import require_equivariant
from geomstats_wanpf._equation.mean_field import MeanField, read_guess
from geomstats_wanpf._equation.noise.brownian import BrownianNoise
from geomstats_wanpf._equation.noise.printed import CALCULI
from geomstats_wanpf._equation.noise.registry import noise_kind
from geomstats_wanpf._equation.noise.sigma import Sigma, strengths_in
from geomstats_wanpf._equation.regions import Regions, functions_by_name
from geomstats_wanpf._equation.rotation import RotationFinder
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._random import Random

#: The arguments that are functions of one point, and may take the named means.
_LOCAL_NAMES = ("potential", "log_density", "drift", "diffusion", "noise")
#: All of the arguments that are functions of points. Files do not hold them.
FUNCTION_NAMES = (*_LOCAL_NAMES, "means", "interaction", "reflecting", "absorbing")
#: Those of them that may be constant arrays, which files do hold.
CONSTANT_NAMES = ("diffusion", "noise")


def why_not_gibbs(given: Mapping[str, Any], has_time: bool) -> str | None:
    """What keeps the density from being known up to a constant, or None if nothing does."""
    noise = noise_kind(given)
    if has_time:
        return "a law that changes in time"
    if given.get("drift") is not None:
        return "a drift, which need not be a gradient"
    forces = (given.get(name) for name in ("potential", "log_density", "interaction"))
    is_uniform = noise.has_divergence_form and all(force is None for force in forces)
    return None if is_uniform else noise.not_gibbs_because


@torch.no_grad()
def _trial_points(
    geometry: Geometry,
    box: Box,
    budget: Budget,
    device: torch.device,
    *,
    most: int = 131,
    fewest: int = 13,
    budget_share: float = 1 / 60,
) -> tuple[Tensor, Tensor]:
    """Points and conditions to try the functions on: ``most``, or down to ``fewest`` under a cap.

    Their number is odd and not that of a point's entries, so that a result of the wrong shape
    cannot pass by coincidence.
    """
    n = max(fewest, budget.affordable(most, budget_share)) | 1
    if n == geometry.outer_size:
        n += 2
    random = Random(0, device)
    conditions = box.from_unit(0.02 + 0.96 * random.uniform(n, len(box)))
    return geometry.seeds(n, random), conditions


def _declared_names(arguments: Arguments, sigma: Sigma) -> frozenset[str]:
    """The times, parameters and means that some function takes. Refuse any that none takes."""
    given = arguments.given
    box = arguments.box
    names = column_names(box.names, arguments.mean_shapes)
    observables = given.get("means") or {}
    functions = [(role, given.get(role)) for role in (*_LOCAL_NAMES, "interaction", "reflecting")]
    functions += [("means", observable) for observable in observables.values()]
    functions += [("absorbing", g) for g in functions_by_name(given.get("absorbing")).values()]
    declared = set(sigma.declared)
    for role, function in functions:
        if function is not None and (callable(function) or role not in CONSTANT_NAMES):
            offered = names if role in _LOCAL_NAMES else box.names
            signature = read_signature(function, role, offered, 2 if role == "interaction" else 1)
            declared |= set(signature.names) & set(names)
    for name in box.parameter_names:
        if name not in declared:
            raise ValueError(
                f"No function takes the parameter {name!r}. Declare it as an argument, as in "
                f"lambda x, {name}: ..., or remove it from parameters."
            )
    if observables and given.get("interaction") is None and not set(observables) & declared:
        raise ValueError(
            f"No function takes the mean {min(observables)!r}. Declare it as an argument, as in "
            f"lambda x, {min(observables)}: ..., or remove means."
        )
    return frozenset(declared)


def _measure(geometry: Geometry, box: Box, trial: tuple[Tensor, Tensor]) -> PointFunction:
    """The log density of the users' measure, wrapped so that it has a gradient."""
    return PointFunction(
        geometry.log_measure,
        role="metric",
        shape=(),
        geometry=geometry,
        names=box.names,
        trial=trial,
        budget=Budget(),
        wall=-math.inf,
        inner=True,
    )


def _refuse_contradictions(given: Mapping[str, Any]) -> None:
    has = {name for name, value in given.items() if value is not None}
    if {"potential", "log_density"} <= has:
        raise ValueError("Give potential or log_density, not both: each defines the other.")
    if "absorbing" in has and has & {"means", "interaction"}:
        raise ValueError(
            "absorbing cannot go with means or an interaction, since it is not clear whether paths "
            "that have ended still act. Put the means into your functions as numbers."
        )
    if {"noise", "diffusion"} <= has:
        raise ValueError(
            "Give noise or diffusion, not both: noise=B has the diffusion tensor B B'."
        )
    if "calculus" in has and ("noise" not in has or given["calculus"] not in CALCULI):
        raise ValueError(
            f"calculus goes with noise=B, and is 'ito' or 'stratonovich'; got {given['calculus']!r}"
            + ("." if "noise" in has else " with no noise. sigma and diffusion need none.")
        )
    strengths = strengths_in(given.get("sigma", 1.0))
    if "noise" in has and strengths != [1.0] or "diffusion" in has and len(strengths) > 1:
        raise ValueError("noise and diffusion set the whole noise. Multiply them by your sigma.")
    if "log_density" in has and ("noise" in has or len(strengths) > 1):
        raise ValueError(
            "log_density stands for the potential -(sigma^2 / 2) log_density, which needs one "
            "sigma. With noise, or a sigma for each factor, give the potential or the drift itself."
        )


def _require_equivariant(equation: Equation) -> None:
    x, conditions = equation.trial
    inputs = equation.inputs(conditions)

    def drift(y: Tensor) -> Tensor:
        return equation.drift(y, conditions)[:, None]

    if equation.forces.field:
        require_equivariant("drift", drift, equation.geometry, x, signed=True)
    if not equation.noise.is_isotropic:
        fields = partial(equation.noise.fields, inputs=inputs)
        require_equivariant("The noise", fields, equation.geometry, x, signed=False)


def build_equation(
    metric: Metric,
    box: Box,
    device: torch.device,
    given: Mapping[str, Any],
    budget: Budget | None = None,
    initial: InitialCondition | None = None,
    *,
    trial: tuple[Tensor, Tensor] | None = None,
    unknowns: Mapping[str, tuple[int, ...]] | None = None,
) -> Equation:
    """Build each part from the ``given`` arguments, by name, and try every function once.

    ``unknowns`` holds the shapes of arrays that functions may take. Their entries follow those of
    the box in every row of conditions, and in those of the ``trial``.
    """
    budget = budget or Budget()
    geometry = metric.geometry
    is_gibbs = why_not_gibbs(given, box.has_time) is None
    _refuse_contradictions(given)
    trial = trial or _trial_points(geometry, box, budget, device)
    x, conditions = trial

    with budget.overdraft():
        mean_field = None
        means = None
        if given.get("means") is not None or given.get("interaction") is not None:
            with torch.no_grad():
                mean_field = MeanField(given, geometry, box, trial, budget, is_gibbs=is_gibbs)
                means = mean_field.ordered_means(x, conditions)
                conditions = torch.cat([conditions, mean_field.plausible(x, conditions)], 1)
        shapes = mean_field.shapes if mean_field else dict(unknowns or {})
        arguments = Arguments(given, metric, box, budget, (x, conditions), shapes)
        sigma = Sigma(arguments)
        declared = _declared_names(arguments, sigma)

        stated_noise = noise_kind(given)(arguments, sigma)
        noise = stated_noise
        if is_gibbs and geometry.coordinates and not noise.is_isotropic:
            noise = BrownianNoise(arguments, sigma)
        # Only a Gibbs law may have walls, where its density is zero.
        potential = arguments.function("potential", (), math.inf if is_gibbs else None)
        log_density = arguments.function("log_density", (), -math.inf if is_gibbs else None)
        forces = Forces(
            metric,
            sigma,
            scalar=potential or log_density,
            field=arguments.function("drift", geometry.shape),
            pair=mean_field.pair if mean_field else None,
        )
        needs_measure = geometry.weighted and (is_gibbs or noise.needs_measure)
        guess = read_guess(given.get("guess"), shapes, x)
        equation = Equation(
            metric,
            box,
            forces,
            noise,
            boundary_for(arguments),
            is_gibbs=is_gibbs,
            stated_noise=stated_noise,
            measure=_measure(geometry, box, trial) if needs_measure else None,
            budget=budget,
            trial=trial,
            declared=declared,
            mean_field=mean_field,
            means=means.overwritten(guess) if means else None,
            guess=guess,
            initial=initial,
            absorbing=Regions.absorbing(arguments),
        )
        inputs = equation.given(means).inputs(trial[1])
        stated_noise.check(x, inputs)
        equation.boundary.examine(equation.given(means), *trial)
        if geometry.is_quotient and not is_gibbs:
            _require_equivariant(equation.given(means))
    return equation


@torch.no_grad()
def with_rotation(equation: Equation, *, n_fitting: int = 32, n_verifying: int = 4096) -> Equation:
    """The equation with its fast rotation, if it has one.

    That is sought at ``n_fitting`` points. It must then hold at ``n_verifying`` more, which lie all
    over the space, the times and the parameters.
    """
    geometry = equation.geometry
    own = geometry.coordinates
    is_plain = (
        own.piece.is_identity and set(equation.metric.factors) == {(1.0, False)}
        if own
        else equation.metric.is_plain
    )
    has_walls = equation.has_edges
    if not (
        equation.forces.field
        and is_plain
        and equation.noise.is_isotropic
        and 1 < geometry.size <= RotationFinder.max_size
        and not (has_walls or equation.mean_field or equation.budget.left < math.inf)
    ):
        return equation
    x, conditions = (part[:n_fitting] for part in equation.trial)
    spread = geometry.outward(equation.trial[0]).flatten(1).std(0).norm()
    finder = RotationFinder(
        geometry, equation.drift, float(equation.variance(conditions).min() / spread)
    )
    rotation = finder.candidate(x, conditions)
    if rotation is None:
        return equation
    random = Random(0, equation.device)
    x = geometry.seeds(n_verifying, random)
    x[:, geometry.free] *= 10 ** (3 * random.uniform(n_verifying, 1) - 1)
    unit = random.uniform(n_verifying, len(equation.box))
    if equation.box.has_time:
        unit[:, 0] = ((torch.arange(n_verifying).to(unit) + unit[:, 0]) / n_verifying).sqrt()
    with suppress(ValueError):  # The drift may overflow so far out.
        if finder.holds(rotation, x, equation.box.from_unit(unit), random):
            return replace(equation, rotation=rotation)
    return equation


def numerical_derivatives(equation: Equation) -> tuple[str, ...]:
    """The names of whatever is differentiated by finite differences."""
    pair = equation.forces.pair
    functions = [*equation.forces.functions, *equation.stated_noise.functions]
    functions += [f for f in (pair.function if pair else None, equation.measure) if f is not None]
    names = tuple(function.role for function in functions if function.numerical)
    return (*names, "space") if equation.geometry.numerical else names


@torch.no_grad()
def fingerprints(equation: Equation, x: Tensor, conditions: Tensor) -> dict[str, Tensor]:
    """The values of each of the user's functions, by name. `load` recognises them by these."""
    values = {}
    with equation.budget.overdraft():
        if equation.mean_field:
            values = equation.mean_field.fingerprints(x, conditions)
            conditions = torch.cat([conditions, equation.mean_field.plausible(x, conditions)], 1)
        for function in (*equation.forces.functions, *equation.stated_noise.functions):
            values[function.role] = function(x, conditions)
        if equation.boundary.wall is not None:
            values["reflecting"] = equation.boundary.wall(x, conditions[:, : len(equation.box)])
        if equation.absorbing:
            values["absorbing"] = equation.absorbing.levels(x, conditions[:, : len(equation.box)])
    return {"sigma": equation.noise.sigma(conditions), **values}
