"""Learning a reaction coordinate from the moves of a pilot's walkers, by fitted value iteration.

The chance h of a success solves h(x) = E[h(X')], where X' is a run later. With log h = c . f for
features f, each sweep takes a step of Fisher scoring toward that:

    c += E[f f']^-1 E[f (h(X') / h(x) - 1)].

The means are over the walkers with no weights, so h is right to a factor wherever they have been,
however small it is. Its errors cost time, and bias nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, norm
from geomstats_wanpf._montecarlo.rare.features import Features
from geomstats_wanpf._montecarlo.rare.guides import Coordinate
from geomstats_wanpf._montecarlo.rare.moves import Moves
from geomstats_wanpf._montecarlo.rare.shrinkage import Shrinkage
from geomstats_wanpf._montecarlo.rare.task import Task
from geomstats_wanpf._montecarlo.sde.stopping import at_time
from geomstats_wanpf._random import Random


class _Sweeps:
    """The steps of Fisher scoring on some moves, for an h with a discount ``rate``."""

    #: The ridge, as a share of each feature's variance among the moves; and as so many moves, with
    #: its variance among all walkers.
    ridges: tuple[float, float] = (3e-3, 200.0)
    #: The steps of `fitted`.
    n_fitting: int = 4
    #: One move counts as at most this ratio: among those of all times, and among those of one.
    max_ratios: tuple[float, float] = (20.0, 5.0)
    #: The log of the control variate has at most this deviation.
    max_deviation: float = 1.8

    def __init__(
        self, task: Task, features: Features, variances: Tensor, moves: Moves, rate: float
    ) -> None:
        self._task = task
        self._features = features
        self._moves = moves
        self._at = at_time(task.equation, task.conditions, moves.start)
        self._levels = task.regions.with_slopes(moves.before, self._at)
        at_stop = at_time(task.equation, task.conditions, moves.stop)
        self.before = features(moves.before, self._levels[0])
        self.after = features(moves.after, task.regions.levels(moves.after, at_stop))
        self._regression = self._regression_on(self.before, variances)
        self._variances = variances
        discounts = (rate * (moves.start - moves.stop))[:, None]
        self._survival = (moves.survival[:, None] * discounts.exp()).float()
        self._log_exits = (moves.exits.log() + discounts / 2).float()

    def _regression_on(self, table: Tensor, variances: Tensor) -> Tensor:
        """The matrix (P, n) that maps values to coefficients. The first feature is the constant."""
        mean = table.double().mean(0)
        centred = table.double() - mean
        covariance = centred.T @ centred / len(table)
        ridge = self.ridges[0] * covariance.diagonal() + self.ridges[1] * variances / len(table)
        # Rounding alone can give a constant feature a variance, which must not be inverted.
        root = torch.linalg.cholesky(covariance + (ridge + 1e-12 * mean**2 + 1e-30).diag())
        matrix = torch.cholesky_inverse(root) @ centred.T / len(table)
        matrix[0] = 1 / len(table) - mean @ matrix
        return matrix.float()

    def guessed(self) -> Tensor:
        """The coefficients (P, R) that fit the moves' first guess."""
        return self._regression_on(self.after, self._variances) @ self._moves.guess.float()

    def _control(self, coefficients: Tensor) -> Tensor:
        """exp(u . W - |u|^2 / 2), whose mean is one. It would be the ratio if log h were linear."""
        equation = self._task.equation
        moves = self._moves
        slopes = self._features.combined(coefficients, moves.before, *self._levels)[1]
        columns = []
        for slope in slopes.unbind(1):
            u = self._task.dynamics.loadings(moves.before, self._at, slope)
            u = u * (moves.stop - moves.start).sqrt()[:, None] * (not equation.noise.has_jumps)
            u = u * (self.max_deviation / norm(u)).clamp(max=1)
            columns.append((dot(u, moves.noise) - dot(u, u) / 2).exp())
        return torch.cat(columns, 1).float()

    def _here(self, coefficients: Tensor, floor: Tensor | float) -> Tensor:
        """log h before the run. Below a ``floor`` all values are as good as each other."""
        return (self.before @ coefficients).clamp(min=floor)

    def fitted(self, coefficients: Tensor, later: Tensor, floor: Tensor) -> Tensor:
        """Move the coefficients to the mean of log h, given its values (n, R) after the run."""
        for _ in range(self.n_fitting):
            gaps = later - self._here(coefficients, floor)
            coefficients = coefficients + self._regression @ gaps
        return coefficients

    def swept(
        self,
        coefficients: Tensor,
        n_sweeps: int,
        fixed: Tensor | None = None,
        floor: Tensor | float = -math.inf,
    ) -> Tensor:
        """After the run, log h has the ``fixed`` values (n, R), or else is the same function."""
        most = self.max_ratios[fixed is not None]
        control = self._control(coefficients)
        for _ in range(n_sweeps):
            here = self._here(coefficients, floor)
            later = (self.after @ coefficients).clamp(max=0) if fixed is None else fixed
            ratios = self._survival * (later - here).clamp(-30, 30).exp()
            ratios += (self._log_exits - here).clamp(-30, 30).exp()
            gaps = ratios - torch.where(here > floor, control, 1.0)
            coefficients = coefficients + self._regression @ gaps.clamp(-most, most)
        return coefficients


@dataclass(frozen=True)
class Learner:
    task: Task
    random: Random
    #: The walkers that scale the features.
    n_scaling: int = 8192
    #: The most moves that are pooled, and the range of the sweeps over them.
    n_pooled: int = 32768
    sweep_range: tuple[int, int] = (20, 200)
    #: Each half of the moves has its own h. The two are shrunk after so many sweeps.
    sweeps_per_round: int = 10
    #: At each time, if h depends on it.
    n_sweeps_in_time: int = 8
    #: There, the most that one of the kept walkers counts for in the mean of h.
    greatest_share: float = 0.02
    #: Its log is not followed further below that of the mean than this.
    floor_depth: float = 8.0
    #: That mean is taken to fall to no less than this share of its first value.
    least_share: float = 0.01
    #: The bins leave out this share of the walkers at their lower end, and reach at most this far
    #: below the mean.
    low_share: float = 0.02
    reach_below: float = 4.0
    n_parts: int = 4

    def _features(self, moves: list[Moves]) -> tuple[Features, Tensor, Tensor]:
        """Also return their variances (P,) over all times, and the centres of the parts."""
        task = self.task
        some = Moves.pooled(moves, self.n_scaling, self.random)
        levels = task.regions.levels(some.after, at_time(task.equation, task.conditions, some.stop))
        features = Features(some.after, levels, task.scales(some.after), self.random)
        parts = features.part_centres(some.after, self.n_parts, self.random)
        return features, features(some.after, levels).double().var(0), parts

    def _ends(self, values: Tensor, weights: Tensor) -> Tensor:
        """For values (n, R) of log h: the log of h's mean, and the bins' two ends, as (3, R)."""
        values = values.double().clamp(max=0)
        mean = (values + (weights / weights.sum()).log()[:, None]).logsumexp(0)
        low = values.quantile(self.low_share, dim=0).maximum(mean - self.reach_below)
        return torch.stack([mean, low, values.amax(0).maximum(low + 1e-3)])

    def of_passage(self, moves: list[Moves], rate: float) -> Coordinate:
        """For h = E[exp(-rate T); the region], where T is the time of passage."""
        features, variances, parts = self._features(moves)
        pooled = Moves.pooled(moves, self.n_pooled, self.random)
        halves = [_Sweeps(self.task, features, variances, own, rate) for own in pooled.halves()]
        table = torch.cat([sweeps.before for sweeps in halves])
        shrunk = Shrinkage(table, features.kinds())
        # An h that starts too high falls only as fast as the discount. Early guesses are too high.
        late = Moves.pooled(moves[2 * len(moves) // 3 :], self.n_scaling, self.random)
        guesses = [_Sweeps(self.task, features, variances, own, rate) for own in late.halves()]
        pair = torch.stack([sweeps.guessed() for sweeps in guesses])
        fewest, most = self.sweep_range
        for _ in range(max(fewest, min(most, len(moves))) // self.sweeps_per_round):
            both = zip(halves, pair, strict=True)
            pair = shrunk(torch.stack([own.swept(c, self.sweeps_per_round) for own, c in both]))
        coefficients = pair.mean(0)
        weights = pooled.weights * (pooled.stop - pooled.start)
        mean, low, high = self._ends(table @ coefficients, weights)[:, None]
        return Coordinate(self.task.regions, features, coefficients[None], mean, low, high, parts)

    def _bounded(self, values: Tensor, mean: Tensor, weights: Tensor) -> Tensor:
        """Keep errors in log h from growing, by what is known of its ``mean``.

        No one walker makes up much of that mean, and values far below it count for nothing.
        """
        highest = mean + (self.greatest_share * weights.sum() / weights).log()[:, None]
        return values.maximum(mean - self.floor_depth).minimum(highest).clamp(max=0)

    def _means_in_time(self, moves: list[Moves], rate: float) -> Tensor:
        """The log (S, R) of the mean of h before each run, from the walkers' own successes."""
        last = moves[-1]
        if self.task.target:
            return self._ends(last.guess, last.weights)[0].expand(len(moves), -1)
        discounts = torch.stack([(-rate * own.start[:1]).exp() for own in moves]).clamp(min=1e-100)
        successes = discounts * torch.stack([own.weights @ own.exits for own in moves])
        later = successes.flip(0).cumsum(0).flip(0) / discounts
        alive = torch.stack([own.weights.sum() for own in moves])[:, None]
        return ((later + self.least_share * later[0] + 1e-100) / alive).log().clamp(max=0)

    def in_time(self, moves: list[Moves], rate: float) -> Coordinate:
        """For the chance h of being in the target at the last time, or of having ended by then.

        The second is discounted at the ``rate``.
        """
        features, variances, parts = self._features(moves)
        tables: list[Tensor] = []
        ends = []
        log_means = self._means_in_time(moves, rate)
        for own, mean in zip(reversed(moves), log_means.flip(0), strict=True):
            sweeps = _Sweeps(self.task, features, variances, own, rate)
            later = own.guess if self.task.target else own.guess - math.inf
            later = (sweeps.after @ tables[-1]).double() if tables else later
            later = self._bounded(later, mean, own.weights)
            # The mean of log h is too low, and sweeps raise h far faster than they can lower it.
            floor = (mean - self.floor_depth).float()
            reached = later.logaddexp(own.exits.log()).float()
            table = sweeps.fitted(tables[-1] if tables else sweeps.guessed(), reached, floor)
            tables.append(sweeps.swept(table, self.n_sweeps_in_time, later.float(), floor))
            values = self._bounded((sweeps.before @ tables[-1]).double(), mean, own.weights)
            ends.append(self._ends(values, own.weights))
        means, lows, highs = torch.stack(ends[::-1], 1)
        coefficients = torch.stack(tables[::-1])
        return Coordinate(self.task.regions, features, coefficients, means, lows, highs, parts)
