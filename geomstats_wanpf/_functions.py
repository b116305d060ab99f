"""A user's function of points: checked, and differentiable however it was written."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._budget import Budget
from ._calculus import dot, eye, in_chunks, norm, with_gradient
from ._foreign import DIALECTS, as_tensor, find_dialect
from ._geometry.geometry import Geometry
from ._random import Random

#: How often, and by what share of the manifold's length, a point steps aside from a singularity.
_N_NUDGES, _NUDGE = 3, 1e-6
#: Autograd must agree with a finite difference at this share of the points; kinks take the rest.
_AGREEING_SHARE = 0.97


def declared_names(function: Any, role: str, names: Sequence[str], n_fixed: int = 1) -> list[str]:
    """Return those of ``names`` that a function takes after its first ``n_fixed`` arguments."""
    if not callable(function):
        raise TypeError(f"{role} must be a function; got {function!r}.")
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        arguments = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return []
    for argument in arguments[n_fixed:]:
        variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        if not variadic and argument.default is argument.empty and argument.name not in names:
            mend = "use TransientWANPFSampler" if argument.name == "t" else "list it in parameters"
            raise ValueError(
                f"{role} needs an argument {argument.name!r} that this problem does not have; "
                f"give it a default, or {mend}."
            )
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return list(names)
    return [argument.name for argument in arguments[n_fixed:] if argument.name in names]


class PointFunction:
    """Maps flat points (B, N) and conditions (1 or B, C) to float64 values (B, *shape).

    Trial calls find which arrays the function accepts. Autograd is used only if it agrees with
    a finite difference, so a cut gradient is never read as a zero one.

    ``shape`` is that of one result, or None to accept any. ``wall`` is the one infinite value
    that may be returned, where the density is zero.
    """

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
    ) -> None:
        self._function, self.role, self._geometry = function, role, geometry
        self._budget, self._wall = budget, wall
        #: Whether the function has ever returned its ``wall``.
        self.hit_wall = False
        self.declared = declared_names(function, role, names)
        self._columns = {name: list(names).index(name) for name in self.declared}
        x, conditions = trial
        few, at = budget.batches(x, conditions)[0]
        dialect, with_grad = find_dialect(
            lambda convert, grad: self._raw(
                few.clone().requires_grad_(grad), at.clone().requires_grad_(grad), convert
            ),
            role,
        )
        self._convert = DIALECTS[dialect]
        with torch.no_grad():
            result = self._raw(few, at, self._convert)
        self.shape = tuple(result.shape[1:]) if shape is None else shape
        self._check_shape(result, len(few))
        with torch.no_grad():
            values = self._finite(x, conditions)
        single = dialect == "float32" or bool((values.float().double() == values).all())
        self.step = (2e-3 if single else 1e-5) * geometry.length
        self.numerical = not (
            differentiated and with_grad and self._autograd_is_right(x, conditions, single)
        )

    def _raw(self, x: Tensor, conditions: Tensor, convert: Callable[[Tensor], Any]) -> Tensor:
        self._budget.spend(len(x))
        # Copies, so that a function that works in place cannot move the particles.
        extra = {
            name: convert(conditions[:, column].expand(len(x)).clone())
            for name, column in self._columns.items()
        }
        with np.errstate(all="ignore"):
            result = self._function(convert(self._geometry.unflatten(x.clone())), **extra)
        try:
            return as_tensor(result, x)
        except TypeError as error:
            raise TypeError(f"{self.role} returned something unusable. {error}") from None

    def _check_shape(self, result: Tensor, n: int) -> None:
        allowed = [(n, *self.shape)] + ([(n, 1)] if self.shape == () else [])
        if tuple(result.shape) not in allowed:
            raise ValueError(
                f"{self.role} must return shape {allowed[0]} for points of shape "
                f"{(n, *self._geometry.shape)}; it returned {tuple(result.shape)}. It gets a "
                "batch, so index with x[:, i], and reduce over the last axes only."
            )

    def _plain(self, x: Tensor, conditions: Tensor) -> Tensor:
        results = []
        for points, at in self._budget.batches(x, conditions):
            result = self._raw(points, at, self._convert)
            self._check_shape(result, len(points))
            results.append(result.double().reshape(len(points), *self.shape))
        return results[0] if len(results) == 1 else torch.cat(results)

    def _faulty_rows(self, result: Tensor) -> Tensor:
        fine = result.isfinite()
        if self._wall is not None and result.ndim == 1:
            walled = result == self._wall
            self.hit_wall |= bool(walled.any())
            fine |= walled
        return ~fine.reshape(len(result), -1).all(1)

    def _mended(self, compute: Callable[[Tensor], Tensor], x: Tensor, what: str) -> Tensor:
        """Step aside from isolated singularities, such as the centre of a squared distance."""
        for attempt in range(_N_NUDGES + 1):
            result = compute(x)
            if result.detach().sum().isfinite() or not (bad := self._faulty_rows(result)).any():
                return result
            nudge = _NUDGE * self._geometry.length * Random(2 + attempt, x.device).normal(*x.shape)
            x = torch.where(bad[:, None], self._geometry.retract(x + nudge), x)
        where = np.array2string(x.detach()[bad][0].cpu().numpy(), precision=4, threshold=12)
        mend = (
            "Outside a steady Gibbs law it must be finite and smooth on the whole manifold; "
            "replace a hard wall by a steep one."
            if self._wall is None
            else f"Where the density is zero, return {self._wall}: for instance, clamp the "
            "argument of a logarithm at 0."
        )
        raise ValueError(f"{self.role} {what} (NaN or infinite) at {where}. {mend}")

    def _finite(self, x: Tensor, conditions: Tensor) -> Tensor:
        return self._mended(lambda y: self._plain(y, conditions), x, "returned a non-finite value")

    def _autograd_is_right(self, x: Tensor, conditions: Tensor, single: bool) -> bool:
        random = Random(1, x.device)
        direction = self._geometry.tangent(random.normal(*x.shape), x)
        direction = direction / norm(direction)
        turn = 0.1 * conditions.abs() * random.normal(*conditions.shape)
        with torch.enable_grad():
            y, c = x.clone().requires_grad_(), conditions.clone().requires_grad_()
            values = self._plain(y, c).reshape(len(x), -1)
            mix = random.normal(*values.shape)
            if not values.requires_grad:
                return False
            try:
                slopes = torch.autograd.grad((values * mix).sum(), (y, c), materialize_grads=True)
            except RuntimeError:
                return False
        claimed = dot(slopes[0], direction) + (slopes[1] * turn).sum(-1, keepdim=True)
        with torch.no_grad():
            ends = [
                self._finite(self._geometry.retract(x + step * direction), conditions + step * turn)
                for step in (self.step, -self.step)
            ]
        measured = dot((ends[0] - ends[1]).reshape(len(x), -1), mix) / (2 * self.step)
        inside = measured[:, 0].isfinite() & values.isfinite().all(1)
        if not inside.any():
            return False
        claimed, measured, values = claimed[inside], measured[inside], values.detach()[inside]
        rounding = (1e-6 if single else 1e-14) * values.abs().max() / self.step
        tolerance = (1e-2 if single else 1e-4) * measured.abs().mean() + rounding
        return bool(((claimed - measured).abs() <= tolerance).double().mean() > _AGREEING_SHARE)

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        if not self.numerical:
            return self._finite(x, conditions)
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
        if not (at.requires_grad and torch.is_grad_enabled()):
            return value
        for column in self._columns.values():
            with torch.no_grad():
                shift = torch.zeros_like(at)
                step = 1e-4 * float(at[:, column].abs().max().clamp(min=1e-2))
                shift[:, column] = step
                slope = (compute(x, at + shift) - compute(x, at)) / step
            change = (at - at.detach())[:, column]
            value = value + slope * change.reshape(-1, *[1] * (slope.ndim - 1))
        return value

    def _differences(self, x: Tensor, conditions: Tensor) -> Tensor:
        """Slopes (B, N, results) along each projected axis, never leaving the manifold."""
        size = x.shape[-1]

        def slopes(rows: Tensor) -> Tensor:
            points, at = rows[:, None, :size], rows[:, size:]
            moves = self.step * self._geometry.tangent(eye(size, x), points)
            moved = self._geometry.retract(torch.cat([points + moves, points - moves], 1))
            values = self._finite(moved.flatten(0, 1), at.repeat_interleave(2 * size, 0))
            values = values.reshape(len(rows), 2, size, -1)
            return (values[:, 0] - values[:, 1]).nan_to_num(0.0, 0.0, 0.0) / (2 * self.step)

        return in_chunks(slopes, torch.cat([x, conditions.expand(len(x), -1)], 1), 2 * size**2)

    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """Return a scalar function's values (B,), and an ambient gradient (B, N)."""
        if self.numerical:
            with torch.no_grad():
                values = self._finite(x.detach(), conditions.detach())
            return values, self._numerical_slope(x, conditions)
        # Batch by batch, so that only one batch's graph is held at a time.
        parts = [self._with_autograd(*batch) for batch in self._budget.batches(x, conditions)]
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def with_cheap_slope(
        self, x: Tensor, conditions: Tensor, random: Random
    ) -> tuple[Tensor, Tensor]:
        """Like `with_slope`, but a black box is differenced along one random direction only.

        That costs one more evaluation, not 2 N, and is right on average.
        """
        if not self.numerical:
            return self.with_slope(x, conditions)
        values, along = (
            self._finite(x, conditions),
            self._geometry.tangent(random.normal(*x.shape), x),
        )
        change = self._finite(self._geometry.retract(x + self.step * along), conditions) - values
        return values, along * change.nan_to_num(0.0, 0.0, 0.0)[:, None] / self.step

    def _with_autograd(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        keep_graph = torch.is_grad_enabled() and (x.requires_grad or conditions.requires_grad)
        values_seen = []

        def slope(y: Tensor) -> Tensor:
            with torch.enable_grad():
                y = y if keep_graph and y.requires_grad else y.detach().requires_grad_()
                values = self._finite(y, conditions)
                values_seen.append(values.detach())
                (gradient,) = torch.autograd.grad(
                    values.sum(), y, create_graph=keep_graph, materialize_grads=True
                )
                return gradient.masked_fill(values.isinf()[:, None], 0.0)

        gradient = self._mended(slope, x, "has a non-finite gradient")
        return values_seen[-1], gradient

    def _numerical_slope(self, x: Tensor, conditions: Tensor) -> Tensor:
        fixed = conditions.detach()

        def slope(y: Tensor, at: Tensor) -> Tensor:
            return self._differences(y, at)[..., 0]

        def pull_back(y: Tensor, cotangent: Tensor) -> Tensor:
            # The Hessian is symmetric, so one directional difference does for all N.
            along = self._geometry.tangent(cotangent, y)
            length = norm(along).clamp(min=1e-300)
            step = max(self.step, 1e-3 * self._geometry.length)
            ends = [self._geometry.retract(y + s * along / length) for s in (step, -step)]
            change = (slope(ends[0], fixed) - slope(ends[1], fixed)) * length / (2 * step)
            return self._geometry.tangent(change, y)

        with torch.no_grad():
            value = slope(x.detach(), fixed)
        return self._follow(with_gradient(value, x, pull_back), slope, x, conditions)
