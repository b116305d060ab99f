"""Finding jumps and walls in a log density, with no derivative."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._calculus import norm
from ._geometry.geometry import Geometry

#: Each zoom keeps a quarter of a segment, so these leave 6e-8 of it.
_N_ZOOMS = 12
EVALUATIONS_A_SEGMENT = 2 + 3 * _N_ZOOMS
#: A smaller jump biases no mean by as much as the check can see.
_LEAST_JUMP = 1e-3
#: Steps of this relative size are the rounding of single precision.
_ROUNDING = 2e-6
#: A jump is a change this many times that of the neighbouring quarters; a cusp's is less.
_CONTRAST = 30
#: A retraction is taken to be continuous within this share of the manifold's length.
_REACH = 0.7


@torch.no_grad()
def find_jump(
    geometry: Geometry, log_density: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor
) -> Tensor | None:
    """Return a point where the function jumps or is infinite, or None if none is seen.

    Segments lead from ``starts`` toward ``ends``. Zooming in on the quarter that changes least
    like the others makes a slope or a kink fade away, and leaves a jump as large as it was.
    """
    along = geometry.tangent(ends - starts, starts)
    along = along * (_REACH * geometry.length / norm(along).clamp(min=1e-300)).clamp(max=1)

    def at(places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, found = geometry.settle(starts[:, None] + places[..., None] * along[:, None])
        return x, found.all(1), log_density(x.flatten(0, 1)).reshape(places.shape)

    low, length = starts.new_zeros(len(starts), 1), 1.0
    x, valid, outer = at(torch.cat([low, low + 1], 1))
    for _ in range(_N_ZOOMS):
        length /= 4
        x, found, inner = at(low + length * low.new_tensor([1, 2, 3]))
        values, valid = torch.cat([outer[:, :1], inner, outer[:, 1:]], 1), valid & found
        if values.isinf().any():
            return x[values.isinf().any(1)][0, 1]
        changes = values.diff(dim=1)
        oddness = (changes - changes.median(1, keepdim=True).values).abs()
        oddest = oddness.argmax(1, keepdim=True)
        low, outer = low + length * oddest, values.gather(1, torch.cat([oddest, oddest + 1], 1))
    largest, second = oddness.topk(2, 1).values.T
    least = (_ROUNDING * outer.abs().amin(1)).clamp(min=_LEAST_JUMP)
    jumps = valid & (largest > least) & (largest > _CONTRAST * second)
    return x[jumps][0, 1] if jumps.any() else None
