"""A generator with heavier tails, so that the ratio of a law to it stays bounded."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.mixture import Mixture, log_gaussian
from .._random import Random

#: Each part's share of the draws, and how far it widens the noise, over the root of the dimension.
_WIDENINGS = ((0.88, 0.0), (0.09, 0.9), (0.03, 3.0))
#: The share of uniform draws, where the volume is known.
_UNIFORM_SHARE = 0.02
#: The share of draws around peaks, when there are any.
_PEAK_SHARE = 0.2


@dataclass
class Draws:
    """Independent points, with three log densities. Only the law's is not normalised."""

    x: Tensor
    log_law: Tensor
    #: Infinite where the noise fell outside a partial chart, so that the point weighs nothing.
    log_proposal: Tensor
    log_generator: Tensor
    #: Which points are the generator's own, and neither widened nor uniform.
    raw: Tensor

    @property
    def log_weights(self) -> Tensor:
        return self.log_law - self.log_proposal

    def joined(self, other: Draws) -> Draws:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Draws(*(torch.cat(pair) for pair in pairs))


class Proposal:
    """Mostly the generator; the rest from wider noise, the uniform law, and any ``peaks``."""

    def __init__(self, equation: Equation, mixture: Mixture, peaks: Mixture | None = None) -> None:
        self._equation, self._mixture, self._peaks = equation, mixture, peaks
        self._geometry = geometry = equation.geometry
        self._scales = [1 + widening / math.sqrt(geometry.dim) for _, widening in _WIDENINGS]
        uniform = 0.0 if geometry.log_volume is None else _UNIFORM_SHARE
        around_peaks = 0.0 if peaks is None else _PEAK_SHARE
        own = [share * (1 - uniform - around_peaks) for share, _ in _WIDENINGS]
        self._shares = [*own, uniform, around_peaks]

    def _own(self, unit: Tensor) -> Tensor:
        """A mixture that was fitted at one place of a box has no conditions."""
        return unit if self._mixture.spline.intervals else unit[:1, :0]

    def _draw_part(self, part: int, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        if part < len(self._scales):
            return self._mixture.attempt(n, self._own(unit), random, self._scales[part])[::2]
        if part == len(self._scales) or self._peaks is None:
            return self._geometry.seeds(n, random), unit.new_ones(n, dtype=torch.bool)
        return self._peaks.attempt(n, unit[:1, :0], random)[::2]

    def log_densities(self, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log densities of the proposal, and of the generator alone."""
        dim = self._geometry.dim
        chunks = [
            torch.stack([(log_gaussian(squares, dim, s) + rest).logsumexp(0) for s in self._scales])
            for squares, rest in self._mixture.preimages(x, self._own(unit))
        ]
        parts = list(torch.cat(chunks, 1))
        parts.append(torch.full_like(parts[0], -(self._geometry.log_volume or 0.0)))
        if self._peaks is not None:
            parts.append(self._peaks.log_density(x, unit[:1, :0]))
        log_shares = x.new_tensor(self._shares[: len(parts)]).log()[:, None]
        return (torch.stack(parts) + log_shares).logsumexp(0), parts[0]

    @torch.no_grad()
    def draw(self, n: int, unit: Tensor, random: Random) -> Draws:
        """Draw n points at places (1 or n, C), and evaluate the law there."""
        parts = random.choose(unit.new_tensor(self._shares), n)
        x, found = unit.new_empty(n, self._geometry.size), torch.empty_like(parts, dtype=torch.bool)
        for part in parts.unique().tolist():
            rows = (parts == part).nonzero()[:, 0]
            here = unit[rows] if len(unit) > 1 else unit
            x[rows], found[rows] = self._draw_part(part, len(rows), here, random)
        x = self._geometry.polish(x)
        log_proposal, log_generator = self.log_densities(x, unit)
        found &= log_proposal.isfinite()
        log_law = self._equation.log_density(x, self._equation.box.from_unit(unit))
        log_proposal = log_proposal.masked_fill(~found, math.inf)
        return Draws(x, log_law, log_proposal, log_generator, found & (parts == 0))

    def log_weights(self, n: int, unit: Tensor, random: Random) -> Tensor:
        """The log weights of n new points at one place, which are not kept."""
        chunk = self.chunk(False)
        sizes = [min(chunk, n - start) for start in range(0, n, chunk)]
        return torch.cat([self.draw(size, unit, random).log_weights for size in sizes])

    def chunk(self, per_draw: bool) -> int:
        """How many points to draw at a time."""
        return max(256, min(2**15, 2**21 // self._mixture.row_width(per_draw)))
