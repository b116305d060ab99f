"""The count of points given to the user's functions, and the caps on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from geomstats_wanpf._context.progress import count_points

#: In a worker that follows paths: the evaluations of each call, which are charged at home.
_TALLY: ContextVar[list[int] | None] = ContextVar("tally", default=None)


class BudgetSpent(Exception):
    """The next call would pass ``max_evaluations``. A fit ends on it with a warning."""


class Budget:
    """Counts evaluations, shares what is left among the stages of a fit, and cuts up batches."""

    #: A call with fewer points than this is never halved for the sake of workers.
    least_shared: int = 64

    def __init__(
        self,
        max_evaluations: int | None = None,
        max_batch: int | None = None,
        n_jobs: int | None = 1,
    ) -> None:
        self.max_evaluations = max_evaluations
        self.max_batch = max_batch
        self.n_jobs = n_jobs
        self.n_evaluations = 0
        #: Whether the function is taken to be costly, so that even a small call is worth halving.
        self.costly = False
        #: Whether the cap has cut any request short.
        self.was_binding = False
        self._limit = math.inf if max_evaluations is None else float(max_evaluations)
        self._enforced = True

    @property
    def left(self) -> float:
        return max(0.0, self._limit - self.n_evaluations)

    def affordable(self, n: float, share: float) -> int:
        """Return ``n``, or less if that is more than a share of what is left."""
        self.was_binding |= n > share * self.left
        return int(min(n, share * self.left))

    @contextmanager
    def portion(self, share: float) -> Iterator[None]:
        """Let one stage of a fit see only a share of what is left."""
        whole = self._limit
        self._limit = self.n_evaluations + share * self.left
        try:
            yield
        finally:
            self._limit = whole

    @contextmanager
    def overdraft(self) -> Iterator[None]:
        """Count calls that cannot be left out, such as a function's first trial; refuse none."""
        before = self._enforced
        self._enforced = False
        try:
            yield
        finally:
            self._enforced = before

    def close(self) -> None:
        """End the cap on evaluations, which holds for one fit. The cap on a batch stays."""
        self._limit = math.inf

    @contextmanager
    def in_worker(self) -> Iterator[list[int]]:
        """List this thread's evaluations in place of counting them, and start no more workers."""
        tally: list[int] = []
        token = _TALLY.set(tally)
        try:
            yield tally
        finally:
            _TALLY.reset(token)

    @property
    def workers(self) -> int | None:
        """The ``n_jobs`` that may share the batches of a call."""
        return self.n_jobs if _TALLY.get() is None else 1

    def spend(self, n: int) -> None:
        tally = _TALLY.get()
        if tally is not None:
            tally.append(n)
            return
        if self._enforced and n > self.left:
            self.was_binding = True
            raise BudgetSpent(f"max_evaluations={self.max_evaluations} is spent.")
        self.n_evaluations += n
        count_points(n)

    def batches(self, x: Tensor, conditions: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Cut points, and conditions (1 or n, C), into batches that are small enough.

        The cuts never depend on ``n_jobs``, since a batch's size can change a result's rounding.
        """
        count = 1 if self.max_batch is None else math.ceil(len(x) / self.max_batch)
        if self.costly and len(x) >= self.least_shared and count < len(x):
            count += count % 2
        if count <= 1:
            return [(x, conditions)]
        if len(conditions) == 1:
            return [(points, conditions) for points in x.tensor_split(count)]
        return list(zip(x.tensor_split(count), conditions.tensor_split(count), strict=True))
