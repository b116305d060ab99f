"""A manifold from a constraint function and one point."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._calculus import Field, jacobian, norm
from .._errors import UnsupportedSpaceError
from .._foreign import DIALECTS, as_tensor, find_dialect
from .derived import STEP
from .embedding import Embedding
from .level_set import LevelSet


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


def slopes_agree(slopes: Field, values: Field, x: Tensor, step: float) -> bool:
    """Whether ``slopes`` runs, and is the Jacobian of ``values`` at ``x``."""
    expected = jacobian(values, x, step)
    try:
        return bool((slopes(x) - expected).abs().max() <= 1e-5 * expected.abs().max())
    except Exception:  # Foreign code can fail in any way; differences then take over.
        return False


def difference_step(points: Tensor) -> float:
    return STEP * (float(points.abs().max()) or 1.0)


def from_constraint(constraint: Callable[[Any], Any], point: Any) -> Embedding:
    """Build the manifold ``constraint(x) = 0`` that passes through ``point``.

    Parameters
    ----------
    constraint : callable
        Maps points ``(batch, *shape)`` to ``(batch,)`` or ``(batch, n_constraints)``. Its rank
        must be constant on the manifold. Torch functions are differentiated by autograd, and
        others by finite differences.
    point : array-like, shape=[*shape]
        A point on the manifold, to about three digits.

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
    start = torch.as_tensor(np.array(point, dtype=np.float64))
    if start.ndim == 0 or not start.isfinite().all():
        raise ValueError(f"point must be a finite array; got {point!r}.")
    shape, start = tuple(start.shape), start.reshape(1, -1)

    def evaluate(x: Tensor, convert: Any) -> Tensor:
        result = as_tensor(constraint(convert(x.reshape(-1, *shape))), x).double()
        if result.shape[:1] != x.shape[:1]:
            raise ValueError(
                "constraint must return (batch,) or (batch, n_constraints); for a batch of "
                f"{len(x)} it returned {tuple(result.shape)}. Reduce over the last axes only."
            )
        return result.reshape(len(x), -1)

    trial = start.repeat(start.numel() + 2, 1)
    dialect, _ = find_dialect(
        lambda convert, grad: evaluate(trial.clone().requires_grad_(grad), convert), "constraint"
    )

    def values(x: Tensor) -> Tensor:
        return evaluate(x, DIALECTS[dialect])

    step = difference_step(start)
    # At a nearby, generic point, so that a cut gradient cannot hide behind a symmetry.
    nearby = start + 1e3 * step * torch.arange(1, start.numel() + 1).sin()
    exact = slopes_agree(autograd_slopes(values), values, nearby, step)
    slopes = autograd_slopes(values) if exact else lambda x: jacobian(values, x, step)
    if not slopes(start).isfinite().all() or not slopes(start).any():
        raise UnsupportedSpaceError(
            "The constraint's gradient at point is zero or not finite, so it defines no smooth "
            "manifold there. Give another point, or write c(x) where you have c(x)**2."
        )
    surface = LevelSet(shape, start, values, slopes, numerical=not exact)
    if surface.dim == 0:
        raise UnsupportedSpaceError("The constraints leave only isolated points; remove one.")
    settled, found = surface._settle(start)
    if not found.all() or float(norm(settled - start)) > 0.01 * surface._length:
        raise ValueError(
            f"point is not on the manifold: the constraint there is {values(start)[0].tolist()}. "
            "Give a point where it vanishes."
        )
    surface._points = settled
    return surface
