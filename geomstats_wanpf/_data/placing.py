"""Centring and scaling the unbounded coordinates on data."""

import torch
from torch import Tensor

from geomstats_wanpf._flows.initialisation.covariance import Shrinkage
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


def placed_on(
    geometry: Geometry,
    x: Tensor,
    weights: Tensor,
    *,
    n_points: int = 16384,
    clip_level: float = 0.95,
    thinnest: float = 1e-14,
) -> tuple[Tensor, bool]:
    """Place the coordinates so that inner points x have about unit spread; return their new form.

    They are whitened as far as their correlations exceed noise. Points beyond the quantile
    ``clip_level`` of the distances are drawn in for that, so that outliers count little.
    Also say whether the points fill all the unbounded directions, as far as their number can.
    """
    own = geometry.coordinates
    if own is None:
        return x, True
    own.located = True
    if not len(own.free):
        return x, True
    y = own.unplaced(x)
    sample = Particles.weighted(y[:, own.free], weights)
    free = sample.draw(min(n_points, 4 * len(x)), Random(0, x.device))
    centre = free.median(0).values
    gaps = free - centre
    scales = gaps.abs().quantile(clip_level, dim=0)
    scales = scales.where(scales > 0, gaps.abs().amax(0))
    is_full = bool((scales > thinnest * centre.abs()).all())
    scales = scales.where(scales > 0, 1.0)
    gaps = gaps / scales
    radii = gaps.norm(dim=1, keepdim=True)
    gaps = gaps * (radii.quantile(clip_level) / radii).nan_to_num(1.0).clamp(max=1)
    moments = gaps.T @ gaps / len(gaps)
    deviations = moments.diagonal().sqrt()
    deviations = deviations.where(deviations > 0, 1.0)
    shrinkage = Shrinkage(x.new_full((1, 1), min(sample.effective_size, n_points)))
    own.place(centre, scales[:, None] * shrinkage.root(moments[None], deviations[None])[0])
    x = own.placed(y)
    if len(x) > 2 * len(centre):
        spreads = torch.linalg.svdvals((x - x.mean(0))[:: len(x) // n_points + 1, own.free])
        is_full &= bool(spreads[-1] > thinnest**0.5 * spreads[0])
    return x, is_full
