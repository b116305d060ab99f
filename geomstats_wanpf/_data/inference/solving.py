"""The iterated generalised method of moments, by Levenberg and Marquardt's steps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._data.inference.moments import Jacobian, Moments, Weighting

#: What functions raise at values of the unknowns that they do not allow.
FAILURES = (ValueError, RuntimeError, ArithmeticError)


@dataclass
class Linearised:
    """Weighted moments r + a u, after the move ``axes`` u. The columns of a are orthonormal."""

    #: (K, K')
    weights: Tensor
    #: (K',): the sums, each with unit variance at the true unknowns.
    residual: Tensor
    #: (K', r)
    a: Tensor
    #: (p, r): moves of the unknowns by about one standard error.
    axes: Tensor
    #: (r,): the effect of each axis on the sums, as a share of its effect on single observations.
    strengths: Tensor
    #: (p, p - r): the free moves that have no effect.
    idle: Tensor


def first_steps(theta: Tensor, relative_step: float) -> Tensor:
    """Small moves of the unknowns, while nothing is known of their effects."""
    return relative_step * theta.abs().where(theta != 0, 1.0)


class MomentSolver:
    """Seeks the unknowns at which the sums are least, when weighted as at those same unknowns."""

    #: A solve ends when the next step is under this many standard errors.
    tolerance: float = 0.01
    #: The final Jacobian was taken within this many standard errors, unless it is constant.
    max_distance: float = 0.5
    #: It is taken again after a step whose effect it missed by this share.
    max_mismatch: float = 0.25
    #: The dampings that are tried in turn, as shares of the largest strength.
    dampings: tuple[float, ...] = (0, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 1e3, 1e4)

    def __init__(self, moments: Moments, theta: Tensor, steps: Tensor | None = None) -> None:
        self.moments = moments
        #: (p, q): the moves that are allowed.
        self.free = torch.eye(len(theta)).to(theta)
        gram = moments.first_gram()
        #: What weights the sums while the unknowns are far off, if anything does.
        self._first = None if gram is None else Weighting.of(gram, moments.levels)
        self._is_efficient = gram is None
        self._leading: Tensor | None = None
        self.move_to(theta)
        #: (p,): the moves by which derivatives are taken.
        self.steps = first_steps(theta, moments.relative_step) if steps is None else steps
        self._differentiate()
        #: Whether every step has had just the effect that the Jacobian predicted.
        self.is_linear = True

    def move_to(self, theta: Tensor, rows: Tensor | None = None) -> None:
        self.theta = theta
        self.rows = self.moments.rows(theta) if rows is None else rows
        # The rows are not centred. That bounds every statistic, however far the model is off.
        gram = self.rows.T @ self.rows
        if self._first is None or self._is_efficient:
            self.weighting = Weighting.of(gram, self.moments.levels, self._leading)
        else:
            lowest = self._first.at(0)
            size = ((lowest * (gram @ lowest)).sum(0).mean() + 1e-300).sqrt()
            self.weighting = Weighting(self._first.matrix / size, self._first.ranks)

    def first_misfit(self) -> float:
        """The squared sums, under weights that do not depend on the unknowns if there are such."""
        return float((self.rows.sum(0) @ (self._first or self.weighting).matrix).square().sum())

    def weight_efficiently(self) -> None:
        """From now on, weight the sums by the inverse of their own covariance."""
        self._is_efficient = True
        self.move_to(self.theta, self.rows)

    def lead_with_scores(self) -> None:
        """Make the equations of score matching, if there are such, into a new lowest level.

        There is one for each free move, so they serve even where the data support no more.
        """
        if self._first is not None and self.moments.matches_scores:
            first = self._first.matrix
            self._leading = first @ self.jacobian.total(first) @ self.free
            self.move_to(self.theta, self.rows)

    def rows_if_allowed(self, theta: Tensor) -> Tensor | None:
        """None if these unknowns are out of reach, or the user's functions fail at them."""
        try:
            if not self.moments.serves(theta):
                return None
            rows = self.moments.rows(theta)
        except FAILURES:
            return None
        return rows if rows.square().sum().isfinite() else None

    def _differentiate(self) -> None:
        """Take the Jacobian, and suit the next steps to the effects that it shows."""
        moments = self.moments
        try:
            self.jacobian = Jacobian.at(moments, self.theta, self.steps)
        except FAILURES:  # A step has crossed a bound, which is most often zero.
            steps = self.steps.minimum(first_steps(self.theta, moments.relative_step))
            self.jacobian = Jacobian.at(moments, self.theta, steps)
        units = math.sqrt(moments.n) / self.jacobian.scales(self.weighting.matrix, moments.n)
        sizes = self.theta.abs()
        self.steps = moments.relative_step * units.clamp(1e-4 * sizes, 100 * sizes.clamp(min=1))

    def distance_from(self, theta: Tensor, level: int) -> float:
        """How far other unknowns lie, in standard errors."""
        return float((self.jacobian.total(self.weighting.at(level)) @ (self.theta - theta)).norm())

    def linearised(self, level: int) -> Linearised:
        weights = self.weighting.at(level)
        scales = self.jacobian.scales(weights, self.moments.n)
        free = torch.linalg.qr(scales[:, None] * self.free)[0] / scales[:, None]
        left, strengths, right = torch.linalg.svd(self.jacobian.total(weights) @ free)
        rank = int((strengths > self.moments.resolution).sum())
        return Linearised(
            weights,
            residual=self.rows.sum(0) @ weights,
            a=left[:, :rank],
            axes=free @ right[:rank].T / strengths[:rank],
            strengths=strengths[:rank],
            idle=free @ right[rank:].T,
        )

    def has_true_slopes(self, level: int, *, least_share: float = 1 / 4) -> bool:
        """Whether a move by a standard error along each axis has much of its predicted effect."""
        model = self.linearised(level)
        rows = self.rows_if_allowed(self.theta + model.axes.sum(1))
        if rows is None:
            return True
        change = rows.sum(0) @ model.weights - model.residual
        return bool(change.square().sum() >= least_share**2 * model.a.shape[1])

    def solve(self, level: int, max_steps: int = 100) -> bool:
        """Return whether the steps came to an end."""
        for _ in range(max_steps):
            model = self.linearised(level)
            is_fresh = self.jacobian.theta is self.theta
            if (model.residual @ model.a).norm() < self.tolerance:
                if (
                    self.is_linear
                    or self.distance_from(self.jacobian.theta, level) < self.max_distance
                ):
                    return True
                mismatch = math.inf
            else:
                mismatch = self._step(model, self.dampings if is_fresh else self.dampings[:1])
                if mismatch == math.inf and is_fresh:
                    return False
                self.is_linear &= mismatch < self.moments.resolution
            if mismatch > self.max_mismatch:
                self._differentiate()
        return False

    def _step(self, model: Linearised, dampings: tuple[float, ...]) -> float:
        """Take the first step that helps. Return the share of its effect that was unforeseen."""
        wanted = -model.residual @ model.a
        for damping in dampings:
            u = wanted / (1 + (damping * model.strengths[0] / model.strengths).square())
            theta = self.theta + model.axes @ u
            rows = self.rows_if_allowed(theta)
            if rows is None:
                continue
            change = rows.sum(0) @ model.weights - model.residual
            if (wanted - change @ model.a).norm() < wanted.norm():
                self.move_to(theta, rows)
                return float((change - model.a @ u).norm() / u.norm())
        return math.inf
