"""From the uniform law to a Gibbs law: tempered particles, and scouts for narrow modes."""

import math

import torch
from torch import Tensor

from .._calculus import norm
from .hamiltonian import Chains

_MAX_STAGES = 400
_N_SCOUTS = 512


def _next_increment(log_density: Tensor, room: float) -> float:
    """The largest rise in power, up to ``room``, that keeps 60% of the effective sample."""
    centred = log_density - log_density.max()
    rise = room
    while rise > 1e-300:
        weights = (rise * centred).exp()
        if weights.mean() ** 2 >= 0.6 * weights.square().mean():
            break
        rise *= 0.85 if rise * float(centred.std()) < 3 else 0.3
    return rise


def temper(chains: Chains) -> tuple[Chains, float, int]:
    """Carry uniform chains to the target; also return log(Z / volume) and the stage count."""
    power, log_ratio = 0.0, 0.0
    for stage in range(1, _MAX_STAGES + 1):
        room = 1 - power
        rise = room if stage == _MAX_STAGES else _next_increment(chains.log_density, room)
        log_weights = rise * chains.log_density
        log_ratio += float(log_weights.logsumexp(0)) - math.log(len(log_weights))
        power = 1.0 if rise == room else power + rise
        chains = chains.select(chains.random.resample(log_weights.softmax(0), len(log_weights)))
        start, n_leaps = chains.log_density, chains.leaps_to_cross(None, 4)
        for move in range(8):
            chains.tune(chains.move(n_leaps, power))
            change = (chains.log_density - start).square().mean()
            if move and change >= 0.8 * start.var():
                break
        if power == 1:
            break
    return chains, log_ratio, stage


def scout(candidates: Chains) -> Chains:
    """Let promising points fall into their basins, each with a step size of its own.

    A narrow mode may have too small a basin for tempering to hold on to, but it shows in a large
    uniform sample as a few steep or high points. Ranks are spaced geometrically, so that basins
    of every size get scouts.
    """
    x = candidates.x
    steepness = norm(candidates.geometry.tangent(candidates.slope, x))[:, 0]
    ranks = torch.logspace(0, math.log10(len(x)), _N_SCOUTS // 2, device=x.device).long() - 1
    ranks = ranks.clamp(0, len(x) - 1)
    picks = []
    for score in (steepness, candidates.log_density):
        best = score.topk(min(4096, len(x))).indices
        # Past the top ranks, any point will do, and a full sort would cost more than the search.
        picks.append(torch.where(ranks < len(best), best[ranks.clamp(max=len(best) - 1)], ranks))
    chosen = torch.cat(picks)
    scouts = candidates.select(chosen)
    scouts.step = torch.minimum(scouts.step, (scouts.step / steepness[chosen]).sqrt() / 2)
    each = torch.arange(len(chosen), device=x.device)
    for _ in range(24):
        scouts.tune(scouts.move(2), each)
    return scouts
