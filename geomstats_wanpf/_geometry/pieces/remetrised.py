"""Any metric that gives an inner product: its volume, its inverse and its Laplacian."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, finite_or_zero, in_chunks, norm
from geomstats_wanpf._geometry.pieces.affine import Wrapper
from geomstats_wanpf._geometry.pieces.piece import OWN_VOLUME, Piece

#: Maps two vectors and a point, each rows (B, size), to inner products (B,).
InnerProduct = Callable[[Tensor, Tensor, Tensor], Tensor]


class Remetrised(Wrapper):
    """A piece with the points of ``base``, and a metric known only by its inner product.

    The Gram matrix G of the inner axes gives the inverse metric T = inv(G) on tangent vectors, and
    the volume sqrt(det G). Both come from one Cholesky factorisation.
    """

    #: The step of the differences in `laplacian`, as a share of the reach.
    difference_step: float = 1e-4
    #: That step doubles at this inner distance from the origin, for a reach of 1.
    step_doubling_distance: float = 100
    #: How far out along each inner axis the metric is tested for completeness.
    far_distance: float = 12.0
    #: There, a complete metric keeps more than this share of its speed at the origin.
    min_speed_share: float = 0.02

    def __init__(self, base: Piece, inner_product: InnerProduct) -> None:
        super().__init__(base)
        self._inner_product = inner_product
        self.curved = True
        self.weighted = True
        self.factors = [(1.0, False)] * len(base.factors)
        self.log_constant = -base.log_fibre_volume
        self.measure = OWN_VOLUME
        self.differentiable = False
        self.reach = min(base.reach, 1.0)

    def innermost(self, start: int = 0) -> Iterator[tuple[slice, Piece]]:
        return self.leaves(start)

    def gram(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The metric (B, n, n) on inner vectors, which is 1 on normal ones; and the projector."""
        n = y.shape[1]
        projector = self.inner._tangent(eye(n, y), y[:, None])
        first, second = torch.triu_indices(n, n, device=y.device)
        vectors = self.pull(y[:, None].expand(-1, n, -1).contiguous(), projector.contiguous())
        points = self.outward(y)[:, None].expand(-1, len(first), -1)
        rows = (t.flatten(0, 1) for t in (vectors[:, first], vectors[:, second], points))
        entries = self._inner_product(*rows).reshape(len(y), -1)
        upper = y.new_zeros(len(y), n * n).index_copy(1, first * n + second, entries)
        upper = upper.unflatten(1, (n, n))
        gram = upper + upper.triu(1).mT + self.base.fibre_metric(y)
        return gram + eye(n, y) - projector, projector

    def _root_and_volume(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The root (..., n, n) and the log volume (...,)."""
        n = y.shape[-1]

        def both(rows: Tensor) -> Tensor:
            gram, projector = self.gram(rows)
            factor, failed = torch.linalg.cholesky_ex(gram)
            factor = factor.masked_fill((failed > 0)[:, None, None], math.nan)
            root = torch.linalg.solve_triangular(factor, projector, upper=False).mT
            volume = factor.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
            return torch.cat([root.flatten(1), volume], 1)

        table = in_chunks(both, y.reshape(-1, n), width=n * n * self.size)
        table = table.reshape(*y.shape[:-1], -1)
        return table[..., :-1].unflatten(-1, (n, n)), table[..., -1]

    def log_volume(self, y: Tensor) -> Tensor:
        return self._root_and_volume(y)[1]

    def root(self, y: Tensor) -> Tensor:
        return self._root_and_volume(y)[0]

    def laplacian(self, y: Tensor) -> Tensor:
        """div(T e_i) + (T grad log volume)_i, by differences along the projected axes."""
        here = y.detach()[..., None, :]
        step = self.difference_step * (self.reach + norm(here) / self.step_doubling_distance)
        moves = step * self.inner._tangent(eye(y.shape[-1], y), here)
        row_sums = []
        volumes = []
        for sign in (1, -1):
            root, volume = self._root_and_volume(self.inner._retract(here + sign * moves))
            # Row j of T, at the point that moved along axis j.
            row = root.diagonal(dim1=-3, dim2=-2).mT[..., None, :] @ root.mT
            row_sums.append(row[..., 0, :].sum(-2))
            volumes.append(volume)
        divergence = (row_sums[0] - row_sums[1]) / (2 * step[..., 0])
        slope = (volumes[0] - volumes[1]) / (2 * step[..., 0])
        root = self.root(y.detach())
        return finite_or_zero(divergence + (root @ (root.mT @ slope[..., None]))[..., 0])

    def for_paths(self) -> Piece:
        """Keep coordinates that send the boundary far away only if the metric does so too."""
        twin = self.base.for_paths()
        if twin.has_fibres and not self.has_fibres:
            return Remetrised(twin, self._inner_product).scaled(self.factors[0][0])
        if twin.margins(twin.anchor()).numel() == self.margins(self.anchor()).numel():
            return self
        axes = eye(self.inner._size, self.anchor())

        def squared_speeds(distance: float) -> Tensor:
            """Return G_ii at the point that lies this far along axis i, for each i."""
            return self.gram(distance * axes)[0].diagonal(dim1=0, dim2=1).diagonal()

        central = squared_speeds(0)
        far = torch.minimum(squared_speeds(self.far_distance), squared_speeds(-self.far_distance))
        if (far > self.min_speed_share**2 * central).all():
            return self
        return Remetrised(twin, self._inner_product).scaled(self.factors[0][0])
