"""How far a generator is from a pilot, on observables drawn afresh."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.paper import PaperNetwork
from .._generators.version_one import Mixture
from .._particles.cloud import N_BATCHES, Cloud
from .._probes.bank import Bank, frame_around
from .._random import EvenNoise, Random
from .survey import Site

Generator: TypeAlias = Mixture | PaperNetwork

_N_REPLICATES = 16
_SIGNIFICANCE = 3.5
_LEVELS = (0.06, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.94)


@dataclass
class Finding:
    """The worst gap at one site, in standard deviations, and the least that could be seen."""

    error: float
    resolution: float
    observable: str
    unit: Tensor


def regression(features: Tensor, values: Tensor, ridge: float) -> Tensor:
    """Ridge coefficients (K, J) of values (n, J) on features (n, K), with an intercept."""
    features, values = features - features.mean(0), values - values.mean(0)
    covariance = (features.T @ features).double()
    variances = covariance.diagonal()
    padding = ridge * variances + 1e-14 * variances.max() + 1e-300
    cross = (features.T @ values.to(features)).double()
    return torch.linalg.solve(covariance + torch.diag(padding), cross)


def replicate(
    generator: Generator, unit: Tensor, n: int, noise: EvenNoise, random: Random
) -> tuple[Tensor, Tensor]:
    """One independent batch of about ``n`` weighted draws, stratified by component."""
    if isinstance(generator, PaperNetwork):
        x = generator.draw(n, unit[None], random)[0]
        return x, x.new_full((n,), 1 / n)
    shares = generator.weights(unit[None])[0]
    n_rows = (shares * n / noise.n_points).round().long().clamp(min=1)
    rows = torch.repeat_interleave(n_rows)
    x, found = generator(rows, unit.expand(len(rows), -1), noise.draw(len(rows)))
    weights = (shares / n_rows)[rows, None] * found / found.sum(1, keepdim=True).clamp(min=1)
    return x.flatten(0, 1), weights.flatten() / weights.sum()


class Reference:
    """A pilot's means of new observables. When steady, the L f reduce their noise and bias."""

    def __init__(self, equation: Equation, site: Site, random: Random) -> None:
        self._equation, self._unit, self._random = equation, site.unit, random
        self._conditions = equation.box.from_unit(site.unit[None])
        self._steady = not equation.box.has_time
        self._has_energy = self._steady and equation.has_force and not equation.not_gibbs_because
        few = site.cloud.draw(4096, random)
        frame = frame_around(equation, [few], self._conditions, random)
        self._dtype, self._mean, self._axes = frame.dtype, frame.mean[0], frame.axes[0, :4]
        self._bank = Bank.draw(equation, frame, [few], 48, "auto", random, highest=2.0)
        self._thresholds = self._scalars(few).quantile(
            few.new_tensor(_LEVELS).to(frame.dtype), dim=0
        )
        values, generated = self._observe(few, self._steady)
        self._centre, self._spread = values.mean(0), values.std(0)
        self._spread[self._spread <= 1e-6 * self._centre.abs() + 1e-12] = math.inf
        self._slopes = None
        if generated is not None:
            self._slopes = regression(generated, self._scaled(values), 1e-3).to(frame.dtype)
        self._average(site.cloud)

    def _scalars(self, x: Tensor) -> Tensor:
        """The observables whose whole distribution is compared."""
        deviations = x - self._mean
        columns = [deviations[:, :4], deviations @ self._axes.T]
        if self._has_energy:
            energy = self._equation.log_density(x, self._conditions)[:, None]
            self._energy_origin: Tensor = getattr(self, "_energy_origin", energy.mean())
            columns.append(energy - self._energy_origin)
        return torch.cat(columns, 1).to(self._dtype)

    def _observe(self, x: Tensor, with_operator: bool) -> tuple[Tensor, Tensor | None]:
        generated = None
        if with_operator:
            tests, generated = (
                t[0] for t in self._bank(self._equation.operator(x[None], self._conditions))
            )
        else:
            tests = self._bank.values(x[None])[0]
        scalars, coordinates = self._scalars(x), (x - self._mean)[:, :128].to(self._dtype)
        below = (scalars[:, None] < self._thresholds).flatten(1).to(self._dtype)
        parts = {
            "a wave or polynomial": tests,
            "a coordinate": coordinates,
            "the square of a coordinate": coordinates.square(),
            "a marginal distribution": below,
            "the log density": scalars[:, len(scalars[0]) - self._has_energy :],
        }
        self._sizes = [part.shape[1] for part in parts.values()]
        self._names = [name for name, part in parts.items() for _ in range(part.shape[1])]
        return torch.cat(list(parts.values()), 1), generated

    def _scaled(self, values: Tensor) -> Tensor:
        # Clipping keeps a few draws in the tail from deciding the verdict.
        return (values - self._centre).div_(self._spread).clamp_(-6, 6)

    def _average(self, cloud: Cloud) -> None:
        cells = cloud.labels * N_BATCHES + cloud.batches
        totals = self._centre.new_zeros(cloud.n_modes * N_BATCHES, len(self._centre))
        chunk = max(256, min(4096, 2**20 // cloud.points.shape[1]))
        for x, where in zip(cloud.points.split(chunk), cells.split(chunk), strict=True):
            values, generated = self._observe(x, self._steady)
            values = self._scaled(values)
            if generated is not None and self._slopes is not None:
                values = values.addmm_(generated, self._slopes, alpha=-1)
            totals.index_add_(0, where, values)
        totals = totals.double().unflatten(0, (-1, N_BATCHES))
        counts = torch.bincount(cells, minlength=totals[..., 0].numel()).reshape(-1, N_BATCHES, 1)
        sizes = counts.sum(1, keepdim=True).clamp(min=1)
        by_mode = totals.sum(1, keepdim=True) / sizes
        scatter = torch.einsum("m,mbk->bk", cloud.mode_weights, (totals - counts * by_mode) / sizes)
        by_mode = by_mode[:, 0]
        self._means = cloud.mode_weights @ by_mode
        from_weights = ((cloud.weight_covariance @ by_mode) * by_mode).sum(0).clamp(min=0)
        self._variances = scatter.square().sum(0) + from_weights

    def compare(self, generator: Generator, n_draws: int = 32768) -> Finding:
        per_component = max(16, n_draws // _N_REPLICATES // (2 * generator.n_components - 1))
        size = self._equation.geometry.size
        noise = EvenNoise(size, 2 ** round(math.log2(per_component)), self._random)
        estimates = []
        for _ in range(_N_REPLICATES):
            x, weights = replicate(
                generator, self._unit, n_draws // _N_REPLICATES, noise, self._random
            )
            estimates.append(weights.to(self._dtype) @ self._scaled(self._observe(x, False)[0]))
        means = torch.stack(estimates).double()
        variances = self._variances + means.var(0) / _N_REPLICATES
        # Each variance is itself noisy; none is let fall below the usual one of its kind.
        usual = [
            part.median().expand_as(part) for part in variances.split(self._sizes) if len(part)
        ]
        variances = torch.where(
            variances > 0.4 * torch.cat(usual), variances.maximum(torch.cat(usual)), variances
        )
        # What noise could explain is taken off; among hundreds of gaps, some are large by chance.
        excess = (means.mean(0) - self._means).square() - _SIGNIFICANCE**2 * variances
        excess = excess.nan_to_num(math.inf)
        resolution = float(variances[self._spread.isfinite()].median().sqrt())
        error = math.sqrt(max(float(excess.max()), 0.0))
        return Finding(error, resolution, self._names[int(excess.argmax())], self._unit)


@torch.no_grad()
def references(equation: Equation, sites: list[Site], random: Random) -> list[Reference]:
    return [Reference(equation, site, random) for site in sites]


@torch.no_grad()
def findings(generator: Generator, against: list[Reference]) -> list[Finding]:
    return [reference.compare(generator) for reference in against]


def worst(found: list[Finding]) -> Finding:
    return max(found, key=lambda finding: (finding.error, finding.resolution))
