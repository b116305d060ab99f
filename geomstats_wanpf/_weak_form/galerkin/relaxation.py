"""The slowest rates of a steady law, by the Galerkin method on a quadrature around it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.features import Features, Sigmoids, count_directions
from geomstats_wanpf._weak_form.galerkin.feedback import Feedback
from geomstats_wanpf._weak_form.galerkin.newton import GalerkinNewton
from geomstats_wanpf._weak_form.galerkin.slow_modes import Combinations, SlowModes
from geomstats_wanpf._weak_form.galerkin.spectrum import (
    Spectrum,
    linearised_spectrum,
)
from geomstats_wanpf._weak_form.galerkin.system import System


@dataclass(frozen=True)
class RatesByQuadrature:
    """The spectrum of the linearised Galerkin system, on points around a ``flow`` for the law.

    The points lie everywhere, so a barrier counts however high it is. A slow mode is flat in each
    well and steps between them, which waves fit badly. So sigmoids of the slowest modes are added
    to the features, and the spectrum is found again.
    """

    equation: Equation
    flow: Mixture
    at: Tensor
    random: Random
    #: The rounds in which sigmoids are added, and the slowest modes that get them in each.
    n_refinements: int = 2
    n_refined_modes: int = 4
    #: A mode's range leaves out this mass at each end.
    rare_mass: float = 1e-4
    #: Sigmoids are centred at these shares of that range, ...
    centres: tuple[float, ...] = (0.25, 0.5, 0.75)
    #: ... and their arguments change by these amounts across it.
    steepnesses: tuple[float, ...] = (4.0, 10.0)
    #: The last round has up to this many times the points. Slow modes fit the gaps between too few
    #: points, which makes their rates too low.
    max_growth: int = 8
    #: The points that standardise the modes.
    n_scaling: int = 4096

    def __call__(self, n_waves: int, k: int) -> SlowModes:
        solver = GalerkinNewton(
            self.equation, self.at, self.random, near=self.flow, n_waves=n_waves
        )
        solver.solve_frozen()
        solver.calibrates = False
        solver.renew()
        spectrum, masses = self._at_rest(solver)
        earlier = spectrum
        # With jumps, L f is known for harmonics alone.
        for index in range(0 if self.equation.noise.has_jumps else self.n_refinements):
            if index == self.n_refinements - 1:
                n_entries = len(solver.points) * count_directions(self.equation) * n_waves
                solver.block_size *= max(1, min(self.max_growth, solver.max_entries // n_entries))
            solver.renew(self._refined(solver.trial.features, spectrum, solver.points.x, masses))
            earlier = spectrum
            spectrum, masses = self._at_rest(solver)
        # Rates fall as features are refined, and may have as far to go as they last went.
        changes = (spectrum.rates[:, None] - earlier.rates).abs().amin(1)
        x = solver.points.x[self.random.resample(masses, self.n_scaling)]
        functions = Combinations.standardised(solver.trial.features, spectrum.duals, x)
        return SlowModes(spectrum.rates, spectrum.errors.hypot(changes), functions)

    def _at_rest(self, solver: GalerkinNewton) -> tuple[Spectrum, Tensor]:
        """Bring the law to rest. Return its spectrum, and the masses (n,) of the points."""
        solver.solve_frozen()
        # Any weight that is spread evenly over the points would bridge the barriers.
        system = System(solver.trial, solver.points, self.random, tail_share=0.0)
        spectrum = linearised_spectrum(Feedback(system.linearised(solver.trial)))
        return spectrum, system.pooled_masses(solver.trial)

    def _refined(
        self, features: Features, spectrum: Spectrum, x: Tensor, masses: Tensor
    ) -> Features:
        """Add sigmoids of the slowest modes. A conjugate pair gives two real functions."""
        slowest = spectrum.modes[:, : self.n_refined_modes]
        modes = slowest.real + slowest.imag
        values, order = (features(x) @ modes).sort(0)
        below = masses[order].cumsum(0)

        def quantile(level: float) -> Tensor:
            return values.gather(0, (below < level).sum(0)[None])[0]

        low = quantile(self.rare_mass)
        high = quantile(1 - self.rare_mass)
        unwhitened = modes if features.whitener is None else features.whitener @ modes
        columns = []
        shifts = []
        for steepness in self.steepnesses:
            slope = steepness / (high - low)
            for centre in self.centres:
                columns.append(unwhitened * slope)
                shifts.append(-slope * low.lerp(high, centre))
        layer = Sigmoids(torch.cat(columns, 1), torch.cat(shifts))
        return replace(features, sigmoids=(*features.sigmoids, layer), whitener=None)
