"""Linear stability: the rates at which small changes to a steady law die away."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._weak_form.galerkin.feedback import Feedback


@dataclass
class Spectrum:
    """Rates (k,), slowest first, and negative where a change grows. They may be complex."""

    rates: Tensor
    #: (k,): their standard errors.
    errors: Tensor
    #: (J, k): the coefficients of the features in each mode, which is a change in the log density;
    #: and in the function whose mean then decays at that rate alone.
    modes: Tensor
    duals: Tensor

    #: A growth counts beyond this many standard errors.
    significance: ClassVar[float] = 3.0

    @property
    def growing(self) -> Tensor:
        """The rates of the changes that surely grow."""
        return self.rates[self.rates.real < -self.significance * self.errors]

    @property
    def oscillates(self) -> bool:
        """Whether a change grows as it turns, and so leads to no other steady law nearby."""
        return bool(is_oscillatory(self.growing).any())


def is_oscillatory(rates: Tensor, *, min_ratio: float = 0.5) -> Tensor:
    """Which rates are complex by more than noise could make them.

    Their imaginary part exceeds ``min_ratio`` times their real part, in size.
    """
    return rates.imag.abs() > min_ratio * rates.real.abs()


def _eigenpairs(motion: Tensor, mass: Tensor, neutral: Tensor) -> tuple[Tensor, Tensor]:
    """Solve motion u = -rate mass u, leaving out the span of the ``neutral`` columns."""
    complement = torch.linalg.qr(neutral, mode="complete")[0][:, neutral.shape[1] :]
    rates, vectors = torch.linalg.eig(-complement.T @ torch.linalg.solve(mass, motion) @ complement)
    # Of a conjugate pair, the rate with the positive imaginary part comes first.
    order = rates.imag.argsort(descending=True)
    order = order[rates.real[order].argsort(stable=True)]
    return rates[order], complement.to(vectors) @ vectors[:, order]


def galerkin_spectrum(
    motions: Tensor,
    mass_matrices: Tensor,
    neutral: Tensor,
    *,
    with_errors: bool = True,
    min_variance: float = 1e-10,
) -> Spectrum:
    """The rates of mass du/dt = motion u, from the matrices (B, J, J) of independent blocks.

    The span of the ``neutral`` columns (J, k) is left out. So are combinations of features with
    less than ``min_variance`` of the largest variance, which are rounding error. The errors are the
    jackknife's, from leaving out each block in turn.
    """
    n_blocks = len(motions)
    covariance = mass_matrices.mean(0)
    variances, axes = torch.linalg.eigh(covariance)
    kept = variances > min_variance * variances[-1]
    basis = axes[:, kept] * variances[kept].rsqrt()
    neutral = basis.T @ covariance @ neutral
    motions = basis.T @ motions @ basis
    mass_matrices = basis.T @ mass_matrices @ basis

    motion = motions.sum(0)
    mass = mass_matrices.sum(0)
    rates, modes = _eigenpairs(motion, mass, neutral)
    duals = basis.to(modes) @ torch.linalg.pinv(mass.to(modes) @ modes).T
    modes = basis.to(modes) @ modes
    if not with_errors:
        return Spectrum(rates, torch.full_like(rates.real, math.nan), modes, duals)
    replicates = [
        _eigenpairs(other_motion, other_mass, neutral)[0]
        for other_motion, other_mass in zip(motion - motions, mass - mass_matrices, strict=True)
    ]
    gaps = (torch.stack(replicates)[:, None] - rates[:, None]).abs().amin(2)
    errors = math.sqrt((n_blocks - 1) / n_blocks) * gaps.norm(dim=0)
    return Spectrum(rates, errors, modes, duals)


def linearised_spectrum(feedback: Feedback) -> Spectrum:
    """The rates of the McKean-Vlasov equation, linearised about a solution.

    The changes are u . f in the log density, and the means follow them at once. Soft directions,
    along which a symmetry moves the law, are left out.
    """
    linear = feedback.linear
    count = linear.n_features
    mass = linear.mass_matrices.mean(0)
    # The means change a Gibbs law's base, and that much of u is no change in the coefficients.
    in_base = torch.linalg.solve(mass[:count, :count], mass[:count, count:])
    with_frozen_means = linear.jacobians[:, :count, :count]
    through_means = linear.jacobians[:, :count, count:] - with_frozen_means @ in_base
    change_of_means = linear.jacobians[:, count:, :count]
    motions = with_frozen_means + through_means @ change_of_means
    neutral = (feedback.lift[:count] + in_base) @ feedback.soft_directions.T
    return galerkin_spectrum(motions, linear.mass_matrices[:, :count, :count], neutral)
