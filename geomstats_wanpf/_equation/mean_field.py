"""What a McKean-Vlasov equation reads from its own law: named means, and a pair potential."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._complex import users_shape
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._equation.conditions import TIME, Box
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._equation.pairs import Landmarks, PairPotential
from geomstats_wanpf._geometry.backend import read_stored
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._spline import Spline


@dataclass(frozen=True)
class Means:
    """The named means, flattened, and then the weights of any landmarks; over the unit box."""

    shapes: dict[str, tuple[int, ...]]
    #: (the spline's size, entries)
    table: Tensor
    landmarks: Landmarks | None = None
    spline: Spline = field(default_factory=lambda: Spline([]))

    @property
    def n_named(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def __call__(self, unit: Tensor) -> Tensor:
        """Return (1 or n, entries), at places (1 or n, C)."""
        if not self.spline.intervals:
            return self.table
        which: Tensor | slice = slice(None)
        if not unit.requires_grad:
            unit, which = unit.unique_consecutive(dim=0, return_inverse=True)
        index, weights = self.spline.local(unit)
        return (weights[:, None] @ self.table[index])[:, 0][which]

    def fixed_at(self, values: Tensor) -> Means:
        """The same values (entries,) under all conditions."""
        return Means(self.shapes, values[None], self.landmarks)

    def overwritten(self, named: Mapping[str, Tensor]) -> Means:
        table = self.table.clone()
        for name, part in self.by_name(table).items():
            part.copy_(named.get(name, part))
        return replace(self, table=table)

    def by_name(self, values: Tensor) -> dict[str, Tensor]:
        """Cut values (..., entries) into the named means."""
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        parts = zip(self.shapes.items(), values[..., : self.n_named].split(sizes, -1), strict=True)
        return {name: part.reshape((*part.shape[:-1], *shape)) for (name, shape), part in parts}


class MeanField:
    """The observables whose means the coefficients take, and any pair potential W(x, y)."""

    #: The most entries of all the means together. Each is an unknown of a dense solve.
    max_entries: int = 1024
    #: The share of all the trial points in a law that lies mostly at one of them. One point alone
    #: would give means, such as a variance of zero, that no smooth law has.
    disorder: float = 0.1
    #: The points whose observables are held at one time.
    chunk: int = 8192

    def __init__(
        self,
        given: Mapping[str, Any],
        geometry: Geometry,
        box: Box,
        trial: tuple[Tensor, Tensor],
        budget: Budget,
        *,
        is_gibbs: bool,
    ) -> None:
        self._geometry = geometry
        self._observables = {
            name: PointFunction(
                function,
                role=f"means[{name!r}]",
                shape=None,
                geometry=geometry,
                names=box.names,
                trial=trial,
                budget=budget,
                differentiated=False,
            )
            for name, function in _checked(given.get("means"), box).items()
        }
        self.shapes = {name: function.shape for name, function in self._observables.items()}
        count = sum(math.prod(shape) for shape in self.shapes.values())
        if count > self.max_entries:
            raise ValueError(
                f"means has {count:,} entries in all, past the limit of {self.max_entries:,}. Ask "
                "for the few that the equation needs, or write the coupling as an interaction."
            )
        self.pair = None
        if given.get("interaction") is not None:
            wall = math.inf if is_gibbs else None
            self.pair = PairPotential(given["interaction"], geometry, box, trial, budget, wall)

    def named(self, x: Tensor, conditions: Tensor) -> Tensor:
        """The observables (n, entries), flattened and side by side."""
        columns = [f(x, conditions).reshape(len(x), -1) for f in self._observables.values()]
        return torch.cat([x[:, :0], *columns], 1)

    def _observe(self, x: Tensor, conditions: Tensor, landmarks: Landmarks | None) -> Tensor:
        """The functions (n, entries) whose means under the law make up `Means`."""
        if self.pair is None or landmarks is None:
            return self.named(x, conditions)
        return torch.cat([self.named(x, conditions), self.pair.weights(x, landmarks)], 1)

    def mean_of(self, x: Tensor, conditions: Tensor, landmarks: Landmarks | None) -> Tensor:
        """The means (entries,) of equally weighted points."""
        sums = [self._observe(y, conditions, landmarks).sum(0) for y in x.split(self.chunk)]
        return torch.stack(sums).sum(0) / len(x)

    def plausible(self, x: Tensor, conditions: Tensor) -> Tensor:
        """For each point, the named means (n, entries) of some law that lies mostly there."""
        values = self.named(x, conditions)
        return values.lerp(values.mean(0), self.disorder)

    def ordered_means(self, x: Tensor, conditions: Tensor) -> Means:
        """The means of a law that lies mostly at the most central of the points."""
        row = int((x - x.mean(0)).norm(dim=1).argmin())
        values = self.plausible(x, conditions)[row, None]
        if self.pair is None:
            return Means(self.shapes, values)
        point = self._geometry.outward(x[row, None]).flatten(1)
        one = x.new_ones(1, 1)
        landmarks = Landmarks(point, point, conditions[:1], one)
        return Means(self.shapes, torch.cat([values, one], 1), landmarks)

    def moved_to(self, means: Means, landmarks: Landmarks | None) -> Means:
        """The same means, with the weights at which other landmarks give the same potential."""
        if self.pair is None or means.landmarks is None or landmarks is None:
            return means
        named, old = means.table.tensor_split([means.n_named], 1)
        new = old @ self.pair.weights(self._geometry.inward(means.landmarks.points), landmarks)
        return replace(means, table=torch.cat([named, new], 1), landmarks=landmarks)

    def fingerprints(self, x: Tensor, conditions: Tensor) -> dict[str, Tensor]:
        values = {"means": self.named(x, conditions)} if self.shapes else {}
        if self.pair is not None:
            values["interaction"] = self.pair.between(x, conditions, x.roll(1, 0))
        return values


def _checked(means: Any, box: Box) -> dict[str, Any]:
    """The observables, in order of name, so that the order of a user's dict does not matter."""
    if means is None:
        return {}
    if not isinstance(means, Mapping) or not means:
        raise ValueError(f"means must be like {{'m': lambda x: x}}; got {means!r}.")
    for name in means:
        if not isinstance(name, str) or not name.isidentifier() or name in (TIME, *box.names):
            raise ValueError(
                "The name of a mean must be an identifier other than 't' and the parameters' "
                f"names; got {name!r}."
            )
    return dict(sorted(means.items()))


def read_guess(guess: Any, shapes: dict[str, tuple[int, ...]], like: Tensor) -> dict[str, Tensor]:
    """Check the argument ``guess`` against the shapes of the named means."""
    if guess is None:
        return {}
    if not isinstance(guess, Mapping) or not guess:
        raise ValueError(f"guess must be like {{'m': [1.0, 0.0]}}; got {guess!r}.")
    found = {}
    for name, value in guess.items():
        if name not in shapes:
            raise ValueError(
                f"guess names {name!r}, but means has {list(shapes) or 'no names'}. Add its "
                "observable to means; beside an interaction, no function needs to take it."
            )
        try:
            found[name] = read_stored(value, shapes[name], like.device)
        except (TypeError, ValueError):
            found[name] = like.new_tensor(math.nan)
        if found[name].shape != shapes[name] or not found[name].isfinite().all():
            raise ValueError(
                f"guess[{name!r}] must be finite, and shaped {users_shape(shapes[name])} like "
                f"one value of its observable; got {value!r}."
            )
    return dict(sorted(found.items()))
