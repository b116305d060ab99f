"""What a known density allows: exact Metropolis steps, and the normalising constant."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.spline import Spline
from .._particles.hamiltonian import Chains
from .._particles.normalizer import log_normalizer
from .._random import Random
from .._training.check import Generator

_N_TUNING = 1024
_GRID = {1: (21, 14), 2: (9, 5), 3: (6, 2)}


class Refiner:
    """Hamiltonian steps. They are tuned on other draws, so they leave the law exactly invariant."""

    def __init__(
        self, equation: Equation, generator: Generator, at: Tensor, random: Random
    ) -> None:
        self._equation, self._random = equation, random
        if len(at) > 1:
            at = at[random.integers(len(at), _N_TUNING)]
        x, component = generator.draw(_N_TUNING, equation.box.to_unit(at), random)
        chains, modes = self._chains(x, at), generator.groups[component]
        for _ in range(16):
            chains.tune(chains.move(2), modes)
        self._steps, self._n_leaps = chains.step, chains.leaps_to_cross(modes, 8)

    def _chains(self, x: Tensor, at: Tensor) -> Chains:
        target = partial(self._equation.log_density_and_slope, conditions=at)
        return Chains(self._equation.geometry, target, x, self._random, divisible=len(at) == 1)

    def __call__(self, x: Tensor, at: Tensor, n_steps: int) -> Tensor:
        chains = self._chains(x, at)
        for _ in range(n_steps):
            # Drawn at random among the modes' step sizes: it may not depend on the point.
            chains.step = self._steps[self._random.integers(len(self._steps), len(x))]
            chains.move(self._n_leaps)
        return chains.x


@dataclass
class Normalizer:
    """log Z and its error as splines over the box; ``table`` is (spline size, 2)."""

    table: Tensor

    @staticmethod
    def _spline(n_axes: int) -> Spline:
        return Spline([_GRID[n_axes][1]] * n_axes if n_axes else [])

    @classmethod
    def estimate(cls, equation: Equation, random: Random) -> Normalizer:
        n_axes = len(equation.box)
        line = torch.linspace(0, 1, _GRID[n_axes][0] if n_axes else 1).tolist()
        unit = torch.tensor(list(itertools.product(line, repeat=n_axes))).to(
            equation.device, torch.float64
        )
        goal = 0.0025 * max(1, n_axes)
        found = unit.new_tensor(
            [
                log_normalizer(equation, at[None], goal, random)
                for at in equation.box.from_unit(unit)
            ]
        )
        if not n_axes:
            return cls(found)
        spline = cls._spline(n_axes)
        values = spline.fit(unit, found[:, :1])
        misfit = (spline.dense(unit) @ values - found[:, :1]).square().sum() / (
            len(unit) - spline.size
        )
        return cls(
            torch.cat(
                [
                    values,
                    torch.maximum(misfit, found[:, 1].square().mean()).sqrt().expand_as(values),
                ],
                1,
            )
        )

    def __call__(self, unit: Tensor) -> Tensor:
        """Return (n, 2): log Z and its standard error."""
        index, weights = self._spline(unit.shape[1]).local(unit)
        return (self.table[index] * weights[..., None]).sum(1)
