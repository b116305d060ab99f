"""Noise along vector fields that may depend on the state: dX = c dt + sum_k B_k o dW_k."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, times_matrix
from geomstats_wanpf._chunks import MEDIUM_CHUNK, row_slices
from geomstats_wanpf._complex import ComplexShape, users_shape
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.noise.noise import Duration, Increments, Noise
from geomstats_wanpf._equation.noise.sigma import Sigma
from geomstats_wanpf._geometry.backend import is_complex_array, read_stored
from geomstats_wanpf._geometry.runge_kutta import RungeKutta

#: Maps points (n, N) to rows (n, k, N).
Coefficient = Callable[[Tensor, Inputs], Tensor]


class FieldNoise(Noise):
    """A subclass gives the fields B, and the drift c of their Stratonovich equation.

    A step follows two flows, along sum_k B_k (W_k / 2 +- U_k / sqrt(2)), where W is the increment
    and U is independent of it. Their commutator stands in for the Levy areas, which gives weak
    order two (Ninomiya and Ninomiya 2009). One field needs no U, and constant ones no flow.
    """

    is_isotropic = False
    #: The name of the argument that gives the noise.
    argument: str
    #: The step of a finite difference of the fields, in lengths of the manifold.
    difference_step: float = 1e-6

    def __init__(self, arguments: Arguments, sigma: Sigma, shape: tuple[int, ...] | None) -> None:
        """``shape`` is that of the argument at one point, or None for any."""
        super().__init__(arguments, sigma)
        self._constant: Tensor | None = None
        given = arguments.given[self.argument]
        if callable(given):
            function = arguments.function(self.argument, shape)
            assert function is not None
            self.functions: tuple[PointFunction, ...] = (function,)
            self._shape = function.shape
        else:
            self._shape = ComplexShape.of(np.shape(given)) if is_complex_array(given) else ()
            self._constant = self._read_constant(given)
            self._shape = self._shape or tuple(self._constant.shape)
        #: The fields (m, N), if they are the same everywhere and move flat coordinates alone.
        self._additive: Tensor | None = None

    @property
    def _n_sources(self) -> int:
        return users_shape(self._shape)[-1]

    def _read_constant(self, given: object) -> Tensor:
        try:
            constant = read_stored(given, self._shape, self._device)
        except (TypeError, ValueError):
            constant = torch.full((), math.nan)
        if not constant.isfinite().all():
            raise TypeError(
                f"{self.argument} must be a function of the points, or an array of finite numbers; "
                f"got {given!r}."
            )
        return constant

    def _note_if_additive(self, arguments: Arguments) -> None:
        if self._constant is None:
            return
        x, conditions = arguments.trial
        fields = self.fields(x, Inputs(conditions, arguments.box, None))
        bounded = fields.index_fill(2, self._geometry.free.to(x.device), 0.0)
        if not bounded.any() and torch.allclose(fields, fields[:1], rtol=1e-12, atol=0.0):
            self._additive = fields[0]

    def _given_at(self, x: Tensor, inputs: Inputs) -> Tensor:
        if self._constant is not None:
            return self._constant.expand(len(x), *self._shape)
        return self.functions[0](x, inputs.with_means)

    @abstractmethod
    def _stratonovich_drift(self, x: Tensor, inputs: Inputs) -> Tensor | None:
        """Return c (n, N), or None if it is zero."""

    def _derivatives(
        self,
        function: Coefficient,
        x: Tensor,
        inputs: Inputs,
        directions: Tensor,
        here: Tensor | None = None,
    ) -> Tensor:
        """Differences (n, k, ...) of a function along ``directions`` (n, k, N), in the space.

        ``here`` may hold its values at x.
        """
        geometry = self._geometry
        step = self.difference_step * geometry.length
        if self.functions and self.functions[0].is_single:
            step = self.functions[0].step
        lengths = directions.detach().square().sum(2).mean(0).sqrt()
        steps = (step / lengths).nan_to_num(posinf=1.0)[:, None].expand(len(x), -1, -1)
        ends = geometry.retract(x[:, None] + steps * directions)
        is_inside = geometry.inside(ends) if geometry.has_boundary else None
        if is_inside is not None and not is_inside.all():
            steps = torch.where(is_inside[..., None], steps, -steps)
            ends = geometry.retract(x[:, None] + steps * directions)
        count = directions.shape[1]
        here = function(x, inputs) if here is None else here
        values = function(ends.flatten(0, 1), inputs.repeated(count)).unflatten(0, (-1, count))
        return (values - here[:, None]) / steps[..., None]

    def _self_derivative(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return sum_k (B_k . grad) B_k, in inner coordinates."""
        fields = self.fields(x, inputs)
        slopes = self._derivatives(self.fields, x, inputs, fields, here=fields)
        return slopes.diagonal(dim1=1, dim2=2).sum(2)

    def _divergences(
        self, function: Coefficient, x: Tensor, inputs: Inputs, here: Tensor
    ) -> Tensor:
        """The inner divergence (n, k) of each row of a function, whose values are ``here``."""
        size = x.shape[1]
        parts = []
        for rows in row_slices(len(x), max(1, MEDIUM_CHUNK // size**3)):
            axes = self._geometry.tangent(eye(size, x), x[rows, None])
            slopes = self._derivatives(function, x[rows], inputs.for_rows(rows), axes, here[rows])
            parts.append((slopes * axes[:, :, None]).sum((1, 3)))
        return torch.cat(parts)

    def _spreading(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return (1/2) sum_k (div B_k) B_k."""
        fields = self.fields(x, inputs)
        return (self._divergences(self.fields, x, inputs, fields)[..., None] * fields).sum(1) / 2

    def ito_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        if self._additive is not None:
            return torch.zeros_like(x)
        drift = self._stratonovich_drift(x, inputs)
        return self._self_derivative(x, inputs) / 2 + (0.0 if drift is None else drift)

    def step(self, x: Tensor, inputs: Inputs, duration: Duration, increments: Increments) -> Tensor:
        if self._additive is not None:
            normal = increments.balanced_normal(x, len(self._additive))
            return times_matrix(normal, self._additive).mul_(duration**0.5).add_(x)
        drift = self._stratonovich_drift(x, inputs)
        if drift is None:
            return self._along_fields(x, inputs, duration, increments)
        # Euler's half step comes first and its adjoint last, so their errors cancel.
        geometry = self._geometry
        moved = geometry.reflected(x, geometry.retract(x + duration / 2 * drift))
        moved = geometry.reflected(x, self._along_fields(moved, inputs, duration, increments))
        ahead = geometry.reflected(x, geometry.retract(moved + duration / 2 * drift))
        last = self._stratonovich_drift(ahead, inputs)
        assert last is not None
        return geometry.retract(moved + duration / 2 * last)

    def _along_fields(
        self, x: Tensor, inputs: Inputs, duration: Duration, increments: Increments
    ) -> Tensor:
        start = x
        count = self._n_sources
        drivers = [increments.balanced_normal(x, count)]
        if count > 1:
            bend = increments.bend(x, count) / math.sqrt(2)
            drivers = [drivers[0] / 2 + bend, drivers[0] / 2 - bend]
        for driver in drivers:

            def velocity(y: Tensor, _: float, driver: Tensor = driver * duration**0.5) -> Tensor:
                return self._driven(self._geometry.reflected(start, y), inputs, driver)

            x = RungeKutta.along(velocity, self._geometry, x, 1.0).after()
        return x

    def _driven(self, x: Tensor, inputs: Inputs, driver: Tensor) -> Tensor:
        """Return sum_k driver_k B_k."""
        return (driver[..., None] * self.fields(x, inputs)).sum(1)
