"""Annealing by Hamiltonian steps, for laws that Gaussians alone cannot follow."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._equation import Equation
from .._importance.weights import flattening_power
from .._particles.hamiltonian import Chains
from .._random import Random
from .sample import Sample

_N_CHAINS = 1024
#: The power rises until the weights of the chains keep this effective share.
_KEPT_SHARE = 0.5
_MOVES_A_STAGE, _MOST_LEAPS, _MOST_STAGES = 2, 8, 400


def tempered(
    equation: Equation,
    at: Tensor,
    start: Sample,
    power: float,
    n_points: int,
    effort: float,
    random: Random,
    tick: Callable[[], object],
) -> Sample | None:
    """Carry a sample of the law at some ``power`` to ``n_points`` of the law itself.

    Return None if the evaluations or the stages run out first.
    """

    def target(x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = equation.log_density_and_slope(x, at)
        return power * values, power * slopes

    def move() -> bool:
        n_leaps = chains.leaps_to_cross(None, _MOST_LEAPS)
        if equation.budget.left < 2 * n_leaps * cost:
            return False
        chains.tune(chains.move(n_leaps))
        tick()
        return True

    n_chains = max(2, int(_N_CHAINS * effort))
    cost, power = n_chains * equation.slope_cost, max(power, 1e-100)
    if equation.budget.left < 2 * cost:
        return None
    chains = Chains(equation.geometry, target, start.draw(n_chains, random), random)
    chains.step = chains.step.clamp(max=float(chains.x.var(0).mean().sqrt()) / 2)
    for _ in range(_MOST_STAGES):
        if not all(move() for _ in range(_MOVES_A_STAGE)):
            return None
        if power == 1:
            snapshots = [chains.x for _ in range(math.ceil(n_points / n_chains)) if move()]
            x = torch.cat([chains.x, *snapshots[:-1]])
            return Sample(x, x.new_ones(len(x)))
        rest = chains.log_density * (1 / power - 1)
        share = float(flattening_power(rest, _KEPT_SHARE))
        chains = chains.select(random.resample((share * rest).softmax(0), n_chains))
        last, power = power, 1.0 if share == 1 else power + share * (1 - power)
        chains.log_density, chains.slope = (
            v * (power / last) for v in (chains.log_density, chains.slope)
        )
    return None
