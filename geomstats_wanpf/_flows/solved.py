"""A mixture of flows whose draws are thinned to a density that has been solved for."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._flows.flow import Flow, no_conditions
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.smooth_density import SmoothDensity
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random

_DENSITY = "density."


@dataclass
class SolvedFlow(Flow):
    """Rejection sampling of one steady law p: a draw of q is kept with the chance p / (bound q).

    That calls none of the user's functions.
    """

    kind = "solved"

    mixture: Mixture
    density: SmoothDensity
    log_bound: float

    def __post_init__(self) -> None:
        self.geometry = self.mixture.geometry
        self.groups = self.mixture.groups

    @classmethod
    def measured(
        cls,
        mixture: Mixture,
        density: SmoothDensity,
        random: Random,
        *,
        n_points: int = 32768,
        lost_mass: float = 1e-4,
        max_bound: float = 16.0,
    ) -> SolvedFlow:
        """Choose the bound so that the law has about ``lost_mass`` in larger ratios."""
        unit = no_conditions(mixture.roots)
        x = mixture.draw(n_points, unit, random)[0]
        ratios = cls(mixture, density, math.inf)._log_ratios(x, unit).exp().sort().values.flip(0)
        excess = ratios.cumsum(0) - ratios * torch.arange(1, n_points + 1).to(ratios)
        bound = ratios[excess <= lost_mass * n_points][-1].clamp(1, max_bound)
        return cls(mixture, density, math.log(bound))

    def _log_ratios(self, x: Tensor, unit: Tensor) -> Tensor:
        ratios = self.log_prob(x, unit) - self.mixture.log_prob(x, unit)
        return ratios.nan_to_num(0.0, 0.0).clamp(max=self.log_bound)

    def weights(self, unit: Tensor) -> Tensor:
        return self.mixture.weights(unit)

    def draw(self, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        points: list[Tensor] = []
        components = []
        n_lacking = n
        while not points or n_lacking > 0:
            count = math.ceil((n_lacking + 2 * math.sqrt(n_lacking) + 1) * math.exp(self.log_bound))
            x, component = self.mixture.draw(min(count, 2 * n + 64), unit[:1], random)
            levels = self.log_bound + random.uniform(len(x)).log()
            is_kept = self._log_ratios(x, unit[:1]) > levels
            points.append(x[is_kept])
            components.append(component[is_kept])
            n_lacking -= len(points[-1])
        return torch.cat(points)[:n], torch.cat(components)[:n]

    def log_prob(self, x: Tensor, unit: Tensor) -> Tensor:
        return self.density.log_prob(self.mixture, x, unit)

    def stratified(
        self, unit: Tensor, n: int, random: Random, planned: Tensor | None = None
    ) -> Particles:
        draws = self.mixture.stratified(unit, n, random, planned)
        return Particles(draws.x, draws.log_weights + self._log_ratios(draws.x, unit))

    def tail_draws(self, n: int, unit: Tensor, random: Random, widening: float) -> Tensor:
        return self.mixture.tail_draws(n, unit, random, widening)

    def row_width(self, per_draw: bool) -> int:
        return 2 * self.mixture.row_width(per_draw)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = self.mixture.saved()
        own_settings, own = self.density.saved()
        tensors.update({_DENSITY + name: tensor for name, tensor in own.items()})
        return {**settings, "density": own_settings, "log_bound": self.log_bound}, tensors

    @classmethod
    def restored(
        cls, geometry: Geometry, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> SolvedFlow:
        rest = {name: t for name, t in tensors.items() if not name.startswith(_DENSITY)}
        own = {name.removeprefix(_DENSITY): tensors[name] for name in tensors.keys() - rest.keys()}
        return cls(
            Mixture.restored(geometry, settings, rest),
            SmoothDensity.restored(settings["density"], own),
            settings["log_bound"],
        )
