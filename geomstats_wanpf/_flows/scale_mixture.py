"""A mixture of flows whose noise is drawn at one of several scales."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._chunks import LARGE_CHUNK, SMALL_CHUNK, row_slices
from geomstats_wanpf._flows.flow import RowGroups, no_conditions, pick_components
from geomstats_wanpf._flows.links import unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Orbits
from geomstats_wanpf._montecarlo.clustering import squared_distances
from geomstats_wanpf._random import Random


@dataclass
class Extents:
    """Where the Gaussians of a mixture lie, and how wide they are, in ambient coordinates."""

    #: (K, N), with any link undone.
    centres: Tensor
    #: (K, dim): the deviations along the principal axes, largest first.
    deviations: Tensor
    #: (K,): the log of each component's term of the density, at its centre.
    log_peaks: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, mixture: Mixture, *, step: float = 0.1) -> Extents:
        """Measure them by a ``step`` of the noise along each of its axes."""
        dim = mixture.noise_size
        poses = mixture.poses[:, 0]
        noise = torch.nn.functional.pad(step * eye(dim, poses), (1, 0)).expand(len(poses), -1, -1)
        x = mixture.chart.to_points(poses, mixture.spread(noise, mixture.spreads[:, 0]))[0]
        deviations = torch.linalg.svdvals((x[..., 1:] - x[..., :1]) / step).clamp(min=1e-150)
        log_weights = mixture.weights(no_conditions(poses))[0].log()
        log_volumes = deviations.log().sum(1) + dim / 2 * math.log(2 * math.pi)
        return cls(x[..., 0], deviations, log_weights - log_volumes)


@dataclass
class ScaleMixture:
    """q(x) = sum_k sum_s w_k share_s N(z_k; scale_s^2) |dz_k/dx|, for the noise z_k behind x.

    A scale mixture of normal laws can have any sharp peak or heavy tail, as Student's t does. All
    the scales share one inversion of the flow, so they cost little.
    """

    mixture: Mixture
    #: (S,)
    scales: Tensor
    #: (S,). They need not sum to one.
    shares: Tensor
    #: (K,): the largest scale of each component. A wider one would pile up where its chart closes.
    limits: Tensor

    #: With networks, or at most this many components, all are evaluated at every point.
    few_components: ClassVar[int] = 16
    #: Otherwise a term is skipped if a bound on its log lies this far below the rest of the sum.
    negligible: ClassVar[float] = 12.0
    #: A log Jacobian counts up to this, plus the dimension, above its value at the middle. The
    #: mass that is left out so is about a millionth at most.
    max_stretch: ClassVar[float] = 12.0

    @cached_property
    def _extents(self) -> Extents:
        return Extents.of(self.mixture)

    @cached_property
    def _normal_laws(self) -> tuple[Tensor, Tensor]:
        """The log normaliser, and half of the precision, of each component's noise: both (K, S)."""
        scales = self.scales.minimum(self.limits[:, None])
        constants = self.mixture.noise_size * (math.sqrt(2 * math.pi) * scales).log()
        return constants, 0.5 / scales.square()

    @cached_property
    @torch.no_grad()
    def _ceilings(self) -> Tensor:
        """The most (K,) that the log Jacobian of each component counts for.

        Where a chart closes up it is infinite, and a wide component would have a spike there.
        """
        mixture = self.mixture
        every = torch.arange(mixture.n_components, device=self.scales.device)
        unit = no_conditions(self.scales)
        noise = self.scales.new_zeros(len(every), 1, mixture.noise_size)
        middles = mixture.map_noise(every, unit, noise)[0][:, 0]
        at_middles = mixture.own_preimages(middles, every, unit)[1]
        return (
            at_middles.nan_to_num(math.inf, neginf=math.inf) + self.max_stretch + mixture.noise_size
        )

    def log_terms(self, x: Tensor, component: Tensor) -> Tensor:
        """For points (P, N) with a component each, the terms (P, S) of q but for the shares."""
        squares, log_factors = self.mixture.own_preimages(x, component, no_conditions(x))
        constants, halved_precisions = self._normal_laws
        terms = log_factors.minimum(self._ceilings[component])[:, None] - constants[component]
        return torch.addcmul(terms, squares[:, None], halved_precisions[component], value=-1)

    def _counting(self, x: Tensor, log_rest: Tensor) -> Tensor:
        """Which components (K, n) can add to the sums ``log_rest`` (n,) at the points.

        A term falls off at least as a Gaussian in the ambient distance, whose deviation is its own
        largest. That variance is doubled, to allow for the chart's distortion.
        """
        if self.mixture.n_components <= self.few_components or self.mixture.is_trainable:
            return x.new_ones(self.mixture.n_components, len(x), dtype=torch.bool)
        own = self._extents
        scales = self.scales.minimum(self.limits[:, None])
        variances = 2 * (own.deviations[:, :1] * scales).square()
        heights = (
            own.log_peaks[:, None] + self.shares.log() - self.mixture.noise_size * scales.log()
        )
        # The bound D^2 < 2 v_s (height_s - rest), for any scale s, is widened to a single line.
        level = float(log_rest.median()) - self.negligible
        reach = (2 * variances * (heights - level).clamp(min=0)).amax(1)
        depth = (level + self.negligible - log_rest).clamp(min=0)
        growth = 2 * variances.amax(1)
        x = unlinked(x, self.mixture.turn)
        counting = x.new_empty(len(reach), len(x), dtype=torch.bool)
        for some in row_slices(len(reach), max(1, SMALL_CHUNK // len(x))):
            distances = squared_distances(own.centres[some], x)
            counting[some] = distances.addr_(growth[some], depth, alpha=-1) <= reach[some, None]
        return counting

    def added(self, log_rest: Tensor, orbits: Orbits, *, max_pairs: int = 2**24) -> Tensor:
        """Add the sum of q over each of n orbits to sums whose logs (n,) are given."""
        order = orbits.order
        width = self.mixture.row_width(False) + len(self.scales)
        sums = []
        for rows in row_slices(
            len(orbits), max(1, max_pairs // (order * self.mixture.n_components))
        ):
            x = orbits.images[rows].flatten(0, 1)
            log_jacobians = orbits.log_jacobians[rows].reshape(-1, 1)
            rest = log_rest[rows]
            needed = rest.repeat_interleave(order) - log_jacobians[:, 0]
            pairs = self._counting(x.detach(), needed.detach()).nonzero()
            for some in row_slices(len(pairs), max(1, LARGE_CHUNK // (2 * width))):
                component, point = pairs[some].T
                terms = self.log_terms(x[point], component) + self.shares.log()
                rest = _log_index_add(rest, point // order, terms + log_jacobians[point])
            sums.append(rest)
        return torch.cat(sums)

    def attempt(self, n: int, random: Random) -> tuple[Tensor, Tensor]:
        """Return n points, and a mask of those inside their charts."""
        mixture = self.mixture
        unit = no_conditions(self.scales)
        component = pick_components(mixture.weights(unit), n, random)
        scales = self.scales[random.choose(self.shares, n)].minimum(self.limits[component])
        groups = RowGroups.of(component, mixture.n_components, rows_per_component=1)
        noise = random.normal(len(groups), groups.length, mixture.noise_size)
        x, found = mixture.map_noise(
            groups.component, unit, noise * groups.grouped(scales)[..., None]
        )
        return groups.ungrouped(x), groups.ungrouped(found)


def _log_index_add(log_sums: Tensor, index: Tensor, log_terms: Tensor) -> Tensor:
    """Add rows of terms (P, S) to the sums at ``index`` (P,), all of them given by their logs."""
    shifts = log_sums.detach().scatter_reduce(0, index, log_terms.detach().amax(1), "amax")
    added = (log_terms - shifts[index, None]).exp().sum(1)
    return (log_sums - shifts).exp().index_add(0, index, added).log() + shifts
