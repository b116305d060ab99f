"""What every piece offers, and the piece that changes nothing."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from geomstats_wanpf._calculus import derivative_along, norm
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.stiefel import Stiefel

#: A factor's metric: its ratio to that of the embedding, and whether it is Stiefel's canonical one.
FactorMetric = tuple[float, bool]

EMBEDDED_VOLUME = "the embedding's volume"
OWN_VOLUME = "the volume of the space's metric"


class Piece:
    """Maps points y (..., n) of an ``inner`` manifold to users' flat points x (..., size).

    It also holds the space's measure, and the metric of its noise. Unless it is ``curved``, that
    is the inner manifold's, times a constant for each of its factors.
    """

    #: What densities refer to, for the report.
    measure = EMBEDDED_VOLUME
    #: Whether the metric changes from place to place, so that `root` and `laplacian` give it.
    curved = False
    has_heat_step = False
    #: Whether `log_volume` is not constant.
    weighted = False
    #: Whether only the inner points that pass `inside` belong to the space.
    has_boundary = False
    #: Whether several x stand for one point, as angles do.
    wraps = False
    #: Whether users' functions must be checked to agree on all the x that stand for one point.
    is_quotient = False
    #: Whether several y stand for one point.
    has_fibres = False
    #: The log of the volume of each such fibre, in the `fibre_metric`.
    log_fibre_volume = 0.0
    #: Whether autograd can follow `log_volume`.
    differentiable = True
    #: Whether x is an affine function of y.
    is_linear = False
    #: Whether x is y.
    is_identity = False
    #: The largest inner distance over which the piece looks flat.
    reach = math.inf
    #: Users' points are trusted to this relative precision.
    precision: float = 1e-4

    def __init__(self, inner: Embedding, size: int) -> None:
        self.inner = inner
        self.size = size
        self.factors: list[FactorMetric] = [(1.0, False)] * len(inner._factors())
        #: The constant part of the log density of the measure against the inner volume.
        self.log_constant = 0.0

    def outward(self, y: Tensor) -> Tensor:
        """Map inner points to the user's flat points."""
        raise NotImplementedError

    def inward(self, x: Tensor) -> Tensor:
        """Invert `outward`. Off the space it projects, so its derivative drops normal vectors."""
        raise NotImplementedError

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        """The inner velocity of a user's vector at the point y. Both have the same batch."""
        return derivative_along(self.inward, self.outward(y), v, step=None)

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        """The user's vector of an inner, tangent one."""
        return derivative_along(self.outward, y, v, step=None)

    def holds(self, x: Tensor) -> Tensor:
        """Which of a user's points belong to the space."""
        y = self.inward(x)
        near = norm(self.outward(y) - x) <= self.precision * norm(x) + 1e-12
        return y.isfinite().all(-1) & (self.wraps | near[..., 0]) & self.inside(y.nan_to_num())

    def log_volume(self, y: Tensor) -> Tensor:
        """The log density (...,) of the measure against the inner volume, less `log_constant`."""
        return y.new_zeros(y.shape[:-1])

    def inside(self, y: Tensor) -> Tensor:
        """Which inner points lie within the boundary; all do if there is none."""
        return torch.ones_like(y[..., 0], dtype=torch.bool)

    def representable(self, y: Tensor) -> Tensor:
        """Which points are far enough from the edge for floating point to tell them from it."""
        return torch.ones_like(y[..., 0], dtype=torch.bool)

    def margins(self, y: Tensor) -> Tensor:
        """For each face of the boundary with a known shape, a function that is positive inside."""
        return y[..., :0]

    def folded(self, y: Tensor) -> Tensor:
        """Mirror points in the boundary, if its shape is known."""
        return y

    def root(self, y: Tensor) -> Tensor:
        """R (..., n, n), such that R R' is the inverse of a curved metric."""
        raise NotImplementedError

    def laplacian(self, y: Tensor) -> Tensor:
        """A curved metric's Laplacian of the inner coordinates."""
        raise NotImplementedError

    def heated(self, y: Tensor, normal: Tensor, variance: Tensor) -> Tensor:
        """A step of a curved metric's Brownian motion, of weak order two, if it `has_heat_step`."""
        raise NotImplementedError

    def anchor(self) -> Tensor:
        """An inner point that is well inside. Only its unbounded coordinates matter."""
        return torch.zeros(self.inner._size, dtype=torch.float64)

    def representative(self, x: Tensor) -> Tensor:
        """Other points of the user's, which stand for the same points of a quotient."""
        return x

    def aligned(self, y: Tensor, base: Tensor) -> Tensor:
        """The inner point nearest to ``base``, of those that stand for the same point as y."""
        return y

    def fibre(self, y: Tensor) -> Tensor:
        """Points (..., J, n) that are spread evenly over the fibre through y."""
        return y[..., None, :]

    def fibre_metric(self, y: Tensor) -> Tensor | float:
        """A metric (B, n, n) that sees only moves along fibres, and gives them all one volume."""
        return 0.0

    def other_metrics(self) -> list[Piece]:
        """Pieces with these points, under other metrics that have closed forms."""
        return []

    def for_paths(self) -> Piece:
        """The piece to follow paths in. They may reach a boundary that this one maps far away."""
        return self

    def unfolded(self, scales: Tensor) -> Piece:
        """A piece with these points that sends the boundary to infinity, if one is known.

        Further from it than the ``scales`` (n,) of the inner coordinates, it is nearly linear.
        """
        return self

    def leaves(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        """The pieces that make up this one, with their inner coordinates."""
        yield slice(start, start + self.inner._size), self

    def innermost(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        """The `leaves`, without any wrappers that leave their metric as it is."""
        return self.leaves(start)

    def scaled(self, scale: float) -> Piece:
        """The same, with its metric multiplied. Its measure must be that metric's volume."""
        twin = copy.copy(self)
        twin.factors = [(scale * own, canonical) for own, canonical in self.factors]
        twin.log_constant += self.inner.dim / 2 * math.log(scale)
        if scale != 1:
            twin.measure = OWN_VOLUME
        return twin


class Selected(Piece):
    """The inner coordinates are some of the user's, at ``places``. The others are ``constants``."""

    def __init__(self, inner: Embedding, places: Tensor, constants: Tensor) -> None:
        super().__init__(inner, len(constants))
        self._places = places
        self._constants = constants

    def outward(self, y: Tensor) -> Tensor:
        x = self._constants.to(y).expand(*y.shape[:-1], -1)
        return x.index_copy(-1, self._places.to(y.device), y)

    def inward(self, x: Tensor) -> Tensor:
        return self.inner._retract(x[..., self._places])

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return v[..., self._places]


class Same(Piece):
    """An embedded manifold, as it is."""

    is_identity = True

    def __init__(self, inner: Embedding) -> None:
        super().__init__(inner, inner._size)

    def outward(self, y: Tensor) -> Tensor:
        return y

    def inward(self, x: Tensor) -> Tensor:
        return self.inner._retract(x)

    def push(self, y: Tensor, v: Tensor) -> Tensor:
        return v

    def pull(self, y: Tensor, v: Tensor) -> Tensor:
        return v

    def other_metrics(self) -> list[Piece]:
        if type(self.inner) is not Stiefel:
            return []
        canonical = Same(self.inner)
        canonical.factors = [(1.0, True)]
        return [canonical]

    def scaled(self, scale: float) -> Piece:
        """Densities go on referring to the embedding's volume, if they did."""
        twin = super().scaled(scale)
        if self.measure == EMBEDDED_VOLUME:
            twin.measure = EMBEDDED_VOLUME
            twin.log_constant = 0.0
        return twin
