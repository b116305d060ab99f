"""A moment closure for a McKean-Vlasov law in time on a closed surface.

The state is the means a = E[f] of many whitened waves f, which move by da/dt = E[L f]. The system
is closed by the signed density 1 + a . f, which has those means. This is a Galerkin method, and it
has none of the noise that interacting particles would turn into an error of phase.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import integrate, spatial
from torch import Tensor

from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.features import Features
from geomstats_wanpf._weak_form.galerkin.quadrature import Quadrature, QuadratureRule
from geomstats_wanpf._weak_form.galerkin.system import System, Trial
from geomstats_wanpf._weak_form.galerkin.whitening import tilted_to_zero_mean
from geomstats_wanpf._weak_form.test_functions.basis import Basis


def closure_applies(equation: Equation) -> bool:
    """Whether the closure applies: on a closed surface, with isotropic Brownian noise.

    In more dimensions it would need too many waves. On a curve, particles with evenly shared noise
    are good enough.
    """
    geometry = equation.geometry
    is_closed = geometry.is_bounded and not (equation.boundary.revises_steps or geometry.weighted)
    noise = equation.noise
    return is_closed and geometry.dim == 2 and not noise.has_jumps and noise.is_isotropic


def _after_one(table: Tensor) -> Tensor:
    """Put a column of ones before the others."""
    return torch.nn.functional.pad(table, (1, 0), value=1.0)


class _MomentEquations:
    """The right side of da/dt = E[L f] and its Jacobian, on quadrature points, for SciPy."""

    def __init__(self, features: Features, points: Quadrature, at: Tensor, random: Random) -> None:
        self._equation = features.equation
        self._at = at
        means = self._equation.means
        if means is not None:
            means = means.fixed_at(means.table[0])
        self._trial = Trial(features, torch.zeros_like(features(points.x[:1])[0]), means, at)
        self._system = System(self._trial, points, random)
        #: (J,): the features' means under the uniform law.
        self.centre = points.weights @ self._system.values
        to_masses = _after_one(self._system.values - self.centre) * points.weights[:, None]
        #: (J, 1 + J): from (1, a) to the part of da/dt that a noise of unit variance causes.
        self._diffusion = features.generated(self._brownian(points.x)).T @ to_masses
        # Most of the time goes to reading these two tables, and single precision halves it.
        self._to_masses = to_masses.float()
        self._slopes = self._system.slopes.flatten(0, 1).float()

    def terms(self, x: Tensor) -> Tensor:
        """The functions (n, 1 + J) whose sum with the coefficients (1, a) is the density."""
        return _after_one(self._trial.features(x) - self.centre)

    def rate(self, time: float, state: np.ndarray) -> np.ndarray:
        coefficients = self._coefficients(state)
        masses = self._masses(coefficients)
        trial = self._trial_at(time, masses)
        transport = (masses[:, None] * self._system.drift(trial)).flatten().float() @ self._slopes
        diffusion = trial.equation.variance(trial.at)[0] * (self._diffusion @ coefficients)
        return (transport + diffusion).cpu().numpy()

    def jacobian(self, time: float, state: np.ndarray) -> np.ndarray:
        system = self._system
        masses = self._masses(self._coefficients(state))
        trial = self._trial_at(time, masses)
        drift = system.drift(trial).float()
        along_drift = (drift[:, None] @ self._slopes.unflatten(0, drift.shape))[:, 0]
        transport = along_drift.T @ self._to_masses
        # The state also acts through the means, which change the drift.
        response = (masses[:, None, None] * system.drift_response(trial)).flatten(0, 1).float()
        to_means = (system.observed(trial) @ system.whitener).T.float() @ self._to_masses
        through_means = self._slopes.T @ response @ to_means
        diffusion = trial.equation.variance(trial.at) * self._diffusion
        return (transport + through_means + diffusion)[:, 1:].cpu().numpy()

    def _brownian(self, x: Tensor) -> Operator:
        """The generator of Brownian motion, which is half of the Laplace-Beltrami operator."""
        metric = self._equation.metric
        velocity = metric.curvature(x)[None] / 2
        return Operator(
            metric,
            x[None],
            drift=torch.zeros_like(velocity),
            velocity=velocity,
            variance=x.new_ones(1, 1, 1),
            tensor=metric.tensor(x[None]),
        )

    def _coefficients(self, state: np.ndarray) -> Tensor:
        return self._at.new_tensor(np.r_[1.0, state])

    def _masses(self, coefficients: Tensor) -> Tensor:
        """The signed weights (n,) of the points."""
        return (self._to_masses @ coefficients.float()).double()

    def _trial_at(self, time: float, masses: Tensor) -> Trial:
        """A trial that carries the time, and the means of the weighted points, to the equation."""
        trial = self._trial
        if TIME in self._equation.declared:
            at = torch.cat([self._at.new_full((1, 1), time), self._at[:, 1:]], 1)
            trial = replace(trial, at=at)
        if trial.means is not None:
            means = trial.means.fixed_at(masses @ self._system.observed(trial))
            trial = replace(trial, means=means)
        return trial


class MomentClosure:
    """The law at all times, for one set of parameters ``at`` (1, C) whose time is ignored.

    The moment equations are stiff, so backward differentiation formulas integrate them.
    """

    #: The waves, and the largest standard deviation of a wave's phase over the surface.
    n_waves: int = 560
    highest_spread: float = 7.0
    #: The seeds to which the quadrature rule is fitted.
    n_seeds: int = 4096
    #: The points on which the equations are integrated, and those off which laws are read.
    n_points: int = 8192
    n_fine_points: int = 32768
    #: The draws of the initial law that give the first moments.
    n_initial: int = 2**16
    #: The points whose features are evaluated at a time.
    chunk: int = 4096
    #: The integrator's relative and absolute tolerance, and the bounds on its number of steps.
    tolerance: float = 1e-5
    min_steps: int = 100
    max_steps: int = 5000
    #: The waves do not resolve a law whose signed density has this much negative mass.
    max_negative_mass: float = 0.02

    def __init__(self, equation: Equation, at: Tensor, random: Random) -> None:
        self._equation = equation
        rule = self._even_rule(at, random)
        points = rule.draw(n_blocks=1, block_size=self.n_points, random=random)
        fine = rule.draw(n_blocks=1, block_size=self.n_fine_points, random=random)
        fine = fine[torch.as_tensor(spatial.KDTree(fine.x.cpu().numpy(), leafsize=1).indices)]
        basis = Basis.of_ridges(
            points.x, random, count=self.n_waves, max_spread=self.highest_spread
        )
        features = Features(equation, basis).whitened(points.x, points.weights)
        self._moments = _MomentEquations(features, points, at, random)
        self._path = self._integrated(self._initial_state(random))

        #: The points (n, N) to which `law` gives weights. Neighbours follow one another, so that
        #: systematic resampling adds hardly any noise.
        self.x = fine.x
        self._areas = fine.weights
        terms = [self._moments.terms(x).float() for x in self.x.split(self.chunk)]
        #: (n, 1 + J): from (1, a) to the signed weights of those points.
        self._to_masses = torch.cat(terms).mul_(self._areas[:, None].float())
        _, polynomials = basis.parts
        self._polynomials = polynomials(self.x[None], None)[0][0]

    def means(self, values: Tensor, times: Tensor) -> Tensor:
        """The means (S, K) at times (S,) of values (n, K) at `x`; NaN if the integration failed."""
        integrals = (self._to_masses.T @ _after_one(values).float()).double()
        sums = self._coefficients(times) @ integrals
        return sums[:, 1:] / sums[:, :1]

    def law(self, time: Tensor) -> Tensor | None:
        """Weights of `x` that are nowhere negative; or None, if the waves cannot resolve the law.

        Where the law has no mass, the signed density ripples about zero. The points of least
        density are dropped until their masses cancel. A tilt then restores the polynomials' means.
        """
        signed = (self._coefficients(time[None]).float() @ self._to_masses.T)[0].double()
        if not -signed.clamp(max=0).sum() < self.max_negative_mass:
            return None
        by_density = (signed / self._areas).nan_to_num(0.0).argsort()
        kept = by_density[signed[by_density].cumsum(0) > 0]
        gaps = self._polynomials[kept] - signed @ self._polynomials / signed.sum()
        masses = tilted_to_zero_mean(signed[kept].log(), gaps)
        return torch.zeros_like(signed).index_copy(0, kept, masses)

    def _even_rule(self, at: Tensor, random: Random) -> QuadratureRule:
        """A rule whose points are spread over the whole surface."""
        geometry = self._equation.geometry
        seeds = geometry.seeds(self.n_seeds, random)
        selector = ComponentSelector(geometry, partial(self._equation.force, conditions=at), random)
        spread = selector.best(Particles.equally_weighted(seeds))
        return QuadratureRule(spread, at[:, :0], spread)

    def _initial_state(self, random: Random) -> np.ndarray:
        initial = self._equation.initial_law
        x = initial.draw(self.n_initial, random) if initial.points is None else initial.points
        sums = [self._moments.terms(piece).sum(0) for piece in x.split(self.chunk)]
        return (torch.stack(sums).sum(0) / len(x))[1:].cpu().numpy()

    def _integrated(self, state: np.ndarray) -> integrate.OdeSolution | None:
        """The state as a function of time, or None if the closure fails."""
        end = self._equation.box.axes[0].high
        integrator = integrate.BDF(
            self._moments.rate,
            t0=0.0,
            y0=state,
            t_bound=end,
            max_step=end / self.min_steps,
            rtol=self.tolerance,
            atol=self.tolerance,
            jac=self._moments.jacobian,
        )
        # No law has larger means than a point has. A closure that fails soon passes that bound.
        bound = 1 + len(state)
        times = [0.0]
        pieces = []
        while integrator.status == "running":
            failure = integrator.step()
            if failure or len(times) > self.max_steps or not np.abs(integrator.y).max() < bound:
                return None
            times.append(integrator.t)
            pieces.append(integrator.dense_output())
        return integrate.OdeSolution(times, pieces)

    def _coefficients(self, times: Tensor) -> Tensor:
        """(1, a) at each of the times, shaped (S, 1 + J)."""
        if self._path is None:
            return _after_one(times.new_full((len(times), len(self._moments.centre)), torch.nan))
        return _after_one(times.new_tensor(self._path(times.cpu().numpy()).T))
