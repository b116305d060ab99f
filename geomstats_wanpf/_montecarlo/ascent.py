"""Quasi-Newton ascent of a log density, from many points at once."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._geometry.geometry import Geometry


def moved(geometry: Geometry, x: Tensor, move: Tensor) -> Tensor:
    """Retract x + move to the manifold. A point stays where it is if that fails."""
    ends, found = geometry.settle(x + move)
    return geometry.polish(torch.where((found & ends.isfinite().all(1))[:, None], ends, x))


@dataclass
class Summits:
    """Where n climbs ended."""

    x: Tensor
    log_density: Tensor
    #: Which climbs were still rising by huge steps, so that they have no maximum.
    ran_away: Tensor
    #: (W, n, N): where the climbs began, and were after each of `Ascent.waypoints` iterations.
    waypoints: Tensor


@dataclass
class _Climbers:
    """The state of the n climbs that have not ended. Scalars are columns (n, 1)."""

    #: Their rows among all of the climbs.
    rows: Tensor
    x: Tensor
    log_density: Tensor
    slope: Tensor
    #: (n, m, N): the last m steps s, and the falls y of the gradient along them, oldest first.
    steps: Tensor
    falls: Tensor
    #: (n, m, 1): 1 / (s . y), or zero for a pair that is not used.
    pair_weights: Tensor
    #: The multiple of the identity that the pairs correct.
    scale: Tensor
    #: The longest step that may be tried next.
    radius: Tensor
    #: The iterations in a row that promised next to no gain.
    n_calm: Tensor

    def __getitem__(self, index: Tensor) -> _Climbers:
        return _Climbers(*(column[index] for column in vars(self).values()))

    def newton_step(self) -> Tensor:
        """Apply the estimate of minus the inverse Hessian to the slope, by the two loops."""
        pairs = list(
            zip(*(t.unbind(1) for t in (self.steps, self.falls, self.pair_weights)), strict=True)
        )
        step = self.slope
        shares = []
        for s, y, weight in reversed(pairs):
            shares.append(weight * dot(s, step))
            step = step - shares[-1] * y
        step = self.scale * step
        for (s, y, weight), share in zip(pairs, reversed(shares), strict=True):
            step = step + (share - weight * dot(y, step)) * s
        return step


@dataclass(frozen=True)
class Ascent:
    """Limited-memory BFGS (Liu and Nocedal 1989), on the log density at the conditions ``at``.

    Steps are projected on the tangent space and retracted. In each iteration every climb tries one
    step, within a radius of its own. The radius grows after a gain, and shrinks after a loss or at
    a wall. So a climb needs no scale, and all of them share each call of the user's function.
    """

    equation: Equation
    at: Tensor
    max_iterations: int = 100
    #: The gradients that a climb usually takes, for planning under a cap on evaluations.
    usual_gradients: int = 30
    #: The pairs of steps and gradients that a climb remembers.
    memory: int = 8
    #: Under a cap on evaluations, the share of what is left that the climbs may take.
    budget_share: float = 1 / 6
    #: The first step, in lengths of the manifold.
    first_step: float = 1 / 8
    #: The radius is this multiple of a step that gained, or this share of one that did not.
    growth: float = 4.0
    #: A climb ends once so many iterations in a row ...
    n_calm: int = 3
    #: ... have promised less than this gain in the log density.
    least_gain: float = 1e-4
    #: A climb with a step of this many lengths of the manifold has run away.
    runaway_step: float = 1e15
    #: The iterations after which the places of the climbs are kept.
    waypoints: tuple[int, ...] = (4, 8, 12, 18, 27, 40, 60)
    #: Past this slope across the manifold, the rounding of a point shows in its log density. An
    #: unbounded concentration then makes false summits of any height, so such points have none.
    max_normal_slope: float = 1e14

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities (n,), and their tangent gradients."""
        values, slopes = self.equation.log_density_and_slope(x, self.at)
        geometry = self.equation.geometry
        slopes = slopes.clamp(-1e100, 1e100)
        tangent = geometry.tangent(slopes, x)
        if 0 < len(geometry.free) < geometry.size:
            is_rounded = norm(slopes - tangent)[:, 0] > self.max_normal_slope
            values = values.masked_fill(is_rounded, -math.inf)
        return values, tangent

    def climb(self, x: Tensor) -> Summits:
        """Take each point uphill until it stops gaining."""
        equation = self.equation
        longest = self.runaway_step * equation.geometry.length
        allowed = equation.budget.left * self.budget_share
        climbers = self._started(x)
        summits = Summits(x.clone(), climbers.log_density[:, 0].clone(), climbers.rows < 0, x[None])
        for iteration in range(self.max_iterations):
            if iteration in self.waypoints:
                summits.waypoints = torch.cat([summits.waypoints, summits.x[None]])
            goes_on = (climbers.n_calm < self.n_calm) & (climbers.radius < longest)
            if not goes_on.all():
                climbers = climbers[goes_on[:, 0]]
            allowed -= len(climbers.rows) * equation.slope_cost
            if not len(climbers.rows) or allowed < 0:
                break
            climbers = self._iterated(climbers)
            summits.x[climbers.rows] = climbers.x
            summits.log_density[climbers.rows] = climbers.log_density[:, 0]
            summits.ran_away[climbers.rows] = climbers.radius[:, 0] >= longest
        return summits

    def _started(self, x: Tensor) -> _Climbers:
        values, slopes = self.evaluate(x)
        radius = torch.full_like(x[:, :1], self.first_step * self.equation.geometry.length)
        return _Climbers(
            rows=torch.arange(len(x), device=x.device),
            x=x,
            log_density=values[:, None],
            slope=slopes,
            steps=x.new_zeros(len(x), 0, x.shape[1]),
            falls=x.new_zeros(len(x), 0, x.shape[1]),
            pair_weights=x.new_zeros(len(x), 0, 1),
            scale=radius / norm(slopes).clamp(min=1e-100),
            radius=radius,
            n_calm=self.n_calm * (norm(slopes) == 0),
        )

    def _iterated(self, old: _Climbers) -> _Climbers:
        geometry = self.equation.geometry
        step = geometry.tangent(old.newton_step(), old.x).nan_to_num(0.0, 0.0, 0.0)
        step = step * (old.radius / norm(step).clamp(min=1e-300)).clamp(max=1)
        trial = moved(geometry, old.x, step)
        values, slopes = self.evaluate(trial)
        gained = values[:, None] > old.log_density

        # Where the slope rises along a step, the pairs no longer hold, and the scale is too small.
        fall = old.slope - slopes
        curvature = dot(step, fall)
        is_concave = (curvature > 1e-10 * norm(step) * norm(fall)) & values[:, None].isfinite()
        is_used = is_concave & gained
        weight = torch.where(is_used, 1 / curvature, 0.0)
        unbent_scale = torch.where(gained, self.growth * old.scale, old.scale)

        length = norm(step)
        radius = torch.where(
            gained, (self.growth * length).maximum(old.radius), length / self.growth
        )
        is_calm = dot(step, old.slope) < self.least_gain
        return _Climbers(
            rows=old.rows,
            x=torch.where(gained, trial, old.x),
            log_density=torch.where(gained, values[:, None], old.log_density),
            slope=torch.where(gained, slopes, old.slope),
            steps=self._remembered(old.steps, step),
            falls=self._remembered(old.falls, torch.where(is_used, fall, 0.0)),
            pair_weights=self._remembered(old.pair_weights * (is_used | ~gained)[:, None], weight),
            scale=torch.where(is_used, curvature / dot(fall, fall), unbent_scale),
            radius=radius.clamp(max=geometry.length if geometry.is_bounded else math.inf),
            n_calm=(old.n_calm + 1) * is_calm,
        )

    def _remembered(self, history: Tensor, newest: Tensor) -> Tensor:
        return torch.cat([history[:, 1 - self.memory :], newest[:, None]], 1)
