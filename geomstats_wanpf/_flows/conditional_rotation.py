"""A coupling layer on a product, which rotates spheres toward the factors that they follow."""

import torch
from torch import Tensor, nn

from geomstats_wanpf._flows.heads import Head, Weights


def _normalised(v: Tensor) -> Tensor:
    return v * (v.square().sum(-2, keepdim=True) + 1e-300).rsqrt()


def _reflected(x: Tensor, normal: Tensor) -> Tensor:
    """The Householder reflection x - 2 (x . normal) normal."""
    return torch.addcmul(x, normal, (normal * x).sum(-2, keepdim=True), value=-2)


def _padded(x: Tensor) -> Tensor:
    """Append two coordinates, which are 1 and 0."""
    one = torch.ones_like(x[:, :1])
    return torch.cat([x, one, torch.zeros_like(one)], 1)


class ConditionalRotation(nn.Module):
    """Rotates each of T spheres from a resting direction r to a direction d that its parents set.

    The direction d is an affine function of the parents, normalised. The rotation is a reflection
    along r, and then one along r + d. It keeps volume, and its inverse makes the bonds of a chain
    into independent coordinates.

    Spheres are listed after their parents. Points are float64, shaped (G, size, m).
    """

    #: (T, n): the coordinates of each sphere.
    own: Tensor
    #: (T, k): those of its parents. The index ``size`` reads as 1, and ``size + 1`` as 0.
    given: Tensor
    #: (T, n, k): the untrained map from those to the direction.
    slopes: Tensor
    #: (T, n, 1): the resting directions.
    rest: Tensor

    def __init__(self, *, own: Tensor, given: Tensor, slopes: Tensor, rest: Tensor) -> None:
        super().__init__()
        self.register_buffer("own", own)
        self.register_buffer("given", given)
        self.register_buffer("slopes", slopes)
        self.register_buffer("rest", rest)
        n_spheres, n_own, n_given = slopes.shape
        self.heads = [Head("turn", copies=n_spheres, n_outputs=n_own, n_inputs=n_given)]

    def forward(self, x: Tensor, weights: Weights) -> Tensor:
        """Rotate the spheres one after another, since each follows its parents' final points."""
        coordinates = list(_padded(x).unbind(1))
        trained = weights.matrix(self.heads[0])
        spheres = zip(self.own.tolist(), self.given.tolist(), strict=True)
        for sphere, (own, given) in enumerate(spheres):
            inputs = torch.stack([coordinates[i] for i in given], 1)
            direction = _normalised((self.slopes[sphere] + trained[:, sphere]) @ inputs)
            rest = self.rest[sphere]
            point = torch.stack([coordinates[i] for i in own], 1)
            point = _reflected(point, rest)
            point = _reflected(point, _normalised(direction + rest))
            for i, coordinate in zip(own, point.unbind(1), strict=True):
                coordinates[i] = coordinate
        return torch.stack(coordinates[:-2], 1)

    def inverse(self, x: Tensor, weights: Weights | None = None) -> Tensor:
        """Undo all the rotations at once. With no weights, undo the untrained ones."""
        inputs = _padded(x)[:, self.given]
        direction = self.slopes @ inputs
        if weights is not None:
            direction = direction + weights.linear(self.heads[0], inputs.to(weights.dtype))
        points = _reflected(x[:, self.own], _normalised(_normalised(direction) + self.rest))
        points = _reflected(points, self.rest)
        return x.expand(len(points), -1, -1).index_copy(1, self.own.flatten(), points.flatten(1, 2))
