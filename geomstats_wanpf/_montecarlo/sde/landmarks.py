"""Landmarks for a pair potential, placed where interacting particles go."""

from __future__ import annotations

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.sde.paths import Paths
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random

LANDMARK_WARNING = (
    "The interaction is too sharp or too singular for its landmarks: a mean may be off by {:.3f} "
    "standard deviations. Smooth it at short range."
)


def with_landmarks(
    equation: Equation,
    places: Tensor,
    random: Random,
    *,
    n_rounds: int = 2,
    n_first_points: int = 1536,
    n_uniform_points: int = 512,
) -> Equation:
    """The equation with landmarks for all of its times, at the conditions ``places`` (S, C).

    The paths depend on the landmarks, so the two are found in turn. The first landmarks are chosen
    among ``n_first_points`` points all over the manifold. Each of ``n_rounds`` rounds then runs
    paths, and chooses anew among their points and ``n_uniform_points`` that they may have missed.
    """
    mean_field = equation.mean_field
    if not (mean_field and mean_field.pair and equation.means):
        return equation
    means = equation.means
    for index in range(n_rounds + 1):
        candidates = []
        if index:
            for at in places[:, None]:
                candidates += _snapshots(equation, at, random)
        n_uniform = n_uniform_points if candidates else n_first_points
        candidates.append(_points_everywhere(equation, n_uniform, random))
        x = torch.cat([points for points, _ in candidates])
        at = torch.cat([conditions for _, conditions in candidates])
        inverse_temperature = 2 / float(equation.variance(at).min())
        weights = torch.ones_like(x[:, 0])
        landmarks = mean_field.pair.landmarks(x, weights, at, inverse_temperature, random)
        means = mean_field.moved_to(means, landmarks)
        equation = equation.given(means)
    return equation


def _points_everywhere(equation: Equation, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Points all over the manifold, each with one of the equation's trial conditions."""
    x = equation.geometry.seeds(n, random)
    conditions = equation.trial[1]
    return x, conditions[random.integers(len(conditions), len(x))]


def _snapshots(
    equation: Equation,
    at: Tensor,
    random: Random,
    *,
    n_paths: int = 256,
    n_times: int = 6,
    tolerance: float = 0.05,
) -> list[tuple[Tensor, Tensor]]:
    """The points and conditions of ``n_paths`` paths, at ``n_times`` times up to the end.

    The times are spaced quadratically, since a law changes fastest at first. A loose ``tolerance``
    serves for the steps.
    """
    end_time = equation.box.axes[0].high
    stops = [end_time * (index / n_times) ** 2 for index in range(1, n_times + 1)]
    x = equation.initial_law.draw(n_paths, random)
    schedule = StepControl(equation, tolerance, n_paths, random).schedule(
        x, at, (stops[0], end_time), by_path=False
    )
    snapshots = []
    for stop, points in zip(
        stops, Paths(equation).through(schedule.legs(stops), x, at, random), strict=True
    ):
        conditions = at.repeat(n_paths, 1)
        conditions[:, 0] = stop
        snapshots.append((points, conditions))
    return snapshots


def landmark_error(
    equation: Equation, x: Tensor, at: Tensor, *, n_probes: int = 512, n_partners: int = 2048
) -> float:
    """What the landmarks' misfit would do to the first two moments of the points, in deviations.

    By linear response, an error e in the log density moves the mean of f by Cov(e, f). The error is
    measured at ``n_probes`` of the points, against the true mean potential of ``n_partners`` more.
    """
    mean_field = equation.mean_field
    means = equation.means
    n_probes = min(n_probes, len(x) // 2)
    if not (mean_field and mean_field.pair and means and means.landmarks and n_probes > 1):
        return 0.0
    probes = x[:n_probes]
    partners = x[n_probes : n_probes + n_partners]
    inverse_temperature = 2 / equation.variance(at)[0]
    errors = inverse_temperature * mean_field.pair.misses(probes, at, partners, means.landmarks)
    moments = torch.cat([probes, (probes - probes.mean(0)).square()], 1)
    moments = (moments - moments.mean(0)) / (moments.std(0) + 1e-12)
    return float((errors @ moments / n_probes).abs().max().nan_to_num(torch.inf))
