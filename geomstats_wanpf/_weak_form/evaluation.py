"""The equation, evaluated at the points of a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import Field, finite_or_zero, norm
from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._montecarlo.weights import flattening_power
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.batches import Batch
from geomstats_wanpf._weak_form.test_functions.basis import Basis


@dataclass
class Evaluation:
    """A batch of the flow q, with all that the user's functions say of the law p at its points."""

    #: The points whose features are computed at a time, so that they fit in the cache.
    chunk_points: ClassVar[int] = 2**13

    batch: Batch
    #: L at the points. None where there is no weak form: on a rough law, or within walls.
    operator: Operator | None
    #: (S, D, K, m): p / q - 1, or None if p has no known density.
    ratios: Tensor | None

    @classmethod
    def of(
        cls,
        equation: Equation,
        mixture: Mixture,
        batch: Batch,
        random: Random,
        *,
        rough: bool = False,
        log_law: Field | None = None,
    ) -> Evaluation:
        """Evaluate the operator and the density ratios, as far as the law has them.

        A ``rough`` Gibbs law has ratios alone. Any other than a Gibbs law has ratios only if its
        log density has been solved for, and is given as ``log_law``.
        """
        x = batch.points
        nodes = batch.unit.mean(1)
        at = equation.box.from_unit(nodes)
        operator = None
        if equation.is_gibbs:
            at_each_point = at.repeat_interleave(x.shape[1], 0)
            if rough:
                log_p = equation.log_density(x.flatten(0, 1), at_each_point)
            else:
                log_p, slope = equation.log_density_and_slope(
                    x.flatten(0, 1), at_each_point, random
                )
                operator = equation.operator(x, at, slope)
        else:
            if equation.has_weak_form:
                operator = equation.operator(x, at)
            if log_law is None:
                return cls(batch, operator, ratios=None)
            log_p = log_law(x.flatten(0, 1))
        log_q = torch.stack(
            [mixture.log_density(y, node[None]) for y, node in zip(x, nodes, strict=True)]
        )
        ratios = _tempered_ratios(log_p.reshape(log_q.shape) - log_q, batch.masses.flatten(1))
        return cls(batch, operator, ratios.reshape(batch.masses.shape))

    @classmethod
    def for_means(cls, equation: Equation, mixture: Mixture, batch: Batch) -> Evaluation:
        """Evaluate only what `WeakLoss.means` needs, for a law with no known density.

        In time, each path is evaluated once, at its midpoint. If its velocity is v, then f changes
        along it at the rate v . grad f, which is taken off L f. Where it can be, L f is also
        integrated by parts, which often removes most of the noise.
        """
        if not equation.has_weak_form:
            return cls(batch, operator=None, ratios=None)
        batch, velocities = batch.midway(equation.geometry)
        x = batch.points
        nodes = batch.unit[:, 0]
        at = equation.box.from_unit(nodes)
        if can_integrate_by_parts(equation, mixture):
            scores = [clipped_score(mixture, y, node) for y, node in zip(x, nodes, strict=True)]
            operator = equation.probability_flow(x, at, torch.stack(scores))
        else:
            operator = equation.operator(x, at)
        if velocities is not None:
            operator = operator.following(velocities)
        return cls(batch, operator, ratios=None)

    def select(self, index: slice) -> Evaluation:
        """Keep some of the nodes."""
        operator = None if self.operator is None else self.operator.select(index)
        ratios = None if self.ratios is None else self.ratios[index]
        return Evaluation(self.batch.select(index), operator, ratios)

    def chunks(self) -> list[tuple[slice, Evaluation]]:
        """Cut the nodes into groups, and return each group's slice with its evaluation."""
        n_nodes = max(1, self.chunk_points // self.batch.masses[0].numel())
        return [(nodes, self.select(nodes)) for nodes in row_slices(len(self.batch.x), n_nodes)]

    def blocks(self, values: Tensor, generated: Tensor | None) -> list[Tensor]:
        """Turn f and L f at the points into two blocks of features, each (S, D, K, m, M).

        Their means, summed over the sides, are E[L f] - d/dt E[f] and E[f]. With no L f there is
        only the second block.
        """
        layout = self.batch.masses.shape[1:]
        values = values.unflatten(1, layout)
        if generated is None:
            n_sides = layout[0]
            return [values / n_sides]
        generated = generated.unflatten(1, layout)
        time_gap = self.batch.time_gap
        if time_gap is None:
            return [generated, values]
        averaged = generated / 2
        stencil = values.new_tensor([-1, 1]) / time_gap.to(values)[:, None]
        return [averaged - values * stencil[..., None, None, None], values / 2]

    def blocks_of(self, basis: Basis) -> list[Tensor]:
        """The `blocks` of a basis."""
        if self.operator is None:
            return self.blocks(basis.values(self.batch.points), generated=None)
        values, generated = basis(self.operator)
        return self.blocks(values, generated)

    def features(self, basis: Basis) -> Tensor:
        """The `blocks` of a basis, side by side."""
        return torch.cat(self.blocks_of(basis), -1)

    def residuals(self, features: Tensor, centred: Tensor) -> Tensor:
        """Two independent estimates (S, 2, M) of each feature's mean under the flow.

        With density ratios, the mean under the law is subtracted, through the identity
        E_q[g] - E_p[g] = -Cov_q(p / q, g). Its noise vanishes as q nears p. ``centred`` holds the
        features less their means.
        """
        if self.ratios is None:
            return self.batch.by_half(self.batch.masses, features)
        return self.batch.by_half(-self.batch.masses * self.ratios, centred)


def can_integrate_by_parts(equation: Equation, mixture: Mixture) -> bool:
    """Whether integration by parts holds and helps: in time, for one smooth component."""
    geometry = equation.geometry
    is_brownian = equation.noise.is_isotropic and not equation.noise.has_jumps
    is_flow_smooth = mixture.n_components == 1 and mixture.chart.is_smooth
    is_space_smooth = (
        not (equation.boundary.revises_steps or geometry.numerical) and geometry.has_smooth_measure
    )
    return equation.box.has_time and is_brownian and is_flow_smooth and is_space_smooth


@torch.enable_grad()
def clipped_score(
    mixture: Mixture, x: Tensor, node: Tensor, *, max_multiple: float = 10.0
) -> Tensor:
    """The tangent gradient of the flow's log density, against the user's measure.

    It is singular opposite a chart's centre. The few draws there cancel on average, so each
    gradient is clipped at ``max_multiple`` times a typical length.
    """
    geometry = mixture.geometry
    x = x.detach().requires_grad_()
    total = (mixture.log_density(x, node[None]) - geometry.log_measure(x)).sum()
    score = finite_or_zero(geometry.tangent(torch.autograd.grad(total, x)[0], x.detach()))
    lengths = norm(score)
    longest = max_multiple * (lengths.median() + 1 / geometry.length)
    return score * (longest / lengths).clamp(max=1)


def _tempered_ratios(
    log_ratios: Tensor, masses: Tensor, *, effective_share: float = 0.5, least_divisor: float = 0.1
) -> Tensor:
    """Return (w^a / E[w^a] - 1) / a, for the density ratios w (S, n) at points with these masses.

    The power a is 1 unless a few ratios would dominate. Then it is lowered until they keep an
    ``effective_share`` of the points. The division is by at least ``least_divisor``.
    """
    is_void = (masses == 0) | log_ratios.isnan() | log_ratios.isposinf()
    log_ratios = log_ratios.masked_fill(is_void, -math.inf)
    power = flattening_power(log_ratios, effective_share, masses)
    weights = (power * (log_ratios - log_ratios.amax(1, keepdim=True))).exp()
    normalised = weights / (masses * weights).sum(1, keepdim=True)
    return ((normalised - 1) / power.clamp(min=least_divisor)).nan_to_num(0.0)
