"""The Fokker-Planck equation for the log density, solved by least squares at scattered points.

Write the generator as L f = (1/2) div(T grad f) + u . grad f. The log density phi then solves

    d phi / dt = L phi - 2 u . grad phi + (1/2) grad phi . T grad phi - div u.

Unlike the weak form, this weighs the tails nearly as much as the bulk.
"""

from __future__ import annotations

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._flows.polynomials import OrthogonalPolynomials
from geomstats_wanpf._solvers.density.sites import Site


class SiteResiduals:
    """The weighted residuals at one site, for a table (B, K) of the polynomials' coefficients.

    There are two kinds. Those of the equation are rates, and are divided by the rate at which the
    noise spreads a point over the law. Those of the *anchor* are the gaps from a guess. They fix
    what the equation leaves open: a constant, and in time the initial law.
    """

    #: The powers of the density by which the squares of the two kinds are weighted.
    equation_power: float = 0.3
    anchor_power: float = 0.5
    #: The anchor has Cauchy's loss with this scale, so that the flow's holes count for little.
    anchor_scale: float = 0.15

    def __init__(self, site: Site, polynomials: OrthogonalPolynomials, tilt: Tensor) -> None:
        """The anchor is the flow's log density, plus ``tilt`` (N,) times the tanh of its points."""
        self._site = site
        self._jets = polynomials.jets(site.y, site.tensor, site.velocity)
        self._anchor = site.log_flow + site.y.tanh() @ tilt
        depths = site.guess.clamp(max=0)
        rate = site.tensor.diagonal(dim1=1, dim2=2).sum(1).mean() / 2
        self._weights = (self.equation_power * depths).softmax(0).sqrt() / rate
        self._anchor_weights = (self.anchor_power * depths).softmax(0)
        self.splines = site.splines

    @property
    def christoffel(self) -> float:
        """The greatest sum of the polynomials' squares at a point."""
        return float(self._jets.values.square().sum(1).max())

    def log_density(self, table: Tensor) -> Tensor:
        return self._jets.values @ (self.splines[0] @ table)

    def _slopes(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """grad phi and T grad phi, each (n, N)."""
        slope = (self.splines[0] @ table @ self._jets.gradients.mT).T
        return slope, dot(self._site.tensor, slope[:, None])[..., 0]

    def current_velocity(self, table: Tensor) -> Tensor:
        """u - T grad phi / 2, which is the probability current over the density."""
        return self._site.transport - self._slopes(table)[1] / 2

    def _of_equation(self, table: Tensor) -> tuple[Tensor, Tensor]:
        own = self.splines @ table
        slope, pushed = self._slopes(table)
        residuals = self._jets.generated @ own[0] + dot(slope, pushed)[:, 0] / 2 + self._site.source
        return self._weights * (residuals - self._jets.values @ own[1:].sum(0)), pushed

    def loss(self, table: Tensor, anchor: float) -> float:
        gaps = self._anchor - self.log_density(table)
        held = (
            self.anchor_scale**2
            * self._anchor_weights
            @ (gaps / self.anchor_scale).square().log1p()
        )
        return float(self._of_equation(table)[0].square().sum() + anchor**2 * held)

    def projection(self, table: Tensor | None) -> tuple[Tensor, Tensor]:
        """The normal equations of a step toward the anchor, from a ``table`` or from zero."""
        gaps = self._anchor
        weights = self._anchor_weights
        if table is not None:
            gaps = gaps - self.log_density(table)
            weights = weights / (1 + (gaps / self.anchor_scale).square())
        rows = self._jets.values.T * weights
        return rows @ self._jets.values, rows @ gaps

    def normal_equations(self, table: Tensor, anchor: float) -> tuple[Tensor, Tensor]:
        """Those of a Gauss-Newton step, in the coefficients and then in their rates of change."""
        jets = self._jets
        residuals, pushed = self._of_equation(table)
        rows = jets.generated + (jets.gradients * pushed.T.contiguous()[..., None]).sum(0)
        if len(self.splines) > 1:
            rows = torch.cat([rows, -jets.values], 1)
        rows *= self._weights[:, None]
        gram = rows.T @ rows
        right = -rows.T @ residuals
        held, pull = self.projection(table)
        gram[: len(pull), : len(pull)] += anchor**2 * held
        right[: len(pull)] += anchor**2 * pull
        return gram, right


class Collocation:
    """Gauss-Newton steps on the residuals of all sites.

    The equation is quadratic, and has false minima. So from a poor start the anchor is strong at
    first, and is loosened step by step.
    """

    first_anchor: float = 0.3
    loosening: float = 6.0
    max_steps: int = 12
    #: The shares of a step that are tried in turn.
    step_shares: tuple[float, ...] = (1.0, 0.5, 0.2, 0.05)
    #: The steps end when one leaves more than this share of the loss.
    stalled_share: float = 0.9
    #: The ridge of the normal equations, as a share of each diagonal entry and of the largest.
    ridges: tuple[float, float] = (1e-13, 1e-18)

    def __init__(self, sites: list[SiteResiduals], last_anchor: float) -> None:
        self._sites = sites
        self._last_anchor = last_anchor

    def _solved(self, blocks: list[tuple[Tensor, Tensor]], count: int) -> Tensor:
        """Join each site's normal equations through its splines, and solve for a table (B, K)."""
        first = self._sites[0].splines
        gram = first.new_zeros(first.shape[1], count, first.shape[1], count)
        right = first.new_zeros(first.shape[1], count)
        for site, (own_gram, own_right) in zip(self._sites, blocks, strict=True):
            splines = site.splines[: len(own_right) // count]
            used = splines.any(0).nonzero()[:, 0]
            own_gram = own_gram.reshape(len(splines), count, len(splines), count)
            nonzero = splines[:, used]
            gram[used[:, None], :, used] += torch.einsum(
                "pa,qb,piqj->abij", nonzero, nonzero, own_gram
            )
            right += splines.T @ own_right.reshape(-1, count)
        gram = gram.reshape(right.numel(), -1)
        diagonal = gram.diagonal()
        diagonal += self.ridges[0] * diagonal + self.ridges[1] * diagonal.max()
        root = torch.linalg.cholesky_ex(gram)[0]
        return torch.cholesky_solve(right.reshape(-1, 1), root).reshape(right.shape)

    def loss(self, table: Tensor, anchor: float = 0.0) -> float:
        return sum(site.loss(table, anchor) for site in self._sites) / len(self._sites)

    def solve(self, start: Tensor | None) -> Tensor:
        """Return the table, from that of a lower degree or else from the anchor."""
        blocks = [site.projection(None) for site in self._sites]
        count = len(blocks[0][1])
        if start is None:
            table = self._solved(blocks, count)
            anchor = max(self.first_anchor, self._last_anchor)
        else:
            table = torch.nn.functional.pad(start, (0, count - start.shape[1]))
            anchor = self._last_anchor
        for _ in range(self.max_steps):
            step = self._solved([s.normal_equations(table, anchor) for s in self._sites], count)
            before = after = self.loss(table, anchor)
            for share in self.step_shares:
                tried = self.loss(table + share * step, anchor)
                if tried < before:
                    table = table + share * step
                    after = tried
                    break
            if anchor == self._last_anchor and not after < self.stalled_share * before:
                break
            anchor = max(self._last_anchor, anchor / self.loosening)
        return table
