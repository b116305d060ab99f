"""Cubic B-splines over the unit box, which make a flow smooth in time and parameters."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import with_gradient


def _even_cubics(u: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Evaluate the uniform cubic B-splines on n equal intervals of [0, 1].

    Only four are nonzero at any u. Return the index (G,) of the first, and their values (G, 4).
    With s the place within the interval and r = 1 - s, six times those values are

        r^3,    4 - 3 s^2 (1 + r),    4 - 3 r^2 (1 + s),    s^3.
    """
    cell = (u.detach() * n).floor().clamp(0, n - 1)
    s = u * n - cell
    r = 1 - s
    four = [r**3, 4 - 3 * s * s * (1 + r), 4 - 3 * r * r * (1 + s), s**3]
    return cell.long(), torch.stack(four, 1) / 6


def _cubics(u: Tensor, knots: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same as `_even_cubics` for any knots t, by de Boor's (1972) recursion.

    A basis function of degree k - 1 hands the share (u - t_i) / (t_(i+k) - t_i) of its value to the
    function i of degree k, and the rest to the function i - 1.
    """
    span = torch.searchsorted(knots, u.detach().contiguous(), right=True).clamp(4, len(knots) - 4)
    values = [torch.ones_like(u)]
    for degree in (1, 2, 3):
        raised = [torch.zeros_like(u)]
        for index, value in enumerate(values):
            low = knots[span + index - degree]
            high = knots[span + index]
            rising = value * (u - low) / (high - low)
            raised[-1] = raised[-1] + value - rising
            raised.append(rising)
        values = raised
    return span - 4, torch.stack(values, 1)


class Spline:
    """A tensor product of cubic B-splines, with a number of equal ``intervals`` on each axis.

    An axis of n intervals has n + 3 basis functions. The first axis may be special in two ways. Its
    intervals may be unequal, with their ends at ``knots``. And the slope may jump at ``kinks``:
    each takes the place of the nearest inner knot and is repeated three times, which leaves a cubic
    spline continuous there, and no more.
    """

    #: A kink is dropped if it is nearer than this many intervals to an end, or to the last kink.
    min_kink_gap: float = 1.5

    def __init__(
        self, intervals: Sequence[int], kinks: Sequence[float] = (), knots: Sequence[float] = ()
    ) -> None:
        self.knots = list(knots)
        self.intervals = [int(n) for n in intervals]
        self.kinks: list[float] = []
        for kink in kinks:
            gap = self.min_kink_gap / self.intervals[0]
            if max([0, *self.kinks]) + gap <= kink <= 1 - gap:
                self.kinks.append(kink)
        self._sizes = [n + 3 for n in self.intervals]
        self._knots: list[float] = []
        if self.kinks or self.knots:
            n = self.intervals[0]
            plain = [knot / n for knot in range(-3, n + 4)]
            if self.knots:  # The three knots beyond each end stay evenly spaced.
                plain[3:-3] = self.knots
            replaced = {min(plain[4:-4], key=lambda knot: abs(knot - kink)) for kink in self.kinks}
            self._knots = sorted([k for k in plain if k not in replaced] + 3 * self.kinks)
            self._sizes[0] = len(self._knots) - 4
        self.size = math.prod(self._sizes)

    @property
    def settings(self) -> dict[str, Any]:
        """What a saved file holds of the spline; `restored` reads it back."""
        return {"intervals": self.intervals, "kinks": self.kinks, "knots": self.knots}

    @classmethod
    def restored(cls, settings: dict[str, Any]) -> "Spline":
        return cls(settings["intervals"], settings.get("kinks", ()), settings.get("knots", ()))

    def local(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and values (G, 4**C) of the nonzero basis functions at (G, C)."""
        index = torch.zeros(len(unit), 1, dtype=torch.long, device=unit.device)
        values = unit.new_ones(len(unit), 1)
        for axis, (n, size) in enumerate(zip(self.intervals, self._sizes, strict=True)):
            if self._knots and axis == 0:
                first, four = _cubics(unit[:, 0], unit.new_tensor(self._knots))
            else:
                first, four = _even_cubics(unit[:, axis], n)
            cells = first[:, None] + torch.arange(4, device=unit.device)
            index = (index[:, :, None] * size + cells[:, None]).flatten(1)
            values = (values[:, :, None] * four[:, None]).flatten(1)
        return index, values

    def dense(self, unit: Tensor) -> Tensor:
        """Return the design matrix (G, size): every basis function at every place."""
        index, values = self.local(unit)
        return unit.new_zeros(len(unit), self.size).scatter(1, index, values)

    def fit(self, unit: Tensor, values: Tensor, importance: Tensor | None = None) -> Tensor:
        """Return the coefficients (size, P) that fit values (G, P) by least squares.

        Each residual is multiplied by its ``importance``. If several fits are equally good, the one
        of least norm is returned.
        """
        scale = unit.new_ones(len(unit), 1) if importance is None else importance[:, None]
        return torch.linalg.pinv(self.dense(unit) * scale) @ (values * scale)

    def straight_at_start(self, like: Tensor) -> Tensor:
        """The matrix that resets the first coefficients, so that the first axis starts unbent.

        That is the natural end condition. No node lies at the start, and the first ones hardly
        see those coefficients.
        """
        first = torch.eye(self._sizes[0]).to(like)
        first[0, :3] = first.new_tensor([0, 2, -1])
        return torch.kron(first, torch.eye(self.size // self._sizes[0]).to(like))

    def look_up(self, table: Tensor, component: Tensor, local: tuple[Tensor, Tensor]) -> Tensor:
        """Evaluate K splines, with the coefficients ``table`` (K, size, P), as rows (G, P).

        Row g is the spline ``component[g]`` at the place g of ``local``, which is a result of
        `local`.
        """
        if not self.intervals:
            return table[:, 0].index_select(0, component)
        index = local[0] + self.size * component[:, None]
        values = local[1].to(table.dtype)
        rows = table.flatten(0, 1)
        found = torch.nn.functional.embedding_bag(
            index, rows, per_sample_weights=values.detach(), mode="sum"
        )

        def pull_back(_: Tensor, cotangent: Tensor) -> Tensor:
            # The bag's own gradient crashes on torch 2.4.
            return torch.stack([(rows[column] * cotangent).sum(1) for column in index.T], 1)

        return with_gradient(found, values, pull_back)
