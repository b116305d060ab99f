"""The law at time zero, in each of the forms that users give it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import norm
from geomstats_wanpf._chunks import row_slices
from geomstats_wanpf._complex import for_user, is_complex, users_shape
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._context.calling.discovery import discover
from geomstats_wanpf._context.calling.signatures import Signature
from geomstats_wanpf._equation.rotation import Rotation
from geomstats_wanpf._geometry.backend import read_stored, read_weights
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.sde.quasi_random import QuasiRandomIncrements
from geomstats_wanpf._montecarlo.uniform import has_exact_uniform, uniform_points
from geomstats_wanpf._random import Random, SobolNormals


@dataclass
class FlowDraw:
    """Draws from the flow of a fitted steady sampler, with no correction."""

    flow: Any

    #: The points that are drawn at a time.
    chunk: ClassVar[int] = 8192

    @property
    def geometry(self) -> Geometry:
        return self.flow.geometry

    def __call__(self, n: int, random: Random) -> Tensor:
        no_conditions = random.uniform(1, 0)
        sizes = [rows.stop - rows.start for rows in row_slices(n, self.chunk)]
        x = torch.cat([self.flow.draw(size, no_conditions, random)[0] for size in sizes])
        return self.flow.geometry.polish(x)

    def require_same_space(
        self, geometry: Geometry, device: torch.device, draw: Any = None, *, n_trials: int = 16
    ) -> None:
        """Refuse to start a law in time on another space. Any other ``draw`` gives the trials.

        Two spaces count as one if they agree in shape and dimension, and ``n_trials`` draws from
        this one lie on the other.
        """
        own = self.geometry
        if (own.shape, own.dim) != (geometry.shape, geometry.dim):
            raise ValueError(f"initial was fitted on {own!r}, not on {geometry!r}.")
        trial = own.users_points((draw or self)(n_trials, Random(0, device)))
        read_points(geometry, trial, "initial", device)

    def _as_initial(self, geometry: Geometry) -> "FlowDraw":
        return self


@dataclass
class _Converted:
    """The draws of a steady sampler, carried from its inner coordinates to those of another."""

    draw: Any
    geometry: Geometry
    #: No flow makes these draws by itself, so a file cannot hold them.
    flow = None

    def __call__(self, n: int, random: Random) -> Tensor:
        user_points = self.draw.geometry.outward(self.draw(n, random))
        return self.geometry.inward(user_points.flatten(1))


def read_points(geometry: Geometry, points: Any, name: str, device: torch.device) -> Tensor:
    """Check one point or a batch, and return rows (n, N) that lie on the manifold."""
    try:
        x = read_stored(points, geometry.shape, device)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of points; got {points!r}.") from None
    if geometry.shape not in (tuple(x.shape), tuple(x.shape[1:])) or x.numel() == 0:
        shape = users_shape(geometry.shape)
        raise ValueError(
            f"{name} must be shaped {shape} or (n, *{shape}); "
            f"got {tuple(for_user(x, geometry.shape).shape)}."
        )
    x = x.reshape(-1, geometry.outer_size)
    if not x.isfinite().all():
        raise ValueError(f"{name} holds values that are not finite.")
    off = ~geometry.holds(x)
    if off.any():
        raise ValueError(
            f"{name} is not on the manifold, at row {int(off.nonzero()[0])}. Project it first, "
            "for instance with adapt(space).retract."
        )
    if geometry.coordinates:
        return geometry.inward(x)
    # Points that are on the manifold up to rounding keep their exact values.
    settled = geometry.retract(x)
    return torch.where(norm(settled - x) < 1e-14, x, settled)


def is_one_point(geometry: Geometry, points: Any) -> bool:
    """For points that `read_points` has accepted."""
    return _n_axes(points) == len(users_shape(geometry.shape))


def _n_axes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + _n_axes(value[0]) if value else 1
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


class Initial:
    """Draws from the initial law. ``kind`` is "points", "uniform", "function" or "sampler"."""

    #: `spread_evenly` keeps one of every so many draws.
    thinning: int = 8
    #: A point is on an axis within this share of the manifold's length.
    on_axis: float = 1e-7
    #: The points on which a function that fails is tried, to tell whether it is a density.
    n_trial_points: int = 13

    def __init__(self, initial: Any, geometry: Geometry, device: torch.device) -> None:
        self.source = initial
        self._geometry = geometry
        self._device = device
        #: The points, if it is given by equally likely ones; and if by weighted ones, those.
        self.points: Tensor | None = None
        self.weighted: Particles | None = None
        if isinstance(initial, str):
            if initial != "uniform":
                raise ValueError(f"The only name that initial takes is 'uniform'; got {initial!r}.")
            self.kind = "uniform"
        elif hasattr(initial, "_as_initial"):
            self.kind = "sampler"
            self.steady = initial._as_initial(geometry)
            if geometry.coordinates or self.steady.geometry.coordinates:
                self.steady = _Converted(self.steady, geometry)
        elif any(hasattr(initial, name) for name in ("logpdf", "log_prob")):
            raise TypeError(
                "initial is a distribution object. Give the function that draws n points from it, "
                "such as initial=law.rvs, or initial=lambda n: law.sample((n,))."
            )
        elif callable(initial):
            self.kind = "function"
        else:
            self.kind = "points"
            self._read_points(initial)

    def _read_points(self, initial: Any) -> None:
        """In a pair of points and weights, the first has more axes. Two points have as many."""
        is_pair = isinstance(initial, tuple | list) and len(initial) == 2
        if not (is_pair and _n_axes(initial[0]) > _n_axes(initial[1])):
            self.points = read_points(self._geometry, initial, "initial", self._device)
            return
        x = read_points(self._geometry, initial[0], "initial", self._device)
        weights = read_weights(initial[1], len(x), self._device, "The weights in initial")
        if int(weights.count_nonzero()) == 1:
            self.points = x[weights > 0]
        else:
            self.weighted = Particles.weighted(x, weights)[weights > 0]

    def draw(self, n: int, random: Random) -> Tensor:
        if self.weighted is not None:
            return self.weighted.x[random.choose(self.weighted.weights, n)]
        if self.points is not None:
            return self.points[random.integers(len(self.points), n)]
        if self.kind == "uniform":
            return uniform_points(self._geometry, n, random)
        if self.kind == "sampler":
            return self.steady(n, random)
        return self._call_function(n, random)

    def _call_function(self, n: int, random: Random) -> Tensor:
        try:
            points = read_points(self._geometry, self.source(n), "initial(n)", self._device)
            if len(points) != n:
                raise ValueError(f"initial({n}) must return {n} points; it returned {len(points)}.")
        except Exception as error:
            if self._is_density(random):
                raise TypeError(
                    "initial maps points to numbers, so it is a density, but a function here must "
                    "map a count n to n points. Fit the density first, and pass the sampler: "
                    "initial=WANPFSampler(space, log_density=...).fit(), with its logarithm."
                ) from error
            raise
        return points

    def _is_density(self, random: Random) -> bool:
        """Whether the user's function maps points to numbers."""
        x = self._geometry.outward(self._geometry.seeds(self.n_trial_points, random))
        try:
            call = Call(
                self.source,
                "initial",
                Signature(),
                names=(),
                result_shape=(),
                complex_points=is_complex(self._geometry.shape),
            )
            discover(call, x, random.uniform(1, 0), Budget())
        except Exception:
            return False
        return True

    def is_kept_by(self, rotation: Rotation) -> bool:
        if self.points is None:
            return self.kind == "uniform"
        return bool(rotation.field(self.points).abs().max() < self.on_axis * self._geometry.length)

    def spread_evenly(self, n: int, random: Random) -> Tensor:
        """Like `draw`, with less of the noise that a slow law would keep for a long time.

        Given points are used as often as their weights say. Other laws are stratified: many points
        are drawn, and thinned along a space-filling curve.
        """
        if self.weighted is not None:
            return self.weighted.draw(n, random)
        if self.points is not None:
            return self.points[random.resample(self.points.new_ones(len(self.points)), n)]
        needs_chains = self.kind == "uniform" and not has_exact_uniform(self._geometry)
        if needs_chains or self._geometry.size > SobolNormals.max_size:
            return self.draw(n, random)
        many = torch.cat([self.draw(n, random) for _ in range(self.thinning)])
        return QuasiRandomIncrements(random).thinned(many, self.thinning)
