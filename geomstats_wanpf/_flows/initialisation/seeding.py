"""The Gaussians that expectation-maximisation starts from: one for each cell of a clustering."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from geomstats_wanpf._calculus import widest_axes
from geomstats_wanpf._flows.covariance_root import CovarianceRoot
from geomstats_wanpf._flows.initialisation.covariance import MIN_VARIANCE
from geomstats_wanpf._flows.initialisation.gaussians import (
    FULL_DIM,
    REDUCED_RANK,
    isotropic_gaussians,
    matched,
    round_spread,
)
from geomstats_wanpf._flows.links import Link, unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.clustering import group_sums
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


def seeded(
    geometry: Geometry,
    sample: Particles,
    cells: Tensor,
    *,
    turn: Link | None,
    force: Callable[[Tensor], Tensor],
    random: Random,
    n_forces: int = 64,
) -> Mixture:
    """Fit one component to each of the ``cells`` (n,) of the sample.

    In high dimension, the force at ``n_forces`` points chooses the directions in which the
    covariances are full.
    """
    x = unlinked(sample.x, turn)
    start = round_gaussians(geometry, x, sample.weights, cells, turn=turn)
    if geometry.dim > FULL_DIM:
        few = sample.x[:n_forces]
        poses = start.poses[cells[: len(few)], 0]
        start = with_basis(start, _anisotropic_axes(geometry, poses, few, force(few), random))
    return matched(start, sample, torch.nn.functional.one_hot(cells).T.to(x))


def round_gaussians(
    geometry: Geometry, x: Tensor, weights: Tensor, cells: Tensor, *, turn: Link | None
) -> Mixture:
    """An isotropic component on each of the ``cells`` (n,) of points whose link is undone."""
    count = int(cells.max()) + 1

    def totals(values: Tensor) -> Tensor:
        return group_sums(values, cells, count)

    masses = totals(weights)
    means = totals(weights[:, None] * x) / masses[:, None]
    centres = _centres(geometry, means, x, cells)
    squares = totals(weights * (x - centres[cells]).square().sum(1)) / masses
    # A cell of one point has no width, and would be an atom. So each also counts a typical point.
    squares = squares + (masses @ squares) * totals(weights.square()) / masses.square()
    widths = (squares / geometry.dim).clamp(min=MIN_VARIANCE).sqrt()
    start = isotropic_gaussians(
        geometry,
        chart_for(geometry).pose_at(centres, means),
        widths=widths,
        weights=masses,
        spread=round_spread(geometry, centres),
        turn=turn,
    )
    start.provisional = True
    return start


def with_basis(fit: Mixture, basis: Tensor) -> Mixture:
    """Isotropic components in high dimension, whose covariances may become full in a basis."""
    spread = CovarianceRoot(fit.geometry.dim, basis)
    return fit.with_spread(spread, spread.isotropic(fit.spreads[:, 0, -1])[:, None])


def _centres(geometry: Geometry, means: Tensor, x: Tensor, cells: Tensor) -> Tensor:
    """Retract each cell's ambient mean. Where that fails, take the cell's nearest point."""
    order = (x - means[cells]).square().sum(1).argsort()
    ranks = torch.arange(len(x)).to(cells)
    first = cells.new_full((len(means),), len(x)).scatter_reduce(0, cells[order], ranks, "amin")
    nearest = x[order[first]]
    # A mean may lie where the retraction is singular, such as the middle of a sphere.
    centres, found = geometry.settle(means.lerp(nearest, 1e-6))
    return geometry.polish(torch.where(found[:, None], centres, nearest))


def _anisotropic_axes(
    geometry: Geometry, poses: Tensor, x: Tensor, forces: Tensor, random: Random
) -> Tensor:
    """The directions of a chart in which the forces at x are furthest from radial.

    An isotropic law has radial forces. Unlike moments, forces show this with no sampling noise.
    """
    chart = chart_for(geometry)
    with torch.enable_grad():
        u = chart.locate(poses, x[..., None]).requires_grad_()
        (slopes,) = torch.autograd.grad(chart.to_points(poses, u)[0], u, forces[..., None])
    u = u.detach()[..., 0]
    slopes = slopes[..., 0]
    radial = (u * slopes).sum(1, keepdim=True) / u.square().sum(1, keepdim=True).clamp(min=1e-300)
    return widest_axes(slopes - radial * u, REDUCED_RANK, random)
