"""The metric in which gradients are taken and noise is isotropic."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .adapters import factor_spaces
from .embedding import Embedding
from .geometry import Geometry
from .stiefel import Rotations, Stiefel

# The ratio of each metric to the Frobenius one, and whether it halves the skew directions.
_KNOWN = {
    "HypersphereMetric": (1.0, False),
    "PreShapeMetric": (1.0, False),
    "GrassmannianCanonicalMetric": (1.0, False),
    "BiInvariantMetric": (0.5, False),
    "StiefelCanonicalMetric": (1.0, True),
    "EuclideanMetric": (1.0, False),
    "MatricesMetric": (1.0, False),
}
_BY_FACTOR = ("NFoldMetric", "ProductRiemannianMetric", "L2LandmarksMetric")

FactorMetric = tuple[float, bool]


def read_metric(space: Any, metric: Any = None) -> list[FactorMetric]:
    """Describe, factor by factor, the metric that a Geomstats space is equipped with."""
    if isinstance(space, Embedding) and space._metric_factors is not None:
        return space._metric_factors
    metric = getattr(space, "metric", None) if metric is None else metric
    name = type(metric).__name__
    if name == "ScalarProductMetric":
        inner = read_metric(space, metric.underlying_metric)
        return [(float(metric.scale) * s, c) for s, c in inner]
    factors = factor_spaces(space)
    if factors is not None and name in _BY_FACTOR:
        scales = getattr(metric, "scales", None)
        scales = [1.0] * len(factors) if scales is None else scales
        pairs = zip(scales, factors, strict=True)
        return [(float(outer) * s, c) for outer, f in pairs for s, c in read_metric(f)]
    if factors is None and name in _KNOWN and type(metric).__module__.startswith("geomstats."):
        return [_KNOWN[name]]
    found = "no metric" if metric is None else f"the metric {name}"
    raise ValueError(
        f"metric='space' is not supported for {type(space).__name__}, which has {found}. Use "
        "metric='embedding', and write any other metric as a diffusion tensor."
    )


def equipped(embedding: Embedding, factors: list[FactorMetric]) -> Embedding:
    """Make `read_metric` find these factors on an embedding."""
    embedding._metric_factors = factors
    return embedding


@dataclass
class _Canonical:
    frames: Stiefel
    columns: slice


class Metric:
    """The inverse metric as a tensor on flattened points: P, scaled, or (I + XX')P."""

    def __init__(self, embedding: Embedding, factors: list[FactorMetric] | None = None) -> None:
        self.embedding, self.geometry = embedding, Geometry(embedding)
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

    def norms(self, w: Tensor, x: Tensor) -> Tensor:
        """Return w'Tw, shaped (S, M, K), for directions (S, K, N) and points (S, M, N)."""
        if not self.is_plain:
            w = w * self.inverse_scale.to(w).sqrt()
        total = self.embedding._tangent_norms(w, x)
        for block in self._canonical:
            total = total + block.frames._overlap_norms(
                w[..., block.columns], x[..., block.columns], -1
            )
        return total

    def curvature(self, x: Tensor) -> Tensor:
        """Return this metric's Laplacian of the coordinates."""
        curvature = self.embedding._curvature(x)
        return curvature if self.is_plain else curvature * self._curvature_scale.to(x)
