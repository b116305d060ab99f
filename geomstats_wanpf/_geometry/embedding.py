"""The interface between a manifold and everything else."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._calculus import bends_agree, derivative_along, dot, eye, in_chunks, norm
from geomstats_wanpf._geometry.newton import Newton, combine, gram, solve_small
from geomstats_wanpf._random import Random


class Embedding(ABC):
    """A connected manifold in Euclidean space, with the metric that it inherits.

    Methods take and return torch tensors shaped ``(..., *shape)``. To give closed forms for a
    space of your own, implement `retract` and `to_tangent` with differentiable torch
    operations, and `mean_curvature` if you know it.

    Parameters
    ----------
    shape : tuple of int
        The shape of one point.
    dim : int
        The dimension of the manifold.
    """

    #: Log of the volume. Where it is known, `_seeds` must draw the uniform law exactly.
    _log_volume: float | None = None
    #: Whether paths can get from any point to any other.
    _is_connected = True
    #: Whether a retraction can fail, so that its mask has to be read.
    _may_fail = False
    #: Whether some derivative of the geometry is a finite difference.
    _numerical = False
    #: Whether its private methods leave points that are stored by column so.
    _keeps_columns = False
    #: A typical length, which scales finite differences and first steps.
    _length = 1.0
    #: Whether the manifold is bounded; None until that has been found out.
    _bounded: bool | None = None
    #: Whether autograd follows `to_tangent`; None until that has been tried.
    _autograd_agrees: bool | None = None
    #: The metric of each factor, where a file gave one that no Geomstats space stands for.
    _metric_factors: list[tuple[float, bool]] | None = None

    #: The step of central differences, as a share of the length.
    _difference_step: float = 1e-5
    #: The same step for points in single precision.
    _single_precision_step: float = 5e-3
    #: The number of points at which autograd is compared with a finite difference.
    _n_autograd_trials: int = 8
    #: The solver that reaches the manifold along fixed directions.
    _meeting_newton: Newton = Newton(max_steps=12, max_move=10.0)
    #: A reversed move must return to within this share of the length from its start.
    _reversal_tolerance: float = 1e-6

    def __init__(self, shape: tuple[int, ...], dim: int) -> None:
        self.shape = tuple(int(length) for length in shape)
        self.dim = int(dim)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in ("retract", "to_tangent", "mean_curvature"):
            method = vars(cls).get(name)
            if inspect.isfunction(method):
                setattr(cls, name, in_plain_modes(method))

    @abstractmethod
    def retract(self, v: Tensor) -> Tensor:
        """Map ambient points to the manifold, leaving its own points where they are."""

    @abstractmethod
    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        """Project ``v`` orthogonally onto the tangent space at ``x``."""

    @in_plain_modes
    def mean_curvature(self, x: Tensor) -> Tensor:
        """Return H, the Laplace-Beltrami operator applied to each coordinate."""
        rows = self._flatten(x).reshape(-1, self._size)
        if self._has_autograd(rows):
            return self._divergence(self._tangent, rows).reshape(x.shape)
        found = self._divergence(self._tangent, rows.double(), self._difference_step * self._length)
        return found.to(x).reshape(x.shape)

    @in_plain_modes
    def projector(self, x: Tensor) -> Tensor:
        """Return the tangent projector P, shaped ``(..., N, N)`` in flattened coordinates."""
        flat = self._flatten(x)
        return self._tangent(eye(self._size, flat), flat[..., None, :])

    @in_plain_modes
    def laplacian(self, f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return ``Hess f : P + grad f . H`` for a torch function of a batch of points."""
        batch = x.shape[: x.ndim - len(self.shape)]
        points = x.reshape(-1, self._size)

        def gradient(y: Tensor) -> Tensor:
            values = f(self._unflatten(y))
            return torch.autograd.grad(values.sum(), y, create_graph=True)[0]

        with torch.enable_grad():
            y = points if points.requires_grad else points.detach().requires_grad_()
            total = dot(gradient(y), self._curvature(y))[:, 0]
            for index, axis in enumerate(eye(self._size, y)):
                along = derivative_along(gradient, y, self._tangent(axis, y), step=None)
                total = total + along[:, index]
        return (total if x.requires_grad else total.detach()).reshape(batch)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dim={self.dim})"

    # The rest is private, and works on flattened points (..., N).

    @property
    def _size(self) -> int:
        return math.prod(self.shape)

    def _flatten(self, x: Tensor) -> Tensor:
        lead = x.ndim - len(self.shape)
        if lead < 0 or tuple(x.shape[lead:]) != self.shape:
            raise ValueError(f"Points must be shaped (..., *{self.shape}); got {tuple(x.shape)}.")
        return x.reshape(*x.shape[:lead], self._size)

    def _unflatten(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:-1], *self.shape)

    def _retract(self, v: Tensor) -> Tensor:
        """Retract without raising: a row that fails becomes some point of the manifold."""
        return self._flatten(self.retract(self._unflatten(v)))

    def _settle(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Retract, and say which rows succeeded."""
        return self._retract(v), torch.ones(v.shape[:-1], dtype=torch.bool, device=v.device)

    def _polish(self, x: Tensor) -> Tensor:
        """Bring retracted points to full precision."""
        return self._retract(x)

    def _tangent(self, v: Tensor, x: Tensor) -> Tensor:
        v, x = torch.broadcast_tensors(v, x)
        return self._flatten(self.to_tangent(self._unflatten(v), self._unflatten(x)))

    def _curvature(self, x: Tensor) -> Tensor:
        return self._flatten(self.mean_curvature(self._unflatten(x)))

    def _has_autograd(self, x: Tensor) -> bool:
        """Whether autograd follows `to_tangent`. A cut gradient would read as no curvature."""
        if self._autograd_agrees is None and len(x):
            few = x[: self._n_autograd_trials].detach()
            v = Random(1, x.device).normal(*few.shape).to(x)
            is_double = x.dtype == torch.float64
            share = self._difference_step if is_double else self._single_precision_step
            step = share * self._length
            self._autograd_agrees = bends_agree(lambda y: self._tangent(v, y), few, step)
        return self._autograd_agrees is not False

    def _divergence(
        self, apply: Callable[[Tensor, Tensor], Tensor], x: Tensor, step: float | None = None
    ) -> Tensor:
        """Sum over axes j the derivative of ``apply(e_j, x)`` along P e_j, for x (B, N).

        If ``apply`` is the tangent projection, this is the mean curvature H_i = sum_jk P_jk d_k
        P_ij. With no ``step`` the derivative is taken by autograd.
        """

        def total(rows: Tensor) -> Tensor:
            axes = eye(self._size, x).repeat(len(rows), 1)
            base = rows.repeat_interleave(self._size, 0)
            slopes = derivative_along(
                lambda y: apply(axes, y), base, self._tangent(axes, base), step
            )
            return slopes.reshape(len(rows), self._size, -1).sum(1)

        return in_chunks(total, x, self._size**2)

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        """Return w'Pw, shaped (S, M, K), for directions (S, K, N) and points (S, M, N)."""
        projectors = self.projector(self._unflatten(x.double())).to(w.dtype)
        return projectors.flatten(-2) @ (w[..., :, None] * w[..., None, :]).flatten(-2).mT

    def _seeds(self, n: int, random: Random) -> Tensor:
        """Return points spread over the manifold; uniform ones if the volume is known."""
        return self._polish(self._retract(random.normal(n, self._size)))

    def _normals(self, x: Tensor) -> Tensor:
        """Return rows (..., N - dim, N) that span the normal space; they are not orthonormal."""
        generic = Random(0, x.device).normal(self._size - self.dim, self._size)
        return generic - self._tangent(generic, x[..., None, :])

    def _meet(self, start: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Go from points (B, N) to the manifold along ``directions`` (B, c, N), with a mask."""

        def move(y: Tensor, rows: Tensor) -> Tensor:
            near, settled = self._settle(y)
            normals = self._normals(near)
            along = directions[rows]
            gap = dot(normals, (y - near)[:, None])[..., 0]
            step = combine(solve_small(gram(normals, along), gap), along)
            return torch.where(settled[:, None], step, math.nan)

        return self._meeting_newton.solve(move, start, self._length)

    def _flow(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Move with velocity ``v`` for unit time, reversibly and preserving phase volume.

        This default is the RATTLE step (Andersen, 1983) with the reverse check of Zappa,
        Holmes-Cerfon and Goodman (2018). It returns the new point, its velocity, and a mask of the
        valid rows, which is None where all are.
        """
        moved, found = self._meet(x + v, self._normals(x))
        moved = torch.where(found[:, None], moved, x)
        velocity = self._tangent(moved - x, moved)
        back, returned = self._meet(moved - velocity, self._normals(moved))
        reversible = norm(back - x)[:, 0] < self._reversal_tolerance * self._length
        return moved, velocity, found & returned & reversible

    def _exponential(self, x: Tensor, v: Tensor) -> Tensor:
        """The point alone of `_flow`, where that is quicker."""
        return self._flow(x, v)[0]

    def _factors(self) -> list[Embedding]:
        """Return the manifolds whose flattened points, joined, make up this one's."""
        return [self]

    def _describe(self) -> dict[str, Any] | None:
        """Return what rebuilds a built-in embedding from a file, or None."""
        return None
