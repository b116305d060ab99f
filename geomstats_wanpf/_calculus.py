"""Small tensor helpers, and derivatives of functions that autograd cannot enter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._chunks import MEDIUM_CHUNK
from geomstats_wanpf._random import Random

Field = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor, *, short_axis: int = 16) -> Tensor:
    """Inner product over the last axis, which is kept.

    An axis of at most ``short_axis`` entries is summed by a matrix product.
    """
    product = a * b
    if product.shape[-1] == 1:
        return product
    if product.shape[-1] > short_axis or is_by_column(product):
        return product.sum(-1, keepdim=True)
    # Torch reduces short axes several times slower than it multiplies by a vector of ones.
    return product @ product.new_ones(product.shape[-1], 1)


def norm(a: Tensor) -> Tensor:
    """Euclidean norm over the last axis, which is kept."""
    if is_by_column(a):
        return dot(a, a).sqrt()
    return torch.linalg.vector_norm(a, dim=-1, keepdim=True)


def is_by_column(x: Tensor) -> bool:
    """Whether each coordinate of the points (n, ...) lies together in memory."""
    return x.ndim > 1 and x.stride(0) == 1 and x.stride(-1) > 1


def by_column(x: Tensor) -> Tensor:
    """Store points (n, N) so. Torch then works several times as fast on few coordinates."""
    return x if x.stride(0) == 1 else x.new_empty(x.shape[::-1]).T.copy_(x)


def stored_like(v: Tensor, x: Tensor) -> Tensor:
    """Vectors (n, N), stored by column if their points x are."""
    return by_column(v) if is_by_column(x) else v


def by_row(x: Tensor) -> Tensor:
    """A contiguous copy. With a further axis, torch leaves out its slower code for transposes."""
    return x[None].clone(memory_format=torch.contiguous_format)[0]


def times_matrix(v: Tensor, matrix: Tensor) -> Tensor:
    """Return v @ matrix, stored as v is."""
    if v.ndim == 2 and is_by_column(v):
        return (matrix.T @ v.T).T
    return v.contiguous() @ matrix


def cholesky_rows(matrices: Tensor, *, max_looped: int = 3) -> Tensor:
    """Upper triangular R (n, N, N) with R'R = A. Where A is not positive definite, R has NaN.

    Up to ``max_looped`` rows, a loop over them is far quicker than torch's own over the batch.
    """
    if matrices.shape[1] > max_looped:
        root, failed = torch.linalg.cholesky_ex(matrices, upper=True)
        return root.masked_fill(failed[:, None, None] > 0, torch.nan)
    rows = []
    for index in range(matrices.shape[1]):
        row = matrices[:, index] * matrices[:, index, index, None].rsqrt()
        rows.append(row)
        if len(rows) < matrices.shape[1]:
            matrices = matrices - row[:, :, None] * row[:, None]
    return torch.stack(rows, 1)


def eye(size: int, like: Tensor) -> Tensor:
    """Return the identity matrix, with the type and device of ``like``."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def finite_or_zero(a: Tensor) -> Tensor:
    """Replace every NaN and infinity by zero."""
    return a.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def for_rows(conditions: Tensor, rows: Tensor | slice) -> Tensor:
    """The conditions (1 or n, C) of some of n points. A single row serves them all."""
    return conditions[rows] if len(conditions) > 1 else conditions


def in_chunks(function: Field, rows: Tensor, width: int = 0) -> Tensor:
    """Apply ``function`` to pieces of ``rows``; ``width`` is its widest intermediate row."""
    step = max(1, MEDIUM_CHUNK // max(width, rows.shape[-1]))
    if len(rows) <= step:
        return function(rows)
    return torch.cat([function(piece) for piece in rows.split(step)])


def widest_axes(
    deviations: Tensor, n_axes: int, random: Random, *, n_iterations: int = 4
) -> Tensor:
    """Approximate the leading principal axes (N, n_axes) of centred rows.

    Random axes are multiplied by the covariance and orthonormalised, ``n_iterations`` times. This
    is randomised subspace iteration (Halko, Martinsson and Tropp, 2011).
    """
    axes = random.normal(deviations.shape[1], min(n_axes, deviations.shape[1]))
    for _ in range(n_iterations):
        axes = torch.linalg.qr(deviations.T @ (deviations @ axes))[0]
    return axes


def jacobian(function: Field, x: Tensor, step: float) -> Tensor:
    """Central differences of a row-wise map ``(B, N) -> (B, K)``, as ``(B, K, N)``."""
    size = x.shape[-1]
    shifts = step * torch.cat([eye(size, x), -eye(size, x)])

    def differences(rows: Tensor) -> Tensor:
        values = function((rows[:, None] + shifts).flatten(0, 1)).reshape(len(rows), 2, size, -1)
        return (values[:, 0] - values[:, 1]).mT / (2 * step)

    return in_chunks(differences, x, width=2 * size * size)


class _CustomGradient(torch.autograd.Function):
    """The autograd node behind `with_gradient`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, pull_back: Any) -> Tensor:
        ctx.save_for_backward(x)
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(ctx.saved_tensors[0].detach(), cotangent.detach()), None, None


def with_gradient(
    value: Tensor, x: Tensor, pull_back: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Let ``value`` depend on ``x`` through ``pull_back(x, cotangent)``."""
    if not (x.requires_grad and torch.is_grad_enabled()):
        return value
    return _CustomGradient.apply(x, value, pull_back)


def has_first_derivatives_only(value: Tensor, *inputs: Tensor) -> bool:
    """Whether `with_gradient` lies between the inputs and the value in autograd's graph.

    Autograd then takes the second derivatives of that step to be zero.
    """
    seen = {None, *(x.grad_fn for x in inputs)}
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        if hasattr(node, "pull_back"):
            return True
        seen.add(node)
        waiting.extend(parent for parent, _ in node.next_functions)
    return False


def with_partials(value: Tensor, at: Tensor, slopes: dict[int, Tensor]) -> Tensor:
    """Add to ``value`` (1 or n, ...) its ``slopes``, by column of the conditions (1 or n, C)."""

    def pull_back(_: Tensor, cotangent: Tensor) -> Tensor:
        rows = at.new_zeros(len(cotangent), at.shape[1])
        for column, slope in slopes.items():
            rows[:, column] = (cotangent * slope).reshape(len(rows), -1).sum(1)
        return rows.sum_to_size(at.shape)

    return value + with_gradient(torch.zeros_like(value), at, pull_back)


def differenced(function: Field, step: float) -> Field:
    """Make a row-wise black box differentiable, by central differences."""

    def pull_back(x: Tensor, cotangent: Tensor) -> Tensor:
        return (cotangent.reshape(len(x), 1, -1) @ jacobian(function, x, step))[:, 0]

    return lambda x: with_gradient(function(x.detach()), x, pull_back)


def derivative_along(function: Field, x: Tensor, direction: Tensor, step: float | None) -> Tensor:
    """Differentiate a row-wise map along ``direction``; by autograd if ``step`` is None."""
    if step is not None:
        return (function(x + step * direction) - function(x - step * direction)) / (2 * step)
    keep_graph = torch.is_grad_enabled() and (x.requires_grad or direction.requires_grad)
    with torch.enable_grad():
        # Two reverse passes stand in for forward mode, which fails on some Geomstats code.
        offset = torch.zeros_like(x, requires_grad=True)
        value = function(x + offset)
        if not value.requires_grad:
            return torch.zeros_like(value)
        probe = torch.zeros_like(value, requires_grad=True)
        (pulled,) = torch.autograd.grad(value, offset, probe, create_graph=True, allow_unused=True)
        if pulled is None or not pulled.requires_grad:
            return torch.zeros_like(value)
        return torch.autograd.grad(pulled, probe, direction, create_graph=keep_graph)[0]


def bends_agree(
    function: Field, x: Tensor, step: float, *, rtol: float = 1e-3, atol: float = 1e-9
) -> bool:
    """Whether `derivative_along` is right by autograd, which needs second derivatives for it.

    Along a random direction, it must match a central difference to within ``rtol`` times the
    largest entry, plus ``atol``.
    """
    direction = Random(0, x.device).normal(*x.shape).to(x)
    with torch.no_grad():
        expected = derivative_along(function, x, direction, step)
        try:
            found = derivative_along(function, x, direction, step=None)
        except Exception:  # Foreign code can fail in any way; differences then take over.
            return False
    return bool((found - expected).abs().max() <= rtol * expected.abs().max() + atol)
