"""The functions of which a reaction coordinate is a linear combination."""

from __future__ import annotations

import torch
from torch import Tensor

from geomstats_wanpf._calculus import widest_axes
from geomstats_wanpf._montecarlo.clustering import group_means, k_means, squared_distances
from geomstats_wanpf._random import Random


class Features:
    """They are scaled to walkers ``x`` (n, N), which have these ``levels`` (n, R).

    They are the coordinates; the quadratics in the walkers' widest axes, and Gaussian bumps along
    those; and ramps in each level. So a coordinate that the user's level function gives is easy to
    represent in any dimension, and any other is in a few.
    """

    n_axes: int = 5
    n_linear: int = 256
    #: The bumps for each axis, and the most in all.
    bumps_per_axis: int = 16
    max_bumps: int = 48
    #: A bump's deviation, in distances from its centre to the next.
    bump_width: float = 0.9
    #: The ramps of each level lie between these quantiles of it.
    knot_levels: tuple[float, ...] = (
        0,
        0.02,
        0.07,
        0.15,
        0.25,
        0.37,
        0.5,
        0.63,
        0.75,
        0.85,
        0.93,
        0.98,
        1,
    )
    #: Axes with less than this share of the widest one's deviation are not scaled up any further.
    least_width: float = 1e-3

    def __init__(self, x: Tensor, levels: Tensor, scales: Tensor, random: Random) -> None:
        """The coordinates are first divided by their ``scales``."""
        self._origin = x.mean(0)
        deviations = (x - self._origin) / scales
        axes = widest_axes(deviations, min(self.n_axes, x.shape[1]), random)
        widths = (deviations @ axes).std(0)
        widest = float(widths.max()) + 1e-150
        self._scale = widest * scales
        self._axes = (axes * widest / widths.clamp(min=self.least_width * widest)).float()
        z = self.embedded(x)
        self._centres = _centres(z, min(self.max_bumps, self.bumps_per_axis * z.shape[1]), random)
        gaps = squared_distances(self._centres, self._centres).fill_diagonal_(torch.inf).amin(1)
        self._precisions = 0.5 / (self.bump_width**2 * gaps).clamp(1e-4, 1e4)
        self._pairs = torch.triu_indices(z.shape[1], z.shape[1], device=x.device)
        knots = levels.quantile(levels.new_tensor(self.knot_levels), dim=0).T
        self._knots = knots[:, :-1].contiguous()
        self._spans = knots.diff(dim=1).clamp(min=1e-9 * (knots[:, -1:] - knots[:, :1]) + 1e-300)
        n_linear = min(self.n_linear, x.shape[1])
        self._sizes = [1, n_linear, self._pairs.shape[1], len(self._centres), self._knots.numel()]

    def kinds(self) -> list[Tensor]:
        """The columns of each kind but the constant, from the likeliest to matter to the least."""
        columns = torch.arange(sum(self._sizes), device=self._origin.device)
        _, linear, quadratic, bumps, ramps = columns.split(self._sizes)
        return [ramps, linear, quadratic, bumps]

    def _scaled(self, x: Tensor) -> Tensor:
        return ((x - self._origin) / self._scale).float()

    def embedded(self, x: Tensor) -> Tensor:
        """The points along the widest axes, with unit variance."""
        return self._scaled(x) @ self._axes

    def _bumps(self, z: Tensor) -> Tensor:
        lifted = torch.cat([z, z.square().sum(1, keepdim=True), torch.ones_like(z[:, :1])], 1)
        centres = self._centres.T
        matrix = torch.cat(
            [2 * centres, -torch.ones_like(centres[:1]), -centres.square().sum(0)[None]]
        )
        # The floor keeps the exponential away from subnormal numbers, which are slow.
        return (lifted @ (matrix * self._precisions)).clamp_(min=-40).exp_()

    def __call__(self, x: Tensor, levels: Tensor) -> Tensor:
        """Return (n, P), in single precision."""
        z = self.embedded(x)
        ramps = ((levels[..., None] - self._knots) / self._spans).clamp(0, 1).flatten(1).float()
        linear = self._scaled(x)[:, : self.n_linear]
        products = z[:, self._pairs[0]] * z[:, self._pairs[1]]
        return torch.cat([torch.ones_like(z[:, :1]), linear, products, self._bumps(z), ramps], 1)

    def combined(
        self, coefficients: Tensor, x: Tensor, levels: Tensor, level_slopes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The values (n, J) of combinations (P, J), and their gradients (n, J, N)."""
        constant, linear, quadratic, bumps, ramps = coefficients.split(self._sizes)
        scaled = self._scaled(x)
        z = scaled @ self._axes
        count = z.shape[1]
        forms = z.new_zeros(count, count, coefficients.shape[1]).index_put_(
            tuple(self._pairs), quadratic
        )
        along = (z @ (forms + forms.transpose(0, 1)).flatten(1)).unflatten(1, (count, -1))
        values = constant + scaled[:, : self.n_linear] @ linear + (along * z[..., None]).sum(1) / 2

        pulls = 2 * self._precisions[:, None] * bumps
        table = torch.cat(
            [bumps[:, None], pulls[:, None], self._centres[..., None] * pulls[:, None]], 1
        )
        sums = (self._bumps(z) @ table.flatten(1)).unflatten(1, (count + 2, -1))
        values = (values + sums[:, 0]).double()
        along = along + sums[:, 2:] - z[..., None] * sums[:, 1:2]
        slopes = along.mT @ self._axes.T
        slopes[..., : self.n_linear] += linear.T
        slopes = slopes.double() / self._scale

        by_level = ramps.double().unflatten(0, self._knots.shape)
        for index, rises in enumerate(by_level):
            level = levels[:, index].contiguous()
            piece = (torch.searchsorted(self._knots[index], level) - 1).clamp_(min=0)
            spans = self._spans[index, piece, None]
            share = ((level - self._knots[index, piece])[:, None] / spans).clamp(0, 1)
            own = rises.index_select(0, piece)
            values += rises.cumsum(0).index_select(0, piece) - (1 - share) * own
            slopes.addcmul_((own / spans)[..., None], level_slopes[:, None, index])
        return values, slopes

    def part_centres(self, x: Tensor, count: int, random: Random) -> Tensor:
        """The centres of a few clusters of the `embedded` points."""
        return _centres(self.embedded(x), count, random)


def _centres(z: Tensor, count: int, random: Random) -> Tensor:
    cells = k_means(z.double(), count, random)
    return group_means(z, cells, int(cells.max()) + 1)
