"""The functions that both span the log density and test the equation, with their slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.whitening import whitening
from geomstats_wanpf._weak_form.test_functions.basis import Basis
from geomstats_wanpf._weak_form.test_functions.ridges import Polynomials


def boundary_coordinates(equation: Equation) -> Coordinates | None:
    """The coordinates of a Gibbs law, if they push a boundary to infinity.

    A wave in them is infinitely steep at the boundary, so features take the user's points instead.
    """
    coordinates = equation.geometry.coordinates
    if not (coordinates and equation.is_gibbs):
        return None
    with_boundary = coordinates.piece.for_paths()
    if with_boundary is not coordinates.piece and with_boundary.has_boundary:
        return coordinates
    return None


def count_directions(equation: Equation, *, max_directions: int = 10) -> int:
    """The number r of tangent directions along which slopes are taken at each point.

    If the noise is the same in all directions, ``max_directions`` random ones stand for the rest.
    """
    geometry = equation.geometry
    if equation.metric.is_plain and equation.noise.is_isotropic and not geometry.coordinates:
        return min(geometry.dim, max_directions)
    return geometry.dim


def tangent_frames(geometry: Geometry, x: Tensor, count: int, random: Random) -> Tensor:
    """Random orthogonal rows E (n, count, N), with E'E the tangent projector on average."""
    rows: list[Tensor] = []
    for _ in range(count):
        row = geometry.tangent(random.normal(*x.shape), x)
        for other in rows:
            row = row - dot(row, other) * other
        rows.append(row / norm(row))
    return torch.stack(rows, 1) * (geometry.dim / count) ** 0.5


@dataclass(frozen=True)
class FlowFeature:
    """The log density of a fitted flow at a place (1, C) of the unit box, as one more feature."""

    flow: Mixture
    unit: Tensor


@dataclass(frozen=True)
class Sigmoids:
    """The functions tanh(f matrix + shift) of the features f that come before them."""

    matrix: Tensor
    shift: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return (values @ self.matrix + self.shift).tanh()


@dataclass(frozen=True)
class Features:
    """Waves and polynomials, then perhaps a flow's log density, and then any sigmoids."""

    equation: Equation
    basis: Basis
    flow_feature: FlowFeature | None = None
    sigmoids: tuple[Sigmoids, ...] = ()
    #: (K, J): if given, the features are these J combinations of the K functions.
    whitener: Tensor | None = None

    #: The largest standard deviation of a wave's phase under the law.
    highest_spread: ClassVar[float] = 2.0

    @classmethod
    def around(
        cls, equation: Equation, x: Tensor, at: Tensor, n_waves: int, random: Random
    ) -> Features:
        """Waves and polynomials that are scaled to equally weighted points (n, N)."""
        highest = cls.highest_spread
        coordinates = boundary_coordinates(equation)
        if coordinates is not None:
            points = coordinates.piece.outward(coordinates.unplaced(x))
            return cls(equation, Basis.of_ridges(points, random, count=n_waves, max_spread=highest))
        basis = Basis.around(
            equation, [x], at, random, count=n_waves, max_spread=highest, dtype=torch.float64
        )
        # A mean of the coordinates acts along all of them, not only along the leading ones.
        other_axes = basis.frame.axes[:, Polynomials.max_linear :]
        if other_axes.numel():
            basis.parts.append(Polynomials(basis.frame.mean, other_axes, other_axes[:, :0]))
        return cls(equation, basis)

    def whitened(self, x: Tensor, weights: Tensor) -> Features:
        """Combinations that are uncorrelated and of unit variance under the weighted points."""
        raw = replace(self, whitener=None)
        return replace(self, whitener=whitening(raw(x), weights).matrix)

    def basis_values(self, x: Tensor) -> Tensor:
        """The waves and polynomials alone, not whitened."""
        coordinates = boundary_coordinates(self.equation)
        if coordinates is not None:
            x = coordinates.piece.outward(coordinates.unplaced(x))
        return self.basis.values(x[None])[0]

    def __call__(self, x: Tensor) -> Tensor:
        """The values (n, J)."""
        values = torch.cat([self.basis_values(x), self._flow_values(x)], 1)
        for layer in self.sigmoids:
            values = torch.cat([values, layer(values)], 1)
        return self._combined(values)

    def with_slopes(self, x: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The values (n, J), and the slopes (n, r, J) along the rows of ``frames`` (n, r, N)."""
        values, slopes = self._basis_with_slopes(x, frames)
        if self.flow_feature is not None:
            with torch.enable_grad():
                leaf = x.clone().requires_grad_()
                log_density = self._flow_values(leaf)
                score = torch.autograd.grad(log_density.sum(), leaf)[0].nan_to_num(0.0, 0.0, 0.0)
            values = torch.cat([values, log_density.detach()], 1)
            slopes = torch.cat([slopes, frames @ score[..., None]], 2)
        for layer in self.sigmoids:
            tanh = layer(values)
            slopes = torch.cat([slopes, (1 - tanh.square())[:, None] * (slopes @ layer.matrix)], 2)
            values = torch.cat([values, tanh], 1)
        return self._combined(values), self._combined(slopes)

    def generated(self, operator: Operator) -> Tensor:
        """L f (n, J), for features that are waves and polynomials alone."""
        return self._combined(self.basis(operator)[1][0])

    def with_generated(self, operator: Operator, fields: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f and L f (n, J), and the slopes (n, r, J) along the noise's ``fields`` (n, r, N).

        It is for features with no flow. A sigmoid's L f follows from Ito's formula.
        """
        values, slopes = self._basis_with_slopes(operator.x[0], fields)
        generated = self.basis(operator)[1][0]
        for layer in self.sigmoids:
            tanh = layer(values)
            inner = slopes @ layer.matrix
            own = generated @ layer.matrix - tanh * inner.square().sum(1)
            values = torch.cat([values, tanh], 1)
            generated = torch.cat([generated, (1 - tanh.square()) * own], 1)
            slopes = torch.cat([slopes, (1 - tanh.square())[:, None] * inner], 2)
        return self._combined(values), self._combined(generated), self._combined(slopes)

    def _basis_with_slopes(self, x: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        points = x
        directions = frames
        coordinates = boundary_coordinates(self.equation)
        if coordinates is not None:
            y = coordinates.unplaced(x)
            ahead = coordinates.unplaced(x[:, None] + frames)
            points = coordinates.piece.outward(y)
            y = y[:, None].expand_as(frames).contiguous()
            directions = coordinates.piece.pull(y, ahead - y)
        slopes = []
        for along in directions[None].unbind(2):
            values, slope = self.basis(Operator.along(self.equation.metric, points[None], along))
            slopes.append(slope[0])
        return values[0], torch.stack(slopes, 1)

    def _flow_values(self, x: Tensor) -> Tensor:
        """The flow's log density against the user's measure, (n, 1); or (n, 0) with no flow."""
        if self.flow_feature is None:
            return x[:, :0]
        log_density = self.flow_feature.flow.log_density(x, self.flow_feature.unit)
        log_density = log_density - self.equation.geometry.log_measure(x)
        return log_density.nan_to_num(0.0, 0.0, 0.0)[:, None]

    def _combined(self, table: Tensor) -> Tensor:
        return table if self.whitener is None else table @ self.whitener
