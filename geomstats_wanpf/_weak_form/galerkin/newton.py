"""Newton's method on the Galerkin system, with points and features that follow the law."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.weights import effective_size, flattening_power
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.calibration import Calibration
from geomstats_wanpf._weak_form.galerkin.features import (
    Features,
    FlowFeature,
    boundary_coordinates,
    count_directions,
)
from geomstats_wanpf._weak_form.galerkin.feedback import Feedback
from geomstats_wanpf._weak_form.galerkin.quadrature import Quadrature, QuadratureRule
from geomstats_wanpf._weak_form.galerkin.system import System, Trial
from geomstats_wanpf._weak_form.test_functions.controls import regression

#: Chooses a step in all the unknowns, as `Feedback.newton_step` does.
StepRule = Callable[[Feedback], Tensor]


class GalerkinNewton:
    """A damped Newton's method for a steady law of a McKean-Vlasov equation.

    It holds a `trial` law at the conditions ``at`` (1, C), and the `system` on quadrature `points`
    around that law. When the law leaves its points, the quadrature `rule` is fitted to it again,
    and new points and features are drawn.

    The first trial has the equation's means. Its points come from a flow ``near`` the law, if one
    is given. ``n_waves`` sets the number of features, and ``on_step`` is called after each step.
    Attributes are replaced and not changed in place, so a shallow copy can go its own way.
    """

    #: Independent blocks of points, whose scatter gives the standard errors.
    n_blocks: int = 4
    #: The first size of a block: this many points for each direction in which slopes are taken, ...
    points_per_direction: int = 512
    #: ... and this many at most.
    max_first_block: int = 2048
    #: The table of slopes may grow to this many entries.
    max_entries: int = 2**23
    #: The seeds to which the first Gaussians are fitted, and the ridge of the first log density.
    n_seeds: int = 4096
    start_ridge: float = 1e-3
    #: The equally weighted points to which features are scaled.
    n_scaling: int = 2048
    #: The share of the weight that is spread evenly over the points, to whiten features ...
    feature_tail_share: float = 0.01
    #: ... and to place landmarks.
    landmark_tail_share: float = 0.25
    #: Whether volumes are calibrated. That serves the bulk of a law, at the cost of its far tails.
    calibrates: bool = True

    #: Gaussians and features are fitted to weights that are flattened to this effective share.
    flattened_share: float = 0.1
    #: Points are stale when their effective share, or their overlap with the law that they were
    #: drawn for, has fallen by this factor.
    stale_factor: float = 0.4
    #: The most times that the rule is fitted again in pursuit of one law.
    max_refits: int = 40

    #: The longest step, in deviations; and one so short that it does not pass the nearest solution.
    long_step: float = 1.0
    short_step: float = 0.2
    #: The iteration has converged when a step is below this many deviations.
    tolerance: float = 1e-4
    max_steps: int = 60
    #: The most times that one step is halved.
    max_halvings: int = 12

    def __init__(
        self,
        equation: Equation,
        at: Tensor,
        random: Random,
        *,
        near: Mixture | None = None,
        on_step: Callable[[Trial], object] = lambda trial: None,
        n_waves: int = 64,
    ) -> None:
        geometry = equation.geometry
        self.equation = equation
        self.random = random
        self.n_waves = n_waves
        self.block_size = min(
            self.max_first_block, self.points_per_direction * count_directions(equation)
        )
        self._on_step = on_step
        self._flow_feature: FlowFeature | None = None
        self._selector = ComponentSelector(geometry, partial(equation.force, conditions=at), random)
        seeds = geometry.seeds(self.n_seeds, random)
        far = self._gaussians(Particles.equally_weighted(seeds))
        self.rule = QuadratureRule(far, at[:, :0], far)
        self.trial = self._first_trial(seeds, at)
        if near is not None:
            self._start_from(near)
        self.renew()

    def _first_trial(self, seeds: Tensor, at: Tensor) -> Trial:
        equation = self.equation
        geometry = equation.geometry
        features = Features.around(equation, seeds, at, n_waves=1, random=self.random)
        values = features(seeds)
        if equation.is_gibbs or geometry.is_bounded:
            coefficients = torch.zeros_like(values[0])
        else:
            # On an unbounded space the measure is no law, so the start is where the seeds are.
            wanted = self.rule.far.log_density(seeds, at[:, :0]) - geometry.log_measure(seeds)
            wanted = wanted.nan_to_num(0.0, 0.0, 0.0)
            coefficients = regression(values, wanted[:, None], self.start_ridge)[:, 0]
        means = equation.means
        if means is not None:
            means = means.fixed_at(means(equation.box.to_unit(at))[0])
        return Trial(features, coefficients, means, at)

    def _start_from(self, flow: Mixture) -> None:
        """Take points from a flow, and its law as the trial if its density is a feature."""
        self.sample_from(flow)
        if self._flow_feature is None:
            return
        others = torch.zeros_like(self.trial.coefficients)
        self.trial = replace(
            self.trial,
            features=replace(self.trial.features, flow_feature=self._flow_feature),
            coefficients=torch.cat([others, others.new_ones(1)]),
        )

    def sample_from(self, flow: Mixture) -> None:
        """From the next `renew` on, take points from a flow, and its log density as a feature."""
        equation = self.equation
        unit = equation.box.to_unit(self.trial.at)
        self.rule = QuadratureRule(flow, unit, self.rule.far)
        is_smooth = flow.chart.is_smooth and equation.geometry.has_smooth_measure
        helps = is_smooth and not equation.is_gibbs and not equation.noise.has_jumps
        self._flow_feature = FlowFeature(flow, unit) if helps else None

    def renew(self, features: Features | None = None) -> None:
        """Keep the law, on new points, with new landmarks, and with new or given features."""
        trial = self.trial
        random = self.random
        points = self.rule.draw(self.n_blocks, self.block_size, random)
        x = points.x
        log_law = trial.log_density(x)
        weights = self._flattened(points.log_weights + log_law)
        typical = x[random.resample(weights, self.n_scaling)]
        if features is None:
            features = Features.around(trial.equation, typical, trial.at, self.n_waves, random)
        masses = _with_tails(weights, points, self.feature_tail_share)
        features = replace(features, flow_feature=self._flow_feature).whitened(x, masses)
        # The new features are orthonormal, so covariances project the old c . f onto them.
        tilt = trial.features(x) @ trial.coefficients
        coefficients = (masses * (tilt - masses @ tilt)) @ features(x)
        trial = self._with_landmarks(x, _with_tails(weights, points, self.landmark_tail_share))
        self.trial = replace(trial, features=features, coefficients=coefficients)
        has_wall = self.equation.boundary.wall is not None
        if self.calibrates and not has_wall and boundary_coordinates(self.equation) is None:
            points = Calibration(self.equation.geometry, features.basis)(points, log_law)
        self.points = points
        self.system = System(self.trial, points, random)
        self._weights_at_renewal = weights

    def refit(self) -> None:
        """Fit the quadrature rule to the law, and then `renew`."""
        weights = self._flattened(self.system.log_masses(self.trial))
        kept = weights > 0
        near = self._gaussians(Particles.weighted(self.points.x[kept], weights[kept]))
        self.rule = QuadratureRule(near, self.trial.at[:, :0], self.rule.far)
        self.renew()

    def enlarge(self, *, with_waves: bool = True) -> bool:
        """From the next `renew` on, double the points and the waves. Say if memory allowed it."""
        n_entries = self.n_blocks * self.block_size * count_directions(self.equation) * self.n_waves
        wave_growth = 2 if with_waves else 1
        if 2 * wave_growth * n_entries > self.max_entries:
            return False
        self.block_size *= 2
        self.n_waves *= wave_growth
        return True

    def would_gain_by_refit(self) -> bool:
        """Whether a rule that is fitted again would serve the law much better."""
        log_masses = self.system.log_masses(self.trial)
        return bool(effective_size(log_masses) < self.stale_factor * len(log_masses))

    def typical(self, n: int) -> Tensor:
        """Return n different points, mostly of the law and partly of its surroundings."""
        masses = self.system.pooled_masses(self.trial)
        masses = _with_tails(masses, self.points, self.landmark_tail_share)
        return self.points.x[self.random.distinct(masses, n)]

    def take_means_of(self, masses: Tensor) -> None:
        """Give the trial the means of the points, weighted by ``masses`` (n,)."""
        means = self.trial.means
        if means is not None:
            found = means.fixed_at(masses @ self.system.observed(self.trial))
            self.trial = replace(self.trial, means=found)

    def means_since(self, earlier: Trial) -> Tensor:
        """The change (D,) in the whitened means."""
        field = self.equation.mean_field
        old = earlier.means
        new = self.trial.means
        if not (field and old and new):
            return self.trial.coefficients[:0]
        if old.landmarks is not new.landmarks:
            old = field.moved_to(old, new.landmarks)
        return (new.table - old.table)[0] @ self.system.whitener

    def solve_frozen(self) -> bool:
        """Move to the law that is steady under the means as they are. Say whether that worked."""
        if self.equation.is_gibbs:
            return self._follow_law()
        found = self.iterate(Feedback.frozen_step, max_length=self.long_step, with_means=False)
        return found is not None

    def solve_nearest(self) -> Feedback | None:
        """Move to the nearest self-consistent law. Return None if none is found."""
        feedback = self.iterate(Feedback.newton_step, max_length=self.short_step)
        return None if feedback is None or feedback.slides else feedback

    def iterate(
        self, step_rule: StepRule, *, max_length: float, with_means: bool = True
    ) -> Feedback | None:
        """Take steps until they vanish, and return the last linearisation; or else None."""
        for _ in range(self.max_steps):
            if not self._follow_law():
                return None
            if with_means:
                self.trial = self.system.completed(self.trial)
            feedback = Feedback(self.system.linearised(self.trial, with_means=with_means))
            step = step_rule(feedback)
            length = feedback.linear.length(step)
            if not math.isfinite(length):
                return None
            self.take(step, length=length, max_length=max_length)
            self._on_step(self.trial)
            if length < self.tolerance:
                return feedback
        return None

    def take(self, step: Tensor, *, length: float, max_length: float) -> None:
        """Take a step of a known ``length``, or as much of it as the points can follow.

        A step that is small in the bulk may raise the far tails above it. So it is halved until the
        total variation between the two laws is below half of its length.
        """
        before = self.system.pooled_masses(self.trial)
        step = step * min(1.0, max_length / max(length, 1e-300))
        min_overlap = 1 - min(length, max_length) / 2 - self.tolerance
        for _ in range(self.max_halvings):
            moved = self.system.moved(self.trial, step)
            if torch.minimum(before, self.system.pooled_masses(moved)).sum() > min_overlap:
                self.trial = moved
                return
            step = step / 2

    def _follow_law(self) -> bool:
        """Move the points until they suit the law. Say whether they do."""
        for _ in range(self.max_refits):
            if self._points_suit_law():
                return True
            self.refit()
        return False

    def _points_suit_law(self) -> bool:
        """Whether enough are effective, and features and landmarks were made for such a law."""
        log_masses = self.system.log_masses(self.trial)
        min_size = self.stale_factor * self.flattened_share * len(log_masses)
        overlap = torch.minimum(log_masses.softmax(0), self._weights_at_renewal).sum()
        return bool(effective_size(log_masses) > min_size and overlap > self.stale_factor)

    def _gaussians(self, sample: Particles) -> Mixture:
        mixture = self._selector.best(sample)
        mixture.provisional = False
        return mixture

    def _with_landmarks(self, x: Tensor, weights: Tensor) -> Trial:
        """The trial with landmarks among these points, which give the potential that it had."""
        trial = self.trial
        equation = trial.equation
        field = equation.mean_field
        if not (field and field.pair and trial.means and trial.means.landmarks):
            return trial
        scale = 2 / float(equation.variance(trial.at))
        landmarks = field.pair.landmarks(x, weights, trial.at, scale, self.random)
        return replace(trial, means=field.moved_to(trial.means, landmarks))

    def _flattened(self, log_masses: Tensor) -> Tensor:
        """Weights (n,) that are tempered until enough of them are effective."""
        if not log_masses.isfinite().any():
            raise ValueError(
                "The density is zero at every point that was tried, under the means that the "
                "search reached. Give guess=..., or start=..., a point where the law has mass."
            )
        return (flattening_power(log_masses, self.flattened_share) * log_masses).softmax(0)


def _with_tails(masses: Tensor, points: Quadrature, share: float) -> Tensor:
    """Spread a share of the masses (n,) evenly over the points that have a volume."""
    has_volume = points.log_weights.isfinite().to(masses)
    return masses.lerp(has_volume / has_volume.sum(), share)
