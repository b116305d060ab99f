"""Choosing which fits make up the density, from the coarsest to the finest."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from geomstats_wanpf._calculus import in_chunks
from geomstats_wanpf._data.density.gaussians import GaussianFitter
from geomstats_wanpf._data.density.kernels import Kernels
from geomstats_wanpf._data.density.networks import NetworkFitter
from geomstats_wanpf._data.density.stacking import Candidate, Stacking
from geomstats_wanpf._data.density.validation import CrossValidation
from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._flows.initialisation.gaussians import FULL_DIM, joined
from geomstats_wanpf._flows.initialisation.links import find_link
from geomstats_wanpf._flows.links import Link
from geomstats_wanpf._flows.mixture import LOGIT, Mixture
from geomstats_wanpf._flows.orbits import Group
from geomstats_wanpf._flows.scale_mixture import ScaleMixture
from geomstats_wanpf._flows.stack import Stack
from geomstats_wanpf._flows.taper import Taper
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random


def _mean_of(fits: list[Mixture]) -> Mixture:
    """One mixture with all their components, which is quicker to evaluate than each in turn."""
    parts = []
    for fit in fits:
        trained = fit.trained.clone()
        trained[..., : LOGIT.size] = 0
        roots = fit.weights(no_conditions(fit.roots)).sqrt().T
        parts.append(fit.replaced(roots=roots, trained=trained))
    return joined(parts)


class DensitySearch:
    """Offers ever richer candidates to a `Stacking`, which keeps those that predict better.

    The ``sample`` has distinct points in random order.
    """

    #: The numbers of Gaussians that are tried, after one.
    counts: tuple[int, ...] = (2, 4, 8, 16, 32, 128, 512)
    #: Each needs this many effective points.
    points_per_component: int = 8
    #: The counts end after this many in a row have failed, unless kernels show finer structure.
    patience: int = 2
    #: The most Gaussians that get a link, or networks.
    max_trained_count: int = 8
    #: The numbers of neighbours that shape kernels. The first is the one that probes.
    neighbour_counts: tuple[int, ...] = (8, 1, 0, 32)
    #: The fewest kernels that may stand for more points, and the most of one kind.
    #: `RowGroups` numbers components in 16 bits, so there must be fewer than 32,768.
    min_kernels: int = 256
    max_kernels: int = 30_000
    #: The most numbers that the components of one candidate hold.
    max_entries: int = 2**22
    #: The least and the greatest scale of the noise: for Gaussians, and for kernels.
    scales: tuple[float, float] = (1 / 4, 8)
    kernel_scales: tuple[float, float] = (1 / 64, 4)
    #: K components must raise the total held-out log likelihood by this times 1 + log K.
    least_gain: float = 2.0
    #: With fewer points than this, that falls in proportion. Every candidate is then cheap and
    #: noisy, and a mean of several predicts better than a choice among them.
    many_points: int = 500
    #: The draws that measure the mass which the whole stack loses, to about 1e-3.
    n_measuring: int = 2**16

    def __init__(
        self,
        geometry: Geometry,
        sample: Particles,
        group: Group,
        random: Random,
        max_components: float,
    ) -> None:
        self._geometry = geometry
        self._sample = sample
        self._group = group
        self._random = random
        self._folds = CrossValidation(geometry, sample, group, random)
        self._fitter = GaussianFitter(geometry, group, random)
        broad = self._folds.broad()
        self._max_count = self.max_entries // (broad.poses.shape[2] + broad.spreads.shape[2])
        self._max_components = max_components
        self._order = group(sample.x[:1]).order
        first = self._folds.candidate("broad", lambda _: broad, (1, self.scales[1]))
        first.refit = lambda: broad
        self._broad = Stacking.of(first, self._folds.held_out, 0.1 / sample.effective_size)
        self._stacking = self._broad
        self._merits: dict[Candidate, float] = {}
        #: The Gaussians that shaped the last kernels, each fold's kernels, and their candidates.
        self._parents: Candidate | None = None
        self._fold_kernels: list[Kernels] = []
        self._kernel_candidates: dict[int, Candidate] = {}

    def _is_worth(self, candidate: Candidate, richer: Stacking, poorer: Stacking) -> bool:
        """Whether the candidate, which the ``poorer`` stacking lacks, repays its size."""
        gain = (richer.log_likelihood - poorer.log_likelihood) * richer.n_effective
        leniency = min(1.0, richer.n_effective / self.many_points)
        return gain > leniency * self.least_gain * (1 + math.log(candidate.n_components))

    def _offer(self, candidate: Candidate) -> bool:
        richer = self._stacking.with_candidate(candidate)
        is_taken = self._is_worth(candidate, richer, self._stacking)
        self._stacking = richer if is_taken else self._stacking
        return is_taken

    def _best(self, candidates: list[Candidate]) -> Candidate:
        """The one that predicts best by itself."""
        for candidate in candidates:
            if candidate not in self._merits:
                self._merits[candidate] = self._broad.with_candidate(candidate).log_likelihood
        return max(candidates, key=self._merits.__getitem__)

    def run(self) -> Stacking:
        """Simple candidates come first, since a good one spares the search for others."""
        turn = self._link()
        plain = [self._gaussians(1, None)]
        linked = [] if turn is None else [self._gaussians(1, turn)]
        single = self._best(plain + linked)
        for candidate in (single, self._networks(single, coupled=False)):
            self._offer(candidate)
        self._grow(plain, None)
        if linked:
            self._grow(linked, turn)
        best = self._best(plain + linked)
        is_gaussian = set(self._stacking.candidates[1:]) <= {single}
        if best.n_components <= self.max_trained_count and not is_gaussian:
            self._offer(self._networks(best, coupled=True))
        n_failed = 0
        for count in self.neighbour_counts:
            kernels = self._kernels(self._best(plain), count)
            n_failed = 0 if kernels and self._offer(kernels) else n_failed + 1
            if n_failed == self.patience:
                break
        for candidate in self._stacking.candidates[:0:-1]:
            poorer = self._stacking.without(candidate)
            if len(poorer.candidates) > 1 and not self._is_worth(candidate, self._stacking, poorer):
                self._stacking = poorer
        self._stacking = self._stacking.pruned()
        return self._stacking

    def _link(self) -> Link | None:
        """A link would carry points across a boundary, and each image would need another."""
        if self._order > 1 or self._geometry.has_boundary:
            return None
        return find_link(self._geometry, self._sample[: self._fitter.batch_size(1)])

    def _grow(self, made: list[Candidate], turn: Link | None) -> None:
        """Offer more and more Gaussians, and add each candidate to those that were ``made``."""
        most = min(
            self._sample.effective_size / self.points_per_component,
            self._max_count / self._folds.n_folds,
            self._max_components,
            math.inf if turn is None else self.max_trained_count,
        )
        n_failed = 0
        for count in [count for count in self.counts if count <= most]:
            made.append(self._gaussians(count, turn))
            n_failed = 0 if self._offer(made[-1]) else n_failed + 1
            if n_failed == self.patience and (turn is not None or not self._has_detail(made)):
                break

    def _has_detail(self, gaussians: list[Candidate]) -> bool:
        """Whether kernels see more than the fits so far, as they do in many small clusters."""
        kernels = self._kernels(self._best(gaussians), self.neighbour_counts[0])
        if kernels is None:
            return False
        return self._is_worth(kernels, self._stacking.with_candidate(kernels), self._stacking)

    def _gaussians(self, count: int, turn: Link | None) -> Candidate:
        def fit(fold: int) -> Mixture:
            return self._fitter.fit(self._folds.training(fold), count, turn)

        name = f"{count} {'' if turn is None else 'linked '}Gaussian{'s' if count > 1 else ''}"
        return self._folds.candidate(name, fit, self.scales)

    def _networks(self, gaussians: Candidate, *, coupled: bool) -> Candidate:
        fitter = NetworkFitter(self._group, coupled)

        def fit(fold: int) -> Mixture:
            sample = self._folds.training(fold)[: 2 * self._fitter.batch_size(1)]
            return fitter.fit(gaussians.layers[fold].mixture, sample)

        name = gaussians.name.replace("Gaussian", "flow" if coupled else "reshaped Gaussian")
        return self._folds.candidate(name, fit, self.scales)

    def _kernels(self, parents: Candidate, count: int) -> Candidate | None:
        """Kernels that ``count`` neighbours shape; or None if enough of them would not fit."""
        n = len(self._sample)
        most = min(n, self.max_kernels, self._max_count, 4 * self.max_kernels // self._order)
        if (
            most < min(n, self.min_kernels)
            or most > self._max_components
            or self._geometry.dim > FULL_DIM
        ):
            return None
        if self._parents is not parents:
            self._parents = parents
            self._kernel_candidates = {}
            self._fold_kernels = [
                Kernels(layer.mixture, self._folds.training(fold)[:most], self._group)
                for fold, layer in enumerate(parents.layers)
            ]
        if count not in self._kernel_candidates:
            name = f"kernels shaped by {count} neighbour{'' if count == 1 else 's'}"
            candidate = self._folds.candidate(
                name, lambda fold: self._fold_kernels[fold].shaped_by(count), self.kernel_scales
            )
            first = parents.layers[0].mixture
            candidate.refit = lambda: Kernels(first, self._sample[:most], self._group).shaped_by(
                count
            )
            self._kernel_candidates[count] = candidate
        return self._kernel_candidates[count]

    def _taper(self) -> Taper | None:
        """One is needed where an unbounded inner coordinate is not linear in the user's."""
        own = self._geometry.coordinates
        leaves = [leaf for _, leaf in own.piece.leaves()] if own and len(own.free) else []
        if all(leaf.is_linear or leaf.is_identity for leaf in leaves):
            return None
        x = self._sample.x
        images = self._group(x[: self.max_kernels // self._order + 1]).images.flatten(0, 1)
        return Taper.around(in_chunks(self._geometry.outward, torch.cat([x, images])).flatten(1))

    def stack(self) -> Stack:
        """The density of the chosen candidates. Each is the mean of its folds, unless refitted."""
        layers: list[ScaleMixture] = []
        for candidate, shares in zip(self._stacking.candidates, self._stacking.shares, strict=True):
            fits = [layer.mixture for layer in candidate.layers]
            if candidate.refit is not None:
                fits = [candidate.refit()]
            elif fits[0].spread.basis is None:  # In high dimension, each has a basis of its own.
                fits = [_mean_of(fits)]
            own = [self._folds.layer(fit, candidate.layers[0].scales) for fit in fits]
            used = shares > 0
            attempted = (shares / candidate.kept / len(own))[used]
            layers += [replace(layer, scales=layer.scales[used], shares=attempted) for layer in own]
        total = sum(layer.shares.sum() for layer in layers)
        layers = [replace(layer, shares=layer.shares / total) for layer in layers]
        layers.sort(key=lambda layer: layer.mixture.n_components)
        stack = Stack(self._geometry, layers, group=self._group, taper=self._taper())
        if self._folds.loses_draws or stack.taper is not None:
            kept = stack.attempt(self.n_measuring, self._random).isfinite().all(1)
            stack.log_kept = math.log(kept.double().mean())
        return stack
