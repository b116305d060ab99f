"""Handing results and warnings to the user."""

import inspect
import warnings
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._complex import for_user
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.backend import to_backend
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.verification import strays


def plain(value: Tensor) -> Any:
    """Return a number or an array of Geomstats' backend, unless the value carries a gradient."""
    if value.requires_grad:
        return value
    return value.item() if value.ndim == 0 else to_backend(value)


@torch.no_grad()
def users_points(geometry: Geometry, x: Tensor, *, row_growth: int = 8) -> Tensor:
    """Convert inner points (n, N) to the user's, shaped (n, *space.shape).

    The work is done in chunks, which allow each point ``row_growth`` times its own size.
    """
    if geometry.coordinates is None:
        return geometry.outward(x)
    if not len(x):
        return for_user(x.new_empty(0, *geometry.shape), geometry.shape)
    return in_chunks(geometry.users_points, x, row_growth * geometry.outer_size)


def warn_of_strays(space: Any, geometry: Geometry, x: Tensor, *, n_points: int = 4096) -> None:
    """Warn if inner points fall in a hole of the space that its trial points had missed."""
    if not len(x):
        return
    points = geometry.outward(x[:: len(x) // n_points + 1]).flatten(1).cpu()
    share = float(strays(space, points).double().mean())
    if share:
        warn_user(
            f"{share:.2%} of the points fail the belongs of {type(space).__name__}, in a region "
            "too small or too far for its trial points to find. Make the class an OpenSet, whose "
            "belongs is always asked, or give the region as reflecting=g.",
            ConvergenceWarning,
        )


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line on the stack that is neither this package's nor torch's.

    No fixed stack level would do, since public methods reach the same warning at different
    depths, some of them through torch's decorators and distributions.
    """
    level = 1
    frame = inspect.currentframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("geomstats_wanpf", "torch"):
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
