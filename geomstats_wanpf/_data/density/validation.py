"""Cross-validation of one kind of fit, at every scale of its noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._chunks import LARGE_CHUNK, row_slices
from geomstats_wanpf._context.progress import count_points
from geomstats_wanpf._data.density.pairs import Pairs
from geomstats_wanpf._data.density.stacking import Candidate
from geomstats_wanpf._flows.initialisation.gaussians import gaussians_at
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Group
from geomstats_wanpf._flows.scale_mixture import ScaleMixture
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


def scale_grid(dim: int, narrowest: float, widest: float, like: Tensor) -> Tensor:
    """Scales whose logs are 3 h sinh(j / 3), for whole j and h = 1 / sqrt(2 dim).

    The log radius of normal noise has the deviation h, so near 1 they just overlap.
    """
    stretch = 3 / math.sqrt(2 * dim)
    low, high = (round(3 * math.asinh(math.log(end) / stretch)) for end in (narrowest, widest))
    return (stretch * (torch.arange(low, high + 1).to(like) / 3).sinh()).exp()


class CrossValidation:
    """Folds of distinct points in random order. Point i belongs to the fold i modulo `n_folds`."""

    n_folds: int = 5
    #: The most points that are held out, over all the folds.
    max_held_out: int = 20_000
    #: A fold trains on all the other points up to this many, and else on its share of the data.
    max_shared: int = 32_768
    #: The pairs whose sum stands for the density of a held-out point.
    n_pairs: int = 24
    #: The draws of each fold and scale that show which share of them misses the space.
    n_measuring: int = 512
    #: The deviation of the broad law along unbounded coordinates, in those of the data.
    broad_width: float = 4.0
    #: On a circle and a 2-sphere, a Gaussian with more than this share of the uniform law's
    #: variance peaks again at its antipode.
    variance_shares: dict[int, float] = {1: 0.65, 2: 0.9}
    #: Its components, if one chart does not reach all of the space.
    n_broad: int = 64

    def __init__(self, geometry: Geometry, sample: Particles, group: Group, random: Random) -> None:
        self._geometry = geometry
        self._sample = sample
        self._group = group
        self._random = random
        self._chart = chart_for(geometry)
        self.held_out = sample[: self.max_held_out]
        self._widest = self._uniform_widths()

    @property
    def loses_draws(self) -> bool:
        return self._geometry.has_boundary or not self._chart.is_global

    def _uniform_widths(self, *, n_points: int = 1024) -> Tensor:
        """The deviation (dim,) of a nearly uniform law along each axis of a chart, or infinity."""
        geometry = self._geometry
        seeds = geometry.seeds(n_points, self._random)
        u = self._chart.locate(self._chart.pose_at(seeds[0], seeds[0]), seeds[1:].T)
        blocks = u.square().nanmean(1).split(self._chart.blocks)
        shares = [self.variance_shares.get(len(block), 1.0) for block in blocks]
        pairs = zip(blocks, shares, strict=True)
        widths = torch.cat([(share * own.mean()).sqrt().expand_as(own) for own, share in pairs])
        is_bounded = [own.is_bounded for own in geometry.factors for _ in range(own.dim)]
        return widths.where(widths.new_tensor(is_bounded).bool(), math.inf)

    def broad(self) -> Mixture:
        """Gaussians that cover the whole space, or reach far beyond the data."""
        geometry = self._geometry
        centres = geometry.seeds(1 if self._chart.is_global else self.n_broad, self._random)
        centres[:, geometry.free] = 0
        ones = torch.ones_like(centres[:, 0])
        fit = gaussians_at(geometry, centres, widths=ones, weights=ones)
        widths = self._widest.nan_to_num(posinf=self.broad_width) / len(centres) ** (
            0.5 / geometry.dim
        )
        matrix = widths.diag() if fit.spread.basis is None else widths.new_ones(1, 1)
        spread = fit.spread.pack(matrix[None], widths[None])
        return fit.replaced(spreads=spread.expand(len(centres), -1)[:, None].contiguous())

    def training(self, fold: int) -> Particles:
        sample = self._sample
        folds = torch.arange(len(sample), device=sample.x.device) % self.n_folds
        # The next fold comes first, so that together the folds use every point.
        order = ((folds - fold - 1) % self.n_folds).argsort(stable=True)
        count = min(
            int((folds != fold).sum()), max(self.max_shared, len(sample) // self.n_folds + 1)
        )
        return sample[order[:count].sort().values]

    def layer(self, mixture: Mixture, scales: Tensor) -> ScaleMixture:
        """The mixture at these scales, none of which makes a component wider than uniform."""
        roots, diagonal = mixture.spread.unpack(mixture.spreads[:, 0])
        widths = roots.norm(dim=2) if mixture.spread.basis is None else diagonal[..., 0]
        limits = (self._widest / widths).amin(1).clamp(min=1, max=float(scales.max()))
        return ScaleMixture(mixture, scales, torch.ones_like(scales), limits)

    def candidate(
        self, name: str, fit: Callable[[int], Mixture], scales: tuple[float, float]
    ) -> Candidate:
        """``fit`` makes the mixture of a fold, and ``scales`` are the least and the greatest."""
        grid = scale_grid(self._geometry.dim, *scales, like=self._widest)
        table = grid.new_empty(len(self.held_out), len(grid))
        layers = [self.layer(fit(fold), grid) for fold in range(self.n_folds)]
        for fold, layer in enumerate(layers):
            x = self.held_out.x[fold :: self.n_folds]
            table[fold :: self.n_folds] = self._log_densities(layer, x)
            count_points(len(x))
        kept = torch.ones_like(grid)
        if self.loses_draws:
            kept = torch.stack([self._kept(layer) for layer in layers]).mean(0)
        return Candidate(name, layers, (table - kept.log()).nan_to_num(-1e300, neginf=-1e300), kept)

    def _log_densities(self, layer: ScaleMixture, x: Tensor) -> Tensor:
        parts = []
        width = self.n_pairs * (self._geometry.size + len(layer.scales))
        for rows in row_slices(len(x), max(1, 2 * LARGE_CHUNK // width)):
            orbits = self._group(x[rows])
            pairs = Pairs.likeliest(layer.mixture, orbits, self.n_pairs)
            terms = layer.log_terms(pairs.x, pairs.component.flatten()).unflatten(
                0, pairs.image.shape
            )
            parts.append(
                (terms + pairs.log_jacobians[..., None]).logsumexp(1) - math.log(orbits.order)
            )
        return torch.cat(parts)

    def _kept(self, layer: ScaleMixture) -> Tensor:
        """The share (S,) of draws that are points of the space, by Laplace's rule of succession."""
        shares = []
        for scale in layer.scales[:, None]:
            one_scale = replace(layer, scales=scale, shares=torch.ones_like(scale))
            x, found = one_scale.attempt(self.n_measuring, self._random)
            shares.append(((found & self._geometry.usable(x)).sum() + 1) / (len(x) + 1))
        return torch.stack(shares).to(layer.scales)
