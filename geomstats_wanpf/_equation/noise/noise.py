"""The interface of a kind of noise, and of the random numbers that drive it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, is_by_column
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.noise.sigma import Sigma
from geomstats_wanpf._random import Random

#: The length of a step: one for all paths, or a column (n, 1) with one for each.
Duration = float | Tensor


class Increments:
    """Independent random numbers for one step of each of the paths at points x (n, N)."""

    def __init__(self, random: Random) -> None:
        self.random = random

    def normal(self, x: Tensor, width: int) -> Tensor:
        """The step's increments (n, width) of as many Brownian motions, with unit variance."""
        if is_by_column(x):
            return self.random.normal(width, len(x)).T
        return self.random.normal(len(x), width)

    def bend(self, x: Tensor, width: int) -> Tensor:
        """After `normal`: the first half of each increment less the second, with unit variance."""
        return self.random.normal(len(x), width)

    def uniform_pairs(self, x: Tensor) -> Tensor:
        """Two uniform numbers for each path, in the first two columns."""
        return self.random.uniform(2, len(x)).T

    def common_part(self, kicks: Tensor, x: Tensor) -> Tensor | None:
        """Any part of the ``kicks`` (n, width) that is only sampling noise of the whole set."""
        return None

    def balanced_normal(self, x: Tensor, width: int) -> Tensor:
        """`normal`, less its `common_part`."""
        normal = self.normal(x, width)
        common = self.common_part(normal, x)
        return normal if common is None else normal - common


@dataclass
class SecondOrderTerms:
    """The noise's part of the generator, (1/2) (Hess f : tensor + divergence . grad f)."""

    #: (S, M, N, N), or None for sigma^2 times the inverse metric, which needs no matrix.
    tensor: Tensor | None
    #: (S, M, N). It includes the mean curvature.
    divergence: Tensor
    #: With no tensor: (1 or S, 1, N), each coordinate's share of sigma, if they differ.
    shares: Tensor | None = None


class Noise(ABC):
    """The process that is left when the user's drift is zero. Its diffusion tensor is called T.

    A new kind is one subclass, listed in `geomstats_wanpf._equation.noise.registry`.
    """

    #: Why a potential with this noise has no Gibbs law, or None if it has one.
    not_gibbs_because: ClassVar[str | None] = None
    #: Whether the generator is (1/2) div(T grad f), which leaves the uniform law steady.
    has_divergence_form: ClassVar[bool] = True
    #: Whether that divergence is the inner volume's, so that a drift must add the user's measure.
    needs_measure: ClassVar[bool] = False
    #: Whether T is sigma^2 times the inverse metric.
    is_isotropic: ClassVar[bool] = True
    #: The power a in the generator's part -(sigma^2 / 2) (-Laplacian)^(a / 2).
    order: float = 2.0
    #: The user's functions that it calls, beside ``sigma``.
    functions: tuple[PointFunction, ...] = ()
    #: The power of the length of a `step` in the bias of means.
    weak_order: int = 2

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        self.metric = arguments.metric
        self.sigma = sigma
        self._geometry = arguments.metric.geometry
        self._device = arguments.trial[0].device

    @classmethod
    @abstractmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        """Whether the user's arguments ask for this kind of noise."""

    @property
    def has_jumps(self) -> bool:
        return self.order < 2

    @property
    def is_constant(self) -> bool:
        """Whether it is sure not to depend on time, the parameters or the means."""
        return not (self.functions or self.sigma.declared)

    def continuous_twin(self) -> Noise:
        """A noise whose long steps can share their random numbers with short ones."""
        return self

    @abstractmethod
    def fields(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return tangent rows B (n, m, N) with B'B = T, one for each number that `step` draws."""

    def tensor(self, x: Tensor, inputs: Inputs) -> Tensor | None:
        """Return T (B, N, N) at points (B, N). None stands for sigma^2 P."""
        fields = self.fields(x, inputs)
        return fields.mT @ fields

    def coordinate_variances(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return the diagonal (B, N) of T: the rate at which each coordinate spreads."""
        return self.fields(x, inputs).square().sum(1)

    def loadings(self, x: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        """Return (B, m): how each number that `step` draws moves a function with this gradient."""
        return dot(self.fields(x, inputs), gradient[:, None])[..., 0]

    def times(self, x: Tensor, inputs: Inputs, gradient: Tensor) -> Tensor:
        """Return T times a gradient (B, N)."""
        fields = self.fields(x, inputs)
        return (dot(fields, gradient[:, None]) * fields).sum(1)

    @abstractmethod
    def ito_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return the mean velocity (B, N) of the inner coordinates, curvature included."""

    def excess_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return the b (B, N) for which the generator is (1/2) div(T grad f) + b . grad f."""
        return torch.zeros_like(x)

    def second_order_terms(self, x: Tensor, inputs: Inputs, variance: Tensor) -> SecondOrderTerms:
        """At points (S, M, N), with ``inputs`` for all S M of them, and sigma^2 (S, 1, 1)."""
        points = x.flatten(0, 1)
        tensor = self.tensor(points, inputs)
        assert tensor is not None
        drift = self.ito_drift(points, inputs)
        return SecondOrderTerms(tensor.unflatten(0, x.shape[:2]), 2 * drift.reshape(x.shape))

    @abstractmethod
    def step(self, x: Tensor, inputs: Inputs, duration: Duration, increments: Increments) -> Tensor:
        """Move points (B, N) by the noise alone. Means are right to the order duration^2."""

    def check(self, x: Tensor, inputs: Inputs) -> None:  # noqa: B027
        """Raise a ValueError if the user's coefficients are invalid at any of these points."""
