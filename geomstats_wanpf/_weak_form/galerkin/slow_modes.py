"""Slow rates with their modes: the functions u for which L u = -rate u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._weak_form.galerkin.features import Features


@dataclass(frozen=True)
class Combinations:
    """Complex combinations (J, k) of some features, less a constant for each."""

    features: Features
    matrix: Tensor
    means: Tensor

    @classmethod
    def standardised(cls, features: Features, matrix: Tensor, x: Tensor) -> Combinations:
        """They have no mean and unit variance over the points x."""
        values = features(x).to(matrix) @ matrix
        return cls(features, matrix / values.std(0), values.mean(0) / values.std(0))

    def __call__(self, x: Tensor) -> Tensor:
        chunks = [self.features(part).to(self.matrix) @ self.matrix for part in x.split(8192)]
        return torch.cat(chunks) - self.means

    def __getitem__(self, columns: Tensor) -> Combinations:
        return replace(self, matrix=self.matrix[:, columns], means=self.means[columns])


@dataclass(frozen=True)
class Picked:
    """Some columns of the values of several functions, side by side."""

    functions: list[Callable[[Tensor], Tensor]]
    columns: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([function(x) for function in self.functions], 1)[:, self.columns]

    def __getitem__(self, columns: Tensor) -> Picked:
        return replace(self, columns=self.columns[columns.to(self.columns.device)])


@dataclass(frozen=True)
class SlowModes:
    """Complex rates (k,), slowest first, and their errors."""

    rates: Tensor
    errors: Tensor
    #: Maps points to the modes (n, k) there, and can be indexed by columns.
    functions: Any

    @classmethod
    def sorted(cls, rates: Tensor, errors: Tensor, functions: Any) -> SlowModes:
        """Of a conjugate pair, the rate with the positive imaginary part comes first."""
        order = rates.imag.argsort(descending=True)
        order = order[rates.real[order].float().argsort(stable=True)]
        return cls(rates[order], errors[order], functions[order])

    @classmethod
    def joined(cls, parts: list[SlowModes]) -> SlowModes:
        rates = torch.cat([part.rates for part in parts])
        functions = Picked([part.functions for part in parts], torch.arange(len(rates)))
        return cls.sorted(rates, torch.cat([part.errors for part in parts]), functions)

    def first(self, k: int) -> SlowModes:
        rates = self.rates[:k]
        return SlowModes(rates, self.errors[:k], self.functions[torch.arange(len(rates))])

    @property
    def worst_relative_error(self) -> float:
        return float((self.errors / self.rates.real.abs()).nan_to_num(torch.inf).max())


def compared(
    modes_with: Callable[[int, int], SlowModes],
    k: int,
    *,
    coarse_waves: int = 64,
    fine_waves: int = 128,
    waves_per_rate: int = 4,
) -> SlowModes:
    """The finer of two independent estimates. Their gap shows what the features lack.

    They have ``coarse_waves`` and ``fine_waves`` waves, and ``waves_per_rate`` more for each rate.
    """
    coarse = modes_with(coarse_waves + waves_per_rate * k, k)
    fine = modes_with(fine_waves + waves_per_rate * k, k)
    most = min(len(coarse.rates), len(fine.rates))
    if most < k:
        raise ValueError(f"The test functions resolve at most {most} rates here; lower k.")
    fine = fine.first(k)
    to_nearest = (fine.rates[:, None] - coarse.rates[: k + 1]).abs().amin(1)
    to_same_rank = (fine.rates.real - coarse.rates[:k].real).abs()
    return replace(fine, errors=fine.errors.hypot(to_nearest.maximum(to_same_rank)))
