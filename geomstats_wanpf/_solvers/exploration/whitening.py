"""Where in an unbounded space a law lies, and on what scale. The inner coordinates then follow."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.exploration.locator import Locator


def locate(
    build: Callable[[], Equation], coordinates: Coordinates, random: Random, *, fitting: bool
) -> None:
    """Place the coordinates. If the evaluations run out, they stay where they have got to.

    ``build`` makes the equation for their present placement. Only for ``fitting`` a flow does each
    coordinate need a scale of its own.
    """
    equation = _built_in_range(build, coordinates) if coordinates.reflects else build()
    with suppress(BudgetSpent):
        if equation.is_gibbs:
            corners = Grid.regular(len(equation.box), count=2, intervals=1, device=equation.device)
            _whiten(equation, coordinates, equation.box.from_unit(corners.unit), random)
            return
        is_walled_in = equation.boundary.wall is not None and not equation.box.has_time
        if not is_walled_in:
            _scale_to_noise(equation, coordinates, random)
        if fitting and (is_walled_in or not equation.noise.is_isotropic):
            _follow_paths(build(), coordinates, random)


def _built_in_range(
    build: Callable[[], Equation], coordinates: Coordinates, *, powers: range = range(3, 19, 3)
) -> Equation:
    """In small units, a function may overflow at a distance of one. So smaller scales are tried."""
    matrix = coordinates.matrix
    try:
        return build()
    except ValueError:
        for power in powers:
            coordinates.place(coordinates.centre, matrix / 10**power)
            with suppress(ValueError):
                return build()
        raise


def _whiten(
    equation: Equation,
    coordinates: Coordinates,
    places: Tensor,
    random: Random,
    *,
    budget_share: float = 1 / 4,
) -> None:
    """Centre and whiten the even mixture of the Gibbs laws at the conditions ``places`` (S, C).

    Under a cap on evaluations, this takes about ``budget_share`` of them.
    """
    share = budget_share / len(places)
    found = [Locator(equation, coordinates, at[None], random).run(share) for at in places]
    centres = torch.stack([centre for centre, _ in found])
    roots = [root for _, root in found]
    # The mixture's covariance is F F^T: the mean covariance, plus that of the centres.
    factor = torch.cat([*roots, (centres - centres.mean(0)).T], 1) / math.sqrt(len(places))
    coordinates.place(centres.mean(0), torch.linalg.qr(factor.T).R.T)


def _follow_paths(
    equation: Equation,
    coordinates: Coordinates,
    random: Random,
    *,
    n_paths: int = 256,
    tolerance: float = 0.02,
    n_steps: int = 16,
    max_rounds: int = 60,
    settled_growth: float = 1.15,
) -> None:
    """Give each coordinate the mean and the deviation of paths that have stopped spreading.

    They start at the centre, and stop at any end time. Noise may reach a coordinate only through
    the drift, so its own strength says nothing of that coordinate's scale.
    """
    free = coordinates.free.to(equation.device)
    at = equation.trial[1][:1]
    x = equation.geometry.seeds(n_paths, random).index_fill(1, free, 0.0)
    x = equation.boundary.open_points(x, at, random)
    end_time = equation.box.axes[0].high if equation.box.has_time else math.inf
    control = StepControl(equation, tolerance, n_paths, random)
    step = None
    time = marked_time = 0.0
    marked = x.new_zeros(len(free))
    for _ in range(max_rounds):
        step = min(control.steady_step(x, at, step), end_time / n_steps)
        x = Paths(equation).through([[Run(0.0, n_steps * step, n_steps)]], x, at, random)[0]
        time += n_steps * step
        if time >= end_time:
            break
        if time >= 2 * marked_time:
            deviations = x[:, free].std(0)
            if (deviations <= settled_growth * marked).all():
                break
            marked_time, marked = time, deviations
    y = coordinates.unplaced(x)[:, free]
    scales = torch.where(y.std(0) > 0, y.std(0), coordinates.matrix.diagonal())
    # The mean itself may lie behind a wall.
    centre = y[((y - y.mean(0)) / scales).square().sum(1).argmin()]
    coordinates.place(centre, scales.diag())


def _scale_to_noise(
    equation: Equation, coordinates: Coordinates, random: Random, *, n_probes: int = 8
) -> None:
    """Scale the coordinates to the distance that noise carries a point before the drift matters.

    The scale is the largest power of two such that noise crosses it before the end time, and the
    Peclet number of the drift's change across it is at most one. That change is measured between
    ``n_probes`` pairs of points.
    """
    at = equation.trial[1][:n_probes]
    free = coordinates.free
    end_time = equation.box.axes[0].high if equation.box.has_time else math.inf
    centres = equation.geometry.seeds(n_probes, random).index_fill(1, free.to(at.device), 0.0)
    displaced = centres.index_copy(1, free.to(at.device), random.normal(n_probes, len(free)))

    def try_scale(scale: float) -> bool:
        """Place the coordinates at this scale, and return whether noise dominates there."""
        coordinates.place(coordinates.centre, coordinates.reaches.clamp(max=scale).diag())
        variances = equation.noise.coordinate_variances(centres, equation.inputs(at))
        variance = float(variances[:, free].mean(0).max())
        if variance * end_time < 1:
            return False
        ends = torch.where(equation.geometry.usable(displaced)[:, None], displaced, centres)
        try:
            change = equation.drift(ends, at) - equation.drift(centres, at)
        except ValueError:  # It overflows on this scale.
            return False
        return float(change[:, free].square().mean().sqrt()) <= variance

    smallest = 1 / Locator.max_scale
    largest = min(float(coordinates.reaches.max()), Locator.max_scale**0.5)
    scale = 1.0
    while scale > smallest and not (try_scale(scale) and try_scale(scale / 2)):
        scale /= 2
    while scale < largest and try_scale(2 * scale):
        scale *= 2
    try_scale(scale)
