"""Means of observables, corrected by the identity E[L f] = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._calculus import eye
from .._conditions import Box
from .._equation import Equation
from .._generators.version_one import Mixture
from .._probes.bank import Bank, frame_around
from .._random import Random
from .._training.check import regression
from .._training.fitting import Fit

Observable = Callable[[Tensor, Tensor], Tensor]

_N_FITTING = 16384
_ROW = 16
_HALF_STEP = 0.004


@dataclass(frozen=True)
class Estimate:
    """A mean and its standard error.

    Attributes
    ----------
    value : float or array
        Shaped like one value of the observable, after an axis for the conditions if there are
        several. It is a differentiable torch tensor if a time or parameter needs gradients.
    standard_error : float or array
        Includes the generator's remaining bias and the uncertainty of mode weights.
    """

    value: Any
    standard_error: Any


class _Stratum:
    """Draws from some components. The same noise can be replayed under other conditions."""

    def __init__(self, fit: Fit, members: Tensor, unit: Tensor, n: int, random: Random) -> None:
        self._generator, self.members, self._seed = fit.generator, members, random.seed()
        shares = self._generator.weights(unit)[0, members]
        self._n_rows = (shares / shares.sum() * n / _ROW).ceil().long().clamp(min=2)
        self._rows = torch.repeat_interleave(self._n_rows)
        self._rows = self._rows[random.permutation(len(self._rows))]

    def chunks(self, unit: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield points and their weights, which sum to one over all the chunks."""
        generator = self._generator
        shares = generator.weights(unit)[0, self.members]
        weights = shares / shares.sum() / self._n_rows / _ROW
        chunk = max(4, min(256, 2**16 // generator.geometry.size))
        for number, rows in enumerate(self._rows.split(chunk)):
            random = Random(self._seed + number, unit.device)
            if isinstance(generator, Mixture):
                x = generator.draw_components(
                    self.members[rows], unit.expand(len(rows), -1), _ROW, random
                )
            else:
                x = generator.draw(len(rows) * _ROW, unit, random)[0]
            yield x.reshape(-1, x.shape[-1]), weights[rows].repeat_interleave(_ROW)


class _Controls:
    """The L f of new test functions, fitted to an observable on draws of their own."""

    def __init__(self, equation: Equation, at: Tensor, x: Tensor, values: Tensor, random: Random):
        self._equation, few = equation, x[:8192]
        frame = frame_around(equation, [few], at, random)
        frame.dtype = torch.float64
        self._bank = Bank.draw(equation, frame, [few], 128, "auto", random)
        features = torch.cat([self.features(piece, at) for piece in x.split(2048)])
        self.slopes = regression(features, values, 1e-7)
        scale = 1 / features.std(0).clamp(min=1e-9 * float(features.std(0).max()))
        spectrum, vectors = torch.linalg.eigh((features * scale).T.cov())
        clear = spectrum > 1e-4
        self.whitener = scale[:, None] * vectors[:, clear] / spectrum[clear].sqrt()

    def features(self, x: Tensor, at: Tensor) -> Tensor:
        return torch.cat(self._bank.pieces(self._equation.operator(x[None], at))[1], -1)[0]


class Averager:
    """The mean of an observable at one place in the box, and its slopes there.

    With an ``equation``, the L f serve as control variates, mode by mode where that is valid.
    """

    def __init__(
        self,
        fit: Fit,
        box: Box,
        equation: Equation | None,
        observable: Observable,
        unit: Tensor,
        n: int,
        random: Random,
    ) -> None:
        self._fit, self._box, self._observable, self._unit = fit, box, observable, unit
        groups = fit.generator.groups if fit.isolated else 0 * fit.generator.groups
        self._parts: list[tuple[_Stratum, _Controls | None]] = []
        for group in groups.unique():
            members = (groups == group).nonzero()[:, 0]
            share = float(fit.generator.weights(unit)[0, members].sum())
            controls = None
            if equation is not None and share > 1e-5:
                x, weights = map(
                    torch.cat,
                    zip(
                        *_Stratum(fit, members, unit, _N_FITTING, random).chunks(unit), strict=True
                    ),
                )
                x = x[weights > 0.1 * weights.median()]
                at = box.from_unit(unit)
                controls = _Controls(equation, at, x, observable(x, at), random)
            self._parts.append(
                (_Stratum(fit, members, unit, max(n // 16, int(n * share)), random), controls)
            )

    def _part(
        self, stratum: _Stratum, controls: _Controls | None, unit: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The corrected mean in one stratum, and its variance."""
        at, fit = self._box.from_unit(unit), self._fit
        sums: Any = 0.0
        signal: Any = 0.0
        noise, origin = 0.0, None
        for x, weights in stratum.chunks(unit):
            residuals = values = self._observable(x, at)
            if controls is not None:
                features = controls.features(x, at)
                residuals = values - features @ controls.slopes
                signal = signal + weights @ features @ controls.whitener
            origin = residuals.mean(0) if origin is None else origin
            both = torch.stack([residuals, values]) - origin
            sums = sums + weights @ torch.stack([both, both.square()])
            noise += float(weights.square().sum())
        left, whole = (sums[1] - sums[0].square()).clamp(min=0)
        # What the controls leave is biased about as much as the L f show the generator to be.
        # The slower the observable, the more it rests on the pilot as well.
        bias = max(float(signal.square().mean()), noise) if controls else noise
        if not fit.report.converged:
            bias += min(fit.report.error, 1.0) ** 2 / 4
        slow = (left / whole.clamp(min=1e-300)).clamp(max=1)
        return origin + sums[0, 0], left * (bias + slow * min(fit.pilot_error, 1.0) ** 2)

    def mean(self, unit: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the estimate and its standard error."""
        unit = self._unit if unit is None else unit
        weights = self._fit.generator.weights(unit)[0]
        shares = torch.stack([weights[stratum.members].sum() for stratum, _ in self._parts])
        means, variances = map(
            torch.stack, zip(*(self._part(*part, unit) for part in self._parts), strict=True)
        )
        mean = shares @ means
        from_weights = self._fit.weight_error**2 * shares @ (means - mean).square()
        if math.isinf(self._fit.report.error):
            from_weights = (means - mean).square().amax(0) / 4
        return mean, (shares.square() @ variances + from_weights).sqrt()

    def slopes(self) -> Tensor:
        """Derivatives (C, J) by differences with common noise, so that weights and jumps count."""
        slopes = []
        for column, axis in enumerate(eye(len(self._box), self._unit)):
            step = _HALF_STEP
            if self._box.has_time and column == 0:
                step = min(step / 2, float(self._unit[0, 0]) / 4)
            ends = [(self._unit + sign * step * axis).clamp(0, 1) for sign in (1, -1)]
            gap = (self._box.from_unit(ends[0]) - self._box.from_unit(ends[1]))[0, column]
            slopes.append((self.mean(ends[0])[0] - self.mean(ends[1])[0]) / gap)
        return torch.stack(slopes)
