"""The smallest ellipsoid around a manifold."""

import torch
from torch import Tensor

from .._random import Random
from .embedding import Embedding

#: Walkers for each coordinate, between these counts.
_WALKERS_A_COORDINATE, _FEWEST_WALKERS, _MOST_WALKERS = 32, 512, 4096
#: Each long step about doubles the walkers' variance, until they fill the manifold.
_N_LONG_STEPS, _STRIDE = 12, 0.7
#: Long steps crowd the walkers along long axes. Short, round ones spread them again.
_N_SHORT_STEPS = 16
_N_REWEIGHTINGS = 400
#: Along an axis with less than this share of the largest variance, the manifold is flat.
_FLAT = 1e-12


def _walkers(embedding: Embedding, random: Random) -> Tensor:
    """Points all over the manifold. A long step is the gap between two walkers, so has no scale."""
    n = min(max(_FEWEST_WALKERS, _WALKERS_A_COORDINATE * embedding._size), _MOST_WALKERS)
    x = embedding._seeds(n, random)
    for step in range(_N_LONG_STEPS + _N_SHORT_STEPS):
        move = embedding._length / embedding.dim**0.5 * random.normal(*x.shape)
        if step < _N_LONG_STEPS:
            move = move + x[random.permutation(n)] - x[random.permutation(n)]
        moved, found = embedding._settle(x + _STRIDE * embedding._tangent(move, x))
        x = torch.where(found[:, None], moved, x)
    return x


@torch.no_grad()
def outline(embedding: Embedding, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a centre and a matrix W, such that |W (x - centre)| is at most about 1.

    The weights of the walkers follow Titterington's (1978) iteration.
    """
    x = _walkers(embedding, Random(0, device))
    variances, axes = torch.linalg.eigh(x.T.cov())
    spanned = axes[:, variances > _FLAT * variances[-1]]
    y, weights = x @ spanned, x.new_full((len(x),), 1 / len(x))
    for _ in range(_N_REWEIGHTINGS):
        deviations = y - weights @ y
        covariance = (deviations.T * weights) @ deviations
        squares = (deviations @ torch.linalg.inv(covariance) * deviations).sum(1)
        weights = weights * squares / (weights @ squares)
    lengths, turn = torch.linalg.eigh(covariance * squares.max())
    scales = torch.cat([lengths, lengths.mean().expand(len(axes) - len(lengths))]).rsqrt()
    axes = torch.cat([spanned @ turn, axes[:, : len(axes) - len(lengths)]], 1)
    return weights @ x, (axes * scales) @ axes.T
