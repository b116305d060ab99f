"""Many paths of the SDE, in chunks that workers can share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import joblib
import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import DEFAULT_DTYPE, in_plain_modes
from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import SMALL_CHUNK, row_slices
from geomstats_wanpf._context.calling.workers import in_workers
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.quasi_random import QuasiRandomIncrements
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class _Chunk:
    x: Tensor
    conditions: Tensor
    seed: int


@dataclass(frozen=True)
class Paths:
    """Carries points through legs of steps. Each chunk has its own seed, wherever it runs."""

    equation: Equation
    #: Whether the noise is quasi-random. The paths of a chunk are then no longer independent.
    evenly: bool = False
    #: It is called after each leg of a chunk in this process.
    tick: Callable[[], object] = int
    #: The fewest and the most paths in a chunk. Between those, it fits in the cache.
    chunk_range: tuple[int, int] = (256, 8192)
    #: How often the drift's step may be halved on one path, where it would be unstable.
    max_halvings: int = 4

    def _chunk_size(self, n: int) -> int:
        if self.equation.mean_field and self.equation.box.has_time:
            return n  # Interacting particles move together.
        fewest, most = self.chunk_range
        limit = max(fewest, min(most, SMALL_CHUNK // self.equation.geometry.size))
        return math.ceil(n / math.ceil(n / limit))

    def _ends(self, chunk: _Chunk, legs: Sequence[Sequence[Run]]) -> Iterator[Tensor]:
        kind = QuasiRandomIncrements if self.evenly else Increments
        increments = kind(Random(chunk.seed, chunk.x.device))
        integrator = Integrator(self.equation, increments, self.max_halvings)
        for x in integrator.through(chunk.x, chunk.conditions, legs):
            self.tick()
            yield x

    def _worker_count(self, chunks: list[_Chunk]) -> int:
        """Workers share whole chunks, unless they can share the batches of a function better."""
        budget = self.equation.budget
        is_local = len(chunks) == 1 or chunks[0].x.device.type != "cpu" or budget.left < math.inf
        n_workers = 1 if is_local else joblib.effective_n_jobs(budget.n_jobs)
        n_batches = len(chunks[0].x) / (budget.max_batch or math.inf)
        return 1 if len(chunks) < min(n_workers, n_batches) else min(n_workers, len(chunks))

    def through(
        self,
        legs: Sequence[Sequence[Run]],
        x: Tensor,
        conditions: Tensor,
        random: Random,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Return the points (legs, n, N) after each leg, on a ``device``, by default their own."""
        slices = list(row_slices(len(x), self._chunk_size(len(x))))
        chunks = [_Chunk(x[rows], for_rows(conditions, rows), random.seed()) for rows in slices]
        ends = x.new_empty(len(legs), *x.shape, device=device or x.device)
        n_workers = self._worker_count(chunks)
        if n_workers == 1:
            for rows, chunk in zip(slices, chunks, strict=True):
                for index, points in enumerate(self._ends(chunk, legs)):
                    ends[index, rows] = points
            return ends
        budget = self.equation.budget
        remote = Paths(self.equation, self.evenly)
        dtype = torch.get_default_dtype()
        shares = np.array_split(np.arange(len(chunks)), n_workers)
        tasks = [(remote, [_copied(chunks[i]) for i in share], legs, dtype) for share in shares]
        results = in_workers(_work, tasks, budget.n_jobs, role="the equation")
        for share, (points, n_evaluations) in zip(shares, results, strict=True):
            ends[:, slices[share[0]].start : slices[share[-1]].stop] = torch.tensor(points)
            budget.spend(n_evaluations)
        return ends


def _copied(chunk: _Chunk) -> _Chunk:
    """A slice of a tensor would be pickled with all of the rest."""
    return _Chunk(chunk.x.clone(), chunk.conditions.clone(), chunk.seed)


@in_plain_modes
def _work(
    paths: Paths, chunks: list[_Chunk], legs: Sequence[Sequence[Run]], dtype: torch.dtype
) -> tuple[np.ndarray, int]:
    """In a worker: the points after each leg, and the evaluations that they took."""
    with DEFAULT_DTYPE.held_at(dtype), paths.equation.budget.in_worker() as tally:
        ends = [torch.stack(list(paths._ends(chunk, legs))) for chunk in chunks]
    return torch.cat(ends, 1).numpy(), sum(tally)
