"""The settings of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._checks import positive_number, whole_number
from .._probes.bank import KINDS


@dataclass(frozen=True, kw_only=True)
class Training:
    """How a sampler is trained. The defaults suit most problems.

    Parameters
    ----------
    n_steps : int
        The most optimiser steps that will run. 0 leaves the generator at the pilot's start.
    tolerance : float
        Training stops once the estimated error, in standard deviations, is this small, or
        when it no longer falls. It is doubled for laws in time and families.
    batch_size : int
        Points a step, about. Fits with many modes, times or parameter values take more.
    learning_rate : float
        Adam's peak rate for the generator.
    width : int
        Units in each of the network's two hidden layers.
    n_test_functions : int
        Waves or harmonics, beside the polynomials of degree 1 and 2.
    test_functions : {"auto", "waves", "harmonics", "both"}
        Harmonics are zonal ones on spheres, and Fourier modes on tori.
    n_components : int or None
        Mixture components for each mode. None picks the fewest that resemble the pilot.
    pilot_effort : float
        Multiplies the pilot's particles and its patience.
    anchor : float
        Weight of the pilot's moments, for what the weak form barely sees. 0 turns it off.
    recipe : {"default", "paper"}
        Set by `Training.paper`.
    """

    n_steps: int = 6000
    tolerance: float = 0.01
    batch_size: int = 2048
    learning_rate: float = 0.02
    width: int = 48
    n_test_functions: int = 64
    test_functions: str = "auto"
    n_components: int | None = None
    pilot_effort: float = 1.0
    anchor: float = 1.0
    recipe: str = "default"

    def __post_init__(self) -> None:
        least = {"n_steps": 0, "batch_size": 2, "width": 1, "n_test_functions": 1}
        if self.n_components is not None:
            least["n_components"] = 1
        for name, minimum in least.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, minimum))
        for name in ("tolerance", "learning_rate", "pilot_effort", "anchor"):
            value = getattr(self, name)
            off = name == "anchor" and value == 0
            object.__setattr__(self, name, 0.0 if off else positive_number(value, name))
        for name, options in (("test_functions", KINDS), ("recipe", ("default", "paper"))):
            if getattr(self, name) not in options:
                raise ValueError(f"{name} must be one of {options}; got {getattr(self, name)!r}.")

    @classmethod
    def paper(cls, **changes: Any) -> Training:
        """Algorithm 1 and Table 1 of He and Cai (2026), with the corrected operator.

        It is here for comparison: it does not reach the right law, and the fit says so.
        """
        table = cls(
            n_steps=5000, batch_size=200, learning_rate=1e-3, width=32, n_test_functions=200
        )
        return replace(table, **{"recipe": "paper", **changes})
