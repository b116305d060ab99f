"""log Z at one place in the box and just beside it, from one set of weighted draws."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, finite_or_zero
from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._montecarlo.weights import cautious_log_mean
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class LogZNode:
    """Estimates of log Z(u), and of log Z(u + h) - log Z(u) for a few steps h.

    All are means over the same draws, so the differences have as little noise as the slope
    E[d log p / du] has. Unlike that mean, they need no derivative of the user's function, and they
    hold where a wall moves with the parameters.
    """

    #: The standard error of an estimate that no draw supports.
    no_information: ClassVar[float] = 1e6

    #: (K, C): the place u, and then each u + h.
    places: Tensor
    #: (K,): log Z(u), and then the differences.
    estimates: Tensor
    #: (K, K)
    covariance: Tensor

    @classmethod
    def from_weights(cls, places: Tensor, log_weights: Tensor) -> LogZNode:
        """Take the log weights (n, K) of n draws, under the law at each of the places.

        With W the normalised weights, the delta method gives draw i the influence W_i0 - 1 / n on
        the value, and W_ik - W_i0 on a difference. An event that no draw has met could move any
        estimate by about 1 / n, so that much is added to each standard error, in quadrature.
        """
        n = len(log_weights)
        logs = log_weights.logsumexp(0) - math.log(n)
        weights = finite_or_zero(log_weights.softmax(0))
        estimates = torch.cat([logs[:1], logs[1:] - logs[0]])
        influences = torch.cat([weights[:, :1] - 1 / n, weights[:, 1:] - weights[:, :1]], 1)
        covariance = influences.T @ influences
        # A few heavy draws say little of their own scatter.
        error = min(cautious_log_mean(log_weights[:, 0])[1], cls.no_information)
        extra = torch.full_like(logs, max(error**2 - float(covariance[0, 0]), 0) + n**-2)
        extra[~estimates.isfinite()] = cls.no_information**2
        return cls(places, finite_or_zero(estimates), covariance + extra.diag())

    @property
    def error(self) -> float:
        """The standard error of log Z(u)."""
        return float(self.covariance[0, 0].sqrt())


@dataclass(frozen=True)
class NodeSampler:
    """Makes nodes by importance sampling. Its draws are independent, as their errors assume."""

    #: A step is cut until the laws at its two ends differ by at most this, in total variation.
    max_distance: ClassVar[float] = 0.25
    #: The factor by which it is cut, and the most cuts.
    cut: ClassVar[float] = 4
    max_cuts: ClassVar[int] = 12

    equation: Equation
    proposal: Proposal

    def first(self, unit: Tensor, steps: Tensor, n: int, random: Random) -> LogZNode:
        """A node at (C,) from n draws, with a neighbour at most ``steps`` (C,) along each axis."""
        x, log_proposal = self._draws(unit[None], n, random)
        places = [unit]
        columns = [self._log_law(x, unit) - log_proposal]
        for step in eye(len(unit), unit) * steps:
            for n_cuts in range(self.max_cuts + 1):
                place = unit + step / self.cut**n_cuts
                log_weights = self._log_law(x, place) - log_proposal
                moved = (log_weights.softmax(0) - columns[0].softmax(0)).abs().sum() / 2
                if not moved > self.max_distance:
                    break
            places.append(place)
            columns.append(log_weights)
        return LogZNode.from_weights(torch.stack(places), torch.stack(columns, 1))

    def again(self, places: Tensor, n: int, random: Random) -> LogZNode:
        """A node with these places (K, C), from n new draws."""
        chunks = []
        for rows in row_slices(n, self.proposal.chunk(per_draw=False)):
            x, log_proposal = self._draws(places[:1], rows.stop - rows.start, random)
            chunks.append(torch.stack([self._log_law(x, p) - log_proposal for p in places], 1))
        return LogZNode.from_weights(places, torch.cat(chunks))

    def _draws(self, unit: Tensor, n: int, random: Random) -> tuple[Tensor, Tensor]:
        points = self.proposal.points(n, unit, random)
        log_proposal = self.proposal.log_densities(points.x, unit)[0]
        return points.x, log_proposal.masked_fill(~points.found, math.inf)

    def _log_law(self, x: Tensor, unit: Tensor) -> Tensor:
        return self.equation.log_density(x, self.equation.box.from_unit(unit[None]))
