"""A search for the parts of a Gibbs law that a fit has missed, and that its draws cannot show."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._chunks import rows_within
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._montecarlo.ascent import Ascent
from geomstats_wanpf._montecarlo.clustering import centred
from geomstats_wanpf._montecarlo.hmc import HMC
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.peaks import Peaks, PeakShapes, same_hill
from geomstats_wanpf._montecarlo.splitting import Splitting
from geomstats_wanpf._montecarlo.weights import log_mean
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Testimony:
    """What lies out of a fit's reach, at one place."""

    #: The share of the law that no draw reaches, corrected or not.
    missed: float
    #: Points (n, N) of that share.
    points: Tensor
    #: The share that lies too near to the space's boundary for floating point to hold.
    beyond_edge: float


@dataclass(frozen=True)
class Witness:
    """Looks at the law at one place ``unit`` (1, C), with neither the fit's draws nor its search.

    Climbs from new points find other modes. Markov chains find necks and tails: they follow the law
    itself, and are driven toward the places where it most exceeds the fit.
    """

    equation: Equation
    unit: Tensor
    random: Random
    #: The climbs. They are divided by the root of the evaluations that a gradient takes.
    n_climbs: int = 48
    #: On unbounded coordinates, they start at these scales, in deviations of the first fit.
    scales: tuple[float, float] = (1.0, 100.0)
    #: A summit is new if the law is this many times the proposal there, ...
    new_ratio: float = 20.0
    #: ... and so many of those get a shape, at most.
    max_shaped: int = 8
    #: The points that stand for what the check's draws found out of reach, and what chains found.
    n_points: int = 8
    n_chains: int = 96
    #: They start from the check's draws with the highest ratios: this share of the law, ...
    seed_share: float = 4e-3
    #: ... and at least so many draws.
    min_seeds: int = 64
    #: A point is out of reach if the law is this many times the proposal there.
    reach: float = 1e4
    #: The chains give up if it is nowhere this many times the proposal.
    notable_ratio: float = 4.0
    #: The draws that set the scales of the chains, and their first step in those.
    n_measuring: int = 2048
    first_step: float = 0.4
    #: Chains enter a neck slowly, so what they find counts this many times. On hierarchies whose
    #: necks were left closed on purpose, the truth was 15 to 80 times what they found.
    shortfall: float = 10.0
    #: A share of the law below this is not pursued.
    least_share: float = 1e-4
    #: Under a cap on evaluations, the share of what is left for the climbs, and for the chains.
    budget_share: float = 1 / 6
    #: A random walk mixes fastest at about this rate of acceptance.
    walk_acceptance: float = 0.4
    #: The shells next to the edge are this thick, as a share of their distance from the centre.
    shell: float = 0.2
    #: The outer one is taken to hold at most this share of what the inner one holds.
    slowest_decay: float = 0.8

    @property
    def _at(self) -> Tensor:
        return self.equation.box.from_unit(self.unit)

    @property
    def climb_count(self) -> int:
        equation = self.equation
        share = self.budget_share / (Ascent.usual_gradients * equation.slope_cost)
        n = equation.budget.affordable(self.n_climbs / math.sqrt(equation.slope_cost), share)
        return n if equation.has_force else 0

    def new_peaks(self, proposal: Proposal, known: Peaks, suspects: Tensor) -> Peaks:
        """The peaks at which the ``proposal`` is far lower than at the first ``known`` one.

        Climbs start from new points, and from the ``suspects`` that earlier witnesses found.
        """
        equation = self.equation
        geometry = equation.geometry
        if not self.climb_count:
            return known[:0]
        x = geometry.seeds(self.climb_count, self.random)
        low, high = self.scales
        x[:, geometry.free] *= low * (high / low) ** self.random.uniform(len(x), 1)
        summits = Ascent(equation, self._at).climb(torch.cat([x, suspects]))
        x = torch.cat([known.x[:1], summits.x[~summits.ran_away]])
        heights = torch.cat([known.log_density[:1], summits.log_density[~summits.ran_away]])
        log_ratios = heights - self._log_proposal(proposal, x)
        is_new = log_ratios > log_ratios[0] + math.log(self.new_ratio)
        if not is_new.any():
            return known[:0]
        x, heights = x[is_new], heights[is_new]
        rows = same_hill(equation, self._at, x, heights).unique()
        shapes = PeakShapes(equation, self._at, self.random)
        n = equation.budget.affordable(self.max_shaped, self.budget_share / shapes.cost)
        rows = rows[heights[rows].argsort(descending=True)[:n]]
        return shapes(x[rows], heights[rows])

    def testimony(self, mixture: Mixture, shares: Tensor, draws: ImportanceSample) -> Testimony:
        """Measure what a `Proposal` with these ``shares`` cannot reach.

        The ``draws`` are the check's, and so include some at every known peak.
        """
        levels = draws.log_ratios(shares).masked_fill(draws.weights == 0, -math.inf)
        is_out = levels > math.log(self.reach)
        missed = float(draws.weights @ is_out.double())
        points = draws[is_out].draw(self.n_points, self.random) if missed else draws.x[:0]
        order = levels.argsort(descending=True)[int(is_out.sum()) :]
        n_seeds = int((draws.weights[order].cumsum(0) < self.seed_share).sum()) + 1
        seeds = order[: max(n_seeds, self.min_seeds)]
        if draws.weights[seeds].sum() > self.least_share and self.equation.has_force:
            further, found = self._pursued(mixture, shares, draws, seeds)
            missed = max(missed, self.shortfall * further)
            points = torch.cat(
                [found[self.random.permutation(len(found))[: self.n_points]], points]
            )
        return Testimony(min(missed, 1.0), points, self._beyond_edge(draws))

    def _log_proposal(self, proposal: Proposal, x: Tensor) -> Tensor:
        values = proposal.log_densities(x, self.unit)[0]
        return values.masked_fill(values.isinf(), -math.inf)

    def _pursued(
        self, mixture: Mixture, shares: Tensor, draws: ImportanceSample, seeds: Tensor
    ) -> tuple[float, Tensor]:
        """Run chains from the draws ``seeds``. Their points u stand for x = u A, which is round."""
        equation = self.equation
        proposal = Proposal(equation, mixture, shares=shares)
        log_z = log_mean(draws.log_weights)[0]
        root, step_size = self._preconditioner(mixture)

        def outward(u: Tensor) -> Tensor:
            return u if root is None else u @ root

        def level(u: Tensor, log_density: Tensor) -> Tensor:
            return log_density - log_z - self._log_proposal(proposal, outward(u))

        def target(u: Tensor) -> tuple[Tensor, Tensor]:
            if equation.slope_cost > 1:
                return equation.log_density(outward(u), self._at), torch.zeros_like(u)
            values, slopes = equation.log_density_and_slope(outward(u), self._at)
            return values, outward(slopes)

        hmc = HMC(equation.geometry, target, self.random)
        bounds = (math.log(self.reach), math.log(self.notable_ratio), self.least_share)
        splitting = Splitting(hmc, level, *bounds)
        if equation.slope_cost > 1:
            walk = replace(hmc, acceptance=self.walk_acceptance)
            splitting = Splitting(walk, level, *bounds, n_steps=splitting.n_leapfrog, n_leapfrog=1)
        probability = float(draws.weights[seeds].sum())
        n = equation.budget.affordable(
            self.n_chains, self.budget_share / splitting.cost(probability)
        )
        if n < self.n_chains / 4:
            return 0.0, draws.x[:0]
        x = draws[seeds].draw(n, self.random)
        u = x if root is None else torch.linalg.solve(root, x, left=False)
        missed, found = splitting.run(splitting.hmc.start(u, step_size), probability)
        return missed, outward(found)

    def _preconditioner(self, mixture: Mixture) -> tuple[Tensor | None, float]:
        """A symmetric A that gives unbounded coordinates the scale of the others, and a step size.

        Both come from the scatter of the fit's draws within their modes.
        """
        geometry = self.equation.geometry
        unit = self.unit if mixture.spline.intervals else no_conditions(self.unit)
        x, component = mixture.draw(rows_within(self.n_measuring, geometry.size), unit, self.random)
        offsets = centred(x, mixture.groups[component])
        free = geometry.free.to(x.device)
        n_bounded = geometry.dim - len(free)
        if not 0 < len(free) < len(x) / 4 or geometry.has_boundary:
            free, n_bounded = free[:0], geometry.dim
        squares = offsets.index_fill(1, free, 0.0).square().sum(1).mean()
        width = float(squares / n_bounded) ** 0.5 if n_bounded else 1.0
        step_size = self.first_step * width / geometry.dim**0.25
        if not len(free):
            return None, step_size
        _, lengths, axes = torch.linalg.svd(offsets[:, free] / len(x) ** 0.5, full_matrices=False)
        block = axes.T * lengths.clamp(min=1e-12 * float(lengths[0])) / width @ axes
        return eye(geometry.size, x).index_put((free[:, None], free), block), step_size

    def _beyond_edge(self, draws: Particles) -> float:
        """Extrapolate the masses of two shells inside the edge, as a geometric series."""
        geometry = self.equation.geometry
        if not geometry.weighted or geometry.has_boundary:
            return 0.0

        def within(n_shells: int) -> float:
            further = draws.x.clone()
            further[:, geometry.free] /= 1 - n_shells * self.shell
            return float(draws.weights @ (~geometry.usable(further)).double())

        outer = within(1)
        decay = outer / max(within(2) - outer, outer / self.slowest_decay, 1e-300)
        beyond = outer * decay / (1 - decay)
        return beyond / (1 + beyond)
