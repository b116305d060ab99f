"""Zonal spherical harmonics, on spheres of any dimension."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._equation import Operator
from .._random import Random

_MAX_DEGREE = 40


def zonal(s: Tensor, n: int, degree: int) -> list[Tensor]:
    """Gegenbauer polynomials of degree 0 to ``degree`` for the sphere in R^n, equal to 1 at 1."""
    values = [torch.ones_like(s), s]
    for k in range(1, degree):
        values.append(((2 * k + n - 2) * s * values[k] - k * values[k - 1]) / (k + n - 2))
    return values[: degree + 1]


@dataclass
class Harmonics:
    """Eigenfunctions C_l(w . x) of the Laplacian, with eigenvalue -l (l + n - 2)."""

    poles: Tensor  # (S, A, n)
    degrees: tuple[int, ...]

    @classmethod
    def draw(
        cls, clouds: list[Tensor], count: int, dtype: torch.dtype, random: Random
    ) -> Harmonics:
        n = clouds[0].shape[1]
        width = min(float(x.var(0).sum()) for x in clouds) ** 0.5
        top = max(4, min(_MAX_DEGREE, round(6 / width) if n <= 4 else round(3 / width)))
        degrees = sorted({1, 2, *(max(1, round(top * (k / 6) ** 1.3)) for k in range(1, 7))})
        n_poles = max(4, count // len(degrees))
        # Poles near the mass see its shape; in high dimension, random ones would not.
        poles = torch.stack([x[random.integers(len(x), n_poles)] for x in clouds])
        poles = poles + random.normal(*poles.shape) * random.uniform(n_poles, 1) * 2 / n**0.5
        poles[:, 0] = torch.stack([x.mean(0) for x in clouds]) + 1e-9
        return cls((poles / poles.norm(dim=2, keepdim=True)).to(dtype), tuple(degrees))

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        n, top, dtype = x.shape[-1], self.degrees[-1], self.poles.dtype
        s = x.to(dtype) @ self.poles.mT
        by_degree = zonal(s, n, top)
        values = torch.cat([by_degree[k] for k in self.degrees], -1)
        if operator is None:
            return values, None
        # The derivative of a zonal function is one of a degree less, two dimensions up.
        slopes = zonal(s, n + 2, top - 1)
        general = operator.tensor is not None
        along = (operator.velocity if general else operator.drift).to(dtype) @ self.poles.mT
        if general:
            bends, spread = zonal(s, n + 4, max(top - 2, 0)), operator.spread(self.poles)
        generated = []
        for k in self.degrees:
            eigenvalue = k * (k + n - 2)
            total = eigenvalue / (n - 1) * slopes[k - 1] * along
            if not general:
                decay = (eigenvalue * operator.metric.largest) ** (operator.order / 2) / 2
                total = total - decay * operator.variance.to(dtype) * by_degree[k]
            elif k > 1:
                scale = eigenvalue * (k - 1) * (k + n - 1) / (2 * (n - 1) * (n + 1))
                total = total + scale * bends[k - 2] * spread
            generated.append(total)
        return values, torch.cat(generated, -1)
