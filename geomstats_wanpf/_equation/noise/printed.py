"""Noise as papers print it: dX = drift dt + B dW, in Ito's or in Stratonovich's calculus."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot
from geomstats_wanpf._complex import as_pairs, is_complex, users_shape
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.noise.fields import FieldNoise
from geomstats_wanpf._equation.noise.sigma import Sigma

CALCULI = ("ito", "stratonovich")


class PrintedNoise(FieldNoise):
    """The fields are the columns of the user's B, projected on the tangent space.

    Ito's equation is Stratonovich's with the further drift -(1/2) sum_k (B_k . grad) B_k, which is
    taken in the user's own coordinates.
    """

    argument = "noise"
    not_gibbs_because = "the argument noise"
    has_divergence_form = False

    def __init__(self, arguments: Arguments, sigma: Sigma) -> None:
        super().__init__(arguments, sigma, shape=None)
        if is_complex(self._shape) and not is_complex(self._geometry.shape):
            raise TypeError("noise must be real, as the points of this space are.")
        shape, own = users_shape(self._geometry.shape), users_shape(self._shape)
        if own[:-1] != shape or not own[-1]:
            is_function = "return (batch, " if self.functions else "be shaped ("
            raise ValueError(
                f"noise must {is_function}{', '.join(map(str, shape))}, m), with a column for each "
                f"of m Brownian motions; at one point it is {own}. For one motion, add an "
                "axis with [..., None]. For one on each coordinate, use torch.diag_embed."
            )
        self._note_if_additive(arguments)
        self._calculus = arguments.given.get("calculus")
        if self._calculus is None and self._additive is None:
            raise ValueError(
                "With noise that depends on the state, or on a curved space, Ito's and "
                "Stratonovich's equations differ. Say which this is: calculus='ito' or "
                "calculus='stratonovich'."
            )

    @classmethod
    def is_selected_by(cls, given: Mapping[str, Any]) -> bool:
        return given.get("noise") is not None

    def _columns(self, x: Tensor, inputs: Inputs) -> Tensor:
        columns = self._given_at(x, inputs)
        if is_complex(self._geometry.shape):
            columns = (columns if is_complex(self._shape) else as_pairs(columns)).mT
        return columns.reshape(len(x), self._geometry.outer_size, -1)

    def fields(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._inner(x, self._given_rows(x, inputs))

    def _given_rows(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._columns(x, inputs).mT

    def _inner(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._geometry.tangent(self._geometry.push(x[:, None], rows), x[:, None])

    def _driven(self, x: Tensor, inputs: Inputs, driver: Tensor) -> Tensor:
        kick = dot(self._columns(x, inputs), driver[:, None])[..., 0]
        return self._geometry.tangent(self._geometry.push(x, kick), x)

    def _users_fields(self, x: Tensor, inputs: Inputs) -> Tensor:
        return self._geometry.pull(x[:, None], self.fields(x, inputs))

    def _stratonovich_drift(self, x: Tensor, inputs: Inputs) -> Tensor | None:
        if self._calculus != "ito" or self._additive is not None:
            return None
        # Where the projection on the tangent space is constant, it can be applied last.
        users_fields = self._given_rows if self._geometry.is_affine else self._users_fields
        here = users_fields(x, inputs)
        slopes = self._derivatives(users_fields, x, inputs, self._inner(x, here), here)
        pushed = self._geometry.push(x, slopes.diagonal(dim1=1, dim2=2).sum(2))
        return -self._geometry.tangent(pushed, x) / 2

    def ito_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        if self._calculus == "ito" and self._geometry.is_affine:
            return torch.zeros_like(x)
        return super().ito_drift(x, inputs)

    def excess_drift(self, x: Tensor, inputs: Inputs) -> Tensor:
        if self._additive is not None:
            return torch.zeros_like(x)
        drift = self._stratonovich_drift(x, inputs)
        excess = (0.0 if drift is None else drift) - self._spreading(x, inputs)
        if not self._geometry.weighted:
            return excess

        def log_measure(y: Tensor, _: Inputs) -> Tensor:
            return self._geometry.log_measure(y)[:, None, None]

        fields = self.fields(x, inputs)
        return (
            excess - (self._derivatives(log_measure, x, inputs, fields)[..., 0] * fields).sum(1) / 2
        )
