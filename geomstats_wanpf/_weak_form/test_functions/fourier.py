"""Fourier modes on tori, chosen where the angles are coupled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._equation.operator import Operator
from geomstats_wanpf._random import Random


def _angles(x: Tensor) -> Tensor:
    return torch.atan2(x[..., 1::2], x[..., ::2])


def _coherence(theta: Tensor, modes: Tensor) -> Tensor:
    """The mean resultant length |E exp(i k . theta)| of each row k."""
    u = theta.float() @ modes.float().T
    return torch.hypot(u.cos().mean(0), u.sin().mean(0)).to(modes)


def _first_distinct(modes: Tensor, count: int) -> Tensor:
    """The first ``count`` nonzero rows that differ by more than a sign, padded with zeros."""
    first_entries = modes.gather(1, (modes != 0).to(modes).argmax(1, keepdim=True))
    rows = (modes * first_entries.sign()).tolist()
    distinct = dict.fromkeys(tuple(k) for k in rows if any(k))
    chosen = modes.new_tensor(list(distinct)[:count])
    return torch.cat([chosen, chosen.new_zeros(count - len(chosen), modes.shape[1])])


@dataclass(frozen=True)
class ModeSelection:
    """Picks the integer vectors k for which k . theta says most about a law of n angles.

    The basic modes are the single angles, and the differences and sums of two. The n + 1 most
    coherent of them are called strong. The choice holds the single angles, then the strong modes
    and their multiples, and is filled up with random combinations of the strong modes.
    """

    #: The points that rank the basic modes.
    n_ranking: int = 1024
    #: A narrow law needs high multiples before a mode varies across it. The unit of a strong mode
    #: is its highest multiple whose circular deviation is at most this.
    unit_deviation: float = 0.7
    #: That deviation is sqrt(-2 log R), for a coherence R that counts as at least this.
    least_coherence: float = 1e-3
    #: Random combinations for each mode that is wanted. Many of them are repeats.
    oversampling: int = 4
    #: Their coefficients have the deviation ``coefficient_scale / n^(3/4)``, ...
    coefficient_scale: float = 6
    #: ... but no more than this.
    max_deviation: float = 3.0
    #: With more than two angles, a combination is of two modes, with coefficients up to this.
    max_coefficient: int = 2

    def __call__(self, theta: Tensor, count: int, random: Random) -> Tensor:
        """Return modes (count, n) for equally weighted angles (m, n)."""
        n = theta.shape[1]
        single = torch.eye(n).to(theta)
        ranked = self._ranked_basic_modes(theta)
        strong = ranked[: n + 1]
        coherence = _coherence(theta, strong).clamp(self.least_coherence, 1 - 1e-12)
        deviations = (-2 * coherence.log()).sqrt()
        units = (self.unit_deviation / deviations).floor().clamp(min=1)[:, None] * strong
        by_priority = [
            single,
            strong,
            2 * units,
            ranked[n + 1 : 2 * n],
            3 * units,
            4 * units,
            2 * single,
            self._coefficients(strong, self.oversampling * count, random) @ units,
        ]
        return _first_distinct(torch.cat(by_priority), count)

    def _ranked_basic_modes(self, theta: Tensor) -> Tensor:
        """Sort them by their own coherence or that of their double, whichever is greater."""
        n = theta.shape[1]
        single = torch.eye(n).to(theta)
        first, second = torch.triu_indices(n, n, 1)
        basic = torch.cat([single, single[first] - single[second], single[first] + single[second]])
        with_doubles = _coherence(theta[: self.n_ranking], torch.cat([basic, 2 * basic]))
        coherence = with_doubles.reshape(2, -1).amax(0)
        # A pair is coupled only as far as its single angles do not explain its coherence.
        if_independent = (coherence[first] * coherence[second]).repeat(2)
        coherence[n:] = (coherence[n:] - if_independent).abs()
        return basic[coherence.argsort(descending=True)]

    def _coefficients(self, strong: Tensor, count: int, random: Random) -> Tensor:
        """Random integer coefficients (count, n_strong)."""
        n_strong, n = strong.shape
        deviation = min(self.max_deviation, self.coefficient_scale / n**0.5 / n**0.25)
        coefficients = (random.normal(count, n_strong) * deviation).round()
        if n <= 2:
            return coefficients
        is_in_pair = random.uniform(count, n_strong).argsort(1) < 2
        bounded = coefficients.clamp(-self.max_coefficient, self.max_coefficient)
        nonzero = torch.where(bounded == 0, 1.0, bounded)
        return torch.where(is_in_pair, nonzero, 0.0)


@dataclass
class Fourier:
    """The sine and cosine of k . theta, for integer vectors k.

    They are eigenfunctions of -Lap, with the eigenvalue |k|^2 in the inverse metric. So for noise
    of order a, and the angular velocity v,

        L exp(i k . theta) = (i k . v - sigma^2 |k|^a / 2) exp(i k . theta).

    A diffusion tensor T, written in the angles, puts k'Tk in the place of sigma^2 |k|^a.
    """

    #: A torus has this many modes for each angle, even if fewer are asked for, ...
    modes_per_angle: ClassVar[int] = 9
    #: ... up to this many.
    max_default_modes: ClassVar[int] = 320

    #: (S, K, n)
    modes: Tensor

    @classmethod
    def draw(cls, points: list[Tensor], count: int, dtype: torch.dtype, random: Random) -> Fourier:
        """Choose about ``count`` functions that suit equally weighted points of each law."""
        n_angles = points[0].shape[1] // 2
        n_modes = max(count // 2, min(cls.modes_per_angle * n_angles, cls.max_default_modes))
        choose = ModeSelection()
        return cls(torch.stack([choose(_angles(x), n_modes, random) for x in points]).to(dtype))

    def __call__(self, x: Tensor, operator: Operator | None) -> tuple[Tensor, Tensor | None]:
        k = self.modes
        u = _angles(x).to(k.dtype) @ k.mT
        sin = u.sin()
        cos = u.cos()
        values = torch.cat([sin, cos], -1)
        if operator is None:
            return values, None
        tangents = torch.stack([-x[..., 1::2], x[..., ::2]], -1)
        angular_velocity = dot(tangents, operator.velocity.unflatten(-1, (-1, 2)))[..., 0]
        phase_velocity = angular_velocity.to(k.dtype) @ k.mT
        decay = self._decay_rates(operator, tangents)
        of_sines = cos * phase_velocity - decay * sin
        of_cosines = -(sin * phase_velocity + decay * cos)
        return values, torch.cat([of_sines, of_cosines], -1)

    def _decay_rates(self, operator: Operator, tangents: Tensor) -> Tensor:
        """The rate at which noise damps each mode, given the circles' tangents (S, M, n, 2)."""
        k = self.modes
        if operator.tensor is None:
            if operator.shares is not None:
                k = k * operator.shares[..., ::2].to(k)
            eigenvalues = k.square() @ operator.metric.inverse_scale[::2].to(k)
            return operator.variance.to(k) / 2 * eigenvalues[:, None] ** (operator.order / 2)
        blocks = operator.tensor.reshape(*tangents.shape, *tangents.shape[2:])
        in_angles = torch.einsum("smia,smiajb,smjb->smij", tangents, blocks, tangents).to(k)
        return in_angles.flatten(2) @ (k[..., None] * k[..., None, :]).flatten(2).mT / 2
