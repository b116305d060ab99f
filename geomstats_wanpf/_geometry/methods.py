"""The methods of a Geomstats space, as functions of rows of torch tensors."""

import math
import threading
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import Field, finite_or_zero
from geomstats_wanpf._complex import as_pairs, for_user, is_complex
from geomstats_wanpf._context.calling.dialects import as_tensor
from geomstats_wanpf._geometry.backend import read_stored, uses_torch
from geomstats_wanpf._geometry.classes import stored_shape
from geomstats_wanpf._random import Random

_GLOBAL_STREAMS = threading.Lock()


def random_points(space: Any, n: int = 64) -> Tensor:
    """Call ``random_point`` reproducibly, and put the global streams back as they were.

    The default ``n`` is enough to try a space's methods and to see where its points lie.
    """
    with _GLOBAL_STREAMS, torch.random.fork_rng(devices=[]):
        state = np.random.get_state()
        try:
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            shape = stored_shape(space)
            return read_stored(space.random_point(n), shape).reshape(-1, math.prod(shape))
        finally:
            np.random.set_state(state)


@dataclass(frozen=True)
class Method:
    """Maps rows (B, N), one tensor for each argument, to rows.

    On a complex space they hold pairs of parts. Of an inner product, the real part is the metric.
    """

    #: The number of points on which a method is tried.
    n_trials: ClassVar[int] = 7

    owner: Any
    name: str
    shape: tuple[int, ...]
    #: Whether it has to get one point at a time.
    looped: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def _call(self, arguments: Any) -> Tensor:
        tensors = [for_user(argument, self.shape).cpu() for argument in arguments]
        arrays = [own if uses_torch() else own.detach().numpy() for own in tensors]
        with np.errstate(all="ignore"):
            found = as_tensor(getattr(self.owner, self.name)(*arrays, **self.options), arguments[0])
        if self.name == "inner_product":
            return found.real
        return as_pairs(found) if is_complex(self.shape) and found.dtype != torch.bool else found

    def __call__(self, *rows: Tensor) -> Tensor:
        shaped = [row.reshape(-1, *self.shape) for row in rows]
        if self.looped:
            return torch.stack([self._call(one).reshape(-1) for one in zip(*shaped, strict=True)])
        return self._call(shaped).reshape(len(rows[0]), -1)

    def tried(self, *trial: Tensor) -> "Method | None":
        """The quickest form that runs on these rows and treats each by itself, if any."""
        results = []
        for candidate in (self, replace(self, looped=True)):
            try:
                results.append((candidate, candidate(*trial).double()))
            except Exception:  # Geomstats' base classes define methods that only raise.
                continue
        if len(results) == 2:
            batched = results[0][1]
            looped = results[1][1]
            if not (batched.shape == looped.shape and torch.allclose(batched, looped)):
                return results[1][0]
        return results[0][0] if results else None


def space_method(space: Any, name: str, points: Tensor, n_arguments: int = 1) -> Any:
    """A method whose last argument is a point, or None if it does not run."""
    x = points[torch.arange(Method.n_trials) % len(points)]
    vectors = [Random(0).normal(*x.shape)] * (n_arguments - 1)
    return Method(space, name, stored_shape(space)).tried(*vectors, x)


@dataclass(frozen=True)
class _Membership:
    """Marks the rows that are finite and pass ``belongs``. Unlike a closure, it pickles."""

    belongs: Method | None

    def __call__(self, x: Tensor) -> Tensor:
        finite = x.isfinite().all(-1)
        if self.belongs is None or not len(x):
            return finite
        return finite & self.belongs(finite_or_zero(x)).bool().all(-1)


def membership(space: Any, points: Tensor, **options: Any) -> Field:
    """``belongs``, as a mask of rows. ``options`` are dropped if it does not take them."""
    plain = space_method(space, "belongs", points)
    if plain is not None and options:
        with_options = replace(plain, options=options).tried(points[: Method.n_trials])
        if with_options is not None:
            return _Membership(with_options)
    return _Membership(plain)
