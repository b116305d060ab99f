"""Monte Carlo means under a fitted law, with importance weights and control variates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._api.drawing import raw_draws
from geomstats_wanpf._api.state import State
from geomstats_wanpf._calculus import eye
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.references.transient_paths import TransientPaths
from geomstats_wanpf._weak_form.test_functions.controls import Controls

#: Maps inner points (n, N) and conditions (1, C) to values (n, J).
Observable = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Average:
    """The mean (J,) of an observable, and its standard error."""

    mean: Tensor
    error: Tensor
    #: (C, J): the derivatives of the mean in the conditions, or zeros if they were not asked for.
    slopes: Tensor


@dataclass(frozen=True)
class _Moments:
    """The moments of some columns of values."""

    mean: Tensor
    variance: Tensor
    #: The square of the Monte Carlo error.
    variance_of_mean: Tensor

    def __getitem__(self, columns: slice) -> _Moments:
        return _Moments(self.mean[columns], self.variance[columns], self.variance_of_mean[columns])


class _BatchMeans:
    """Gathers weighted moments from independent chunks, by the method of batch means.

    The points within a chunk may be stratified, and so not independent. The Monte Carlo error is
    therefore read from the scatter of the chunks' means m_i. With s_i the share of chunk i in the
    total weight, the mean is m = sum s_i m_i, and its variance is

        sum s_i^2 (m_i - m)^2 / (1 - sum s_i^2).
    """

    def __init__(self) -> None:
        self._chunks: list[Tensor] = []
        self._log_totals: list[Tensor] = []

    def add(self, values: Tensor, log_weights: Tensor) -> None:
        weights = log_weights.softmax(0)
        mean = weights @ values
        variance = weights @ (values - mean).square()
        self._chunks.append(torch.stack([mean, variance]))
        self._log_totals.append(log_weights.logsumexp(0))

    def moments(self) -> _Moments:
        if len(self._chunks) < 2:
            raise RuntimeError("Too few draws had a positive density; raise n_samples.")
        shares = torch.stack(self._log_totals).softmax(0)
        means, variances = torch.stack(self._chunks, 1)
        mean = shares @ means
        scatter = (means - mean).square()
        unbiasing = (1 - shares.square().sum()).clamp(min=1e-300)
        return _Moments(
            mean=mean,
            variance=shares @ (variances + scatter),
            variance_of_mean=shares.square() @ scatter / unbiasing,
        )


@dataclass(frozen=True)
class _Summary:
    """All of the moments that are gathered at one place."""

    #: Those of the observable.
    plain: _Moments
    #: Those of the observable less its control variates.
    controlled: _Moments
    #: Those of the control variates themselves, whitened. There may be no columns.
    controls: _Moments

    def observable(self, *, with_controls: Tensor) -> _Moments:
        """The controlled moments of the entries ``with_controls`` (J,), and else the plain ones."""
        pairs = zip(vars(self.controlled).values(), vars(self.plain).values(), strict=True)
        return _Moments(*(torch.where(with_controls, *pair) for pair in pairs))


class Averager:
    """Estimates the mean of an observable g at one place (1, C) in the unit box.

    Draws of a Gibbs law are weighted by the density ratio, which is self-normalised importance
    sampling. A smooth, steady law has E[L f] = 0 for every test function f, where L is the
    generator of the SDE. So the L f serve as control variates, and the estimate is the mean of

        g - sum_k b_k L f_k,

    with coefficients b from a regression on separate draws. This is the zero-variance principle of
    Assaraf and Caffarel (1999). Slopes in the conditions are central differences, with common
    random numbers.
    """

    #: The draws that the control variates are fitted to. A mean at time 0 takes no more than this.
    n_fitting: int = 16384
    #: Further draws from the flow's tails, which are added if the draws are not weighted.
    n_tail_draws: int = 512
    #: Their noise is scaled by one plus this number over the root of the dimension.
    tail_widening: float = 2.5
    #: The scatter between chunks gives the error, so there are never fewer chunks than this.
    min_chunks: int = 32
    #: The fewest draws that may be asked for, which leaves two points in each chunk.
    min_draws: int = 2 * min_chunks
    #: The most points in a chunk.
    max_chunk_points: int = 4096
    #: The most numbers in a chunk's points.
    max_chunk_numbers: int = 2**20
    #: That limit never cuts a chunk to fewer points than this.
    min_chunk_points: int = 64
    #: Half the gap of a central difference along a parameter, in the unit box.
    half_step: float = 0.004
    #: The same along time.
    half_step_in_time: float = 0.002
    #: Near time 0, that half step is at most this share of the distance to 0.
    early_step_share: float = 0.25
    #: Weighted control variates have mean zero. If their squared means exceed the noise by this
    #: factor, the density has a jump that was not found, and they are left out.
    jump_ratio: float = 10.0
    #: With no weights, ripples that are too fine for the control variates shift what those leave
    #: of an observable, such as the edge of an indicator, by this many of its deviations.
    unseen_ripples: float = 0.005
    #: With no weights, a far tail that the flow lacks may shift a mean by this many deviations.
    unseen_tail: float = 2e-4
    #: The same for the error of the finite differences in L, if the noise depends on the state.
    differencing_error: float = 3e-6
    #: A fit that has not converged adds this share of its squared error to that of the mean.
    unconverged_share: float = 0.25

    def __init__(self, state: State, observable: Observable, unit: Tensor, random: Random) -> None:
        self._state = state
        self._observable = observable
        self._unit = unit
        self._random = random
        #: None for a law in time, which has neither weights nor control variates.
        self._equation = None if state.box.has_time else state.require_equation("expectation")
        if self._equation is not None and self._equation.is_gibbs:
            state.ensure_correction("expectation")
        self._solution = state.solution
        #: Whether the draws are weighted by the density ratio, and so have no bias.
        self._is_weighted = self._solution.importance_proposal(self._equation) is not None
        self._controls = self._fitted_controls()

    def average(self, n: int, *, with_slopes: bool) -> Average:
        """Average over about n draws."""
        neighbours = self._neighbours() if with_slopes else []
        here, *nearby = self._summaries([self._unit, *neighbours], n)

        # The mean square of the E[L f] shows how far the draws are from solving the equation.
        residual = here.controls.mean.square().mean().nan_to_num(0.0)
        noise = here.controls.variance_of_mean.mean().nan_to_num(0.0)
        has_jump = residual > self.jump_ratio * noise
        # Down a funnel the L f have no variance, and add more noise than they take away.
        is_quieter = here.controlled.variance_of_mean <= here.plain.variance_of_mean
        with_controls = (is_quieter & ~has_jump) | (not self._is_weighted)
        moments = here.observable(with_controls=with_controls)

        nearby_means = [summary.observable(with_controls=with_controls).mean for summary in nearby]
        # The control variates know nothing of an event that only their own tail draws have met.
        is_seen = (here.plain.variance > 0) | (here.plain.mean != 0) | here.plain.mean.isnan()
        error = self._squared_error(moments, here.plain.variance, residual).sqrt()
        return Average(
            mean=moments.mean.where(is_seen, 0.0),
            error=error.where(is_seen, 0.0),
            slopes=self._slopes(moments.mean, neighbours, nearby_means),
        )

    def _fitted_controls(self) -> Controls | None:
        """The control variates, if E[L f] = 0 holds under this law."""
        equation = self._equation
        if equation is None or not equation.has_weak_form:
            return None
        if not self._solution.is_known_to_be_smooth(equation):
            return None
        at = self._state.box.from_unit(self._unit)
        x, strata = self._fitting_points(at)
        return Controls(equation, at, x, self._observable(x, at), strata, self._random)

    def _fitting_points(self, at: Tensor) -> tuple[Tensor, Tensor]:
        """Points to fit the control variates to, and the strata whose shares need no control."""
        flow = self._solution.flow
        x, component = raw_draws(self._state, self.n_fitting, at, self._random)
        if self._is_weighted:
            return x, flow.groups[component]
        # The law may have tails that the flow lacks, and the regression must hold there too.
        tails = flow.tail_draws(self.n_tail_draws, self._unit, self._random, self.tail_widening)
        x = torch.cat([x, tails])
        return x, component.new_zeros(len(x))

    def _summaries(self, places: list[Tensor], n: int) -> list[_Summary]:
        """Gather the moments at each place, from the same noise."""
        totals = [_BatchMeans() for _ in places]
        for chunk in self._chunks(places, n):
            for total, place, particles in zip(totals, places, chunk, strict=True):
                # An observable need not be defined where the density is zero.
                inside = particles.weights > 0
                if inside.any():
                    at = self._state.box.from_unit(place)
                    columns = self._columns(particles.x[inside], at)
                    total.add(columns, particles.log_weights[inside])
        return [self._summary(total.moments()) for total in totals]

    def _chunks(self, places: list[Tensor], n: int) -> Iterator[list[Particles]]:
        point_size = self._state.metric.geometry.size
        by_memory = max(self.min_chunk_points, self.max_chunk_numbers // point_size)
        size = min(n // self.min_chunks, self.max_chunk_points, by_memory)
        return self._solution.weighted_draws(
            self._equation, places, self._random, size=size, n_chunks=math.ceil(n / size)
        )

    def _columns(self, x: Tensor, at: Tensor) -> Tensor:
        """The values behind the three parts of a `_Summary`, side by side."""
        values = self._observable(x, at)
        if self._controls is None:
            return torch.cat([values, values], 1)
        features = self._controls.features(x, at)
        controlled = values - features @ self._controls.slopes
        return torch.cat([values, controlled, features @ self._controls.whitener], 1)

    def _summary(self, moments: _Moments) -> _Summary:
        """Part the moments of `_columns` again."""
        n_controls = 0 if self._controls is None else self._controls.whitener.shape[1]
        n_entries = (len(moments.mean) - n_controls) // 2
        return _Summary(
            plain=moments[:n_entries],
            controlled=moments[n_entries : 2 * n_entries],
            controls=moments[2 * n_entries :],
        )

    def _squared_error(self, moments: _Moments, plain_variance: Tensor, residual: Tensor) -> Tensor:
        """The Monte Carlo variance of the mean, plus the squares of the fit's likely biases.

        The fit's errors are in standard deviations, and each counts for at most one.
        """
        report = self._solution.report
        squared_error = moments.variance_of_mean
        unexplained = moments.variance
        if not self._is_weighted:
            if self._controls is not None:
                unexplained = unexplained.maximum(self._controls.unexplained)
            # What the control variates leave is biased about as much as the L f are.
            squared_error = squared_error.maximum(unexplained * residual)
            if self._controls is not None:
                squared_error = squared_error.maximum(unexplained * self.unseen_ripples**2)
            # They leave most of an observable that relaxes slowly. The weak form says little of
            # its mean, which rests on the reference particles instead.
            slow_share = (unexplained / plain_variance.clamp(min=1e-300)).clamp(max=1)
            squared_error = squared_error + unexplained * slow_share * self._reference_error**2
            if not self._state.metric.geometry.is_bounded:
                squared_error = squared_error + plain_variance * self.unseen_tail**2
            if self._state.equation is not None and self._state.equation.noise.functions:
                squared_error = squared_error + plain_variance * self.differencing_error**2
        elif report.corrected:
            # What rejection falls short of has weights so rare that their scatter does not show.
            shortfall = max(0.0, min(report.error, 1.0) ** 2 - report.resolution**2)
            squared_error = squared_error + unexplained * shortfall
        if not report.converged:
            fit_error = min(report.error, 1.0)
            squared_error = squared_error + unexplained * fit_error**2 * self.unconverged_share
        return squared_error + plain_variance * min(report.means_error, 1.0) ** 2

    @property
    def _reference_error(self) -> float:
        """That of the solution. Before the first time that was checked, at least the fit's own."""
        error = self._solution.reference_error
        if (
            self._state.box.has_time
            and self._unit[0, 0] ** 2 < TransientPaths.earliest_share - 1e-9
        ):
            error = max(error, self._solution.report.error)
        return min(error, 1.0)

    def _neighbours(self) -> list[Tensor]:
        """The places just after and just before this one, along each axis in turn."""
        steps = [self.half_step] * len(self._state.box)
        if self._state.box.has_time:
            early_step = float(self._unit[0, 0]) * self.early_step_share
            steps[0] = min(self.half_step_in_time, early_step)
        moves = eye(len(steps), self._unit) * self._unit.new_tensor(steps)
        return [(self._unit + sign * move).clamp(0, 1) for move in moves for sign in (1, -1)]

    def _slopes(self, mean: Tensor, neighbours: list[Tensor], means: list[Tensor]) -> Tensor:
        """Central differences (C, J) of the ``means`` at `_neighbours`, or zeros with none."""
        box = self._state.box
        slopes = mean.new_zeros(len(box), len(mean))
        for axis in range(len(neighbours) // 2):
            after = 2 * axis
            before = 2 * axis + 1
            gap = (box.from_unit(neighbours[after]) - box.from_unit(neighbours[before]))[0, axis]
            slopes[axis] = (means[after] - means[before]) / gap
        return slopes
