"""Noise that is shared evenly among particles, so that their means are far less noisy."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._random import Random, SobolNormals


def _argsort(keys: Tensor) -> Tensor:
    """A stable order of 32-bit keys. NumPy sorts them, with their rows attached, far faster."""
    packed = (keys.cpu().numpy().astype(np.int64) << 32) | np.arange(len(keys))
    return torch.as_tensor(np.sort(packed) & 0xFFFFFFFF, device=keys.device)


class QuasiRandomIncrements(Increments):
    """Array-RQMC, or randomised quasi-Monte Carlo for chains (L'Ecuyer, Lecot and Tuffin 2008).

    At each step the particles are sorted along a space-filling curve, and get consecutive points
    of a randomised Sobol sequence. So the noises of any few neighbours nearly cancel.
    """

    #: The curve runs through this many of the particles' principal axes, ...
    n_axes: int = 3
    #: ... each cut into 2^n_bits cells, ...
    n_bits: int = 10
    #: ... which together span this many deviations of the widest axis.
    span: float = 8.0
    #: The particles that measure those axes.
    n_measuring: int = 512
    #: `common_part` needs this many particles for each field, as a field uses up the noise of one.
    points_per_field: int = 500

    def __init__(self, random: Random) -> None:
        super().__init__(random)
        self._noise: SobolNormals | None = None
        cells = torch.arange(2**self.n_bits, device=random.device)
        places = torch.arange(self.n_bits, device=random.device)
        bits = (cells[:, None] >> places) & 1
        #: The bits of each cell's number, spaced out so that those of the other axes fit between.
        self._spaced_bits = (bits << (self.n_axes * places)).sum(1).int()

    def _morton_keys(self, x: Tensor, few: Tensor) -> Tensor:
        """Each point's place on a Morton curve, through a grid that is fitted to ``few`` points."""
        n_cells = 2**self.n_bits
        centre = few.mean(0)
        variances, axes = torch.linalg.eigh((few - centre).T @ (few - centre) / len(few))
        axes = axes[:, -self.n_axes :] * n_cells / (self.span * variances[-1].sqrt() + 1e-300)
        cells = torch.addmm(n_cells // 2 - centre @ axes, x, axes).clamp_(0, n_cells - 1)
        spaced = self._spaced_bits.index_select(0, cells.nan_to_num_(0.0).int().flatten())
        columns = spaced.reshape(cells.shape).unbind(1)
        return reduce(torch.bitwise_or, (column << axis for axis, column in enumerate(columns)))

    def _order(self, x: Tensor) -> Tensor:
        """The order of the points along the curve, which is random within each of its cells.

        Points that kept their order from step to step would be tied to their noise.
        """
        shuffled = self.random.permutation(len(x))
        keys = self._morton_keys(x, few=x[shuffled[: self.n_measuring]])
        return shuffled.index_select(0, _argsort(keys.index_select(0, shuffled)))

    def thinned(self, x: Tensor, factor: int) -> Tensor:
        """One in every ``factor`` neighbours, shuffled. Their means are nearly those of all."""
        order = self._order(x)
        first = int(self.random.integers(factor, 1))
        kept = order[first::factor]
        return x[kept[self.random.permutation(len(kept))]]

    def normal(self, x: Tensor, width: int) -> Tensor:
        """Each row is exactly Gaussian."""
        if max(width, x.shape[1]) > SobolNormals.max_size:
            return self.random.normal(len(x), width)
        if self._noise is None or (self._noise.n_points, self._noise.size) != (len(x), width):
            self._noise = SobolNormals(width, len(x), self.random)
        order = self._order(x)
        return x.new_empty(len(x), width).index_copy_(0, order, self._noise.draw(1)[0].to(x))

    def uniform_pairs(self, x: Tensor) -> Tensor:
        return torch.special.ndtr(self.normal(x, x.shape[1]))

    def common_part(self, kicks: Tensor, x: Tensor) -> Tensor | None:
        """The part of the kicks that shifts, turns or strains the particles as a whole.

        That part is the least-squares fit of the kicks by an affine function of the points.
        """
        if len(x) < self.points_per_field * (x.shape[1] + 1):
            return None
        fields = torch.nn.functional.pad(x - x[0], (1, 0), value=1.0)
        inverse = torch.linalg.pinv(fields.T @ fields, rtol=1e-12, hermitian=True)
        return fields @ (inverse @ (fields.T @ kicks))
