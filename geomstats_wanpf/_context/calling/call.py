"""A user's function, with one way of calling it. It pickles if the function does."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import by_row, for_rows
from geomstats_wanpf._complex import as_complex, as_pairs, for_user
from geomstats_wanpf._context.calling.dialects import DIALECTS, as_tensor, in_double
from geomstats_wanpf._context.calling.signatures import TIME, Signature


class WrongShape(ValueError):
    """A function's result does not match the points that it was given."""

    def __init__(self, message: str, result: Tensor | None = None) -> None:
        super().__init__(message)
        self.result = result


class ComplexResult(TypeError):
    """A function that should be real has returned complex numbers."""


@dataclass(frozen=True)
class Call:
    """Maps points (B, *shape) and conditions (1 or B, C) to float64 values (B, *result_shape)."""

    function: Callable[..., Any]
    role: str
    signature: Signature
    #: The name of each column of the conditions. An array has one for each of its entries.
    names: tuple[str, ...]
    #: The shape of one value, or None for any.
    result_shape: tuple[int, ...] | None
    takes_points: bool = True
    #: The array library and precision that it is given: a key of `DIALECTS`.
    dialect: str = "float64"
    #: Whether it takes tensors that need gradients.
    with_grad: bool = False
    #: How it gets its points: "batch", or one at a time by "vmap" or in a "loop".
    layout: str = "batch"
    #: Whether it gets each condition as one number, as ``if t < 0.5`` needs.
    scalars: bool = False
    #: Whether it fails on a batch of one, and so gets that point twice.
    pads: bool = False
    #: The time that it gets if the problem has none.
    clock: float = 0.0
    #: The shapes of the conditions that are arrays.
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    #: Whether the last axis of the points, and of the result, holds the parts of complex numbers.
    complex_points: bool = False
    complex_result: bool = False

    #: A real function of complex points may have an imaginary part of this share of its size.
    rounding: ClassVar[float] = 1e-5

    @cached_property
    def columns(self) -> list[int]:
        """The indices of the columns of the conditions that the function takes."""
        wanted = self.signature.names
        return [i for name in wanted for i, own in enumerate(self.names) if own == name]

    def _invoke(self, x: Tensor, values: Tensor) -> Tensor:
        """One call. The first axis of ``values`` runs over the `columns`."""
        convert = DIALECTS[self.dialect]
        signature = self.signature
        shapes = [self.shapes.get(name, ()) for name in signature.names]
        parts = values.split([math.prod(shape) for shape in shapes]) if shapes else ()
        # Copies, so that a function that works in place cannot move the particles.
        given = []
        for part, shape in zip(parts, shapes, strict=True):
            shaped = part.movedim(0, -1).reshape((*values.shape[1:], *shape))
            shaped = shaped.clone(memory_format=torch.contiguous_format)
            given.append(convert(for_user(shaped, shape)))
        n_placed = len(signature.positional)
        leading = given[:n_placed]
        if self.takes_points:
            points = as_complex(by_row(x)) if self.complex_points else by_row(x)
            leading.insert(1 if signature.time_first else 0, convert(points))
        keywords = zip(signature.keywords, given[n_placed:], strict=True)
        result = self.function(*leading, **dict(keywords))
        try:
            return in_double(as_tensor(result, x))
        except TypeError as error:
            raise TypeError(f"{self.role} returned something unusable. {error}") from None

    def _real(self, result: Tensor) -> Tensor:
        """A result's pairs of parts; or its real part, if that is all that it should have."""
        if self.complex_result:
            return as_pairs(result)
        if not result.is_complex():
            return result
        may_be_real = self.complex_points and self.result_shape is not None
        if not may_be_real or (result.imag.abs() > self.rounding * (1 + result.real.abs())).any():
            raise ComplexResult(
                f"{self.role} must return real numbers, not complex ones. A squared modulus is "
                "abs(z) ** 2, and a Hermitian product needs conj()."
            )
        return result.real

    def _shaped(self, result: Tensor, x: Tensor) -> Tensor:
        """Return the result as (B, *result_shape), or raise `WrongShape`."""
        n = len(x)
        shape = self.result_shape
        if n == 1 and shape is not None and result.shape == shape:  # As SciPy's logpdf squeezes.
            return result[None]
        shape = tuple(result.shape[1:]) if shape is None else shape
        allowed = [(n, *shape)]
        if shape == ():
            allowed.append((n, 1))
        if result.shape not in allowed:
            shape, found = (own[: len(own) - self.complex_result] for own in (shape, result.shape))
            batch = tuple(x.shape[: x.ndim - self.complex_points])
            raise WrongShape(
                f"{self.role} must return shape {(n, *shape)} for a batch of shape {batch}, or "
                f"{shape} for one point; it returned {tuple(found)}. "
                "In a batch, index with x[:, i], and reduce over the last axes only.",
                result.detach(),
            )
        return result if result.shape == allowed[0] else result.reshape(n, *shape)

    def _laid_out(self, x: Tensor, values: Tensor) -> Tensor:
        """Call the function in its layout. ``values`` is (K,) if `scalars`, and else (K, B)."""
        if self.layout == "vmap":
            result = torch.vmap(self._invoke, in_dims=(0, None if self.scalars else 1))(x, values)
        elif self.layout == "loop":
            each = values.expand(len(x), -1) if self.scalars else values.T
            result = torch.stack([self._invoke(*one) for one in zip(x, each, strict=True)])
        elif self.pads and len(x) == 1:
            twice = values if self.scalars else values.repeat(1, 2)
            return self._laid_out(torch.cat([x, x]), twice)[:1]
        else:
            result = self._invoke(x, values)
            if not (self.takes_points or result.ndim):
                result = result.expand(len(x))
        return self._shaped(self._real(result), x)

    def __call__(self, x: Tensor, conditions: Tensor) -> Tensor:
        count = len(self.columns)
        takes_first = self.columns == list(range(count))
        values = conditions[:, :count] if takes_first else conditions[:, self.columns]
        if self.signature.time_first and TIME not in self.names:
            values = torch.nn.functional.pad(values, (1, 0), value=self.clock)
        with np.errstate(all="ignore"):
            if not self.scalars:
                return self._laid_out(x, values.expand(len(x), -1).T)
            if len(values) == 1:
                return self._laid_out(x, values[0].detach())
            # Make one call for each distinct row of conditions.
            _, which, counts = values.detach().unique(
                dim=0, return_inverse=True, return_counts=True
            )
            order = which.argsort(stable=True)
            groups = order.split(counts.tolist())
            parts = [self._laid_out(x[rows], for_rows(values, rows)[0].detach()) for rows in groups]
            return torch.cat(parts)[order.argsort()]

    def with_slope(self, x: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor]:
        """A scalar function's values, and their gradients by autograd. Neither holds a graph."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            values = self(x, conditions.detach())
            if not values.requires_grad:  # This batch met only a constant branch.
                return values, torch.zeros_like(x)
            (slopes,) = torch.autograd.grad(values.sum(), x, materialize_grads=True)
        return values.detach(), slopes
