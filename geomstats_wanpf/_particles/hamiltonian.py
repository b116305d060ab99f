"""Hamiltonian Monte Carlo on an embedded manifold, for many chains at once."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._calculus import Field, dot, widest_axes
from .._geometry.embedding import Embedding
from .._random import Random
from .cloud import centred, group_means

Target = Callable[[Tensor], tuple[Tensor, Tensor]]


def flat_target(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_zeros(len(x)), torch.zeros_like(x)


class Chains:
    """Points with their log densities and gradients, and a step size for each."""

    def __init__(self, embedding: Embedding, target: Target, x: Tensor, random: Random) -> None:
        self.embedding, self.target, self.random = embedding, target, random
        self.x = x
        self.log_density, self.slope = target(x)
        self.step = x.new_full((len(x),), 0.7 * embedding._length / math.sqrt(embedding.dim))

    def select(self, index: Tensor) -> Chains:
        chosen = copy.copy(self)
        chosen.x, chosen.log_density = self.x[index], self.log_density[index]
        chosen.slope, chosen.step = self.slope[index], self.step[index]
        return chosen

    def joined(self, other: Chains) -> Chains:
        both = copy.copy(self)
        for name in ("x", "log_density", "slope", "step"):
            setattr(both, name, torch.cat([getattr(self, name), getattr(other, name)]))
        return both

    def move(self, n_leaps: int, power: float = 1.0, allowed: Field | None = None) -> Tensor:
        """Take one step that leaves density**power invariant; return the acceptance chances."""
        embedding, x, slope = self.embedding, self.x, self.slope
        # Jitter breaks resonances, and its small steps serve the narrow parts of a law.
        step = self.step[:, None] * (1.3 - 1.2 * self.random.uniform(len(x), 1).square())
        velocity = embedding._tangent(self.random.normal(*x.shape), x)
        energy = dot(velocity, velocity)[:, 0] / 2 - power * self.log_density
        valid = torch.ones(len(x), dtype=torch.bool, device=x.device)
        kick, shift = power * step.square(), velocity * step
        for leap in range(n_leaps):
            shift = torch.addcmul(shift, kick, slope, value=1.0 if leap else 0.5)
            x, shift, reversible = embedding._flow(x, embedding._tangent(shift, x))
            valid = valid if reversible is None else valid & reversible
            if leap == n_leaps - 1:
                x = embedding._polish(x)
            log_density, slope = self.target(x)
        velocity = embedding._tangent(torch.addcmul(shift, kick, slope, value=0.5), x) / step
        change = energy - dot(velocity, velocity)[:, 0] / 2 + power * log_density
        chance = torch.where(valid, change.clamp(max=0).exp().nan_to_num(0.0), 0.0)
        accept = self.random.uniform(len(x)) < chance
        if allowed is not None:
            accept &= allowed(x)
        self.x = torch.where(accept[:, None], x, self.x)
        self.slope = torch.where(accept[:, None], slope, self.slope)
        self.log_density = torch.where(accept, log_density, self.log_density)
        return chance

    def tune(self, chance: Tensor, groups: Tensor | None = None) -> None:
        """Give each group of chains one step size, moved toward 80% acceptance."""
        log_step = self.step.log() + 2 * (chance - 0.8)
        if groups is None:
            log_step = log_step.mean().expand(len(chance))
        else:
            log_step = group_means(log_step, groups, int(groups.max()) + 1)[groups]
        longest = 2 * self.embedding._length * (1e6 if self.embedding._may_fail else 1)
        self.step = log_step.exp().clamp(max=longest)

    def leaps_to_cross(self, labels: Tensor | None, most: int) -> int:
        """The number of leaps that carries a chain along its mode's widest axis."""
        x, step = self.x[:2048], self.step[:2048]
        deviations = x - x.mean(0) if labels is None else centred(x, labels[:2048])
        deviations = deviations / step[:, None]
        width = (deviations @ widest_axes(deviations, 1, self.random)).std()
        return max(1, min(most, math.ceil(1.4 * float(width))))
