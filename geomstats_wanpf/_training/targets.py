"""The laws that the loss holds the generator to, and batches of its draws for each."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._conditions import Box
from .._generators.version_one import Mixture
from .._particles.cloud import Cloud
from .._random import Random
from .start import modes_of_components
from .survey import Site

_TIGHT_LEAK = 0.003
_MOST_ISLANDS = 16


@dataclass
class Batch:
    """Draws (S, H * M, N) in H independent batches, with weights (S, H, M) summing to one.

    In time there are 2 H batches: the same noise just before the time, then just after it.
    """

    x: Tensor
    weights: Tensor
    time_gap: Tensor | None = None

    def residuals(self, values: Tensor, generated: Tensor) -> tuple[Tensor, Tensor]:
        """Turn f and L f, for each point or batch, into f and the residual L f - df/dt."""
        if self.time_gap is None:
            return values, generated
        (before, after), (early, late) = values.chunk(2, 1), generated.chunk(2, 1)
        rate = (after - before) / self.time_gap.to(values)[:, None, None]
        return (before + after) / 2, (early + late) / 2 - rate

    def means(self, per_point: list[Tensor]) -> Tensor:
        weights = self.weights.to(per_point[0].dtype)[:, :, None]
        split = self.weights.shape[1:]
        return torch.cat([weights @ piece.unflatten(1, split) for piece in per_point], -1)[:, :, 0]


class Targets:
    """One law for each site, or for each of its modes where nothing flows between them.

    A mode by itself gets test functions of its own scale, so a narrow or a light one is fitted
    as well as the rest.
    """

    def __init__(self, mixture: Mixture, sites: list[Site], box: Box, random: Random) -> None:
        self.clouds: list[Cloud] = []
        self._box, members, units = box, [], []
        everything = torch.ones_like(mixture.groups, dtype=torch.bool)
        self.isolated = True
        for site in sites:
            if box.has_time and site.unit[0] == 0:
                continue
            islands = _islands(mixture, site, random)
            self.isolated &= islands is not None
            for components, cloud in islands or [(everything, site.cloud)]:
                self.clouds.append(cloud)
                members.append(components.nonzero()[:, 0])
                units.append(site.unit)
        self.unit = torch.stack(units)
        self.conditions = box.from_unit(self.unit)
        # Every law gets as many rows; one with fewer components repeats them.
        self.n_rows = max(len(m) for m in members)
        self._rows = torch.stack([m[torch.arange(self.n_rows) % len(m)] for m in members])
        self._repeats = (self._rows[:, :, None] == self._rows[:, None]).sum(2)
        self._half_gap = 0.02 / mixture.spline.intervals[0] if box.has_time else 0.0

    def __len__(self) -> int:
        return len(self.clouds)

    def draw(self, mixture: Mixture, index: Tensor | slice, noise: Tensor) -> Batch:
        """Push noise (S * H * n_rows, m, N) through the components of the chosen laws."""
        unit, rows = self.unit[index][:, None], self._rows[index]
        n_laws, n_axes, time_gap = len(rows), unit.shape[2], None
        noise = noise.reshape(n_laws, 1, -1, self.n_rows, *noise.shape[1:])
        if self._box.has_time:
            shift = unit.new_zeros(2, n_axes)
            shift[0, 0], shift[1, 0] = -self._half_gap, self._half_gap
            unit = unit + shift
            time_gap = self._box.from_unit(unit)[..., 0].diff()[:, 0]
        layout = (n_laws, unit.shape[1], noise.shape[2], self.n_rows)
        x, found = mixture(
            rows[:, None, None].expand(layout).flatten(),
            unit[:, :, None, None].expand(*layout, n_axes).flatten(0, 3),
            noise.expand(*layout, *noise.shape[4:]).flatten(0, 3),
        )
        shares = mixture.weights(unit.flatten(0, 1)).unflatten(0, layout[:2])
        shares = (
            shares.gather(2, rows[:, None].expand(-1, layout[1], -1))
            / self._repeats[index][:, None]
        )
        found = found.unflatten(0, layout).all(1, keepdim=True).to(x)
        weights = shares[:, :, None, :, None] * found / found.sum(4, keepdim=True).clamp(min=1)
        weights = weights.flatten(3).flatten(1, 2)
        weights = weights / weights.sum(2, keepdim=True).clamp(min=1e-300)
        return Batch(x.reshape(n_laws, -1, x.shape[-1]), weights, time_gap)


def _islands(mixture: Mixture, site: Site, random: Random) -> list[tuple[Tensor, Cloud]] | None:
    """Pair each group of components with its modes, or return None if they are not separate."""
    cloud, groups = site.cloud, mixture.groups
    if not 1 < int(groups.max()) + 1 <= _MOST_ISLANDS or cloud.leak > _TIGHT_LEAK:
        return None
    modes = modes_of_components(mixture, site, random)
    holds = torch.zeros(int(groups.max()) + 1, cloud.n_modes, dtype=torch.bool, device=modes.device)
    holds[groups[modes >= 0], modes[modes >= 0]] = True
    if (holds.sum(0) > 1).any():
        return None
    return [(groups == g, cloud.restricted(row)) for g, row in enumerate(holds) if row.any()]
