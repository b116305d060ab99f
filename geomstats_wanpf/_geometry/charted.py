"""The public face of a space that is worked on in other coordinates."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._calculus import derivative_along, dot, eye
from geomstats_wanpf._complex import for_user, stored, users_shape
from geomstats_wanpf._errors import RetractionError
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.curved import CurvedMetric
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.pieces.piece import Piece, Same


class Charted(Embedding):
    """A piece, presented as an `Embedding`.

    Its methods take the space's own points, and refer to the default metric of its noise.
    """

    def __init__(self, piece: Piece, shape: tuple[int, ...], name: str) -> None:
        """``shape`` is that in which a point is stored."""
        super().__init__(users_shape(shape), piece.inner.dim)
        self._stored_shape = shape
        self.piece = piece
        self.name = name

    def __repr__(self) -> str:
        return f"{self.name}(shape={self.shape}, dim={self.dim})"

    @property
    def _size(self) -> int:
        return self.piece.size

    def _flatten(self, x: Tensor) -> Tensor:
        lead = x.shape[: x.ndim - len(self.shape)]
        if tuple(x.shape[len(lead) :]) != self.shape:
            raise ValueError(f"Points must be shaped (..., *{self.shape}); got {tuple(x.shape)}.")
        return stored(x, self._stored_shape).reshape(*lead, self._size)

    def _unflatten(self, x: Tensor) -> Tensor:
        return for_user(x.reshape(*x.shape[:-1], *self._stored_shape), self._stored_shape)

    def retract(self, v: Tensor) -> Tensor:
        y = self.piece.inward(self._flatten(v).double())
        if not (y.isfinite().all() and self.piece.inside(y).all()):
            raise RetractionError(f"Some points lie beyond the boundary of {self.name}.")
        return self._unflatten(self.piece.outward(y).to(v.real.dtype))

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        vectors, points = torch.broadcast_tensors(v, x)
        vectors = self._flatten(vectors).double()
        points = self._flatten(points).double()
        piece = self.piece.for_paths()
        y = piece.inward(points)
        along = piece.inner._tangent(piece.push(y, vectors.contiguous()), y)
        return self._unflatten(piece.pull(y, along).to(v.real.dtype))

    def mean_curvature(self, x: Tensor) -> Tensor:
        if isinstance(self.piece, Same):
            return self._unflatten(self.piece.inner._curvature(self._flatten(x)))
        columns = [
            self.laplacian(lambda points, i=i: self._flatten(points)[:, i], x)  # type: ignore[misc]
            for i in range(self._size)
        ]
        return self._unflatten(torch.stack(columns, -1))

    @in_plain_modes
    def laplacian(self, f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return the Laplace-Beltrami operator of a torch function of a batch of points."""
        return laplacian_in(
            self.piece.for_paths(), lambda p: f(self._unflatten(p)), self._flatten(x)
        )


def piece_of(embedding: Embedding) -> Piece:
    """Return the piece behind an embedding; that of an embedded manifold is the identity."""
    return embedding.piece if isinstance(embedding, Charted) else Same(embedding)


def laplacian_in(
    piece: Piece,
    f: Callable[[Tensor], Tensor],
    x: Tensor,
    *,
    double_step: float = 1e-4,
    single_step: float = 1e-2,
) -> Tensor:
    """Return the Laplace-Beltrami operator of f, in a piece's metric, at flat points (..., size).

    In the inner coordinates y, with T the inverse metric, it is Hess f : T + grad f . Lap y. The
    first term is a central difference of the gradient along each column of a root of T, with
    ``double_step`` if x is in double precision, and with ``single_step`` otherwise.
    """
    coordinates = Coordinates(piece, (piece.size,), name="", reflects=True)
    metric = CurvedMetric(coordinates)
    z = coordinates.placed(piece.inward(x.detach().double().reshape(-1, piece.size)))

    def gradient(points: Tensor) -> Tensor:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = f(piece.outward(coordinates.unplaced(points)).to(x.dtype))
            if not values.requires_grad:
                return torch.zeros_like(points)
            return torch.autograd.grad(values.sum(), points, materialize_grads=True)[0]

    step = double_step if x.dtype == z.dtype else single_step
    total = dot(gradient(z), metric.curvature(z))[:, 0]
    for axis in eye(z.shape[1], z):
        along = metric.power(axis.expand_as(z), z, exponent=0.5)
        total = total + dot(derivative_along(gradient, z, along, step), along)[:, 0]
    return total.reshape(x.shape[:-1]).to(x.dtype)
