"""The normalising constant of a Gibbs law."""

import math

import torch
from torch import Tensor

from .._equation import Equation
from .._random import Random
from .gibbs import GibbsPilot


@torch.no_grad()
def log_normalizer(
    equation: Equation, conditions: Tensor, goal: float, random: Random
) -> tuple[float, float]:
    """Return log Z, against the embedding's volume, and its standard error, aiming at ``goal``."""
    log_volume = equation.geometry.log_volume
    if equation.is_uniform and log_volume is not None:
        return log_volume, 0.0
    estimates = [_by_charts(equation, conditions, random)]
    separated = estimates[0][2]
    if estimates[0][1] > goal and log_volume is not None and not separated:
        value, error = _by_tempering(equation, conditions, goal, random)
        estimates.append((value + log_volume, error, False))
    elif math.isfinite(estimates[0][1]):
        n_more = min(11, math.ceil((estimates[0][1] / goal) ** 2) - 1)
        estimates += [_by_charts(equation, conditions, random) for _ in range(n_more)]
    values, errors = torch.tensor([e[:2] for e in estimates], dtype=torch.float64).T
    precisions = errors.clamp(min=1e-9) ** -2
    if not precisions.sum() > 0:
        return math.nan, math.inf
    return float(precisions @ values / precisions.sum()), float(precisions.sum() ** -0.5)


def _by_charts(equation: Equation, conditions: Tensor, random: Random) -> tuple[float, float, bool]:
    """Sum the modes' masses; also say whether tempering could miss one of them."""
    pilot = GibbsPilot(equation, conditions, 1.0, random)
    cloud = pilot.run()
    modes = pilot.modes if pilot.partition.n_modes > 1 else cloud.labels[:1]
    masses, errors = pilot.log_masses(cloud, modes, pilot.n_draws)
    error = float((masses.softmax(0) * errors).nan_to_num(math.inf, math.inf).square().sum().sqrt())
    return float(masses.logsumexp(0)), error, cloud.n_modes > 1 and error < 0.05


def _by_tempering(
    equation: Equation, conditions: Tensor, goal: float, random: Random
) -> tuple[float, float]:
    """Average independent tempering runs, each nearly unbiased for Z / volume."""
    pilot = GibbsPilot(equation, conditions, 2.0, random)
    runs: list[float] = []
    work = 0.0
    while True:
        _, chains, log_ratio, n_stages = pilot.tempered()
        runs.append(log_ratio)
        work += n_stages * chains.x.numel()
        logs = torch.tensor(runs, dtype=torch.float64)
        if len(runs) >= 6:
            error = float(logs.std()) / math.sqrt(len(runs))
            if (error <= goal and len(runs) >= 10) or work > 1e8 or len(runs) >= 100:
                return float(logs.logsumexp(0)) - math.log(len(runs)), error
