"""The metric in which gradients are taken and noise is isotropic."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.pieces.piece import FactorMetric
from geomstats_wanpf._geometry.stiefel import Rotations, Stiefel


def equipped(embedding: Embedding, factors: list[FactorMetric]) -> Embedding:
    """Make `own_piece` find these factors on an embedding."""
    embedding._metric_factors = factors
    return embedding


@dataclass
class _Canonical:
    """A Stiefel factor with the canonical metric, and the columns that it has in flat points."""

    frames: Stiefel
    columns: slice


class Metric:
    """The inverse metric T, as a tensor on flattened points.

    On each factor T is the tangent projector P divided by a constant scale. On a Stiefel manifold
    with the canonical metric (Edelman, Arias and Smith, 1998) it is (I + XX')P, which doubles the
    directions that turn the frame within its own span.
    """

    #: Whether it changes from place to place in any other way.
    is_curved = False
    #: Whether `heated` gives a step of its Brownian motion.
    has_heat_step = False

    def __init__(
        self,
        embedding: Embedding,
        factors: list[FactorMetric] | None = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        self.embedding = embedding
        self.geometry = Geometry(embedding, coordinates)
        leaves = embedding._factors()
        self.factors = [(1.0, False)] * len(leaves) if factors is None else factors
        self._canonical: list[_Canonical] = []
        inverse: list[float] = []
        curvature: list[float] = []
        for leaf, (scale, canonical) in zip(leaves, self.factors, strict=True):
            ratio = 1.0
            if canonical:
                if not isinstance(leaf, Stiefel) or isinstance(leaf, Rotations):
                    raise ValueError("The canonical metric needs Geomstats' own Stiefel manifold.")
                n, p = leaf.shape
                # The canonical Laplacian of X is -(n - 1) X: the embedded one times this ratio.
                ratio = (n - 1) / (n - (p + 1) / 2)
                self._canonical.append(
                    _Canonical(leaf, slice(len(inverse), len(inverse) + leaf._size))
                )
            inverse += [1 / scale] * leaf._size
            curvature += [ratio / scale] * leaf._size
        self.inverse_scale = torch.tensor(inverse, dtype=torch.float64)
        self._curvature_scale = torch.tensor(curvature, dtype=torch.float64)
        self.is_plain = not self._canonical and set(inverse) == {1.0}
        #: An upper bound on the tensor's eigenvalues.
        self.largest = max(inverse) * (2 if self._canonical else 1)

    def power(self, v: Tensor, x: Tensor, exponent: float = 1.0) -> Tensor:
        """Project ``v`` and apply the tensor raised to ``exponent``."""
        v = self.embedding._tangent(v, x)
        if self.is_plain:
            return v
        for block in self._canonical:
            frame = block.frames._unflatten(x[..., block.columns])
            skew = frame @ (frame.mT @ block.frames._unflatten(v[..., block.columns]))
            margins = (block.columns.start, x.shape[-1] - block.columns.stop)
            v = v + (math.pow(2, exponent) - 1) * torch.nn.functional.pad(skew.flatten(-2), margins)
        return v * self.inverse_scale.to(v) ** exponent

    def heated(self, x: Tensor, normal: Tensor, variance: Tensor) -> Tensor:
        """Move points (n, N) by standard ``normal`` numbers, for a variance that broadcasts."""
        raise NotImplementedError

    def tensor(self, x: Tensor) -> Tensor | None:
        """The tensor (..., N, N) itself, where keeping it is cheaper than calls of `norms`."""
        return None

    def norms(self, w: Tensor, x: Tensor) -> Tensor:
        """Return w'Tw, shaped (S, M, K), for directions (S, K, N) and points (S, M, N)."""
        if not self.is_plain:
            w = w * self.inverse_scale.to(w).sqrt()
        total = self.embedding._tangent_norms(w, x)
        for block in self._canonical:
            total = total + block.frames._overlap_norms(
                w[..., block.columns], x[..., block.columns], sign=-1
            )
        return total

    def curvature(self, x: Tensor) -> Tensor:
        """Return this metric's Laplacian of the coordinates."""
        curvature = self.embedding._curvature(x)
        return curvature if self.is_plain else curvature * self._curvature_scale.to(x)
