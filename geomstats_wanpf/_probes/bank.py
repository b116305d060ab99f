"""The set of test functions for a problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._equation import Equation, Operator
from .._geometry.geometry import Geometry
from .._random import Random
from .bonds import Bonds
from .fourier import Fourier
from .frame import FULL_SIZE, Frame, select
from .harmonics import Harmonics
from .ridges import HIGHEST_SPREAD, Polynomials, Waves

KINDS = ("auto", "waves", "harmonics", "both")


class Probe(Protocol):
    """A dataclass of tensors, each with the law as first axis, that evaluates test functions."""

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        """Return f, and L f if there is an operator, both shaped (S, M, K)."""


def check_kind(kind: str, equation: Equation) -> None:
    geometry = equation.geometry
    if kind in ("harmonics", "both") and not geometry.is_sphere and not geometry.is_torus:
        raise ValueError(f"test_functions={kind!r} needs a sphere or a torus; use 'auto'.")
    if kind in ("waves", "both") and equation.order < 2:
        raise ValueError("A fractional_order acts on harmonics only; use test_functions='auto'.")


def costly(geometry: Geometry) -> bool:
    """Whether each w'Pw takes a sizeable matrix product, so that fewer should be asked for."""
    return any(len(factor.shape) > 1 and factor.size > 32 for factor in geometry.factors)


def frame_around(equation: Equation, clouds: list[Tensor], at: Tensor, random: Random) -> Frame:
    large = equation.geometry.size > FULL_SIZE and equation.has_force
    forces = [
        equation.force(x[:256], conditions[None]) if large else None
        for x, conditions in zip(clouds, at, strict=True)
    ]
    return Frame.around(clouds, forces, random)


@dataclass
class Bank:
    """Several probes, side by side. Waves, if any, come first."""

    probes: list[Probe]

    @classmethod
    def draw(
        cls,
        equation: Equation,
        frame: Frame,
        clouds: list[Tensor],
        count: int,
        kind: str,
        random: Random,
        highest: float = HIGHEST_SPREAD,
    ) -> Bank:
        geometry, factors = equation.geometry, equation.geometry.factors
        torus = geometry.is_torus
        if kind == "auto":
            kind = "harmonics" if equation.order < 2 else "both" if torus else "waves"
        share = count // 2 if kind == "both" else max(1, count // 4) if costly(geometry) else count
        probes: list[Probe] = []
        if kind != "harmonics":
            probes.append(Waves.draw(frame, 16 if geometry.dim == 1 else share, random, highest))
            if not torus or kind == "waves":
                probes.append(Polynomials.of(frame, 3 if costly(geometry) else 6))
        if kind != "waves" and torus:
            probes.append(Fourier.draw(clouds, count, frame.dtype, random))
        elif kind != "waves":
            probes.append(Harmonics.draw(clouds, share, frame.dtype, random))
        alike = len(factors) > 1 and len(geometry.runs) == 1
        if alike and not torus and equation.metric.is_plain and not equation.has_tensor:
            probes.append(Bonds.of(clouds, len(factors), frame.dtype))
        return cls(probes)

    def select(self, index: Tensor | slice) -> Bank:
        return Bank([select(probe, index) for probe in self.probes])

    def values(self, x: Tensor) -> Tensor:
        return torch.cat([probe(x, None)[0] for probe in self.probes], -1)

    def pieces(self, operator: Operator) -> tuple[list[Tensor], list[Tensor]]:
        """Return f and L f, a tensor (S, M, K) for each probe."""
        results = [probe(operator.x, operator) for probe in self.probes]
        return [f for f, _ in results], [g for _, g in results if g is not None]

    def __call__(self, operator: Operator) -> tuple[Tensor, Tensor]:
        values, generated = self.pieces(operator)
        return torch.cat(values, -1), torch.cat(generated, -1)
