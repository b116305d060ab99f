"""Complex orthonormal frames: the unitary groups, and complex Stiefel manifolds."""

import math
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._complex import as_complex, as_pairs
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.sphere import log_sphere_area


def orthonormal_columns(v: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of complex matrices."""
    columns = []
    for _ in range(v.shape[-1]):
        column, v = v[..., :1], v[..., 1:]
        column = column * (column.conj() * column).real.sum(-2, keepdim=True).rsqrt()
        v = v - column * (column.conj() * v).sum(-2, keepdim=True)
        columns.append(column)
    return torch.cat(columns, -1)


def with_unit_determinant(u: Tensor) -> Tensor:
    """Turn the phase of the last column of unitary matrices."""
    phases = torch.linalg.det(u).conj()[..., None, None]
    return torch.cat([u[..., :-1], phases * u[..., -1:]], -1)


class UnitaryFrames(Embedding):
    """The complex matrices U (n, p) with U*U = I, stored as pairs; if ``special``, SU(n).

    The tangent projection of V is V - U (U*V + V*U) / 2, less U i Im tr(U*V) / n in SU(n). They lie
    minimally in a sphere, so H = -(dim / p) U.
    """

    def __init__(self, n: int, p: int, special: bool) -> None:
        super().__init__((n, p, 2), 2 * n * p - p * p - special)
        self._special = special
        areas = sum(log_sphere_area(2 * (n - column)) for column in range(p - special))
        self._log_volume = areas + log_stretch(p, special)

    def retract(self, v: Tensor) -> Tensor:
        u = orthonormal_columns(as_complex(v))
        return as_pairs(with_unit_determinant(u) if self._special else u)

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        u, velocity = as_complex(x), as_complex(v)
        overlaps = u.mH @ velocity
        tangent = velocity - u @ ((overlaps + overlaps.mH) / 2)
        if self._special:
            turn = overlaps.diagonal(dim1=-2, dim2=-1).imag.mean(-1)[..., None, None]
            tangent = tangent - 1j * turn * u
        return as_pairs(tangent)

    def mean_curvature(self, x: Tensor) -> Tensor:
        return -self.dim / self.shape[1] * x

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Turn U and V by exp(A U* - U A*), where A = V - U U*V / 2, which that leaves as it is."""
        u, velocity = (as_complex(self._unflatten(own)) for own in (x, v))
        generator = (velocity - u @ (u.mH @ velocity) / 2) @ u.mH
        # The exponential's cost grows with the largest move, and one that long is rejected anyway.
        skew = as_complex(as_pairs(generator - generator.mH).nan_to_num(0.0).clamp(-1e3, 1e3))
        turn = torch.linalg.matrix_exp(skew)
        return self._flatten(as_pairs(turn @ u)), self._flatten(as_pairs(turn @ velocity)), None

    def _describe(self) -> dict[str, Any]:
        return {"kind": "unitary", "n": self.shape[0], "p": self.shape[1], "special": self._special}


def log_stretch(p: int, special: bool) -> float:
    """The log of the Frobenius volume over that of the spheres in which the columns lie in turn.

    Each complex angle between two columns counts twice, and in SU(n) the last phase moves too.
    """
    return p * (p - 1) / 2 * math.log(2) + special * math.log(p) / 2
