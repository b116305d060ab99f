"""A weighted sum of scale mixtures, which may be averaged over a finite group."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._chunks import MEDIUM_CHUNK, row_slices
from geomstats_wanpf._flows.flow import Flow, section
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Group, Orbits, trivial_group
from geomstats_wanpf._flows.scale_mixture import ScaleMixture
from geomstats_wanpf._flows.taper import Taper
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.rejection import draws_inside
from geomstats_wanpf._random import Random


@dataclass
class Stack(Flow):
    """The density that is fitted to data. The shares of all its layers sum to one.

    With a group, a draw is a random image of a draw of the layers, and the density against the
    user's measure is the mean of theirs over the orbit.
    """

    kind = "stack"

    geometry: Geometry
    #: Broad ones first, since their sum tells which terms of the narrow ones can be skipped.
    layers: list[ScaleMixture]
    #: The log of the chance that a draw of the layers is a point of the space, and is kept.
    log_kept: float = 0.0
    group: Group = trivial_group
    #: What multiplies the layers' density, if anything. Their draws are thinned by it.
    taper: Taper | None = None

    @property
    def needs_functions(self) -> bool:
        return self.group is not trivial_group

    def row_width(self, per_draw: bool) -> int:
        return max(layer.mixture.row_width(per_draw) for layer in self.layers)

    def attempt(self, n: int, random: Random) -> Tensor:
        """Return n draws of the layers. Those that miss the space, or are thinned out, are NaN."""
        owners = random.choose(torch.stack([layer.shares.sum() for layer in self.layers]), n)
        x = torch.empty(n, self.geometry.size, dtype=torch.float64, device=random.device)
        chunk = max(self.min_chunk, MEDIUM_CHUNK // self.row_width(False))
        for index, layer in enumerate(self.layers):
            for rows in (owners == index).nonzero()[:, 0].split(chunk):
                if len(rows):
                    points, found = layer.attempt(len(rows), random)
                    found = found & self.geometry.usable(points)
                    if self.taper is not None:
                        chances = self.taper.log_factors(self.geometry, points).exp()
                        found = found & (random.uniform(len(rows)) < chances)
                    x[rows] = points.masked_fill(~found[:, None], math.nan)
        return x

    def draw(self, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        x = draws_inside(
            lambda rows: self.attempt(len(rows), random),
            lambda points, _: points.isfinite().all(1),
            torch.arange(n, device=random.device),
        )
        if self.needs_functions:
            orbits = self.group(self.geometry.polish(x))
            x = orbits.images[torch.arange(n), random.integers(orbits.order, n)]
        return x, torch.zeros_like(x[:, 0], dtype=torch.long)

    def log_prob(self, x: Tensor, unit: Tensor, *, chunk: int = 4096) -> Tensor:
        parts = []
        for rows in row_slices(len(x), chunk):
            orbits = self.group(x[rows])
            if self.taper is not None:
                log_factors = self.taper.log_factors(self.geometry, orbits.images)
                orbits = Orbits(orbits.images, orbits.log_jacobians + log_factors)
            nothing = torch.finfo(x.dtype).min  # Unlike minus infinity, it has differences.
            total = torch.full_like(x[rows, 0], nothing)
            for layer in self.layers:
                total = layer.added(total, orbits)
            total = total.masked_fill(total == nothing, -math.inf)
            parts.append(total - math.log(orbits.order) - self.log_kept)
        return torch.cat(parts)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = []
        tensors = {}
        for index, layer in enumerate(self.layers):
            own_settings, own = layer.mixture.saved()
            settings.append(own_settings)
            tensors.update({f"{index}/mixture/{name}": tensor for name, tensor in own.items()})
            for name in ("scales", "shares", "limits"):
                tensors[f"{index}/{name}"] = getattr(layer, name)
        if self.taper is not None:
            tensors.update({f"taper/{name}": own for name, own in vars(self.taper).items()})
        # Layers may share a tensor, which a file does not allow.
        tensors = {name: tensor.clone() for name, tensor in tensors.items()}
        return {"layers": settings, "log_kept": self.log_kept}, tensors

    @classmethod
    def restored(
        cls, geometry: Geometry, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> Stack:
        layers = []
        for index, own_settings in enumerate(settings["layers"]):
            own = section(tensors, str(index))
            tables = section(own, "mixture")
            mixture = Mixture.restored(geometry, own_settings, tables)
            mixture = mixture.replaced(trained=tables["trained"])  # They are in double precision.
            layers.append(ScaleMixture(mixture, own["scales"], own["shares"], own["limits"]))
        taper = section(tensors, "taper")
        return cls(geometry, layers, settings["log_kept"], taper=Taper(**taper) if taper else None)
