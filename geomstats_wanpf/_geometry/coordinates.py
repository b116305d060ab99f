"""Between users' points and the inner ones, which are centred on the law and scaled to it."""

import math

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, times_matrix
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.pieces.piece import Piece


class Coordinates:
    """The map from the points z that solvers work on to the points x that users see.

    It is x = piece.outward(y). The bounded coordinates of y are those of z, and the unbounded ones
    are centre + matrix z. That affine map, the *placement*, is chosen so that the law of z has
    about zero mean and unit covariance.

    ``reflects`` says whether paths are followed, and not only a density.
    """

    #: Beyond this many deviations, plus the root of the dimension, a failure reads as no density.
    far_deviations: float = 12.0

    def __init__(self, piece: Piece, shape: tuple[int, ...], name: str, reflects: bool) -> None:
        self.piece = piece
        self.shape = shape
        self.name = name
        self.reflects = reflects
        flags = [type(leaf) is Flat for leaf in piece.inner._factors() for _ in range(leaf._size)]
        #: The indices of the unbounded coordinates.
        self.free = torch.tensor(flags).nonzero()[:, 0]
        reaches = [p.reach for part, p in piece.leaves() for _ in range(part.start, part.stop)]
        #: For each of them, the largest scale at which the space looks flat.
        self.reaches = torch.tensor(reaches, dtype=torch.float64)[self.free]
        #: Whether the placement is final. Until then, any point may be far from the law.
        self.located = not len(self.free)
        self.place(piece.anchor()[self.free], self.reaches.clamp(max=1).diag())

    def move_to(self, device: torch.device) -> None:
        """Keep the placement on this device, where solvers combine it with their points."""
        self.reaches = self.reaches.to(device)
        self.place(self.centre.to(device), self.matrix.to(device))

    def place(self, centre: Tensor, matrix: Tensor) -> None:
        """Set the affine map of the unbounded coordinates to y = centre + matrix z."""
        self.centre = centre
        self.matrix = matrix
        self._log_det = float(torch.linalg.slogdet(matrix)[1])
        # As maps of all the coordinates, since one product is quicker than picking some out.
        free = self.free.to(centre.device)
        identity = eye(self.piece.inner._size, centre)
        self._shift = identity[0].mul(0).index_copy(0, free, centre)
        block = (free[:, None], free)
        self._forward = identity.index_put(block, matrix)
        self.inverse = identity.index_put(block, torch.linalg.inv_ex(matrix)[0])
        self._is_diagonal = torch.equal(matrix, matrix.diagonal().diag())
        self._is_identity = torch.equal(self._forward, identity)
        self._is_shifted = bool(centre.any())

    def mapped(self, v: Tensor, matrix: Tensor) -> Tensor:
        """Apply a matrix of the placement, or its inverse, to rows."""
        if self._is_identity:
            return v
        return v * matrix.diagonal().to(v) if self._is_diagonal else times_matrix(v, matrix.to(v).T)

    def unplaced(self, z: Tensor) -> Tensor:
        """Map z to the piece's inner point y."""
        y = self.mapped(z, self._forward)
        return y + self._shift.to(z) if self._is_shifted else y

    def placed(self, y: Tensor) -> Tensor:
        """Map the piece's inner point y to z."""
        return self.mapped(y - self._shift.to(y), self.inverse)

    def push(self, z: Tensor, v: Tensor) -> Tensor:
        """Return the velocity of z that corresponds to the user's vector v."""
        if self.piece.is_identity:
            return self.mapped(v, self.inverse)
        if self.piece.is_linear:
            return self.mapped(self.piece.push(v, v), self.inverse)
        y = self.unplaced(z).expand(*v.shape[:-1], -1).contiguous()
        return self.mapped(self.piece.push(y, v), self.inverse)

    def pull(self, z: Tensor, v: Tensor) -> Tensor:
        """Return the user's vector that corresponds to the velocity v of z."""
        v = self.mapped(v, self._forward)
        if self.piece.is_identity:
            return v
        if self.piece.is_linear:
            return self.piece.pull(v, v)
        return self.piece.pull(self.unplaced(z).expand(v.shape).contiguous(), v.contiguous())

    def log_measure(self, z: Tensor) -> Tensor:
        """Return the log density of the user's measure against the volume of z."""
        return self.piece.log_volume(self.unplaced(z)) + self.piece.log_constant + self._log_det

    def is_far(self, z: Tensor) -> Tensor:
        """Which points lie far in the tails. Until the law is located, all are taken to."""
        limit = self.far_deviations + math.sqrt(len(self.free)) if self.located else -1
        return z[..., self.free].norm(dim=-1) > limit
