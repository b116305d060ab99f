"""The law of a first passage: its region and time, and a sample of its places."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._solvers.passage.time_law import TimeLaw


@dataclass(frozen=True)
class RegionLaw:
    """The chance of having ended in one region by t is ``ceiling`` times F(t), for a `TimeLaw`."""

    #: (1 or n,): its chance of ever ending there; or if that is unknown, the most that it can be.
    ceiling: Tensor
    times: TimeLaw
    #: (K,): the relative standard error of that chance, at each of the knots.
    errors: Tensor

    def probability(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their standard errors, at times (n,)."""
        y = self.times.odds_at(t.clamp(1e-300, 1e300).log())[0]
        value = self.ceiling * y.sigmoid() * (t > 0)
        knots = self.times.odds[0].detach().cpu()
        relative = y.new_tensor(np.interp(y.detach().cpu(), knots, self.errors.cpu()))
        # Before the first knot, only the probability there is known, as a bound.
        bound = (self.ceiling * knots[0].sigmoid()).detach() * (t > 0)
        errors = torch.where(y < knots[0], bound, relative * value.detach())
        # Nothing is known of a region that no path has reached.
        return value, torch.where(self.ceiling > 0, errors, 1.0)

    def log_density(self, t: Tensor) -> Tensor:
        return self.ceiling.log() + self.times.log_density(t)


@dataclass(frozen=True)
class Outcomes:
    """What is known of the passage from some start, at one set of parameters or at n."""

    regions: list[RegionLaw]
    #: (1 or n,)
    mean_time: Tensor
    mean_time_error: Tensor
    #: The time up to which that holds.
    horizon: float
    #: Why each region's law cannot be trusted; why none of it can; and why the mean time cannot.
    region_problems: tuple[str | None, ...]
    problem: str | None
    mean_problem: str | None

    def problems_of(self, is_asked: Iterable[bool]) -> tuple[str, ...]:
        """Those that bear on some of the regions."""
        return tuple(
            filter(None, [*itertools.compress(self.region_problems, is_asked), self.problem])
        )

    @property
    def problems(self) -> tuple[str, ...]:
        return self.problems_of(itertools.repeat(True))

    @property
    def problems_of_mean(self) -> tuple[str | None, ...]:
        return self.problem, self.mean_problem

    @property
    def error(self) -> float:
        """The worst relative standard error of a region's probability, or of the mean time."""
        errors = [float(region.errors[-1]) for region in self.regions]
        if self.horizon == math.inf and self.mean_problem is None:
            errors.append(float((self.mean_time_error / self.mean_time).max()))
        return max(errors)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {"mean_time": self.mean_time, "mean_time_error": self.mean_time_error}
        for index, region in enumerate(self.regions):
            table = torch.cat([region.times.log_times, region.times.odds, region.errors[None]])
            tensors |= {f"ceiling_{index}": region.ceiling, f"knots_{index}": table}
        names = ("horizon", "region_problems", "problem", "mean_problem")
        return {"n_regions": len(self.regions), **{n: getattr(self, n) for n in names}}, tensors

    @classmethod
    def restored(cls, saved: dict[str, Any], tensors: dict[str, Tensor]) -> Outcomes:
        regions = []
        for index in range(saved["n_regions"]):
            table = tensors[f"knots_{index}"]
            regions.append(
                RegionLaw(tensors[f"ceiling_{index}"], TimeLaw(table[:1], table[1:2]), table[2])
            )
        return cls(
            regions,
            tensors["mean_time"],
            tensors["mean_time_error"],
            saved["horizon"],
            tuple(saved["region_problems"]),
            saved["problem"],
            saved["mean_problem"],
        )


@dataclass(frozen=True)
class Exits:
    """What draws of the passage are made from, at one set of parameters."""

    #: (m, 3): the start, the stop and the steps of each run that plain paths can follow.
    schedule: Tensor
    #: Equally likely exits (k, N) within each region, in order of the region and then of the time.
    points: Tensor
    region: Tensor

    def runs(self) -> Iterator[Run]:
        """Those of the schedule, and then its last one again and again."""
        for start, stop, count in self.schedule.tolist():
            yield Run(start, stop, int(count))
        step = (stop - start) / count
        for index in itertools.count():
            yield Run(stop + 8 * step * index, stop + 8 * step * (index + 1), 8)

    def n_steps_to(self, time: float) -> float:
        start, stop, count = self.schedule.T
        shares = (time - start) / (stop - start)
        return float((count * shares.clamp(0, 1)).sum() + count[-1] * (shares[-1] - 1).clamp(min=0))

    def saved(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
