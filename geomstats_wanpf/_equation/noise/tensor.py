"""Anisotropic noise, given by a user's diffusion tensor."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import cholesky_rows, eye
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.noise.fields import FieldNoise
from geomstats_wanpf._equation.noise.sigma import Sigma


class TensorNoise(FieldNoise):
    """For the user's tensor A and T = PAP, its part of the generator is (1/2) div(T grad f).

    For any smooth root, T = sum_k B_k B_k', that is Stratonovich's noise with the drift
    (1/2) sum_k (div B_k) B_k. The root is Cholesky's, or the symmetric one if T is singular.
    """

    argument = "diffusion"
    not_gibbs_because = "a diffusion tensor"
    needs_measure = True
    #: The most coordinates of a point, since the cost is cubic in them.
    max_size: int = 64
    #: T counts as symmetric, and as having no negative eigenvalue, to within this share.
    asymmetry: float = 1e-5
    #: T counts as singular if a squared pivot is below this share of its diagonal entry.
    singularity: float = 1e-8

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        size = arguments.metric.geometry.outer_size
        if size > self.max_size and callable(arguments.given["diffusion"]):
            raise ValueError(
                f"diffusion is limited to points of {self.max_size} coordinates, as its cost is "
                f"cubic; these have {size}. Use sigma, or a constant matrix."
            )
        is_own = arguments.given.get("metric", "space") == "space"
        if is_own and set(arguments.metric.factors) != {(1.0, False)}:
            raise ValueError(
                "Give diffusion or metric='space', not both: each sets the noise tensor."
            )
        super().__init__(arguments, sigma, shape=(size, size))
        if self._shape != (size, size):
            raise ValueError(
                f"diffusion must be a function, or a matrix shaped {(size, size)}; got the shape "
                f"{self._shape}. For isotropic noise, give sigma."
            )
        x, conditions = arguments.trial
        with torch.no_grad():
            tensor = self.tensor(x, Inputs(conditions, arguments.box, None))
        #: Each coordinate's typical noise, by which the symmetric root is taken free of units.
        self._scales = tensor.diagonal(dim1=1, dim2=2).abs().mean(0).sqrt()
        self._is_singular = bool(self._cholesky(tensor, x)[1].any())
        self._note_if_additive(arguments)

    @classmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        return given.get("diffusion") is not None

    @property
    def _n_sources(self) -> int:
        return self._geometry.size

    def tensor(self, x: Tensor, inputs: Inputs) -> Tensor:
        geometry = self._geometry
        tensor = self._given_at(x, inputs)
        for _ in range(2):
            tensor = geometry.tangent(geometry.push(x[:, None], tensor), x[:, None]).mT
        return tensor

    def _cholesky(self, tensor: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Rows B (n, N, N) with B'B = T, and the mask of the points at which T is singular."""
        geometry = self._geometry
        if geometry.dim < geometry.size:
            normal = eye(geometry.size, x) - geometry.projector(x)
            bounded_scales = self._scales.index_fill(0, geometry.free.to(x.device), 0.0)
            tensor = tensor + bounded_scales.square().max() * normal
        root = cholesky_rows(tensor)
        pivots, diagonal = (matrix.diagonal(dim1=1, dim2=2) for matrix in (root, tensor))
        is_regular = (pivots.square() > self.singularity * diagonal).all(1)
        return geometry.tangent(root, x[:, None]), ~is_regular

    def _unit_free(self, tensor: Tensor) -> Tensor:
        inverse = (1 / self._scales).nan_to_num(posinf=0.0)
        return tensor * inverse * inverse[:, None]

    def _symmetric_root(self, tensor: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self._unit_free(tensor))
        values = values * (values > self.singularity * values[:, -1:])
        return (vectors * values.clamp(min=0).sqrt()[:, None]) @ vectors.mT * self._scales

    def fields(self, x: Tensor, inputs: Inputs) -> Tensor:
        tensor = self.tensor(x, inputs)
        if self._is_singular:
            return self._symmetric_root(tensor)
        root, is_singular = self._cholesky(tensor, x)
        if is_singular.any():
            root = root.index_put((is_singular,), self._symmetric_root(tensor[is_singular]))
        return root

    def _stratonovich_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._spreading(x, inputs)

    def ito_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Return (1/2) sum_jk P_jk d_k T_ji, which needs no root."""
        if self._additive is not None:
            return torch.zeros_like(x)
        return self._divergences(self.tensor, x, inputs, self.tensor(x, inputs)) / 2

    @torch.no_grad()
    def check(self, x: Tensor, inputs: Inputs) -> None:
        tensor = self._unit_free(self.tensor(x, inputs))
        slack = self.asymmetry * tensor.abs().amax((1, 2))
        is_skew = (tensor - tensor.mT).abs().amax((1, 2)) > slack
        is_negative = torch.linalg.eigvalsh(tensor)[:, 0] < -slack
        for bad, quality in ((is_skew, "symmetric"), (is_negative, "positive semi-definite")):
            if bad.any():
                point = self._geometry.outward(x[bad][0]).flatten().tolist()
                raise ValueError(
                    f"diffusion is not {quality} on the tangent space at {point[:12]}. For noise "
                    "B dW, give noise=B."
                )
