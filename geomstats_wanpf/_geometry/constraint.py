"""A manifold from a constraint function and one point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._calculus import Field, bends_agree, jacobian, norm
from geomstats_wanpf._complex import ComplexShape, is_complex, users_shape
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._context.calling.discovery import discover
from geomstats_wanpf._context.calling.signatures import Signature
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.backend import is_complex_array, read_stored
from geomstats_wanpf._geometry.charted import Charted
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.level_set import LevelSet
from geomstats_wanpf._geometry.pieces.piece import Same
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._geometry.unitary import UnitaryFrames
from geomstats_wanpf._random import Random


def autograd_slopes(values: Field) -> Field:
    """Return the Jacobian (B, c, N) of a row-wise torch function, itself differentiable."""

    def slopes(x: Tensor) -> Tensor:
        keep_graph = torch.is_grad_enabled() and x.requires_grad
        with torch.enable_grad():
            y = x if keep_graph else x.detach().requires_grad_()
            rows = [
                torch.autograd.grad(column.sum(), y, create_graph=keep_graph, retain_graph=True)[0]
                for column in values(y).unbind(-1)
            ]
        return torch.stack(rows, 1)

    return slopes


@dataclass(frozen=True)
class ConstraintCheck:
    """Trials of a constraint's derivatives, and of the points that are said to satisfy it."""

    #: The number of points at which a user's constraint is tried.
    n_trials: int = 13
    #: How far trial points lie from the given ones, in steps of the finite difference.
    spread: float = 1e3
    #: The relative error within which a Jacobian must match central differences.
    slope_tolerance: float = 1e-5
    #: How far a user's point may lie from the manifold, as a share of the manifold's length.
    point_tolerance: float = 0.01

    def points_near(self, points: Tensor, n: int, step: float) -> Tensor:
        """Return n generic points nearby, so that a cut gradient cannot hide behind a symmetry."""
        return points + self.spread * step * Random(0).normal(n, points.shape[1])

    def slopes_agree(self, slopes: Field, values: Field, x: Tensor, step: float) -> bool:
        """Whether ``slopes`` runs, and is the Jacobian of ``values`` at ``x``."""
        expected = jacobian(values, x, step)
        try:
            error = (slopes(x) - expected).abs().max()
            return bool(error <= self.slope_tolerance * expected.abs().max())
        except Exception:  # Foreign code can fail in any way; differences then take over.
            return False


def difference_step(points: Tensor) -> float:
    """Return the step of finite differences that suits the magnitude of these points."""
    magnitude = float(points.abs().max()) or 1.0
    return Embedding._difference_step * magnitude


@in_plain_modes
def from_constraint(constraint: Callable[[Any], Any], point: Any) -> Embedding:
    """Build the manifold ``constraint(x) = 0`` that passes through ``point``.

    Parameters
    ----------
    constraint : callable
        Maps points ``(batch, *shape)`` to ``(batch,)`` or ``(batch, n_constraints)``, or takes
        one point. Its rank must be constant on the manifold.
        Torch functions are differentiated by autograd, and others by finite differences.
    point : array-like, shape=[*shape]
        A point on the manifold, to about three digits. If it is complex, so are all points, and the
        constraint may be too.

    Returns
    -------
    Embedding
        Accepted wherever a space is.

    Examples
    --------
    >>> axes = torch.tensor([3, 2, 1])
    >>> egg = from_constraint(lambda x: (x / axes).square().sum(1) - 1, [3, 0, 0])
    >>> egg.dim
    2
    """
    shape = tuple(np.shape(point))
    shape = ComplexShape.of(shape) if is_complex_array(point) else shape
    start = read_stored(point, shape)
    if not users_shape(shape) or not start.isfinite().all():
        raise ValueError(f"point must be a finite array; got {point!r}.")
    surface = _level_set(constraint, start, shape)
    if not is_complex(shape):
        return surface
    return Charted(Same(_closed_form(surface) or surface), shape, "LevelSet")


def _closed_form(
    surface: LevelSet, *, n_trials: int = 64, tolerance: float = 1e-9
) -> Embedding | None:
    """The unit sphere, or the unitary frames, if that is what a complex level set is.

    A candidate must have its dimension and its point, and must meet the constraint at trial points.
    """
    candidates: list[Embedding] = [Sphere(surface._size)]
    if len(surface.shape) == 3 and surface.shape[0] >= surface.shape[1] > 1:
        n, p, _ = surface.shape
        candidates += [UnitaryFrames(n, p, special) for special in (False, True)[: 1 + (n == p)]]
    for candidate in (own for own in candidates if own.dim == surface.dim):
        x = candidate._seeds(n_trials, Random(0))
        moves = [surface._values(x), candidate._retract(surface._points) - surface._points]
        if all((move.abs() < tolerance).all() for move in moves):
            return candidate
    return None


def _level_set(constraint: Callable[[Any], Any], start: Tensor, shape: tuple[int, ...]) -> LevelSet:
    start = start.reshape(1, -1)

    check = ConstraintCheck()
    step = difference_step(start)
    nearby = check.points_near(start, check.n_trials, step)
    plain = Call(
        constraint,
        "constraint",
        Signature(),
        names=(),
        result_shape=None,
        complex_points=is_complex(shape),
    )
    no_conditions = start[:, :0]
    call = discover(plain, nearby.reshape(-1, *shape), no_conditions, Budget())

    def values(x: Tensor) -> Tensor:
        return call(x.reshape(-1, *shape), no_conditions.to(x)).reshape(len(x), -1)

    by_autograd = check.slopes_agree(autograd_slopes(values), values, nearby, step)
    slopes = autograd_slopes(values) if by_autograd else lambda x: jacobian(values, x, step)
    exact = by_autograd and bends_agree(slopes, nearby, step)
    if not slopes(start).isfinite().all() or not slopes(start).any():
        raise UnsupportedSpaceError(
            "The constraint's gradient at point is zero or not finite, so it defines no smooth "
            "manifold there. Give another point, or write c(x) where you have c(x)**2."
        )
    surface = LevelSet(shape, start, values, slopes, numerical=not exact)
    if surface.dim == 0:
        raise UnsupportedSpaceError("The constraints leave only isolated points; remove one.")
    settled, found = surface._settle(start)
    if not found.all() or float(norm(settled - start)) > check.point_tolerance * surface._length:
        raise ValueError(
            f"point is not on the manifold: the constraint there is {values(start)[0].tolist()}. "
            "Give a point where it vanishes."
        )
    surface._points = settled
    surface._recipe = (_level_set, (constraint, start, shape))
    return surface
