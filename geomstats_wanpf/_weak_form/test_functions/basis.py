"""The set of test functions for a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.test_functions.bonds import Bonds
from geomstats_wanpf._weak_form.test_functions.fourier import Fourier
from geomstats_wanpf._weak_form.test_functions.frame import Frame, select
from geomstats_wanpf._weak_form.test_functions.harmonics import Harmonics
from geomstats_wanpf._weak_form.test_functions.ridges import Polynomials, Steps, Waves


class FunctionSet(Protocol):
    """A dataclass of tensors, each with the law as first axis, that evaluates test functions."""

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        """Return f, and L f if there is an operator, both shaped (S, M, K)."""


def check_kind(kind: str, geometry: Geometry, order: float) -> None:
    """Refuse a setting of ``test_functions`` that does not suit the space or the noise's order."""
    if kind in ("harmonics", "both") and not geometry.is_sphere and not geometry.is_torus:
        raise ValueError(f"test_functions={kind!r} needs a sphere or a torus; use 'auto'.")
    if kind in ("waves", "both") and order < 2:
        raise ValueError("A fractional_order acts on harmonics only; use test_functions='auto'.")


def _default_kind(equation: Equation) -> str:
    if equation.noise.has_jumps:
        return "harmonics"  # A fractional Laplacian is known on its eigenfunctions alone.
    return "both" if equation.geometry.is_torus else "waves"


def _suits_bonds(equation: Equation) -> bool:
    """Whether the space is a product of equal factors, on which `Bonds` knows L f.

    A torus needs none, because its Fourier modes follow the couplings.
    """
    geometry = equation.geometry
    is_power = len(geometry.factors) > 1 and len(geometry.runs) == 1
    is_plain = equation.metric.is_plain and equation.noise.is_isotropic
    return is_power and is_plain and not geometry.is_torus


@dataclass
class Basis:
    """Test functions for each of S laws, in several parts side by side. Any waves come first."""

    #: The points of each law at which the force is evaluated, to pick directions.
    n_forces: ClassVar[int] = 256
    #: A curve has one direction, so the number of functions on it is divided by this.
    curve_divisor: ClassVar[int] = 4
    #: Where a factor is a matrix with more entries than this, each w'Pw is a costly product.
    max_cheap_size: ClassVar[int] = 32
    #: Then the number of waves is divided by this, ...
    costly_divisor: ClassVar[int] = 4
    #: ... and only this many axes have quadratics.
    n_costly_leading: ClassVar[int] = 3
    #: Rates and squared frequencies beyond this, or its inverse, are computed in double precision.
    max_single_size: ClassVar[float] = 1e12

    #: The coordinates in which each law has zero mean and unit spread.
    frame: Frame
    parts: list[FunctionSet]

    @classmethod
    def around(
        cls,
        equation: Equation,
        points: list[Tensor],
        at: Tensor,
        random: Random,
        *,
        count: int,
        kind: str = "auto",
        max_spread: float = Waves.max_spread,
        by_forces: bool = True,
        dtype: torch.dtype | None = None,
    ) -> Basis:
        """Draw functions that suit an equation, scaled to equally weighted points of each law.

        The laws are those at the conditions ``at`` (S, C). ``count`` and ``kind`` are the settings
        ``n_test_functions`` and ``test_functions``. The phase of a wave has a deviation of at most
        ``max_spread``. ``by_forces`` lets the drift pick the directions in high dimension.
        """
        geometry = equation.geometry
        forces = None
        if by_forces and geometry.size > Frame.max_full_size and equation.has_force:
            forces = [
                equation.force(x[: cls.n_forces], conditions[None])
                for x, conditions in zip(points, at, strict=True)
            ]
        frame = Frame.around(points, random, forces=forces)
        if dtype is not None:
            frame.dtype = dtype
        elif not cls._fits_single_precision(equation, frame, points[0][:1], at[:1]):
            frame.dtype = torch.float64
        if kind == "auto":
            kind = _default_kind(equation)
        if geometry.dim == 1:
            count = max(2, count // cls.curve_divisor)
        n_each = cls._count_of_each(geometry, kind, count)

        parts: list[FunctionSet] = []
        if kind != "harmonics":
            parts.append(Waves.draw(frame, n_each, random, max_spread=max_spread))
            if kind == "waves" or not geometry.is_torus:
                is_costly = cls._is_costly(geometry)
                n_leading = cls.n_costly_leading if is_costly else Polynomials.n_leading
                parts.append(Polynomials.of(frame, n_leading=n_leading))
        if kind != "waves":
            if geometry.is_torus:
                parts.append(Fourier.draw(points, count, frame.dtype, random))
            else:
                parts.append(Harmonics.draw(points, n_each, frame.dtype, random))
        if _suits_bonds(equation):
            parts.append(Bonds.of(points, len(geometry.factors), frame.dtype))
        return cls(frame, parts)

    @classmethod
    def _fits_single_precision(
        cls, equation: Equation, frame: Frame, x: Tensor, at: Tensor
    ) -> bool:
        """Whether the user's units of length and time leave L f and its square within range.

        The size of L f is that of w'Tw, for the frame's axes w, which is read at one point x.
        """
        axes = frame.axes[:1]
        noise = equation.operator(x[None], at, slope=torch.zeros_like(x))
        sizes = torch.stack([noise.spread(axes).abs().max(), axes.square().max()])
        return bool((sizes.log().abs() < math.log(cls.max_single_size)).all())

    @classmethod
    def _is_costly(cls, geometry: Geometry) -> bool:
        matrices = (factor for factor in geometry.factors if len(factor.shape) > 1)
        return any(factor.size > cls.max_cheap_size for factor in matrices)

    @classmethod
    def _count_of_each(cls, geometry: Geometry, kind: str, count: int) -> int:
        """The number of waves, and of spherical harmonics, when ``count`` are asked for in all."""
        if kind == "both":
            return count // 2
        return max(1, count // cls.costly_divisor) if cls._is_costly(geometry) else count

    @classmethod
    def of_ridges(cls, x: Tensor, random: Random, *, count: int, max_spread: float) -> Basis:
        """Waves and polynomials alone, in double precision, scaled to any points (n, N)."""
        frame = Frame.around([x], random)
        frame.dtype = torch.float64
        waves = Waves.draw(frame, count, random, max_spread=max_spread)
        return cls(frame, [waves, Polynomials.of(frame)])

    def with_steps(self, geometry: Geometry, points: list[Tensor]) -> Basis:
        """Add any `Steps` that the points of each law call for."""
        normals = points[0][:0]
        if geometry.reflects:
            normals = geometry.margin_gradients(points[-1][:1])[0]
        steps = Steps.of(self.frame, points, normals)
        return Basis(self.frame, [*self.parts, steps]) if steps.offsets.numel() else self

    def select(self, index: Tensor | slice) -> Basis:
        """Keep some of the S laws."""
        return Basis(select(self.frame, index), [select(part, index) for part in self.parts])

    def values(self, x: Tensor) -> Tensor:
        """Return f (S, M, K) at points (S, M, N)."""
        return torch.cat([part(x, None)[0] for part in self.parts], -1)

    def __call__(self, operator: Operator) -> tuple[Tensor, Tensor]:
        """Return f and L f at the operator's points, both shaped (S, M, K)."""
        values, generated = zip(*(part(operator.x, operator) for part in self.parts), strict=True)
        return torch.cat(values, -1), torch.cat([g for g in generated if g is not None], -1)
