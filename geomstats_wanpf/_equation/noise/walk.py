"""One step of Brownian motion on a manifold."""

import torch
from torch import Tensor

from geomstats_wanpf._chunks import MEDIUM_CHUNK
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._random import Random


class GeodesicWalk:
    """A geodesic random walk, whose step is rescaled to be right to second order.

    After a variance h, the mean squared chord of Brownian motion is tr(T) h - |H|^2 h^2 / 4, for
    the mean curvature H. The walk's own term in h^2 is measured on trial points, and the variance
    of each factor is multiplied by exp(c h), with the c that makes the two agree.
    """

    #: The fewest trial points.
    min_points: int = 256
    #: The most trial points.
    max_points: int = 4096
    #: The least `curvature_rate`, in inverse squared lengths of the manifold.
    min_rate: float = 1e-3
    #: The trial step times `curvature_rate`, where geodesics have a closed form.
    exact_trial_step: float = 1e-4
    #: The same, where a retraction with an error of its own stands in for them.
    retracted_trial_step: float = 1e-2

    def __init__(self, metric: Metric, device: torch.device) -> None:
        geometry = metric.geometry
        self._metric = metric
        self._geometry = geometry
        self._sizes = [factor.size for factor in geometry.factors]
        #: Whether the walk follows geodesics exactly.
        self.has_closed_form = geometry.description is not None and not metric.is_curved

        random = Random(0, device)
        n_points = max(self.min_points, min(self.max_points, 2 * MEDIUM_CHUNK // geometry.size))
        x = geometry.seeds(n_points, random)
        kick = metric.power(random.normal(*x.shape), x, 0.5)
        traces = self._mean_squares(kick)
        bends = self._mean_squares(metric.curvature(x))
        least = self.min_rate / geometry.length**2
        #: How fast curvature makes itself felt, per unit of variance.
        self.curvature_rate = max(float((bends / traces).max()), least)
        #: The same for the factor that is slowest to forget its start.
        self.slowest_rate = float((bends / traces).min())

        self._rescaling = x.new_zeros(geometry.size)
        if not (metric.is_curved or geometry.is_torus) and bends.any():
            h = self.exact_trial_step if self.has_closed_form else self.retracted_trial_step
            h /= self.curvature_rate
            chords = self._mean_squares(self.moved(x, kick, x.new_full((1, 1), h)) - x)
            by_factor = ((traces * h - chords) / h**2 - bends / 4) / traces * (bends > 0)
            sizes = torch.tensor(self._sizes, device=device)
            self._rescaling = by_factor.repeat_interleave(sizes)

    def _mean_squares(self, v: Tensor) -> Tensor:
        """The mean squared length of each factor's part of the vectors (n, N)."""
        return torch.stack([part.sum() for part in v.square().mean(0).split(self._sizes)])

    def moved(self, x: Tensor, kick: Tensor, variance: Tensor) -> Tensor:
        """Follow tangent kicks of unit variance, scaled to a ``variance`` (1 or n, 1 or N)."""
        move = kick * (variance * (variance * self._rescaling).clamp(max=1).exp()).sqrt()
        if self.has_closed_form:
            return self._geometry.exponential(x, move)
        return self._geometry.reached(x, x + move + variance / 2 * self._metric.curvature(x))
