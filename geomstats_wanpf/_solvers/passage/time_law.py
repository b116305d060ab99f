"""The law of a positive time, as a smooth increasing map of its log to its log odds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from scipy.interpolate import splev, splrep
from torch import Tensor
from torch.nn.functional import logsigmoid, pad


def _smoothed(
    u: Tensor,
    y: Tensor,
    errors: Tensor,
    *,
    shares: tuple[float, ...] = (0.6, 0.5, 0.4, 0.3, 0.15),
    most: float = 3.0,
    last_weight: float = 30.0,
) -> Tensor:
    """The smoothest spline that stays within a share of the ``errors`` of y(u), in the mean square.

    The noise of y is small, but that of its slope is not. The first of the ``shares`` serves that
    leaves the spline increasing, and nowhere off by ``most`` errors. The last value is kept.
    """
    places, values, weights = (column.cpu().numpy() for column in (u, y, 1 / errors))
    weights[-1] *= last_weight
    for share in shares if len(u) > 8 else ():
        # With full_output, FITPACK does not warn where it misses the bound. That is tested here.
        spline = splrep(places, values, weights, s=share**2 * len(u), full_output=True)[0]
        found = y.new_tensor(splev(places, spline))
        if (found.diff() > 0).all() and ((found - y).abs() < most * errors).all():
            return found
    return y


@dataclass(frozen=True)
class TimeLaw:
    """Its distribution function is F(t) = 1 / (1 + exp(-y(log t))).

    y is the monotone cubic (Fritsch and Butland 1984) through some knots. Before them it is linear
    in 1 / t, as for diffusion from a distance; and after them in t, as under a constant hazard. So
    the density is positive, and integrates to F exactly. The knots are shaped (1 or n, K).
    """

    log_times: Tensor
    odds: Tensor

    #: Knots are at first this far apart: in y, or in that share of |y| if more; or else in log t.
    spacings: ClassVar[tuple[float, float, float]] = (0.25, 0.08, 0.4)
    #: More are added wherever y is off by more than this, and than its standard error.
    misfit: ClassVar[float] = 0.002
    max_refinements: ClassVar[int] = 8
    n_bisections: ClassVar[int] = 44

    @classmethod
    def through(cls, log_times: Tensor, odds: Tensor, errors: Tensor) -> TimeLaw:
        """Follow a table (m,) of at least two increasing values, to within their ``errors``."""
        least, share, widest = cls.spacings
        odds = _smoothed(log_times, odds, errors.clamp(min=cls.misfit / 2))
        is_knot = torch.zeros_like(odds, dtype=torch.bool)
        last = (-torch.inf, -torch.inf)
        for index, (u, y) in enumerate(zip(log_times.tolist(), odds.tolist(), strict=True)):
            if y - last[1] >= max(least, share * abs(y)) or u - last[0] >= widest:
                is_knot[index] = True
                last = (u, y)
        is_knot[-1] = True
        for _ in range(cls.max_refinements):
            law = cls(log_times[None, is_knot], odds[None, is_knot])
            excess = (law.odds_at(log_times)[0] - odds).abs() / errors.clamp(min=cls.misfit)
            piece = is_knot.cumsum(0)
            worst = excess.new_zeros(len(odds) + 1).scatter_reduce(0, piece, excess, "amax")
            is_new = (excess > 1) & (excess == worst[piece])
            if not is_new.any():
                break
            is_knot |= is_new
        return law

    def _slopes(self) -> Tensor:
        widths = self.log_times.diff(dim=1)
        secants = self.odds.diff(dim=1) / widths
        left = widths[:, :-1] + 2 * widths[:, 1:]
        right = 2 * widths[:, :-1] + widths[:, 1:]
        inner = (left + right) / (left / secants[:, :-1] + right / secants[:, 1:])
        # At the ends they are those of the forms that go on from there.
        first = secants[:, :1] * widths[:, :1] / -(-widths[:, :1]).expm1()
        last = secants[:, -1:] * widths[:, -1:] / -(-widths[:, -1:]).expm1()
        return torch.cat(
            [first.minimum(2 * secants[:, :1]), inner, last.minimum(2 * secants[:, -1:])], 1
        )

    def odds_at(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return y, and the log of its slope, at the log times u (n,)."""
        tables = torch.broadcast_tensors(self.log_times, self.odds, self._slopes())
        knots = tables[0].detach()
        inner = u.maximum(tables[0][:, 0]).minimum(tables[0][:, -1])
        places = inner.detach().reshape(len(knots), -1).contiguous()
        piece = (torch.searchsorted(knots.contiguous(), places) - 1).clamp(0, knots.shape[1] - 2)
        (u0, u1), (y0, y1), (m0, m1) = (
            [table.gather(1, piece + end).flatten() for end in (0, 1)] for table in tables
        )
        width = u1 - u0
        s = (inner - u0) / width
        secant = (y1 - y0) / width
        quadratic = 3 * secant - 2 * m0 - m1
        cubic = m0 + m1 - 2 * secant
        y = y0 + width * s * (m0 + s * (quadratic + s * cubic))
        slope = (m0 + s * (2 * quadratic + 3 * s * cubic)).clamp(min=1e-300)
        beyond = (u - inner).clamp(-200, 200)
        return y + slope * beyond.sign() * beyond.abs().expm1(), slope.log() + beyond.abs()

    def cdf(self, t: Tensor) -> Tensor:
        return self.odds_at(t.clamp(1e-300, 1e300).log())[0].sigmoid() * (t > 0)

    def log_density(self, t: Tensor) -> Tensor:
        u = t.clamp(1e-300, 1e300).log()
        y, log_slope = self.odds_at(u)
        return (logsigmoid(y) + logsigmoid(-y) + log_slope - u).masked_fill(t <= 0, -torch.inf)

    def log_times_at(self, y: Tensor, *, margin: float = 12.0) -> Tensor:
        """Invert `odds_at`, up to a ``margin`` beyond the knots."""
        low = (self.log_times[:, 0] - margin).expand_as(y)
        high = (self.log_times[:, -1] + margin).expand_as(y)
        for _ in range(self.n_bisections):
            middle = (low + high) / 2
            is_early = self.odds_at(middle)[0] < y
            low = torch.where(is_early, middle, low)
            high = torch.where(is_early, high, middle)
        return (low + high) / 2


def increasing(rows: Tensor, *, least_gap: float = 1e-6) -> Tensor:
    """The rows (n, K), with any gap that is too small widened away from their middle."""
    middle = rows.shape[1] // 2
    sums = pad(rows.diff(dim=1).clamp(min=least_gap), (1, 0)).cumsum(1)
    return rows[:, middle, None] + sums - sums[:, middle, None]
