"""The verdict on estimated unknowns."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from geomstats_wanpf._data.inference.identification import Unseen
from geomstats_wanpf._data.inference.inference import ModelTest
from geomstats_wanpf._data.inference.unknowns import Unknowns

#: A model is called rejected at this level, and a fit warns at the second, stricter one.
TEST_LEVEL = 0.05
WARNING_LEVEL = 1e-3


@dataclass(frozen=True)
class EstimatorReport:
    """Whether estimated unknowns can be trusted, and whether their model fits the data.

    Attributes
    ----------
    converged : bool
        Whether the estimates can be trusted. If not, ``fit`` raised a `ConvergenceWarning`.
    problems : tuple of str
        What is wrong, and what to change.
    notes : tuple of str
        What the estimates take for granted. ``fit`` gave each as a plain warning.
    p_value : float
        That of the test of the model: the chance of so large a misfit if the model is right. It is
        NaN if there were too few data for any equation to spare.
    statistic : float
        That misfit, Hansen's J less its excess from skewness. Under the model it has a
        chi-squared law.
    degrees_of_freedom : int
        Those of that law: the equations beyond those that the unknowns use up.
    unidentified : tuple of str
        The unknowns that the data do not determine, in some entry at least.
    redundant : tuple of str
        The arrays of which some combination of entries has no effect on the equation. That
        combination is not estimated. If it is linear, it is left as in the first guess.
    labels : tuple of str
        The name of each row of ``covariance_``, such as ``"A[0, 1]"``.
    method : str
        ``"snapshot"`` or ``"tracks"``.
    n_observations : int
        The points, or the transitions, that were used.
    n_equations : int
        The estimating equations that the estimates rest on.
    n_breaks : int
        For tracks, the transitions that were too long to follow, and were left out.
    step_bias : float
        For tracks, the estimated bias from the steps of the simulation, in standard errors.
    """

    converged: bool
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    p_value: float
    statistic: float
    degrees_of_freedom: int
    unidentified: tuple[str, ...]
    redundant: tuple[str, ...]
    labels: tuple[str, ...]
    method: str
    n_observations: int
    n_equations: int
    n_breaks: int = 0
    step_bias: float = 0.0

    @property
    def rejected(self) -> bool:
        """Whether the test rejects the model at the level of 5%."""
        return self.p_value < TEST_LEVEL

    def __str__(self) -> str:
        what = "points of a steady law" if self.method == "snapshot" else "transitions"
        test = "none, as no equation is to spare."
        if self.degrees_of_freedom:
            test = (
                f"{'rejected' if self.rejected else 'not rejected'} at 5% (p = {self.p_value:.2g}; "
                f"J = {self.statistic:.1f} on {self.degrees_of_freedom} degrees of freedom)."
            )
        lines = [
            f"Verdict: {'converged' if self.converged else 'not converged'}, from "
            f"{self.n_equations} equations on {self.n_observations:,} {what}.",
            f"Test of the model: {test}",
        ]
        if self.method == "tracks":
            lines.append(f"Bias from the simulation's steps: {self.step_bias:.2f} standard errors.")
        if self.n_breaks:
            lines.append(f"Left out, as too long to follow: {self.n_breaks:,} transition(s).")
        lines += self.notes
        lines += [f"Problem: {problem}" for problem in self.problems]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def _listed(words: Sequence[str], *, most: int = 6) -> str:
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def marked(words: Sequence[str], mask: Tensor) -> tuple[str, ...]:
    """The distinct words at the places that the mask has."""
    return tuple(
        dict.fromkeys(word for word, is_in in zip(words, mask.tolist(), strict=True) if is_in)
    )


def redundancy_note(names: Sequence[str]) -> str:
    return (
        f"Some combinations of the entries of {_listed(names)} have no effect on the equation, as "
        "the antisymmetric part of a quadratic form has none. They are not estimated, and the "
        "standard errors take them as fixed."
    )


def aliasing_note(angle: float) -> str:
    return (
        f"The fitted drift turns by about {angle:.1f} radians from each point to the next. With "
        "gaps so even, a rotation by whole turns more or less, in either direction, may fit as "
        "well. Start from a guess near the true rate, or observe at uneven or shorter gaps."
    )


def identification_problem(unknowns: Unknowns, unseen: Unseen) -> str:
    held = _listed(marked(unknowns.labels, unseen.held))
    involved = _listed(marked(unknowns.labels, unseen.undetermined))
    if unseen.is_time_scale:
        why = "A steady law does not show the scale of time, only ratios of drift to noise."
        mend = "Fix the noise, or give tracks with times."
    else:
        why = "Some change of them has no effect that stands out from the data's noise."
        mend = (
            "Fix some of them, start from another guess, or give more data, or tracks. An unknown "
            "that places a kink, as in abs(x - m), is seen only if you smooth the kink."
        )
    return (
        f"The data cannot identify {involved}. {why} Their standard errors are infinite, and their "
        f"values hold only given that {held} stayed at the first guess. {mend}"
    )


def misfit_problem(test: ModelTest) -> str:
    p_value = f"p = {test.p_value:.1g}" if test.p_value > math.ulp(1.0) else "p < 1e-15"
    return (
        f"The data reject this model ({p_value}), so the estimates and their standard errors need "
        "not mean what the model says. Add what it lacks. If it is not linear in its unknowns, "
        "another first guess may also lead to a better fit."
    )
