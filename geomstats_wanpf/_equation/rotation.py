"""A rotation that leaves the equation as it is, and that makes up most of its drift.

The drift is then s(x) K(x) + r(x), where K is the rotation's vector field and the speed s does not
change along it. So a path is one of the slow drift r, turned through the integral of s. That costs
the same however fast it turns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye, norm
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class Rotation:
    """In the user's coordinates y, the field is K = A (y - centre), for a skew matrix A."""

    geometry: Geometry
    skew: Tensor
    centre: Tensor

    @cached_property
    def _planes(self) -> list[tuple[float, Tensor]]:
        """Each distinct angular frequency of A, with the projector on the planes that have it."""
        squares, vectors = torch.linalg.eigh(self.skew.T @ self.skew)
        levels = (squares / squares[-1]).round(decimals=6)
        planes = []
        for level in levels[levels > 0].unique():
            own = vectors[:, levels == level]
            planes.append((float(squares[levels == level].mean().sqrt()), own @ own.T))
        return planes

    def _offsets(self, x: Tensor) -> Tensor:
        return self.geometry.outward(x).flatten(1) - self.centre

    def field(self, x: Tensor) -> Tensor:
        return self.geometry.push(x, self._offsets(x) @ self.skew.T)

    def split(self, x: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """The slow drift r (n, N), and the speed s (n, 1). On the axis, that counts as zero."""
        field = self._offsets(x) @ self.skew.T
        speed = dot(self.geometry.pull(x, drift), field) / dot(field, field).clamp(min=1e-300)
        return torch.addcmul(drift, speed, self.geometry.push(x, field), value=-1), speed

    def _changes(self, v: Tensor, angles: Tensor) -> Tensor:
        """What turning adds to the user's vectors (n, N)."""
        change = torch.zeros_like(v)
        for frequency, projector in self._planes:
            change.addcmul_((frequency * angles).cos() - 1, v @ projector)
            change.addcmul_((frequency * angles).sin(), v @ (self.skew @ projector / frequency).T)
        return change

    def turned(self, x: Tensor, angles: Tensor) -> Tensor:
        """Follow the field from points (n, N), for the times ``angles`` (n, 1)."""
        return x + self.geometry.push(x, self._changes(self._offsets(x), angles))

    def turned_vectors(self, x: Tensor, v: Tensor, angles: Tensor) -> Tensor:
        return v + self.geometry.push(x, self._changes(self.geometry.pull(x, v), angles))


@dataclass(frozen=True)
class RotationFinder:
    """Finds a fast `Rotation` of a ``drift``, a function of points and their conditions."""

    geometry: Geometry
    drift: Callable[[Tensor, Tensor], Tensor]
    #: The speed at which the noise spreads a point over a length of the manifold.
    noise_speed: float
    #: The most coordinates of a point, since the search is of sixth order in them.
    max_size: int = 16
    #: The step of the drift's differences, in lengths of the manifold.
    difference_step: float = 1e-5
    #: A field is a symmetry if it leaves this share of the drift's derivatives.
    rank_tolerance: float = 1e-6
    #: It is fast if its part of the drift is this many times the rest, and the noise's speed.
    least_ratio: float = 2.0
    #: At each point of `holds`, the drift may break the symmetry by this share of those.
    slight_share: float = 1e-3

    def _generators(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """A basis of the fields A y + a: turns in each plane, and shifts of free coordinates."""
        size = self.geometry.size
        axes = eye(size, like)
        first, second = torch.triu_indices(size, size, 1)
        planes = axes[first, :, None] * axes[second, None]
        shifts = axes[self.geometry.free]
        skews = torch.cat([planes - planes.mT, like.new_zeros(len(shifts), size, size)])
        return skews, torch.cat([like.new_zeros(len(planes), size), shifts])

    def candidate(self, x: Tensor, conditions: Tensor) -> Rotation | None:
        """Among the tangent fields K that commute with the drift b, the one nearest to it."""
        geometry = self.geometry
        y = geometry.outward(x).flatten(1)
        mean = y.mean(0) * torch.isin(torch.arange(y.shape[1]), geometry.free).to(y)
        scale = (y - mean).std()
        skews, shifts = self._generators(x)
        fields = torch.einsum("gij,nj->ngi", skews, y - mean) + scale * shifts
        inner = geometry.push(x[:, None], fields)
        moves = (
            self.difference_step
            * geometry.length
            * geometry.tangent(eye(y.shape[1], x), x[:, None])
        )
        ends = geometry.retract(x[:, None] + torch.cat([moves, -moves], 1)).flatten(0, 1)
        at_ends = self.drift(ends, conditions.repeat_interleave(2 * y.shape[1], 0))
        ahead, behind = at_ends.unflatten(0, (len(x), 2, -1)).unbind(1)
        slopes = (ahead - behind) / (2 * self.difference_step * geometry.length)
        drift = geometry.pull(x, self.drift(x, conditions))
        brackets = geometry.pull(x[:, None], inner @ slopes) - torch.einsum(
            "gij,nj->ngi", skews, drift
        )
        leaks = inner - geometry.tangent(inner, x[:, None])
        rows = torch.cat([brackets / drift.norm(), leaks / inner.norm()]).mT.flatten(0, 1)
        _, sizes, combinations = torch.linalg.svd(rows.nan_to_num(0.0), full_matrices=False)
        symmetries = combinations[sizes < self.rank_tolerance]
        if not len(symmetries):
            return None
        alignments = (symmetries @ fields @ drift[..., None])[..., 0]
        best = torch.linalg.svd(alignments, full_matrices=False).Vh[0] @ symmetries
        skew = torch.einsum("g,gij->ij", best, skews)
        size = float(torch.linalg.matrix_norm(skew, 2))
        if size < self.slight_share:
            return None
        centre = mean - torch.linalg.pinv(skew, rtol=self.slight_share) @ (scale * best @ shifts)
        rotation = Rotation(geometry, skew / size, centre)
        slow = geometry.pull(x, rotation.split(x, geometry.push(x, drift))[0])
        rest = norm(slow).mean() + self.noise_speed
        return rotation if norm(drift - slow).mean() > self.least_ratio * rest else None

    def holds(self, rotation: Rotation, x: Tensor, conditions: Tensor, random: Random) -> bool:
        """Whether the drift turns with each of the points, through a random angle."""
        angles = 2 * torch.pi * random.uniform(len(x), 1)
        drift = self.drift(x, conditions)
        found = self.drift(self.geometry.retract(rotation.turned(x, angles)), conditions)
        gaps = self.geometry.pull(x, found - rotation.turned_vectors(x, drift, angles))
        slow = norm(self.geometry.pull(x, rotation.split(x, drift)[0]))
        allowed = self.slight_share * (slow + slow.median() + self.noise_speed)
        return bool((norm(gaps) <= allowed + 1e-8 * norm(self.geometry.pull(x, drift))).all())
