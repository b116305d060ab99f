"""Relaxation rates of a fitted sampler, by the surer of the Galerkin estimates that hold for it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._api.drawing import draws
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.relaxation import RatesByQuadrature, RatesFromDraws
from geomstats_wanpf._weak_form.galerkin.spectrum import Spectrum


@dataclass
class _Rates:
    """Complex rates (k,), and their errors."""

    values: Tensor
    errors: Tensor

    @property
    def worst_relative_error(self) -> float:
        return float((self.errors / self.values.abs()).max())


def _compared(
    spectrum_with: Callable[[int], Spectrum],
    k: int,
    *,
    coarse_waves: int = 64,
    fine_waves: int = 128,
    waves_per_rate: int = 4,
) -> _Rates:
    """The finer of two independent estimates. Their gap shows what the features lack.

    They have ``coarse_waves`` and ``fine_waves`` waves, and ``waves_per_rate`` more for each rate.
    """
    coarse = spectrum_with(coarse_waves + waves_per_rate * k)
    fine = spectrum_with(fine_waves + waves_per_rate * k)
    most = min(len(coarse.rates), len(fine.rates))
    if most < k:
        raise ValueError(f"The test functions resolve at most {most} rates here; lower k.")
    rates = fine.rates[:k]
    to_nearest = (rates[:, None] - coarse.rates[: k + 1]).abs().amin(1)
    to_same_rank = (rates.real - coarse.rates[:k].real).abs()
    return _Rates(rates, fine.errors[:k].hypot(to_nearest.maximum(to_same_rank)))


def _surest(
    state: State,
    k: int,
    at: Tensor,
    random: Random,
    *,
    n_draws: int = 2**15,
    max_entries: int = 2**22,
    sure_share: float = 0.002,
) -> _Rates:
    """Estimate from draws where that holds, and by quadrature unless the first estimate is sure.

    There are ``n_draws`` draws, or fewer if they would have over ``max_entries`` coordinates in
    all. An estimate is sure if each error is below ``sure_share`` of its rate.
    """
    equation = state.require_equation("relaxation_rates")
    geometry = equation.geometry
    report = state.solution.report
    if equation.is_gibbs and state.solution.mixture is None:
        state.ensure_correction("relaxation_rates")
    mixture = state.solution.mixture

    estimates = []
    has_true_noise = not (equation.is_gibbs and geometry.coordinates)
    is_smooth_and_linear = not (report.rough or equation.mean_field)
    if not equation.boundary.revises_steps and has_true_noise and is_smooth_and_linear:
        x = draws(state, min(n_draws, max_entries // geometry.size), at, random).to(at)
        from_draws = _compared(RatesFromDraws(equation, x, at, random), k)
        if (from_draws.errors < sure_share * from_draws.values.real).all():
            return from_draws
        estimates.append(from_draws)
    if mixture is not None:
        estimates.append(_compared(RatesByQuadrature(equation, mixture, at, random), k))
    if not estimates:
        raise ValueError(
            "relaxation_rates needs a smooth law here, or a flow whose points can be "
            "weighted. Replace walls by steep slopes; or for an old file, call fit()."
        )
    return min(estimates, key=lambda estimate: estimate.worst_relative_error)


@torch.no_grad()
def rates_of(
    state: State,
    k: int,
    at: Tensor,
    random: Random,
    *,
    significance: float = 2.0,
    doubtful_share: float = 0.1,
) -> tuple[Tensor, Tensor]:
    """Return the k slowest rates at conditions (1, C), and their errors.

    An imaginary part is dropped unless it exceeds ``significance`` errors. A warning is given if an
    error exceeds ``doubtful_share`` of its rate.
    """
    report = state.solution.report
    estimate = _surest(state, k, at, random)
    rates = estimate.values
    error_of_law = min(1.0, report.means_error if report.converged else report.error)
    errors = estimate.errors.hypot(rates.abs() * error_of_law)
    is_complex = rates.imag.abs() > significance * errors
    rates = torch.complex(rates.real, rates.imag * is_complex) if is_complex.any() else rates.real
    if not (errors <= doubtful_share * rates.abs()).all():
        worst = int((errors / rates.abs()).nan_to_num(torch.inf).argmax())
        warn_user(
            f"Rate number {worst + 1} is uncertain: {rates[worst].item():.3g} +/- "
            f"{float(errors[worst]):.2g}. Lower k. If it is a slow one, its barrier is too high, "
            "or too narrow, for the test functions.",
            ConvergenceWarning,
        )
    return rates.contiguous(), errors
