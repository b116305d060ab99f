"""Isotropic noise: sigma times Brownian motion on the manifold."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from torch import Tensor

from geomstats_wanpf._calculus import eye, stored_like
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.noise.noise import Duration, Increments, Noise, SecondOrderTerms
from geomstats_wanpf._equation.noise.sigma import Sigma
from geomstats_wanpf._equation.noise.walk import GeodesicWalk


class BrownianNoise(Noise):
    """Its part of the generator is (sigma^2 / 2) times the Laplace-Beltrami operator."""

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        super().__init__(arguments, sigma)
        # A boundary revises a step by its `fields`, which such a step does not follow.
        has_boundary = self._geometry.reflects or arguments.given.get("reflecting") is not None
        self._has_heat_step = self.metric.has_heat_step and not has_boundary
        if self.metric.is_curved and not self._has_heat_step:
            self.weak_order = 1

    @classmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        return True

    @cached_property
    def walk(self) -> GeodesicWalk:
        return GeodesicWalk(self.metric, self._device)

    def _variance(self, inputs: Inputs) -> Tensor:
        """sigma^2, which broadcasts to the points (B, N)."""
        return self.sigma.variance(inputs)

    def fields(self, x: Tensor, inputs: Inputs) -> Tensor:
        axes = eye(x.shape[1], x).expand(len(x), -1, -1)
        return self._variance(inputs).sqrt()[:, None] * self.metric.power(axes, x[:, None], 0.5)

    def tensor(self, x: Tensor, inputs: Inputs) -> Tensor | None:
        return None if self.is_isotropic and self.metric.is_plain else super().tensor(x, inputs)

    def coordinate_variances(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._variance(inputs) * self.metric.norms(eye(x.shape[1], x)[None], x[None])[0]

    def loadings(self, x: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        return self._variance(inputs).sqrt() * self.metric.power(gradient, x, 0.5)

    def times(self, x: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        return self._variance(inputs) * self.metric.power(gradient, x)

    def ito_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._variance(inputs) / 2 * self.metric.curvature(x)

    def second_order_terms(self, x: Tensor, inputs: Inputs, variance: Tensor) -> SecondOrderTerms:
        inverse_metric = self.metric.tensor(x)
        tensor = None if inverse_metric is None else variance[..., None] * inverse_metric
        return SecondOrderTerms(tensor, variance * self.metric.curvature(x))

    def step(self, x: Tensor, inputs: Inputs, duration: Duration, increments: Increments) -> Tensor:
        return self._diffused(x, duration * self._variance(inputs), increments)

    def _diffused(self, x: Tensor, variance: Tensor, increments: Increments) -> Tensor:
        """One short step of Brownian motion, with a variance that broadcasts to the points."""
        if self._has_heat_step:
            return self.metric.heated(x, increments.balanced_normal(x, x.shape[1]), variance)
        kick = self.metric.power(stored_like(increments.normal(x, x.shape[1]), x), x, 0.5)
        common = increments.common_part(kick, x)
        if common is not None:
            kick = kick - self._geometry.tangent(common, x)
        return self.walk.moved(x, kick, variance)
