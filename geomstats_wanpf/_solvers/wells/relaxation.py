"""The slow modes of a law with wells: the hops between them, and then each one's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.wells.cores import Cores
from geomstats_wanpf._solvers.wells.escapes import Escapes
from geomstats_wanpf._solvers.wells.hopping import Hopping
from geomstats_wanpf._solvers.wells.shots import Shooter
from geomstats_wanpf._solvers.wells.transitions import Transitions
from geomstats_wanpf._solvers.wells.wells import Wells
from geomstats_wanpf._weak_form.galerkin.from_draws import RatesFromDraws
from geomstats_wanpf._weak_form.galerkin.slow_modes import Picked, SlowModes, compared


@dataclass(frozen=True)
class _BetweenWells:
    """A mode of the hops is the mean of its values (K, k) in the wells, by their committors."""

    wells: Wells
    cores: Cores
    values: Tensor
    seed: int

    def __call__(self, x: Tensor) -> Tensor:
        shooter = Shooter.among(self.wells, self.cores, Random(self.seed, x.device))
        return shooter.committors(x).to(self.values) @ self.values


@dataclass(frozen=True)
class _WithinWell:
    """A well's own modes are zero elsewhere."""

    wells: Wells
    well: int
    weight: float
    functions: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        is_inside = (self.wells.partition(x) == self.well)[:, None]
        return torch.where(is_inside, self.functions(x) / self.weight**0.5, 0.0)


@dataclass(frozen=True)
class WellRelaxation:
    wells: Wells
    #: That of the wells, but with any fast rotation.
    equation: Equation
    #: Whether the law is a Gibbs law.
    is_reversible: bool
    training: Training
    random: Random
    #: Short paths are trusted if they give every rate to within this share.
    trusted_error: float = 0.05
    #: A rate of hops is off by about this share of its product with the wells' relaxation time.
    memory_share: float = 0.4
    #: The points of each well's own modes, and the error in their log density.
    n_draws: int = 16384
    density_error: float = 0.01

    def _hopping(self, cores: Cores, anywhere: Tensor) -> Hopping | None:
        training = self.training
        if self.is_reversible and len(self.wells) <= Escapes.max_wells:
            found = Transitions(self.wells, cores, training.tolerance, self.random).hopping(
                anywhere
            )
            if found is not None:
                rates, errors, _ = found.spectrum()
                if (errors < self.trusted_error * rates.real).all():
                    return found
        escapes = Escapes(self.wells, cores, training.tolerance, training.pilot_effort, self.random)
        return escapes.hopping()

    def _within(self, well: int, weight: float, k: int) -> SlowModes:
        wells = self.wells
        x = wells.draws(well, self.n_draws, self.random)
        settings = (self.is_reversible, self.density_error)
        modes = compared(RatesFromDraws(self.equation, x, wells.at, self.random, *settings), k)
        return replace(modes, functions=_WithinWell(wells, well, weight, modes.functions))

    def modes(self, k: int, anywhere: Tensor) -> SlowModes | None:
        """The k slowest. None if the hops could not be measured."""
        wells = self.wells
        cores = Cores(wells, self.random)
        hopping = self._hopping(cores, anywhere)
        if hopping is None:
            return None
        rates, errors, values = hopping.spectrum()
        errors = errors.hypot(self.memory_share * wells.relaxation_time * rates.abs().square())
        between = _BetweenWells(wells, cores, values, self.random.seed())
        parts = [SlowModes(rates, errors, Picked([between], torch.arange(len(rates))))]
        if k > len(rates):
            for well, weight in enumerate(hopping.weights()[0].tolist()):
                own = self._within(well, weight, k - len(rates))
                # Hops end a well's own modes too.
                parts.append(replace(own, errors=own.errors.hypot(rates.abs().max())))
        return SlowModes.joined(parts).first(k)
