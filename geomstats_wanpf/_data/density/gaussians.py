"""Gaussians in charts from any number of points, by sparse expectation-maximisation in batches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import widest_axes
from geomstats_wanpf._chunks import LARGE_CHUNK
from geomstats_wanpf._data.density.pairs import Pairs
from geomstats_wanpf._flows.initialisation.gaussians import (
    FULL_DIM,
    REDUCED_RANK,
    Assignment,
    moved_to,
)
from geomstats_wanpf._flows.initialisation.seeding import round_gaussians, with_basis
from geomstats_wanpf._flows.links import Link, unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Group, Orbits
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.clustering import k_means, squared_distances
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


@dataclass
class GaussianFitter:
    """Fits mixtures to samples whose points are in random order, and each stand for their orbit."""

    geometry: Geometry
    group: Group
    random: Random

    #: The rounds that each move the components all the way to the moments of one batch.
    n_rounds: ClassVar[int] = 16
    #: The same for one component, which only has to carry its chart to the middle of the points.
    n_single_rounds: ClassVar[int] = 4
    #: The pairs that each point is shared among, and the rounds for which they are kept.
    n_pairs: ClassVar[int] = 6
    pair_life: ClassVar[int] = 4
    #: A batch has at least this many points, and this many for each component.
    min_batch: ClassVar[int] = 8192
    batch_per_component: ClassVar[int] = 64
    #: Past this many components, the noise is Student's with `tail` degrees of freedom. Narrow
    #: components then keep to the cores of clusters, and leave outliers to broader fits.
    max_normal_count: ClassVar[int] = 4
    tail: ClassVar[float] = 5.0

    def batch_size(self, count: int) -> int:
        wanted = max(self.min_batch, self.batch_per_component * count)
        return min(wanted, max(self.min_batch // 8, 2 * LARGE_CHUNK // self.geometry.size))

    def fit(self, sample: Particles, count: int, turn: Link | None = None) -> Mixture:
        """After the full rounds, the b-th further batch moves the fit by 1 / b of the way.

        That averages over all the batches, as in the stepwise method of Cappe and Moulines (2009).
        """
        n_batches = math.ceil(len(sample) / self.batch_size(count))
        batch = sample[::n_batches]
        orbits = self.group(batch.x)
        fit = self._start(batch, orbits, count, turn)
        is_single = fit.n_components * orbits.order == 1
        for index in range(self.n_single_rounds if is_single else self.n_rounds):
            if index % self.pair_life == 0:
                pairs = Pairs.likeliest(fit, orbits, self.n_pairs)
            fit = moved_to(fit, self._assignment(fit, pairs, batch.weights))
        total = batch.log_weights.logsumexp(0)
        for index in range(1, n_batches):
            batch = sample[index::n_batches]
            pairs = Pairs.likeliest(fit, self.group(batch.x), self.n_pairs)
            own = batch.log_weights.logsumexp(0)
            total = total.logaddexp(own)
            fit = moved_to(
                fit, self._assignment(fit, pairs, batch.weights), float((own - total).exp())
            )
        fit.provisional = False
        return fit

    def representatives(self, orbits: Orbits, weights: Tensor, *, n_tried: int = 256) -> Tensor:
        """One image (n, N) of each point: the nearest to a place where the points are dense."""
        images = orbits.images
        if orbits.order == 1:
            return images[:, 0]
        tried = images[self.random.distinct(weights, n_tried)]
        gaps = squared_distances(tried[:, 0], tried.flatten(0, 1)).unflatten(1, (len(tried), -1))
        middle = tried[gaps.amin(2).quantile(0.25, dim=1).argmin(), 0]
        return images[torch.arange(len(images)), (images - middle).square().sum(2).argmin(1)]

    def _start(self, batch: Particles, orbits: Orbits, count: int, turn: Link | None) -> Mixture:
        """One component in each cell of a clustering."""
        points = self.representatives(orbits, batch.weights)
        x = unlinked(points, turn)
        cells = k_means(x, count, self.random)
        fit = round_gaussians(self.geometry, x, batch.weights, cells, turn=turn)
        if self.geometry.dim > FULL_DIM:
            u = torch.cat(
                [
                    fit.chart.locate(pose, x[cells == k].T).T
                    for k, pose in enumerate(fit.poses[:, 0])
                ]
            )
            fit = with_basis(fit, self._notable_axes(u, batch.effective_size))
        return moved_to(
            fit, Assignment(points, torch.arange(len(x)).to(cells), cells, batch.weights)
        )

    def _notable_axes(self, u: Tensor, n: float, *, margin: float = 1.1) -> Tensor:
        """The principal axes (dim, r) of rows u that stand out from the noise of n points.

        By Marchenko and Pastur's law, that reaches (1 + sqrt(dim / n))^2 times the mean variance.
        """
        u = u / u.square().mean(0).sqrt().clamp(min=1e-150)
        axes = widest_axes(u, REDUCED_RANK, self.random)
        variances, turn = torch.linalg.eigh((u @ axes).T @ (u @ axes) / len(u))
        is_notable = variances > margin * (1 + math.sqrt(u.shape[1] / n)) ** 2
        return axes @ turn[:, is_notable] if is_notable.any() else torch.eye(len(axes), 1).to(u)

    def _assignment(
        self, fit: Mixture, pairs: Pairs, weights: Tensor, *, min_share: float = 1e-3
    ) -> Assignment:
        """The E step. Student's noise also weighs each pair by its expected precision."""
        squares, log_factors = pairs.preimages(fit)
        dim = self.geometry.dim
        if fit.n_components <= self.max_normal_count:
            shares = (log_factors - squares / 2).softmax(1).nan_to_num()
            masses = shares
        else:
            inflations = 1 + squares / self.tail
            shares = (
                (log_factors - (self.tail + dim) / 2 * inflations.log()).softmax(1).nan_to_num()
            )
            masses = shares / inflations
        kept = shares > min_share
        masses = (masses * weights[:, None])[kept]
        return Assignment(pairs.all_images, pairs.image[kept], pairs.component[kept], masses)
