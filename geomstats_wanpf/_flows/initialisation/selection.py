"""Choosing how many components to fit, by the likelihood of held-out points."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from geomstats_wanpf._flows.conditional_scale import ConditionalScale
from geomstats_wanpf._flows.flow import Region, no_conditions
from geomstats_wanpf._flows.initialisation.gaussians import (
    joined,
    likeliest,
    log_likelihoods,
    modes_of,
    overlaps,
    refined,
    responsibilities,
)
from geomstats_wanpf._flows.initialisation.links import find_link
from geomstats_wanpf._flows.initialisation.seeding import seeded
from geomstats_wanpf._flows.links import Link, unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.clustering import k_means, ward_k_means
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


def points_for(count: int, dim: int) -> int:
    """How many points determine ``count`` components well."""
    ample = ComponentSelector.surplus * count * ComponentSelector.points_per_component(dim)
    return max(ComponentSelector.min_points, ample)


def _renumbered(cells: Tensor) -> Tensor:
    """Number the cells that have points from zero, with no gaps."""
    return cells.unique(return_inverse=True)[1]


def _shells(
    x: Tensor,
    weights: Tensor,
    count: int,
    *,
    inner_level: float = 0.1,
    outer_level: float = 0.97,
    heavy_ratio: float = 5.0,
) -> Tensor | None:
    """Cut heavy tails into concentric cells, where a few scales do what many tiles would.

    The cells are even in the log of the distance from the median, between its quantiles at
    ``inner_level`` and ``outer_level``. Return None unless the outer one exceeds ``heavy_ratio``
    times the median distance. For a Gaussian, that ratio is at most about 3.
    """
    distances, order = (x - x.median(0).values).norm(dim=1).sort()
    cumulative = weights[order].cumsum(0)

    def quantile(level: float) -> Tensor:
        return distances[(cumulative < level).sum()]

    inner = quantile(inner_level)
    outer = quantile(outer_level)
    if not outer > heavy_ratio * quantile(0.5) > 0:
        return None
    places = (distances / inner).clamp(min=1).log() / (outer / inner).log()
    cells = (count * places.nan_to_num(0.0)).long().clamp(max=count - 1)
    return _renumbered(cells[order.argsort()])


class ComponentSelector:
    """Fits mixtures of Gaussians of growing size, for as long as held-out points gain from it.

    ``force`` gives the drift at points, which shows a law's structure in high dimension.
    ``least`` is the fewest components that `best` tries. They are truncated to any ``region``.
    """

    #: The numbers of components that are tried.
    counts: tuple[int, ...] = (1, 3, 8, 24, 64, 128)
    #: The fewest components for a law that one chart cannot cover.
    min_partial_count: int = 24
    #: Each tripling of the components must gain this log likelihood for each dimension,
    gain_per_dimension: float = 0.005
    #: and this for each block of the chart. The normalizing flow makes up a smaller gap.
    gain_per_block: float = 0.03
    #: Past this many modes, clustering is apt to join two of them.
    many_modes: int = 8
    #: A component needs this many effective points for each dimension, and for two more.
    points_per_dimension: int = 3
    #: Candidates are fitted to this many times the points that they need,
    surplus: int = 4
    #: and to at least this many. No more than this many are held out.
    min_points: int = 4096
    #: The share of a small sample that is held out.
    held_out_share: float = 1 / 4
    #: The rounds of expectation-maximisation for a candidate.
    n_rounds: int = 5
    #: The rounds for a single component, and the last ones for the chosen fit.
    n_last_rounds: int = 2
    #: Those last rounds, and the test of a single chart, take this many times the usual points.
    thorough_factor: int = 4
    #: The weight that a fit's components keep when it grows.
    old_share: float = 0.1

    def __init__(
        self,
        geometry: Geometry,
        force: Callable[[Tensor], Tensor],
        random: Random,
        least: int = 1,
        region: Region | None = None,
    ) -> None:
        self.region = region
        self._geometry = geometry
        self._force = force
        self._random = random
        self._min_count = least
        chart = chart_for(geometry)
        self._n_blocks = len(chart.blocks)
        self._has_partial_charts = not chart.is_global
        #: Multiplies the rounds. Components that overlap settle slowly, which shows as ripples.
        self.patience = 1
        #: A link that `best` tries, and forgets if it does not serve.
        self.hierarchy: ConditionalScale | None = None

    def at(self, unit: Tensor) -> ComponentSelector:
        """The selector for one place (1, C), whose fits have no conditions of their own."""
        region = self.region
        if region is None:
            return self
        other = copy.copy(self)
        other.region = lambda x, _: region(x, unit)
        return other

    @classmethod
    def points_per_component(cls, dim: int) -> int:
        """The fewest effective points that determine one component."""
        return cls.points_per_dimension * (dim + 2)

    def best(
        self, sample: Particles, first: int = 1, hint: int = 1, room: float = math.inf
    ) -> Mixture:
        """Try counts from ``first`` on, until one that is at least ``hint`` brings nothing.

        ``room`` is the most log likelihood that more components could gain, if that is known.
        """
        dim = self._geometry.dim
        sample = sample.thinned(points_for(self.counts[-1], dim), self._random)
        n_held_out = min(int(self.held_out_share * len(sample)), self.min_points)
        held_out = sample[:n_held_out]
        training = sample[n_held_out:]
        max_count = sample.effective_size / self.points_per_component(dim)
        if self._needs_more_charts(sample):
            self._min_count = self.min_partial_count
        first = max(self._min_count, min(first, max(1, int(max_count))))
        fit = self.with_count(training, first, turn=None)
        if not n_held_out:
            return fit

        for turn in self._links(training):
            # A link may do the work of many components, so the count starts again.
            for count in sorted({self._min_count, first}):
                linked = self.with_count(training, count, turn)
                if not self._is_better(fit, than=linked, held_out=held_out):
                    if count < first:
                        room = math.inf
                    fit = linked
                    first = count
                    break
        if not isinstance(fit.turn, ConditionalScale):
            self.hierarchy = None

        for count in [count for count in self.counts if first < count <= max_count]:
            if room < self._required_gain(count, fit, held_out):
                break
            larger = self.with_count(training, count, fit.turn)
            if self._is_better(larger, than=fit, held_out=held_out):
                fit = larger
            elif count >= hint:
                break
        n_points = self.thorough_factor * points_for(fit.n_components, dim)
        return refined(fit, sample[:n_points], self.patience * self.n_last_rounds)

    def likelihood(self, sample: Particles, count: int) -> float:
        """The mean log likelihood of half of the sample, under a fit to the other half."""
        sample = sample.thinned(2 * self.min_points, self._random)
        half = len(sample) // 2
        fit = self.with_count(sample[half:], count, turn=None)
        return float(log_likelihoods(fit, sample.x[:half]).mean())

    def _links(self, sample: Particles) -> list[Link]:
        """The links to try. A later one is preferred, unless it fits worse."""
        if self._geometry.reflects:
            return []  # A link would carry points across the boundary.
        links: list[Link | None] = [find_link(self._geometry, sample)]
        if self.hierarchy is not None:
            opened = Particles.weighted(unlinked(sample.x, self.hierarchy), sample.weights)
            links.append(self.hierarchy.after(find_link(self._geometry, opened)))
        return [link for link in links if link is not None]

    def with_count(self, sample: Particles, count: int, turn: Link | None) -> Mixture:
        """Fit ``count`` components, from clusters or, if that is likelier, from shells."""
        sample = sample[: points_for(count, self._geometry.dim)]
        x = unlinked(sample.x, turn)
        cluster = ward_k_means if count > self.many_modes else k_means
        fit = self._fitted(sample, cluster(x, count, self._random), turn)
        if count == 1 or self._has_partial_charts:
            return fit
        shells = _shells(x, sample.weights, count)
        if shells is None:
            return fit
        return likeliest([fit, self._fitted(sample, shells, turn)], sample)

    def grown(self, fit: Mixture, sample: Particles, count: int) -> Mixture:
        """Add new components to a fit, up to ``count``.

        Narrow components leave gaps where points are few, so the old ones stay beneath them.
        """
        finer = self.with_count(sample, count - fit.n_components, fit.turn)
        new = finer.replaced(roots=finer.roots * (1 - self.old_share) ** 0.5)
        old = fit.replaced(roots=fit.roots * self.old_share**0.5)
        return joined([new, old])

    def by_mode(self, fit: Mixture, sample: Particles, count: int) -> Mixture:
        """Fit again, with ``count`` components in each of the modes that ``fit`` shows."""
        n_points = points_for(count * fit.n_components, fit.geometry.dim)
        sample = sample.thinned(n_points, self._random)
        component_modes = modes_of(overlaps(fit, sample))
        modes = component_modes[responsibilities(fit, sample.x).argmax(0)]
        cells = torch.zeros_like(modes)
        for mode in modes.unique():
            inside = modes == mode
            cells[inside] = mode * count + k_means(sample.x[inside], count, self._random)
        return self._fitted(sample, _renumbered(cells), fit.turn)

    def _fitted(self, sample: Particles, cells: Tensor, turn: Link | None) -> Mixture:
        """Run expectation-maximisation from one component in each cell."""
        fit = seeded(
            self._geometry, sample, cells, turn=turn, force=self._force, random=self._random
        ).within(self.region)
        n_rounds = self.patience * self.n_rounds if fit.n_components > 1 else self.n_last_rounds
        return refined(fit, sample, n_rounds)

    def _needs_more_charts(self, sample: Particles) -> bool:
        """Whether few components are still allowed, though one chart misses some of the points."""
        if not self._has_partial_charts or self._min_count >= self.min_partial_count:
            return False
        fit = self.with_count(sample, count=1, turn=None)
        fit.provisional = False
        x = sample.x[: self.thorough_factor * self.min_points]
        return not fit.log_density(x, no_conditions(x)).isfinite().all()

    def _required_gain(self, count: int, fit: Mixture, held_out: Particles) -> float:
        """The mean log likelihood that ``count`` components must gain, to replace ``fit``."""
        n_modes = 1
        if fit.n_components > 1:
            n_modes += int(modes_of(overlaps(fit, held_out)).max())
        gain = self.gain_per_dimension * self._geometry.dim
        # With about a component to a mode, some are likely to straddle two. No flow can mend that,
        # so less is asked then.
        if n_modes <= max(self.many_modes, fit.n_components / 2):
            gain += self.gain_per_block * self._n_blocks
        n_triplings = max(1.0, math.log(count / fit.n_components, 3))
        return n_triplings * gain

    def _is_better(self, fit: Mixture, *, than: Mixture, held_out: Particles) -> bool:
        """Whether a fit gains what is required of its size, with a standard error to spare."""
        gains = log_likelihoods(fit, held_out.x) - log_likelihoods(than, held_out.x)
        gain = held_out.weights @ gains
        error = (held_out.weights * (gains - gain)).norm()
        return bool(gain > self._required_gain(fit.n_components, than, held_out) + error)
