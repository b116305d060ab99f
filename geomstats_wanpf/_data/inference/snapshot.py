"""The estimating equations of a steady law: E[L f] = 0, for each test function f."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from geomstats_wanpf._calculus import dot, eye
from geomstats_wanpf._chunks import LARGE_CHUNK, row_slices
from geomstats_wanpf._data.inference.moments import Moments, row_of
from geomstats_wanpf._data.inference.polynomials import Polynomials
from geomstats_wanpf._data.inference.solving import first_steps
from geomstats_wanpf._equation.equation import Equation


class _Chunk:
    """The test functions at some points.

    Where there is a boundary, each is multiplied by a factor w that vanishes there with its
    gradient. Integration by parts then leaves no boundary term.
    """

    #: The step by which the gradient of w is differenced, in lengths of the manifold.
    step: float = 1e-4

    def __init__(self, owner: SnapshotMoments, rows: slice) -> None:
        self.index = torch.arange(rows.start, rows.stop, device=owner.x.device)
        self.x = owner.x[rows]
        self._equation = owner.equation
        self._polynomials = owner.tests.polynomials(self.x)
        #: (n, K, N)
        self.gradients = self._polynomials.gradients
        self._factor: tuple[Tensor, Tensor, Tensor] | None = None
        if len(owner.tests.depths):
            self._factor = self._boundary_factor(owner.tests.depths)
            value, slope, _ = self._factor
            self.gradients = value[:, None, None] * self.gradients
            self.gradients += self._polynomials.values[..., None] * slope[:, None]

    def _boundary_factor(self, depths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """w = prod m^2 / (m^2 + depth^2) over the margins m, its gradient, and its Hessian."""
        geometry = self._equation.geometry

        @torch.enable_grad()
        def with_slope(x: Tensor) -> tuple[Tensor, Tensor]:
            leaf = x.clone().requires_grad_()
            squares = self._equation.boundary.margins(leaf, x[:1, :0]).square()
            value = (squares / (squares + depths.square())).prod(1)
            return value.detach(), geometry.tangent(torch.autograd.grad(value.sum(), leaf)[0], x)

        value, slope = with_slope(self.x)
        step = self.step * geometry.length
        columns = []
        for axis in eye(geometry.size, self.x):
            along = step * geometry.tangent(axis.expand_as(self.x), self.x)
            ends = [geometry.retract(self.x + sign * along) for sign in (1, -1)]
            are_inside = [geometry.usable(end)[:, None] for end in ends]
            ahead, behind = (
                with_slope(torch.where(inside, end, self.x))[1]
                for end, inside in zip(ends, are_inside, strict=True)
            )
            columns.append((ahead - behind) / (step * torch.stack(are_inside).sum(0).clamp(min=1)))
        return value, slope, torch.stack(columns, 1)

    def second_order(self, tensor: Tensor) -> Tensor:
        """Return (1/2) Hess f : T, shaped (n, K)."""
        own = self._polynomials
        if self._factor is None:
            return own.against(tensor) / 2
        value, slope, hessian = self._factor
        cross = (own.gradients @ (tensor @ slope[..., None]))[..., 0]
        outer = dot(hessian.flatten(1), tensor.flatten(1))
        return (value[:, None] * own.against(tensor) + own.values * outer) / 2 + cross

    @cached_property
    def isotropic_second_order(self) -> Tensor:
        """The same for the inverse metric."""
        metric = self._equation.metric
        axes = eye(self.x.shape[1], self.x).expand(len(self.x), -1, -1)
        return self.second_order(metric.power(axes.contiguous(), self.x[:, None]))


def _notable_products(
    equation: Equation,
    x: Tensor,
    guess: Tensor,
    *,
    n_points: int = 2048,
    per_unknown: int = 4,
    significance: float = 5.0,
) -> list[tuple[int, int]]:
    """The pairs of coordinates whose products best show each unknown of the drift."""
    x = x[:: len(x) // n_points + 1]
    y = x - x.mean(0)
    here = equation.drift(x, guess[None])
    found = []
    for move in first_steps(guess, 1e-2).diag():
        change = equation.drift(x, (guess + move)[None]) - here
        sums = change.T @ y
        squares = change.square().T @ y.square()
        scores = ((sums + sums.T).abs() / (squares + squares.T).sqrt()).nan_to_num().triu(1)
        best = scores.flatten().topk(min(per_unknown, scores.numel()))
        found += [
            divmod(place, len(scores))
            for place in best.indices[best.values > significance].tolist()
        ]
    return list(dict.fromkeys(found))


@dataclass
class TestFunctions:
    polynomials: Polynomials
    #: (F,): for each face of the boundary, the margin over which the functions fade out.
    depths: Tensor
    #: The points at which the speed of the noise is measured.
    reference: Tensor

    @classmethod
    def around(
        cls,
        equation: Equation,
        x: Tensor,
        guess: Tensor,
        *,
        n_spare: int = 100,
        points_per_function: float = 3,
        most: int = 3000,
        n_reference: int = 64,
    ) -> TestFunctions:
        """They outnumber the unknowns, by up to ``n_spare`` if there are points enough."""
        depths = equation.boundary.margins(x[:: len(x) // 4096 + 1], x[:1, :0]).mean(0)
        limit = min(most, int(len(x) / points_per_function), 4 * (len(guess) + n_spare))
        polynomials = Polynomials.around(
            equation.geometry,
            x,
            needed=len(guess) + 1,
            wanted=len(guess) + n_spare,
            notable=partial(_notable_products, equation, x, guess),
            limit=limit,
            constant=bool(len(depths)),
        )
        return cls(polynomials, depths, x[:n_reference])


class SnapshotMoments(Moments):
    """g = L f(x) / c at independent points x, where c is the speed of the noise.

    Any multiple of L has the same steady law. Without that divisor, L = 0 would fit best.
    """

    #: Past this, some function singles out a tail. Its mean is zero only with the help of values
    #: that are too rare to be in the data, so in most samples it is far from zero.
    max_leverage = 0.25
    #: The most numbers in all the chunks, if they are to be kept between calls.
    max_kept: int = 2**25

    def __init__(self, equation: Equation, x: Tensor, tests: TestFunctions) -> None:
        self.equation = equation
        self.x = x
        self.tests = tests
        self.n = len(x)
        self.matches_scores = equation.is_gibbs
        self.levels = tests.polynomials.levels
        functions = (*equation.forces.functions, *equation.noise.functions)
        is_single = any(function.is_single for function in functions)
        self.relative_step = 1e-2 if is_single else 1e-4
        self.resolution = 1e-3 if is_single else 1e-6
        self._width = x.shape[1] * max(x.shape[1], self.levels[-1])
        self._kept = list(self._new_chunks()) if self.n * self._width <= self.max_kept else None

    def _new_chunks(self) -> Iterator[_Chunk]:
        size = max(1, min(2048, LARGE_CHUNK // self._width))
        return (_Chunk(self, rows) for rows in row_slices(self.n, size))

    def first_gram(self, *, n_points: int = 16384) -> Tensor:
        """The Dirichlet form, under which a Gibbs law's estimate is that of score matching."""
        gram = self.x.new_zeros(self.levels[-1], self.levels[-1])
        few = self.x[:: self.n // n_points + 1]
        own = self if len(few) == self.n else SnapshotMoments(self.equation, few, self.tests)
        for chunk in own._kept or own._new_chunks():
            slopes = self.equation.geometry.tangent(chunk.gradients, chunk.x[:, None])
            slopes = slopes.transpose(0, 1).flatten(1)
            gram += slopes @ slopes.T
        return gram

    def clock(self, theta: Tensor) -> float:
        noise = self.equation.noise
        inputs = self.equation.inputs(theta[None])
        if noise.is_isotropic:
            return float(noise.sigma.variance(inputs))
        return float(noise.coordinate_variances(self.tests.reference, inputs).mean())

    def _coefficients(
        self, chunk: _Chunk, theta: Tensor, clock: float
    ) -> tuple[Tensor, Tensor | None]:
        """The Ito drift (n, N) and the tensor (n, N, N) over the clock; None is the metric."""
        noise = self.equation.noise
        inputs = self.equation.inputs(theta[None])
        velocity = self.equation.drift(chunk.x, theta[None]) + noise.ito_drift(chunk.x, inputs)
        tensor = None if noise.is_isotropic else noise.tensor(chunk.x, inputs)
        return velocity / clock, None if tensor is None else tensor / clock

    def rows(self, theta: Tensor) -> Tensor:
        sums = theta.new_zeros(self.n_rows, self.levels[-1])
        clock = self.clock(theta)
        for chunk in self._kept or self._new_chunks():
            velocity, tensor = self._coefficients(chunk, theta, clock)
            second = chunk.isotropic_second_order if tensor is None else chunk.second_order(tensor)
            values = second + (chunk.gradients @ velocity[..., None])[..., 0]
            sums.index_add_(0, row_of(chunk.index, self.n, self.n_rows), values)
        return sums

    def slopes(self, theta: Tensor, moves: Tensor, n_rows: int) -> Tensor:
        """Central differences of the coefficients. Changes that are only rounding count as none."""
        sums = theta.new_zeros(n_rows, self.levels[-1], len(moves))
        ends = [[(end, self.clock(end)) for end in (theta + move, theta - move)] for move in moves]
        for chunk in self._kept or self._new_chunks():
            rows = row_of(chunk.index, self.n, n_rows)
            changes = []
            for column, pair in enumerate(ends):
                (ahead, more), (behind, less) = (self._coefficients(chunk, *end) for end in pair)
                changes.append(self._change(ahead, behind))
                if more is not None and less is not None and (more != less).any():
                    second = chunk.second_order(self._change(more, less))
                    sums[..., column].index_add_(0, rows, second)
            _add_products(sums, rows, chunk.gradients, torch.stack(changes, 2))
        return sums

    def _change(self, ahead: Tensor, behind: Tensor) -> Tensor:
        change = (ahead - behind) / 2
        rounding = 1e-3 * self.resolution * self.relative_step * ahead.norm()
        return change * (change.norm() > rounding)


def _add_products(sums: Tensor, rows: Tensor, gradients: Tensor, changes: Tensor) -> None:
    """Add each point's gradients (K, N) times its changes (N, t) to its row of the ``sums``."""
    present, counts = rows.unique_consecutive(return_counts=True)
    if len(present) > changes.shape[2] + 32:
        sums.index_add_(0, rows, gradients @ changes)
        return
    runs = zip(
        present, gradients.split(counts.tolist()), changes.split(counts.tolist()), strict=True
    )
    for row, own, change in runs:
        sums[row] += own.transpose(0, 1).flatten(1) @ change.flatten(0, 1)
