"""The mass of a region of a Gibbs law, by importance sampling over a tangent plane."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._calculus import Field, dot, norm
from .._geometry.geometry import Geometry
from .._random import Random

_FREEDOM = 12  # Of the proposal, a Student law: its tails keep the weights bounded.
_MAX_DIM = 1200


class _Chart:
    """The part of the manifold that lies, not too steeply, over the plane at ``centre``."""

    def __init__(self, geometry: Geometry, centre: Tensor) -> None:
        self.geometry, self.centre = geometry, centre
        self._flattest = math.log(0.15) - 0.5 * (geometry.dim - 1)

    def lift(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, found = self.geometry.lift(self.centre, u)
        tilt = self.geometry.embedding._log_tilt(self.centre, x)
        return x, tilt, found & (tilt > self._flattest)

    def lower(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = self.geometry.tangent(x - self.centre, self.centre)
        back, _, inside = self.lift(u)
        return u, inside & (norm(back - x)[:, 0] < 1e-6 * self.geometry.length)


def _best_chart(geometry: Geometry, points: Tensor) -> _Chart:
    middle, found = geometry.settle(points.mean(0, keepdim=True))
    centres = [*middle[found & middle.isfinite().all(1)], *points[:4]]
    best, best_share = None, -1.0
    for centre in centres:
        chart = _Chart(geometry, centre)
        share = float(chart.lower(points[:512])[1].double().mean())
        if share > best_share:
            best, best_share = chart, share
        if share > 0.9:
            break
    return best or _Chart(geometry, points[0])


def log_mass(
    geometry: Geometry,
    log_density: Field,
    points: Tensor,
    n_independent: int,
    inside: Callable[[Tensor], Tensor],
    n_draws: int,
    random: Random,
) -> tuple[float, float]:
    """Return the log integral of the density over a region, and its standard error.

    ``points`` follow the law within the region. They shape the proposal, and tell what share of
    the region's mass the chart covers. The error is infinite where the method does not apply.
    """
    dim = geometry.dim
    if dim > _MAX_DIM:
        return 0.0, math.inf
    chart = _best_chart(geometry, points)
    u, covered = chart.lower(points)
    share = float(covered.double().mean())
    if covered.sum() < 16:
        return 0.0, math.inf
    basis = geometry.embedding._tangent_basis(chart.centre)
    y = u[covered] @ basis.T
    covariance = torch.atleast_2d(y.T.cov())
    # Too few points for a full covariance would cost more than a round proposal does.
    trust = 1 / (1 + (dim**2 / (4 * len(y))) ** 2)
    round_part = covariance.diagonal().mean() * torch.eye(dim).to(y)
    root = torch.linalg.cholesky(trust * covariance + (1 - trust + 1e-9) * round_part)
    freedom = _FREEDOM + 2 * dim
    constant = (
        math.lgamma((freedom + dim) / 2)
        - math.lgamma(freedom / 2)
        - dim / 2 * math.log(freedom * math.pi)
        - float(root.diagonal().log().sum())
    )
    origin, axes = y.mean(0) @ basis, root.T @ basis
    chunk = max(256, min(n_draws, 2**18 // geometry.size))
    log_weights = []
    for _ in range(max(1, n_draws // chunk)):
        spread = random.normal(chunk, freedom, dtype=torch.float32)
        z = random.normal(chunk, dim) / (dot(spread, spread).double() / freedom).sqrt()
        x, tilt, valid = chart.lift(origin + z @ axes)
        valid &= inside(x)
        log_proposal = constant - (freedom + dim) / 2 * (dot(z, z)[:, 0] / freedom).log1p() + tilt
        log_weight = torch.full_like(tilt, -math.inf)
        if valid.any():
            log_weight[valid] = log_density(x[valid]) - log_proposal[valid]
        log_weights.append(log_weight)
    log_weight = torch.cat(log_weights)
    if not log_weight.isfinite().any():
        return 0.0, math.inf
    squares = float(log_weight.softmax(0).square().sum())
    estimate = float(log_weight.logsumexp(0)) - math.log(len(log_weight) * share)
    variance = squares - 1 / len(log_weight) + (1 - share) / (share * n_independent)
    # With few effective draws, the variance estimate is itself not to be trusted.
    return estimate, math.sqrt(max(variance, 0)) if squares < 0.01 else 1 + math.sqrt(variance)
