"""A metric in inner coordinates, where it need not be that of the embedding."""

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.metrics import Metric


class CurvedMetric(Metric):
    """The pieces' own metrics, seen through the placement of the coordinates.

    If y = centre + A z and the pieces have the inverse metric T in y, then that in z is inv(A) T
    inv(A)'. Each curved piece gives its block of T by a root; the other blocks are those of
    `Metric`.
    """

    #: Points with more coordinates than this never have their whole tensor formed.
    max_tensor_size: int = 12

    def __init__(self, coordinates: Coordinates) -> None:
        piece = coordinates.piece
        super().__init__(piece.inner, piece.factors, coordinates)
        self._coordinates = coordinates
        self._base = Metric(piece.inner, piece.factors)
        self._blocks = [(part, leaf) for part, leaf in piece.innermost() if leaf.curved]
        self.is_plain = False
        self.is_curved = bool(self._blocks)
        self.has_heat_step = all(leaf.has_heat_step for _, leaf in piece.innermost())

    def _roots(self, x: Tensor) -> list[tuple[slice, Tensor]]:
        """Return the coordinates of each curved piece, and a root of its inverse metric at x."""
        if not self._blocks:
            return []
        y = self._coordinates.unplaced(x)
        scale = self.inverse_scale.to(y).sqrt()
        return [(part, scale[part, None] * leaf.root(y[..., part])) for part, leaf in self._blocks]

    def power(self, v: Tensor, x: Tensor, exponent: float = 1.0) -> Tensor:
        """Apply the tensor to v; or, with the exponent 1/2, a root that need not be symmetric."""
        own = self._coordinates
        v = own.mapped(v, own.inverse.T) if exponent == 1 else v
        result = self._base.power(v, x, exponent)
        for part, root in self._roots(x):
            column = v[..., part, None]
            column = root @ (root.mT @ column if exponent == 1 else column)
            result = _with_part(result, part, column[..., 0])
        return own.mapped(result, own.inverse)

    def heated(self, x: Tensor, normal: Tensor, variance: Tensor) -> Tensor:
        y = self._coordinates.unplaced(x)
        variance = variance * self.inverse_scale.to(x)
        parts = [
            leaf.heated(y[:, part], normal[:, part], variance[..., part.start, None])
            for part, leaf in self._blocks
        ]
        return self._coordinates.placed(torch.cat(parts, 1))

    def tensor(self, x: Tensor) -> Tensor | None:
        if not self.is_curved or x.shape[-1] > self.max_tensor_size:
            return None
        rows = self.power(eye(x.shape[-1], x), x[..., None, :], exponent=0.5)
        return rows.mT @ rows

    def norms(self, w: Tensor, x: Tensor) -> Tensor:
        own = self._coordinates
        total = w.new_zeros(())
        w = own.mapped(w, own.inverse.T)
        for part, root in self._roots(x):
            outer = (w[..., part, None] * w[..., None, part]).flatten(-2)
            total = total + (root @ root.mT).to(w).flatten(-2) @ outer.mT
            w = _with_part(w, part, 0 * w[..., part])
        return total + self._base.norms(w, x)

    def curvature(self, x: Tensor) -> Tensor:
        own = self._coordinates
        result = self._base.curvature(x)
        for part, leaf in self._blocks:
            found = leaf.laplacian(own.unplaced(x)[..., part]) * self.inverse_scale.to(x)[part]
            result = _with_part(result, part, found)
        return own.mapped(result, own.inverse)


def path_roots(coordinates: Coordinates, x: Tensor) -> Tensor:
    """Rows R (n, k, N) with R'R the inverse metric, in coordinates made for a density alone."""
    piece = coordinates.piece.for_paths()
    paths = Coordinates(piece, coordinates.shape, name="", reflects=True)
    paths.place(0 * paths.centre, eye(len(paths.free), paths.matrix))
    y = piece.inward(coordinates.piece.outward(coordinates.unplaced(x)))[:, None]
    axes = eye(y.shape[2], y).expand(len(y), -1, -1)
    rows = CurvedMetric(paths).power(axes, y, exponent=0.5)
    return coordinates.push(x[:, None], piece.pull(y.expand_as(rows).contiguous(), rows))


def _with_part(rows: Tensor, part: slice, new: Tensor) -> Tensor:
    """Return a copy of the rows in which the columns ``part`` are replaced."""
    return torch.cat([rows[..., : part.start], new, rows[..., part.stop :]], -1)
