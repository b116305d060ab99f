"""A proposal for importance and rejection sampling: a flow that is given heavier tails."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import LARGE_CHUNK
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import no_conditions, pick_components
from geomstats_wanpf._flows.initialisation.gaussians import gaussians_on
from geomstats_wanpf._flows.mixture import Mixture, log_gaussian
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.peaks import Peaks
from geomstats_wanpf._random import Random


def around_peaks(geometry: Geometry, peaks: Peaks, power: float = 1.0) -> Mixture:
    """Gaussians on the peaks of the density to a ``power``.

    Laplace's approximation can misjudge a peak's mass by far, so half the weight is shared evenly.
    """
    peaks = peaks.tempered(geometry, power)
    weights = (peaks.log_masses(geometry.dim).softmax(0) + 1 / len(peaks)) / 2
    return gaussians_on(geometry, peaks, weights)


@dataclass
class Proposed:
    """Points (n, N) of a `Proposal`, and where each came from."""

    x: Tensor
    part: Tensor
    #: The flow's component. It is the first one for a point that the flow did not draw.
    component: Tensor
    #: Which points exist. The others fell outside a partial chart.
    found: Tensor


class Proposal:
    """A defensive mixture (Hesterberg 1995), to which the ratio of a law stays bounded.

    Its parts are, in order: the flow; the flow with its noise widened, twice; the uniform law, or
    what stands in for it; and any Gaussians around ``peaks``. ``shares`` weigh all but the last.
    If they are not given, ``caution`` multiplies the default shares of all but the flow itself.
    """

    #: The first parts scale the flow's noise by 1 + widening / sqrt(dim).
    widenings: tuple[float, ...] = (0.0, 0.9, 3.0)
    #: The shares of those parts, and of the uniform law, which is used only if the volume is known.
    default_shares: tuple[float, ...] = (0.86, 0.09, 0.03, 0.02)
    #: The share of all draws that lie around peaks, when there are any.
    peak_share: float = 0.2
    #: The fewest and the most points that are drawn at a time.
    min_chunk: int = 256
    max_chunk: int = 2**15
    #: From so many components on, one of them is much cheaper to invert than all.
    many_components: int = 4

    def __init__(
        self,
        equation: Equation,
        mixture: Mixture,
        peaks: Mixture | None = None,
        *,
        shares: Tensor | None = None,
        caution: float = 1.0,
    ) -> None:
        geometry = equation.geometry
        self._equation = equation
        self._geometry = geometry
        self._mixture = mixture
        self._peaks = peaks
        self._scales = [1 + widening / math.sqrt(geometry.dim) for widening in self.widenings]
        self._uniform_part = len(self.widenings)
        self._log_uniform = -math.inf if geometry.log_volume is None else -geometry.log_volume
        if shares is None:
            shares = mixture.roots.new_tensor(self.default_shares)
            shares[1:] *= caution
            if geometry.log_volume is None:
                shares[self._uniform_part] = 0.0
        self.shares = shares / shares.sum()
        peak_share = self.shares.new_tensor([0.0 if peaks is None else self.peak_share])
        self._all_shares = torch.cat([(1 - peak_share) * self.shares, peak_share])

    def log_floors(self, points: Proposed, unit: Tensor) -> Tensor:
        """Cheap lower bounds (n,) on the log density, which reject most points by themselves.

        They count only the uniform part, and the component that drew each point.
        """
        mixture = self._mixture
        log_shares = self._all_shares.log()
        log_uniform = self._log_uniform + self._geometry.log_reference(points.x)
        terms = [log_shares[self._uniform_part] + log_uniform]
        if mixture.n_components >= self.many_components and len(unit) == 1:
            places = self._flow_places(unit)
            squares, log_factors = mixture.own_preimages(points.x, points.component, places)
            for log_share, scale in zip(log_shares, self._scales, strict=False):
                terms.append(
                    log_share + log_gaussian(squares, self._geometry.dim, scale) + log_factors
                )
        return torch.stack(terms).logsumexp(0)

    def _flow_places(self, unit: Tensor) -> Tensor:
        """The places as the flow takes them. If it was fitted at one, it has no conditions."""
        return unit if self._mixture.spline.intervals else no_conditions(unit)

    def _draw_part(
        self, part: int, n: int, unit: Tensor, random: Random, *, even: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return n points of one part, their components of the flow, and which of them exist."""
        if part < self._uniform_part:
            scale = self._scales[part]
            return self._mixture.attempt(n, self._flow_places(unit), random, scale=scale, even=even)
        if part == self._uniform_part or self._peaks is None:
            x = self._geometry.reference(n, random)
            found = unit.new_ones(n, dtype=torch.bool)
        else:
            x, _, found = self._peaks.attempt(n, no_conditions(unit), random, even=even)
        return x, torch.zeros_like(found, dtype=torch.long), found

    def points(self, n: int, unit: Tensor, random: Random, *, even: bool = False) -> Proposed:
        """Return n points at places (1 or n, C).

        If ``even``, each part and each component gets its share as exactly as it can.
        """
        parts = pick_components(self._all_shares[None], n, random, even=even)
        x = unit.new_empty(n, self._geometry.size)
        component = torch.empty_like(parts)
        found = torch.empty_like(parts, dtype=torch.bool)
        for part in parts.unique().tolist():
            rows = (parts == part).nonzero()[:, 0]
            drawn = self._draw_part(part, len(rows), for_rows(unit, rows), random, even=even)
            x[rows], component[rows], found[rows] = drawn
        return Proposed(self._geometry.polish(x), parts, component, found)

    def _widened_log_densities(self, x: Tensor, unit: Tensor) -> Tensor:
        """The flow's log density (scales, n) at each scale of noise. One inversion serves all."""
        dim = self._geometry.dim
        chunks = []
        for squares, log_factors in self._mixture.preimages(x, self._flow_places(unit)):
            by_scale = [
                (log_gaussian(squares, dim, scale) + log_factors).logsumexp(0)
                for scale in self._scales
            ]
            chunks.append(torch.stack(by_scale))
        return torch.cat(chunks, 1)

    def log_densities(self, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log density (n,), and those (n, 4) of the parts that `shares` weigh.

        Where no part reaches, the first is +inf, so that the point gets no importance weight.
        """
        parts = list(self._widened_log_densities(x, unit))
        parts.append(self._log_uniform + self._geometry.log_reference(x))
        if self._peaks is not None:
            parts.append(self._peaks.log_density(x, no_conditions(unit)))
        table = torch.stack(parts)
        total = (table + self._all_shares[: len(parts), None].log()).logsumexp(0)
        return total.masked_fill(~total.isfinite(), math.inf), table[: len(self.default_shares)].T

    def _weighted_chunk(self, n: int, unit: Tensor, random: Random) -> ImportanceSample:
        points = self.points(n, unit, random, even=True)
        x = points.x
        log_proposal, log_parts = self.log_densities(x, unit)
        log_law = self._equation.log_density(x, self._equation.box.from_unit(unit))
        log_proposal = log_proposal.masked_fill(~points.found, math.inf)
        return ImportanceSample(
            x,
            log_weights=log_law - log_proposal,
            log_law=log_law,
            log_proposal=log_proposal,
            log_parts=log_parts,
            raw=points.found & (points.part == 0),
            log_reference=self._geometry.log_reference(x),
        )

    def _chunk_sizes(self, n: int) -> list[int]:
        chunk = self.chunk(per_draw=False)
        return [min(chunk, n - start) for start in range(0, n, chunk)]

    @torch.no_grad()
    def draw(self, n: int, unit: Tensor, random: Random) -> ImportanceSample:
        """Draw n points at one place (1, C), shared evenly among components, and weigh them."""
        chunks = [self._weighted_chunk(size, unit, random) for size in self._chunk_sizes(n)]
        return ImportanceSample.joined(*chunks)

    def log_weights(self, n: int, unit: Tensor, random: Random) -> Tensor:
        """The log weights of n new points at one place, which are not kept."""
        sizes = self._chunk_sizes(n)
        return torch.cat([self.draw(size, unit, random).log_weights for size in sizes])

    def chunk(self, per_draw: bool) -> int:
        """How many points to draw at a time; ``per_draw`` if each has a place of its own."""
        n_points = LARGE_CHUNK // self._mixture.row_width(per_draw)
        return max(self.min_chunk, min(self.max_chunk, n_points))
