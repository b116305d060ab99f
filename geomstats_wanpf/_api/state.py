"""What a fitted sampler holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._data.density.fitting import DensityReport
from geomstats_wanpf._equation.building import why_not_gibbs
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._errors import ConvergenceWarning, NotGibbsError
from geomstats_wanpf._flows.stack import Stack
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._montecarlo.sde.initial import Initial
from geomstats_wanpf._random import Random, Stream
from geomstats_wanpf._solvers.emulation.emulator import Emulator
from geomstats_wanpf._solvers.solution.correction import Correction
from geomstats_wanpf._solvers.solution.family_normalizer import LogZ
from geomstats_wanpf._solvers.solution.importance_correction import ImportanceCorrection
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.table import solve


@dataclass(kw_only=True)
class BaseState:
    """What every fit leaves. It does not follow later changes to the arguments.

    Several methods refuse a request that this state cannot meet. Their argument ``feature`` names
    the request, as the subject of the error's sentence.
    """

    #: The sampler's arguments, as they were when it was fitted or loaded.
    arguments: dict[str, Any]
    metric: Metric
    box: Box
    device: torch.device
    #: Seeds the work that is put off until it is asked for, such as a correction or log Z.
    seed: int
    #: The functions' values at some points, by which `load` recognises them.
    fingerprints: dict[str, Tensor]
    #: None on a loaded sampler that lacks some of the equation's functions.
    equation: Equation | None = None
    initial: Initial | None = None
    #: The names of the functions that the fit had, and that `load` was not given.
    missing: tuple[str, ...] = ()
    #: The names of any absorbing regions.
    names: tuple[str, ...] = ()
    #: Seeds the draws that are given no seed. That of a loaded sampler is new.
    stream: Stream = field(default_factory=Stream)

    @property
    def missing_from_equation(self) -> list[str]:
        """The missing functions, other than the initial law."""
        return [name for name in self.missing if name != "initial"]

    def require(self, feature: str, names: tuple[str, ...] | None = None) -> None:
        """Refuse if a function is missing: one of ``names``, or by default of the equation."""
        if names is None:
            lacking = self.missing_from_equation
        else:
            lacking = [name for name in self.missing if name in names]
        if lacking:
            arguments = ", ".join(f"{name}=..." for name in lacking)
            raise ValueError(
                f"{feature} needs your {' and '.join(lacking)}, which files do not hold. Load the "
                f"sampler with load(path, {arguments})."
            )

    def require_equation(self, feature: str) -> Equation:
        """Return the equation, or refuse if one of its functions is missing."""
        self.require(feature)
        if self.equation is None:
            raise RuntimeError("A sampler with all of its functions has an equation.")
        return self.equation


@dataclass(kw_only=True)
class State(BaseState):
    """That of a sampler."""

    solution: Solution
    history: dict[str, np.ndarray]
    #: log Z as users are given it, once it has been asked for.
    normalizer: LogZ | None = None
    #: What corrects the draws in place of the user's functions. `save` trains it.
    emulator: Emulator | None = None
    #: Whether that training is done, even if the cap on evaluations left no emulator.
    was_emulated: bool = False
    #: Whether a smooth density has been sought for `log_prob`, even if none was found.
    was_density_sought: bool = False
    #: The last slow modes that were found. Files do not hold them.
    relaxation: Any = None

    @property
    def not_gibbs_because(self) -> str | None:
        """Why the density is not known up to a constant, or None for a Gibbs law.

        Only the presence of each function counts, so a sampler that lacks some can tell too.
        """
        given = {**self.arguments, **dict.fromkeys(self.missing, "not loaded")}
        return why_not_gibbs(given, self.box.has_time)

    def require_gibbs(self, feature: str) -> Equation:
        """Like `require_equation`, and refuse any law that is not a Gibbs law."""
        reason = self.not_gibbs_because
        if reason:
            raise NotGibbsError(
                f"{feature} needs a Gibbs law, whose density is known up to a constant, but this "
                f"equation has {reason}. Use plain draws, log_prob or expectation; report_ says "
                "how accurate they are."
            )
        return self.require_equation(feature)

    def corrected_equation(self, feature: str) -> Equation:
        """Return the equation by which draws are corrected, or refuse if they cannot be."""
        equation = self.solution.equation_to_correct_by(self.equation, self.metric)
        if equation is not None:
            return equation
        if self.solution.correction is not None:
            self.require(feature)
        return self.require_gibbs(feature)

    @property
    def can_correct(self) -> bool:
        """Whether the functions that a correction would call are at hand."""
        correction = self.solution.correction
        return self.equation is not None or (correction is not None and correction.knows_law)

    def ensure_correction(self, feature: str) -> Solution:
        """Return the solution, after making and keeping its correction if it has none yet.

        A Gibbs law has none if its fit was cut short, or if it was read from format 1.
        """
        if self.solution.correction is None:
            self.solution = self.solution.with_correction(self._late_correction(feature))
        return self.solution

    def _late_correction(self, feature: str) -> Correction:
        equation = self.require_gibbs(feature)
        random = Random(self.seed, self.device)
        mixture = self.solution.mixture
        if mixture is not None:
            rough = self.solution.report.rough
            with torch.no_grad():
                return ImportanceCorrection.measured(equation, mixture, random, rough=rough)

        # This flow cannot propose points for importance sampling, so another is fitted to do so.
        stand_in = solve(equation, Context(random, equation.budget), self.solution)
        problems = " ".join(stand_in.report.problems)
        if not stand_in.report.converged:
            warn_user(problems, ConvergenceWarning)
        if stand_in.correction is None:
            raise RuntimeError(problems)
        return stand_in.correction


@dataclass(kw_only=True)
class DensityState(BaseState):
    """That of a density which was fitted to data."""

    stack: Stack
    report: DensityReport

    def whole_stack(self, feature: str) -> Stack:
        """Return the density, or refuse if it was loaded without its symmetry."""
        self.require(feature)
        return self.stack

    @staticmethod
    @torch.no_grad()
    def fingerprints_of(stack: Stack, x: Tensor) -> dict[str, Tensor]:
        """The orbits of some points, by which `load` recognises the symmetry."""
        return {"points": x, "symmetry": stack.group(x).images.sort(1).values}
