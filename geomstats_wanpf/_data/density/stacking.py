"""Stacking: the weights under which several fits best predict points that they did not see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.scale_mixture import ScaleMixture
from geomstats_wanpf._montecarlo.particles import Particles


@dataclass(eq=False)
class Candidate:
    """One kind of fit, made once for each fold of a cross-validation."""

    name: str
    layers: list[ScaleMixture]
    #: (n, S): the log density of each held-out point under its own fold's layer, at each scale.
    log_densities: Tensor
    #: (S,): the chance that a draw is a point of the space. Those densities are divided by it.
    kept: Tensor
    #: Makes one fit from all the points, if that is to replace the mean of the folds' fits.
    refit: Callable[[], Mixture] | None = None

    @property
    def n_components(self) -> int:
        return self.layers[0].mixture.n_components


@dataclass
class Stacking:
    """A convex combination of candidates and their scales (Smyth and Wolpert 1999).

    The first column is that of a broad law. It always has a little weight, so that no point of the
    space is quite unexpected.
    """

    #: (n,): those of the held-out points, which sum to one.
    point_weights: Tensor
    #: How many independent points they are worth.
    n_effective: float
    #: The weight that the broad law has at least.
    least_share: float
    candidates: list[Candidate]
    #: For each candidate, the weights (S,) of its scales.
    shares: list[Tensor]
    #: (n,): the log density of each held-out point.
    log_densities: Tensor

    @classmethod
    def of(cls, broad: Candidate, held_out: Particles, least_share: float) -> Stacking:
        """The broad law alone."""
        shares = torch.full_like(broad.kept, 1 / len(broad.kept))
        log_densities = (broad.log_densities + shares.log()).logsumexp(1)
        even = cls(
            held_out.weights, held_out.effective_size, least_share, [broad], [shares], log_densities
        )
        return even._optimised([broad], [shares])

    @property
    def log_likelihood(self) -> float:
        return float(self.point_weights @ self.log_densities)

    def share_of(self, candidate: Candidate) -> float:
        pairs = zip(self.candidates, self.shares, strict=True)
        return sum(float(shares.sum()) for own, shares in pairs if own is candidate)

    def with_candidate(self, candidate: Candidate, *, first_share: float = 0.3) -> Stacking:
        """Add a candidate, which starts with ``first_share`` of the weight."""
        new = torch.full_like(candidate.kept, first_share / len(candidate.kept))
        old = [(1 - first_share) * shares + 1e-4 for shares in self.shares]
        return self._optimised([*self.candidates, candidate], [*old, new])

    def without(self, candidate: Candidate) -> Stacking:
        others = [index for index, own in enumerate(self.candidates) if own is not candidate]
        shares = [self.shares[index] + 1e-3 for index in others]
        return self._optimised([self.candidates[index] for index in others], shares)

    def pruned(self, *, least_points: float = 0.5) -> Stacking:
        """Drop the scales that account for under ``least_points``, and then empty candidates."""
        shares = self._optimised(self.candidates, self.shares).shares
        shares[1:] = [own * (own * self.n_effective > least_points) for own in shares[1:]]
        used = [index for index, own in enumerate(shares) if own.any()]
        return self._optimised([self.candidates[i] for i in used], [shares[i] for i in used])

    def _optimised(
        self, candidates: list[Candidate], shares: list[Tensor], *, n_rounds: int = 30
    ) -> Stacking:
        """Expectation-maximisation, accelerated by the extrapolation of Varadhan and Roland (2008).

        It is taken in the logs of the weights, which keeps them positive.
        """
        table = torch.cat([candidate.log_densities for candidate in candidates], 1)
        peaks = table.amax(1)
        ratios = (table - peaks[:, None]).clamp(min=-200).exp()
        prior = torch.zeros_like(table[0])
        prior[: len(shares[0])] = self.least_share / len(shares[0])

        def step(weights: Tensor) -> Tensor:
            expected = weights * ((self.point_weights / (ratios @ weights)) @ ratios)
            return (1 - self.least_share) * expected + prior

        def value(weights: Tensor) -> Tensor:
            return self.point_weights @ (ratios @ weights).log()

        weights = torch.cat(shares)
        for _ in range(n_rounds):
            once = step(weights)
            twice = step(once)
            change = (once / weights).log().nan_to_num()
            bend = (twice / once).log().nan_to_num() - change
            length = (
                ((weights @ change.square()) / (weights @ bend.square()))
                .sqrt()
                .nan_to_num(1.0)
                .clamp(1, 64)
            )
            leap = step(
                (weights.log() + (2 * length * change + length**2 * bend).clamp(-8, 8)).softmax(0)
            )
            weights = leap if value(leap) > value(twice) else twice
        return Stacking(
            self.point_weights,
            self.n_effective,
            self.least_share,
            candidates,
            list(weights.split([len(own) for own in shares])),
            (ratios @ weights).log() + peaks,
        )
