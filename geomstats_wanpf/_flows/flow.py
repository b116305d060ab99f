"""The interface of a flow, and what mixtures of flows share."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random, SobolNormals

Self = TypeVar("Self", bound="Flow")
#: Says which points (n, N) lie on the open side of a wall, at places (1 or n, C) in the unit box.
Region = Callable[[Tensor, Tensor], Tensor]


class Flow:
    """A map from noise to flat points, at places (1 or n, C) in the unit box of conditions.

    A new kind is one subclass, listed in `geomstats_wanpf._flows.registry`.
    """

    #: Its name in files.
    kind: str
    #: If it has no density: where such a flow comes from, and how to get one that has.
    lacks_density: tuple[str, str] | None = None
    #: Whether each draw starts from a draw of the initial law.
    draws_from_initial = False
    #: How often a draw that misses the manifold is made again, before that is an error.
    max_redraws: int = 200
    #: The fewest points that it works on at a time, however many numbers each one takes.
    min_chunk: int = 16

    #: Where its draws are kept, if there is a wall. Files do not hold it.
    region: Region | None = None

    geometry: Geometry
    #: (K,): the mode that each component belongs to.
    groups: Tensor

    @property
    def n_components(self) -> int:
        return len(self.groups)

    def weights(self, unit: Tensor) -> Tensor:
        """The weights (S, K) of the components, at places (S, C)."""
        return unit.new_ones(len(unit), 1)

    def draw(self, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Return n independent points (n, N), and their components."""
        raise NotImplementedError

    def log_prob(self, x: Tensor, unit: Tensor) -> Tensor:
        """The log density (n,) of `draw`, against the inner volume."""
        raise NotImplementedError

    def stratified(
        self, unit: Tensor, n: int, random: Random, planned: Tensor | None = None
    ) -> Particles:
        """Return about n weighted points at one place (1, C), with as little noise as it can.

        Points are shared among components as at the place ``planned``, so that with the same seed,
        two nearby places get the same noise.
        """
        return Particles.equally_weighted(self.draw(n, unit, random)[0])

    def tail_draws(self, n: int, unit: Tensor, random: Random, widening: float) -> Tensor:
        """Up to n points from noise that is scaled by 1 + widening / sqrt(dim), if it can be."""
        return unit.new_empty(0, self.geometry.size)

    @property
    def is_trainable(self) -> bool:
        """Whether it has weights that a later fit can go on training."""
        return True

    def with_initial(self, draw: Callable[[int, Random], Tensor]) -> Flow:
        """The flow with the initial law, which a file does not hold, put back in."""
        return self

    def within(self: Self, region: Region | None) -> Self:
        """The flow, truncated to a region. Only a kind that can be fitted there reads it."""
        other = copy.copy(self)
        other.region = region
        return other

    @property
    def needs_functions(self) -> bool:
        """Whether its draws call some function of the user's, which a file does not hold."""
        return self.region is not None

    @property
    def is_truncated(self) -> bool:
        """Whether it reaches past a wall or a boundary, where its draws are made again."""
        return False

    def row_width(self, per_draw: bool) -> int:
        """The most numbers that one draw holds at a time. It sets the size of chunks.

        ``per_draw`` says that each draw has a place of its own.
        """
        raise NotImplementedError

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The settings and tensors that a file holds."""
        raise NotImplementedError

    @classmethod
    def restored(
        cls, geometry: Geometry, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> Flow:
        """Invert `saved`. The settings also hold the fit's ``end_time``."""
        raise NotImplementedError


class ComponentFlow(Flow):
    """A flow that picks one of K components, and maps Gaussian noise through it."""

    #: The fewest points of a row in `stratified`.
    min_row: int = 16

    @property
    def noise_size(self) -> int:
        raise NotImplementedError

    def map_noise(self, component: Tensor, unit: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map noise (G, m, noise_size) to points (G, m, N), and a mask of those that exist.

        Each of the G rows has its own component (G,) and place (G, C).
        """
        raise NotImplementedError

    def stratified(
        self, unit: Tensor, n: int, random: Random, planned: Tensor | None = None
    ) -> Particles:
        """Each component gets exactly its weight, and Sobol noise."""
        per_row = 2 ** round(math.log2(max(self.min_row, n // (2 * self.n_components - 1))))
        shares = self.weights(unit if planned is None else planned)[0]
        n_rows = (shares * n / per_row).round().long().clamp(min=1)
        rows = torch.repeat_interleave(n_rows)
        noise = SobolNormals(self.noise_size, per_row, random).draw(len(rows))
        x, found = self.map_noise(rows, unit.expand(len(rows), -1), noise)
        weights = (self.weights(unit)[0] / n_rows)[rows, None] * found
        return Particles.weighted(x.flatten(0, 1), weights.flatten())


def section(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The tensors of a file that are named ``prefix/name``, by name."""
    start = f"{prefix}/"
    return {key.removeprefix(start): t for key, t in tensors.items() if key.startswith(start)}


def no_conditions(like: Tensor) -> Tensor:
    """The one place (1, 0) of a flow that has no conditions."""
    return like.new_zeros(1, 0)


def pick_components(weights: Tensor, n: int, random: Random, *, even: bool = False) -> Tensor:
    """Draw a component for each of n points, from weights (1 or n, K).

    If ``even``, each gets its share as exactly as it can, and the draws are not independent.
    """
    count = weights.shape[1]
    if len(weights) > 1:
        return (weights.cumsum(1) < random.uniform(n, 1)).sum(1).clamp(max=count - 1)
    if count == 1:
        return torch.zeros(n, dtype=torch.long, device=weights.device)
    if even:
        return random.resample(weights[0], n)
    return random.choose(weights[0], n)


@dataclass
class RowGroups:
    """Draws gathered into G padded rows of one component each, so that products are batched."""

    #: (G,): the component of each row.
    component: Tensor
    #: The length m of every row.
    length: int
    #: (n,): each draw's place among the G m entries. None if they are the draws, in their order.
    places: Tensor | None = None

    @classmethod
    def singly(cls, component: Tensor) -> RowGroups:
        """Give each draw a row of its own."""
        return cls(component, length=1)

    @classmethod
    def of(cls, component: Tensor, count: int, *, rows_per_component: int = 8) -> RowGroups:
        """Group draws by their ``component`` (n,), which is one of ``count``.

        More ``rows_per_component`` waste less padding, and fewer multiply faster.
        """
        n = len(component)
        if count == 1:
            return cls(component[:1], length=n)
        length = max(1, n // (rows_per_component * count))
        n_draws = torch.bincount(component, minlength=count)
        n_rows = (n_draws + length - 1) // length
        padding = n_rows * length - n_draws
        padding_before = padding.cumsum(0) - padding
        ordered, order = component.to(torch.int16).sort(stable=True)
        places = torch.empty_like(order)
        places[order] = torch.arange(n, device=component.device) + padding_before[ordered.long()]
        return cls(torch.repeat_interleave(n_rows), length, places)

    def __len__(self) -> int:
        return len(self.component)

    def grouped(self, values: Tensor) -> Tensor:
        """Arrange the draws' values (n,) in rows (G, m), padded with zeros."""
        if self.places is not None:
            values = values.new_zeros(len(self) * self.length).index_copy(0, self.places, values)
        return values.reshape(-1, self.length)

    def ungrouped(self, values: Tensor) -> Tensor:
        """Pick the draws' values (n, ...) out of rows (G, m, ...)."""
        values = values.flatten(0, 1)
        return values if self.places is None else values.index_select(0, self.places)
