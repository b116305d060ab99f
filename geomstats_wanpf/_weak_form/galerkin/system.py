"""The Galerkin form of a steady McKean-Vlasov equation, as a finite nonlinear system.

The unknowns are the coefficients c of a log density and the means m. The law is
p = exp(base + c . f), where f are the features. The base is a Gibbs law's own log density at m, and
otherwise that of the measure. For the drift b and the diffusion tensor T, probability flows with
the velocity v = b - T grad(log p) / 2. A steady law that gives back its means solves

    0 = d/dt E[f] = E[grad f . v],      and      0 = E[observable] - m.

This form needs no second derivative, holds at reflecting walls, and has no noise where v = 0.

Shapes are written with n = B m points in B blocks, r directions at each point, J features, and D
whitened means. A pair potential enters through K landmarks, whose weights count among the means.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.features import Features, count_directions, tangent_frames
from geomstats_wanpf._weak_form.galerkin.quadrature import Quadrature
from geomstats_wanpf._weak_form.galerkin.whitening import whitening


@dataclass(frozen=True)
class Trial:
    """A law that may solve the equation, under the conditions ``at`` (1, C)."""

    features: Features
    #: (J,): c.
    coefficients: Tensor
    means: Means | None
    at: Tensor

    @property
    def equation(self) -> Equation:
        """The linear equation that the trial's means leave."""
        equation = self.features.equation
        return equation if self.means is None else equation.given(self.means)

    def log_density(self, x: Tensor) -> Tensor:
        """Against the inner volume, up to a constant."""
        equation = self.equation
        if equation.is_gibbs:
            base = equation.log_density(x, self.at)
        else:
            base = equation.geometry.log_measure(x)
            base = equation.boundary.walled(base, x, equation.inputs(self.at))
        return _without_mass_if_undefined(base + self.features(x) @ self.coefficients)


@dataclass
class Linearisation:
    """The system near a trial, in each block. The unknowns are c and then the whitened means."""

    #: (B, J + D)
    residuals: Tensor
    #: (B, J + D, J + D)
    jacobians: Tensor
    #: (B, J + D, J + D): the covariance of the derivatives of log p in the unknowns, which is the
    #: Fisher information. Its first J rows are the derivatives of E[f].
    mass_matrices: Tensor
    #: J
    n_features: int

    def length(self, step: Tensor) -> float:
        """The standard deviation of the change that a step (J + D,) makes in the log density."""
        return float((step @ self.mass_matrices.mean(0) @ step).clamp(min=0).sqrt())


@dataclass
class _Pointwise:
    """What the equation says at each point. Vectors and tensors are in the tangent frames."""

    #: (n,)
    base: Tensor
    #: (n, r): b. It is zero for a Gibbs law, in which it cancels the base's share of v.
    drift: Tensor
    #: T, shaped (n, r, r); or a multiple of the identity, shaped (1, 1, 1).
    noise: Tensor

    def diffused(self, slopes: Tensor) -> Tensor:
        """T / 2 times slopes (n, r, k)."""
        if self.noise.numel() == 1:
            return self.noise / 2 * slopes
        return self.noise / 2 @ slopes

    def velocity(self, score: Tensor) -> Tensor:
        """v (n, r), given the slopes (n, r) of c . f."""
        return self.drift - self.diffused(score[..., None])[..., 0]


@dataclass
class _Response:
    """The derivatives of the equation's terms in the whitened means, at each point."""

    #: (n, D)
    base: Tensor
    #: (n, r, D)
    velocity: Tensor


class System:
    """The residuals and their Jacobians, for trials with the features and landmarks of the first.

    The equation is tested against the trial's law, except for a ``tail_share`` of the weight. That
    is spread evenly over the points, and ties down the tails.
    """

    #: The step of a finite difference in the whitened means.
    difference_step: float = 1e-4

    def __init__(
        self, trial: Trial, points: Quadrature, random: Random, *, tail_share: float = 1e-6
    ) -> None:
        equation = trial.equation
        self.x = points.x
        self._points = points
        self._log_volumes = points.log_weights
        self._tail_share = tail_share
        self._equation = equation
        self._features = trial.features
        self._frames = tangent_frames(equation.geometry, self.x, count_directions(equation), random)
        #: The features (n, J), and their slopes (n, r, J).
        self.values, self.slopes = trial.features.with_slopes(self.x, self._frames)
        self._log_measure = equation.geometry.log_measure(self.x)
        self._tabulated_at: Tensor | None = None
        self._landmark_weights = self.x[:, :0]
        field = equation.mean_field
        if field and field.pair and trial.means and trial.means.landmarks:
            self._landmark_weights = field.pair.weights(self.x, trial.means.landmarks)
        weights = self._test_weights(self.masses(trial).flatten() / points.n_blocks)
        of_means = whitening(self.observed(trial), weights)
        #: (entries, D): from the means to unknowns of unit spread.
        self.whitener = of_means.matrix
        self._unwhitener = of_means.inverse

    def observed(self, trial: Trial) -> Tensor:
        """The functions (n, entries) whose means the equation reads."""
        self._tabulate(trial)
        return self._observed

    def log_masses(self, trial: Trial, base: Tensor | None = None) -> Tensor:
        """The logs (n,) of the points' weights under the law, up to a constant."""
        if base is None:
            base = self._base(trial)
        total = self._log_volumes + base + self.values @ trial.coefficients
        return _without_mass_if_undefined(total)

    def masses(self, trial: Trial, base: Tensor | None = None) -> Tensor:
        """The points' weights (B, m) under the law. They sum to one in each block."""
        return self._points.by_block(self.log_masses(trial, base)).softmax(1).nan_to_num(0.0)

    def pooled_masses(self, trial: Trial) -> Tensor:
        """The points' weights (n,) under the law. They sum to one over all the blocks."""
        return self.log_masses(trial).softmax(0)

    def completed(self, trial: Trial) -> Trial:
        """Set those combinations of the means that hardly vary, and so are not unknowns."""
        if trial.means is None:
            return trial
        found = self.masses(trial).flatten() @ self.observed(trial) / self._points.n_blocks
        kept = (trial.means.table[0] - found) @ self.whitener @ self._unwhitener
        return replace(trial, means=trial.means.fixed_at(found + kept))

    def moved(self, trial: Trial, step: Tensor) -> Trial:
        """The trial after a step (J + D,) in the unknowns."""
        count = len(trial.coefficients)
        means = trial.means
        if means is not None:
            means = means.fixed_at(means.table[0] + step[count:] @ self._unwhitener)
        return replace(trial, coefficients=trial.coefficients + step[:count], means=means)

    def drift(self, trial: Trial) -> Tensor:
        """b (n, r), along the directions of `slopes`."""
        return self._pointwise(trial).drift

    def drift_response(self, trial: Trial) -> Tensor:
        """The derivatives (n, r, D) of b in the whitened means."""
        untilted = replace(trial, coefficients=torch.zeros_like(trial.coefficients))
        return self._response(untilted, self._pointwise(trial)).velocity

    def residuals(self, trial: Trial) -> Tensor:
        """The residuals (B, J + D) in each block."""
        pointwise = self._pointwise(trial)
        weights = self._test_weights(self.masses(trial, pointwise.base))
        return (weights[:, None] @ self._integrands(trial, pointwise))[:, 0]

    def linearised(self, trial: Trial, *, with_means: bool = True) -> Linearisation:
        """Unless ``with_means``, the equation is taken not to respond to the means.

        A residual is a mean E[g], so its derivative is E[dg] + Cov(g, d log p).
        """
        count = len(trial.coefficients)
        by_block = self._points.by_block
        pointwise = self._pointwise(trial)
        masses = self.masses(trial, pointwise.base)
        weights = self._test_weights(masses)
        integrands = self._integrands(trial, pointwise)
        residuals = (weights[:, None] @ integrands)[:, 0]

        response = self._response(trial if with_means else replace(trial, means=None), pointwise)
        scores = by_block(torch.cat([self.values, response.base], 1))
        scores = scores - masses[:, None] @ scores
        velocities = by_block(torch.cat([-pointwise.diffused(self.slopes), response.velocity], 2))
        velocities = velocities.mul_(weights[..., None, None]).flatten(1, 2)
        direct = by_block(self.slopes).flatten(1, 2).mT @ velocities

        if not trial.equation.noise.has_jumps:
            # Only the part of v that circulates is left at a solution. Leaving the rest out of the
            # covariance makes a step exact for a gradient drift, however far it has to go.
            excess = torch.linalg.solve_ex(direct.mean(0)[:, :count], residuals.mean(0)[:count])[0]
            circulating = replace(trial, coefficients=trial.coefficients - excess)
            integrands = self._integrands(circulating, pointwise)
        jacobians = integrands.mT @ (masses[..., None] * scores)
        jacobians[:, :count] += direct
        jacobians[:, count:, count:].diagonal(dim1=1, dim2=2).sub_(1)
        mass_matrices = scores.mT @ (weights[..., None] * scores)
        return Linearisation(residuals, jacobians, mass_matrices, n_features=count)

    def _test_weights(self, masses: Tensor) -> Tensor:
        has_volume = self._log_volumes.isfinite().reshape(masses.shape).to(masses)
        return masses.lerp(has_volume / has_volume.sum(-1, keepdim=True), self._tail_share)

    def _tabulate(self, trial: Trial) -> None:
        """Make the tables that depend on the conditions but not on the means, if they are new."""
        if self._tabulated_at is not None and torch.equal(self._tabulated_at, trial.at):
            return
        self._tabulated_at = trial.at
        equation = self._equation
        field = equation.mean_field
        x = self.x
        self._observed = x[:, :0]
        if field:
            self._observed = torch.cat([field.named(x, trial.at), self._landmark_weights], 1)
        # Each landmark's potential (n, K) on a Gibbs law, and its drift (n, r, K) on any other.
        self._pair_terms = x[:, :0] if equation.is_gibbs else self._frames[..., :0]
        if not (field and field.pair and trial.means and trial.means.landmarks):
            return
        landmarks = trial.means.landmarks.points
        if equation.is_gibbs:
            potentials = field.pair.table(x, trial.at, landmarks, weights=None, slopes=False)[0]
            self._pair_terms = potentials.nan_to_num(0.0, 0.0, 0.0)
            self._log_volumes = self._log_volumes.masked_fill(potentials.isinf().any(1), -torch.inf)
        else:
            slopes = field.pair.table(x, trial.at, landmarks, weights=None, slopes=True)[1]
            self._pair_terms = -equation.metric.power(self._frames, x[:, None]) @ slopes.mT

    def _unpaired(self, trial: Trial) -> tuple[Equation, Tensor]:
        """The equation with the trial's named means alone, and the weights of its landmarks."""
        means = trial.means
        if means is None:
            return self._equation, self.x[0, :0]
        return self._equation.given(replace(means, landmarks=None)), means.table[0, means.n_named :]

    def _base(self, trial: Trial) -> Tensor:
        self._tabulate(trial)
        equation, landmark_weights = self._unpaired(trial)
        if not equation.is_gibbs:
            return equation.boundary.walled(self._log_measure, self.x, equation.inputs(trial.at))
        pair_energy = 2 / equation.variance(trial.at)[0] * (self._pair_terms @ landmark_weights)
        return equation.log_density(self.x, trial.at) - pair_energy

    def _pointwise(self, trial: Trial, like: _Pointwise | None = None) -> _Pointwise:
        """A Gibbs law may take its noise from a trial ``like`` it: at rest, it has no effect."""
        base = self._base(trial)
        frames = self._frames
        equation, landmark_weights = self._unpaired(trial)
        if equation.is_gibbs and like is not None:
            return replace(like, base=base)
        if equation.is_gibbs:
            drift = torch.zeros_like(frames[..., 0])
        else:
            forces = equation.transport(self.x, trial.at)
            drift = (frames @ forces[..., None])[..., 0] + self._pair_terms @ landmark_weights
        tensor = equation.noise_tensor(self.x, trial.at)
        if tensor is not None:
            return _Pointwise(base, drift, (frames @ tensor @ frames.mT).nan_to_num(0.0, 0.0, 0.0))
        variance = equation.variance(trial.at)[None]
        if equation.noise.has_jumps:
            variance = torch.zeros_like(variance)
        return _Pointwise(base, drift, variance)

    def _jump_terms(self, trial: Trial) -> Tensor | float:
        """The noise's part of L f if it has jumps, which no velocity describes."""
        equation = trial.equation
        if not equation.noise.has_jumps:
            return 0.0
        still = torch.zeros_like(self.x[None])
        jumps = Operator(
            equation.metric,
            self.x[None],
            drift=still,
            velocity=still,
            variance=equation.variance(trial.at)[None],
            order=equation.noise.order,
        )
        return self._features.generated(jumps)

    def _integrands(self, trial: Trial, pointwise: _Pointwise) -> Tensor:
        """The functions (B, m, J + D) whose means are the residuals."""
        velocity = pointwise.velocity(self.slopes @ trial.coefficients)
        flux = (velocity[:, None] @ self.slopes)[:, 0] + self._jump_terms(trial)
        gaps = self._observed - (0.0 if trial.means is None else trial.means.table)
        return self._points.by_block(torch.cat([flux, gaps @ self.whitener], 1))

    def _response(self, trial: Trial, pointwise: _Pointwise) -> _Response:
        """The equation is linear in the landmarks' weights. Named means need differences."""
        count = len(self._unwhitener)
        base = self.x.new_zeros(len(self.x), count)
        velocity = self.slopes.new_zeros(*self.slopes.shape[:2], count)
        means = trial.means
        if means is None:
            return _Response(base, velocity)
        of_pairs = self._pair_terms @ self._unwhitener[:, means.n_named :].T
        if self._equation.is_gibbs:
            base -= 2 / trial.equation.variance(trial.at) * of_pairs
        else:
            velocity += of_pairs
        if not (count and self._equation.declared & set(means.shapes)):
            return _Response(base, velocity)
        of_named = self._named_response(trial, means, pointwise)
        return _Response(base + of_named.base, velocity + of_named.velocity)

    def _named_response(self, trial: Trial, means: Means, pointwise: _Pointwise) -> _Response:
        """Forward differences, along only as many directions as the named means span."""
        named = self._unwhitener[:, : means.n_named]
        unmoved_landmarks = torch.zeros_like(self._unwhitener[0, means.n_named :])
        svd = torch.linalg.svd(named, full_matrices=False)
        axes = svd.U.T[1e-12 * svd.S[0] < svd.S]
        score = self.slopes @ trial.coefficients
        velocity = pointwise.velocity(score)
        differences = []
        for axis in axes:
            step = torch.cat([self.difference_step * axis @ named, unmoved_landmarks])
            nudged = replace(trial, means=means.fixed_at(means.table[0] + step))
            there = self._pointwise(nudged, like=pointwise)
            in_base = (there.base - pointwise.base).nan_to_num(0.0, 0.0, 0.0)
            differences.append(torch.cat([in_base[:, None], there.velocity(score) - velocity], 1))
        derivatives = torch.stack(differences, 2) @ axes / self.difference_step
        return _Response(base=derivatives[:, 0], velocity=derivatives[:, 1:])


def _without_mass_if_undefined(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(nan=-torch.inf, posinf=-torch.inf, neginf=-torch.inf)
