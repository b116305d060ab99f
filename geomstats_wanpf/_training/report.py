"""The verdict on a fit."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field

#: A fit is trusted up to this estimated error, in standard deviations.
ERROR_LIMIT = 0.03


@dataclass(frozen=True)
class Mode:
    """A region that the pilot's particles seldom leave.

    Attributes
    ----------
    weight, weight_error : float
        Its probability, and the standard error of that. The error is infinite if unknown.
    centre : tuple of float
        A typical point, flattened.
    """

    weight: float
    weight_error: float
    centre: tuple[float, ...]


@dataclass(frozen=True)
class Report:
    """What particles and test functions that training never saw say about a fit.

    Attributes
    ----------
    converged : bool
        Whether the fit can be trusted. If not, `fit` raised a `ConvergenceWarning`.
    error : float
        The estimated worst error of a mean, in standard deviations of its observable.
    resolution : float
        The check's own noise, in the same unit. `error` is never given as less.
    observable : str
        The kind of observable that is worst.
    worst_at : dict
        The time and parameter values where the error is worst; empty for one steady law.
    checks : tuple of (dict, float)
        Every place that was checked, with its error.
    modes : tuple of Mode
        The modes, heaviest first. For a family, those at the middle of its box.
    problems : tuple of str
        What is wrong, and what to change.
    n_steps : int
        Optimiser steps taken.
    numerical_derivatives : tuple of str
        The arguments that were differentiated by finite differences.
    """

    converged: bool = False
    error: float = math.inf
    resolution: float = math.inf
    observable: str = ""
    worst_at: dict[str, float] = field(default_factory=dict)
    checks: tuple[tuple[dict[str, float], float], ...] = ()
    modes: tuple[Mode, ...] = ()
    problems: tuple[str, ...] = ()
    n_steps: int = 0
    numerical_derivatives: tuple[str, ...] = ()

    @property
    def verdict(self) -> str:
        return "converged" if self.converged else "not converged"

    def __str__(self) -> str:
        lines = [f"Verdict: {self.verdict}, after {self.n_steps} steps."]
        if math.isfinite(self.resolution):
            lines.append(
                f"Estimated error: {self.error:.3f} standard deviations (limit {ERROR_LIMIT}, "
                f"resolution {self.resolution:.3f})."
            )
        if self.worst_at:
            lines.append(f"Worst of {len(self.checks)} places checked: {place(self.worst_at)}.")
        if self.modes:
            weights = ", ".join(f"{m.weight:.4f} +/- {m.weight_error:.1g}" for m in self.modes[:8])
            more = ", ..." if len(self.modes) > 8 else ""
            lines.append(
                f"Modes: {len(self.modes)}"
                + (f", of weight {weights}{more}." if self.modes[1:] else ".")
            )
        if self.numerical_derivatives:
            lines.append(
                f"Numerical derivatives were used for: {', '.join(self.numerical_derivatives)}."
            )
        lines += [f"Problem: {problem}" for problem in self.problems]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def place(conditions: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in conditions.items())
