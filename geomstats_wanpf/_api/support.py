"""The support of a fitted law as a torch constraint, with its bijection from a vector space."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from geomstats_wanpf._api.problem import read_space
from geomstats_wanpf._api.state import BaseState
from geomstats_wanpf._complex import for_user, stored, users_shape
from geomstats_wanpf._geometry.geometry import Geometry


class Support(constraints.Constraint):
    """The space of a fitted sampler."""

    def __init__(self, state: BaseState) -> None:
        self._geometry = state.metric.geometry
        self._space = state.arguments["space"]
        self._metric = state.arguments["metric"]
        self.event_dim = len(users_shape(self._geometry.shape))

    def check(self, value: Tensor) -> Tensor:
        points = stored(value.detach(), self._geometry.shape).double()
        return self._geometry.holds(points.flatten(value.ndim - self.event_dim))

    @cached_property
    def bijection(self) -> Transform:
        """The map from R^dim onto the space, which NUTS and Pyro's automatic guides work in."""
        geometry = self._geometry
        if geometry.reflects or geometry.has_fibres:
            # The fit followed paths up to the boundary. A density's coordinates unfold it.
            geometry = read_space(self._space, self._metric, for_paths=False).geometry
        if len(geometry.free) < geometry.size or geometry.has_boundary:
            raise NotImplementedError(
                f"No bijection from a vector space onto {geometry!r} is known, as it has a compact "
                "factor or a boundary of its own. Use importance sampling, or write a guide."
            )
        return _FromInnerCoordinates(geometry, self)


class _FromInnerCoordinates(Transform):
    """Maps inner coordinates z to the user's points x.

    Its Jacobian is taken against the measure that ``log_prob`` refers to. Where floating point
    cannot tell x from the boundary, a valid point stands in, and the log determinant is -inf. A
    Markov chain then rejects the move.
    """

    bijective = True
    domain = constraints.real_vector

    def __init__(self, geometry: Geometry, support: Support, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self._geometry = geometry
        self._support = support
        self.codomain = support

    def with_cache(self, cache_size: int = 1) -> Transform:
        return type(self)(self._geometry, self._support, cache_size)

    def _valid_rows(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Rows (n, dim) with the origin in place of any that stand for no point; and their mask."""
        geometry = self._geometry
        rows = z.double().reshape(-1, geometry.size)
        with torch.no_grad():
            is_valid = rows.isfinite().all(1) & geometry.usable(rows.nan_to_num())
            points = geometry.outward(torch.where(is_valid[:, None], rows, 0.0))
            is_valid &= geometry.holds(points.to(z.dtype).double().flatten(1))
        return torch.where(is_valid[:, None], rows, 0.0), is_valid

    def _call(self, z: Tensor) -> Tensor:
        points = self._geometry.outward(self._valid_rows(z)[0]).to(z.dtype)
        return for_user(points, self._geometry.shape).reshape(self.forward_shape(z.shape))

    def _inverse(self, x: Tensor) -> Tensor:
        points = stored(x, self._geometry.shape)
        z = self._geometry.inward(points.double().reshape(-1, self._geometry.outer_size))
        return z.to(points.dtype).reshape(self.inverse_shape(x.shape))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        z = x  # Torch calls the input x, and the output y.
        rows, is_valid = self._valid_rows(z)
        log_dets = self._geometry.log_measure(rows).masked_fill(~is_valid, -math.inf)
        return log_dets.to(z.dtype).reshape(z.shape[:-1])

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[:-1], *users_shape(self._geometry.shape)])

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size([*shape[: len(shape) - self._support.event_dim], self._geometry.size])


@biject_to.register(Support)
@transform_to.register(Support)
def _bijection_onto(support: Support) -> Transform:
    return support.bijection
