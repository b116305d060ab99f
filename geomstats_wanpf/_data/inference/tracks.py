"""The estimating equations of tracks: each end, less what simulated paths expect of it.

For any function f, E[f(X_t) | X_s] - f(X_s) is the expected integral of L f. Paths from X_s give it
with no bias, however few they are. So f(X_t) less their mean has mean zero, and still has when it
is multiplied by an *instrument*: any weight that is known at the time s.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._data.inference.forecasts import (
    AntitheticIncrements,
    Batch,
    CubatureIncrements,
    batches,
    forecast,
)
from geomstats_wanpf._data.inference.moments import Moments, row_of
from geomstats_wanpf._data.inference.transitions import Transitions
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.initialisation.covariance import from_eigenpairs


@dataclass
class _Standardiser:
    """Maps the ends of n transitions to features that have about unit covariance.

    The first N are the whitened deviation z from the expected end. The others are products of two
    entries of the whitened tangent deviation w, whose mean shows the noise.
    """

    #: (n, 1, N), and twice (n, N, N).
    means: Tensor
    whitening: Tensor
    tangent_whitening: Tensor

    #: With more coordinates than this, the only products are squares.
    max_paired_size: ClassVar[int] = 6
    #: The share of its diagonal that is added to a covariance, so that none is singular.
    ridge: ClassVar[float] = 0.02

    @classmethod
    def of(cls, equation: Equation, ends: Tensor) -> _Standardiser:
        geometry = equation.geometry
        means = ends.mean(1, keepdim=True)
        covariances = (ends - means).mT @ (ends - means) / ends.shape[1]
        variances = covariances.diagonal(dim1=1, dim2=2).clone()
        # The coordinates of a bounded factor have one unit, and may be normal to the manifold.
        is_bounded = (
            torch.ones_like(ends[0, 0]).index_fill(0, geometry.free.to(ends.device), 0).bool()
        )
        for columns in torch.arange(geometry.size).split([own.size for own in geometry.factors]):
            if is_bounded[columns].all():
                variances[:, columns] = variances[:, columns].mean(1, keepdim=True)
        scales = (variances + 1e-12 * variances.amax(1, keepdim=True) + 1e-300).rsqrt()
        correlations = covariances * scales[:, :, None] * scales[:, None]

        def whitening(matrices: Tensor) -> Tensor:
            values, vectors = torch.linalg.eigh(matrices)
            return scales[:, :, None] * from_eigenpairs(
                (values.clamp(min=0) + cls.ridge).rsqrt(), vectors
            )

        projectors = geometry.projector(geometry.reached(ends[:, 0], means[:, 0]))
        tangent = whitening(projectors @ correlations @ projectors) @ projectors
        return cls(means, whitening(correlations), tangent)

    def __call__(self, ends: Tensor) -> Tensor:
        """The mean features (n, F) of ends (n, S, N)."""
        deviations = ends - self.means
        w = deviations @ self.tangent_whitening
        products = w.square().mean(1) / 2**0.5
        size = ends.shape[2]
        if 1 < size <= self.max_paired_size:
            first, second = torch.triu_indices(size, size, 1)
            products = torch.cat([products, (w.mT @ w)[:, first, second] / ends.shape[1]], 1)
        linear = (deviations.mean(1, keepdim=True) @ self.whitening)[:, 0]
        return torch.cat([linear, products, w.norm(dim=2).mean(1, keepdim=True)], 1)


@dataclass
class _Instruments:
    """All that is held fixed, for one batch, while the unknowns move."""

    batch: Batch
    standardiser: _Standardiser
    #: (n, F): the features of the true ends.
    observed: Tensor
    #: (n, F - 1, p), in single precision: the derivative of their means in the unknowns.
    sensitivities: Tensor
    #: (n, m, N) and (n, m'): further instruments for z, and for the sum of the products.
    for_means: Tensor
    for_spreads: Tensor

    def functions(self, errors: Tensor) -> Tensor:
        """Combine the features' errors (n, F) into g (n, K).

        First comes the quasi-score of a normal law, and then its part from the means alone. The
        other functions only test the model.
        """
        size = self.for_means.shape[2]
        single = errors[:, None, :-1].float()
        linear = (single[..., :size] @ self.sensitivities[:, :size])[:, 0].double()
        quadratic = (single[..., size:] @ self.sensitivities[:, size:])[:, 0].double()
        spreads = errors[:, size : 2 * size].sum(1, keepdim=True) * self.for_spreads
        means = (self.for_means @ errors[:, :size, None])[..., 0]
        return torch.cat([linear + quadratic, linear, errors[:, -1:], spreads, means], 1)


class TrackMoments(Moments):
    """The instruments are the best ones for the unknowns ``theta``. Any others would be valid."""

    relative_step = 1e-5
    resolution = 1e-3
    #: The pairs of paths from each start: for the means, and the fewest for the instruments.
    n_pairs: int = 12
    min_cubature_pairs: int = 8
    #: `slopes` follows about this many pairs in all, and one at least from each start.
    n_slope_pairs: int = 4096
    #: With more unknowns than this, one pair shows how those of the drift move the means.
    few_unknowns: int = 12
    #: The most leading coordinates whose values, and squares, are instruments of the tests.
    n_tested: int = 4
    #: The instruments and the steps serve noise whose variance is within this factor of theirs.
    max_noise_ratio: float = 6.0

    def __init__(
        self,
        equation: Equation,
        transitions: Transitions,
        theta: Tensor,
        steps: Tensor,
        *,
        step: float,
        seed: int,
        in_noise: Tensor,
    ) -> None:
        """``steps`` are small moves of the unknowns, and ``in_noise`` marks those of the noise."""
        self.equation = equation
        self.n = len(transitions)
        self._seed = seed
        self._n_merged = 2
        self._reference = transitions[:: self.n // 64 + 1]
        self._variances = self._noise_variances(theta)
        functions = (*equation.forces.functions, *equation.noise.functions)
        # Near a boundary, as in single precision, paths make small jumps as the unknowns move.
        if equation.boundary.revises_steps or any(function.is_single for function in functions):
            self.relative_step = 3e-3
        self._n_cubature = max(self.min_cubature_pairs, equation.geometry.size + 2)
        self._parts = [
            self._instruments(batch, theta, steps, in_noise)
            for batch in batches(transitions, step, 2 * self.n_pairs)
        ]
        first = self._parts[0]
        self.levels = [len(theta), 2 * len(theta), first.functions(first.observed).shape[1]]

    def _noise_variances(self, theta: Tensor) -> Tensor:
        own = self._reference
        inputs = self.equation.inputs(own.conditions(theta))
        return self.equation.noise.coordinate_variances(own.starts, inputs).mean(0)

    def serves(self, theta: Tensor) -> bool:
        ratios = (self._noise_variances(theta) / self._variances)[self._variances > 0]
        return bool((ratios.log().abs() < math.log(self.max_noise_ratio)).all())

    def halved(self) -> TrackMoments:
        """The same with steps of half the length, along the same Brownian motions."""
        twin = copy.copy(self)
        twin._n_merged = 1
        return twin

    def _instruments(
        self, batch: Batch, theta: Tensor, steps: Tensor, in_noise: Tensor
    ) -> _Instruments:
        def ends(at: Tensor, n_used: int) -> Tensor:
            increments = CubatureIncrements(self._n_cubature, batch.n_steps, n_used, theta.device)
            return forecast(self.equation, at, batch, 2 * n_used, increments)

        own = batch.transitions
        size = own.starts.shape[1]
        here = ends(theta, self._n_cubature)
        standardiser = _Standardiser.of(self.equation, here)
        bases = {self._n_cubature: standardiser(here)}
        columns = []
        for move, is_in_noise in zip(steps.diag(), in_noise.tolist(), strict=True):
            n_used = self._n_cubature if is_in_noise or len(theta) <= self.few_unknowns else 1
            if n_used not in bases:
                bases[n_used] = standardiser(ends(theta, n_used))
            change = (standardiser(ends(theta + move, n_used)) - bases[n_used])[:, :-1]
            if n_used == 1:
                change[:, size:] = 0
            columns.append((change / self.relative_step).float())
        observed = standardiser(own.ends[:, None])
        return _Instruments(
            batch,
            standardiser,
            observed,
            torch.stack(columns, 2),
            *self._testing(own, standardiser),
        )

    def _testing(self, own: Transitions, standardiser: _Standardiser) -> tuple[Tensor, Tensor]:
        """Instruments that show a drift or a noise of another shape, and memory of a move."""
        y = (own.starts[:, : self.n_tested] / 2).tanh()
        last = (own.starts - own.befores)[:, None] @ standardiser.whitening
        last = torch.nn.functional.normalize(last, dim=2)
        axes = eye(own.starts.shape[1], y)[: self.n_tested].expand(len(y), -1, -1)
        powers = [axes * y[..., None] ** degree for degree in range(4)]
        for_spreads = torch.cat(
            [torch.ones_like(y[:, :1]), own.gaps.log()[:, None], y, y.square()], 1
        )
        return torch.cat([last, *powers], 1), for_spreads

    def _features(self, index: int, theta: Tensor, n_pairs: int) -> Tensor:
        part = self._parts[index]
        batch = Batch(
            part.batch.index, part.batch.transitions, part.batch.n_steps * 2 // self._n_merged
        )
        increments = AntitheticIncrements(self._seed + 2 * index, theta.device, self._n_merged)
        return part.standardiser(forecast(self.equation, theta, batch, 2 * n_pairs, increments))

    def rows(self, theta: Tensor) -> Tensor:
        sums = theta.new_zeros(self.n_rows, self.levels[-1])
        for index, part in enumerate(self._parts):
            values = part.functions(part.observed - self._features(index, theta, self.n_pairs))
            sums.index_add_(0, row_of(part.batch.index, self.n, self.n_rows), values)
        return sums

    def slopes(self, theta: Tensor, moves: Tensor, n_rows: int) -> Tensor:
        """Forward differences, along the same Brownian motions."""
        sums = theta.new_zeros(n_rows, self.levels[-1], len(moves))
        n_pairs = min(self.n_pairs, max(1, self.n_slope_pairs // self.n))
        for index, part in enumerate(self._parts):
            rows = row_of(part.batch.index, self.n, n_rows)
            here = self._features(index, theta, n_pairs)
            for column, move in enumerate(moves):
                change = here - self._features(index, theta + move, n_pairs)
                sums[..., column].index_add_(0, rows, part.functions(change))
        return sums
