"""Finding the coordinates that set the scale of others, by regression of the law's score."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._flows.conditional_scale import ConditionalScale, conditional, factors
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class _Regression:
    """Least squares of each child's score s against that of a Gaussian, -precision (y - mean).

    The mean of s, given the child and its parents, is the score of that conditional law. So where
    the law is such a Gaussian, a few points give it with no noise, far down a funnel's neck too.
    """

    #: (P, n)
    parents: Tensor
    #: (C, n) each.
    values: Tensor
    scores: Tensor

    def residuals(self, table: Tensor) -> Tensor:
        precision, mean = conditional(table, self.parents)
        return self.scores + precision * (self.values - mean)

    def unexplained(self, table: Tensor) -> Tensor:
        """The share (C,) of the squared scores that is left, where each counts by its own scale."""
        precision = conditional(table, self.parents)[0]
        left = (self.residuals(table).square() / precision).sum(1)
        return (left / (self.scores.square() / precision).sum(1)).nan_to_num(1.0)

    def _inputs(self) -> Tensor:
        return torch.cat([self.parents, torch.ones_like(self.parents[:1])])

    def one_factor(self) -> Tensor:
        """Start from log s^2, whose mean is that of log chi^2 above the log precision."""
        inputs = self._inputs()
        logs = (self.scores.square() + 1e-100).log() + 1.27
        slopes = logs @ torch.linalg.pinv(inputs)
        return self.improved(torch.stack([slopes, torch.zeros_like(slopes)], 1)[:, None])

    def two_factors(self, table: Tensor, *, level: float = 0.05) -> Tensor:
        """Add a weak, constant factor, below the quantile ``level`` of the first's precision."""
        weak = torch.zeros_like(table)
        weak[:, 0, 0, -1] = (conditional(table, self.parents)[0].quantile(level, dim=1) / 2).log()
        return self.improved(torch.cat([table, weak], 1))

    def improved(self, table: Tensor, *, n_steps: int = 24, least_gain: float = 0.01) -> Tensor:
        """Levenberg-Marquardt steps for each child, with residuals in units of its scale.

        They end once a step changes every loss by less than the share ``least_gain``.
        """
        inputs = self._inputs()
        damping = torch.full_like(self.values[:, :1], 1e-2)
        for _ in range(n_steps):
            precisions, means = factors(table, self.parents)
            scales = precisions.sum(1).rsqrt()
            by_output = torch.stack([precisions * (self.values[:, None] - means), -precisions], 2)
            jacobian = (by_output[..., None, :] * inputs).flatten(1, 3) * scales[:, None]
            residuals = self.residuals(table) * scales
            normal = jacobian @ jacobian.mT
            ridge = damping * (normal.diagonal(dim1=1, dim2=2) + 1e-6 * inputs.shape[1])
            pull = jacobian @ residuals[..., None]
            step = torch.linalg.solve_ex(normal + ridge.diag_embed(), pull)[0]
            trial = table - step.reshape(table.shape)
            before = residuals.square().sum(1)
            after = (self.residuals(trial) * scales).square().sum(1)
            gained = after < before
            table = torch.where(gained[:, None, None, None], trial, table)
            damping = damping * torch.where(gained[:, None], 1 / 5, 8.0)
            if ((after / before - 1).abs() < least_gain).all():
                break
        return table

    def gains(self, table: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """The mean squared residual (C, K) that each of K new parents would remove.

        The first is by a slope of the log precision, and the second by one of the mean. Each counts
        only what is left beside two other terms: a change of the child's own precision, and the
        candidate with a constant coefficient in the score, which is the work of a covariance.
        """
        precision, mean = conditional(table, self.parents)
        root = precision.sqrt()
        standard = root * (self.values - mean)
        own = torch.nn.functional.normalize(standard, dim=1, eps=1e-300)
        residuals = self.residuals(table) / root
        residuals = residuals - own * (own * residuals).sum(1, keepdim=True)
        squares = candidates.square().T
        # A coordinate that fits very badly, as a parent itself does, must not outvote the others.
        totals = residuals.square().sum(1, keepdim=True).clamp(min=candidates.shape[1])

        def inner(a: Tensor, b: Tensor) -> Tensor:
            """That (C, K) of a and b, each times a candidate, less their parts along ``own``."""
            return (a * b) @ squares - ((a * own) @ candidates.T) * ((b * own) @ candidates.T)

        constant_sizes = inner(1 / root, 1 / root)
        constant_products = residuals / root @ candidates.T

        def removed(factor: Tensor) -> Tensor:
            overlaps = inner(factor, 1 / root)
            shares = overlaps / constant_sizes
            products = (residuals * factor) @ candidates.T - shares * constant_products
            sizes = inner(factor, factor) - shares * overlaps
            return products.square() / sizes / totals

        return removed(standard), removed(root)


def with_smaller_scales(link: ConditionalScale, x: Tensor, *, depth: float = 4.0) -> Tensor:
    """Move each parent that sets a scale down its neck, by up to ``depth`` of its deviations.

    There the prior outweighs all else that a child depends on, so its score shows with no noise.
    """
    y = link.matrix @ x.T + link.shift
    parents = y[link.parent_rows]
    centred = parents - parents.mean(1, keepdim=True)
    deviations = centred.std(1, keepdim=True)
    # The change in each child's log precision that goes with one deviation of each parent.
    effects = conditional(link.table, parents)[0].log() @ torch.linalg.pinv(centred / deviations)
    strongest = effects.gather(0, effects.abs().argmax(0, keepdim=True)).T.clamp(-1, 1)
    y[link.parent_rows] += depth * deviations * strongest
    return torch.linalg.solve(link.matrix, y - link.shift).T


def with_children_of(link: ConditionalScale, x: Tensor, originals: Tensor) -> Tensor:
    """The points (n, N) with the parents of x, and the standardised children of ``originals``."""
    y, old = (link.matrix @ points.T + link.shift for points in (x, originals))
    old_precision, old_mean = conditional(link.table, old[link.parent_rows])
    precision, mean = conditional(link.table, y[link.parent_rows])
    gaps = old[link.child_rows] - old_mean
    y[link.child_rows] = mean + gaps * (old_precision / precision).sqrt()
    return torch.linalg.solve(link.matrix, y - link.shift).T


def refitted(link: ConditionalScale, x: Tensor, scores: Tensor) -> ConditionalScale:
    """Fit the same link to other points (n, N). Those down a neck pin it most precisely."""
    y = link.matrix @ x.T + link.shift
    scores = torch.linalg.solve(link.matrix.T, scores.T)
    regression = _Regression(y[link.parent_rows], y[link.child_rows], scores[link.child_rows])
    tensors = {**dict(link.named_buffers(recurse=False)), "table": regression.improved(link.table)}
    return ConditionalScale(**tensors, turn=link.turn)


@dataclass(frozen=True)
class _Family:
    """Some parents (P,), and the regression on them of the ``others`` (C,) that are unbounded."""

    parents: Tensor
    others: Tensor
    regression: _Regression
    table: Tensor
    #: (C,) each: whether the precision varies, and the share of the score that is left.
    varies: Tensor
    unexplained: Tensor
    is_child: Tensor

    @property
    def explained(self) -> float:
        """The children, each counted by the share of its score that the fit explains."""
        return float((1 - self.unexplained[self.is_child]).sum())


@dataclass(frozen=True)
class HierarchyFinder:
    """Fits a `ConditionalScale`."""

    geometry: Geometry
    random: Random
    #: The points that show whether any scale varies, and those at which the score is taken.
    n_screening: int = 4096
    n_scored: int = 256
    max_parents: int = 6
    #: A parent must promise this gain in the mean log likelihood.
    least_gain: float = 0.03
    #: It stays only if the children would lose this much of `_Family.explained` without it.
    least_explained: float = 0.01
    #: A coordinate is a child if the deviation of its log precision is above this, ...
    least_variation: float = 0.1
    #: ... and the fit leaves no more than this share of its score unexplained.
    most_unexplained: float = 0.3
    #: A second factor must leave no more than this share of what one factor leaves.
    second_factor_share: float = 0.7

    def __call__(
        self, sample: Particles, score: Callable[[Tensor], Tensor]
    ) -> ConditionalScale | None:
        """From points of the law. The ``score`` is taken only if their scatter varies."""
        if not self._applies:
            return None
        x = sample.draw(self.n_screening, self.random)
        x = x[self.random.permutation(len(x))]
        free = self.geometry.free.to(x.device)
        matrix, shift = self._standardising(x, free)
        y = matrix @ x.T + shift
        centred = y - y.mean(1, keepdim=True)
        residuals = torch.linalg.pinv(centred.cov(), hermitian=True)[free] @ centred
        first = self._first_parent(y, residuals, free, min(len(x), sample.effective_size))
        if first is None:
            return None
        x = x[: self.n_scored]
        return self._link(x, score(x), matrix, shift, first)

    def from_scores(self, x: Tensor, scores: Tensor) -> ConditionalScale | None:
        """From points (n, N) that need only lie near the law, and its scores there."""
        if not self._applies:
            return None
        free = self.geometry.free.to(x.device)
        matrix, shift = self._standardising(x, free)
        in_axes = torch.linalg.solve(matrix.T, scores.T)
        first = self._first_parent(matrix @ x.T + shift, in_axes[free], free, len(x))
        if first is None:
            return None
        return self._link(x[: self.n_scored], scores[: self.n_scored], matrix, shift, first)

    @property
    def _applies(self) -> bool:
        return len(self.geometry.free) > 0 and self.geometry.size > 1

    def _link(
        self, x: Tensor, scores: Tensor, matrix: Tensor, shift: Tensor, first: int
    ) -> ConditionalScale | None:
        free = self.geometry.free.to(x.device)
        y = matrix @ x.T + shift
        scores = torch.linalg.solve(matrix.T, scores.T)
        is_finite = scores.isfinite().all(0)
        found = self._family(y[:, is_finite], scores[:, is_finite], free, first)
        if found is None:
            return None
        parents, children, table = found
        return ConditionalScale(
            matrix=matrix, shift=shift, parent_rows=parents, child_rows=children, table=table
        )

    def _standardising(self, x: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """The map to the user's unbounded axes, each with mean zero and variance one."""
        assert self.geometry.coordinates is not None
        placement = self.geometry.coordinates.matrix.to(x)
        block = placement / (x[:, free] @ placement.T).std(0).clamp(min=1e-300)[:, None]
        shift = torch.zeros_like(x[0]).index_copy(0, free, -block @ x[:, free].mean(0))
        return eye(x.shape[1], x).index_put((free[:, None], free), block), shift[:, None]

    def _first_parent(
        self, y: Tensor, residuals: Tensor, free: Tensor, n_effective: float
    ) -> int | None:
        """The coordinate that most changes the size of the unbounded ones' ``residuals``.

        A log variance with the slope b gains b^2 / 4 in log likelihood. The estimate of b, from
        logs of squares, has the variance 5 / n; and it counts beyond three such deviations.
        """
        centred = y - y.mean(1, keepdim=True)
        standard = centred / centred.std(1, keepdim=True).clamp(min=1e-300)
        slopes = (residuals.square() + 1e-100).log() @ standard.T / y.shape[1]
        slopes[torch.arange(len(free)), free] = 0
        gains = (slopes.square() - 9 * 5 / n_effective).clamp(min=0).sum(0) / 4
        return int(gains.argmax()) if gains.max() > self.least_gain else None

    def _family(
        self, y: Tensor, scores: Tensor, free: Tensor, first: int
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return parents, their children and the table, by forward and then backward selection."""
        candidates = y - y.mean(1, keepdim=True)
        if free.tolist() == [first] or not y.shape[1]:
            return None
        family = self._fitted(y, scores, free, free.new_tensor([first]))
        while len(family.parents) < self.max_parents:
            of_scale, of_mean = family.regression.gains(family.table, candidates)
            # A mean needs a parent only where the scale varies: elsewhere a covariance serves.
            gains = (of_scale / 4 + of_mean * family.varies[:, None]).nan_to_num(0.0)
            gains[torch.arange(len(family.others)), family.others] = 0
            by_chance = 16 / y.shape[1] * family.unexplained[:, None]
            totals = (gains - by_chance).clamp(min=0).sum(0).index_fill(0, family.parents, 0.0)
            best = totals.argmax()[None]
            if totals[best] < self.least_gain or torch.equal(best, family.others):
                break
            family = self._fitted(y, scores, free, torch.cat([family.parents, best]))
        for parent in family.parents[1:]:
            fewer = self._fitted(y, scores, free, family.parents[family.parents != parent])
            if fewer.explained > family.explained - self.least_explained:
                family = fewer
        is_child = family.is_child
        found = (family.parents, family.others[is_child], family.table[is_child])
        return found if is_child.any() else None

    def _fitted(self, y: Tensor, scores: Tensor, free: Tensor, parents: Tensor) -> _Family:
        others = free[~torch.isin(free, parents)]
        regression = _Regression(y[parents], y[others], scores[others])
        table = self._table(regression)
        varies = conditional(table, y[parents])[0].log().std(1) > self.least_variation
        unexplained = regression.unexplained(table)
        is_child = varies & (unexplained < self.most_unexplained)
        return _Family(parents, others, regression, table, varies, unexplained, is_child)

    def _table(self, regression: _Regression) -> Tensor:
        """Two factors for each child. Where one serves, it is split into equal halves."""
        one = regression.one_factor()
        two = regression.two_factors(one)
        left = [regression.unexplained(table) + 1e-10 for table in (one, two)]
        halves = one.repeat(1, 2, 1, 1)
        halves[:, :, 0, -1] -= math.log(2)
        needs_two = left[1] < self.second_factor_share * left[0]
        return torch.where(needs_two[:, None, None, None], two, halves)
