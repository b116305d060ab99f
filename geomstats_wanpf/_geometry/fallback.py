"""An embedding for a Geomstats space with no closed forms, from the methods that it has."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calculus import Field, bends_agree, eye, jacobian, norm
from .._errors import UnsupportedSpaceError
from .._foreign.dialects import as_tensor
from .._random import Random
from .backend import from_backend, uses_torch
from .constraint import autograd_slopes, difference_step, slopes_agree
from .derived import Derived, ProjectedSet
from .level_set import LevelSet

_GLOBAL_STREAMS = threading.Lock()


def _random_points(space: Any, n: int) -> Tensor:
    """Call ``random_point`` reproducibly, and put the global streams back as they were."""
    with _GLOBAL_STREAMS, torch.random.fork_rng(devices=[]):
        state = np.random.get_state()
        try:
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            return from_backend(space.random_point(n)).reshape(-1, int(np.prod(space.shape)))
        finally:
            np.random.set_state(state)


def _method(space: Any, name: str, points: Tensor, n_arguments: int = 1) -> Any:
    """Wrap a method as a map of rows (B, N) to rows, or return None if it does not run."""
    on_torch = uses_torch()

    def call(arguments: list[Tensor], **options: Any) -> Tensor:
        arrays = [a.cpu() if on_torch else a.detach().cpu().numpy() for a in arguments]
        with np.errstate(all="ignore"):
            return as_tensor(getattr(space, name)(*arrays, **options), arguments[0])

    def batched(*rows: Tensor, **options: Any) -> Tensor:
        shaped = [row.reshape(-1, *space.shape) for row in rows]
        return call(shaped, **options).reshape(len(rows[0]), -1)

    def looped(*rows: Tensor, **options: Any) -> Tensor:
        each = zip(*(row.reshape(-1, *space.shape) for row in rows), strict=True)
        return torch.stack([call(list(one), **options).reshape(-1) for one in each])

    x = points[torch.arange(7) % len(points)]
    trial = [Random(0).normal(*x.shape)] * (n_arguments - 1) + [x]
    results = []
    for candidate in (batched, looped):
        try:
            results.append((candidate, candidate(*trial).double()))
        except Exception:  # Geomstats' base classes define methods that only raise.
            continue
    if len(results) == 2 and not (
        results[0][1].shape == results[1][1].shape and torch.allclose(results[0][1], results[1][1])
    ):
        return looped
    return results[0][0] if results else None


def _membership(space: Any, points: Tensor) -> Field:
    belongs = _method(space, "belongs", points)
    if belongs is None:
        return lambda x: x.isfinite().all(-1)
    return lambda x: belongs(x).bool().all(-1)


def _slopes_from(tangent_submersion: Callable[[Tensor, Tensor], Tensor]) -> Field:
    def slopes(x: Tensor) -> Tensor:
        size = x.shape[-1]
        columns = tangent_submersion(eye(size, x).repeat(len(x), 1), x.repeat_interleave(size, 0))
        return columns.reshape(len(x), size, -1).mT

    return slopes


def _from_submersion(space: Any, points: Tensor) -> Derived | None:
    values = _method(space, "submersion", points)
    if values is None:
        return None
    step = difference_step(points)
    nearby = points[:4] + 1e3 * step * Random(0).normal(*points[:4].shape)
    offered = _method(space, "tangent_submersion", points, 2)
    numerical = not (
        uses_torch()
        and slopes_agree(autograd_slopes(values), values, nearby, step)
        and bends_agree(autograd_slopes(values), nearby, step)
    )
    if not numerical:
        slopes = autograd_slopes(values)
    elif offered is not None and slopes_agree(_slopes_from(offered), values, nearby, step):
        slopes = _slopes_from(offered)
    else:

        def slopes(x: Tensor) -> Tensor:
            return jacobian(values, x, step)

    if not slopes(points).isfinite().all():
        return None
    guess = _method(space, "projection", points)
    surface = LevelSet(space.shape, points, values, slopes, numerical, guess)
    if surface.dim != space.dim:
        return None
    settled, found = surface._settle(points)
    if not found.any():
        return None
    belongs = _membership(space, settled[found])
    surface._points = settled[found]
    # belongs may exclude a component, such as the reflections beside SO(n).
    if belongs(surface._points).all():
        surface._accept = belongs
    # Some submersions have the right rank at a point, yet describe another set.
    along = surface._tangent(Random(1).normal(*surface._points.shape), surface._points)
    moved = surface._points + 1e-3 * surface._length * along
    settled, found = surface._settle(moved)
    return surface if found.all() and norm(settled - moved).max() < 1e-3 * surface._length else None


def _from_projections(space: Any, points: Tensor) -> Derived | None:
    projection = _method(space, "projection", points)
    to_tangent = _method(space, "to_tangent", points, 2)
    if projection is None or to_tangent is None:
        return None
    belongs = _membership(space, points)

    def solve(v: Tensor) -> tuple[Tensor, Tensor]:
        x = projection(v)
        return x, belongs(x)

    surface = ProjectedSet(space.shape, space.dim, points, solve, to_tangent, not uses_torch())
    projector = surface.projector(surface._unflatten(points[0]))
    orthogonal = torch.allclose(projector @ projector.T, projector, atol=1e-8)
    return surface if orthogonal and round(float(projector.trace())) == space.dim else None


def derive(space: Any) -> Derived:
    """Derive the retraction, P and H of a Geomstats space."""
    name = type(space).__name__
    try:
        points = _random_points(space, 64)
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
