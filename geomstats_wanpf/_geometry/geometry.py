"""All that the rest of the package may ask of a manifold."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._random import Random
from .embedding import Embedding
from .outline import outline
from .product import is_torus
from .sphere import Sphere

#: The most coordinates of a point: on a sphere, and on any other manifold.
MAX_SPHERE_SIZE, MAX_SIZE = 10_000, 2_500
_USERS_PRECISION = 1e-4


class Geometry:
    """An embedding, on flat float64 points (..., size).

    `Embedding` is what users subclass, so its fast paths are private hooks. Code outside this
    package goes through the names below instead.
    """

    def __init__(self, embedding: Embedding) -> None:
        self.embedding = embedding
        self.shape, self.dim, self.size = embedding.shape, embedding.dim, embedding._size
        #: What rebuilds a built-in manifold from a file; None for a user's own.
        self.description: dict[str, Any] | None = embedding._describe()
        #: Log of the volume, or None. Where it is known, `seeds` is exactly uniform.
        self.log_volume = embedding._log_volume
        #: A typical length, which scales finite differences and first steps.
        self.length = embedding._length
        #: Whether a retraction can fail, so that the mask of `settle` has to be read.
        self.may_fail = embedding._may_fail
        #: Whether some derivative of the geometry is a finite difference.
        self.numerical = embedding._numerical
        self.is_sphere, self.is_torus = type(embedding) is Sphere, is_torus(embedding)
        self._outline: tuple[Tensor, Tensor] | None = None

    def __repr__(self) -> str:
        return repr(self.embedding)

    @cached_property
    def factors(self) -> list[Geometry]:
        """The manifolds whose flat points, joined, make up this one's."""
        return [Geometry(leaf) for leaf in self.embedding._factors()]

    @cached_property
    def runs(self) -> list[tuple[Geometry, int]]:
        """The factors, as each run of equal ones with its length."""
        return [(Geometry(leaf), count) for leaf, count in self.embedding._equal_runs()]

    def unflatten(self, x: Tensor) -> Tensor:
        return self.embedding._unflatten(x)

    def retract(self, v: Tensor) -> Tensor:
        """Map ambient points to the manifold. A row that fails becomes some point of it."""
        return self.embedding._retract(v)

    def settle(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Retract, and say which rows succeeded."""
        return self.embedding._settle(v)

    def holds(self, x: Tensor) -> Tensor:
        """Which points lie on the manifold, to the precision that users' points have."""
        settled, found = self.settle(x)
        return found & ((settled - x).norm(dim=-1) < _USERS_PRECISION * self.length)

    def polish(self, x: Tensor) -> Tensor:
        """Bring points that are on the manifold to full precision."""
        return self.embedding._polish(x)

    def tangent(self, v: Tensor, x: Tensor) -> Tensor:
        """Project ``v`` onto the tangent space at ``x``."""
        return self.embedding._tangent(v, x)

    def projector(self, x: Tensor) -> Tensor:
        """The tangent projector P, shaped (..., size, size)."""
        return self.embedding.projector(self.unflatten(x))

    def seeds(self, n: int, random: Random) -> Tensor:
        """Points spread over the manifold."""
        return self.embedding._seeds(n, random)

    def normals(self, x: Tensor) -> Tensor:
        """Rows (..., size - dim, size) that span the normal space."""
        return self.embedding._normals(x)

    def meet(self, start: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Go from ``start`` to the manifold, within the span of size - dim rows; and a mask."""
        rows = start.reshape(-1, self.size)
        x, found = self.embedding._meet(rows, directions.reshape(len(rows), -1, self.size))
        return x.reshape(start.shape), found.reshape(start.shape[:-1])

    def outline(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The centre of the smallest enclosing ellipsoid, and the matrix that makes it a ball."""
        if self._outline is None:
            self._outline = outline(self.embedding, device)
        return self._outline

    def flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Move for unit time, reversibly: the point, its velocity, and any mask of valid rows."""
        return self.embedding._flow(x, v)
