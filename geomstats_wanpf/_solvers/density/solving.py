"""Raising the degree of a log density until two in a row agree."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.polynomials import OrthogonalPolynomials
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._flows.smooth_density import SmoothDensity
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.density.collocation import Collocation, SiteResiduals
from geomstats_wanpf._solvers.density.sites import Site, frame_for
from geomstats_wanpf._solvers.diagnostics.report import DENSITY_LIMIT, ERROR_LIMIT


@dataclass(frozen=True)
class SolvedLaw:
    """A smooth density, and how it differs from the one of the degree before, at the worst site."""

    density: SmoothDensity
    coarser: SmoothDensity
    #: The root mean square gap of the two log densities, under the law.
    error: float
    #: That of the two currents, as a share of the current.
    current_error: float
    #: That between the log density and the flow's.
    flow_error: float = math.inf
    #: The largest gap between its mean of a low polynomial and the flow's, in deviations.
    mean_gap: float = math.inf
    #: The law's mass where the polynomial does not hold alone, or where the two part.
    tail: float = 0.0
    #: The standard error of the constant that gives it unit mass.
    mass_error: float = 0.0

    @property
    def is_better_than_flow(self) -> bool:
        """For a flow whose means have been checked. They expose a jump that collocation missed."""
        limit = min(max(self.flow_error, ERROR_LIMIT), DENSITY_LIMIT)
        return self.error < limit and self.mean_gap < 2 * ERROR_LIMIT


class DensitySolver:
    """Solves for the log density of a law with a drift, near a ``mixture`` that follows it.

    Two solutions in a row are anchored to guesses with opposite tilts. So they agree only where
    the equation itself decides the density, as it may not across a high barrier.
    """

    degrees: tuple[int, ...] = (2, 4, 6, 9, 13, 18, 24, 32, 42)
    #: The most coordinates of a point, polynomials, and coefficients over the whole box.
    max_size: int = 24
    max_count: int = 720
    max_unknowns: int = 2600
    #: The points of each kind at a site: for one law, and in a box.
    n_points: tuple[int, int] = (1200, 300)
    #: The degree is raised no further below this error, ...
    goal: float = 2e-4
    #: ... or after so many in a row have left this share of the residual.
    max_stalls: int = 2
    stalled_share: float = 0.9
    #: A solution starts the next if its residual is below this.
    close_residual: float = 0.02
    #: Below this residual, which splines may keep from falling, two solutions agree by no chance.
    small_residual: float = 0.1
    #: The weight of the anchor: for a steady law, and in time.
    anchors: tuple[float, float] = (1e-4, 1.0)
    #: The size of a steady law's tilt.
    tilt: float = 0.1
    #: The first site in time lies between these places in the unit box.
    earliest: float = 0.12
    latest: float = 0.8
    #: In a box, the law must cover this share of the bounded factors.
    least_coverage: float = 0.95
    #: The current counts as at least this share of the transport, since it may vanish.
    least_current: float = 2e-3
    #: The points that normalise the density: for one law, and at each site in a box.
    n_normalising: tuple[int, int] = (8192, 2048)
    #: A polynomial is trusted up to this multiple of Christoffel's function at the points.
    margin: float = 4.0
    #: A log density holds where it is known to within this.
    held_gap: float = 0.1

    def __init__(self, equation: Equation, mixture: Mixture, random: Random) -> None:
        self._equation = equation
        self._mixture = mixture
        self._random = random
        self._in_box = len(equation.box) > 0
        self._max_count = min(self.max_count, self.max_unknowns // mixture.spline.size)

    def applies(self) -> bool:
        equation = self._equation
        geometry = equation.geometry
        is_smooth = not (equation.noise.has_jumps or equation.has_edges)
        has_room = math.comb(geometry.dim + 4, 4) <= self._max_count
        return is_smooth and has_room and geometry.size <= self.max_size

    def _places(self) -> Tensor:
        """Two for each interval of the flow's spline, along each axis."""
        device = self._equation.device
        lines = [
            Grid.regular(1, 2 * count + 1, count, device).unit[:, 0]
            for count in self._mixture.spline.intervals
        ]
        if not lines:
            return torch.zeros(1, 0, dtype=torch.float64, device=device)
        if self._equation.box.has_time:
            lines[0] = self.earliest + (1 - self.earliest) * lines[0]
        return torch.cartesian_prod(*lines).reshape(-1, len(lines))

    def _are_spread(self, sites: list[Site], places: Tensor) -> Tensor:
        """The mask of the places from whose time on the law covers all of its bounded factors.

        The polynomials are the same over the box, and nothing would hold them where it does not.
        """
        is_narrow = torch.tensor([site.coverage < self.least_coverage for site in sites])
        times = places[:, 0].cpu() if self._equation.box.has_time else torch.zeros(len(sites))
        last_narrow = max(times[is_narrow].tolist(), default=-math.inf)
        return (times > last_narrow) & (last_narrow < self.latest)

    def solve(self) -> SolvedLaw | None:
        """The solution that agrees best with the one before it, if there are two."""
        equation = self._equation
        random = self._random
        in_time = equation.box.has_time
        places = self._places()
        frame = frame_for(self._mixture, places, random)
        n = self.n_points[self._in_box]
        sites = [Site.of(equation, self._mixture, frame, u, n, random) for u in places[:, None]]
        if self._in_box:
            is_kept = self._are_spread(sites, places)
            sites = [site for site, kept in zip(sites, is_kept, strict=True) if kept]
            places = places[is_kept]
        if not sites:
            return None
        earliest = float(places[0, 0]) if in_time else 0.0
        pooled = torch.cat([site.y for site in sites])
        some = pooled[random.permutation(len(pooled))[: 8 * self.n_points[0]]]
        tilt = (0.0 if in_time else self.tilt) * random.normal(pooled.shape[1]).sign()

        polynomials = OrthogonalPolynomials()
        best: SolvedLaw | None = None
        last: SmoothDensity | None = None
        residual = least_residual = math.inf
        n_stalls = 0
        for degree in self.degrees:
            polynomials = polynomials.raised(some, degree, self._max_count)
            if last is not None and polynomials.degree < last.polynomials.degree + 2:
                break
            tilt = -tilt
            parts = [SiteResiduals(site, polynomials, tilt) for site in sites]
            collocation = Collocation(parts, self.anchors[in_time])
            is_close = last is not None and residual < self.close_residual
            table = collocation.solve(last.coefficients if last and is_close else None)
            reach = self.margin * max(part.christoffel for part in parts)
            density = SmoothDensity(frame, polynomials, table, reach, earliest)
            earlier_residual = residual
            residual = math.sqrt(collocation.loss(table))
            gain = 1 - residual / max(earlier_residual, self.small_residual)
            if last is not None and gain > 0:
                found = self._compared(density, last, sites, parts, gain)
                best = found if best is None or found.error < best.error else best
            last = density
            n_stalls = 0 if residual < self.stalled_share * least_residual else n_stalls + 1
            least_residual = min(least_residual, residual)
            if n_stalls >= self.max_stalls or (best and best.error < self.goal):
                break
        return None if best is None else self._normalised(best, places)

    def _compared(
        self,
        density: SmoothDensity,
        coarser: SmoothDensity,
        sites: list[Site],
        parts: list[SiteResiduals],
        gain: float,
    ) -> SolvedLaw:
        """The residual fell by the share ``gain``. Their gap is that share of the error."""
        table = density.coefficients
        other = torch.zeros_like(table)
        other[:, : len(coarser.polynomials)] = coarser.coefficients
        errors = []
        for site, part in zip(sites, parts, strict=True):
            rows = slice(site.n_draws)
            log_density = part.log_density(table)[rows]
            velocity = part.current_velocity(table)[rows]
            size = velocity.norm() + self.least_current * site.transport[rows].norm()
            errors.append(
                [
                    float((log_density - part.log_density(other)[rows]).std()),
                    float((velocity - part.current_velocity(other)[rows]).norm() / size),
                ]
            )
        worst = (torch.tensor(errors).nan_to_num(math.inf).amax(0) / gain).tolist()
        return SolvedLaw(density, coarser, *worst)

    def _normalised(self, law: SolvedLaw, places: Tensor) -> SolvedLaw:
        """Give both densities unit mass, and compare them with the flow."""
        proposal = Proposal(self._equation, self._mixture)
        shifts, figures = zip(
            *(self._weighed(law, proposal, u) for u in places[:, None]), strict=True
        )
        constants = self._mixture.spline.fit(places, torch.stack(shifts))
        both = []
        for density, constant in zip((law.density, law.coarser), constants.T, strict=True):
            table = density.coefficients.clone()
            table[:, 0] += constant
            both.append(replace(density, coefficients=table))
        worst = torch.stack(figures).nan_to_num(math.inf).amax(0).tolist()
        found = SolvedLaw(both[0], both[1], law.error, law.current_error, *worst)
        return replace(found, mass_error=found.flow_error / self.n_normalising[self._in_box] ** 0.5)

    def _weighed(self, law: SolvedLaw, proposal: Proposal, unit: Tensor) -> tuple[Tensor, Tensor]:
        """At one place: the constants of the two densities, and `SolvedLaw`'s three comparisons.

        Each density gets the mass that the flow has where they hold. Both are estimated by
        importance sampling on the same points, so most of the noise cancels.
        """
        points = proposal.points(self.n_normalising[self._in_box], unit, self._random, even=True)
        x = points.x[points.found]
        log_proposal = proposal.log_densities(x, unit)[0]
        log_flow = self._mixture.log_prob(x, unit)
        found = [replace(d, earliest=0.0).polynomial(x, unit) for d in (law.density, law.coarser)]
        values = torch.stack([own for own, _ in found]) + self._mixture.geometry.log_measure(x)
        is_covered = (found[0][1] == 1) & (found[1][1] == 1)
        covered = (log_flow - log_proposal)[is_covered].logsumexp(0)
        shifts = covered - (values - log_proposal)[:, is_covered].logsumexp(1)
        fine, coarse = values + shifts[:, None]
        weights = (torch.where(is_covered, fine, log_flow) - log_proposal).softmax(0)
        gaps = (fine - log_flow).nan_to_num(0.0).clamp(-10, 10) * is_covered
        low = OrthogonalPolynomials(law.density.polynomials.steps[:2])
        features = low(law.density.frame(x, unit))[is_covered, 1:]
        changes = (weights - (log_flow - log_proposal).softmax(0))[is_covered]
        deviations = features.T.cov(aweights=weights[is_covered], correction=0).diagonal().sqrt()
        holds = is_covered & ((fine - coarse).abs() < self.held_gap)
        mean_gap = (changes @ features / deviations).abs().max()
        return shifts, torch.stack(
            [(weights @ gaps.square()).sqrt(), mean_gap, weights @ (~holds).double()]
        )
