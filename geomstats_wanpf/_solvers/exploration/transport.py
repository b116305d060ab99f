"""From the Gaussian at each mode to a triangular transport map, trained on the law's scores."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.conditional_scale import ConditionalScale
from geomstats_wanpf._flows.initialisation.gaussians import FULL_DIM, responsibilities
from geomstats_wanpf._flows.initialisation.hierarchy import (
    HierarchyFinder,
    refitted,
    with_children_of,
    with_smaller_scales,
)
from geomstats_wanpf._flows.initialisation.links import shift_from_scores
from geomstats_wanpf._flows.initialisation.monomials import (
    MonomialSearch,
    PolynomialBasis,
    linear_map,
)
from geomstats_wanpf._flows.initialisation.score_matching import along_own_axes
from geomstats_wanpf._flows.initialisation.scored import in_charts, ordered_axes
from geomstats_wanpf._flows.initialisation.triangular import Conditioners
from geomstats_wanpf._flows.links import Link
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.noise_space import NoiseSpace
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._flows.quantile_map import quantiles_of
from geomstats_wanpf._flows.triangular import TriangularMap
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._solvers.exploration.mode_chains import ModeChains


class TransportFit:
    """Alternates Markov chains that a flow guides with fits of that flow (Gabrie et al. 2022).

    Each mode of the law at ``unit`` (1, 0) has a component, and chains of its own. The first fits
    are Gaussians behind a link. The later ones are triangular maps, with more and more monomials.
    """

    #: A mode has this many chains for each monomial, or half as many for each dimension, ...
    chains_per_term: int = 8
    #: ... and at least so many.
    min_chains: int = 512
    #: A triangular map is fitted to between these numbers of chains, shared among the modes.
    chain_range: tuple[int, int] = (2048, 4096)
    #: The most rounds of each kind of fit.
    max_rounds: int = 10
    #: Below these divergences, training would save next to no rejections: for Gaussians, and for
    #: triangular maps, whose rounds cost more.
    goal: float = 0.02
    triangular_goal: float = 0.05
    #: A round has stalled if it leaves this share of the least divergence so far.
    stalled_share: float = 0.8
    #: Above ``poor_divergence``, it takes this many stalls in a row to end the triangular maps.
    patience_if_poor: int = 3
    poor_divergence: float = 0.15
    #: The rounds that follow a check.
    n_resumed_rounds: int = 2
    #: The polynomials hold up to this multiple of the range of the points.
    reach: float = 1.4
    #: A marginal law is tabulated at so many nodes, up to so many deviations out, ...
    n_nodes: int = 49
    node_reach: float = 50.0
    #: ... from this many antithetic pairs at each.
    pairs_per_node: int = 16
    search: MonomialSearch = MonomialSearch()
    max_modes: int = 16
    #: In fewer dimensions, a mixture of Gaussians is as quick, and fits closer.
    min_dim: int = 4
    #: The same on a bounded space, ...
    min_bounded_dim: int = 6
    #: ... and on any space, if gradients are finite differences.
    min_differenced_dim: int = 12
    #: The gradients that a cap on evaluations must leave.
    min_gradients: int = 2**17

    @classmethod
    def suits(cls, equation: Equation) -> bool:
        """Whether this is one law with a force and no walls, in a chart that reaches everywhere."""
        geometry = equation.geometry
        min_dim = cls.min_bounded_dim if geometry.is_bounded else cls.min_dim
        if equation.slope_cost > 1:
            min_dim = cls.min_differenced_dim
        return (
            min_dim <= geometry.dim <= FULL_DIM
            and equation.has_force
            and not (len(equation.box) or equation.has_walls)
            and equation.budget.left > cls.min_gradients * equation.slope_cost
            and chart_for(geometry).is_global
        )

    def __init__(self, equation: Equation, unit: Tensor, context: Context, start: Mixture) -> None:
        """``start`` has a Gaussian on each mode."""
        self._equation = equation
        self._geometry = equation.geometry
        self._unit = unit
        self._random = context.random
        self._tick = context.progress.tick
        self._n_modes = start.n_components
        m = max(self.min_chains, self.chains_per_term * self._geometry.dim // 2)
        self._chains = ModeChains(equation, unit, start, m, context.random)
        self._best = self._chains.advance(start, m)
        #: That of the best fit, on the present chains. Each costs a pass of the flow over them.
        self.divergence = self._chains.divergence(self._best)
        #: The next fit starts from this one, even if it is not the best.
        self._latest = start
        #: The monomials refer to these, so they are chosen once.
        self._axes: Tensor | None = None

    def run(self) -> Mixture:
        """Return the best fit, with the weights of its modes."""
        for _ in range(self.max_rounds):
            if self.divergence < self.goal or not self._gains(self._gaussians):
                break
        # A hierarchy may have a neck that holds too little mass to show in the divergence.
        if self.divergence > self.goal or isinstance(self._best.fit.turn, ConditionalScale):
            self._restart_from_best()
            n_stalls = 0
            for _ in range(self.max_rounds):
                n_stalls = 0 if self._gains(self._triangular) else n_stalls + 1
                if self._is_finished(n_stalls):
                    break
        return self._weighted(self._best.fit)

    def _is_finished(self, n_stalls: int) -> bool:
        """Whether another triangular map would cost more than the rejections that it saves."""
        divergence = self.divergence
        if divergence > self.poor_divergence:
            return n_stalls >= self.patience_if_poor
        if not (self._geometry.is_bounded or self._chains.tails_are_known):
            has_neck = isinstance(self._best.fit.turn, ConditionalScale)
            return n_stalls >= (2 if has_neck else 1)
        return n_stalls > 0 or divergence < self.triangular_goal

    def oddest_points(self, n: int) -> Tensor:
        """Points at which the law most exceeds the fit. Chains there may have met another mode."""
        return self._chains.oddest(self._best.fit, math.ceil(n / self._n_modes))

    def resumed(self, lacking: Tensor) -> Mixture:
        """Train on, with points (n, N) of the law that the last fit has proved to lack."""
        self._chains.remember(self._best.fit, lacking)
        self._restart_from_best()
        for _ in range(self.n_resumed_rounds):
            self._gains(self._triangular)
        return self._weighted(self._best.fit)

    def _restart_from_best(self) -> None:
        self._latest = self._best.fit
        self._best = self._chains.advance(self._latest, self._chain_count(self._latest))
        self.divergence = self._chains.divergence(self._best)

    def _gains(self, refit: Callable[[], Mixture]) -> bool:
        """Take one round, and return whether it has not stalled."""
        self._tick()
        try:
            self._latest = refit()
        except torch.linalg.LinAlgError:  # The chains have collapsed, or overflowed.
            return False
        is_gaussian = self._latest.spread.is_linear
        m = len(self._chains.points) if is_gaussian else self._chain_count(self._latest)
        trial = self._chains.advance(self._latest, m)
        # Both are judged on the present chains, which may have found more of the law.
        new = self._chains.divergence(trial)
        old = self._chains.divergence(self._best)
        self.divergence = old
        # The newer fit has seen more of the tails, so it wins a near tie.
        if new < old + self.goal:
            self._best = trial
            self.divergence = new
        return new < self.stalled_share * old

    def _chain_count(self, fit: Mixture) -> int:
        """The chains in each mode for a triangular map that follows this fit."""
        least, most = (count // self._n_modes for count in self.chain_range)
        for_terms = 0 if fit.spread.is_linear else self.chains_per_term * fit.spread.row_width
        wanted = max(least, for_terms, len(self._chains.points))
        return min(wanted, max(most, 2 * self.min_chains))

    def _weighted(self, fit: Mixture) -> Mixture:
        """Give each component its share of the law, by importance sampling from all of them."""
        if self._n_modes > 1:
            even = fit.replaced(roots=torch.ones_like(fit.roots))
            n = self.min_chains * self._n_modes
            draws = Proposal(self._equation, even, caution=0.0).draw(n, self._unit, self._random)
            weights = responsibilities(even, draws.x) @ draws.weights
            fit = fit.replaced(roots=weights.sqrt()[:, None])
        return along_own_axes(fit) if fit.spread.is_linear else fit

    def _links(self) -> list[Link | None]:
        """Those worth trying. A link is shared by all components, so only a lone mode gets one."""
        if self._n_modes > 1:
            return [None]
        x = self._chains.points.x[0]
        slopes = self._chains.points.slopes[0]
        finder = HierarchyFinder(self._geometry, self._random)
        scale = finder.from_scores(x, slopes)
        if scale is not None:
            # The children stay where they are, so that none of them can pass for their parent.
            few = slice(finder.n_scored // 2)
            deep = with_smaller_scales(scale, x[few])
            scale = finder.from_scores(*self._joined(x[few], slopes[few], deep)) or scale
        shift = shift_from_scores(self._geometry, x, slopes)
        return [shift] if scale is None else [shift, scale]

    def _gaussians(self) -> Mixture:
        """Match the scores' covariance, and take Newton's step as far as the points reach."""
        fit = self._latest
        x = self._chains.points.x
        # The chart of a frame suits the law only if its columns are ordered by the law's mean.
        origins = x.new_zeros(len(x), self._geometry.dim, 1)
        centres = fit.chart.to_points(fit.poses[:, 0], origins)[0][..., 0]
        fit = fit.replaced(poses=fit.chart.pose_at(centres, x.mean(1))[:, None])
        options = [in_charts(fit, link, x, self._chains.points.slopes) for link in self._links()]
        fit, data = min(options, key=lambda option: float(option[1].residuals().square().sum()))
        root = data.gaussian_root()
        step = root.mT @ data.scores.mean(2, keepdim=True)
        step = step * (math.sqrt(self._geometry.dim) / step.norm(dim=1, keepdim=True)).clamp(max=1)
        poses = fit.chart.moved(fit.poses[:, 0], (root @ step)[..., 0])
        return fit.replaced(poses=poses[:, None], spreads=root.flatten(1)[:, None])

    def _triangular(self) -> Mixture:
        """Fit the latest monomials again, add those that the residuals call for, and fit those."""
        latest = self._latest
        points = self._chains.training_set(self._best)
        link = latest.turn
        if isinstance(link, ConditionalScale):
            few = slice(None, None, len(points) // self.min_chains)
            x = points.x[0, few]
            deep = with_children_of(link, with_smaller_scales(link, x), x)
            link = refitted(link, *self._joined(x, points.slopes[0, few], deep))
        fit, data = in_charts(latest, link, points.x, points.slopes)
        if self._axes is None:
            self._axes = ordered_axes(fit, data)
        lower = data.mapped(self._axes).cholesky_root()
        reach = self.reach
        if isinstance(link, ConditionalScale):
            # Down a neck, the law behind the link tends to a limit. So no trend is continued.
            lower[:, 1:, 0] = 0
            reach = 1.0
        root = self._axes @ lower
        data = data.mapped(root)
        shape = latest.spread
        if not isinstance(shape, TriangularMap):
            shape = linear_map(self._geometry.dim, root.device)
        basis = PolynomialBasis(shape, data.points)
        conditioners = Conditioners.fitted(basis, data.scores)
        room = 2 * data.points.shape[2] // self.chains_per_term - len(shape.factors)
        if room > 0:
            shape = self.search.grown(basis, conditioners.whitened()[1], room)
            conditioners = Conditioners.fitted(PolynomialBasis(shape, data.points), data.scores)
        weights = conditioners.weights(root, data.points, reach)
        for index in range(shape.n_leading if self._n_modes == 1 else 0):
            space = self._chains.space(fit.with_spread(shape, weights.packed()[:, None]))
            weights.quantiles[0, index] = self._marginal_quantiles(space, index)
        return fit.with_spread(shape, weights.packed()[:, None])

    def _joined(self, x: Tensor, slopes: Tensor, more: Tensor) -> tuple[Tensor, Tensor]:
        """Add ``more`` points to points (n, N) whose scores are known, where the law exists."""
        more = self._geometry.retract(more)
        log_law, more_slopes = self._equation.log_density_and_slope(more, self._unit)
        exists = log_law.isfinite()
        return torch.cat([x, more[exists]]), torch.cat([slopes, more_slopes[exists]])

    def _marginal_quantiles(self, space: NoiseSpace, index: int) -> Tensor:
        """Those of one coordinate of the noise under the law, by importance sampling at each node.

        The nodes reach far beyond any chain, to where a funnel's neck may hold a thin shelf of
        mass. They share the noise of the other coordinates, so the estimate is smooth.
        """
        nodes = np.sinh(np.linspace(-1, 1, self.n_nodes) * np.arcsinh(self.node_reach / 2)) * 2
        noise = self._random.normal(self.pairs_per_node, self._geometry.dim)
        z = torch.cat([noise, -noise]).repeat(len(nodes), 1, 1)
        z[..., index] = 0
        log_proposal = -z.square().sum(2) / 2
        z[..., index] = z.new_tensor(nodes)[:, None]
        logs = space.log_density(z.flatten(0, 1)).reshape(z.shape[:2]) - log_proposal
        return z.new_tensor(quantiles_of(nodes, logs.logsumexp(1).cpu().numpy()))
