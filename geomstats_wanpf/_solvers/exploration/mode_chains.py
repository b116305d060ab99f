"""Markov chains in each mode of a law, which a flow guides and which then train that flow."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.initialisation.gaussians import responsibilities
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.noise_space import NoiseSpace
from geomstats_wanpf._random import Random


@dataclass(frozen=True)
class ModePoints:
    """Points (K, m, N) in each of K modes, with the law's log densities and ambient scores."""

    x: Tensor
    log_law: Tensor
    slopes: Tensor

    @classmethod
    def at(cls, space: NoiseSpace, x: Tensor) -> ModePoints:
        return cls(x, *space.law_at(x))

    def __len__(self) -> int:
        return self.x.shape[1]

    def log_weights(self, space: NoiseSpace) -> Tensor:
        """Return log p / q (K, m), where q is the component of each point's own mode."""
        return self.log_law - space.log_flow(self.x)

    def repeated(self, m: int) -> ModePoints:
        index = torch.arange(m, device=self.x.device) % len(self)
        return ModePoints(*(column[:, index] for column in vars(self).values()))

    def taken(self, index: Tensor) -> ModePoints:
        """The points ``index`` (K, j) of each mode."""
        x, slopes = (v.take_along_dim(index[..., None], 1) for v in (self.x, self.slopes))
        return ModePoints(x, self.log_law.gather(1, index), slopes)

    def joined(self, other: ModePoints) -> ModePoints:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ModePoints(*(torch.cat(pair, 1) for pair in pairs))

    def updated(self, other: ModePoints, is_taken: Tensor) -> ModePoints:
        return ModePoints(
            torch.where(is_taken[..., None], other.x, self.x),
            torch.where(is_taken, other.log_law, self.log_law),
            torch.where(is_taken[..., None], other.slopes, self.slopes),
        )


@dataclass(frozen=True)
class Trial:
    """A fit, and the mean and the variance (K,) of the log weights of each component's draws."""

    fit: Mixture
    evidence_bound: Tensor
    variance: Tensor


class ModeChains:
    """The chains of the law at ``unit`` (1, 0). They start as m draws of each of some Gaussians."""

    #: Chains take Hamiltonian steps too if they accept fewer of the flow's draws than this.
    good_acceptance: float = 0.85
    n_leapfrog: int = 3
    #: A draw whose log weight is this far below the usual one has missed the law.
    floor_depth: float = 5.0
    #: Chains are kept to their own modes, unless this share strays. The modes are then not apart.
    most_strays: float = 0.2
    #: Draws in the tails join the training set, as this share of the chains.
    tail_share: float = 0.5
    #: In those, the noise of coordinate j has the scale ``tail_scale`` with the chance n_wide / j,
    #: and is clipped at ``tail_reach``.
    tail_scale: float = 1.8
    n_wide: float = 1.5
    tail_reach: float = 4.5
    #: This share of them, with the highest weights, stays in the training set for good.
    heavy_share: float = 1 / 32
    #: A fit knows the tails if under this share of them have a log weight beyond ``notable_miss``.
    missing_share: float = 0.03
    notable_miss: float = 1.0

    def __init__(
        self, equation: Equation, unit: Tensor, start: Mixture, m: int, random: Random
    ) -> None:
        self._equation = equation
        self._unit = unit
        self._random = random
        self._dim = start.noise_size
        self._n_modes = start.n_components
        self._step_size = self._dim**-0.25
        self.points = self._drawn(self.space(start), m)
        #: Points of the law that some fit has lacked.
        self._heavy = self.points.repeated(0)
        #: Whether the last draws in the tails had even weights.
        self.tails_are_known = False

    def space(self, fit: Mixture) -> NoiseSpace:
        every = torch.arange(self._n_modes, device=self._unit.device)
        return NoiseSpace(self._equation, fit, every, self._unit)

    def _drawn(self, space: NoiseSpace, m: int) -> ModePoints:
        z = self._random.normal(self._n_modes * m, self._dim)
        return ModePoints.at(space, space.points(z))

    def advance(self, fit: Mixture, m: int) -> Trial:
        """Move m chains in each mode: to the fit's draws by Metropolis' rule, and then by HMC."""
        space = self.space(fit)
        points = self.points.repeated(m)
        draws = self._drawn(space, m)
        log_weights = draws.log_weights(space).nan_to_num(-math.inf, -math.inf)
        usual = log_weights.median(1, keepdim=True).values
        is_stray = self._in_other_modes(fit, draws.x, log_weights, usual)
        log_weights = torch.where(is_stray, usual, log_weights)
        at_chains = points.log_weights(space)
        is_lost = points.log_law.isinf() | self._in_other_modes(fit, points.x, at_chains, usual)
        is_taken = self._random.uniform(*at_chains.shape).log() < log_weights - at_chains
        is_taken = (is_taken | is_lost) & ~is_stray
        self.points = points.updated(draws, is_taken)
        if is_taken.double().mean() < self.good_acceptance:
            hmc = space.hmc(self._random)
            chains = hmc.start(space.noise(self.points.x), self._step_size)
            chains = hmc.adapt(chains, n_steps=1, n_leapfrog=self.n_leapfrog)
            self._step_size = float(chains.step_size[0])
            ends = ModePoints.at(space, space.points(chains.x))
            has_left = self._in_other_modes(fit, ends.x, ends.log_weights(space), usual)
            self.points = self.points.updated(ends, ends.log_law.isfinite() & ~has_left)
        log_weights = log_weights.maximum(usual - self.floor_depth)
        return Trial(fit, log_weights.mean(1), log_weights.var(1))

    def _in_other_modes(
        self, fit: Mixture, x: Tensor, log_weights: Tensor, usual: Tensor
    ) -> Tensor:
        """Which points (K, m, N) another component explains better than their own.

        Only those are tried whose ``log_weights`` stand out from the ``usual`` ones (K, 1), which
        are about the modes' log masses.
        """
        stands_out = (log_weights > usual + self.notable_miss) & (self._n_modes > 1)
        if not stands_out.any():
            return stands_out
        weighted = fit.replaced(roots=usual.softmax(0).sqrt())
        owners = responsibilities(weighted, x[stands_out]).argmax(0)
        is_stray = stands_out.masked_scatter(stands_out, owners != stands_out.nonzero()[:, 0])
        return is_stray & (is_stray.double().mean(1, keepdim=True) < self.most_strays)

    def oddest(self, fit: Mixture, n: int) -> Tensor:
        """The n points (n, N) of each mode's chains at which the law most exceeds the fit."""
        gaps = self.points.log_weights(self.space(fit))
        return self.points.taken(gaps.nan_to_num(-math.inf).topk(n).indices).x.flatten(0, 1)

    def divergence(self, trial: Trial) -> float:
        """KL(p || q) + KL(q || p) by the present chains. Modes count by their masses' roots.

        Near the law that is the variance of log p / q, which the draws measure with far less noise.
        """
        at_chains = self.points.log_weights(self.space(trial.fit))
        both_ways = at_chains.mean(1) - trial.evidence_bound
        noise = (2 * trial.variance / len(self.points)).sqrt()
        by_mode = (both_ways - 2 * noise).maximum(trial.variance)
        return float(((trial.evidence_bound / 2).softmax(0) @ by_mode).nan_to_num(math.inf))

    def remember(self, fit: Mixture, x: Tensor) -> None:
        """Keep points (n, N) in the training set, each for the mode that it lies in."""
        owner = responsibilities(fit, x).argmax(0)
        is_own = owner == torch.arange(self._n_modes, device=owner.device)[:, None]
        found = ModePoints.at(self.space(fit), x.expand(self._n_modes, -1, -1))
        spare = self.points.repeated(len(x))
        self._heavy = self._heavy.joined(spare.updated(found, is_own & found.log_law.isfinite()))

    def training_set(self, best: Trial) -> ModePoints:
        """The chains, and draws of the ``best`` fit in its tails, once that can follow them there.

        A draw is left out if the fit was too far off for its score to be of use.
        """
        if best.fit.spread.is_linear:
            return self.points.joined(self._heavy)
        space = self.space(best.fit)
        spare = self.points.repeated(int(self.tail_share * len(self.points)))
        z = self._random.normal(spare.log_law.numel(), self._dim)
        ranks = torch.arange(1, self._dim + 1, device=z.device)
        is_wide = self._random.uniform(*z.shape) < self.n_wide / ranks
        z = torch.where(is_wide, self.tail_scale * z, z).clamp(-self.tail_reach, self.tail_reach)
        draws = ModePoints.at(space, space.points(z))
        log_weights = draws.log_weights(space) - best.evidence_bound[:, None]
        log_weights = log_weights.nan_to_num(-math.inf)
        misses = log_weights.abs() > self.notable_miss
        self.tails_are_known = bool(misses.double().mean() < self.missing_share)
        draws = spare.updated(draws, log_weights > -self.floor_depth)
        heaviest = log_weights.topk(math.ceil(self.heavy_share * len(draws))).indices
        self._heavy = self._heavy.joined(draws.taken(heaviest))
        return self.points.joined(draws).joined(self._heavy)
