"""All that the rest of the package may ask of a manifold."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import finite_or_zero
from geomstats_wanpf._complex import for_user, users_shape
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.outline import RandomWalkSurvey
from geomstats_wanpf._geometry.pieces.piece import Piece, Same
from geomstats_wanpf._geometry.product import Product, is_torus, runs_of
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._random import Random

#: The documented limit on the number of coordinates of a point on a sphere.
MAX_SPHERE_SIZE = 10_000
#: The documented limit on the number of coordinates of a point on any other manifold.
MAX_SIZE = 2_500


class Geometry:
    """An embedding, on flat float64 points (..., size).

    `Embedding` is what users subclass, so its fast paths are private hooks. Code outside this
    package goes through the names below instead. With ``coordinates``, users' points are other
    ones than these, and `outward` and `inward` convert.
    """

    #: The reference law is a Cauchy one of this scale. Its tails are heavier than most laws'.
    reference_scale: float = 1.5
    #: How often seeds that fall outside the space are drawn again.
    max_redraws: int = 40
    #: Each new draw of such seeds shrinks their unbounded coordinates by this further factor.
    redraw_shrinkage: float = 0.7
    #: A point is at the edge if scaling it by this factor takes it past floating point's range.
    edge_factor: float = 1.05
    #: Longer points gain nothing from being stored by column.
    max_size_by_column: int = 16
    #: What finds the extent of a manifold that has no closed form.
    survey: RandomWalkSurvey = RandomWalkSurvey()
    #: If flows are charted so that a reflecting boundary lies at infinity, the piece that does it.
    unfolding: Piece | None = None

    def __init__(self, embedding: Embedding, coordinates: Coordinates | None = None) -> None:
        self.embedding = embedding
        self.coordinates = coordinates
        self.dim = embedding.dim
        self.size = embedding._size
        #: The shape in which a user's point is stored, and its number of real entries.
        self.shape = coordinates.shape if coordinates else embedding.shape
        self.outer_size = math.prod(self.shape)
        piece = coordinates.piece if coordinates else Same(embedding)
        #: What densities refer to.
        self.measure = piece.measure
        #: Whether that measure is more than a constant times the volume.
        self.weighted = piece.weighted
        #: Whether autograd can follow `log_measure`.
        self.has_smooth_measure = all(leaf.differentiable for _, leaf in piece.leaves())
        #: Whether only the points that pass `inside` exist.
        self.has_boundary = piece.has_boundary
        #: Whether several of the user's points stand for one, and whether several inner ones do.
        self.is_quotient = piece.is_quotient
        self.has_fibres = piece.has_fibres
        #: Whether paths bounce off that boundary.
        self.reflects = bool(coordinates and coordinates.reflects and piece.has_boundary)
        #: The indices of the coordinates that range over the whole line.
        self.free = coordinates.free if coordinates else torch.zeros(0, dtype=torch.long)
        #: What rebuilds a built-in manifold from a file; None for a user's own.
        self.description: dict[str, Any] | None = embedding._describe()
        #: Log of the volume of the bounded factors, or None. Where it is known, so is `reference`.
        self.log_volume = embedding._log_volume
        #: A typical length, which scales finite differences and first steps.
        self.length = embedding._length
        #: Whether a retraction can fail, so that the mask of `settle` has to be read.
        self.may_fail = embedding._may_fail
        #: Whether some derivative of the geometry is a finite difference.
        self.numerical = embedding._numerical
        whole = not (piece.weighted or piece.has_boundary)
        self.is_sphere = whole and type(embedding) is Sphere
        is_linear = all(leaf.is_linear for _, leaf in piece.leaves())
        is_linear_or_same = all(leaf.is_linear or leaf.is_identity for _, leaf in piece.leaves())
        #: Whether the user's points are an affine function of unbounded inner ones.
        self.is_affine = is_linear and len(self.free) == self.size
        self.is_torus = whole and is_torus(embedding)
        is_short = self.size <= self.max_size_by_column and is_linear_or_same
        #: Whether paths are quicker if their points are stored `by_column`.
        self.likes_columns = is_short and embedding._keeps_columns and not piece.curved
        self._outline: tuple[Tensor, Tensor] | None = None

    def __repr__(self) -> str:
        own = self.coordinates
        if own is None:
            return repr(self.embedding)
        return f"{own.name}(shape={users_shape(self.shape)}, dim={self.dim})"

    @cached_property
    def is_bounded(self) -> bool:
        return all(self.survey.is_bounded(leaf) for leaf in self.embedding._factors())

    @property
    def is_connected(self) -> bool:
        return all(leaf._is_connected for leaf in self.embedding._factors())

    @cached_property
    def has_reference(self) -> bool:
        """Whether each factor is bounded or flat, so that a search can start everywhere."""
        leaves = self.embedding._factors()
        return all(type(leaf) is Flat or self.survey.is_bounded(leaf) for leaf in leaves)

    @cached_property
    def factors(self) -> list[Geometry]:
        """The manifolds whose flat points, joined, make up this one's."""
        return [Geometry(leaf) for leaf in self.embedding._factors()]

    @cached_property
    def runs(self) -> list[tuple[Geometry, int]]:
        """The factors, as each run of equal ones with its length."""
        return [(Geometry(leaf), count) for leaf, count in runs_of(self.embedding._factors(), 1)]

    @cached_property
    def patterns(self) -> list[tuple[Geometry, int]]:
        """Like `runs`, where the copies may each be a few factors, as poses are."""
        runs = runs_of(self.embedding._factors(), Product.max_period)
        return [(Geometry(pattern), count) for pattern, count in runs]

    def unfolded(self) -> Geometry | None:
        """The same points, with an `unfolding`. None if there is no boundary that has one."""
        if not (self.coordinates and self.reflects):
            return None
        twin = copy.copy(self)
        own = self.coordinates
        scales = own.matrix.new_ones(self.size)
        scales[self.free] = own.matrix.norm(dim=1)
        twin.unfolding = own.piece.unfolded(scales)
        return None if twin.unfolding.has_boundary else twin

    def outward(self, x: Tensor) -> Tensor:
        """The user's points (..., *shape), as they are stored."""
        if self.coordinates:
            x = self.coordinates.piece.outward(self.coordinates.unplaced(x))
        return x.reshape(*x.shape[:-1], *self.shape)

    def users_points(self, x: Tensor) -> Tensor:
        """The points that users see, which may be complex."""
        return for_user(self.outward(x), self.shape)

    def inward(self, points: Tensor) -> Tensor:
        """Invert `outward`, for flat points (..., outer_size) that pass `holds`."""
        own = self.coordinates
        return own.placed(own.piece.inward(points)) if own else points

    def push(self, x: Tensor, v: Tensor) -> Tensor:
        """The inner form of users' flat vectors (..., outer_size) at the points x."""
        return self.coordinates.push(x, v) if self.coordinates else v

    def pull(self, x: Tensor, v: Tensor) -> Tensor:
        """Invert `push`, for tangent vectors."""
        return self.coordinates.pull(x, v) if self.coordinates else v

    def aligned(self, x: Tensor, base: Tensor) -> Tensor:
        """The point nearest to ``base``, of the fibre through x."""
        own = self.coordinates
        if not (own and self.has_fibres):
            return x
        return own.placed(own.piece.aligned(own.unplaced(x), own.unplaced(base).expand_as(x)))

    def fibre(self, x: Tensor) -> Tensor:
        """Points (n, J, N) that are spread evenly over the fibre through each."""
        own = self.coordinates
        return own.placed(own.piece.fibre(own.unplaced(x))) if own else x[:, None]

    def scattered(self, x: Tensor, random: Random) -> Tensor:
        """A uniform point of the fibre through each of the points (n, N)."""
        own = self.coordinates
        if not (own and self.has_fibres):
            return x
        return self.aligned(x, own.placed(self.embedding._seeds(len(x), random)))

    def margins(self, x: Tensor) -> Tensor:
        """For each known face of the boundary, a function (n, F) that is positive inside."""
        own = self.coordinates
        return own.piece.margins(own.unplaced(x)) if own else x[..., :0]

    @torch.enable_grad()
    def margin_gradients(self, x: Tensor) -> Tensor:
        """The gradients (n, F, N) of the `margins`."""
        y = x.detach().requires_grad_()
        columns = self.margins(y).unbind(1)
        slopes = [torch.autograd.grad(g.sum(), y, retain_graph=True)[0] for g in columns]
        return torch.stack(slopes, 1) if slopes else x[:, None][:, :0]

    def log_measure(self, x: Tensor) -> Tensor:
        """The log density (n,) of the users' measure against the inner volume."""
        return self.coordinates.log_measure(x) if self.coordinates else x.new_zeros(len(x))

    def inside(self, x: Tensor) -> Tensor:
        """Which points lie within the boundary; all do if there is none."""
        if not (self.coordinates and self.has_boundary):
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        y = self.coordinates.unplaced(x.detach())
        if math.isfinite(y.sum()):
            return self.coordinates.piece.inside(y)
        return y.isfinite().all(-1) & self.coordinates.piece.inside(finite_or_zero(y))

    def usable(self, x: Tensor) -> Tensor:
        """Which points may be given to users' functions."""
        if not (self.coordinates and self.weighted):
            return self.inside(x)
        own = self.coordinates
        return self.inside(x) & own.piece.representable(own.unplaced(x.detach()))

    def at_edge(self, x: Tensor) -> bool:
        """Whether one point is about as far out as floating point can go."""
        further = x.index_copy(0, self.free.to(x.device), self.edge_factor * x[self.free])[None]
        return bool(self.weighted and self.inside(further) and not self.usable(further))

    def reflected(self, before: Tensor, after: Tensor) -> Tensor:
        """Bounce moves off the boundary. One that cannot be mirrored goes back the way it came."""
        if not (self.coordinates and self.reflects):
            return after
        own = self.coordinates
        rows = (~self.inside(after)).nonzero()[:, 0]
        if not len(rows):
            return after
        outside = finite_or_zero(own.unplaced(after[rows]))
        mirrored = own.placed(own.piece.folded(outside))
        lost = (~self.inside(mirrored)).nonzero()[:, 0]
        if len(lost):
            back = self._retraced(before[rows[lost]], after[rows[lost]])
            mirrored = mirrored.index_put((lost,), back)
        return after.index_put((rows,), mirrored)

    def _retraced(self, before: Tensor, after: Tensor, *, n_halvings: int = 8) -> Tensor:
        """Turn moves around where they meet the boundary, which is found by bisection.

        That needs no normal, yet ends as far from a flat face as a mirror would. A move that would
        still end outside is not made.
        """
        moves = finite_or_zero(after - before)
        share = torch.full_like(before[:, :1], 1 / 2)
        for halving in range(n_halvings):
            is_inside = self.inside(self.reached(before, before + share * moves))[:, None]
            share = share + (is_inside.to(share) - 1 / 2) / 2 ** (halving + 1)
        back = self.reached(before, before + (2 * share - 1) * moves)
        return torch.where(self.inside(back)[:, None], back, before)

    def retract(self, v: Tensor) -> Tensor:
        """Map ambient points to the manifold. A row that fails becomes some point of it."""
        return self.embedding._retract(v)

    def settle(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Retract, and say which rows succeeded."""
        return self.embedding._settle(v)

    def reached(self, x: Tensor, target: Tensor) -> Tensor:
        """Retract the ``target`` of a move from points (n, N). One that fails stays in place."""
        if not self.may_fail:
            return self.retract(target)
        moved, found = self.settle(target)
        return torch.where(found[:, None], moved, x)

    def holds(self, x: Tensor) -> Tensor:
        """Which of users' flat points lie on the manifold, to the precision that those have."""
        if self.coordinates:
            return self.coordinates.piece.holds(x)
        settled, found = self.settle(x)
        return found & ((settled - x).norm(dim=-1) < Piece.precision * self.length)

    def polish(self, x: Tensor) -> Tensor:
        """Bring points that are on the manifold to full precision."""
        return self.embedding._polish(x)

    def tangent(self, v: Tensor, x: Tensor) -> Tensor:
        """Project ``v`` onto the tangent space at ``x``."""
        return self.embedding._tangent(v, x)

    def projector(self, x: Tensor) -> Tensor:
        """The tangent projector P, shaped (..., size, size)."""
        return self.embedding.projector(self.embedding._unflatten(x))

    def seeds(self, n: int, random: Random) -> Tensor:
        """Points spread over the manifold, or around the centre of an unbounded one."""
        x = self.embedding._seeds(n, random)
        if not (self.weighted or self.has_boundary):
            return x
        for attempt in range(self.max_redraws):
            rows = (~self.usable(x)).nonzero()[:, 0]
            if not len(rows):
                return x
            again = self.embedding._seeds(len(rows), random)
            again[:, self.free] *= self.redraw_shrinkage**attempt
            x[rows] = again
        kept = x[self.usable(x)]
        if not len(kept):
            raise UnsupportedSpaceError(f"No point inside {self!r} was found; check its belongs.")
        return kept[torch.arange(n) % len(kept)]

    def reference(self, n: int, random: Random, x: Tensor | None = None) -> Tensor:
        """Draw the law that stands in for the uniform one.

        It is uniform on the bounded factors, for which ``x`` may already hold draws. On the
        unbounded coordinates it is a multivariate Cauchy law: a normal vector divided by the
        absolute value of a normal number.
        """
        x = self.embedding._seeds(n, random) if x is None else x
        if len(self.free):
            divisor = random.normal(n, 1).abs().clamp(min=1e-30)
            x[:, self.free] = self.reference_scale * random.normal(n, len(self.free)) / divisor
        return x

    def log_reference(self, x: Tensor) -> Tensor:
        """The log density of `reference`, but for the constant `log_volume`."""
        dim = len(self.free)
        if not dim:
            return x.new_zeros(len(x))
        squares = (x[:, self.free] / self.reference_scale).square().sum(1)
        constant = math.lgamma((dim + 1) / 2) - dim * math.log(self.reference_scale)
        return constant - (dim + 1) / 2 * (squares.log1p() + math.log(math.pi))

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
            self._outline = self.survey.enclosing_ellipsoid(self.embedding, device)
        return self._outline

    def exponential(self, x: Tensor, v: Tensor) -> Tensor:
        """The point alone of `geodesic_step`."""
        return self.embedding._exponential(x, v)

    def geodesic_step(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Move for unit time, reversibly: the point, its velocity, and any mask of valid rows."""
        return self.embedding._flow(x, v)
