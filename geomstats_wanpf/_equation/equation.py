"""The Fokker-Planck equation: a drift, a noise and a boundary, and the generator L of the three."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._equation.arguments import Inputs
from geomstats_wanpf._equation.boundary.boundary import Boundary
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.drift import Forces, value_and_slope
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.mean_field import MeanField, Means
from geomstats_wanpf._equation.noise.noise import Noise
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._equation.regions import Regions
from geomstats_wanpf._equation.rotation import Rotation
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.curved import path_roots
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._random import Random

#: The weak form is summed in single precision, which a draw far up a steep wall would overflow.
MAX_SLOPE = 1e12


class InitialCondition(Protocol):
    """The law at time zero."""

    #: Its equally likely points (n, N), if it is given by points.
    points: Tensor | None

    def draw(self, n: int, random: Random) -> Tensor:
        """Return n independent points."""

    def is_kept_by(self, rotation: Rotation) -> bool:
        """Whether the law is sure to be the same after a turn."""

    def spread_evenly(self, n: int, random: Random) -> Tensor:
        """Return n points whose means have less noise than those of independent ones."""


@dataclass(frozen=True, eq=False)
class Equation:
    """The process dX = b dt + noise, on flat points (B, N) and conditions (1 or B, C).

    `build_equation` makes one from the user's arguments. It never changes: an equation with other
    means is another one, from `given`.
    """

    metric: Metric
    box: Box
    forces: Forces
    noise: Noise
    boundary: Boundary
    #: Whether the law is steady, with the density exp(`log_density`) up to a constant.
    is_gibbs: bool
    #: The noise that the user gave. A Gibbs law in inner coordinates is the same under round
    #: noise, so that stands in as `noise`, and only relaxation rates need this one.
    stated_noise: Noise
    #: The log density of the users' measure against the inner volume, if the noise must be made
    #: to keep that measure steady.
    measure: PointFunction | None
    #: Counts the evaluations of the user's functions.
    budget: Budget
    #: Points (n, N) and conditions (n, C) at which the functions were tried.
    trial: tuple[Tensor, Tensor]
    #: The times, parameters and means that some function takes.
    declared: frozenset[str]
    #: How the law acts on itself, if it is a McKean-Vlasov equation.
    mean_field: MeanField | None = None
    #: The means that the coefficients are evaluated with.
    means: Means | None = None
    #: The means that the wanted solution is near, by name.
    guess: Mapping[str, Tensor] = field(default_factory=dict)
    initial: InitialCondition | None = None
    #: The regions in which paths end, if any.
    absorbing: Regions | None = None
    #: A fast rotation in the drift that is a symmetry of the equation, if one is known.
    rotation: Rotation | None = None
    #: Whether `drift` leaves that out. A law that has the symmetry too is the same without it.
    omits_rotation: bool = False

    @property
    def geometry(self) -> Geometry:
        return self.metric.geometry

    @property
    def device(self) -> torch.device:
        return self.trial[0].device

    @property
    def initial_law(self) -> InitialCondition:
        if self.initial is None:
            raise RuntimeError("A problem in time needs an initial law.")
        return self.initial

    @property
    def has_force(self) -> bool:
        is_walled = self.is_gibbs and self.boundary.wall is not None
        return not self.forces.is_zero or self.measure is not None or is_walled

    @property
    def has_walls(self) -> bool:
        """Whether the density has been seen to vanish."""
        scalar = self.forces.scalar
        has_edge = self.geometry.has_boundary or self.boundary.wall is not None
        return has_edge or (scalar is not None and scalar.hit_wall)

    @property
    def has_edges(self) -> bool:
        """Whether paths are reflected or absorbed anywhere."""
        return self.boundary.revises_steps or self.absorbing is not None

    @property
    def has_weak_form(self) -> bool:
        """Whether d/dt E[f] = E[L f] holds for every test function, with no boundary term."""
        return self.boundary.has_weak_form and self.absorbing is None

    @property
    def region(self) -> Callable[[Tensor, Tensor], Tensor] | None:
        """What a flow of paths is truncated to. A Gibbs law has its wall in its density."""
        is_walled = self.boundary.wall is not None and not self.is_gibbs
        return self._is_open if is_walled or self.absorbing else None

    def _is_open(self, x: Tensor, unit: Tensor) -> Tensor:
        at = self.box.from_unit(unit).detach()
        with self.budget.overdraft():
            is_open = self.boundary.is_open(x, at)
            return is_open & ~self.absorbing.hold(x.detach(), at) if self.absorbing else is_open

    @property
    def slope_cost(self) -> int:
        """The evaluations for one value of the log density with its gradient."""
        scalar = self.forces.scalar
        return 1 + 2 * self.geometry.size if scalar is not None and scalar.numerical else 1

    @property
    def cheap_slope_cost(self) -> int:
        """The same, for a gradient that is right only on average."""
        return min(self.slope_cost, 2)

    def given(self, means: Means | None) -> Equation:
        """The equation with other means. If they have no landmarks, it has no pair potential."""
        return replace(self, means=means)

    def inputs(self, conditions: Tensor) -> Inputs:
        return Inputs(conditions, self.box, self.means)

    def require_start(self, x: Tensor, conditions: Tensor) -> None:
        """Refuse initial points that lie behind a wall, or in an absorbing region."""
        with self.budget.overdraft():
            self.boundary.require_open(x, conditions, "initial")
            if self.absorbing:
                self.absorbing.require_outside(self.geometry, x, conditions)

    def no_steady_law(self, why: str) -> UnsupportedSpaceError:
        return UnsupportedSpaceError(
            f"There is no steady law on {self.geometry!r}, which is not compact: {why}. Confine it "
            "in every direction, with a log_density that falls off, a potential or a drift; or "
            "follow it in time with TransientWANPFSampler."
        )

    def variance(self, conditions: Tensor) -> Tensor:
        """Return sigma^2, shaped (1 or B, 1)."""
        return self.noise.sigma.variance(self.inputs(conditions))

    def log_density(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Return -2 V / sigma^2 (B,), plus the log measure, so that it is against inner volume."""
        inputs = self.inputs(conditions)
        values = self.boundary.walled(self.forces.log_density(x, inputs), x, inputs)
        if self.measure is not None:
            return values + self.measure(x, conditions)
        return values + self.geometry.log_measure(x) if self.geometry.coordinates else values

    def log_density_and_slope(
        self, x: Tensor, conditions: Tensor, random: Random | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return `log_density`, and an ambient gradient that is yet to be projected.

        With ``random``, a black box's gradient is cheap, and right only on average.
        """
        inputs = self.inputs(conditions)
        values, slope = self.forces.log_density_and_slope(x, inputs, random)
        values = self.boundary.walled(values, x, inputs)
        if self.measure is not None:
            log_measure, tilt = value_and_slope(self.measure, x, conditions, random)
            return values + log_measure, slope + tilt
        if self.geometry.coordinates:
            values = values + self.geometry.log_measure(x)
        return values, slope

    def force(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Return an ambient vector whose tangent part is the drift b."""
        inputs = self.inputs(conditions)
        force = self.forces(x, inputs)
        if self.measure is None:
            return force
        # Noise keeps the users' measure m steady, not the inner one. That adds T grad(log m) / 2.
        return force + self.noise.times(x, inputs, self.measure.with_slope(x, conditions)[1] / 2)

    def drift(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Return the tangent vectors b (B, N)."""
        if not self.has_force:
            return torch.zeros_like(x)
        drift = self.geometry.tangent(self.force(x, conditions), x)
        return self.rotation.split(x, drift)[0] if self.rotation and self.omits_rotation else drift

    def without_rotation(self) -> Equation:
        return replace(self, omits_rotation=True) if self.rotation else self

    def transport(self, x: Tensor, conditions: Tensor) -> Tensor:
        """The tangent vectors u that make L f = (1/2) div(T grad f) + u . grad f.

        The divergence is that of the user's measure, so a density p has the probability current
        u p - T grad(p) / 2.
        """
        inputs = self.inputs(conditions)
        forces = self.forces(x, inputs)
        if not self.noise.has_divergence_form:
            forces = forces + self.noise.excess_drift(x, inputs)
        return self.geometry.tangent(forces, x)

    def noise_tensor(self, x: Tensor, conditions: Tensor) -> Tensor | None:
        """The tensor (B, N, N) of the stated noise, also for a Gibbs law. None means sigma^2 P."""
        coordinates = self.geometry.coordinates
        if coordinates and self.is_gibbs and self.stated_noise.is_isotropic:
            roots = path_roots(coordinates, x)
            return self.variance(conditions)[..., None] * (roots.mT @ roots)
        return self.stated_noise.tensor(x, self.inputs(conditions))

    @property
    def weak_order(self) -> int:
        """The power of the integrator's step in the bias of means."""
        return 1 if self.boundary.revises_steps else self.noise.weak_order

    def operator(self, x: Tensor, conditions: Tensor, slope: Tensor | None = None) -> Operator:
        """Return L at points (S, M, N), under conditions (S, C).

        For a Gibbs law, a known ``slope`` (S M, N) of the log density saves evaluating it again.
        """
        points = x.flatten(0, 1)
        each = _for_each_point(conditions, x)
        if slope is None:
            drift = self.drift(points, each)
        else:
            slope = slope.clamp(-MAX_SLOPE, MAX_SLOPE)
            drift = self.metric.power(self.variance(each) / 2 * slope, points)
        drift = drift.reshape(x.shape)
        variance = self.variance(conditions)[:, None]
        terms = self.noise.second_order_terms(x, self.inputs(each), variance)
        return Operator(
            self.metric,
            x,
            drift=drift,
            velocity=drift + terms.divergence / 2,
            variance=variance,
            tensor=terms.tensor,
            shares=terms.shares,
            order=self.noise.order,
        )

    def probability_flow(self, x: Tensor, conditions: Tensor, score: Tensor) -> Operator:
        """Return f -> (b - sigma^2 score / 2) . grad f, for isotropic noise.

        This is `operator`, integrated by parts against a density whose log gradient is ``score``,
        so it has the same means under that density. Where the density moves with this velocity,
        it cancels the change in time point by point.
        """
        points = x.flatten(0, 1)
        each = _for_each_point(conditions, x)
        outflow = self.metric.power(self.variance(each) / 2 * score.flatten(0, 1), points)
        velocity = (self.drift(points, each) - outflow).reshape(x.shape)
        return Operator.along(self.metric, x, velocity)


def _for_each_point(conditions: Tensor, x: Tensor) -> Tensor:
    """Repeat conditions (S, C) for the points (S, M, N), unless one row serves them all."""
    return conditions if len(conditions) == 1 else conditions.repeat_interleave(x.shape[1], 0)
