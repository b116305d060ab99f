"""Geometry derived from what a space offers, where there is no closed form."""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from .._calculus import Field, differenced, dot, in_chunks, jacobian, norm, with_gradient
from .._errors import RetractionError
from .._random import Random
from .embedding import Embedding

STEP = 1e-5


class Derived(Embedding):
    """A manifold reached by a black-box solver, and known to pass through ``points``."""

    _may_fail = True

    def __init__(self, shape: tuple[int, ...], dim: int, points: Tensor) -> None:
        super().__init__(shape, dim)
        self._points = points

    @abstractmethod
    def _solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Retract rows (B, N) without gradients, and say which succeeded."""

    def retract(self, v: Tensor) -> Tensor:
        x, found = self._settle(self._flatten(v).double())
        if not found.all():
            raise RetractionError(
                f"The retraction did not converge for {int((~found).sum())} of {found.numel()} "
                f"points{self._explain(self._flatten(v)[~found].detach().double())}. "
                "Start closer to the manifold."
            )
        return self._unflatten(x).to(v.dtype)

    def _explain(self, failed: Tensor) -> str:
        return ""

    def _retract(self, v: Tensor) -> Tensor:
        return self._settle(v)[0]

    def _polish(self, x: Tensor) -> Tensor:
        return x

    def _settle(self, v: Tensor) -> tuple[Tensor, Tensor]:
        rows = v.reshape(-1, self._size)
        with torch.no_grad():
            x, found = self._solve(rows.detach())
            x = torch.where(found[:, None], x, self._points[0].to(x))

        def pull_back(rows: Tensor, cotangent: Tensor) -> Tensor:
            slopes = jacobian(lambda y: self._solve(y)[0], rows, STEP * self._length)
            # A difference across the edge of the solver's basin is a jump, not a slope.
            smooth = found & (slopes.abs().amax((1, 2)) < 100)
            return torch.where(smooth[:, None], (cotangent[:, None] @ slopes)[:, 0], 0.0)

        return with_gradient(x, rows, pull_back).reshape(v.shape), found.reshape(v.shape[:-1])

    def _seeds(self, n: int, random: Random) -> Tensor:
        x = self._points.to(random.device)[random.integers(len(self._points), n)]
        for _ in range(3):
            kick = self._tangent(random.normal(n, self._size), x) * 0.3 / self.dim**0.5
            moved, found = self._settle(x + self._length * kick)
            x = torch.where(found[:, None], moved, x)
        return x

    def to_tangent(self, v: Tensor, x: Tensor) -> Tensor:
        v, x = torch.broadcast_tensors(v, x)
        rows = self._project(v.reshape(-1, self._size).double(), x.reshape(-1, self._size).double())
        return rows.reshape(v.shape).to(v.dtype)

    @abstractmethod
    def _project(self, v: Tensor, x: Tensor) -> Tensor:
        """Project rows (B, N) onto their tangent spaces, differentiably."""

    def mean_curvature(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, self._size).double()
        if not self._numerical:
            return self._divergence(self._project, rows).reshape(x.shape).to(x.dtype)
        step = 10 * STEP * self._length
        curvature = differenced(lambda y: self._divergence(self._project, y, step), 10 * step)
        return curvature(rows).reshape(x.shape).to(x.dtype)


class ProjectedSet(Derived):
    """A manifold known by a projection onto it and one onto its tangent spaces."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dim: int,
        points: Tensor,
        solve: Callable[[Tensor], tuple[Tensor, Tensor]],
        to_tangent: Callable[[Tensor, Tensor], Tensor],
        numerical: bool,
    ) -> None:
        super().__init__(shape, dim, points)
        self._solver, self._to_tangent, self._numerical = solve, to_tangent, numerical

    def _solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._solver(v)

    def _project(self, v: Tensor, x: Tensor) -> Tensor:
        if not self._numerical:
            return self._to_tangent(v, x)
        joint = differenced(lambda both: self._to_tangent(*both.chunk(2, -1)), STEP)
        return joint(torch.cat([v, x], -1))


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
        slopes = (
            differenced(self._raw_slopes, 10 * STEP * self._length)(x)
            if self._numerical
            else self._raw_slopes(x)
        )
        return slopes if self._mix is None else self._mix.to(x).T @ slopes

    def _project(self, v: Tensor, x: Tensor) -> Tensor:
        slopes = self._slopes(x)
        along = dot(slopes, v[:, None])[..., 0]
        return v - combine(solve_small(gram(slopes, slopes), along), slopes)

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

    def _log_tilt(self, centre: Tensor, x: Tensor) -> Tensor:
        normals = torch.linalg.qr(self._slopes(centre[None])[0].T)[0]

        def tilt(rows: Tensor) -> Tensor:
            slopes = self._slopes(rows)
            own = torch.linalg.slogdet(gram(slopes, slopes))[1]
            return torch.linalg.slogdet(slopes @ normals)[1] - own / 2

        return in_chunks(tilt, x, self._size**2)
