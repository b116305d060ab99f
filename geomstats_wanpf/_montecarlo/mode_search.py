"""The search for a law's peaks: rounds of climbs, until new starts find nothing new."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.ascent import Ascent, Summits, moved
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.peaks import Peaks, PeakShapes, same_hill
from geomstats_wanpf._montecarlo.scatter import Scatter
from geomstats_wanpf._montecarlo.survey import Survey, Surveyor
from geomstats_wanpf._montecarlo.uniform import BurnIn
from geomstats_wanpf._montecarlo.weights import NO_DENSITY


class ModeSearch:
    """Multistart optimisation of one Gibbs law, at the place ``unit`` (1, C).

    Each round surveys the law at many points: of the reference law, around the user's origin at
    many scales, and around the known peaks and their images. Climbs start from those that stand
    out. The counts below are for an ``effort`` of one.
    """

    #: The climbs of a round. It is divided by the root of the evaluations that a gradient takes.
    n_climbs: int = 96
    #: Under a cap on evaluations, the share of what is left that a round may take.
    round_share: float = 1 / 6
    #: The points along the axes through the known peaks, as a share of a round's other points.
    axis_share: float = 1 / 2
    #: The search ends after this many rounds in a row with no new heavy peak, ...
    patience: int = 2
    #: ... or after this many in all.
    max_rounds: int = 10
    #: A peak is heavy if its mass is at least this share of the heaviest one's.
    heavy_share: float = 1e-4
    #: Down to this share, a climb with a long memory tests whether it lies beside a fitted mode.
    light_share: float = 1e-6
    long_memory: int = 32
    #: Peaks are dropped if they are lighter than the heaviest by this, in logs, ...
    negligible: float = 30.0
    #: ... and at most this many are kept.
    max_peaks: int = 128
    #: The evaluations that may go to the shapes of a round's new peaks, of which the highest ...
    max_shaping_cost: int = 2**13
    #: ... few are shaped at any cost.
    min_shaped: int = 8
    #: A summit is part of a higher peak if that peak's Gaussian is within this of it, in logs.
    explained_gap: float = 1.0
    #: A funnel's density may rise all the way to the edge of floating point, but is narrower there.
    neck_width: float = 1e-6
    #: Summits whose logs differ by less than this are of one height.
    height_gap: float = 1e-2
    #: A symmetry can make a whole ridge of summits. So many of them stand for it.
    n_on_ridge: int = 8
    #: The climbs on whose way the bulk of a hierarchy is sought.
    n_retraced: int = 2
    #: A summit is on a ridge if, after a push of this many deviations, ...
    push: float = 0.5
    #: ... its climb ends as high, but this many deviations away.
    least_slide: float = 0.1

    def __init__(self, equation: Equation, unit: Tensor, effort: float, context: Context) -> None:
        self._equation = equation
        self._geometry = equation.geometry
        self._context = context
        self._random = context.random
        self._at = equation.box.from_unit(unit)
        self._effort = effort
        self._ascent = Ascent(equation, self._at)
        self._shapes = PeakShapes(equation, self._at, context.random)
        self._scatter = Scatter(equation.geometry, context.random)
        self.surveyor = Surveyor(equation, self._at, effort, context.random)
        #: The peaks that have been found so far, heaviest first.
        self.peaks = self._shapes(equation.trial[0][:0], equation.trial[0][:0, 0])
        self._is_covered: Callable[[Tensor, Tensor], Tensor] | None = None
        self._ridge_heights = self.peaks.log_density
        self.n_climbs_made = 0
        #: Points on the way of the last round's highest climbs.
        self._waypoints = self.peaks.x
        #: The rounds in a row that have found no new heavy peak.
        self._n_idle = 0
        self._n_rounds_left = math.ceil(self.max_rounds * effort)

    def first_round(self, *hints: Tensor) -> ImportanceSample:
        """Climb from a survey, from ``hints`` and from the user's start. Return the survey."""
        survey, log_reference = self._survey()
        starts = [self.surveyor.starts(survey, self._round_size, self.heavy_peaks), *hints]
        if self._context.start is not None:
            starts.append(self._context.start)
        self.add_climbs(torch.cat(starts), may_refuse=True)
        return ImportanceSample.of_reference(survey.x, survey.log_density, log_reference)

    def add_bulk(self, *, n_draws: int = 64, margin: float = 2.0) -> None:
        """Count a Gaussian that is on no summit as a peak, if it outweighs those by a ``margin``.

        A hierarchical law has its summits down a funnel's neck, far from nearly all of its mass.
        The mean log weight of ``n_draws`` bounds a Gaussian's log mass from below.
        """
        geometry = self._geometry
        if not len(geometry.free):
            return
        found = self._bulk_candidates()
        if not 0 < n_draws * len(found) < self._equation.budget.left:
            return
        index = torch.arange(len(found), device=found.x.device).repeat_interleave(n_draws)
        x = moved(geometry, found.x[index], found.offsets(index, geometry, self._random))
        mean_logs = self._equation.log_density(x, self._at).reshape(-1, n_draws).mean(1)
        found = replace(found, log_density=mean_logs + geometry.dim / 2)
        bulk = found[found.log_masses(geometry.dim).argmax()[None]]
        if (bulk.log_masses(geometry.dim) > self.peaks.log_masses(geometry.dim) + margin).all():
            self.peaks = bulk.joined(self.peaks)

    def _bulk_candidates(self) -> Peaks:
        """On a flat space, the coordinates are placed on a variational fit, which is in the bulk.

        Elsewhere, the best climbs pass it on their way, as in Pathfinder (Zhang et al. 2022).
        """
        dim = self._geometry.dim
        if dim > len(self._geometry.free):
            return self.shaped(self._waypoints)
        origin = self.peaks.x.new_zeros(1, dim)
        axes = eye(dim, origin)[None, : self.peaks.axes.shape[1]]
        return Peaks(origin, origin[:, 0], 1 + origin[:, 0], axes)

    def accept_fit(self, is_covered: Callable[[Tensor, Tensor], Tensor], kept: Peaks) -> None:
        """Go on from the ``kept`` peaks, and from now on ignore summits that a fit of them covers.

        Climbs stop all along a curved ridge, and only a fit of the law shows that to be one mode.
        """
        self._is_covered = is_covered
        others = self.peaks.other_than(kept)
        self.peaks = kept.joined(self._uncovered(others[~is_covered(others.x, others.log_density)]))

    def _uncovered(self, peaks: Peaks) -> Peaks:
        """Drop those that have some mass, but from which a longer climb leads into the fit."""
        dim = self._geometry.dim
        if self._is_covered is None or not len(peaks):
            return peaks
        least = self.peaks.log_masses(dim).max() + math.log(self.light_share)
        is_dropped = peaks.log_masses(dim) > least
        if is_dropped.any():
            ascent = replace(self._ascent, memory=self.long_memory)
            ends = ascent.climb(self._pushed(peaks[is_dropped]))
            is_dropped[is_dropped.clone()] = self._is_covered(ends.x, ends.log_density)
        return peaks[~is_dropped]

    def until_settled(self) -> Peaks:
        """Take more rounds, until they find no new heavy peak or the evaluations run short."""
        patience = math.ceil(self.patience * min(1.0, self._effort))
        while self._equation.has_force and self._n_idle < patience and self._n_rounds_left > 0:
            self._n_idle = 0 if self.another_round() else self._n_idle + 1
            self._n_rounds_left -= 1
        return self.peaks

    def another_round(self) -> bool:
        """Climb from new points of every kind. Return whether that found a new heavy peak."""
        geometry = self._geometry
        sources: list[Callable[[int], Tensor]] = [self._spread_points]
        if len(geometry.free):
            sources.append(self._scatter.around_origin)
        heavy = self.heavy_peaks
        if len(heavy) and not geometry.is_bounded:
            sources.append(partial(self._scatter.around_peaks, heavy))
        n_points = self.surveyor.later_size(heavy)
        n_climbs = self._round_size // (len(sources) + 1)
        if not n_climbs:
            return False
        # The first two sources know nothing of the law, so most points come from the last.
        shares = [1 / 8] * (len(sources) - 1) + [1 - (len(sources) - 1) / 8]
        sizes = [math.ceil(share * n_points) for share in shares]
        if len(heavy):
            sources.append(partial(self._scatter.images, heavy))
            sizes.append(4 * n_climbs)
        if len(heavy) and len(geometry.free) > 1:
            sources.append(partial(self._scatter.along_axes, heavy))
            sizes.append(math.ceil(self.axis_share * n_points))
        starts = [
            self.surveyor.starts(self.surveyor.best_of(source, size, heavy), n_climbs, heavy)
            for source, size in zip(sources, sizes, strict=True)
        ]
        return self.add_climbs(torch.cat(starts))

    def add_climbs(self, starts: Tensor, *, may_refuse: bool = False) -> bool:
        """Add the peaks above some points to `peaks`. Return whether a heavy one is new.

        If it ``may_refuse``, and the highest climb runs away, the law does not exist.
        """
        self._context.progress.tick()
        if not len(starts):
            return False
        self.n_climbs_made += len(starts)
        summits = self._ascent.climb(starts)
        highest = summits.log_density.argsort()[-self.n_retraced :]
        self._waypoints = summits.waypoints[1:, highest].flatten(0, 1)
        if may_refuse and self._rises_without_end(summits):
            raise self._equation.no_steady_law("its density keeps rising in some direction")
        is_peak = summits.log_density.isfinite() & ~summits.ran_away
        is_peak &= ~self._are_level(summits.log_density, self._ridge_heights).any(1)
        if self._is_covered is not None:
            is_peak &= ~self._is_covered(summits.x, summits.log_density)
        new = self._new_peaks(summits.x[is_peak], summits.log_density[is_peak])
        new = self._uncovered(new)
        if not len(new):
            return False
        n_known = len(self.peaks)
        peaks = self.peaks.joined(new)
        self._find_ridges(peaks, n_known)
        kept = self._kept(peaks)
        self.peaks = peaks[kept]
        return bool((self._is_heavy(self.peaks) & (kept >= n_known)).any())

    def _rises_without_end(self, summits: Summits) -> bool:
        """Whether the highest climb ran away, or to the space's edge other than down a neck."""
        highest = summits.log_density.argmax()[None]
        if summits.ran_away[highest]:
            return True
        top = summits.x[highest]
        if not self._geometry.at_edge(top[0]):
            return False
        return bool(self._shapes(top, summits.log_density[highest]).widths > self.neck_width)

    def shaped(self, x: Tensor) -> Peaks:
        """Gaussians that match the law at the last of some points, which need not be summits."""
        n = max(self.min_shaped, self.max_shaping_cost // self._shapes.cost)
        x = x.flip(0)[: self._equation.budget.affordable(n, self.round_share / self._shapes.cost)]
        if not len(x):
            return self.peaks[:0]
        log_density = self._equation.log_density(x, self._at)
        return self._shapes(x[log_density.isfinite()], log_density[log_density.isfinite()])

    def highest_above(self, x: Tensor) -> Peaks:
        """The highest peak that climbs from some points reach, whether it is new or not."""
        summits = self._ascent.climb(x)
        highest = summits.log_density.argmax()[None]
        return self._shapes(summits.x[highest], summits.log_density[highest])

    def _new_peaks(self, x: Tensor, log_density: Tensor) -> Peaks:
        """The highest summit on each hill that has no known peak as high."""
        known = self.peaks
        if not len(x):
            return known[:0]
        # A known peak is not displaced by a summit that is only a little nearer to its top.
        heights = torch.cat([known.log_density + self.height_gap, log_density])
        tops = same_hill(self._equation, self._at, torch.cat([known.x, x]), heights).unique()
        rows = tops[tops >= len(known)] - len(known)
        n_shaped = max(self.min_shaped, self.max_shaping_cost // self._shapes.cost)
        n_shaped = self._equation.budget.affordable(n_shaped, self.round_share / self._shapes.cost)
        rows = rows[log_density[rows].argsort(descending=True)[: max(n_shaped, not len(known))]]
        return self._shapes(x[rows], log_density[rows])

    def heaviest_with_twins(self) -> Peaks:
        """The heaviest peak, and those that are as high."""
        heights = self.peaks.log_density
        return self.peaks[self._are_level(heights, heights[:1]).any(1)]

    def _are_level(self, heights: Tensor, others: Tensor) -> Tensor:
        return (heights[:, None] - others).abs() < self.height_gap

    def _pushed(self, peaks: Peaks) -> Tensor:
        """A point beside each peak, from which a climb leaves a saddle."""
        every = torch.arange(len(peaks), device=peaks.x.device)
        pushes = self.push * peaks.offsets(every, self._geometry, self._random)
        return moved(self._geometry, peaks.x, pushes)

    def _find_ridges(self, peaks: Peaks, n_known: int) -> None:
        """Note the heights at which most of the new peaks that have a twin do not spring back."""
        twins = self._are_level(peaks.log_density[n_known:], peaks.log_density).sum(1) > 1
        tried = peaks[n_known:][twins][: self._round_size]
        if not len(tried):
            return
        ends = self._ascent.climb(self._pushed(tried))
        heights = tried.log_density
        has_slid = tried.falls(ends.x).diagonal() > self.least_slide**2 / 2
        has_slid &= (ends.log_density - heights).abs() < self.height_gap
        level = self._are_level(heights, heights)
        is_ridge = 2 * (level & has_slid).sum(1) > level.sum(1)
        self._ridge_heights = torch.cat([self._ridge_heights, heights[is_ridge]])

    def _rank_on_ridge(self, peaks: Peaks) -> Tensor:
        """For each peak, the earlier ones that lie on a ridge of its height."""
        heights = peaks.log_density
        is_on_ridge = self._are_level(heights, self._ridge_heights).any(1)
        return is_on_ridge * self._are_level(heights, heights).tril(-1).sum(1)

    def _kept(self, peaks: Peaks) -> Tensor:
        """The indices of the peaks that matter and that no higher one explains, heaviest first."""
        expected = peaks.log_density[:, None] - peaks.falls(peaks.x)
        explains = (expected > peaks.log_density - self.explained_gap).cpu()
        distinct: list[int] = []
        for index in peaks.log_density.argsort(descending=True, stable=True).tolist():
            if not explains[distinct, index].any():
                distinct.append(index)
        rows = torch.tensor(distinct, device=peaks.x.device)
        log_masses, order = peaks[rows].log_masses(self._geometry.dim).sort(descending=True)
        rows = rows[order[log_masses >= log_masses[0] - self.negligible]]
        return rows[self._rank_on_ridge(peaks[rows]) < self.n_on_ridge][: self.max_peaks]

    def _is_heavy(self, peaks: Peaks) -> Tensor:
        """Which peaks count in the search. A ridge counts once."""
        log_masses = peaks.log_masses(self._geometry.dim)
        has_mass = log_masses >= log_masses[:1] + math.log(self.heavy_share)
        return has_mass & (self._rank_on_ridge(peaks) == 0)

    @property
    def heavy_peaks(self) -> Peaks:
        return self.peaks[self._is_heavy(self.peaks)]

    @property
    def _round_size(self) -> int:
        cost = self._equation.slope_cost
        n = self.n_climbs * math.sqrt(self._effort / cost)
        return self._equation.budget.affordable(
            n, self.round_share / (Ascent.usual_gradients * cost)
        )

    def _spread_points(self, n: int) -> Tensor:
        """Points of the reference law if those are cheap, and otherwise any that are spread out."""
        geometry = self._geometry
        is_cheap = geometry.log_volume is not None
        return geometry.reference(n, self._random) if is_cheap else geometry.seeds(n, self._random)

    def _survey(self) -> tuple[Survey, Tensor]:
        """Return survey points, and the log density of the law that they were drawn from."""
        if self._geometry.has_reference:
            survey = self.surveyor.uniform(self.heavy_peaks)
            highest = survey.log_density.max()
            found_nothing = highest <= NO_DENSITY and highest == survey.log_density.min()
            if not found_nothing:
                return survey, self._geometry.log_reference(survey.x)
            if self._context.start is None:
                raise ValueError(
                    f"{self._equation.forces.scalar_name} gave zero density at all {len(survey):,} "
                    "uniform points that were tried. If the law lives on a smaller set than that "
                    "can find, give start=..., a point of that set."
                )
        survey = self._survey_by_chains()
        return survey, survey.log_density

    def _survey_by_chains(self) -> Survey:
        """Points of the law itself, where no even spread of points exists or finds it."""
        equation = self._equation
        refusal = partial(equation.no_steady_law, "walkers under its density kept spreading")
        if not equation.has_force:
            raise refusal()
        burn_in = BurnIn(
            self._geometry, self.surveyor.values_and_cheap_slopes, self._random, refusal
        )
        x = self._context.start
        if x is None:
            x = self._geometry.seeds(burn_in.n_chains, self._random)
        x = x[equation.log_density(x, self._at) > NO_DENSITY]
        if not len(x):
            raise ValueError(
                f"{equation.forces.scalar_name} gave zero density wherever the search began. Give "
                "start=..., a point where the law has mass."
            )
        self.add_climbs(x[: max(1, self._round_size)], may_refuse=True)
        tops = self.peaks.x
        x = tops[torch.arange(burn_in.n_chains) % len(tops)]
        return self.surveyor.at(burn_in.sample(x, self.surveyor.min_points), self.heavy_peaks)
