"""The array libraries and precisions that users write for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import ordinary


class _Promoting(Tensor):
    """A float64 tensor that lifts the NumPy arrays and float32 tensors that it meets."""

    __array_ufunc__ = None  # Makes ``array @ x`` defer to x.

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        own = next((a for a in args if isinstance(a, cls)), None)
        with torch._C.DisableTorchFunctionSubclass():
            device = None if own is None else own.device
            args = _promote(tuple(args), device)
            kwargs = {name: _promote(value, device) for name, value in (kwargs or {}).items()}
        return super().__torch_function__(func, types, args, kwargs)


def in_double(x: Tensor) -> Tensor:
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def _promote(value: Any, device: Any) -> Any:
    """Convert arrays and single-precision tensors, also within lists, to double precision."""
    if type(value) in (tuple, list):
        return type(value)(_promote(item, device) for item in value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        return in_double(torch.tensor(np.ascontiguousarray(value), device=device))
    if isinstance(value, Tensor) and value.dtype in (torch.float32, torch.complex64):
        return in_double(value)
    return ordinary(value)


def _lifting(name: str) -> Callable[[Tensor, Any], Tensor]:
    """Return the operator ``name`` of tensors, extended to take a NumPy array."""

    # Operators reject arrays before __torch_function__ can see them.
    def operator(self: Tensor, other: Any) -> Tensor:
        if isinstance(other, np.ndarray):
            other = torch.tensor(np.ascontiguousarray(other), device=self.device)
            other = other.to(torch.promote_types(self.dtype, in_double(other).dtype))
        return getattr(Tensor, name)(self, other)

    return operator


for _operation in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    for _name in (f"__{_operation}__", f"__r{_operation}__"):
        setattr(_Promoting, _name, _lifting(_name))

#: Ways to hand a float64 tensor to a function, best first.
DIALECTS: dict[str, Callable[[Tensor], Any]] = {
    "float64": lambda x: x,
    "promoted": lambda x: x.as_subclass(_Promoting),
    "float32": lambda x: x.to(torch.complex64 if x.is_complex() else torch.float32),
    # On an accelerator, for a function whose own constants are on the CPU.
    "host": lambda x: x.cpu().as_subclass(_Promoting),
    "numpy": lambda x: x.detach().cpu().numpy()[()],
}


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """Convert a function's result to a plain tensor on the device of ``like``."""
    if isinstance(value, Tensor):
        value = value.as_subclass(Tensor) if type(value) is _Promoting else value
    elif isinstance(value, list | tuple) and _holds_tensor(value):
        value = torch.stack([in_double(as_tensor(item, like)) for item in value])
    else:
        array = np.asarray(value)
        if array.dtype.kind not in "fiubc":
            raise TypeError(f"Expected numbers, not {type(value).__name__}.")
        value = torch.from_numpy(np.array(array, order="C"))
    return value.to(like.device)
