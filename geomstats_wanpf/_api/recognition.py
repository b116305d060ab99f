"""Recognising a function or a space by its values at a few points, in any units."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import finite_or_zero
from geomstats_wanpf._equation.building import fingerprints
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.weights import NO_DENSITY


def require_same_functions(equation: Equation, saved: dict[str, Tensor]) -> None:
    """Refuse an equation whose functions do not have the ``saved`` fingerprints."""
    require_same_values(fingerprints(equation, saved["points"], saved["conditions"]), saved)


def require_same_values(found: dict[str, Tensor], saved: dict[str, Tensor]) -> None:
    """The same, given each function's values by its name."""
    for name, values in found.items():
        if not are_same_values(values, saved[name]):
            raise ValueError(
                f"{name} is not the function that this sampler was fitted with: its values "
                "differ. Pass the same one, or fit a new sampler."
            )


def are_same_values(
    values: Tensor,
    saved: Tensor,
    *,
    tolerance: float = 1e-4,
    gap_share: float = 0.02,
    single_rounding: float = 1e-6,
    double_rounding: float = 1e-12,
) -> bool:
    """Whether the values (n, ...) at n points are the saved ones, up to rounding.

    Each entry of a value is compared in its own units. It may be off by ``tolerance`` times its
    size and that of the largest. But a constant may dwarf all that tells two functions apart, so
    it may not be off by more than ``gap_share`` of its distance from the values at other points.
    The rounding of the precision in which the saved values were computed is always allowed.
    """
    if values.shape != saved.shape:
        return False
    values = values.reshape(len(saved), -1)
    saved = saved.reshape(len(saved), -1)
    sizes = finite_or_zero(saved).abs()
    is_single = bool((saved.float().double() == saved).all())
    rounding = (single_rounding if is_single else double_rounding) * sizes.amax(1, keepdim=True)

    # A stand-in for zero density, such as -1e10, must not set the scale.
    largest = sizes.masked_fill(sizes > -NO_DENSITY, 0).amax(0)
    slack = torch.minimum(tolerance * (sizes + largest), gap_share * _gaps(saved)) + rounding
    return bool(((values == saved) | ((values - saved).abs() <= slack)).all())


def _gaps(values: Tensor) -> Tensor:
    """For each entry (n, K), the distance to the second nearest other value in its column.

    The nearest may be close by chance. With no second one, the distance is that to the nearest,
    and in a constant column it is infinite.
    """
    distances = (values[:, None] - values).abs()
    distances = distances.masked_fill(~(distances > 0), math.inf).sort(1).values
    nearest = distances[:, 0]
    second = distances[:, :2].amax(1)
    return torch.where(second.isfinite(), second, nearest)
