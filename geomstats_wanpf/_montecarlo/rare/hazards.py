"""The cumulative hazard of absorption, from an ensemble with a single cell."""

from collections.abc import Sequence

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.rare.ensemble import Ensemble, Placement
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.stopped_paths import in_pieces
from geomstats_wanpf._random import Random


@torch.no_grad()
def cumulative_hazards(
    equation: Equation, legs: Sequence[Sequence[Run]], starts: Tensor, at: Tensor, seed: int
) -> Tensor:
    """-log S (replicas, legs) after each leg, from the replicas' ``starts`` (replicas, n, N).

    The walkers are kept in order of the nearest region and its level, along which their noise is
    stratified.
    """
    assert equation.absorbing
    weights = torch.ones_like(starts[..., 0]) / starts.shape[1]
    x = starts.flatten(0, 1)
    ensemble = Ensemble(Dynamics(equation), at, x, weights, Random(seed, at.device))
    rows = torch.arange(len(x), device=x.device)
    hazards = x.new_zeros(len(starts), len(legs))
    for index, runs in enumerate(legs):
        for run in in_pieces(runs):
            levels, slopes = equation.absorbing.with_slopes(ensemble.x, ensemble.at(run.start))
            highest, region = levels.max(1)
            order = region + (highest / (highest.abs().mean() + 1e-300)).sigmoid()
            placement = Placement(0 * region, 1, 1, order, slopes[rows, region])
            ensemble.advance(placement, run)
            left = ensemble.weights.sum(1, keepdim=True)
            ensemble.weights /= left
            hazards[:, index:] -= left.log()
    return hazards
