"""Conversion between torch tensors and the arrays of the Geomstats backend in use."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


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


def read_numbers(values: Any, name: str, device: torch.device) -> Tensor:
    """Return an array, a list or a data frame in double precision. Masked entries become NaN."""
    try:
        if np.ma.isMaskedArray(values):
            values = values.astype(float).filled(math.nan)
        elif isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values))
        is_complex = values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)
        if values is None or is_complex:
            raise TypeError("it is not real")
        return from_backend(values, device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be an array of real numbers, with rows of one length ({error}). Drop "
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
