"""Many paths of the SDE, in chunks that workers can share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import SMALL_CHUNK, row_slices
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.noise.noise import Increments
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.quasi_random import QuasiRandomIncrements
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sharing import count_workers, shared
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
        n_workers = count_workers(self.equation)
        n_batches = len(chunks[0].x) / (self.equation.budget.max_batch or math.inf)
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
        shares = np.array_split(np.arange(len(chunks)), n_workers)
        tasks = [(self.evenly, [_copied(chunks[i]) for i in share], legs) for share in shares]
        for share, found in zip(shares, shared(_ends_of, self.equation, tasks), strict=True):
            ends[:, slices[share[0]].start : slices[share[-1]].stop] = torch.tensor(found)
        return ends


def _copied(chunk: _Chunk) -> _Chunk:
    """A slice of a tensor would be pickled with all of the rest."""
    return _Chunk(chunk.x.clone(), chunk.conditions.clone(), chunk.seed)


def _ends_of(
    equation: Equation, evenly: bool, chunks: list[_Chunk], legs: Sequence[Sequence[Run]]
) -> np.ndarray:
    """In a worker: the points after each leg."""
    paths = Paths(equation, evenly)
    return torch.cat([torch.stack(list(paths._ends(chunk, legs))) for chunk in chunks], 1).numpy()
