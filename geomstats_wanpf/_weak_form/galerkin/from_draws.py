"""The slowest rates of a steady law, by the Galerkin method on its draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.features import Features, Sigmoids
from geomstats_wanpf._weak_form.galerkin.slow_modes import Combinations, SlowModes
from geomstats_wanpf._weak_form.galerkin.spectrum import galerkin_spectrum


@dataclass(frozen=True)
class RatesFromDraws:
    """Solves E[f L f'] u = -rate E[f f'] u, with means over draws ``x`` (n, N) of the law.

    This is extended dynamic mode decomposition for the generator (Klus et al. 2020). A mode that
    the features f hold has no noise at all, but a barrier that no draw reaches is missed. A rate's
    real part is also E[grad u T grad u] / (2 E[u u]), which no noise can make negative. So that
    ranks the modes, and with detailed balance it finds them too.

    Sigmoids of the slowest modes are then added to the features f, and the spectrum is found again.
    """

    equation: Equation
    x: Tensor
    at: Tensor
    random: Random
    #: Whether the law has detailed balance, so that the symmetric part is all there is.
    is_reversible: bool
    #: The root mean square error in the log density of the draws.
    density_error: float
    #: The blocks into which the draws are cut, for the errors.
    n_blocks: int = 16
    #: The draws to which the features are scaled.
    n_scaling: int = 4096
    #: Past so many Brownian motions, as many random combinations stand for them: without detailed
    #: balance, and with it.
    max_directions: tuple[int, int] = (12, 4)
    #: The rounds in which sigmoids are added; how many; and the real modes that they combine.
    n_refinements: int = 2
    n_sigmoids: int = 32
    n_refined_modes: int = 4
    #: The range of their steepness, for each deviation of a mode.
    steepness_range: tuple[float, float] = (0.7, 3.0)
    #: No more are added once each rate is sure to this share.
    sure_share: float = 0.002
    #: About this share of the density's error lines up with the residual of a mode.
    alignment: float = 0.25

    def _directions(self, x: Tensor) -> Tensor:
        """Rows B (n, r, N), with B'B = T on average."""
        fields = self.equation.noise.fields(x, self.equation.inputs(self.at))
        count = self.max_directions[self.is_reversible]
        if fields.shape[1] <= count:
            return fields
        return self.random.normal(len(x), count, fields.shape[1]) @ fields / math.sqrt(count)

    def _matrices(self, features: Features, x: Tensor) -> Tensor:
        """E[f f'], E[f L f'], E[L f L f'] and the Dirichlet form, over one block."""
        operator = self.equation.operator(x[None], self.at)
        if self.equation.noise.has_jumps:
            values, generated = features(x), features.generated(operator)
        else:
            values, generated, slopes = features.with_generated(operator, self._directions(x))
        values = values - values.mean(0)
        motion = values.T @ generated
        if self.equation.noise.has_jumps:
            dirichlet = -(motion + motion.T) / 2
        else:
            dirichlet = slopes.flatten(0, 1).T @ slopes.flatten(0, 1) / 2
        return torch.stack([values.T @ values, motion, generated.T @ generated, dirichlet]) / len(x)

    def _modes(self, features: Features, k: int) -> SlowModes:
        few = self.x[: self.n_scaling]
        features = features.whitened(few, torch.full_like(few[:, 0], 1 / len(few)))
        blocks = [self._matrices(features, x) for x in self.x.tensor_split(self.n_blocks)]
        masses, motions, squares, dirichlets = torch.stack(blocks, 1)
        mass, motion, square = masses.mean(0), motions.mean(0), squares.mean(0)
        damping = 0 * mass if self.is_reversible else _damping(mass, motion, square)
        solved = -dirichlets if self.is_reversible else motions - damping
        spectrum = galerkin_spectrum(solved.mT, masses, mass[:, :0], with_errors=False)

        def form(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
            return (left * (matrices.to(right) @ right)).sum(-2)

        every = spectrum.duals
        ranks = form(dirichlets.mean(0) + damping, every.conj(), every).real
        kept = (ranks / form(mass, every.conj(), every).real).argsort()[: k + 2]
        u, dual = every[:, kept], spectrum.modes[:, kept]

        def quotient(matrices: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
            """Rayleigh quotients over the blocks, and their standard errors."""
            tops, bottoms = form(matrices, left, u), form(masses, left, u)
            rates = tops.mean(0) / bottoms.mean(0)
            gaps = (tops - rates * bottoms) / bottoms.mean(0)
            return rates, gaps.abs().square().sum(0).sqrt() / (self.n_blocks - 1)

        rates, errors = quotient(-motions, dual)
        cross = 2 * (rates.conj() * quotient(motions, u.conj())[0]).real
        residuals = (quotient(squares, u.conj())[0].real + cross + rates.abs() ** 2).abs().sqrt()
        errors = errors.hypot(self.alignment * self.density_error * residuals)
        real_parts, real_errors = quotient(dirichlets, u.conj())
        real_errors = real_errors.hypot(self.density_error * real_parts.real)
        # A plain rate that the other belies is that of a spurious mode.
        is_belied = (rates.real - real_parts.real).abs() > 4 * errors.hypot(real_errors)
        is_plain = (errors < real_errors) & ~is_belied
        turns = spectrum.rates.imag[kept] != 0
        real = torch.where(is_plain, rates.real, real_parts.real)
        errors = torch.where(is_plain, errors, real_errors.maximum(errors * turns))
        return SlowModes.sorted(
            torch.complex(real, rates.imag * turns),
            errors.hypot(form(damping, u.conj(), u).real / form(mass, u.conj(), u).real),
            Combinations.standardised(features, u, few),
        )

    def _refined(self, modes: SlowModes, features: Features, k: int) -> Features:
        """Add sigmoids of random combinations of the slowest modes, through random draws."""
        few = self.x[: self.n_scaling]
        combinations: Combinations = modes.functions
        count = max(k + 1, self.n_refined_modes)
        matrix = (combinations.matrix.real + combinations.matrix.imag)[:, :count]
        assert combinations.features.whitener is not None
        matrix = combinations.features.whitener @ matrix
        rates = modes.rates.real[:count].abs()
        # The slowest take most of the weight.
        mixes = self.random.normal(len(rates), self.n_sigmoids) * (rates.min() / rates)[:, None]
        values = features(few) @ matrix @ mixes
        low, high = self.steepness_range
        slopes = low * (high / low) ** self.random.uniform(self.n_sigmoids) / values.std(0)
        centres = values[self.random.integers(len(few), 2 * self.n_sigmoids)]
        centres = centres.unflatten(0, (2, -1)).mean(0).diagonal()
        layer = Sigmoids(matrix @ mixes * slopes, -slopes * centres)
        return replace(features, sigmoids=(*features.sigmoids, layer))

    def __call__(self, n_waves: int, k: int) -> SlowModes:
        few = self.x[: self.n_scaling]
        features = Features.around(self.equation, few, self.at, n_waves, self.random)
        count = max(k, self.n_refined_modes)
        modes = self._modes(features, count)
        for _ in range(0 if self.equation.noise.has_jumps else self.n_refinements):
            if modes.first(k).worst_relative_error < self.sure_share:
                break
            features = self._refined(modes, features, k)
            modes = self._modes(features, count)
        return modes


def _damping(mass: Tensor, motion: Tensor, square: Tensor) -> Tensor:
    """What L carries out of the features' span would soon decay. This lets it.

    Without that, a feature that no noise acts on, and whose motion the span lacks, would seem not
    to decay at all. It is the covariance of what is carried out, over a typical rate.
    """
    inverse = torch.linalg.inv(mass + 1e-9 * eye(len(mass), mass))
    typical_rate = (inverse @ square).diagonal().mean().sqrt()
    return (square - motion.T @ inverse @ motion) / typical_rate
