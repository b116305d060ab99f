"""On a quotient, a user's function must not tell the representatives of one point apart."""

from collections.abc import Callable

import torch
from torch import Tensor

from geomstats_wanpf._calculus import finite_or_zero
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random

#: The functions whose values turn with the representative.
MOVING_ROLES = ("drift", "noise", "diffusion", "symmetry")


def _differ(first: Tensor, second: Tensor, tolerance: float, floor: float = 0.0) -> bool:
    """Whether values at the same points differ by that share of their change between points."""
    is_finite = first.isfinite() & second.isfinite()
    first, second = finite_or_zero(first * is_finite), finite_or_zero(second * is_finite)
    typical = (first - first.median(0).values).abs().mean(0)
    slack = tolerance * (typical + (first.abs() + floor) / 100 + 1e-6 * first.abs().mean())
    # A function that jumps may fall on either side of its step at a point or two.
    return bool(((first - second).abs() > slack).reshape(len(first), -1).any(1).sum() > 1)


@torch.no_grad()
def require_invariant(
    call: Call, geometry: Geometry, x: Tensor, conditions: Tensor, *, tolerance: float = 1e-3
) -> None:
    """Refuse a function whose values at inner points x depend on their representatives."""
    assert geometry.coordinates is not None
    points = geometry.outward(x)
    others = geometry.coordinates.piece.representative(points.flatten(1)).reshape(points.shape)
    if _differ(call(points, conditions), call(others, conditions), tolerance):
        raise ValueError(
            f"{call.role} differs between representatives of one point of the quotient "
            f"{geometry!r}. Write it in invariants, such as the metric's squared_dist or the "
            "products x @ x.mT; or give the total space as the space."
        )


@torch.no_grad()
def require_equivariant(
    name: str,
    fields: Callable[[Tensor], Tensor],
    geometry: Geometry,
    x: Tensor,
    *,
    signed: bool,
    step: float = 1e-5,
    tolerance: float = 1e-2,
) -> None:
    """Refuse vectors (n, k, N) whose images in the quotient depend on the representative.

    Aligning to a fixed base maps a whole fibre to one point, so its derivative gives those images.
    Unless they are ``signed``, only the sum of their outer squares counts, as for a noise.
    """
    images = []
    for points in (x, geometry.scattered(x, Random(7, x.device))):
        moves = fields(points)
        speed = moves.abs().max().clamp(min=1e-300)
        ahead, behind = (
            geometry.aligned(geometry.retract(points[:, None] + h * moves / speed), x[:, None])
            for h in (step, -step)
        )
        rows = (ahead - behind) * (speed / (2 * step))
        images.append(rows if signed else rows.mT @ rows)
    if _differ(images[0], images[1], tolerance, floor=float(speed if signed else speed**2)):
        raise ValueError(
            f"{name} differs between representatives of one point of the quotient {geometry!r}: "
            "it must turn as the point does. Build it from the point, and from invariants; or give "
            "the total space as the space."
        )
