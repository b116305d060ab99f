"""The zero set of a constraint."""

import torch
from torch import Tensor

from .._calculus import (
    Field,
    derivative_along,
    differenced,
    dot,
    eye,
    in_chunks,
    jacobian,
    norm,
    with_gradient,
)
from .._random import Random
from .derived import STEP, Derived


def solve_small(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve (B, c, c) systems for (B, c) right sides; a singular one gives no error."""
    if matrix.shape[-1] == 1:
        return right / matrix[..., 0]
    return torch.linalg.solve_ex(matrix, right[..., None])[0][..., 0]


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """Sum rows (B, c, N) with weights (B, c)."""
    return weights * rows[:, 0] if rows.shape[1] == 1 else (weights[:, None] @ rows)[:, 0]


def gram(a: Tensor, b: Tensor) -> Tensor:
    """Inner products (B, c, c) of two stacks of rows (B, c, N)."""
    return dot(a, b) if a.shape[1] == 1 else a @ b.mT


class LevelSet(Derived):
    """The zero set of a constraint of constant rank, retracted onto by Newton's method.

    ``values`` maps rows (B, N) to (B, c), and ``slopes`` to their Jacobians (B, c, N).
    ``guess`` may improve the start of Newton's method, and ``accept`` veto its result.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        points: Tensor,
        values: Field,
        slopes: Field,
        numerical: bool,
        guess: Field | None = None,
        accept: Field | None = None,
    ) -> None:
        left, singular, _ = torch.linalg.svd(slopes(points[:1])[0].detach(), full_matrices=False)
        rank = int((singular > 1e-6 * singular[0]).sum())
        super().__init__(shape, points.shape[-1] - rank, points)
        # Constraints such as X'X - I repeat themselves; keep independent combinations.
        self._mix = None if rank == len(left) else left[:, :rank]
        self._values, self._raw_slopes, self._numerical = values, slopes, numerical
        self._guess, self._accept = guess, accept
        if 0 < self.dim < self._size:
            self._length = self._radius_of_curvature()

    def _radius_of_curvature(self) -> float:
        random = Random(0)
        x = self._points[random.integers(len(self._points), 32)]
        along = self._project(random.normal(*x.shape), x)
        along = along / norm(along)
        step = 1e-6 * float(x.abs().max().clamp(min=1e-3))
        bend = float(norm(self._project(along, x + step * along) - along).detach().mean()) / step
        extent = float(self._points.abs().max())
        return min(1 / max(bend, 1e-12), extent if extent > 0 else 1.0)

    def _slopes(self, x: Tensor) -> Tensor:
        if self._numerical:
            slopes = self._raw_slopes(x.detach())
            step = 10 * STEP * self._length

            def pull_back(y: Tensor, cotangent: Tensor) -> Tensor:
                if cotangent.shape[1] > 1:
                    return (cotangent.flatten(1)[:, None] @ jacobian(self._raw_slopes, y, step))[
                        :, 0
                    ]
                reach = step / norm(cotangent).clamp(min=1e-150)
                return ((self._raw_slopes(y + (reach * cotangent)[:, 0]) - slopes) / reach)[:, 0]

            slopes = with_gradient(slopes, x, pull_back)
        else:
            slopes = self._raw_slopes(x)
        return slopes if self._mix is None else self._mix.to(x).T @ slopes

    def _project(self, v: Tensor, x: Tensor) -> Tensor:
        slopes = self._slopes(x)
        along = dot(slopes, v[:, None])[..., 0]
        return v - combine(solve_small(gram(slopes, slopes), along), slopes)

    def _traces(self, x: Tensor, projectors: Tensor) -> Tensor:
        """Return tr(P Hess c) for each constraint, by second differences along the P e_j."""
        step = 2e-4 * self._length
        moved = x[:, None] + step * torch.cat([projectors, -projectors, 0 * x[:, None]], 1)
        values = self._values(moved.flatten(0, 1)).reshape(*moved.shape[:2], -1)
        stencil = x.new_ones(moved.shape[1])
        stencil[-1] = -2 * self._size
        return values.mT @ stencil / step**2

    def mean_curvature(self, x: Tensor) -> Tensor:
        """Return -pinv(Dc) [tr(P Hess c)]."""

        def curvature(rows: Tensor) -> Tensor:
            slopes = self._slopes(rows)
            inner = gram(slopes, slopes)
            inverse = slopes / inner if inner.shape[1] == 1 else torch.linalg.solve(inner, slopes)
            projectors = eye(self._size, rows) - slopes.mT @ inverse
            if self._numerical:
                traces = self._traces(rows, projectors)
            else:
                base = rows.repeat_interleave(self._size, 0)
                bends = derivative_along(self._raw_slopes, base, projectors.flatten(0, 1), None)
                traces = bends.unflatten(0, (len(rows), -1)).diagonal(dim1=1, dim2=3).sum(2)
            return -combine(traces if self._mix is None else traces @ self._mix.to(rows), inverse)

        def chunked(rows: Tensor) -> Tensor:
            return in_chunks(curvature, rows, 2 * self._size**2)

        function = differenced(chunked, 1e-3 * self._length) if self._numerical else chunked
        return function(x.reshape(-1, self._size).double()).reshape(x.shape).to(x.dtype)

    def _tangent_norms(self, w: Tensor, x: Tensor) -> Tensor:
        slopes = self._slopes(x.double().flatten(0, 1))
        if slopes.shape[1] == 1:
            normals = slopes / norm(slopes)
        else:
            root = torch.linalg.cholesky(gram(slopes, slopes))
            normals = torch.linalg.solve_triangular(root, slopes, upper=False)
        across = normals.to(w.dtype).reshape(len(x), -1, self._size) @ w.mT
        return dot(w, w).mT - across.square().unflatten(1, (x.shape[1], -1)).sum(2)

    def _newton(self, start: Tensor, fixed: Tensor | None, n_steps: int) -> tuple[Tensor, Tensor]:
        """Move along the current normals, or along ``fixed`` ones, until the constraint holds."""
        x, found = start.clone(), torch.zeros(len(start), dtype=torch.bool, device=start.device)
        active, y = torch.arange(len(x), device=x.device), start
        for _ in range(n_steps):
            values, slopes = self._values(y), self._slopes(y)
            residual = values if self._mix is None else values @ self._mix.to(y)
            normals = slopes if fixed is None else fixed[active]
            move = combine(solve_small(gram(slopes, normals), residual), normals)
            size = norm(move)[:, 0] / self._length
            y = y - move
            # Convergence is quadratic, so a move of 1e-8 leaves only rounding error.
            done = size < 1e-8
            if self._mix is not None:
                done &= norm(values)[:, 0] < 1e-6 * self._length * norm(slopes.flatten(1))[:, 0]
            going = ~done & (size < (1e6 if fixed is None else 10))
            if not going.all():
                x[active[done]], found[active[done]] = y[done], True
                active, y = active[going], y[going]
                if not len(active):
                    break
        return x, found

    def _solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        x, found = self._newton(v if self._guess is None else self._guess(v), None, 40)
        if self._accept is not None and found.any():
            found[found.clone()] = self._accept(x[found])
        return x, found

    def _explain(self, failed: Tensor) -> str:
        return f" (the constraint there is up to {float(self._values(failed).abs().max()):.3g})"

    def _lift(self, centre: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        base = centre.expand_as(u).reshape(-1, self._size)
        x, found = self._newton(base + u.reshape(base.shape), self._slopes(base), 12)
        return torch.where(found[:, None], x, base).reshape(u.shape), found.reshape(u.shape[:-1])
