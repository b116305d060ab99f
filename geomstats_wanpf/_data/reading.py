"""From a user's table of data to points of the space, and weights."""

import math
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import in_chunks, norm
from geomstats_wanpf._complex import for_user, users_shape
from geomstats_wanpf._context.calling.failures import shown
from geomstats_wanpf._geometry.backend import read_numbers
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random


def is_point_shape(geometry: Geometry, shape: tuple[int, ...]) -> bool:
    """Whether it is that of one of the user's points, which may be flattened."""
    own = users_shape(geometry.shape)
    return shape in (own, (math.prod(own),)) or (not shape and math.prod(own) == 1)


def as_rows(geometry: Geometry, data: Any, name: str, device: torch.device) -> Tensor:
    """Check the shape of n points, which may be flattened, and return them as (n, outer size)."""
    values = read_numbers(data, name, device, geometry.shape)
    found = tuple(for_user(values, geometry.shape).shape)
    if found and found[0] and is_point_shape(geometry, found[1:]):
        return values.reshape(len(values), geometry.outer_size)
    shape = ", ".join(map(str, users_shape(geometry.shape)))
    raise ValueError(
        f"{name} must be shaped (n, {shape}), with a point in each row; got {found}."
        + _mend_of_shape(geometry, found, name)
    )


def _mend_of_shape(geometry: Geometry, shape: tuple[int, ...], name: str) -> str:
    if shape == users_shape(geometry.shape):
        return f" For one point, pass {name}[None]."
    if shape[2:] == users_shape(geometry.shape):
        return " If these are tracks, an estimator of unknowns needs their times too."
    if not shape or math.prod(shape[1:]) != geometry.dim:
        return ""
    if geometry.is_torus or (geometry.is_sphere and geometry.dim == 1):
        return (
            " Angles must become unit vectors: np.stack([np.cos(a), np.sin(a)], -1), after "
            "a = np.radians(a) if they are in degrees."
        )
    if geometry.is_sphere and geometry.dim == 2:
        return (
            " A latitude a and a longitude b must become the unit vector (cos a cos b, "
            "cos a sin b, sin a), after np.radians if they are in degrees."
        )
    return " Those look like coordinates in a chart; convert them to the space's own points."


def _rounding_unit(x: Tensor, *, most_decimals: int = 6, n_rows: int = 1024) -> float:
    """The last decimal place of the values, a tenth at most; or zero if they show none."""
    values = x[:: len(x) // n_rows + 1]
    for decimals in range(1, most_decimals + 1):
        if torch.allclose(values, values.round(decimals=decimals), rtol=2e-7, atol=0):
            return 10.0**-decimals
    return 0.0


def projected(geometry: Geometry, x: Tensor) -> Tensor:
    """The user's flat points, brought onto the space; or NaN for those that lie beyond it."""
    if geometry.coordinates is None:
        settled, found = geometry.settle(x)
        return geometry.polish(settled).masked_fill(~found[:, None], math.nan)
    piece = geometry.coordinates.piece
    y = piece.inward(x)
    is_lost = ~y.isfinite().all(1, keepdim=True)
    near = piece.outward(torch.where(is_lost, piece.anchor().to(y), y))
    return near.masked_fill(is_lost | ~piece.holds(near)[:, None], math.nan)


def _mended(geometry: Geometry, x: Tensor, unit: float, *, precision: float = 1e-3) -> Tensor:
    """The points of the space that rows x may stand for, or NaN where there is none.

    A row may be off by the relative ``precision``, or by rounding to the ``unit``. Rounding can
    also put a point on the boundary, so such a one is moved a little toward the middle.
    """
    rounding = unit * math.sqrt(x.shape[1])
    tolerance = (precision * norm(x)).clamp(min=rounding)
    starts = [x]
    if geometry.coordinates and unit:
        piece = geometry.coordinates.piece
        inward = piece.outward(piece.anchor().to(x)[None]) - x
        inward = inward / norm(inward).clamp(min=1e-300)
        starts += [x + share * rounding * inward for share in (1 / 8, 1 / 2)]
    found = torch.full_like(x, math.nan)
    for start in reversed(starts):
        near = projected(geometry, start)
        found = torch.where(norm(near - x) <= tolerance, near, found)
    return found


@torch.no_grad()
def on_space(geometry: Geometry, x: Tensor, name: str, label: Any = "row {}".format) -> Tensor:
    """Return the user's flat points, with their rounding mended; or name a row that is no point.

    ``label`` turns the index of a row into words.
    """
    is_missing = ~x.isfinite().all(1)
    if is_missing.any():
        raise ValueError(
            f"{name} has NaN or an infinite value in {label(int(is_missing.nonzero()[0]))}, and "
            f"{int(is_missing.sum())} such point(s) in all. Drop them, or fill them in."
        )
    is_off = ~in_chunks(geometry.holds, x)
    if not is_off.any():
        return x
    unit = _rounding_unit(x)
    x = x.clone()
    mended = in_chunks(lambda rows: _mended(geometry, rows, unit), x[is_off])
    lost = is_off.nonzero()[:, 0][mended.isnan().any(1)]
    if len(lost):
        point = x[lost[0]]
        mend = "Correct or drop them, or project them with adapt(space).retract."
        if geometry.is_sphere or geometry.is_torus:
            mend = (
                "Points here are unit vectors: divide directions by their length, and turn "
                "angles, in radians and not in degrees, into cosines and sines."
            )
        elif geometry.weighted or geometry.has_boundary:
            mend = "A point must lie strictly inside the space. Correct or drop them."
        raise ValueError(
            f"{name} is not on the manifold in {label(int(lost[0]))}, which is "
            f"{shown(point.reshape(geometry.shape))}, and {len(lost)} point(s) in all are further "
            f"off than rounding explains. {mend}"
        )
    x[is_off] = mended
    return x


def read_data(geometry: Geometry, data: Any, name: str, device: torch.device) -> Tensor:
    """Return the user's flat points (n, outer size), checked and on the space."""
    return on_space(geometry, as_rows(geometry, data, name, device), name)


def inner_points(geometry: Geometry, points: Tensor, *, scatter: bool = True) -> Tensor:
    """The inner form (n, N) of the user's flat points. ``scatter`` spreads them over any fibres."""
    if geometry.coordinates:
        x = in_chunks(geometry.inward, points)
        return geometry.scattered(x, Random(0, x.device)) if scatter else x
    return in_chunks(lambda x: geometry.polish(geometry.retract(x)), points)
