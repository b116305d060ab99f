"""A triangular transport map, in which each coordinate's mean and scale depend on earlier ones."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._flows.covariance_root import CovarianceRoot
from geomstats_wanpf._flows.quantile_map import KNOTS, QuantileMap


def skewed(z: Tensor, shapes: Tensor) -> Tensor:
    """Johnson's (1949) map t = shift + scale sinh(k z + g), for noise z (G, dim, m).

    The ``shapes`` (G, dim, 4) hold the shift, the log scale, log k and g. The skew of t goes with
    k tanh(g), and its excess kurtosis with k^2.
    """
    shift, log_scale, log_k, g = shapes[..., None].unbind(-2)
    growth = torch.addcmul(g, log_k.exp(), z).exp()
    return torch.addcmul(shift, log_scale.exp() / 2, growth - 1 / growth)


def unskewed(t: Tensor, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """Invert `skewed`. Also return log dz/dt, for each coordinate."""
    shift, log_scale, log_k, g = shapes[..., None].unbind(-2)
    sinh = (t - shift) / log_scale.exp()
    cosh = (1 + sinh.square()).sqrt()
    # This is asinh, which torch computes several times more slowly.
    angle = (sinh.abs() + cosh).log().copysign(sinh)
    return (angle - g) / log_k.exp(), -(cosh.log() + log_scale + log_k)


def monomials_of(y: Tensor, factors: Tensor) -> Tensor:
    """The products (G, P, m) of the coordinates (G, dim, m) that ``factors`` (P, degree) lists.

    The index -1 stands for the number one.
    """
    padded = torch.cat([torch.ones_like(y[:, :1]), y], 1)
    first, *others = (factors + 1).unbind(1)
    products = padded.index_select(1, first)
    for column in others:
        products = products * padded.index_select(1, column)
    return products


@dataclass
class TriangularWeights:
    """What each of G components has of its own. See `TriangularMap`."""

    #: (G, dim, dim): M.
    root: Tensor
    #: (G, dim, 2, P): the coefficients of each coordinate's mean m and log scale s.
    coefficients: Tensor
    #: (G, dim, 2): the range to which a coordinate is clipped before it enters a monomial.
    limits: Tensor
    #: (G, dim, dim): R.
    mixing: Tensor
    #: (G, dim, 4): see `skewed`.
    shapes: Tensor
    #: (G, n_leading, len(KNOTS)): the tables of h.
    quantiles: Tensor

    def packed(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in vars(self).values()], 1)


class TriangularMap(CovarianceRoot):
    """The map u = M y, with y_i = m_i(y_<i) + exp(s_i(y_<i)) t_i and t = R `skewed`(h(z)).

    It is a masked autoregressive flow (Papamakarios et al. 2017) whose conditioners m and s are
    polynomials (Marzouk et al. 2016). They are linear in their weights, so regression finds those.
    The coordinates come in blocks, and each depends on the earlier blocks alone. For the leading
    ones, h is a `QuantileMap`, since the marginal law of a scale can have any shape.

    It stands in for the root of a covariance, and likewise holds only what all components share.
    """

    is_linear = False
    #: The largest size of a log scale.
    max_log_scale: float = 12.0
    #: The most coordinates that h changes.
    max_leading: int = 3

    #: (P, degree): the coordinates in each monomial, padded with -1. The last one never falls.
    factors: Tensor
    #: Where each block starts, and then the dimension.
    edges: Tensor

    def __init__(self, factors: Tensor, edges: Tensor) -> None:
        super().__init__(int(edges[-1]))
        self.register_buffer("factors", factors)
        self.register_buffer("edges", edges)
        self.n_leading = min(self.dim, self.max_leading)
        self.blocks = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
        #: For each block, the number of monomials that it may depend on.
        self.counts: list[int] = (factors.amax(1) < edges[:-1, None]).sum(1).tolist()

    @property
    def row_width(self) -> int:
        return len(self.factors)

    def weights_in(self, row: Tensor) -> TriangularWeights:
        dim = self.dim
        shapes = [(dim, dim), (dim, 2, len(self.factors)), (dim, 2), (dim, dim), (dim, 4)]
        shapes.append((self.n_leading, len(KNOTS)))
        pairs = zip(row.split([math.prod(shape) for shape in shapes], 1), shapes, strict=True)
        return TriangularWeights(*(part.unflatten(1, shape) for part, shape in pairs))

    def means_and_log_scales(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        means, log_scales = outputs.unflatten(1, (-1, 2)).unbind(2)
        return means, log_scales.clamp(-self.max_log_scale, self.max_log_scale)

    def forward(self, z: Tensor, row: Tensor) -> Tensor:
        """Each block adds the terms that it completes to the conditioners of all later ones."""
        weights = self.weights_in(row)
        z = z.double()
        leading = QuantileMap(weights.quantiles)(z[:, : self.n_leading])
        t = weights.mixing @ skewed(torch.cat([leading, z[:, self.n_leading :]], 1), weights.shapes)
        outputs = t.new_zeros(len(t), 2 * self.dim, t.shape[2])
        clipped = torch.zeros_like(t)
        done = []
        n_used = 0
        for block, count in zip(self.blocks, self.counts, strict=True):
            if count > n_used:
                terms = weights.coefficients[:, block.start :, :, n_used:count].flatten(1, 2)
                inputs = monomials_of(clipped[:, : max(1, block.start)], self.factors[n_used:count])
                outputs.baddbmm_(terms, inputs)
            n_used = count
            n_own = 2 * (block.stop - block.start)
            means, log_scales = self.means_and_log_scales(outputs[:, :n_own].clone())
            outputs = outputs[:, n_own:]
            done.append(torch.addcmul(means, log_scales.exp(), t[:, block]))
            clipped[:, block] = done[-1].clamp(*weights.limits[:, block].split(1, 2))
        return weights.root @ torch.cat(done, 1)

    def inverse(self, u: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """Return z, and log |dz/du| (G, m)."""
        weights = self.weights_in(row)
        y = torch.linalg.inv_ex(weights.root)[0] @ u
        inputs = monomials_of(y.clamp(*weights.limits.split(1, 2)), self.factors)
        means, log_scales = self.means_and_log_scales(weights.coefficients.flatten(1, 2) @ inputs)
        t = torch.linalg.inv_ex(weights.mixing)[0] @ ((y - means) / log_scales.exp())
        z, log_slopes = unskewed(t, weights.shapes)
        log_volume = torch.linalg.slogdet(weights.root @ weights.mixing)[1][:, None]
        leading, leading_log_slopes = QuantileMap(weights.quantiles).inverse(z[:, : self.n_leading])
        log_det = (log_slopes - log_scales).sum(1) + leading_log_slopes.sum(1) - log_volume
        return torch.cat([leading, z[:, self.n_leading :]], 1), log_det
