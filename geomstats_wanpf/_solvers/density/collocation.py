"""The Fokker-Planck equation for the log density, solved by least squares at scattered points.

Write the generator as L f = (1/2) div(T grad f) + u . grad f. The log density phi then solves

    d phi / dt = L phi - 2 u . grad phi + (1/2) grad phi . T grad phi - div u.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.smooth_density import MovingFrame, RadialBasis


@dataclass(frozen=True)
class Site:
    """Points at one place in the box, with the equation's coefficients in the moving frame."""

    #: (1, C)
    unit: Tensor
    y: Tensor
    #: (n, N, N): T.
    tensor: Tensor
    #: (n, N): what multiplies grad phi, less the velocity of the frame.
    velocity: Tensor
    #: (n,): -div u.
    source: Tensor
    #: (n,): the flow's log density, against the user's measure.
    guess: Tensor
    #: (B,): the splines there, and their rates of change in time.
    splines: Tensor
    spline_rates: Tensor

    @classmethod
    def of(
        cls,
        equation: Equation,
        frame: MovingFrame,
        x: Tensor,
        unit: Tensor,
        guess: Tensor,
        *,
        time_step: float = 1e-5,
    ) -> Site:
        box = equation.box
        at = box.from_unit(unit)
        matrix = frame.matrices(unit)[0]
        velocity = equation.operator(x[None], at).velocity[0]
        velocity = (velocity - 2 * equation.transport(x, at)) @ matrix
        y = frame(x, unit)
        splines = frame.spline.dense(unit)[0]
        rates = torch.zeros_like(splines)
        if box.has_time:
            earlier = unit - time_step * eye(len(box), unit)[:1]
            gap = (at - box.from_unit(earlier))[0, 0]
            velocity = velocity - (y - frame(x, earlier)) / gap
            rates = (splines - frame.spline.dense(earlier)[0]) / gap
        fields = equation.noise.fields(x, equation.inputs(at)) @ matrix
        source = -_divergence(equation, x, at, torch.linalg.inv(matrix))
        return cls(unit, y, fields.mT @ fields, velocity, source, guess, splines, rates)


def _divergence(
    equation: Equation, x: Tensor, at: Tensor, scales: Tensor, *, step: float = 1e-3
) -> Tensor:
    """div u (n,) against the user's measure, by central differences of fourth order.

    They go along each coordinate, for a ``step`` times the law's own scale there.
    """
    geometry = equation.geometry
    log_measure = geometry.log_measure(x)
    total = torch.zeros_like(log_measure)
    for axis, scale in zip(eye(geometry.size, x), scales.diagonal(), strict=True):
        along = geometry.tangent(axis.expand_as(x), x)
        for multiple, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)):
            moved = geometry.retract(x + multiple * step * scale * along)
            flux = dot(equation.transport(moved, at), along)[:, 0]
            flux = flux * (geometry.log_measure(moved) - log_measure).exp()
            total += weight * flux / (12 * step * scale)
    return total


class Collocation:
    """Gauss-Newton steps on the weighted residuals at all sites, in one basis."""

    #: A point's residual is weighted by this power of the density, so that tails count for less.
    tail_power: float = 0.25
    #: Combinations of the bumps with less than this share of the greatest norm are dropped.
    least_norm: float = 1e-9
    #: The weight of the start beside the equation's: when steady, and in time.
    anchors: tuple[float, float] = (1e-6, 0.03)
    max_steps: int = 12
    first_anchor = 0.3
    anchor_power = 0.0
    #: The steps end when one leaves more than this share of the loss.
    stalled_share: float = 0.8

    def __init__(self, sites: list[Site], basis: RadialBasis, *, in_time: bool) -> None:
        self._sites = sites
        self._basis = basis
        self._anchor = self.anchors[in_time]
        self._values = [basis(site.y) for site in sites]
        pooled = torch.cat([values[:: len(sites)] for values in self._values])
        root = torch.linalg.qr(pooled, mode="r").R
        _, sizes, axes = torch.linalg.svd(root)
        is_kept = sizes > self.least_norm * sizes[0]
        #: (K, k): from orthonormal combinations to the bumps.
        self._whitener = axes[is_kept].T / sizes[is_kept]
        self._whitened = [values @ self._whitener for values in self._values]

    def _weights(self, log_density: Tensor, power: float) -> Tensor:
        weights = (power * (log_density - log_density.quantile(0.9)).clamp(max=0)).exp()
        return weights / weights.norm()

    def _solved(self, blocks: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Least squares, given for each site a matrix that acts on [a, da/dt], and its target."""
        count = self._whitener.shape[1]
        n_splines = len(self._sites[0].splines)
        gram = self._whitener.new_zeros(n_splines, count, n_splines, count)
        right = gram.new_zeros(n_splines, count)
        for site, (normal, target) in zip(self._sites, blocks, strict=True):
            n_parts = len(target) // count
            rows = torch.stack([site.splines, site.spline_rates])[:n_parts]
            used = rows.any(0).nonzero()[:, 0]
            normal = normal.reshape(n_parts, count, n_parts, count)
            local = torch.einsum("pa,qb,piqj->abij", rows[:, used], rows[:, used], normal)
            gram[used[:, None], :, used] += local
            right += rows.T @ target.reshape(n_parts, count)
        gram = gram.reshape(right.numel(), -1)
        gram.diagonal().add_(1e-14 * gram.diagonal().max())
        root = torch.linalg.cholesky_ex(gram)[0]
        return torch.cholesky_solve(right.reshape(-1, 1), root).reshape(right.shape)

    def _projected(self, starts: list[Tensor]) -> Tensor:
        blocks = []
        for whitened, start in zip(self._whitened, starts, strict=True):
            weights = self._weights(start, self.tail_power)
            rows = weights[:, None] * whitened
            blocks.append((rows.T @ rows, rows.T @ (weights * start)))
        return self._solved(blocks)

    def _residuals(self, index: int, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At one site: phi, the residual, and T grad phi."""
        site = self._sites[index]
        own = site.splines @ table
        slope = self._basis.gradients(site.y, self._values[index], self._whitener @ own)
        pushed = (site.tensor @ slope[..., None])[..., 0]
        linear = self._linear[index] @ (self._whitener @ own)
        change = self._whitened[index] @ (site.spline_rates @ table)
        residual = linear + dot(slope, pushed)[:, 0] / 2 + site.source - change
        return self._whitened[index] @ own, residual, pushed

    def solve(self, starts: list[Tensor]) -> Tensor:
        """Return the coefficients (B, K), from log densities ``starts`` at the sites."""
        sites = self._sites
        basis = self._basis
        self._linear = [
            basis.generated(site.y, values, site.tensor, site.velocity)
            for site, values in zip(sites, self._values, strict=True)
        ]
        table = self._projected(starts)
        # Residuals are rates. This one is how fast the noise spreads a point over the law.
        rates = [site.tensor.diagonal(dim1=1, dim2=2).sum(1).mean() / 2 for site in sites]
        level = self.first_anchor
        for _ in range(self.max_steps):
            anchors = [level * self._weights(start, self.anchor_power) for start in starts]
            blocks = []
            all_weights = []
            for index, site in enumerate(sites):
                phi, residual, pushed = self._residuals(index, table)
                weights = self._weights(phi.maximum(starts[index]), self.tail_power) / rates[index]
                all_weights.append(weights)
                values = self._values[index]
                rows = basis.generated(site.y, values, site.tensor, site.velocity + pushed)
                rows = rows @ self._whitener
                whitened = self._whitened[index]
                if site.spline_rates.any():
                    rows = torch.cat([rows, -whitened], 1)
                rows *= weights[:, None]
                normal, target = rows.T @ rows, -rows.T @ (weights * residual)
                held = anchors[index][:, None] * whitened
                count = held.shape[1]
                normal[:count, :count] += held.T @ held
                target[:count] += held.T @ (anchors[index] * (starts[index] - phi))
                blocks.append((normal, target))

            def loss(table: Tensor, all_weights: list[Tensor] = all_weights) -> float:
                total = 0.0
                for index, weights in enumerate(all_weights):
                    phi, residual, _ = self._residuals(index, table)
                    total += float((weights * residual).square().sum())
                    total += float((anchors[index] * (starts[index] - phi)).square().sum())
                return total / len(sites)

            step = self._solved(blocks)
            before = loss(table)
            for share in (1.0, 0.5, 0.25, 0.1, 0.0):
                after = loss(table + share * step) if share else before
                if after < before:
                    break
            table = table + share * step if share else table
            self.loss = after
            self.res = sum(float((w * self._residuals(i, table)[1]).square().sum()) for i, w in enumerate(all_weights))
            if level <= self._anchor and after > self.stalled_share * before:
                break
            level = max(self._anchor, level / 5)
        self.n = _
        return table @ self._whitener.T
