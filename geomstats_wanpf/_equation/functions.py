"""A user's function of points: checked, and differentiable however it was written."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import (
    dot,
    eye,
    finite_or_zero,
    for_rows,
    in_chunks,
    norm,
    with_gradient,
    with_partials,
)
from geomstats_wanpf._complex import ComplexShape, is_complex
from geomstats_wanpf._context.budget import Budget, BudgetSpent
from geomstats_wanpf._context.calling.call import Call, WrongShape
from geomstats_wanpf._context.calling.discovery import discover
from geomstats_wanpf._context.calling.failures import (
    MEND,
    WorkerFailure,
    error_of,
    failing_rows,
    raising_rows,
    shown,
    with_point,
)
from geomstats_wanpf._context.calling.signatures import PARTNER, read_signature
from geomstats_wanpf._context.calling.workers import Workers
from geomstats_wanpf._equation.invariance import MOVING_ROLES, require_invariant
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class _Precision:
    """The finite differences that suit the precision in which a function computes."""

    #: The step, as a share of the manifold's length.
    step: float
    #: The relative rounding error of a value.
    rounding: float
    #: Autograd may differ from a finite difference by this share of the mean slope.
    tolerance: float


class PointFunction:
    """Maps flat points (B, N) and conditions (1 or B, C) to float64 values (B, *shape).

    Autograd is used only if it agrees with a finite difference, so a cut gradient is never read as
    a zero one. It is never asked for a second derivative.

    ``shape`` is that of one result, or None to accept any. ``wall`` is the one infinite value
    that may be returned, where the density is zero. An ``inner`` function gets the inner points.
    ``names`` and ``shapes`` are as in `Call`. ``trial`` holds the points and conditions on which
    the function is tried, and ``role`` names it in messages. Unless it is to be ``differentiated``,
    autograd is not tried.
    """

    #: The differences for a function that computes in single precision.
    single_precision: _Precision = _Precision(step=2e-3, rounding=1e-6, tolerance=1e-2)
    #: The differences for one that computes in double precision.
    double_precision: _Precision = _Precision(step=1e-5, rounding=1e-14, tolerance=1e-4)
    #: How often a point may step aside from a singularity.
    n_nudges: int = 3
    #: The size of each such step, as a share of the manifold's length.
    nudge_size: float = 1e-6
    #: Autograd must agree with a difference at this share of the points; kinks take the rest.
    agreeing_share: float = 0.97
    #: In that check, the conditions move at about this share of their size for each unit of step.
    condition_speed: float = 0.1
    #: The relative step of differences in the conditions.
    condition_step: float = 1e-4
    #: For that step, a condition counts as at least this large.
    min_condition_size: float = 1e-2
    #: The least step by which a gradient is differenced, as a share of the manifold's length.
    min_hessian_step: float = 1e-3

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        shape: tuple[int, ...] | None,
        geometry: Geometry,
        names: Sequence[str],
        trial: tuple[Tensor, Tensor],
        budget: Budget,
        differentiated: bool = True,
        wall: float | None = None,
        inner: bool = False,
        shapes: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        self.role = role
        self._geometry = geometry
        self._budget = budget
        self._wall = wall
        #: Whether the function has ever returned its ``wall``.
        self.hit_wall = False
        #: What to tell the user, if it has raised far from the law and was read as ``wall`` there.
        self.excused_error: str | None = None
        x, conditions = trial
        self._inner = inner
        self._stand_in = x[:1].detach()
        few, at = budget.batches(x, conditions)[0]
        signature = read_signature(function, role, names, n_points=2 if PARTNER in names else 1)
        plain = Call(
            function,
            role,
            signature,
            tuple(names),
            shape,
            shapes=shapes or {},
            complex_points=is_complex(geometry.shape) and not inner,
            complex_result=is_complex(shape),
        )
        call = discover(plain, self._outward(few), at, budget)
        self._call = call
        self._workers = Workers(call)
        self.shape = call.result_shape or ()
        if call.complex_result:
            self.shape = ComplexShape(self.shape)
        with torch.no_grad():
            values = self._finite(x, conditions)
        if geometry.is_quotient and not inner and role not in MOVING_ROLES:
            require_invariant(call, geometry, few, at)
        #: Whether it computes in single precision.
        self.is_single = call.dialect == "float32" or bool((values.float() == values).all())
        precision = self.single_precision if self.is_single else self.double_precision
        self.step = precision.step * geometry.length
        #: Whether derivatives are finite differences.
        self.numerical = not (
            differentiated and call.with_grad and self._autograd_is_right(x, conditions, precision)
        )

    @property
    def call(self) -> Call:
        """The user's function, with the way of calling it that was found."""
        return self._call

    def _outward(self, x: Tensor) -> Tensor:
        return x if self._inner else self._geometry.outward(x)

    def _called(self, x: Tensor, conditions: Tensor, with_slopes: bool) -> list[Tensor]:
        """Call the function at the users' form of x, and charge the budget."""
        chained = with_slopes and not self._inner and self._geometry.coordinates is not None
        with torch.set_grad_enabled(chained or torch.is_grad_enabled()):
            x = x.detach().requires_grad_() if chained else x
            points = self._outward(x)
        batches = self._budget.batches(points.detach() if chained else points, conditions)
        smallest_batch = 2 if self._call.pads else 0
        self._budget.spend(sum(max(len(batch), smallest_batch) for batch, _ in batches))
        results = self._workers.evaluate(batches, with_slopes, self._budget.workers)
        found = [
            torch.cat(parts) if parts[1:] else parts[0] for parts in zip(*results, strict=True)
        ]
        return [found[0], *torch.autograd.grad(points, x, found[1])] if chained else found

    def _where_it_raises(self, x: Tensor, conditions: Tensor, error: Exception) -> Tensor:
        """Return a mask of the points that caused this ``error``, if all of them can be excused.

        A density is excused far from the law, where it is as good as zero. Any other point that
        fails is named in the error. If no point is at fault, the error passes as it is.
        """

        def call(rows: Tensor) -> None:
            self._called(x[rows].detach(), for_rows(conditions, rows), with_slopes=False)

        def call_at_stand_in(rows: Tensor) -> None:
            self._called(self._stand_in, for_rows(conditions, rows), with_slopes=False)

        rows = torch.arange(len(x), device=x.device)
        own = self._geometry.coordinates
        failed = torch.zeros_like(rows, dtype=torch.bool)
        is_far = own.is_far(x.detach()) if own and self._wall else failed.clone()
        with self._budget.overdraft():
            if error_of(call_at_stand_in, rows[:1]):
                raise error
            for row, cause in raising_rows(call, rows[~is_far]):
                raise with_point(
                    cause, self.role, self._geometry.outward(x[row])
                ) from cause.__cause__
        nearest_first = x.detach()[is_far].norm(dim=1).argsort()
        for some, cause in failing_rows(call, rows[is_far][nearest_first]):
            failed[some] = True
            self.excused_error = self.excused_error or (
                f"{self.role} raised {type(cause).__name__} at the point "
                f"{shown(self._geometry.outward(x[some[0]]))}, far from the law's mass. The "
                f"density is taken to be zero wherever that happens. {MEND}"
            )
        if not is_far.any():
            raise error
        # Rounding can differ within a batch, so a point may fail there and not by itself.
        return failed if failed.any() else is_far

    def _called_at(
        self, usable: Tensor | None, x: Tensor, conditions: Tensor, with_slopes: bool
    ) -> tuple[list[Tensor], Tensor | None]:
        """Call the function, with a stand-in for each point that is not ``usable`` or raises.

        Also return the mask of the points that kept their place. None stands for all of them.
        """
        while True:
            if usable is not None:
                x = torch.where(usable[:, None], x, self._stand_in)
            try:
                return self._called(x, conditions, with_slopes), usable
            except (BudgetSpent, WorkerFailure, WrongShape):
                raise
            except Exception as error:  # Foreign code can fail in any way.
                works = ~self._where_it_raises(x, conditions, error)
                if usable is not None and works[usable].all():
                    raise
            usable = works if usable is None else works & usable

    def _evaluate(self, x: Tensor, conditions: Tensor, with_slopes: bool) -> list[Tensor]:
        """Return the values, and perhaps the slopes. The function sees only points of the space.

        Any other point is replaced by a valid one, and gets the value ``wall`` if there is one.
        """
        geometry = self._geometry
        own = geometry.coordinates
        is_guarded = own is not None and (self._wall or geometry.weighted or geometry.has_boundary)
        usable = geometry.usable(x) if is_guarded else None
        if usable is not None and self._wall is None and usable.all():
            usable = None
        results, usable = self._called_at(usable, x, conditions, with_slopes)
        if own is None or usable is None or self._wall is None:
            return results
        # Far out, overflow is to be expected, and says nothing of walls where the law lies.
        excused = ~usable | own.is_far(x.detach())
        failed = ~torch.stack([r.isfinite().reshape(len(x), -1).all(1) for r in results]).all(0)
        zero = ~usable | (failed & excused)
        self.hit_wall |= bool(((results[0] == self._wall) & ~excused).any())
        slopes = [slope.masked_fill(zero[:, None], 0.0) for slope in results[1:]]
        return [results[0].masked_fill(zero, self._wall), *slopes]

    def _plain(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self._evaluate(x, conditions, with_slopes=False)[0]

    def _faulty_rows(self, result: Tensor) -> Tensor:
        """Which rows hold a value that is neither finite nor the wall."""
        fine = result.isfinite()
        if self._wall is not None and result.ndim == 1:
            walled = result == self._wall
            self.hit_wall |= self._geometry.coordinates is None and bool(walled.any())
            fine |= walled
        return ~fine.reshape(len(result), -1).all(1)

    def _mended(self, compute: Callable[[Tensor], list[Tensor]], x: Tensor) -> list[Tensor]:
        """Step aside from isolated singularities, such as the centre of a squared distance."""
        for attempt in range(self.n_nudges + 1):
            results = compute(x)
            if all(math.isfinite(result.detach().sum()) for result in results):
                return results
            faults = [self._faulty_rows(result) for result in results]
            bad = torch.stack(faults).any(0)
            if not bad.any():
                return results
            noise = Random(2 + attempt, x.device).normal(*x.shape)
            nudge = self.nudge_size * self._geometry.length * noise
            x = torch.where(bad[:, None], self._geometry.retract(x + nudge), x)
        what = "returned a non-finite value" if faults[0].any() else "has a non-finite gradient"
        where = shown(self._geometry.outward(x.detach()[bad][:1])[0])
        mend = (
            "Outside a steady Gibbs law it must be finite and smooth on the whole manifold; "
            "replace a hard wall by a steep one. If paths overshot to that point from far away, "
            "begin them near the law, with start or initial. Steps also reach a little into "
            "absorbing and reflecting regions, so clamp the argument of a root there."
            if self._wall is None
            else f"Where the density is zero, return {self._wall}: for instance, clamp the "
            "argument of a logarithm at 0. A scale fits better on PositiveReals()."
        )
        raise ValueError(f"{self.role} {what} (NaN or infinite) at {where}. {mend}")

    def _finite(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self._mended(lambda y: self._evaluate(y, conditions, with_slopes=False), x)[0]

    def _autograd_is_right(self, x: Tensor, conditions: Tensor, precision: _Precision) -> bool:
        """Compare autograd with a central difference, along a random direction at each point."""
        random = Random(1, x.device)
        direction = self._geometry.tangent(random.normal(*x.shape), x)
        direction = direction / norm(direction)
        turn = self.condition_speed * conditions.abs() * random.normal(*conditions.shape)
        if self._call.scalars:  # Conditions that go as plain numbers carry no gradient.
            turn.zero_()
        # Arrays are never differentiated, and a nudge could take a partner off the manifold.
        turn[:, [name in self._call.shapes for name in self._call.names]] = 0
        with torch.enable_grad():
            y = x.clone().requires_grad_()
            c = conditions.clone().requires_grad_()
            values = self._plain(y, c).reshape(len(x), -1)
            mix = random.normal(*values.shape)
            if not values.requires_grad:
                return False
            try:
                slopes = torch.autograd.grad((values * mix).sum(), (y, c), materialize_grads=True)
            except RuntimeError:
                return False
        claimed = dot(slopes[0], direction) + (slopes[1] * turn).sum(-1, keepdim=True)

        @torch.no_grad()
        def differenced(step: float) -> Tensor:
            ends = [
                self._finite(self._geometry.retract(x + h * direction), conditions + h * turn)
                for h in (step, -step)
            ]
            return dot((ends[0] - ends[1]).reshape(len(x), -1), mix) / (2 * step)

        measured = differenced(self.step)
        inside = measured[:, 0].isfinite() & values.isfinite().all(1)
        if not inside.any():
            return False
        rounding = precision.rounding * values.detach()[inside].abs().max() / self.step
        tolerance = precision.tolerance * measured[inside].abs().mean() + rounding

        def agrees(slack: Tensor | float) -> bool:
            is_close = (claimed - measured).abs() <= tolerance + slack
            return bool(is_close[inside].double().mean() > self.agreeing_share)

        # An ill-conditioned function has noisy differences. A second step shows how noisy.
        return agrees(0.0) or agrees(2 * (differenced(8 * self.step) - measured).abs())

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        if not self.numerical:
            value = self._finite(x, conditions)
            return self._follow(value, self._finite, x, conditions) if self._call.scalars else value
        fixed = conditions.detach()

        def pull_back(y: Tensor, cotangent: Tensor) -> Tensor:
            slopes = self._differences(y, fixed)
            return (slopes @ cotangent.reshape(len(y), -1, 1))[..., 0]

        with torch.no_grad():
            value = self._finite(x.detach(), fixed)
        return self._follow(with_gradient(value, x, pull_back), self._finite, x, conditions)

    def _follow(
        self, value: Tensor, compute: Callable[[Tensor, Tensor], Tensor], x: Tensor, at: Tensor
    ) -> Tensor:
        """Add the numerical dependence of ``value`` on the conditions."""
        if not (at.requires_grad and torch.is_grad_enabled() and self._call.columns):
            return value
        slopes = {}
        for column in self._call.columns:
            with torch.no_grad():
                shift = torch.zeros_like(at)
                size = float(at[:, column].abs().max().clamp(min=self.min_condition_size))
                step = self.condition_step * size
                shift[:, column] = step
                slopes[column] = (compute(x, at + shift) - compute(x, at)) / step
        return with_partials(value, at, slopes)

    def _differences(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Slopes (B, N, results) along each projected axis, never leaving the manifold."""
        size = x.shape[-1]

        def slopes(rows: Tensor) -> Tensor:
            points = rows[:, None, :size]
            at = rows[:, size:]
            moves = self.step * self._geometry.tangent(eye(size, x), points)
            moved = self._geometry.retract(torch.cat([points + moves, points - moves], 1))
            values = self._finite(moved.flatten(0, 1), at.repeat_interleave(2 * size, 0))
            values = values.reshape(len(rows), 2, size, -1)
            return finite_or_zero(values[:, 0] - values[:, 1]) / (2 * self.step)

        joined = torch.cat([x, conditions.expand(len(x), -1)], 1)
        return in_chunks(slopes, joined, width=2 * size**2)

    @torch.no_grad()
    def _values_and_slopes(self, x: Tensor, conditions: Tensor) -> list[Tensor]:
        if self.numerical:
            return [self._finite(x, conditions), self._differences(x, conditions)[..., 0]]

        def both(y: Tensor) -> list[Tensor]:
            values, slopes = self._evaluate(y, conditions, with_slopes=True)
            slopes = slopes.reshape(y.shape)
            walled = values.isinf()
            return [values, slopes.masked_fill(walled[:, None], 0.0) if walled.any() else slopes]

        return self._mended(both, x)

    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Return a scalar function's values (B,), and an ambient gradient (B, N)."""
        fixed = conditions.detach()

        def slope(y: Tensor, at: Tensor) -> Tensor:
            return self._values_and_slopes(y, at)[1]

        def pull_back(y: Tensor, cotangent: Tensor) -> Tensor:
            # The Hessian is symmetric, so one directional difference does for all N.
            along = self._geometry.tangent(cotangent, y)
            length = norm(along).clamp(min=1e-300)
            step = max(self.step, self.min_hessian_step * self._geometry.length)
            ends = [self._geometry.retract(y + s * along / length) for s in (step, -step)]
            change = (slope(ends[0], fixed) - slope(ends[1], fixed)) * length / (2 * step)
            return self._geometry.tangent(change, y)

        values, slopes = self._values_and_slopes(x.detach(), fixed)
        return values, self._follow(with_gradient(slopes, x, pull_back), slope, x, conditions)

    def with_cheap_slope(
        self, x: Tensor, conditions: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Like `with_slope`, but a black box is differenced along one random direction only.

        That costs one more evaluation, not 2 N, and is right on average.
        """
        if not self.numerical:
            return self.with_slope(x, conditions)
        values = self._finite(x, conditions)
        along = self._geometry.tangent(random.normal(*x.shape), x)
        change = self._finite(self._geometry.retract(x + self.step * along), conditions) - values
        return values, along * finite_or_zero(change)[:, None] / self.step
