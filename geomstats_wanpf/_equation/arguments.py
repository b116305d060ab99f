"""What the parts of an equation are built from, and what they are evaluated with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.calling.signatures import column_names
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._geometry.metrics import Metric


@dataclass(frozen=True)
class Arguments:
    """The user's arguments by name, with all that is needed to try the functions among them."""

    given: Mapping[str, Any]
    metric: Metric
    box: Box
    budget: Budget
    #: Points (n, N) to try functions on, and a row of `Inputs.with_means` for each.
    trial: tuple[Tensor, Tensor]
    #: The shape of each named mean.
    mean_shapes: dict[str, tuple[int, ...]]

    def function(
        self, name: str, shape: tuple[int, ...] | None, wall: float | None = None
    ) -> PointFunction | None:
        """Check and wrap the function of this name, if there is one. See `PointFunction`."""
        if self.given.get(name) is None:
            return None
        return PointFunction(
            self.given[name],
            role=name,
            shape=shape,
            geometry=self.metric.geometry,
            names=column_names(self.box.names, self.mean_shapes),
            trial=self.trial,
            budget=self.budget,
            wall=wall,
            shapes=self.mean_shapes,
        )


@dataclass
class Inputs:
    """What the coefficients depend on beside the point: time, parameters and the law's means."""

    #: (1 or B, C): the time, if there is one, and then the parameters.
    conditions: Tensor
    box: Box
    means: Means | None

    def for_rows(self, rows: Tensor | slice) -> Inputs:
        return (
            self if len(self.conditions) == 1 else replace(self, conditions=self.conditions[rows])
        )

    def repeated(self, count: int) -> Inputs:
        """For points of which each has been repeated so many times."""
        if len(self.conditions) == 1:
            return self
        return replace(self, conditions=self.conditions.repeat_interleave(count, 0))

    @cached_property
    def mean_values(self) -> Tensor:
        """The means (1 or B, entries) under these conditions."""
        if self.means is None:
            return self.conditions[:, :0]
        return self.means(self.box.to_unit(self.conditions))

    @cached_property
    def with_means(self) -> Tensor:
        """The conditions as users' functions get them, with the named means at their end."""
        if self.means is None or not self.means.shapes:
            return self.conditions
        named = self.mean_values[:, : self.means.n_named]
        return torch.cat([self.conditions, named.expand(len(self.conditions), -1)], 1)
