"""The few components that account for each point, which make a large mixture cheap to fit."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._chunks import MEDIUM_CHUNK, row_slices
from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._flows.links import unlinked
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Orbits
from geomstats_wanpf._flows.scale_mixture import Extents
from geomstats_wanpf._montecarlo.clustering import squared_distances


@dataclass
class Pairs:
    """For each of n orbits, m pairs of one of its images and a component.

    The sum over them is a lower bound on the density, so expectation-maximisation on it is still
    an ascent (Neal and Hinton 1998).
    """

    orbits: Orbits
    #: (n, m): the index of each image among all n G of them, and that of its component.
    image: Tensor
    component: Tensor

    @classmethod
    def likeliest(cls, mixture: Mixture, orbits: Orbits, count: int, *, tail: float = 4) -> Pairs:
        """Keep ``count`` pairs, as ranked by round Student laws of ``tail`` degrees of freedom."""
        n_components = mixture.n_components
        width = orbits.order * n_components
        first = orbits.order * torch.arange(len(orbits), device=orbits.images.device)[:, None]
        if width <= count:
            chosen = torch.arange(width).to(first).expand(len(orbits), -1)
            return cls(orbits, first + chosen // n_components, chosen % n_components)
        dim = mixture.noise_size
        extents = Extents.of(mixture)
        variances = extents.deviations.square().mean(1)
        log_weights = mixture.weights(no_conditions(variances))[0].log()
        # The rank is that of (1 + D^2 / (tail v)) / height^(2 / (dim + tail)), linear in D^2.
        log_heights = log_weights - dim / 2 * variances.log()
        factors = (-2 / (dim + tail) * (log_heights - log_heights.median())).exp()
        parts = []
        for rows in row_slices(len(orbits), max(1, MEDIUM_CHUNK // width)):
            x = unlinked(orbits.images[rows].flatten(0, 1), mixture.turn)
            distances = squared_distances(x, extents.centres)
            ranks = torch.addcmul(factors, distances, factors / (tail * variances))
            parts.append(ranks.reshape(-1, width).topk(count, 1, largest=False, sorted=False)[1])
        chosen = torch.cat(parts)
        return cls(orbits, first + chosen // n_components, chosen % n_components)

    def __getitem__(self, columns: Tensor) -> Pairs:
        """Keep some pairs (n, k) of each orbit."""
        return Pairs(self.orbits, self.image.gather(1, columns), self.component.gather(1, columns))

    @property
    def all_images(self) -> Tensor:
        return self.orbits.images.flatten(0, 1)

    @property
    def x(self) -> Tensor:
        """The image (n m, N) in each pair."""
        return self.all_images[self.image.flatten()]

    @property
    def log_jacobians(self) -> Tensor:
        return self.orbits.log_jacobians.flatten()[self.image]

    def preimages(self, mixture: Mixture) -> tuple[Tensor, Tensor]:
        """The squared noise, and the log of the other factors of each pair's term: both (n, m)."""
        x = self.x
        squares, log_factors = mixture.own_preimages(x, self.component.flatten(), no_conditions(x))
        shape = self.image.shape
        return squares.reshape(shape), log_factors.reshape(shape) + self.log_jacobians

    def log_terms(self, mixture: Mixture) -> Tensor:
        """Each pair's term (n, m) of the density under normal noise, up to a constant."""
        squares, log_factors = self.preimages(mixture)
        return log_factors - squares / 2
