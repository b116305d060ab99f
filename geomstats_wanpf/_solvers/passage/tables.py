"""From the replicas of a weighted ensemble to the means of their passages, with errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Flag, auto

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from geomstats_wanpf._montecarlo.rare.campaign import mean_and_error
from geomstats_wanpf._montecarlo.rare.history import Ending
from geomstats_wanpf._montecarlo.rare.plan import Goal, Plan
from geomstats_wanpf._montecarlo.rare.replicas import Passages, time_edges


class Asked(Flag):
    """The parts of a passage's law that have to be precise."""

    #: Of each region in the end; and by earlier times.
    CHANCES = auto()
    TIMES = auto()
    MEAN_TIME = auto()
    ALL = CHANCES | TIMES | MEAN_TIME


def _tail_shape(first: Passages, *, n_means: float = 400.0) -> tuple[Tensor, Tensor, float]:
    """For paths that outlast the runs: further times (m,), as multiples of their mean; at each, the
    cumulative hazard (m, R) of those that end in each region; and that mean.

    It is the law of the chain between cells. With no chain, it is exponential.
    """
    if first.tail is None:
        multiples = pad(2 ** torch.arange(-24, 21).to(first.rates).div(4), (1, 0))
        mean = 1 / float(first.rates.sum(1).mean().clamp(min=1e-300))
        return multiples, multiples[:, None].expand(-1, first.rates.shape[1]), mean
    flows, source, duration = first.tail
    chain = flows.chain()
    occupation = chain.occupation(source)
    n_runs = float(occupation.sum().nan_to_num(1.0).clamp(1.0, 1e150))
    counts, ended = chain.ended_by(source, n_means * n_runs)
    shares = (ended / ended[-1].maximum((occupation @ chain.exits[0])[0])).nan_to_num(0.0)
    mean = n_runs - 1 / 2  # A path ends half way through its last run.
    return counts / mean, -(-shares.clamp(max=1 - 1e-12)).log1p(), mean * duration


@dataclass(frozen=True)
class Tables:
    """The first axis of all but the times is that of the n replicas."""

    #: (B,): the right ends of the bins of time.
    times: Tensor
    #: (n, B, R): the probability of each bin and region.
    masses: Tensor
    #: What is left after the last bin.
    left: Tensor
    mean_times: Tensor
    #: The share of that which comes from the hazard at the end of the runs alone.
    extrapolated: Tensor
    #: The change in the later rate from the first half of its runs to the second, as a share
    #: of the mean time.
    trends: Tensor

    @classmethod
    def of(cls, found: list[Passages], plan: Plan) -> Tables:
        masses, alive, cut_mean, rates = (
            torch.cat([getattr(group, name) for group in found])
            for name in ("masses", "alive", "cut_mean", "rates")
        )
        halves = torch.cat([group.rate_halves for group in found], 1).sum(2)
        times = masses.new_tensor(time_edges(plan)[1:])
        total = rates.sum(1)
        goes_on = plan.ending in (Ending.SETTLED, Ending.EXHAUSTED)
        # Paths that have all but ended leave no rate.
        rest = torch.where(alive > 1e-200, alive / total, 0.0)
        left = alive
        if goes_on:
            multiples, hazards, mean = _tail_shape(found[0])
            waits = multiples * max(mean, 1e-6 * float(times[-1]))
            places = (total[:, None] * waits).nan_to_num(0.0).cpu().numpy()
            own = [np.interp(places, multiples.cpu(), column) for column in hazards.T.cpu()]
            hazard = masses.new_tensor(np.stack(own, -1))
            shares = (-hazard[:, :-1]).exp() * -(-hazard.diff(dim=1)).expm1()
            split = (alive[:, None] * rates / total[:, None]).nan_to_num(0.0)
            masses = torch.cat([masses, split[:, None] * shares], 1)
            times = torch.cat([times, times[-1] + waits[1:]])
            left = alive * (total == 0)
        mean_times = cut_mean + rest
        extrapolated = rest / mean_times * (plan.ending is not Ending.SETTLED)
        trends = ((halves[1] - halves[0]) / total * rest / mean_times).nan_to_num(0.0)
        return cls(times, masses, left, mean_times, extrapolated.nan_to_num(1.0), trends)

    def excess(self, asked: Asked, depth: float, goal: Goal, *, common: float = 0.05) -> float:
        """The worst ratio of a relative standard error to its goal, in what is ``asked``.

        A chance by some time counts once it is ``common``. The mean time's coordinate has this
        ``depth``.
        """
        cumulative, errors = mean_and_error(self.masses.cumsum(1))
        ratios = (errors / cumulative / goal.of_chance(cumulative)).nan_to_num(0.0)
        is_judged = (cumulative > common) & (Asked.TIMES in asked)
        is_judged[-1] = Asked.CHANCES in asked
        worst = float((ratios * is_judged).max())
        if Asked.MEAN_TIME in asked and self.extrapolated.mean() < 1 / 2:
            mean, error = mean_and_error(self.mean_times)
            ratio = (error / mean).nan_to_num(math.inf) / goal(depth)
            worst = max(worst, float(ratio))
        return worst
