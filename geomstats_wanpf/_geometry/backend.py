"""Conversion between torch tensors and the arrays of the Geomstats backend in use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._complex import as_pairs, is_complex


def uses_torch() -> bool:
    """Whether Geomstats runs on its torch backend."""
    import geomstats.backend as gs

    return "torch" in gs.__name__


def to_backend(x: Tensor) -> Any:
    """Return a tensor as an array of the Geomstats backend, on the CPU and with no gradient."""
    x = x.detach().cpu()
    return x if uses_torch() else x.numpy()


def from_backend(array: Any, device: torch.device | str = "cpu") -> Tensor:
    """Return a float64 tensor, with no gradient, from a tensor, an array or a list."""
    if isinstance(array, Tensor):
        return array.detach().to(device, torch.float64)
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


def read_stored(array: Any, shape: tuple[int, ...], device: torch.device | str = "cpu") -> Tensor:
    """Like `from_backend`, for arrays that are stored in this shape, which may be complex."""
    if not is_complex(shape):
        return from_backend(array, device)
    if not isinstance(array, Tensor):
        array = torch.from_numpy(np.array(array, dtype=np.complex128, order="C"))
    return as_pairs(array.detach().to(device, torch.complex128))


def is_complex_array(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(is_complex_array, values))
    return values.is_complex() if isinstance(values, Tensor) else bool(np.iscomplexobj(values))


def read_numbers(
    values: Any, name: str, device: torch.device, shape: tuple[int, ...] = ()
) -> Tensor:
    """Return an array, a list or a data frame in double precision. Masked entries become NaN.

    They must be real, unless the ``shape`` of a point among them is a complex one.
    """
    try:
        if np.ma.isMaskedArray(values):
            values = (1.0 * values).filled(math.nan)
        elif isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        if values is None or (is_complex_array(values) and not is_complex(shape)):
            raise TypeError("it is not real")
        return read_stored(values, shape, device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be an array of numbers, with rows of one length ({error}). Drop "
            "any columns of labels."
        ) from None


def read_weights(weights: Any, n: int, device: torch.device, name: str = "sample_weight") -> Tensor:
    """Return a weight for each of n points; all are one by default."""
    if weights is None:
        return torch.ones(n, dtype=torch.float64, device=device)
    values = read_numbers(weights, name, device)
    if values.shape != (n,):
        raise ValueError(
            f"{name} must have one number for each of {n} points; got {tuple(values.shape)}."
        )
    is_bad = ~(values.isfinite() & (values >= 0))
    if is_bad.any():
        row = int(is_bad.nonzero()[0])
        raise ValueError(
            f"{name} must be finite and not negative; in row {row} it is {float(values[row])}. For "
            "log weights w, pass np.exp(w - w.max())."
        )
    if not values.any():
        raise ValueError(
            f"{name} must not all be zero. For log weights w, pass np.exp(w - w.max())."
        )
    return values
