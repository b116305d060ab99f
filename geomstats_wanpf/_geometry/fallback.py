"""An embedding for a Geomstats space with no closed forms, from the methods that it has."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import Field, bends_agree, eye, jacobian, norm
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.backend import uses_torch
from geomstats_wanpf._geometry.classes import real_dims, stored_shape
from geomstats_wanpf._geometry.constraint import ConstraintCheck, autograd_slopes, difference_step
from geomstats_wanpf._geometry.derived import Derived, ProjectedSet
from geomstats_wanpf._geometry.level_set import LevelSet
from geomstats_wanpf._geometry.methods import membership, random_points, space_method
from geomstats_wanpf._random import Random


def _slopes_from(tangent_submersion: Callable[[Tensor, Tensor], Tensor]) -> Field:
    def slopes(x: Tensor) -> Tensor:
        size = x.shape[-1]
        columns = tangent_submersion(eye(size, x).repeat(len(x), 1), x.repeat_interleave(size, 0))
        return columns.reshape(len(x), size, -1).mT

    return slopes


def _from_submersion(
    space: Any, points: Tensor, *, n_trials: int = 4, trial_move: float = 1e-3
) -> Derived | None:
    """Return the level set of the space's submersion, or None if that is not the space.

    Derivatives are checked near ``n_trials`` of the points. A tangent move of ``trial_move`` times
    the manifold's length must then retract to a point that is no further away than that.
    """
    values = space_method(space, "submersion", points)
    if values is None:
        return None
    step = difference_step(points)
    check = ConstraintCheck()
    few = points[:n_trials]
    nearby = check.points_near(few, len(few), step)
    offered = space_method(space, "tangent_submersion", points, n_arguments=2)
    numerical = not (
        uses_torch()
        and check.slopes_agree(autograd_slopes(values), values, nearby, step)
        and bends_agree(autograd_slopes(values), nearby, step)
    )
    if not numerical:
        slopes = autograd_slopes(values)
    elif offered is not None and check.slopes_agree(_slopes_from(offered), values, nearby, step):
        slopes = _slopes_from(offered)
    else:

        def slopes(x: Tensor) -> Tensor:
            return jacobian(values, x, step)

    if not slopes(points).isfinite().all():
        return None
    guess = space_method(space, "projection", points)
    surface = LevelSet(stored_shape(space), points, values, slopes, numerical, guess)
    if surface.dim not in real_dims(space):
        return None
    settled, found = surface._settle(points)
    if not found.any():
        return None
    belongs = membership(space, settled[found])
    surface._points = settled[found]
    # belongs may exclude a component, such as the reflections beside SO(n).
    if belongs(surface._points).all():
        surface._accept = belongs
    # Some submersions have the right rank at a point, yet describe another set.
    along = surface._tangent(Random(1).normal(*surface._points.shape), surface._points)
    distance = trial_move * surface._length
    moved = surface._points + distance * along
    settled, found = surface._settle(moved)
    return surface if found.all() and norm(settled - moved).max() < distance else None


def _from_projections(space: Any, points: Tensor) -> Derived | None:
    """Return the set given by ``projection`` and an orthogonal ``to_tangent``, or None."""
    projection = space_method(space, "projection", points)
    to_tangent = space_method(space, "to_tangent", points, n_arguments=2)
    if projection is None or to_tangent is None:
        return None
    belongs = membership(space, points)

    def solve(v: Tensor) -> tuple[Tensor, Tensor]:
        x = projection(v)
        return x, belongs(x)

    surface = ProjectedSet(
        stored_shape(space), space.dim, points, solve, to_tangent, numerical=not uses_torch()
    )
    projector = surface.projector(surface._unflatten(points[0]))
    orthogonal = torch.allclose(projector @ projector.T, projector, atol=1e-8)
    surface.dim = round(float(projector.trace()))
    return surface if orthogonal and surface.dim in real_dims(space) else None


def derive(space: Any) -> Derived:
    """Derive the retraction, P and H of a Geomstats space."""
    name = type(space).__name__
    try:
        points = random_points(space)
    except Exception as error:
        raise UnsupportedSpaceError(
            f"{name} has no adapter, and its random_point failed ({error!r}). Mend that method, "
            "or use from_constraint(constraint, point)."
        ) from error
    surface = _from_submersion(space, points) or _from_projections(space, points)
    if surface is None:
        raise UnsupportedSpaceError(
            f"{name} has no adapter, and none can be derived: that needs either a submersion of "
            f"rank {points.shape[-1] - space.dim} (the ambient size less dim={space.dim}), or a "
            "projection and an orthogonal to_tangent. Check dim, or use from_constraint or "
            "register."
        )
    surface._recipe = (derive, (space,))
    return surface
