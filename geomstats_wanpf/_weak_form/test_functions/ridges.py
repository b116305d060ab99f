"""Ridge functions, which depend on one projection u = w . (x - mean): waves, polynomials, steps.

With the diffusion tensor T and the Ito drift v of the coordinates, the chain rule gives

    L g(u) = g''(u) w'Tw / 2 + g'(u) w . v.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.test_functions.frame import Frame


@dataclass
class Waves:
    """The plane waves sin(w . (x - mean) + phase) of He and Cai (2026).

    A wave's *spread* is the standard deviation of w . x under the law, in radians.
    """

    #: The least spread. Far below it, a wave is nearly a polynomial of low degree.
    min_spread: ClassVar[float] = 0.5
    #: The greatest spread by default. Far above it, a wave's mean is nearly zero under any law.
    max_spread: ClassVar[float] = 3.0

    #: (S, 1, N)
    mean: Tensor
    #: (S, K, N)
    frequencies: Tensor
    #: (S, 1, K)
    phases: Tensor

    @classmethod
    def draw(
        cls, frame: Frame, count: int, random: Random, *, max_spread: float = max_spread
    ) -> Waves:
        """Draw waves in random directions, with uniform spreads and phases."""
        spreads = cls.min_spread + (max_spread - cls.min_spread) * random.uniform(count, 1)
        frequencies = frame.directions(count, random) * spreads
        phases = 2 * math.pi * random.uniform(1, 1, count).expand(len(frequencies), 1, count)
        return cls(frame.mean, frequencies.to(frame.dtype), phases.to(frame.dtype))

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        w = self.frequencies
        u = torch.baddbmm(self.phases, (x - self.mean).to(w.dtype), w.mT)
        sin = u.sin()
        if operator is None:
            return sin, None
        phase_velocity = operator.velocity.to(w.dtype) @ w.mT
        return sin, torch.addcmul(u.cos() * phase_velocity, sin, operator.spread(w), value=-0.5)


@dataclass
class Polynomials:
    """A basis of the polynomials of degree 1 and 2 in the frame's leading axes."""

    #: The most axes that have a linear function.
    max_linear: ClassVar[int] = 24
    #: In a frame with up to this many axes, every product of two is spanned.
    max_full_rank: ClassVar[int] = 12
    #: In a larger one, the products of this many leading axes are, by default.
    n_leading: ClassVar[int] = 6

    #: (S, 1, N)
    mean: Tensor
    #: (S, r, N): the directions w of the functions u.
    linear: Tensor
    #: (S, K, N): those of the functions u^2. The squares of sums of two axes span their products.
    squared: Tensor

    @classmethod
    def of(cls, frame: Frame, *, n_leading: int = n_leading) -> Polynomials:
        axes = frame.axes.to(frame.dtype)
        rank = axes.shape[1] if axes.shape[1] <= cls.max_full_rank else n_leading
        first, second = torch.triu_indices(rank, rank)
        return cls(
            frame.mean,
            linear=axes[:, : cls.max_linear],
            squared=(axes[:, first] + axes[:, second]) / 2,
        )

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        deviations = (x - self.mean).to(self.linear.dtype)
        u = deviations @ self.squared.mT
        values = torch.cat([deviations @ self.linear.mT, u * u], -1)
        if operator is None:
            return values, None
        velocity = operator.velocity.to(u.dtype)
        of_squares = torch.addcmul(
            operator.spread(self.squared), u, velocity @ self.squared.mT, value=2
        )
        return values, torch.cat([velocity @ self.linear.mT, of_squares], -1)


@dataclass
class Steps:
    """The smooth steps tanh(w . (x - mean) + offset), at quantiles that lie too close for waves.

    They resolve a narrow core within wide tails, and a density that soars at an edge.
    """

    #: The levels of the quantiles. Each inner one may have a step, as wide as the gaps beside it.
    levels: ClassVar[tuple[float, ...]] = (0.01, 0.05, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.95, 0.99)
    #: The most directions that are looked along.
    n_axes: ClassVar[int] = 4
    #: A step is used if, in some law, it is narrower than this many deviations. None is made
    #: narrower than the second.
    widths: ClassVar[tuple[float, float]] = (0.08, 1e-3)

    #: (S, 1, N)
    mean: Tensor
    #: (S, K, N)
    directions: Tensor
    #: (S, 1, K)
    offsets: Tensor

    @classmethod
    def of(cls, frame: Frame, points: list[Tensor], normals: Tensor) -> Steps:
        """They lie along the ``normals`` (F, N) of a boundary's faces, and the frame's axes."""
        variances = torch.stack([((x - x.mean(0)) @ normals.T).square().mean(0) for x in points])
        across = normals * variances.rsqrt()[..., None]
        axes = torch.cat([across.nan_to_num(0.0, 0.0, 0.0), frame.axes], 1)[:, : cls.n_axes]
        laws = zip(points, frame.mean, axes, strict=True)
        levels = axes.new_tensor(cls.levels)
        quantiles = torch.stack([((x - m) @ w.T).quantile(levels, dim=0) for x, m, w in laws])
        widths = ((quantiles[:, 2:] - quantiles[:, :-2]) / 2).clamp(min=cls.widths[1])
        is_narrow = (widths < cls.widths[0]) & axes.any(2)[:, None]
        level, axis = is_narrow.any(0).nonzero().T
        widths = widths[:, level, axis]
        offsets = -quantiles[:, level + 1, axis] / widths
        directions = axes[:, axis] / widths[..., None]
        return cls(frame.mean, directions.to(frame.dtype), offsets[:, None].to(frame.dtype))

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        w = self.directions
        values = torch.baddbmm(self.offsets, (x - self.mean).to(w.dtype), w.mT).tanh()
        if operator is None:
            return values, None
        rates = operator.velocity.to(w.dtype) @ w.mT - values * operator.spread(w)
        return values, (1 - values.square()) * rates
