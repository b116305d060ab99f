"""From checked points to a density and the report on it."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._data.density.rounding import dequantised, distinct
from geomstats_wanpf._data.density.search import DensitySearch
from geomstats_wanpf._data.density.symmetry import Symmetry
from geomstats_wanpf._data.placing import placed_on
from geomstats_wanpf._data.reading import inner_points, on_space
from geomstats_wanpf._flows.orbits import Group, trivial_group
from geomstats_wanpf._flows.stack import Stack
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random

#: The fewest distinct points that are fitted, and the fewest effective ones that are trusted.
MIN_POINTS = 10


@dataclass(frozen=True)
class DensityReport:
    """What points that were held out say about a density that was fitted to data.

    Attributes
    ----------
    converged : bool
        Whether the fit can be trusted. If not, ``fit`` raised a `ConvergenceWarning`.
    problems : tuple of str
        What is wrong, and what to change.
    log_likelihood, standard_error : float
        The mean log density of a point under fits that saw neither it nor its repeats, and the
        standard error of that mean. The final density has seen more, and tends to do better.
    parts : dict
        The weight of each kind of fit in the density, by name.
    n_points : int
        The rows that had a positive weight.
    effective_size : float
        How many independent points they are worth, given their weights and their repeats.
    rounded : bool
        Whether they lay on a lattice, and were spread over its cells.
    measure : str
        What the density refers to.
    """

    converged: bool
    problems: tuple[str, ...]
    log_likelihood: float
    standard_error: float
    parts: dict[str, float]
    n_points: int
    effective_size: float
    rounded: bool
    measure: str

    def __str__(self) -> str:
        parts = "; ".join(f"{name} {share:.2g}" for name, share in self.parts.items())
        lines = [
            f"Verdict: {'converged' if self.converged else 'not converged'}, on {self.n_points:,} "
            f"points that are worth {self.effective_size:,.0f} independent ones.",
            f"Held-out log density: {self.log_likelihood:.3f} +/- {self.standard_error:.3f}.",
            f"Parts: {parts}.",
            *(["The points were rounded, and have been spread over their cells."] * self.rounded),
            f"Densities refer to {self.measure}.",
            *(f"Problem: {problem}" for problem in self.problems),
        ]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def fit_density(
    geometry: Geometry,
    given: Tensor,
    weights: Tensor,
    random: Random,
    *,
    symmetry: Callable[..., Any] | None,
    max_components: float,
    least_weight: float = 1e-100,
) -> tuple[Stack, DensityReport]:
    """Fit the user's flat rows. This places the geometry's coordinates on them."""
    points = on_space(geometry, given, "X")
    is_used = weights > least_weight * weights.max()
    points = points[is_used]
    weights = weights[is_used]
    spread = dequantised(geometry, given[is_used], points, weights, random)
    points, weights = spread or (points, weights)
    x = inner_points(geometry, points)
    weights = weights / weights.max()
    x, is_full = placed_on(geometry, x, weights)
    group: Group = trivial_group if symmetry is None else Symmetry(symmetry, geometry, x.device)
    x, weights, _ = distinct(x, weights, group)
    if len(x) < MIN_POINTS:
        raise ValueError(
            f"X has {len(x)} distinct point(s) of positive weight, and a density needs at least "
            f"{MIN_POINTS}. Gather more, or fit a law of a given form with WANPFEstimator."
        )
    sample = Particles.weighted(x, weights)[random.permutation(len(x))]
    search = DensitySearch(geometry, sample, group, random, max_components)
    stacking = search.run()

    held_out = sample.x[: len(stacking.log_densities)]
    values = stacking.log_densities - in_chunks(geometry.log_measure, held_out)
    mean = float(stacking.point_weights @ values)
    problems = _problems(sample, is_full)
    report = DensityReport(
        converged=not problems,
        problems=problems,
        log_likelihood=mean,
        standard_error=float((stacking.point_weights * (values - mean)).norm()),
        parts={own.name: stacking.share_of(own) for own in stacking.candidates},
        n_points=int(is_used.sum()),
        effective_size=sample.effective_size,
        rounded=spread is not None,
        measure=geometry.measure,
    )
    return search.stack(), report


def _problems(sample: Particles, is_full: bool) -> tuple[str, ...]:
    problems = []
    if math.ceil(sample.effective_size) < MIN_POINTS:
        problems.append(
            f"Repeats or weights make the points worth only {sample.effective_size:.1f} "
            f"independent ones; one holds {float(sample.weights.max()):.0%} of the weight. Drop "
            "any placeholder that is repeated, or draw points nearer to where the weight lies."
        )
    if not is_full:
        problems.append(
            "The points do not vary in some direction, so their law has no density on this space, "
            "and the values of log_prob are arbitrary. Drop any column that is constant or that "
            "follows from the others."
        )
    return tuple(problems)
