"""From a user's arguments to an equation, with every refusal made before any work."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._api.memory import FitMemory
from geomstats_wanpf._checks import positive_number
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.building import build_equation, why_not_gibbs, with_rotation
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.geometry import MAX_SIZE, MAX_SPHERE_SIZE, Geometry
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._geometry.reading import metric_for
from geomstats_wanpf._montecarlo.sde.initial import Initial, read_points
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.exploration.whitening import locate
from geomstats_wanpf._weak_form.test_functions.basis import check_kind


@dataclass(frozen=True)
class Problem:
    """The equation, and the points that the user gave beside it, in inner coordinates."""

    equation: Equation
    initial: Initial | None
    start: Tensor | None


def set_up(
    given: Mapping[str, Any],
    box: Box,
    device: torch.device,
    *,
    fitting: bool = False,
    capped: bool = False,
    like: Geometry | None = None,
) -> Problem:
    """Check the ``given`` arguments, and build their equation in coordinates that suit the law.

    Unbounded coordinates are centred on the law and scaled to it, or else placed ``like`` those of
    an earlier fit. The settings of training and the cap on evaluations count only when ``fitting``
    a flow. If ``capped``, the cap counts in any case.
    """
    order = positive_number(given["fractional_order"], "fractional_order")
    is_gibbs = why_not_gibbs(given, box.has_time) is None
    metric = read_space(given["space"], given["metric"], for_paths=not is_gibbs)
    geometry = metric.geometry
    if not (is_gibbs or box.has_time or geometry.is_connected):
        raise UnsupportedSpaceError(
            f"{geometry!r} is disconnected, so this equation has a steady law for any weights of "
            "its parts. Fit each part, as SpecialOrthogonal, or follow an initial law in time."
        )
    if fitting:
        _check_training(read_training(given["training"]), geometry, box, order)
    budget = budget_for(given, fitting=fitting or capped)
    initial, start = _read_starts(given, geometry, box, device)

    coordinates = geometry.coordinates
    if coordinates and len(coordinates.free):
        if like and like.coordinates and len(like.free) == len(coordinates.free):
            coordinates.place(like.coordinates.centre, like.coordinates.matrix)
            coordinates.move_to(device)
        else:
            coordinates.move_to(device)
            random = Random(0, device)
            _centre_on_given_points(coordinates, initial, start, random)
            provisional = partial(equation_from, given, metric, box, device, budget)
            with torch.no_grad():
                locate(provisional, coordinates, random, fitting=fitting)
        coordinates.located = True
        # The user's points have other inner coordinates now.
        initial, start = _read_starts(given, geometry, box, device)
    equation = equation_from(given, metric, box, device, budget, initial)
    return Problem(with_rotation(equation), initial, start)


def _read_starts(
    given: Mapping[str, Any], geometry: Geometry, box: Box, device: torch.device
) -> tuple[Initial | None, Tensor | None]:
    """The argument ``initial`` of a law in time, and the argument ``start`` of a steady one."""
    if box.has_time:
        return Initial(given["initial"], geometry, device), None
    if given["start"] is None:
        return None, None
    return None, read_points(geometry, given["start"], "start", device)


def _centre_on_given_points(
    coordinates: Coordinates,
    initial: Initial | None,
    start: Tensor | None,
    random: Random,
    *,
    n_draws: int = 64,
) -> None:
    """Move the origin to the one nearest their mean, of ``start`` or ``n_draws`` of ``initial``."""
    points = start
    if initial is not None and initial.kind != "uniform":
        points = initial.draw(n_draws, random)
    if points is None:
        return
    distances = (points - points.mean(0)).norm(dim=1)
    middle = coordinates.unplaced(points[distances.argmin()])
    coordinates.place(middle[coordinates.free], coordinates.matrix)


def budget_for(given: Mapping[str, Any], *, fitting: bool = False) -> Budget:
    """The caps on calls of the user's functions. That on their total holds only in a fit."""
    training = read_training(given["training"])
    return Budget(
        max_evaluations=training.max_evaluations if fitting else None,
        max_batch=training.max_batch,
        n_jobs=read_jobs(given["n_jobs"]),
    )


def equation_from(
    given: Mapping[str, Any],
    metric: Metric,
    box: Box,
    device: torch.device,
    budget: Budget,
    initial: Initial | None = None,
    *,
    costly_batch: int = 1024,
    cheap_batch: int = 8192,
) -> Equation:
    """Build the equation, and then give its budget the size of batch that suits it.

    Unless the user has set ``max_batch``, that is ``costly_batch`` for a Gibbs law with no mean
    field, whose function is often a costly likelihood, and ``cheap_batch`` for any other law.
    """
    equation = build_equation(metric, box, device, given, budget, initial)
    budget.costly = equation.is_gibbs and equation.mean_field is None
    default_batch = costly_batch if budget.costly else cheap_batch
    budget.max_batch = read_training(given["training"]).max_batch or default_batch
    return equation


def read_device(device: Any) -> torch.device:
    """Check that the device can hold a tensor in double precision, and hand it back."""
    try:
        found = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.float64, device=found).cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"device={device!r} cannot hold float64 tensors here ({error}). Use device='cpu'."
        ) from None
    return found


def read_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs:
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return int(n_jobs)


def read_space(space: Any, metric: Any, for_paths: bool = True) -> Metric:
    """Read the arguments ``space`` and ``metric``.

    ``for_paths`` says that paths of the SDE will be followed, and not only a density evaluated.
    """
    if not isinstance(metric, str) or metric not in ("embedding", "space"):
        raise ValueError(f"metric must be 'embedding' or 'space'; got {metric!r}.")
    found = metric_for(space, metric == "space", for_paths)
    geometry = found.geometry
    limit = MAX_SPHERE_SIZE if geometry.is_sphere else MAX_SIZE
    if geometry.size > limit:
        raise ValueError(
            f"Points of this space have {geometry.size:,} coordinates, past the limit of "
            f"{limit:,}. Reduce the dimension, or use a Markov chain sampler."
        )
    return found


def read_training(training: Any) -> Training:
    if training is None:
        return Training()
    if not isinstance(training, Training):
        raise TypeError(
            f"training must be a Training, such as Training(n_steps=500); got {training!r}."
        )
    return training


def _check_training(training: Training, geometry: Geometry, box: Box, order: float) -> None:
    """Refuse settings that do not suit the space, the box or the fractional ``order``."""
    check_kind(training.test_functions, geometry, order)
    if training.recipe == "paper" and (box.parameter_names or order < 2):
        raise ValueError(
            "The paper's recipe has no parameters and no fractional order; use Training()."
        )
    FitMemory(training, geometry, box).require()
