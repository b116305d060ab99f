"""Brownian motion with a strength of its own on each factor of a product."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.noise.brownian import BrownianNoise
from geomstats_wanpf._equation.noise.noise import SecondOrderTerms
from geomstats_wanpf._equation.noise.sigma import Sigma, strengths_in
from geomstats_wanpf._geometry.reading import factor_of_coordinates


class FactorNoise(BrownianNoise):
    """Its part of the generator is the sum of (sigma_k^2 / 2) times each factor's Laplacian."""

    not_gibbs_because = "a sigma for each factor"
    is_isotropic = False

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        super().__init__(arguments, sigma)
        self._factor = factor_of_coordinates(arguments.given["space"], self._geometry)
        n_factors = int(self._factor.max()) + 1
        if n_factors != sigma.n_strengths:
            raise ValueError(
                f"sigma has {sigma.n_strengths} strengths, but the space has {n_factors} "
                "factor(s). Give one for each factor of a ProductManifold; or for noise on some "
                "coordinates of one space, give noise=B, as in dX = drift dt + B dW."
            )

    @classmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        return len(strengths_in(given.get("sigma", 1.0))) > 1

    def _variance(self, inputs: Inputs) -> Tensor:
        variances = self.sigma.variances(inputs)
        return variances[:, self._factor.to(variances.device)]

    def second_order_terms(self, x: Tensor, inputs: Inputs, variance: Tensor) -> SecondOrderTerms:
        by_law = self._variance(inputs)[:: x.shape[1], None]
        shares = (by_law / variance.clamp(min=torch.finfo(variance.dtype).tiny)).sqrt()
        return SecondOrderTerms(None, by_law * self.metric.curvature(x), shares)
