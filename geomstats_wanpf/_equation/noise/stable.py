"""Noise with stable jumps, whose generator is a fractional Laplacian."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from geomstats_wanpf._checks import positive_number
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.noise.brownian import BrownianNoise
from geomstats_wanpf._equation.noise.noise import Duration, Increments
from geomstats_wanpf._equation.noise.sigma import Sigma


def stable_times(exponent: float, levels: Tensor) -> Tensor:
    """Map uniform levels (n, 2) to S (n, 1), with E exp(-u S) = exp(-u^exponent) (Kanter 1975)."""
    angle = math.pi * levels[:, :1].clamp(1e-15, 1 - 1e-15)
    wait = -levels[:, 1:2].clamp(1e-300, 1 - 1e-15).log()
    log_time = (exponent * angle).sin().log() - angle.sin().log() / exponent
    log_time += (1 / exponent - 1) * (((1 - exponent) * angle).sin() / wait).log()
    return log_time.clamp(max=300).exp()


class StableNoise(BrownianNoise):
    """Brownian motion run on a clock that is a stable process (Bochner's subordination).

    With a clock of index a / 2, its part of the generator is -(sigma^2 / 2) (-Laplacian)^(a / 2).
    """

    not_gibbs_because = "a fractional order"
    #: After this many relaxation times, a point is uniform.
    forgetting_time: float = 14.0
    #: A long jump is walked in pieces of this variance, over the walk's curvature rate.
    piece: float = 0.3

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        super().__init__(arguments, sigma)
        self.order = float(arguments.given["fractional_order"])
        geometry = self.metric.geometry
        others = [arguments.given.get(name) for name in ("diffusion", "noise", "reflecting")]
        if sigma.n_strengths > 1 or any(other is not None for other in others):
            raise ValueError(
                "fractional_order needs isotropic noise and no walls; give one sigma, and no "
                "diffusion, noise or reflecting."
            )
        self._twin = BrownianNoise(arguments, sigma)
        if not geometry.is_sphere and not geometry.is_torus:
            raise ValueError(
                "fractional_order below 2 is supported on spheres and tori only, where the "
                f"Laplacian's eigenfunctions are known; got {geometry!r}."
            )

    @classmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        order = positive_number(given.get("fractional_order", 2.0), "fractional_order")
        if order > 2:
            raise ValueError(f"fractional_order must be in (0, 2]; got {order}.")
        return order < 2

    def continuous_twin(self) -> BrownianNoise:
        return self._twin

    def step(self, x: Tensor, inputs: Inputs, duration: Duration, increments: Increments) -> Tensor:
        variance = duration * self.sigma.variance(inputs)
        clock = stable_times(self.order / 2, increments.uniform_pairs(x))
        variance = 2 * (variance / 2) ** (2 / self.order) * clock
        # Each piece of a jump moves other points, so their kicks cannot be shared evenly.
        return self._diffused_far(x, variance, Increments(increments.random))

    def _diffused_far(self, x: Tensor, variance: Tensor, increments: Increments) -> Tensor:
        """Brownian motion with a variance (n, 1) of each point's own, however large."""
        geometry = self.metric.geometry
        forgotten = self.forgetting_time / self.walk.slowest_rate
        if geometry.is_torus:  # It is flat, so one step is exact.
            return self._diffused(x, variance.clamp(max=4 * forgotten), increments)
        far = variance[:, 0] > forgotten
        x = x.clone()
        x[far] = geometry.seeds(int(far.sum()), increments.random)
        active = (~far).nonzero()[:, 0]
        left = variance[~far]
        while len(active):
            piece = left.clamp(max=self.piece / self.walk.curvature_rate)
            x[active] = self._diffused(x[active], piece, increments)
            left = left - piece
            unfinished = left[:, 0] > 0
            active = active[unfinished]
            left = left[unfinished]
        return x
