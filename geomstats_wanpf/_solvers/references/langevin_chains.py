"""Many paths of a steady SDE at one set of parameters: their burn-in, and their snapshots."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.chain_sample import ChainSample, Trouble
from geomstats_wanpf._montecarlo.clustering import Partition
from geomstats_wanpf._montecarlo.markov_model import slowest_correlation, weighted_by_crossings
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._montecarlo.uniform import uniform_points
from geomstats_wanpf._solvers.references.reference import path_count
from geomstats_wanpf._solvers.wells.cores import Cores
from geomstats_wanpf._solvers.wells.escapes import Escapes
from geomstats_wanpf._solvers.wells.wells import WellFinder, Wells
from geomstats_wanpf._weak_form.test_functions.controls import unexplained_share

_ESCAPING = "paths keep spreading, or run away"


class LangevinChains:
    """A few paths find the relaxation time and any wells. Then enough of them record the law."""

    #: The steps after which paths that have not mixed are given up, at an effort of one.
    max_steps: int = 1200
    #: The bias of a window of steps, at an effort of one: where the control variates L f explain
    #: all of the law's means, and so correct them; and where they explain none.
    tolerances: tuple[float, float] = (0.02, 0.002)
    #: Errors add up over the windows that a law remembers. So the tolerance is divided by the
    #: square root of their count, or by this at most.
    max_tightening: float = 4.0
    #: The step is chosen anew whenever the steps so far have grown by this factor.
    review_growth: float = 2.0
    #: The paths of the burn-in, at an effort of one or more; and the fewest.
    n_burning_in: int = 2048
    min_paths: int = 256
    #: One in this many starts at the user's ``start``.
    start_spacing: int = 8
    #: The first lag in steps, and the factor between lags.
    first_lag: int = 4
    lag_growth: float = 1.6
    #: Over a lag, mixed paths keep less than this correlation with where they were, ...
    mixed_correlation: float = 0.2
    #: ... move their mean by less than this share of their variance, in squares, ...
    mixed_shift: float = 0.05
    #: ... and change the log of that variance by less than this.
    mixed_growth: float = 0.2
    #: The fewest paths that record the law, and the most snapshots of each.
    min_recording: int = 1000
    max_snapshots: int = 8
    #: Snapshots, half a lag apart, that are worth one independent point.
    redundancy: float = 2.5
    #: A slow law's fast features gain from more snapshots. So the time between two is cut into
    #: parts of at least so many steps, and at most so many parts.
    part_steps: int = 32
    max_parts: int = 6
    #: A law is slow if the steps of a lag, times the share that controls leave, pass this.
    slow_steps: float = 60.0
    #: A multiple of the points' spread at which they count as far out.
    far: float = 100.0
    #: The points that are put that far out, to see whether they come back.
    n_probes: int = 256
    #: Paths still spread if their variance grows by this over a lag. A free walk's grows by 1.6.
    spreading: float = 1.3
    #: Crossings weigh the wells if they do so to this many deviations.
    counted_error: float = 0.012

    def __init__(self, equation: Equation, conditions: Tensor, context: Context, effort: float):
        self._equation = equation
        self._conditions = conditions
        self._random = context.random
        self._effort = max(1.0, effort)
        self._max_steps = self.max_steps * max(1.0, effort)
        self._step = 0.0
        self._tightening = 1.0
        self._n_steps = 0
        #: The largest coordinate that a path has had, in the latest stretch of time.
        self._farthest = 0.0
        self._next_review = 0.0
        self._paths = Paths(equation)
        wanted = min(
            path_count(equation.geometry, effort), round(self.n_burning_in * min(1, effort))
        )
        wanted = equation.budget.affordable(wanted, share=1 / self._max_steps)
        self._n_paths = max(self.min_paths, wanted)
        #: Where the paths are now.
        self._x = self._starts(self._n_paths, context.start)

        #: The time after which a path has forgotten where it was, within its well.
        self._lag: float | None = None
        self._is_mixed = False
        #: The wells that paths keep to, if any; and the time over which crossings are counted.
        self._wells: Partition | None = None
        self._crossing_time = 0.0
        #: Where the paths were before and after that time, in the burn-in.
        self._crossings = (self._x, self._x)
        #: Their weights (1 + S, K) as in `Hopping`, if escapes from them have given those.
        self._well_weights: Tensor | None = None
        self._were_escapes_sought = False
        self._escape_settings = (context.settings.tolerance, effort)
        #: The share of a mean's variance that control variates leave.
        self._unexplained = 0.0
        #: That share, times the steps in which crossings are counted.
        self._slowness = 0.0
        #: The evaluations that one path takes in one lag.
        self._lag_cost = 1.0

    def _starts(self, n: int, start: Tensor | None) -> Tensor:
        geometry = self._equation.geometry
        is_plain = geometry.is_bounded and not (geometry.weighted or geometry.has_boundary)
        x = (
            uniform_points(geometry, n, self._random)
            if is_plain
            else geometry.seeds(n, self._random)
        )
        if start is not None:
            self._equation.boundary.require_open(start, self._conditions, "start")
            some = x[:: self.start_spacing]
            some.copy_(start[self._random.integers(len(start), len(some))])
        return self._equation.boundary.open_points(x, self._conditions, self._random)

    def _review(self, x: Tensor) -> None:
        loose, tight = self.tolerances
        tolerance = loose / (1 + (loose / tight - 1) * self._unexplained) / self._effort
        control = StepControl(self._equation, tolerance / self._tightening, len(x), self._random)
        self._step = control.steady_step(x, self._conditions, self._step or None)
        self._next_review = self.review_growth * self._n_steps + control.window

    def _followed(self, x: Tensor, run: Run) -> Tensor:
        x = self._paths.through([[run]], x, self._conditions, self._random)[0]
        self._farthest = max(self._farthest, float(x.abs().max()))
        return x

    def _approach_failure(self, x: Tensor, run: Run, *, n_halvings: int = 30) -> None:
        """Go step by step, with halved steps after each failure, to see how far the paths get."""
        step = run.step
        for _ in range(2 * (run.n_steps + n_halvings)):
            try:
                x = self._followed(x, Run(0.0, step, 1))
            except ValueError:
                step /= 2

    def _stepped(self, x: Tensor, duration: float, refinement: int) -> Tensor:
        while duration > 0:
            if self._n_steps >= self._next_review:
                self._review(x)
            until_review = (self._next_review - self._n_steps) * self._step
            part = duration if duration < 2 * until_review else until_review
            count = max(2, math.ceil(part / self._step))
            if count > StepControl.max_steps:
                raise ValueError("The paths need over a million steps to mix. Soften the drift.")
            run = Run(0.0, part, refinement * count)
            try:
                x = self._followed(x, run)
            except ValueError:
                self._approach_failure(x, run)
                raise
            self._n_steps += count
            duration -= part
        return x

    def _advanced(self, x: Tensor, duration: float, refinement: int = 1) -> Tensor:
        """Each step is cut into ``refinement`` parts."""
        self._farthest = 0.0
        try:
            x = self._stepped(x, duration, refinement)
        except ValueError as error:  # Paths that blow up end in an overflow, or in tiny steps.
            is_far = self._farthest > self.far * float(x.abs().median())
            if self._equation.geometry.is_bounded or not is_far:
                raise
            raise self._equation.no_steady_law(_ESCAPING) from error
        if len(self._equation.geometry.free) and not x.std(0).max() < self.far**4:
            raise self._equation.no_steady_law(_ESCAPING)
        return x

    def _escapes(self, before: Tensor, lag: float) -> bool:
        """Whether the paths are leaving along some direction, with nothing to bring them back."""
        geometry = self._equation.geometry
        centre = before.mean(0)
        old, new = ((x - centre).T @ (x - centre) / len(x) for x in (before, self._x))
        axis = torch.linalg.eigh(new - old)[1][:, -1]
        if axis @ new @ axis < self.spreading * (axis @ old @ axis):
            return False
        free = geometry.free.to(axis.device)
        along = torch.zeros_like(axis).index_copy(0, free, axis[free])
        if along.norm() < 0.5 or geometry.weighted or geometry.has_boundary:
            return True
        # A slow law is no fault, and far enough out its drift points back in.
        probes = self._x[: self.n_probes]
        moves = (probes - centre) @ axis
        self._next_review = 0.0
        # The axis is a little off, so the faster directions are let settle first.
        probes = self._advanced(probes + self.far * moves[:, None] * along, lag / 8)
        self._next_review = 0.0
        pulls = self._equation.drift(probes, self._conditions) @ along * moves.sign()
        return bool(pulls.mean() >= -4 * pulls.std() / len(pulls) ** 0.5)

    def _has_forgotten(self, before: Tensor) -> bool:
        """Within any wells, by the paths that have stayed in theirs."""
        x = self._x
        labels = torch.zeros_like(x[:, 0], dtype=torch.long)
        if self._wells is not None:
            labels = self._wells(x)
            stays = labels == self._wells(before)
            before, x, labels = before[stays], x[stays], labels[stays]
        shift = (x.mean(0) - before.mean(0)).square().sum() / x.var(0).sum()
        growth = (x.var(0).sum() / before.var(0).sum()).log().abs()
        correlation = slowest_correlation(before, x, labels, self._random)
        is_steady = bool(shift < self.mixed_shift and growth < self.mixed_growth)
        return is_steady and correlation < self.mixed_correlation

    def _relax(self) -> tuple[Tensor, float]:
        """Lengthen the lag until paths forget. Return where they were a lag ago, and the lag."""
        self._review(self._x)
        lag = self.first_lag * self._step
        first_step = self._n_steps
        while True:
            before = self._x
            self._x = self._advanced(before, lag)
            self._is_mixed = self._has_forgotten(before)
            if self._is_mixed or self._n_steps - first_step > self._max_steps:
                return before, lag
            lag *= self.lag_growth

    def _burn_in(self) -> float:
        """Find any wells that paths keep to. Return the lag after which they forget their place."""
        equation = self._equation
        before, lag = self._relax()
        if not (self._is_mixed or equation.geometry.is_bounded) and self._escapes(before, lag):
            raise equation.no_steady_law(_ESCAPING)
        self._crossing_time = lag
        if not self._is_mixed:
            cells = Partition.around(before, equation.geometry.dim, self._random)
            wells = cells.merged(cells(before), cells(self._x))[0]
            if wells.n_modes == 1:  # Over so long a lag, paths may leak out of true wells.
                found = WellFinder(equation, self._conditions, self._random)(self._x)
                wells = wells if found is None else found.partition
            if wells.n_modes > 1:
                self._wells = wells
                self._crossings = (before, self._x)
                lag = self._relax()[1]
        self._unexplained = 1.0
        if self._wells is None:
            share = unexplained_share(equation, self._conditions, self._x, self._random)
            self._unexplained = min(1.0, share)
            self._paths = Paths(equation, evenly=True)
        self._review(self._x)
        # The memory is half of the lag. What the control variates explain does not add up.
        self._slowness = self._unexplained * self._crossing_time / self._step
        n_windows = self._slowness / 2 / StepControl.window
        if n_windows > 1:
            self._tightening = min(math.sqrt(n_windows), self.max_tightening)
            self._review(self._x)
        self._settle(lag)
        return lag

    def _settle(self, lag: float, *, share: float = 1 / 4) -> None:
        """Run a little at the present steps, and note what a lag would cost."""
        budget = self._equation.budget
        n_evaluations = budget.n_evaluations
        self._x = self._advanced(self._x, share * lag)
        self._lag_cost = max(1.0, (budget.n_evaluations - n_evaluations) / share / len(self._x))

    def _plan(self, lag: float, effort: float, goal: float, refinement: int) -> tuple[int, int]:
        """The number of paths, and of snapshots."""
        n_paths = path_count(self._equation.geometry, effort)
        steps_per_lag = refinement * lag / self._step
        n_snapshots = max(2, min(self.max_snapshots, round(2 * self._max_steps / steps_per_lag)))
        n_batches = ChainSample.n_batches
        if self._wells is None:
            needed = self._unexplained * self.redundancy / goal**2
            n_points = effort * max(self.min_recording * n_snapshots, needed)
            # A step has a high fixed cost, so many paths with two snapshots each are quickest.
            n_paths = min(n_paths, max(self._n_paths, round(n_points / 2) + n_batches))
            n_snapshots = min(n_snapshots, math.ceil(n_points / n_paths))
        # The snapshots take half of this. The rest is for the control variates.
        affordable = self._equation.budget.affordable(
            n_paths, 1 / (self._lag_cost * (n_snapshots + 1))
        )
        return max(self.min_paths, affordable // n_batches * n_batches), n_snapshots

    def _snapshots(
        self, lag: float, n_paths: int, n_snapshots: int, refinement: int
    ) -> ChainSample:
        x = self._advanced(self._x[torch.arange(n_paths) % len(self._x)], lag / 2, refinement)
        snapshots = []
        n_parts = max(1, min(self.max_parts, int(lag / 2 / self._step / self.part_steps)))
        for _ in range(n_snapshots * n_parts):
            x = self._advanced(x, lag / 2 / n_parts, refinement)
            snapshots.append(x)
        self._x = x
        trouble = None if self._is_mixed else Trouble.MIXING
        sample = ChainSample.of_one_mode(torch.cat(snapshots[::-1]), len(x), trouble)
        if self._wells is not None:
            sample = self._weighted(sample, self._wells, refinement)
        return replace(sample, oversampling=n_parts)

    def _weighted(self, sample: ChainSample, partition: Partition, refinement: int) -> ChainSample:
        """Weigh the wells by the paths' own crossings, or if those are too few, by steered ones."""
        if self._well_weights is None:
            counted = weighted_by_crossings(sample, partition, *self._crossings, self._random)
            may_steer = self._is_mixed and not self._were_escapes_sought
            if not (counted.trouble and may_steer):
                later = self._advanced(self._x, self._crossing_time, refinement)
                counted = weighted_by_crossings(sample, partition, self._x, later, self._random)
            if may_steer and (counted.trouble or counted.weight_error > self.counted_error):
                self._were_escapes_sought = True
                self._well_weights = self._weights_by_escapes(partition)
            if self._well_weights is None:
                return counted
        present, labels = partition(sample.x).unique(return_inverse=True)
        weights = self._well_weights[:, present]
        weights = weights / weights.sum(1, keepdim=True)
        covariance = torch.atleast_2d(weights[1:].T.cov())
        return ChainSample.by_mode(sample.x, labels, weights[0], covariance, sample.n_chains, None)

    def _weights_by_escapes(self, partition: Partition) -> Tensor | None:
        assert self._lag is not None
        labels = partition(self._x)
        samples = [self._x[labels == well] for well in range(partition.n_modes)]
        if min(map(len, samples)) < 2:
            return None
        lag = Run(0.0, self._lag, max(2, math.ceil(self._lag / self._step)))
        wells = Wells(self._equation, self._conditions, partition, samples, lag, self._lag)
        wells = wells.enlarged(self._random)
        escapes = Escapes(wells, Cores(wells, self._random), *self._escape_settings, self._random)
        hopping = escapes.hopping()
        return None if hopping is None else hopping.weights()

    @property
    def has_steered_weights(self) -> bool:
        return self._well_weights is not None

    def of_slow_law(self) -> ChainSample | None:
        """Burn in. Return the paths' points if they follow their law, but forget it slowly."""
        self._lag = self._burn_in()
        sample = ChainSample.of_one_mode(self._x)
        if self._wells is not None:
            sample = weighted_by_crossings(sample, self._wells, *self._crossings, self._random)
        is_slow = self._slowness > self.slow_steps
        return sample if is_slow and self._is_mixed and not sample.trouble else None

    def record(self, effort: float, goal: float, refinement: int = 1) -> ChainSample:
        """Enough points that, with their control variates, means have a standard error of ``goal``.

        Each sample starts after the paths have forgotten the last one. If the evaluations run out,
        it holds the paths where they are. Each step is cut into ``refinement`` parts.
        """
        try:
            if self._lag is None:
                self._lag = self._burn_in()
            return self._snapshots(
                self._lag, *self._plan(self._lag, effort, goal, refinement), refinement
            )
        except BudgetSpent:
            return ChainSample.of_one_mode(self._x, trouble=Trouble.MIXING)
