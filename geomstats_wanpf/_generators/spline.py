"""Cubic B-splines over the unit box, which make a generator smooth in time and parameters."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class Spline:
    """A tensor-product basis, with a number of equal intervals along each axis."""

    def __init__(self, intervals: Sequence[int]) -> None:
        self.intervals = [int(n) for n in intervals]
        self.size = math.prod(n + 3 for n in self.intervals)

    def local(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and values (G, 4**C) of the basis functions alive at (G, C)."""
        index = torch.zeros(len(unit), 1, dtype=torch.long, device=unit.device)
        values = unit.new_ones(len(unit), 1)
        for axis, n in enumerate(self.intervals):
            cell = (unit[:, axis].detach() * n).floor().clamp(0, n - 1)
            s = unit[:, axis] * n - cell
            r = 1 - s
            four = (
                torch.stack([r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3], 1) / 6
            )
            cells = cell.long()[:, None] + torch.arange(4, device=unit.device)
            index = (index[:, :, None] * (n + 3) + cells[:, None]).flatten(1)
            values = (values[:, :, None] * four[:, None]).flatten(1)
        return index, values

    def dense(self, unit: Tensor) -> Tensor:
        index, values = self.local(unit)
        return unit.new_zeros(len(unit), self.size).scatter(1, index, values)

    def fit(self, unit: Tensor, values: Tensor, importance: Tensor | None = None) -> Tensor:
        """Least-squares coefficients (size, P) for values (G, P)."""
        scale = unit.new_ones(len(unit), 1) if importance is None else importance[:, None]
        return torch.linalg.pinv(self.dense(unit) * scale) @ (values * scale)

    def look_up(self, table: Tensor, component: Tensor, local: tuple[Tensor, Tensor]) -> Tensor:
        """Evaluate rows of a table (K, size, P), one component and place for each of G rows."""
        if not self.intervals:
            return table[:, 0].index_select(0, component)
        index, values = local
        return torch.nn.functional.embedding_bag(
            index + self.size * component[:, None],
            table.flatten(0, 1),
            per_sample_weights=values.to(table.dtype),
            mode="sum",
        )
