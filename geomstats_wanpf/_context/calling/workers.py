"""Spreading the batches of one function over joblib's workers."""

from __future__ import annotations

import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

import cloudpickle
import joblib
import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import DEFAULT_DTYPE, in_plain_modes
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._context.calling.failures import WorkerFailure

#: In a worker: the functions that it has been sent, the least recently used first.
_RECEIVED: OrderedDict[str, Call] = OrderedDict()
_LOCK = threading.Lock()

Batch = tuple[Tensor, Tensor]
Arrays = list[list[np.ndarray]]


class _UnsendableFunction(WorkerFailure, TypeError):
    """A function does not pickle."""


class _DeadWorker(WorkerFailure, RuntimeError):
    """A worker's process ended while it ran a function."""


class _Parcel:
    """A function on its way to workers. It is pickled once, and for threads not at all."""

    def __init__(self, call: Call | None, packed: bytes | None = None) -> None:
        self._call = call
        self._packed = packed

    def __reduce__(self) -> tuple[Any, ...]:
        self._packed = self._packed or cloudpickle.dumps(self._call)
        return _Parcel, (None, self._packed)

    def open(self) -> Call:
        return self._call or pickle.loads(self._packed or b"")


def _evaluate(call: Call, batch: Batch, with_slopes: bool) -> tuple[Tensor, ...]:
    return call.with_slope(*batch) if with_slopes else (call(*batch),)


@in_plain_modes
def _work(
    token: str,
    parcel: _Parcel | None,
    batches: Arrays,
    with_slopes: bool,
    dtype: torch.dtype,
    *,
    max_kept: int = 8,
) -> Arrays | None:
    """Evaluate batches in a worker, or return None if it has yet to be sent the function.

    A worker remembers the last ``max_kept`` functions that it used, by their ``token``.
    """
    with _LOCK:
        if token not in _RECEIVED:
            if parcel is None:
                return None
            _RECEIVED[token] = parcel.open()
        _RECEIVED.move_to_end(token)
        call = _RECEIVED[token]
        if len(_RECEIVED) > max_kept:
            _RECEIVED.popitem(last=False)
    # Tensors that the function makes must have the type that they have at home.
    with DEFAULT_DTYPE.held_at(dtype), torch.no_grad():
        results = [
            _evaluate(call, (torch.tensor(x), torch.tensor(at)), with_slopes) for x, at in batches
        ]
    return [[part.detach().numpy() for part in result] for result in results]


class Workers:
    """Evaluates one function. Each batch is a call of its own, wherever it runs."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._parcel = _Parcel(call)
        self._token = uuid.uuid4().hex
        self._sent = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self._call,)

    def evaluate(
        self, batches: list[Batch], with_slopes: bool, n_jobs: int | None
    ) -> list[tuple[Tensor, ...]]:
        """Return each batch's values, and its gradients too if ``with_slopes``.

        The function is sent with the first request only. A worker that turns out not to have it is
        asked again, with the function.
        """
        x, at = batches[0]
        needs_graph = torch.is_grad_enabled() and (x.requires_grad or at.requires_grad)
        local = len(batches) == 1 or needs_graph or x.device.type != "cpu"
        n_workers = 1 if local else joblib.effective_n_jobs(n_jobs)
        if n_workers == 1:
            return [_evaluate(self._call, batch, with_slopes) for batch in batches]
        arrays = [[part.detach().numpy() for part in batch] for batch in batches]
        shares = np.array_split(np.arange(len(arrays)), min(n_workers, len(arrays)))
        tasks = [[arrays[index] for index in share] for share in shares]
        done = self._run(tasks, n_jobs, send=not self._sent, with_slopes=with_slopes)
        self._sent = True
        missed = [task for task, found in zip(tasks, done, strict=True) if found is None]
        if missed:
            again = iter(self._run(missed, n_jobs, send=True, with_slopes=with_slopes))
            done = [next(again) if found is None else found for found in done]
        return [tuple(map(torch.tensor, result)) for found in done for result in found]

    def _run(
        self, tasks: list[Arrays], n_jobs: int | None, *, send: bool, with_slopes: bool
    ) -> Any:
        parcel = self._parcel if send else None
        dtype = torch.get_default_dtype()
        arguments = [(self._token, parcel, task, with_slopes, dtype) for task in tasks]
        return in_workers(_work, arguments, n_jobs, self._call.role)


def in_workers(
    function: Callable[..., Any], tasks: list[Any], n_jobs: int | None, role: str
) -> list[Any]:
    """Call a function with each task's arguments. ``role`` names the user's part in messages."""
    calls = (joblib.delayed(function)(*task) for task in tasks)
    try:
        return list(joblib.Parallel(n_jobs, batch_size=1)(calls))
    except pickle.PicklingError as error:
        raise _UnsendableFunction(
            f"{role} cannot be sent to workers, as it does not pickle. Open files, locks and "
            "connections inside it, or use n_jobs=1."
        ) from error
    except Exception as error:
        if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
            raise
        raise _DeadWorker(
            f"A worker died while it ran {role}: it crashed, or ran out of memory. The sampler "
            "is still usable. Lower Training(max_batch=...), or use n_jobs=1 to see the cause."
        ) from error
