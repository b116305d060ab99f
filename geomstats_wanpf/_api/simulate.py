"""Paths of the process that the samplers solve for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.memory import BYTES_PER_NUMBER
from geomstats_wanpf._api.problem import read_device, set_up
from geomstats_wanpf._api.results import users_points, warn_of_strays, warn_user
from geomstats_wanpf._checks import positive_number, require_memory, whole_number
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._equation.conditions import Axis, Box
from geomstats_wanpf._equation.equation import Equation, InitialCondition
from geomstats_wanpf._equation.jumps import refuse_jumps
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.backend import from_backend, to_backend
from geomstats_wanpf._geometry.verification import is_taken_on_trust
from geomstats_wanpf._montecarlo.sde.landmarks import (
    LANDMARK_WARNING,
    landmark_error,
    with_landmarks,
)
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Schedule
from geomstats_wanpf._montecarlo.sde.step_control import BIAS_WARNING, StepControl
from geomstats_wanpf._montecarlo.sde.stopped_paths import Stopped, StoppingControl, stopped_paths
from geomstats_wanpf._montecarlo.sde.time_dependence import time_dependence
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT


class _Pair(NamedTuple):
    paths: Any
    times: Any


class StoppedPaths(_Pair):
    """The pair of ``paths`` and the ``times`` at which they ended, which are inf if they did not.

    Its attribute ``names`` holds the region of each, or an empty name.
    """

    names: np.ndarray


@in_plain_modes
def simulate(
    space: Any,
    *,
    initial: Any,
    times: Any,
    n_paths: int = 1,
    potential: Callable[..., Any] | None = None,
    log_density: Callable[..., Any] | None = None,
    drift: Callable[..., Any] | None = None,
    means: Mapping[str, Callable[..., Any]] | None = None,
    interaction: Callable[..., Any] | None = None,
    sigma: Any = 1.0,
    diffusion: Any = None,
    noise: Any = None,
    calculus: str | None = None,
    reflecting: Callable[..., Any] | None = None,
    absorbing: Any = None,
    fractional_order: float = 2.0,
    metric: str = "embedding",
    parameters: Mapping[str, Any] | None = None,
    step_size: float | None = None,
    tolerance: float = 0.005,
    device: str | torch.device | None = None,
    random_state: Any = None,
    verbose: bool | None = None,
    n_jobs: int | None = None,
) -> Any:
    """Integrate paths of ``dX = b dt + noise`` from time 0.

    The arguments not listed here are those of `TransientWANPFSampler`. With ``means`` or an
    ``interaction``, the paths are interacting particles, and the law that they feel is their own.

    Parameters
    ----------
    initial : array-like, tuple, callable, WANPFSampler, WANPFDensity or "uniform"
        Given exactly ``n_paths`` points with no weights, path i starts at point i.
    times : array-like, shape=[n_times]
        When to record the paths, in increasing order.
    n_paths : int
    absorbing : callable or dict, optional
        As in `FirstPassage`. A path stays where it first enters such a region.
    parameters : dict, optional
        For each name, one value or one for each path.
    step_size : float, optional
        The longest step. By default, steps are chosen by estimates of their error. With one of your
        own, nothing is estimated.
    tolerance : float
        The bias that the steps may leave in a mean, in standard deviations of the paths from one
        start.
    n_jobs : int, optional
        Workers that share the paths, as in joblib. It changes no result.

    Returns
    -------
    array, shape=[n_paths, n_times, *space.shape]
        With ``absorbing``, it is `StoppedPaths`: the pair of those and the times at which they end.

    Warns
    -----
    ConvergenceWarning
        If the steps cannot meet the tolerance.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> paths = simulate(Hypersphere(2), initial=[0, 0, 1], times=[0.1, 0.2], n_paths=5)
    >>> tuple(paths.shape)
    (5, 2, 3)
    """
    n = whole_number(n_paths, "n_paths")
    stops = _read_times(times)
    if step_size is not None:
        step_size = positive_number(step_size, "step_size")
    tolerance = positive_number(tolerance, "tolerance")
    device = read_device(device)
    # The box needs a positive end time, even if time 0 alone is asked for.
    box = _box_around(parameters, end_time=stops[-1] or 1.0)
    given = {
        "space": space,
        "metric": metric,
        "initial": initial,
        "potential": potential,
        "log_density": log_density,
        "drift": drift,
        "diffusion": diffusion,
        "noise": noise,
        "calculus": calculus,
        "reflecting": reflecting,
        "absorbing": absorbing,
        "means": means,
        "interaction": interaction,
        "sigma": sigma,
        "fractional_order": fractional_order,
        "training": None,
        "n_jobs": n_jobs,
    }
    equation = set_up(given, box, device).equation
    geometry = equation.geometry
    n_bytes = BYTES_PER_NUMBER * n * (len(stops) + 1) * geometry.outer_size
    require_memory(n_bytes, "Keeping these paths", "Ask for fewer")
    refuse_jumps(equation)
    at = box.read(0.0, parameters, n, device).detach()
    random = Random.from_state(random_state, device)
    if equation.mean_field and len(at) > 1:
        raise ValueError(
            "Interacting particles share one law, so each parameter takes one value. Call "
            "simulate once for each."
        )
    with waiting("simulating", verbose):
        found = _integrate(equation, n, at, stops, random, step_size=step_size, tolerance=tolerance)
    if is_taken_on_trust(space):
        warn_of_strays(space, geometry, found.points.flatten(0, 1))
    points = users_points(geometry, found.points.cpu().transpose(0, 1).flatten(0, 1))
    paths = to_backend(points.unflatten(0, (n, len(stops))))
    if not equation.absorbing:
        return paths
    stopped = StoppedPaths(paths, to_backend(found.times.cpu()))
    stopped.names = np.array([*equation.absorbing.names, ""])[found.regions.cpu().numpy()]
    return stopped


@torch.no_grad()
def _integrate(
    equation: Equation,
    n: int,
    at: Tensor,
    stops: list[float],
    random: Random,
    *,
    step_size: float | None,
    tolerance: float,
) -> Stopped:
    """Return n paths of inner points, from conditions (1 or n, C) at time 0."""
    starts = _starting_points(equation.initial_law, n, random)
    equation.require_start(starts, at)
    equation = with_landmarks(equation, at, random)
    if step_size is None:
        control = StepControl(equation, tolerance, n, random)
        first = next((stop for stop in stops if stop), 0.0)
        schedule = control.schedule(starts, at, (first, stops[-1]), by_path=True)
        if equation.absorbing and stops[-1]:
            stopping = StoppingControl(equation, tolerance, random)
            schedule = stopping.schedule(schedule, starts, at, stops[-1])
    else:
        schedule = Schedule.even(step_size, time_dependence(equation, starts, at))
    if schedule.bias > tolerance:
        warn_user(BIAS_WARNING.format(schedule.bias), ConvergenceWarning)
    if equation.absorbing:
        return stopped_paths(equation, schedule.legs(stops), starts, at, random)
    paths = Paths(equation).through(schedule.legs(stops), starts, at, random, device="cpu")

    at_end = torch.cat([at[:1, :1] + stops[-1], at[:1, 1:]], 1)
    error = landmark_error(equation, paths[-1].to(starts), at_end)
    if error > ERROR_LIMIT:
        warn_user(LANDMARK_WARNING.format(error), ConvergenceWarning)
    return Stopped(paths, times=at.new_empty(0), regions=at.new_empty(0))


def _starting_points(initial: InitialCondition, n: int, random: Random) -> Tensor:
    """The user's points in their order, if there is one for each path, or else n draws."""
    if initial.points is not None and len(initial.points) == n:
        return initial.points
    return initial.draw(n, random)


def _read_times(times: Any) -> list[float]:
    try:
        values = from_backend(times)
    except (TypeError, ValueError):
        values = torch.zeros(0)  # It is refused below, as an empty list is.
    flat = values.reshape(-1)
    if (
        values.ndim > 1
        or not len(flat)
        or not flat.isfinite().all()
        or flat[0] < 0
        or (flat.diff() < 0).any()
    ):
        raise ValueError(
            f"times must be finite, not negative, and in increasing order; got {times!r}."
        )
    return flat.tolist()


def _box_around(parameters: Any, *, end_time: float) -> Box:
    """A box that just holds the given values.

    Unlike the box of a fit, it may have any number of axes, and an axis may be a single value.
    """
    box = Box(None, end_time)
    if parameters is None:
        return box
    if not isinstance(parameters, Mapping):
        raise ValueError(f"parameters must be like {{'name': value}}; got {parameters!r}.")
    for name, given in parameters.items():
        Box({name: (0, 1)})  # This refuses a name that no parameter may have.
        values = from_backend(given)
        if not values.isfinite().all():
            raise ValueError(f"Parameter {name!r} must be finite; got {given!r}.")
        box.axes.append(Axis(name, float(values.min()), float(values.max())))
    return box
