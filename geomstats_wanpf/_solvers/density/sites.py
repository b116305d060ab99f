"""Where the density is solved for: points that cover the law, with the equation's coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.mixture import Mixture, log_gaussian
from geomstats_wanpf._flows.smooth_density import MovingFrame
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random


def frame_for(mixture: Mixture, places: Tensor, random: Random, *, n: int = 2048) -> MovingFrame:
    """The frame that centres and whitens the flow's law at the ``places`` (S, C).

    If there are several, it leaves the bounded factors as they are.
    """
    is_free = torch.isin(torch.arange(mixture.geometry.size), mixture.geometry.free).to(
        places.device
    )
    seed = random.seed()
    means = []
    logarithms = []
    for unit in places[:, None]:
        draws = mixture.stratified(unit, n, Random(seed, unit.device))
        mean = draws.weights @ draws.x
        offsets = draws.x - mean
        covariance = _round_on_factors(mixture.geometry, offsets.T * draws.weights @ offsets)
        if len(places) > 1:
            mean = mean * is_free
            covariance = covariance * is_free + (~is_free).diag() * mixture.geometry.length**2
        means.append(mean)
        variances, axes = torch.linalg.eigh(covariance)
        logarithms.append((axes * -variances.log() / 2 @ axes.T).flatten())
    spline = mixture.spline
    tables = (spline.fit(places, torch.stack(values)) for values in (means, logarithms))
    return MovingFrame(spline, *tables)


def _round_on_factors(geometry: Geometry, covariance: Tensor) -> Tensor:
    """Keep the covariance of the unbounded coordinates. Give each bounded factor one variance."""
    parts = covariance.diagonal().split([factor.size for factor in geometry.factors])
    pooled = torch.cat([part.mean().expand_as(part) for part in parts]).diag()
    free = geometry.free.to(covariance.device)
    return pooled.index_put((free[:, None], free), covariance[free[:, None], free])


@dataclass(frozen=True)
class Site:
    """n points at one place in the box. Vectors and tensors are in the moving frame."""

    #: The points are the flow's draws with their noise scaled by these, and uniform ones.
    noise_scales: ClassVar[tuple[float, ...]] = (1.0, 1.4, 1.8)
    #: Those are dropped whose log density seems to lie this far below the typical one.
    depth: ClassVar[float] = 9.0
    #: Within this depth, the law is said to cover a point.
    covered_depth: ClassVar[float] = 6.0
    #: The log of the weight with which widened noise fills the flow's holes.
    log_filling: ClassVar[float] = -3.0
    #: The step in the unit box by which the frame and the splines are differenced in time.
    time_step: ClassVar[float] = 1e-6

    y: Tensor
    #: (n, N, N): the diffusion tensor T.
    tensor: Tensor
    #: (n, N): the transport velocity u.
    transport: Tensor
    #: (n, N): the Ito drift, less 2 u and the frame's own velocity.
    velocity: Tensor
    #: (n,): -div u.
    source: Tensor
    #: (n,): the flow's log density against the user's measure, with its holes filled, and less its
    #: typical value.
    guess: Tensor
    #: (n,): that log density itself, kept from falling far below the filled one.
    log_flow: Tensor
    #: How many of the first points are the flow's own draws.
    n_draws: int
    #: The share of the bounded factors that the law covers.
    coverage: float
    #: (1 or 2, B): the splines there, and in time their rates of change.
    splines: Tensor

    @classmethod
    def _points(cls, mixture: Mixture, unit: Tensor, n: int, random: Random) -> Tensor:
        geometry = mixture.geometry
        attempts = [mixture.attempt(n, unit, random, scale=scale) for scale in cls.noise_scales]
        parts = [x[found] for x, _, found in attempts]
        if len(geometry.free) < geometry.size:
            uniform = geometry.seeds(len(parts[1]), random)
            uniform[:, geometry.free] = parts[1][:, geometry.free]
            parts.append(uniform)
        return geometry.polish(torch.cat(parts))

    @classmethod
    def _guess(cls, mixture: Mixture, x: Tensor, unit: Tensor) -> Tensor:
        dim = mixture.noise_size
        chunks = []
        for squares, log_factors in mixture.preimages(x, unit):
            wide = log_gaussian(squares, dim, cls.noise_scales[-1]) + cls.log_filling
            chunks.append((log_gaussian(squares, dim).logaddexp(wide) + log_factors).logsumexp(0))
        return torch.cat(chunks) - mixture.geometry.log_measure(x)

    @classmethod
    def of(
        cls,
        equation: Equation,
        mixture: Mixture,
        frame: MovingFrame,
        unit: Tensor,
        n: int,
        random: Random,
    ) -> Site:
        """Draw n points of each kind, at the place ``unit`` (1, C)."""
        x = cls._points(mixture, unit, n, random)
        guess = cls._guess(mixture, x, unit)
        typical = float(guess[:n].median())
        is_kept = guess > typical - cls.depth
        x = x[is_kept]
        coverage = 1.0
        if len(equation.geometry.free) < equation.geometry.size:
            is_dense = guess > typical - cls.covered_depth
            coverage = float(is_dense[-n:].sum() / is_dense[n : 2 * n].sum())

        log_flow = mixture.log_density(x, unit) - equation.geometry.log_measure(x)
        box = equation.box
        at = box.from_unit(unit)
        matrix = frame.matrices(unit)[0]
        y = frame(x, unit)
        transport = equation.transport(x, at) @ matrix
        velocity = equation.operator(x[None], at).velocity[0] @ matrix - 2 * transport
        splines = frame.spline.dense(unit)
        if box.has_time:
            earlier = unit - cls.time_step * eye(len(box), unit)[:1]
            gap = (at - box.from_unit(earlier))[0, 0]
            velocity = velocity - (y - frame(x, earlier)) / gap
            splines = torch.cat([splines, (splines - frame.spline.dense(earlier)) / gap])
        fields = equation.noise.fields(x, equation.inputs(at)) @ matrix
        return cls(
            y,
            tensor=fields.mT @ fields,
            transport=transport,
            velocity=velocity,
            source=-_divergence(equation, x, at, 1 / matrix.diagonal()),
            guess=guess[is_kept] - typical,
            log_flow=log_flow.clamp(min=guess[is_kept] + cls.log_filling),
            n_draws=int(is_kept[:n].sum()),
            coverage=coverage,
            splines=splines,
        )


def _divergence(
    equation: Equation, x: Tensor, at: Tensor, scales: Tensor, *, step: float = 2e-3
) -> Tensor:
    """div u (n,) against the user's measure, by central differences of fourth order.

    They go along each coordinate, for a ``step`` times the law's own scale in it.
    """
    geometry = equation.geometry
    log_measure = geometry.log_measure(x)
    total = torch.zeros_like(log_measure)
    for axis, scale in zip(eye(geometry.size, x), scales, strict=True):
        along = geometry.tangent(axis.expand_as(x), x)
        for multiple, weight in ((1, 8), (-1, -8), (2, -1), (-2, 1)):
            moved = geometry.retract(x + multiple * step * scale * along)
            flux = dot(equation.transport(moved, at), along)[:, 0]
            flux = flux * (geometry.log_measure(moved) - log_measure).exp()
            total += weight * flux / (12 * step * scale)
    return total
