"""Vector spaces and their translates, and open subsets of any piece."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from geomstats_wanpf._calculus import Field, dot, times_matrix
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.piece import Piece


class Affine(Piece):
    """An affine subspace, x = origin + y B for orthonormal rows B. Without them, x = y."""

    measure = "the flat volume"
    is_linear = True

    #: A direction with less than this share of the largest spread is not spanned.
    min_spread: float = 1e-9
    #: An axis adds a row to the basis if this much of its squared projection is still unexplained.
    min_pivot: float = 1e-6
    #: Entries below this relative size are rounding error, and are set to zero.
    rounding: float = 1e-12

    def __init__(self, size: int, origin: Tensor | None = None, basis: Tensor | None = None):
        super().__init__(Flat(size if basis is None else len(basis)), size)
        self._origin = origin
        self._basis = basis
        self.is_identity = basis is None

    @classmethod
    def through(cls, points: Tensor) -> Affine:
        """Return the smallest affine subspace that holds these points.

        Its basis is the Cholesky factor of the subspace's projector, less the zero rows, so the
        coordinates do not depend on which points were given.
        """
        _, spreads, axes = torch.linalg.svd(points - points.mean(0), full_matrices=False)
        axes = axes[spreads > cls.min_spread * spreads[0]]
        size = points.shape[1]
        if len(axes) == size:
            return cls(size)
        rest = axes.T @ axes
        rows = []
        # Entries that are constant stay exactly so, as `belongs` may demand.
        rest = rest * (rest.abs() > cls.rounding)
        for index in range(size):
            if rest[index, index] > cls.min_pivot:
                rows.append(rest[index] / rest[index, index].sqrt())
                rest = rest - rows[-1][:, None] * rows[-1]
        basis = torch.stack(rows)
        basis = basis * (basis.abs() > cls.rounding)
        origin = points[0] - points[0] @ basis.T @ basis
        origin = origin * (origin.abs() > cls.rounding * points.abs().max())
        return cls(size, origin, basis)

    def by_entries(self) -> Affine:
        """The same, measured by the independent entries, as printed densities are."""
        twin = copy.copy(self)
        if self._basis is not None:
            pivots = (self._basis != 0).double().argmax(1, keepdim=True)
            twin.log_constant = float(self._basis.gather(1, pivots).abs().log().sum())
        twin.measure = "the flat volume of the independent entries"
        return twin

    def outward(self, y: Tensor) -> Tensor:
        return y if self._origin is None else self._origin.to(y) + self.pull(y, y)

    def inward(self, x: Tensor) -> Tensor:
        return self.push(x, x)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return v if self._basis is None else times_matrix(v, self._basis.to(v).T)

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return v if self._basis is None else times_matrix(v, self._basis.to(v))


class Wrapper(Piece):
    """A piece with the points of another."""

    def __init__(self, base: Piece) -> None:
        super().__init__(base.inner, base.size)
        self.base = base
        self.measure = base.measure
        self.factors = base.factors
        self.log_constant = base.log_constant
        self.wraps = base.wraps
        self.reach = base.reach
        self.has_boundary = base.has_boundary
        self.weighted = base.weighted
        self.is_identity = base.is_identity
        self.is_linear = base.is_linear
        self.curved = base.curved
        self.differentiable = all(leaf.differentiable for _, leaf in base.leaves())
        self.is_quotient = base.is_quotient
        self.has_fibres = base.has_fibres

    def outward(self, y: Tensor) -> Tensor:
        return self.base.outward(y)

    def inward(self, x: Tensor) -> Tensor:
        return self.base.inward(x)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return self.base.push(y, v)

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return self.base.pull(y, v)

    def holds(self, x: Tensor) -> Tensor:
        return self.base.holds(x) & self.inside(self.inward(x).nan_to_num())

    def log_volume(self, y: Tensor) -> Tensor:
        return self.base.log_volume(y)

    def inside(self, y: Tensor) -> Tensor:
        return self.base.inside(y)

    def representable(self, y: Tensor) -> Tensor:
        return self.base.representable(y)

    def margins(self, y: Tensor) -> Tensor:
        return self.base.margins(y)

    def folded(self, y: Tensor) -> Tensor:
        return self.base.folded(y)

    def anchor(self) -> Tensor:
        return self.base.anchor()

    def representative(self, x: Tensor) -> Tensor:
        return self.base.representative(x)

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        return self.base.aligned(y, base)

    def fibre(self, y: Tensor) -> Tensor:
        return self.base.fibre(y)

    def innermost(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        return self.base.innermost(start)


class Subset(Wrapper):
    """The part of a piece where ``belongs``, a function of rows (B, size), holds.

    ``points`` are some user's points at which it holds. The one nearest to their median is the
    anchor, and their typical distance from it is the reach.
    """

    def __init__(self, base: Piece, belongs: Field, points: Tensor) -> None:
        super().__init__(base)
        self._belongs = belongs
        self._points = points
        self.has_boundary = True
        y = base.inward(points)
        self._anchor = y[(y - y.median(0).values).square().sum(1).argmin()]
        spread = float((y - self._anchor).abs().median(0).values.mean())
        self.reach = min(base.reach, spread or float(y.norm()) or 1.0)

    def around(self, base: Piece) -> Subset:
        """The same part of another piece with these points."""
        return Subset(base, self._belongs, self._points)

    def for_paths(self) -> Piece:
        twin = self.base.for_paths()
        if twin is self.base:
            return self
        return self.around(twin).scaled(self.factors[0][0] / self.base.factors[0][0])

    def inside(self, y: Tensor) -> Tensor:
        rows = y.detach().reshape(-1, y.shape[-1])
        found = self._belongs(self.outward(rows)) if len(rows) else rows[:, 0] > 0
        return found.reshape(y.shape[:-1]) & self.base.inside(y)

    def anchor(self) -> Tensor:
        return self._anchor


class Mirrored(Subset):
    """The part of a flat piece where some concave functions, the ``margins``, are positive.

    A point outside is reflected in the linearised face of the least margin m, which gives
    y - 2 m grad m / |grad m|^2. Near a corner that may cross another face, so it is repeated.
    """

    #: The most reflections of one point.
    max_reflections: int = 8
    #: A margin may be negative by this relative amount, so that paths can start on the boundary.
    edge_tolerance: float = 1e-14

    def __init__(
        self,
        base: Piece,
        margins: Field,
        points: Tensor,
        unfolding: Callable[[Tensor], Piece | None],
    ) -> None:
        super().__init__(base, self._clears, points)
        self._margins = margins
        self._unfolding = unfolding

    def unfolded(self, scales: Tensor) -> Piece:
        twin = self._unfolding(scales)
        return self if twin is None else twin.scaled(self.factors[0][0] / twin.factors[0][0])

    def margins(self, y: Tensor) -> Tensor:
        return self._margins(self.outward(y))

    def inside(self, y: Tensor) -> Tensor:
        return self._clears(self.outward(y.detach()))

    def _clears(self, x: Tensor) -> Tensor:
        return self._margins(x).amin(-1) > -self.edge_tolerance * x.abs().amax(-1)

    def folded(self, y: Tensor) -> Tensor:
        flat = y.reshape(-1, y.shape[-1]).clone()
        rows = torch.arange(len(flat), device=y.device)
        for _ in range(self.max_reflections):
            rows = rows[~self.inside(flat[rows])]
            if not len(rows):
                break
            with torch.enable_grad():
                outside = flat[rows].requires_grad_()
                margins = self.margins(outside).amin(-1)
                (normals,) = torch.autograd.grad(margins.sum(), outside)
            flat[rows] -= 2 * margins.detach()[:, None] * normals / dot(normals, normals)
        return flat.reshape(y.shape)
