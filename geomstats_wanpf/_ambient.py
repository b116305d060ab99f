"""Shutting out the torch modes that a caller may have switched on."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])

_AUTOCAST_DEVICES = ("cpu", "cuda")


@contextmanager
def _outside_inference() -> Iterator[None]:
    # Leaving inference mode would also switch gradients on.
    with_grad = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(with_grad):
        yield


@contextmanager
def _full_precision() -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def _products_are_coarse() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # It was set for each backend, which leaves no one value to restore.
        return False


def _remedies() -> list[Any]:
    """A context for each mode that is on. Usually there are none, and nothing is touched."""
    found: list[Any] = [
        torch.autocast(kind, enabled=False)
        for kind in _AUTOCAST_DEVICES
        if torch.is_autocast_enabled(kind)
    ]
    if torch.is_inference_mode_enabled():
        found.append(_outside_inference())
    if torch.empty(0).device.type != "cpu":
        found.append(torch.device("cpu"))
    if torch.is_anomaly_enabled():  # Gradients are NaN behind walls, where they are discarded.
        found.append(torch.autograd.set_detect_anomaly(False))
    if _products_are_coarse():
        found.append(_full_precision())
    return found


def ordinary(value: Any) -> Any:
    """Copy a tensor that was made in inference mode, since autograd refuses it."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def in_plain_modes(function: F) -> F:
    """Make an entry point give one result under any ambient mode. Only ``no_grad`` stays on."""

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        with ExitStack() as stack:
            for remedy in _remedies():
                stack.enter_context(remedy)
            keywords = {name: ordinary(value) for name, value in keywords.items()}
            return function(*map(ordinary, arguments), **keywords)

    return cast(F, guarded)
