"""The layers of a normalizing flow on R^dim, which are invertible whatever their weights.

Tensors have the precision of the weights, and are shaped (G, dim, m), for G rows of m points. All
layers start as the identity and act on noise of unit variance, so their weights have one scale on
every problem.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._flows.heads import Head, Weights
from geomstats_wanpf._flows.monotone import Kinks
from geomstats_wanpf._random import Random


class Layer(nn.Module):
    """An invertible map. Its ``forward(z, weights)`` goes from noise z toward points y."""

    #: The shapes of its weights. The layer holds none: each row of points brings its own.
    heads: list[Head]

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        """Return z, and log |dz/dy|, which broadcasts to (G, m)."""
        raise NotImplementedError


class Radial(Layer):
    """A radial flow in each block of coordinates, which is how zonal laws differ from Gaussians.

    For a block of d coordinates with the mean square s, the inverse is z = y sqrt(r), where
    r = f(s) / (f(1) s) and f is a map of `Kinks`. Its determinant is r^(d/2 - 1) f'(s) / f(1).
    """

    #: Where the kinks lie, in standard deviations of the radius from its typical value.
    kink_places: tuple[float, ...] = (-1.2, 0.0, 1.2, 2.4)

    def __init__(self, blocks: list[int], device: torch.device) -> None:
        super().__init__()
        self.heads = [Head("radial", copies=len(blocks), n_outputs=len(self.kink_places))]
        self._block_of = torch.repeat_interleave(torch.tensor(blocks, device=device))
        self._members = nn.functional.one_hot(self._block_of).T.float()
        self._dims = self._members.sum(1, keepdim=True)
        # The root of s has about this standard deviation, and s itself has twice as much.
        deviation = (2 * self._dims).rsqrt()
        radii = 1 + deviation * deviation.new_tensor(self.kink_places)[:, None, None]
        self._places = radii.square()
        self._width = 2 * deviation

    def _radial_map(self, y: Tensor, weights: Weights) -> tuple[Kinks, Tensor, Tensor]:
        """Return f, f(1) and each block's s."""
        kinks = Kinks(self._places, self._width, weights.bias(self.heads[0], y.shape[-1]))
        squares = (self._members / self._dims).to(y) @ y.square() + 1e-20
        at_one = kinks(torch.ones_like(self._dims))[0]
        return kinks, at_one, squares

    def _scaled(self, y: Tensor, ratio: Tensor) -> Tensor:
        """Multiply the squared radius of each block by its ``ratio``."""
        if len(self._dims) == 1:
            return y * ratio.sqrt()
        return y * ratio.sqrt()[:, self._block_of]

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        kinks, at_one, squares = self._radial_map(z, weights)
        return self._scaled(z, kinks.inverse(squares * at_one) / squares)

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        kinks, at_one, squares = self._radial_map(y, weights)
        bent, slope = kinks(squares)
        ratio = bent / (at_one * squares)
        log_det = (slope / at_one).log() + (self._dims / 2 - 1) * ratio.log()
        return self._scaled(y, ratio), log_det.sum(1)


class Elementwise(Layer):
    """Gives each leading coordinate a skew and tails of its own, by a map of `Kinks`."""

    #: Where the kinks lie, in standard deviations. Each is one deviation wide.
    kink_places: tuple[float, ...] = (-1.4, 0.0, 1.4)

    def __init__(self, n_leading: int, device: torch.device) -> None:
        super().__init__()
        self.heads = [Head("bend", copies=n_leading, n_outputs=len(self.kink_places))]
        self._n_leading = n_leading
        self._places = torch.tensor(self.kink_places, dtype=torch.float32, device=device)

    def _kinks(self, y: Tensor, weights: Weights) -> Kinks:
        logits = weights.bias(self.heads[0], y.shape[-1])
        return Kinks(self._places, width=y.new_ones(()), logits=logits)

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        leading = self._kinks(z, weights).inverse(z[:, : self._n_leading])
        return _replaced(z, leading, start=0)

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        leading, slope = self._kinks(y, weights)(y[:, : self._n_leading])
        return _replaced(y, leading, start=0), slope.log().sum(1)


class Coupling(Layer):
    """The affine coupling layer of Real NVP (Dinh et al. 2017).

    It maps z[moved] to z[moved] exp(s) + t, where s and t are a tanh network of z[given]. The
    network's hidden layer is random and fixed, so s and t are linear in what is trained.
    """

    #: With fewer inputs than this, the layer has that share of its ``width`` hidden units.
    inputs_at_full_width: int = 8
    #: The length of each hidden unit's vector of slopes.
    unit_slope: float = 0.8
    #: The units' biases are evenly spaced between minus this and this.
    max_bias: float = 1.8

    #: (units, inputs + 1): each hidden unit's slopes, and then its bias.
    hidden: Tensor

    def __init__(
        self, name: str, *, given: slice, moved: slice, width: int, random: Random
    ) -> None:
        super().__init__()
        self._given = given
        self._moved = moved
        n_given = given.stop - given.start
        n_moved = moved.stop - moved.start
        n_units = math.ceil(width * min(1, n_given / self.inputs_at_full_width))
        self.heads = [Head(name, copies=1, n_outputs=2 * n_moved, n_inputs=n_units)]
        slopes = random.normal(n_units, n_given)
        # As tanh is odd, slopes of both signs could give one unit twice.
        slopes = self.unit_slope * slopes / slopes.norm(dim=1, keepdim=True) * slopes[:, :1].sign()
        biases = torch.linspace(-self.max_bias, self.max_bias, n_units, dtype=slopes.dtype)
        self.register_buffer("hidden", torch.cat([slopes, biases.to(slopes)[:, None]], 1).float())

    def _shift_and_log_scale(self, y: Tensor, weights: Weights) -> tuple[Tensor, ...]:
        # tanh(a) = 2 sigmoid(2 a) - 1, which torch computes faster.
        doubled = (2 * self.hidden.to(y)).expand(len(y), -1, -1)
        units = torch.baddbmm(doubled[..., -1:], doubled[..., :-1], y[:, self._given]).sigmoid_()
        units = torch.add(y.new_full((), -1.0), units, alpha=2)
        return weights.linear(self.heads[0], units[:, None])[:, 0].chunk(2, 1)

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        shift, log_scale = self._shift_and_log_scale(z, weights)
        moved = torch.addcmul(shift, z[:, self._moved], log_scale.exp())
        return _replaced(z, moved, start=self._moved.start)

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        shift, log_scale = self._shift_and_log_scale(y, weights)
        moved = (y[:, self._moved] - shift) / log_scale.exp()
        return _replaced(y, moved, start=self._moved.start), -log_scale.sum(1)


class Funnel(Layer):
    """A coupling layer in which the leading coordinates scale all the others by one factor.

    The log of the factor is linear in each leading coordinate and in its square. It is needed
    because a chart stretches every direction as a point moves out along the widest few.
    """

    #: The leading coordinates are softly clipped at this many standard deviations.
    clip: float = 6.0

    def __init__(self, n_leading: int, dim: int) -> None:
        super().__init__()
        self.heads = [Head("funnel", copies=1, n_outputs=1, n_inputs=2 * n_leading)]
        self._n_leading = n_leading
        self._n_others = dim - n_leading

    def _log_scale(self, y: Tensor, weights: Weights) -> Tensor:
        leading = self.clip * (y[:, : self._n_leading] / self.clip).tanh()
        features = torch.cat([leading, leading.square() - 1], 1)
        return weights.linear(self.heads[0], features[:, None])[:, 0] / math.sqrt(self._n_others)

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        others = z[:, self._n_leading :] * self._log_scale(z, weights).exp()
        return _replaced(z, others, start=self._n_leading)

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        log_scale = self._log_scale(y, weights)
        others = y[:, self._n_leading :] * (-log_scale).exp()
        return _replaced(y, others, start=self._n_leading), -self._n_others * log_scale[:, 0]


class Affine(Layer):
    """y = z exp(s) + t, with a log scale s and a shift t for each coordinate."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.heads = [Head("affine", copies=dim, n_outputs=2)]

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        shift, log_scale = weights.bias(self.heads[0], z.shape[-1]).unbind(2)
        return torch.addcmul(shift, z, log_scale.exp())

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        shift, log_scale = weights.bias(self.heads[0], y.shape[-1]).unbind(2)
        return (y - shift) / log_scale.exp(), -log_scale.sum(1)


class Shear(Layer):
    """z = (I + A) y, for a strictly lower triangular A. It mends correlations and keeps volume."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.heads = [Head("shear", copies=1, n_outputs=dim, n_inputs=dim, triangular=True)]

    def forward(self, z: Tensor, weights: Weights) -> Tensor:
        lower = weights.matrix(self.heads[0])[:, 0]
        identity = eye(z.shape[1], z)
        return torch.linalg.solve_triangular(identity + lower, identity, upper=False) @ z

    def inverse(self, y: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        return y + weights.linear(self.heads[0], y[:, None])[:, 0], y.new_zeros(())


def _replaced(y: Tensor, part: Tensor, *, start: int) -> Tensor:
    """A copy of y that has ``part`` as its coordinates from ``start`` on."""
    if part.shape[1] == y.shape[1]:
        return part
    return torch.cat([y[:, :start], part, y[:, start + part.shape[1] :]], 1)


def network(
    blocks: list[int],
    width: int,
    random: Random,
    *,
    max_leading: int = 16,
    max_shear_dim: int = 64,
    max_affine_dim: int = 2500,
) -> list[Layer]:
    """The layers of the normalizing flow in a chart with these blocks, from noise to points.

    The elementwise and coupling layers act on the first ``max_leading`` coordinates alone, because
    among more, random hidden units detect nothing. Past ``max_shear_dim`` coordinates a shear has
    more weights than a batch can determine, and past ``max_affine_dim`` so has an affine layer.
    """
    dim = sum(blocks)
    n_leading = min(dim, max_leading)
    layers: list[Layer] = [Radial(blocks, random.device), Elementwise(n_leading, random.device)]
    if dim > 1:
        first = slice(0, n_leading // 2)
        second = slice(n_leading // 2, n_leading)
        layers += [
            Coupling("first_coupling", given=second, moved=first, width=width, random=random),
            Coupling("second_coupling", given=first, moved=second, width=width, random=random),
        ]
    if dim > n_leading and len(blocks) == 1:
        layers.append(Funnel(n_leading, dim))
    if 1 < dim <= max_shear_dim:
        layers.append(Shear(dim))
    if dim <= max_affine_dim:
        layers.append(Affine(dim))
    return layers
