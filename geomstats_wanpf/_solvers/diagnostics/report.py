"""The verdict on a fit."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass, field

from torch import Tensor

from geomstats_wanpf._geometry.geometry import Geometry

#: A fit is trusted up to this estimated error, in standard deviations.
ERROR_LIMIT = 0.03
#: `log_prob` warns past this root mean square error, and `current` past this relative one.
DENSITY_LIMIT = 0.1
CURRENT_LIMIT = 0.05


@dataclass(frozen=True)
class Mode:
    """A region of the law that little mass joins to the rest.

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
class Search:
    """How far the search for modes looked. A mode that no climb could reach is still missed.

    Attributes
    ----------
    n_points : int
        The points at which the density was surveyed, to choose where climbs should start.
    n_climbs : int
        The climbs to a local maximum, those of the check included.
    reach : float
        On an unbounded space, the distance of the furthest surveyed point from the heaviest
        peak, in that peak's deviations. Zero on a bounded one, all of which is surveyed.
    """

    n_points: int = 0
    n_climbs: int = 0
    reach: float = 0.0

    def __add__(self, other: Search) -> Search:
        reach = max(self.reach, other.reach)
        return Search(self.n_points + other.n_points, self.n_climbs + other.n_climbs, reach)

    def __str__(self) -> str:
        reach = f", up to {self.reach:.2g} deviations away" if self.reach else ""
        return f"{self.n_climbs:,} climbs from a survey of {self.n_points:,} points{reach}"


def mode_around(geometry: Geometry, x: Tensor, weight: float, weight_error: float) -> Mode:
    """The mode of points (n, N), centred on the one nearest to their mean."""
    centre = x[(x - x.mean(0)).square().sum(1).argmin()]
    return Mode(weight, weight_error, tuple(geometry.outward(centre[None]).flatten().tolist()))


@dataclass(frozen=True)
class Report:
    """What points and test functions that training never saw say about a fit.

    Attributes
    ----------
    converged : bool
        Whether the fit can be trusted. If not, `fit` raised a `ConvergenceWarning`.
    error : float
        The estimated worst error of a mean over the default draws, in standard deviations of
        its observable.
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
        Training steps taken.
    numerical_derivatives : tuple of str
        The arguments that were differentiated by finite differences.
    n_evaluations : int
        Points given to your functions in this fit, the check included.
    corrected : bool
        Whether `sample` corrects its draws by default. If not, they are the flow's raw draws.
    rough : bool
        Whether the density has jumps, or vanishes somewhere.
    raw_error : float
        Like `error`, for the flow's raw draws.
    effective_share : float or None
        ``(sum w)**2 / (n sum w**2)`` for the weights w = law / flow at raw draws: 1 for a
        perfect flow. For a family, the least found. None if the law has no known density.
    tail_index : float or None
        The k in ``P(w > t) ~ t**(-1 / k)`` for the largest of those weights. Past 0.5, the
        flow's tails are too light for means weighted by w.
    measure : str
        What ``log_density``, `log_prob` and log Z refer to.
    n_corrections : int
        The steps that each default draw takes along a chain of its own; 0 if it needs none.
    stable : bool or None
        For a steady law that acts on itself, whether no small change to it grows. Changes along a
        broken symmetry do not count. For a family, at every place checked. None for other laws.
    means_error : float
        The part of `error` that the uncertainty of that law's own means causes.
    method : str
        The solver that gave the answer, such as ``"gibbs"``. The manual's page on the methods
        lists them.
    unused_settings : tuple of str
        The settings in `Training`, and ``start``, that you gave and that this method never read.
    search : Search or None
        How far the search for modes looked. None if the method makes no such search.
    draw_cost : float
        The evaluations of your functions that a default draw takes, on average; 0 for raw draws.
    density_error : float or None
        The root mean square error of ``log_prob`` under the law, at the worst place. For the flow's
        own density it is twice what the check can see. None for a Gibbs law.
    density_tail : float or None
        The law's mass in the tails where ``log_prob`` is not known to be within 0.1. None unless a
        smooth density has been solved for, as the first call of ``log_prob`` tries to.
    current_error : float or None
        The error of ``current``, as a share of its typical size. None likewise.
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
    n_evaluations: int = 0
    corrected: bool = False
    rough: bool = False
    raw_error: float = math.inf
    effective_share: float | None = None
    tail_index: float | None = None
    measure: str = "the embedding's volume"
    n_corrections: int = 0
    stable: bool | None = None
    means_error: float = 0.0
    method: str = ""
    unused_settings: tuple[str, ...] = ()
    search: Search | None = None
    draw_cost: float = 0.0
    density_error: float | None = None
    density_tail: float | None = None
    current_error: float | None = None

    @property
    def verdict(self) -> str:
        return "converged" if self.converged else "not converged"

    def _draws(self) -> str:
        if self.n_corrections and not self.corrected:
            return f"Draws: each takes {self.n_corrections} steps of the SDE, to smooth the flow."
        if not self.corrected:
            return "Draws: raw, from the flow."
        if self.n_corrections:
            return (
                f"Draws: each takes {self.n_corrections} steps along a chain of its own, since the "
                f"flow alone is off by {self.raw_error:.3f} standard deviations."
            )
        why = "the density has jumps or walls"
        why = why if self.rough else "raw ones may miss the tolerance, or the tails"
        return f"Draws: corrected by the density ratio, since {why}."

    def _density(self) -> str:
        if self.density_tail is None:
            return f"Density: the flow's, whose log is off by roughly {self.density_error:.2f}."
        return (
            f"Density: solved from the equation. Its log is off by {self.density_error:.1g}, and "
            f"by over 0.1 only in tails of mass {max(self.density_tail, 1e-5):.0e} or less."
        )

    def __str__(self) -> str:
        cost = f" and {self.n_evaluations:,} evaluations" if self.n_evaluations else ""
        lines = [f"Verdict: {self.verdict}, after {self.n_steps} steps{cost}."]
        if self.method:
            lines.append(f"Method: {self.method}.")
        if self.unused_settings:
            lines.append(f"Settings that had no effect: {', '.join(self.unused_settings)}.")
        draw_cost = f" Each takes about {self.draw_cost:.3g} evaluations." if self.draw_cost else ""
        lines.append(self._draws() + draw_cost)
        if math.isfinite(self.resolution):
            lines.append(
                f"Estimated error: {self.error:.3f} standard deviations (limit {ERROR_LIMIT}, "
                f"resolution {self.resolution:.3f})."
            )
        if self.stable is not None:
            lines.append(
                f"The solution is {'stable' if self.stable else 'not stable'}. Its means account "
                f"for {self.means_error:.3f} of the error."
            )
        if self.effective_share is not None:
            lines.append(
                f"Weights of raw draws: effective share {self.effective_share:.3f}, tail index "
                f"{self.tail_index:.2f}."
            )
        if self.density_error is not None:
            lines.append(self._density())
        lines.append(f"Densities refer to {self.measure}.")
        if self.worst_at:
            lines.append(f"Worst of {len(self.checks)} places checked: {place(self.worst_at)}.")
        if self.modes:
            weights = ", ".join(f"{m.weight:.4f} +/- {m.weight_error:.1g}" for m in self.modes[:8])
            more = ", ..." if len(self.modes) > 8 else ""
            lines.append(
                f"Modes: {len(self.modes)}"
                + (f", of weight {weights}{more}." if self.modes[1:] else ".")
            )
        if self.search:
            lines.append(f"Search: {self.search}.")
        if self.numerical_derivatives:
            lines.append(
                f"Numerical derivatives were used for: {', '.join(self.numerical_derivatives)}."
            )
        lines += [f"Problem: {problem}" for problem in self.problems]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def short_point(point: tuple[float, ...], *, n_shown: int = 12) -> str:
    more = ", ..." if len(point) > n_shown else ""
    return f"({', '.join(f'{value:.4g}' for value in point[:n_shown])}{more})"


def place(conditions: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in conditions.items())
