"""Particles that Markov chains or paths left, with what is needed to measure their noise."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import torch
from torch import Tensor

from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


class Trouble(Enum):
    """Why chains may not follow their law."""

    #: They do not cross between modes, so the modes' weights are unknown.
    WEIGHTS = "weights"
    #: They have not forgotten their start.
    MIXING = "mixing"


@dataclass
class ChainSample(Particles):
    """Snapshots of ``n_chains`` independent chains, one snapshot after another."""

    #: (n,): the mode that each point lies in.
    labels: Tensor
    mode_weights: Tensor
    #: The covariance of the estimated mode weights.
    weight_covariance: Tensor
    n_chains: int
    trouble: Trouble | None = None
    #: So many snapshots in a row say no more of a slow mean than one does.
    oversampling: int = 1

    columns = (*Particles.columns, "labels")
    #: The chains form this many independent batches, whose means give the standard errors.
    n_batches = 32

    @classmethod
    def of_one_mode(
        cls, x: Tensor, n_chains: int | None = None, trouble: Trouble | None = None
    ) -> ChainSample:
        labels = torch.zeros(len(x), dtype=torch.long, device=x.device)
        return cls.by_mode(x, labels, x.new_ones(1), x.new_zeros(1, 1), n_chains or len(x), trouble)

    @classmethod
    def by_mode(
        cls,
        x: Tensor,
        labels: Tensor,
        mode_weights: Tensor,
        weight_covariance: Tensor,
        n_chains: int,
        trouble: Trouble | None,
    ) -> ChainSample:
        """The points of each mode share its weight equally."""
        counts = torch.bincount(labels, minlength=len(mode_weights)).clamp(min=1)
        log_weights = (mode_weights / counts).log()[labels]
        return cls(x, log_weights, labels, mode_weights, weight_covariance, n_chains, trouble)

    @property
    def n_modes(self) -> int:
        return len(self.mode_weights)

    @property
    def batches(self) -> Tensor:
        """The batch (n,) of each point."""
        rows = torch.arange(len(self), device=self.x.device)
        return rows % self.n_chains % self.n_batches

    @property
    def mode_weight_errors(self) -> Tensor:
        return self.weight_covariance.diagonal().clamp(min=0).sqrt()

    @property
    def weight_error(self) -> float:
        """The largest standard error of a mode's weight, in deviations of its indicator."""
        variances = (self.mode_weights * (1 - self.mode_weights)).clamp(min=1e-12)
        return float((self.mode_weight_errors / variances.sqrt()).max())

    def draw(self, n: int, random: Random) -> Tensor:
        """Return n equally weighted points. Those of one mode need no resampling."""
        if self.n_modes == 1 and n <= len(self):
            return self.x[:n]
        return super().draw(n, random)
