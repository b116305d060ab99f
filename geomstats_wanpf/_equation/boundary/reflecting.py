"""A boundary that no probability crosses: the edge of an open set, or the user's wall."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye, finite_or_zero, for_rows
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.boundary.boundary import Boundary
from geomstats_wanpf._equation.boundary.margin_laws import reflected_margin, square_root_margin
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.noise.noise import Noise
from geomstats_wanpf._random import Random

if TYPE_CHECKING:
    from geomstats_wanpf._equation.equation import Equation


@dataclass
class _Faces:
    """The F faces of the boundary, as seen from n points."""

    #: (n, F): the margins g, which are positive inside.
    margins: Tensor
    #: (n, F, N): their gradients.
    gradients: Tensor
    #: (n, m, N): the noise's fields B.
    fields: Tensor

    def __getitem__(self, rows: Tensor) -> _Faces:
        return _Faces(self.margins[rows], self.gradients[rows], self.fields[rows])

    @cached_property
    def loadings(self) -> Tensor:
        """(n, F, m): how each Brownian motion moves each margin."""
        return self.gradients @ self.fields.mT


@dataclass
class _Profile:
    """How the coefficients change from n points to each of F faces."""

    #: (n, F): the margin's variance at the face, over that at the point.
    ratios: Tensor
    #: (n, F): the power of the margin that this ratio stands for.
    powers: Tensor
    #: (n, F): the rate at which the margin's drift falls with it, if its noise vanishes.
    rates: Tensor
    #: (n, F, N): T n at the face, along which paths are pushed (Gobet 2001).
    directions: Tensor


class ReflectingBoundary(Boundary):
    """Paths are pushed back along T n, for the normal n, which leaves no flux across the edge.

    The weak form would hold only for test functions with no slope in that direction, unless the
    equation itself keeps its paths inside, as a square-root diffusion does.

    A step that starts near a face is an Euler step, after which the face's margin is drawn from its
    law under simpler coefficients. A set that is known only by ``belongs`` has no margins, and
    a step that would leave it is turned around.
    """

    has_weak_form = False
    revises_steps = True
    #: A face is near within so many deviations of a step, beyond twice the drift's approach.
    reach: float = 4.0
    #: The coefficients are also read at the first of these shares of the margin that lies inside.
    foot_shares: tuple[float, float] = (1e-3, 1 / 16)
    #: A push of less than this many deviations of a step is rounding.
    least_push: float = 1e-9
    #: A point stands for the face itself at this share of its margin.
    edge_share: float = 1e-8
    #: The most pushes that bring a point back from behind a curved or a moving wall.
    max_pushes: int = 4
    #: No noise crosses a wall if less than this share of it does.
    least_crossing: float = 1e-12

    def __init__(self, arguments: Arguments) -> None:
        super().__init__(arguments)
        if arguments.given.get("reflecting") is not None:
            x, conditions = arguments.trial
            box = arguments.box
            trial = (x, conditions[:, : len(box)])
            self.wall = PointFunction(
                arguments.given["reflecting"],
                role="reflecting",
                shape=(),
                geometry=self._geometry,
                names=box.names,
                trial=trial,
                budget=arguments.budget,
            )

    @classmethod
    def is_selected_by(cls, arguments: Arguments) -> bool:
        return arguments.metric.geometry.reflects or arguments.given.get("reflecting") is not None

    def _faces(self, noise: Noise, x: Tensor, inputs: Inputs) -> _Faces:
        margins = self._geometry.margins(x)
        gradients = self._geometry.margin_gradients(x)
        if self.wall is not None:
            level, slope = self.wall.with_slope(x, inputs.conditions)
            margins = torch.cat([margins, -level[:, None]], 1)
            gradients = torch.cat([gradients, -slope[:, None]], 1)
        return _Faces(margins, gradients, noise.fields(x, inputs))

    @torch.no_grad()
    def examine(self, equation: Equation, x: Tensor, conditions: Tensor) -> None:
        if self.wall is not None:
            self._check_wall(self._faces(equation.stated_noise, x, equation.inputs(conditions)))
        elif equation.noise.functions and self._geometry.unfolded():
            # The mass of a truncated flow would cross its cut, where no residual could follow it.
            self.has_weak_form = self._needs_no_push(equation, x, conditions)

    def _needs_no_push(self, equation: Equation, x: Tensor, conditions: Tensor) -> bool:
        """Whether at every face, the noise across it vanishes and the drift does not lead out."""
        noise = equation.noise
        faces = self._faces(noise, x, equation.inputs(conditions))
        for face, gradient in enumerate(faces.gradients.unbind(1)):
            drop = (1 - self.edge_share) * faces.margins[:, face, None]
            feet = self._geometry.retract(x - drop * gradient / dot(gradient, gradient))
            rows = self._geometry.inside(feet)
            at = conditions[rows]
            if not len(at):
                return False
            inputs = equation.inputs(at)
            there = self._faces(noise, feet[rows], inputs).loadings[:, face].square().sum(1)
            here = faces.loadings[rows, face].square().sum(1)
            velocity = equation.drift(feet[rows], at) + noise.ito_drift(feet[rows], inputs)
            inward = (dot(velocity, gradient[rows]) * drop[rows])[:, 0]
            slack = math.sqrt(self.edge_share) * here
            if not ((there <= slack) & (inward >= -slack)).all():
                return False
        return True

    def _check_wall(self, faces: _Faces) -> None:
        gradient = faces.gradients[:, -1]
        if not gradient.any():
            raise ValueError(
                "reflecting has no slope. It must be a continuous level function, which is "
                "positive in the region that paths do not enter: x[:, 0] - 1, and not x[:, 0] > 1."
            )
        most = dot(faces.fields.abs(), gradient.abs()[:, None]).square().sum()
        if not faces.loadings[:, -1].square().sum() > self.least_crossing * most:
            raise ValueError(
                "No noise crosses the wall of reflecting, so it has no direction in which to push "
                "paths back. A particle with inertia needs a steep potential in its place."
            )

    def _feet(self, x: Tensor, faces: _Faces, rows: Tensor, face: Tensor) -> tuple[Tensor, Tensor]:
        """Points next to each ``face``, along T n from its row of x; and the margins' falls."""
        loading = faces.loadings[rows, face]
        toward = (loading[:, None] @ faces.fields[rows])[:, 0] / dot(loading, loading)
        margins = faces.margins[rows, face, None]
        drops = (1 - self.foot_shares[0]) * margins
        is_inside = self._geometry.inside(self._geometry.retract(x[rows] - drops * toward))
        drops = torch.where(is_inside[:, None], drops, (1 - self.foot_shares[1]) * margins)
        return self._geometry.retract(x[rows] - drops * toward), drops

    def _profile(
        self, equation: Equation, x: Tensor, at: Tensor, faces: _Faces, near: Tensor, drift: Tensor
    ) -> _Profile:
        """From points with this Ito ``drift``, toward the faces that are ``near``."""
        noise = equation.noise
        zeros = torch.zeros_like(faces.margins)
        directions = faces.loadings @ faces.fields
        if not noise.functions and self.wall is None:
            return _Profile(zeros + 1, zeros, zeros, directions)
        rows, face = near.nonzero().T
        feet, drops = self._feet(x, faces, rows, face)
        at = for_rows(at, rows)
        inputs = equation.inputs(at)
        there = self._faces(noise, feet, inputs)
        loading = there.loadings[torch.arange(len(rows)), face]
        # The ratio is of the noise alone. The slope of a level function may change too.
        across = dot(there.fields, faces.gradients[rows, face, None])[..., 0]
        ratios = across.square().sum(1) / faces.loadings[rows, face].square().sum(1)
        powers = finite_or_zero(ratios.log() / (1 - drops[:, 0] / faces.margins[rows, face]).log())
        rates = torch.zeros_like(powers)
        vanishes = powers > 1 / 2
        if vanishes.any():
            change = equation.drift(feet, at) + noise.ito_drift(feet, inputs) - drift[rows]
            rates = finite_or_zero(dot(change, faces.gradients[rows, face]) / drops)[:, 0]
        at_feet = (loading[:, None] @ there.fields)[:, 0]
        is_usable = ~vanishes & (ratios > 0) & self._geometry.inside(feet)
        at_feet = torch.where(is_usable[:, None], at_feet, directions[rows, face])
        return _Profile(
            ratios=(zeros + 1).index_put((rows, face), ratios),
            powers=zeros.index_put((rows, face), powers),
            rates=zeros.index_put((rows, face), rates),
            directions=directions.index_put((rows, face), at_feet),
        )

    def revised(
        self,
        equation: Equation,
        before: Tensor,
        after: Tensor,
        *,
        conditions: tuple[Tensor, Tensor],
        duration: float,
        normal: Tensor,
        random: Random,
    ) -> Tensor:
        start, end = conditions
        if self.wall is None and not self._geometry.margins(before[:1]).numel():
            return self._geometry.reflected(before, after)
        noise = equation.noise
        inputs = equation.inputs(start)
        faces = self._faces(noise, before, inputs)
        # The free step shows how far the drift, or a moving wall, can close the margin.
        variances = duration * faces.loadings.square().sum(2)
        kicks = math.sqrt(duration) * dot(faces.loadings, normal[:, None])[..., 0]
        approach = (faces.margins + kicks - self.margins(after, end)).abs()
        near = (faces.margins < self.reach * variances.sqrt() + 2 * approach) & (variances > 0)
        rows = near.any(1).nonzero()[:, 0]
        if len(rows):
            x, faces, inputs = before[rows], faces[rows], inputs.for_rows(rows)
            middle = for_rows((start + end) / 2, rows)
            drift = equation.drift(x, middle) + noise.ito_drift(x, inputs)
            profile = self._profile(equation, x, middle, faces, near[rows], drift)
            # Noise that vanishes with the square of the margin never reaches the face.
            near = near[rows] & (profile.powers < 3 / 2)
            centre = x + duration * drift
            moved = self._near_step(
                centre, faces, near, profile, for_rows(end, rows), duration, normal[rows], random
            )
            after = after.index_put(
                (rows,), torch.where(near.any(1, keepdim=True), moved, after[rows])
            )
        return self.confined(noise, before, after, equation.inputs(end))

    def _near_step(
        self,
        centre: Tensor,
        faces: _Faces,
        near: Tensor,
        profile: _Profile,
        end: Tensor,
        duration: float,
        normal: Tensor,
        random: Random,
    ) -> Tensor:
        """An Euler step around ``centre``, pushed until each ``near`` margin has its own law."""
        retract = self._geometry.retract
        loadings = math.sqrt(duration) * faces.loadings
        variances = loadings.square().sum(2)
        kick = math.sqrt(duration) * (normal[..., None] * faces.fields).sum(1)
        x = retract(centre + kick)
        margins = faces.margins.clamp(min=0)
        free = self.margins(x, end)
        means = (free + self.margins(retract(centre - kick), end)) / 2
        levels = dot(loadings, normal[:, None])[..., 0] * variances.rsqrt()
        targets = reflected_margin(margins, means, variances, profile.ratios, levels, random)
        vanishes = near & (profile.powers > 1 / 2)
        if vanishes.any():
            decays = (duration * profile.rates).clamp(-1, 3)
            laws = torch.stack([margins, means, variances, decays, levels])[:, vanishes]
            targets[vanishes] = square_root_margin(laws, random)
        pushes = torch.where(near, targets - free, 0.0)
        is_pushed = pushes.abs() > self.least_push * variances.sqrt()
        pushes = pushes * is_pushed
        # In a corner, the push from one face moves the margins of the others too.
        both = is_pushed[:, :, None] & is_pushed[:, None]
        couplings = faces.gradients @ profile.directions.mT
        couplings = torch.where(both, couplings, eye(pushes.shape[1], pushes))
        amounts = finite_or_zero(torch.linalg.solve_ex(couplings, pushes)[0])
        moves = (amounts[:, None] @ profile.directions)[:, 0]
        if self.wall is None:
            return retract(x + moves)
        # A level function need not be linear. A secant step mends the length of the push.
        achieved = self.margins(retract(x + moves), end) - free
        shares = (dot(pushes, pushes) / dot(pushes, achieved)).nan_to_num(1.0)
        return retract(x + shares.clamp(1 / 4, 2) * moves)

    def confined(self, noise: Noise, before: Tensor, x: Tensor, inputs: Inputs) -> Tensor:
        """Mirror what is still outside. A point that cannot be brought back stays ``before``."""
        x = self._geometry.reflected(before, x)
        if self.wall is None:
            return x
        rows = torch.arange(len(x), device=x.device)
        for _ in range(self.max_pushes):
            rows = rows[~self.is_open(x[rows], for_rows(inputs.conditions, rows))]
            if not len(rows):
                return x
            faces = self._faces(noise, x[rows], inputs.for_rows(rows))
            loading = faces.loadings[:, -1]
            inward = (loading[..., None] * faces.fields).sum(1) / dot(loading, loading)
            target = x[rows] - 2 * finite_or_zero(faces.margins[:, -1:] * inward)
            x[rows] = self._geometry.reflected(before[rows], self._geometry.retract(target))
        rows = rows[~self.is_open(x[rows], for_rows(inputs.conditions, rows))]
        return x.index_put((rows,), before[rows])
