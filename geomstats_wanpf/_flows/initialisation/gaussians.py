"""Fitting Gaussians in charts to weighted points, by expectation-maximisation (EM).

A fit is a `Mixture` with no network and no conditions. `responsibilities` is the E step, `matched`
is the M step, and `refined` alternates them (Dempster, Laird and Rubin 1977).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from geomstats_wanpf._flows.covariance_root import CovarianceRoot
from geomstats_wanpf._flows.flow import RowGroups, no_conditions
from geomstats_wanpf._flows.initialisation.covariance import (
    MIN_VARIANCE,
    Shrinkage,
    from_eigenpairs,
)
from geomstats_wanpf._flows.links import Link, unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.ascent import moved
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.peaks import Peaks
from geomstats_wanpf._random import Random
from geomstats_wanpf._spline import Spline

#: Past this dimension, a covariance is full only within a few directions, and else diagonal.
FULL_DIM = 256
#: The number of those directions.
REDUCED_RANK = 16


def isotropic_gaussians(
    geometry: Geometry,
    poses: Tensor,
    *,
    widths: Tensor,
    weights: Tensor,
    spread: CovarianceRoot,
    turn: Link | None,
) -> Mixture:
    """A fit with a component at each pose, which has the same width in every direction."""
    tables = {
        "poses": poses[:, None],
        "spreads": spread.isotropic(widths)[:, None],
        "roots": weights.sqrt()[:, None],
        "groups": torch.zeros_like(weights, dtype=torch.long),
    }
    random = Random(0, poses.device)
    return Mixture(geometry, Spline([]), tables, spread, turn, width=None, random=random)


def round_spread(geometry: Geometry, like: Tensor) -> CovarianceRoot:
    """The form of covariance for isotropic components. In high dimension it holds no matrix."""
    is_full = geometry.dim <= FULL_DIM
    return CovarianceRoot(geometry.dim, None if is_full else torch.eye(geometry.dim, 1).to(like))


def gaussians_at(
    geometry: Geometry,
    centres: Tensor,
    widths: Tensor,
    weights: Tensor,
    like: Mixture | None = None,
    means: Tensor | None = None,
) -> Mixture:
    """Isotropic components at points, with the link and the form of covariance of ``like``.

    ``means`` are the components' ambient means, if those are known to differ from the centres.
    """
    turn = None if like is None else like.turn
    centres = unlinked(centres, turn)
    spread = round_spread(geometry, centres) if like is None else like.spread
    poses = chart_for(geometry).pose_at(centres, centres if means is None else means)
    return isotropic_gaussians(
        geometry, poses, widths=widths, weights=weights, spread=spread, turn=turn
    )


def gaussians_on(
    geometry: Geometry,
    peaks: Peaks,
    weights: Tensor,
    like: Mixture | None = None,
    *,
    step: float = 0.1,
) -> Mixture:
    """Components with the shapes of ``peaks``. A ``step`` along each axis shows it in the chart."""
    fit = gaussians_at(geometry, peaks.x, peaks.widths, weights, like)
    if not peaks.axes.shape[1] or fit.spread.basis is not None:
        return fit
    moves = torch.cat([torch.zeros_like(peaks.x[:, None]), step * peaks.axes], 1)
    ends = moved(geometry, peaks.x.repeat_interleave(moves.shape[1], 0), moves.flatten(0, 1))
    u = fit.chart.locate(fit.poses[:, 0], unlinked(ends, fit.turn).reshape(moves.shape).mT)
    directions, lengths, _ = torch.linalg.svd((u[..., 1:] - u[..., :1]).nan_to_num(0.0) / step)
    # A move that failed leaves an axis of no length.
    lengths = torch.where(lengths > 1e-15 * lengths[:, :1], lengths, peaks.widths[:, None])
    return fit.replaced(spreads=from_eigenpairs(lengths, directions).flatten(1)[:, None])


def joined(fits: list[Mixture], keep: Tensor | slice = slice(None)) -> Mixture:
    """The components of several fits of one kind, or those of them that ``keep`` selects."""
    tables = {
        name: torch.cat([getattr(fit, name) for fit in fits])[keep]
        for name in ("poses", "spreads", "roots", "trained", "groups")
    }
    return fits[0].replaced(**tables)


def responsibilities(fit: Mixture, x: Tensor) -> Tensor:
    """Each component's share (K, n) of each point. All are zero where no chart reaches."""
    if fit.n_components == 1:
        return x.new_ones(1, len(x))
    chunks = [terms.softmax(0) for terms in fit.log_terms(x, no_conditions(x))]
    return torch.cat(chunks, 1).nan_to_num()


@dataclass
class Assignment:
    """The masses (P,) that some components take of some of the points x (n, N)."""

    x: Tensor
    #: (P,): for each mass, the index of its point, and that of its component.
    point: Tensor
    component: Tensor
    masses: Tensor


class _ChartMoments:
    """The moments of each component's share of a sample, in the component's own chart."""

    def __init__(self, fit: Mixture, assignment: Assignment) -> None:
        self._fit = fit
        x = unlinked(assignment.x, fit.turn)
        point = assignment.point
        groups = RowGroups.of(assignment.component, fit.n_components)
        self._row_component = groups.component
        masses = groups.grouped(assignment.masses)
        #: (K,)
        self.weights = self._total(masses.sum(1))
        #: (G, 1, m): the points' masses, which sum to one in each component.
        self._masses = masses[:, None] / self._by_row(self.weights.clamp(min=1e-300))[:, None, None]
        #: (K, 1). A component with no point gets a tiny number, and so keeps its shape.
        self.n_effective = (1 / self._total(self._masses.square().sum(2))).nan_to_num(posinf=1e-3)
        u = fit.chart.locate(self._by_row(fit.poses[:, 0]), x[groups.grouped(point)].mT)
        #: (K, dim)
        self.means = self._total((self._masses * u).sum(2))
        self._deviations = u - self._by_row(self.means)[:, :, None]

    def _by_row(self, by_component: Tensor) -> Tensor:
        return by_component[self._row_component]

    def _total(self, by_row: Tensor) -> Tensor:
        """Sum over the rows of each component."""
        zeros = by_row.new_zeros(self._fit.n_components, *by_row.shape[1:])
        return zeros.index_add(0, self._row_component, by_row)

    def _covariances(self, deviations: Tensor) -> Tensor:
        return self._total((self._masses * deviations) @ deviations.mT)

    def spreads(self) -> Tensor:
        """The packed roots of the covariances, shrunk toward one variance in each block."""
        u = self._deviations
        spread = self._fit.spread
        shrinkage = Shrinkage(self.n_effective)
        variances = self._total((self._masses * u.square()).sum(2)).clamp(min=MIN_VARIANCE)
        blocks = variances.split(self._fit.chart.blocks, 1)
        pooled = [block.mean(1, keepdim=True).expand_as(block) for block in blocks]
        scales = torch.cat(pooled, 1).sqrt()
        if spread.basis is None:
            return shrinkage.root(self._covariances(u), scales).flatten(1)
        scales = shrinkage.diagonal_root(variances, scales)
        y = spread.basis.T @ (u / self._by_row(scales)[:, :, None])
        inner = shrinkage.root(self._covariances(y), scales.new_ones(len(scales), spread.rank))
        return spread.pack(inner, scales)


def matched(fit: Mixture, sample: Particles, shares: Tensor, *, min_share: float = 1e-3) -> Mixture:
    """Move each component to the moments of its ``shares`` (K, n) of the sample.

    It ignores the points of which it has less than ``min_share``.
    """
    component, point = (shares > min_share).nonzero().T
    masses = shares[component, point] * sample.weights[point]
    return moved_to(fit, Assignment(sample.x, point, component, masses))


def moved_to(
    fit: Mixture, assignment: Assignment, rate: float = 1.0, *, few_points: float = 4.0
) -> Mixture:
    """Move each component toward the moments of its masses, by the share ``rate`` of the way.

    With fewer effective points than ``few_points``, a component mostly keeps the shape that it had.
    """
    moments = _ChartMoments(fit, assignment)
    spreads = moments.spreads()
    trust = rate / (1 + (few_points / moments.n_effective).square())
    weights = fit.roots[:, 0].square().lerp(moments.weights / moments.weights.sum(), rate)
    return fit.replaced(
        poses=fit.chart.moved(fit.poses[:, 0], rate * moments.means)[:, None],
        spreads=fit.spreads[:, 0].lerp(spreads, trust)[:, None],
        roots=weights.sqrt()[:, None],
    )


def _completed(fit: Mixture, sample: Particles, random: Random, *, max_ratio: int = 8) -> Particles:
    """Add the points that a boundary has cut off, as the fit itself expects them to be.

    They weigh at most ``max_ratio`` times as much as the sample.
    """
    x, _, inside = fit.attempt(len(sample), no_conditions(sample.x), random, even=True)
    weight = 1 / max(float(inside.sum()), len(x) / max_ratio)
    missing = x[~inside]
    weights = torch.cat([sample.weights, torch.full_like(missing[:, 0], weight)])
    return Particles.weighted(torch.cat([sample.x, missing]), weights)


def refined(
    fit: Mixture, sample: Particles, n_rounds: int, *, boundary_slowdown: int = 4
) -> Mixture:
    """Run rounds of EM.

    At a reflecting boundary the Gaussians are truncated, and each round imputes the points beyond
    it. That converges slowly, so the rounds are multiplied by ``boundary_slowdown``.
    """
    truncated = fit.is_truncated
    if truncated:
        n_rounds *= boundary_slowdown
    random = Random(0, sample.x.device)
    for _ in range(n_rounds):
        whole = _completed(fit, sample, random) if truncated else sample
        fit = matched(fit, whole, responsibilities(fit, whole.x))
    return fit


def log_likelihoods(
    fit: Mixture, x: Tensor, *, floor_depth: float = 10, extra_dim: int = 8
) -> Tensor:
    """The log density at each point, floored so that no one point decides between fits.

    The floor lies floor_depth sqrt(dim + extra_dim) below the median.
    """
    log_density = fit.log_prob if fit.is_truncated else fit.log_density
    values = log_density(x, no_conditions(x))
    median = values.nan_to_num(neginf=math.nan).nanmedian().nan_to_num(-1e300)
    return values.clamp(min=median - floor_depth * math.sqrt(fit.geometry.dim + extra_dim))


def likeliest(fits: list[Mixture], sample: Particles) -> Mixture:
    """The fit under which the sample has the highest mean log likelihood."""
    return max(fits, key=lambda fit: float(sample.weights @ log_likelihoods(fit, sample.x)))


def overlaps(fit: Mixture, sample: Particles, *, min_overlap: float = 0.01) -> Tensor:
    """Which pairs (K, K) of components share over ``min_overlap`` of the lighter one's mass."""
    shares = responsibilities(fit, sample.x)
    weights = shares @ sample.weights
    lighter = torch.minimum(weights, weights[:, None])
    return (shares * sample.weights) @ shares.T > min_overlap * lighter


def modes_of(linked: Tensor) -> Tensor:
    """The mode (K,) of each component. A mode is a connected part of the graph of `overlaps`."""
    labels = connected_components(linked.cpu().numpy())[1]
    return torch.as_tensor(labels, dtype=torch.long, device=linked.device)
