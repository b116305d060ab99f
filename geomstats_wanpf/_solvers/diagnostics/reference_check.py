"""How far a flow is from reference particles that it was not trained on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import Flow
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.cells import CellTest
from geomstats_wanpf._solvers.diagnostics.observables import Finding, Observables
from geomstats_wanpf._solvers.references.reference import Node
from geomstats_wanpf._weak_form.test_functions.controls import regression


class _ReferenceMeans:
    """Estimates the means of new observables from the reference particles at one node.

    Under a steady law, E[L f] = 0 for every test function f. So the L f are control variates
    (Assaraf and Caffarel 1999), which reduce both the particles' noise and their bias.
    """

    #: The points that standardise the observables, and fit their control variates.
    n_scaling: int = 4096
    #: The ridge of that fit, relative to each control variate's variance.
    ridge: float = 1e-3
    #: The same for the observables' own covariance.
    covariance_ridge: float = 0.01
    #: Particles are taken this many coordinates at a time, ...
    chunk_size: int = 2**20
    #: ... but no fewer rows than this, and no more than `n_scaling`.
    min_chunk_rows: int = 256

    def __init__(self, equation: Equation, node: Node, random: Random) -> None:
        self._equation = equation
        self._at = equation.box.from_unit(node.unit[None])
        self._particles = node.particles
        few = node.particles.draw(self.n_scaling, random)
        self.observables = Observables(equation, node.unit, few, log_law=None, random=random)
        self._coefficients = None
        if equation.has_weak_form and not equation.box.has_time:
            values, controls = self._values_and_controls(few)
            self._coefficients = regression(controls, values, self.ridge).to(values)
        else:
            values = self.observables(few)
        self._covariance = values.T.cov().double().nan_to_num(0.0)

    def _values_and_controls(self, x: Tensor) -> tuple[Tensor, Tensor]:
        tests, controls = self.observables.basis(self._equation.operator(x[None], self._at))
        return self.observables(x, tests=tests[0]), controls[0]

    def _controlled_values(self, x: Tensor) -> Tensor:
        if self._coefficients is None:
            return self.observables(x)
        values, controls = self._values_and_controls(x)
        return values.addmm_(controls, self._coefficients, alpha=-1)

    def _batch_totals(self) -> tuple[Tensor, Tensor]:
        """The observables' sums (modes, batches, J), and the counts (modes, batches, 1)."""
        particles = self._particles
        shape = (particles.n_modes, ChainSample.n_batches)
        n_cells = particles.n_modes * ChainSample.n_batches
        cells = particles.labels * ChainSample.n_batches + particles.batches
        chunk = min(self.n_scaling, self.chunk_size // particles.x.shape[1])
        chunk = max(self.min_chunk_rows, chunk)
        sums = None
        for x, own_cells in zip(particles.x.split(chunk), cells.split(chunk), strict=True):
            values = self._controlled_values(x)
            if sums is None:
                sums = values.new_zeros(n_cells, values.shape[1])
            sums.index_add_(0, own_cells, values)
        assert sums is not None
        counts = torch.bincount(cells, minlength=n_cells)
        return sums.double().unflatten(0, shape), counts.reshape(*shape, 1)

    def estimate(self) -> tuple[Tensor, Tensor]:
        """Return the means (J,), and rows R (k, J) such that R'R is their covariance.

        The mean is sum(w m), over the modes' weights w and their own means m. Its variance is that
        of the m, from independent batches of chains, plus m^T Cov(w) m.
        """
        particles = self._particles
        sums, counts = self._batch_totals()
        mode_sizes = counts.sum(1, keepdim=True).clamp(min=1)
        mode_means = sums.sum(1, keepdim=True) / mode_sizes
        residuals = (sums - counts * mode_means) / mode_sizes
        by_batch = torch.einsum("m,mbk->bk", particles.mode_weights, residuals)
        mode_means = mode_means[:, 0]
        variances, axes = torch.linalg.eigh(particles.weight_covariance)
        from_weights = (axes * variances.clamp(min=0).sqrt()).T @ mode_means
        return particles.mode_weights @ mode_means, torch.cat([by_batch, from_weights])

    def chi_square(self, gaps: Tensor, noise: Tensor) -> float:
        """A lower bound on E[(p / q - 1)^2], from the gaps in the means and rows of their noise.

        It is the greatest squared gap of any combination of the observables that has unit variance.
        """
        covariance = self._covariance + self.covariance_ridge * eye(len(gaps), gaps)
        rows = torch.cat([gaps[None], noise]).nan_to_num(0.0)
        squares = (rows * torch.linalg.solve(covariance, rows.T).T).sum(1)
        return max(0.0, float(squares[0] - squares[1:].sum()))


@dataclass(frozen=True)
class Comparison:
    """What the particles at one node say of a flow, in deviations of the observables."""

    node: Node
    finding: Finding
    #: The mean square of the gaps in the low moments, less the noise of the flow's draws.
    squared_gap: float
    #: What independent particles would add to that. Those that share their noise add far less.
    particle_variance: float
    #: The root mean square error of the flow's log density, as far as the observables show it.
    density_error: float
    #: The same, as far as the masses of small cells show it.
    ripple: float


def compare(
    equation: Equation,
    flow: Flow,
    node: Node,
    random: Random,
    *,
    min_draws: int = 16384,
    n_replicates: int = 8,
) -> Comparison:
    """Compare the flow's means with those of the reference particles, at one node.

    The flow makes as many draws as there are particles, and at least ``min_draws``. They come in
    ``n_replicates`` independent stratified sets, whose scatter gives their noise.
    """
    reference = _ReferenceMeans(equation, node, random)
    expected, noise = reference.estimate()
    variances = noise.square().sum(0)
    observables = reference.observables
    n_draws = max(min_draws, len(node.particles.x))
    size = n_draws // n_replicates
    replicates = [flow.stratified(node.unit[None], size, random) for _ in range(n_replicates)]
    means = torch.stack(
        [draws.weights.to(observables.dtype) @ observables(draws.x) for draws in replicates]
    ).double()
    halves = [
        Particles.weighted(torch.cat([d.x for d in some]), torch.cat([d.weights for d in some]))
        for some in (replicates[::2], replicates[1::2])
    ]
    gaps = means.mean(0) - expected
    draw_noise = (means - means.mean(0)) / math.sqrt(n_replicates * (n_replicates - 1))
    draw_variances = draw_noise.square().sum(0)
    low = observables.is_low_moment
    return Comparison(
        node,
        observables.finding(
            gaps, variances.where(~low, node.noise_share * variances) + draw_variances
        ),
        squared_gap=float((gaps.square() - draw_variances)[low].mean().nan_to_num(1.0)),
        particle_variance=float(variances[low].mean().nan_to_num(0.0)),
        density_error=math.sqrt(reference.chi_square(gaps, torch.cat([noise, draw_noise]))),
        ripple=CellTest(node.particles, random).ripple(*halves),
    )


def typical_bias(
    comparisons: list[Comparison], *, noise_share: float = 2 / 3, most_noise: float = 1 / 4
) -> float:
    """The root mean square error of a flow's means in time, in deviations.

    The mean squared gap G is the flow's squared error plus the noise of the particles. That noise
    cannot be read from one set of them, because they share their random numbers evenly. The flow
    was fitted to as many particles, and smooths them over time, so the noise is taken to be
    ``noise_share`` of G. It is at most ``most_noise`` of the variance V of independent particles:

        error^2 = G - min(noise_share G, most_noise V).

    `benchmarks/error_bars.py` tests these two shares against exact means.
    """
    squared_gap = max(fmean(found.squared_gap for found in comparisons), 0.0)
    variance = fmean(found.particle_variance for found in comparisons)
    return math.sqrt(squared_gap - min(noise_share * squared_gap, most_noise * variance))
