"""A private stream of random numbers, so that no global seed is read or changed."""

from __future__ import annotations

import itertools
import math
import numbers
import os
import secrets
from typing import Any

import numpy as np
import torch
from torch import Tensor

#: Seeds are drawn below this bound, which fits a signed 64-bit integer.
_SEEDS = 2**62
_NUMPY_SEEDS = np.random.Generator | np.random.BitGenerator | np.random.SeedSequence


class Random:
    """Random tensors on one device."""

    def __init__(self, seed: int, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self._generator = torch.Generator(self.device).manual_seed(seed)

    @classmethod
    def from_state(cls, random_state: Any, device: torch.device | str = "cpu") -> Random:
        """Accept None, an int, a SeedSequence, or a NumPy or torch generator, which is advanced."""
        if random_state is None or isinstance(random_state, _NUMPY_SEEDS):
            seed = np.random.default_rng(random_state).integers(_SEEDS)
        elif isinstance(random_state, np.random.RandomState):
            seed = random_state.randint(_SEEDS, dtype=np.int64)
        elif isinstance(random_state, torch.Generator):
            drawn = torch.randint(_SEEDS, (), generator=random_state, device=random_state.device)
            seed = np.int64(drawn.item())
        elif isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
            # Hashing lets every bit count: torch's CPU generator reads only the low 32.
            seed = np.random.default_rng(int(random_state)).integers(_SEEDS)
        else:
            raise ValueError(
                "random_state must be None, a non-negative integer, a SeedSequence, or a NumPy or "
                f"torch generator; got {random_state!r}."
            )
        return cls(int(seed), device)

    def seed(self) -> int:
        """Draw a seed for another stream."""
        return int(self.integers(2**31 - 1, 1))

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        # Single-precision normals cost a quarter of double ones.
        return torch.randn(
            shape, generator=self._generator, dtype=torch.float32, device=self.device
        ).to(dtype)

    def uniform(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=dtype, device=self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self._generator, device=self.device)

    def permutation(self, n: int) -> Tensor:
        return torch.randperm(n, generator=self._generator, device=self.device)

    def choose(self, weights: Tensor, n: int) -> Tensor:
        """Draw ``n`` independent indices in proportion to ``weights``."""
        return _invert_cdf(weights, self.uniform(n))

    def distinct(self, weights: Tensor, n: int) -> Tensor:
        """Draw up to ``n`` indices without replacement, in random order.

        This is the Gumbel top-k method: it keeps the n largest of log weight plus Gumbel noise.
        """
        keys = weights.log() - (-self.uniform(len(weights)).log()).log()
        chosen = keys.topk(min(n, int((weights > 0).sum()))).indices
        return chosen[self.permutation(len(chosen))]

    def resample(self, weights: Tensor, n: int) -> Tensor:
        """Draw ``n`` indices by systematic resampling (Kitagawa, 1996), in random order.

        The cumulative weights are inverted at the levels (i + u) / n, for one uniform number u.
        """
        levels = (torch.arange(n, device=self.device, dtype=torch.float64) + self.uniform(1)) / n
        return _invert_cdf(weights, levels)[self.permutation(n)]


class Stream:
    """The seeds of a sampler's own draws. A copy, in this process or another, gets new ones."""

    def __init__(self, seed: int | None = None) -> None:
        self._seed = secrets.randbits(64) if seed is None else seed
        self._calls = itertools.count(1)
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, ()

    def next_seed(self) -> int:
        if self._process != os.getpid():  # A fork copies without pickling.
            self._seed = secrets.randbits(64)
            self._process = os.getpid()
        return self._seed * 2**32 + next(self._calls)


def _invert_cdf(weights: Tensor, levels: Tensor) -> Tensor:
    cdf = weights.double().cumsum(0)
    return torch.searchsorted(cdf, levels * cdf[-1], right=True).clamp(max=len(cdf) - 1)


class SobolNormals:
    """Gaussian noise by randomised quasi-Monte Carlo: unbiased, and less noisy in the mean.

    Each draw shifts one set of Sobol points by a uniform vector, modulo 1 (Cranley and Patterson,
    1976), and applies the normal quantile function.
    """

    #: Beyond this dimension, Sobol points gain nothing over independent ones.
    max_size: int = 32

    def __init__(self, size: int, n_points: int, random: Random) -> None:
        self.size = size
        self.n_points = n_points
        self._random = random
        self._points = None
        if size <= self.max_size:
            engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=random.seed())
            self._points = engine.draw(n_points, dtype=torch.float32).to(random.device)

    def draw(self, n_rows: int) -> Tensor:
        """Return ``(n_rows, n_points, size)``; the rows are independent."""
        if self._points is None:
            return self._random.normal(n_rows, self.n_points, self.size, dtype=torch.float32)
        shift = self._random.uniform(n_rows, 1, self.size, dtype=torch.float32)
        levels = (2 * (self._points + shift).frac() - 1).clamp(-1 + 2e-7, 1 - 2e-7)
        return math.sqrt(2) * torch.erfinv(levels)


def sobol_net_normals(size: int, n_points: int, random: Random) -> Tensor:
    """Return Gaussian noise (n_points, size) from a freshly scrambled Sobol net.

    It is slower than `SobolNormals`, and more even still. Pairs of coordinates become normal ones
    by the Box-Muller transform. A single coordinate takes the quantile function, which keeps one
    point in each of its strata.
    """
    engine = torch.quasirandom.SobolEngine(size + size % 2, scramble=True, seed=random.seed())
    levels = engine.draw(n_points, dtype=torch.float32).to(random.device).clamp(1e-9, 1 - 1e-7)
    if size == 1:
        return torch.special.ndtri(levels[:, :1])
    radii = (-2 * levels[:, ::2].log()).sqrt()
    angles = 2 * math.pi * levels[:, 1::2]
    return torch.stack([radii * angles.cos(), radii * angles.sin()], 2).flatten(1)[:, :size]
