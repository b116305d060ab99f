"""The bias of the integrator's steps, from paths that share their noise with halved steps."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


class Halves(Increments):
    """Drives halved steps of n paths and their n twins, and of any further copies of all those.

    A twin gets the two halves of each step in the other order. The mean of the two then differs
    from the whole step only in second order (Giles and Szpruch 2014).
    """

    def __init__(self, n: int, random: Random, drawn: list[Tensor]) -> None:
        super().__init__(random)
        self._n = n
        #: The numbers (2, n, width) of each whole step. Those that are here already are used again.
        self._drawn = drawn
        self._count = 0

    def normal(self, x: Tensor, width: int) -> Tensor:
        index, half = divmod(self._count, 2)
        self._count += 1
        if index == len(self._drawn):
            self._drawn.append(self.random.normal(2, self._n, width))
        both = self._drawn[index]
        return (both.flip(0) if half else both).flatten(0, 1).repeat(len(x) // (2 * self._n), 1)

    def bend(self, x: Tensor, width: int) -> Tensor:
        bend = self.random.normal(self._n, width)
        return torch.cat([bend, -bend]).repeat(len(x) // (2 * self._n), 1)


class Wholes(Increments):
    """Drives whole steps by the sums of the halves that were ``drawn``."""

    def __init__(self, random: Random, drawn: list[Tensor]) -> None:
        super().__init__(random)
        self._waiting = deque(drawn)
        self._halves = drawn[0]

    def normal(self, x: Tensor, width: int) -> Tensor:
        self._halves = self._waiting.popleft()
        return (self._halves.sum(0) / math.sqrt(2)).repeat(2, 1)

    def bend(self, x: Tensor, width: int) -> Tensor:
        return ((self._halves - self._halves.flip(0)) / math.sqrt(2)).flatten(0, 1)


@dataclass(frozen=True)
class Bias:
    """For each of some observables, the bias of its mean and the noise of that, in deviations."""

    values: Tensor
    noise: Tensor

    def beyond_noise(self, n_errors: float) -> float:
        """The largest bias that is left when so many standard errors are taken off."""
        return float((self.values.abs() - n_errors * self.noise).max().clamp(min=0))


@dataclass(frozen=True)
class Probes:
    """n paths (2 n, N) that take doubled steps, followed by their twins."""

    x: Tensor
    #: The same paths, had none of their steps been doubled. None if nobody asks.
    fine: Tensor | None
    #: (J,): how large each feature has been, or how far it has moved.
    extents: Tensor | float = 0.0


@dataclass(frozen=True)
class Trial:
    """What a run has done to the probes."""

    probes: Probes
    #: The bias that it adds.
    local: Bias
    #: The bias that all the runs so far have left.
    total: Bias | None
    #: The root mean square of single paths' gaps, in deviations.
    path_gap: float
    #: How far the points have moved, in deviations.
    movement: float


class StepDoubling:
    """Compares steps with doubled ones, on probes that have the conditions (1 or 2 n, C).

    The *features* of a point are its coordinates, its drift, its noise's variances and its margins.
    Those show narrow wells, stiff directions, fine structure and walls. Each is scaled by its gap
    between neighbouring probes, so that no result depends on units. The observables are the scaled
    features, with their sines and cosines, and bumps on any narrow cores.
    """

    #: The most coordinates that are features.
    n_coordinates: int = 24
    #: One path's gap counts for this many deviations at most.
    widest_gap: float = 2.0
    #: A deviation counts as at least this share of a feature's extent, since paths may have none.
    least_share: float = 1e-4
    #: The same, as a share of the coordinate's own size, whose rounding would show.
    rounding: float = 1e-9
    #: Probes are spread around an axis once their gaps are this share of those at random angles.
    even_share: float = 0.95
    #: The changes of a drift or a noise count for little if they move a point by less than this
    #: many deviations.
    least_effect: float = 1e-2
    #: A feature has a core if its scale is over this multiple of its median gap. No core counts as
    #: narrower than by the second.
    core_ratios: tuple[float, float] = (2.0, 16.0)

    def __init__(self, equation: Equation, conditions: Tensor, random: Random) -> None:
        self._equation = replace(equation, noise=equation.noise.continuous_twin())
        self._conditions = conditions
        self._random = random
        self._chosen = random.permutation(equation.geometry.size)[: self.n_coordinates]
        #: Steps have this share of their gap from doubled steps as their bias.
        self._richardson = 1 / (2**equation.weak_order - 1)
        #: Interacting particles read their means from their batch, so each set needs its own.
        self._interact = equation.mean_field is not None and equation.box.has_time

    def _forget_phase(self, x: Tensor) -> None:
        """Leave out a fast rotation, if the probes are spread evenly around its axis.

        Its phase then shows in no mean, however wrong it is on each path.
        """
        rotation = self._equation.rotation
        if rotation is None or self._equation.omits_rotation:
            return
        turned = rotation.turned(x[1::2], 2 * torch.pi * self._random.uniform(len(x) // 2, 1))
        gaps = [float((x[::2] - y).norm(dim=1).mean()) for y in (x[1::2], turned)]
        if gaps[0] + self.rounding >= self.even_share * gaps[1]:
            self._equation = self._equation.without_rotation()

    def _batches(self, sets: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
        conditions = self._conditions
        if self._interact:
            return [(x, conditions) for x in sets]
        return [(torch.cat(sets), conditions.repeat(len(sets) if len(conditions) > 1 else 1, 1))]

    def _features(self, sets: list[Tensor], time: float) -> Tensor:
        """Return (sets, 2 n, J)."""
        equation = self._equation
        integrator = Integrator(equation, Increments(self._random))
        rows = []
        for x, conditions in self._batches(sets):
            columns = [x]
            if equation.has_force:
                columns.append(integrator.drift(x, conditions, time))
            if equation.noise.functions:
                inputs = integrator.inputs_at(x, conditions, time)
                columns.append(equation.noise.coordinate_variances(x, inputs))
            features = torch.stack(columns, 1)[..., self._chosen].flatten(1)
            if equation.boundary.revises_steps:
                margins = equation.boundary.margins(x, integrator.at(conditions, time))
                features = torch.cat([features, margins[:, : self.n_coordinates]], 1)
            rows.append(features)
        return torch.cat(rows).unflatten(0, (len(sets), -1))

    def _scales(self, features: Tensor, extents: Tensor, duration: float) -> Tensor:
        gaps = (features[::2] - features[1::2]).abs().mean(0) * math.sqrt(math.pi) / 2
        sizes = features.abs().amax(0)
        scales = gaps.maximum(self.least_share * extents + self.rounding * sizes).clamp(min=1e-300)
        count = len(self._chosen)
        geometry = self._equation.geometry
        is_bounded = ~torch.isin(self._chosen, geometry.free.to(self._chosen))
        scales[:count] += self.rounding * geometry.length * is_bounded
        if self._equation.has_force:
            scales[count : 2 * count] += self.least_effect * scales[:count] / duration
        if self._equation.noise.functions:
            own = slice(
                count * (1 + self._equation.has_force), count * (2 + self._equation.has_force)
            )
            scales[own] += self.least_effect * (sizes[own] + scales[:count] ** 2 / duration)
        return scales

    def _gaps_in_cores(self, coarse: Tensor, fine: Tensor) -> Tensor:
        """Those of two bumps at the median of each feature whose tail hides a narrow core."""
        least, most = self.core_ratios
        ratios = (1 / (fine[::2] - fine[1::2]).abs().median(0).values).clamp(max=most)

        def bumps(features: Tensor) -> Tensor:
            z = (ratios * features).clamp(-10, 10)
            return 3 * (-z * z / 2).exp().repeat(1, 2) * torch.cat([torch.ones_like(z), z], 1)

        return (bumps(coarse) - bumps(fine)) * (ratios > least).repeat(2)

    def _bias(self, coarse: Tensor, fine: Tensor) -> Bias:
        """From scaled features (2 n, J)."""
        linear = (coarse - fine).clamp(-self.widest_gap, self.widest_gap)
        waves = [2 * (wave(coarse) - wave(fine)) for wave in (torch.sin, torch.cos)]
        columns = torch.cat([linear, *waves, self._gaps_in_cores(coarse, fine)], 1)
        gaps = self._richardson * columns.unflatten(0, (2, -1)).mean(0)
        return Bias(gaps.mean(0), gaps.std(0) / math.sqrt(len(gaps)))

    @torch.no_grad()
    def trial(self, probes: Probes, run: Run) -> Trial:
        """Judge a run with an even number of steps, by one with half as many."""
        self._forget_phase(probes.x)
        drawn: list[Tensor] = []
        n = len(probes.x) // 2
        starts = [probes.x] if probes.fine is None else [probes.x, probes.fine]
        fine = torch.cat(
            [
                Integrator(self._equation, Halves(n, self._random, drawn)).follow(*batch, run)
                for batch in self._batches(starts)
            ]
        ).split(2 * n)
        integrator = Integrator(self._equation, Wholes(self._random, drawn))
        coarse = integrator.follow(
            probes.x, self._conditions, replace(run, n_steps=run.n_steps // 2)
        )

        features = self._features([probes.x, coarse, *fine], run.stop)
        moves = (features[1:3] - features[0]).abs().mean(1).amax(0)
        extents = moves.clamp(min=probes.extents)
        scales = self._scales(features[2], extents, run.stop - run.start)
        scaled = (features[1:] - features[2].median(0).values) / scales
        gaps = torch.cat([scaled[0] - scaled[1], self._gaps_in_cores(scaled[0], scaled[1])], 1)
        return Trial(
            Probes(coarse, None if probes.fine is None else fine[1], extents),
            local=self._bias(scaled[0], scaled[1]),
            total=None if probes.fine is None else self._bias(scaled[0], scaled[2]),
            path_gap=float(gaps.clamp(-1, 1).square().mean(0).max().sqrt()),
            movement=float((moves / scales).max()),
        )
