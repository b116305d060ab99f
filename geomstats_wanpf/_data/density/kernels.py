"""A kernel at each point, shaped like the Gaussian that holds it and like its neighbours."""

from __future__ import annotations

from functools import cached_property

import torch
from sklearn.neighbors import NearestNeighbors
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._chunks import MEDIUM_CHUNK, row_slices
from geomstats_wanpf._data.density.pairs import Pairs
from geomstats_wanpf._flows.initialisation.covariance import MIN_VARIANCE
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.orbits import Group
from geomstats_wanpf._montecarlo.particles import Particles


class Kernels:
    """Kernel estimates from one sample. The Gaussians of ``parent`` give the local metric.

    They resolve what a mixture cannot: structure on the scale of the distance between points.
    """

    #: The neighbours in the local metric are sought among this many nearest in the ambient one.
    n_searched: int = 48

    def __init__(
        self, parent: Mixture, sample: Particles, group: Group, *, n_pairs: int = 4
    ) -> None:
        pairs = Pairs.likeliest(parent, group(sample.x), n_pairs)
        best = pairs[pairs.log_terms(parent).argmax(1, keepdim=True)]
        owners = best.component[:, 0]
        self._x = best.x
        self._images = best.all_images
        chart = parent.chart
        poses = parent.poses[owners, 0]
        # Moving a pose carries its axes along, and the parent's covariance refers to those.
        poses = chart.moved(poses, chart.locate(poses, self._x[..., None])[..., 0])
        self._inherited = parent.replaced(
            poses=poses[:, None],
            spreads=parent.spreads[owners],
            roots=sample.weights.sqrt()[:, None],
            trained=parent.trained[owners],
            groups=parent.groups[owners],
        )

    @cached_property
    def _roots(self) -> Tensor:
        return self._inherited.spread.unpack(self._inherited.spreads[:, 0])[0]

    @cached_property
    def _neighbours(self) -> Tensor:
        """The indices (n, k) of the images around each point, its own left out."""
        search = NearestNeighbors(n_neighbors=min(self.n_searched + 1, len(self._images)))
        search.fit(self._images.cpu().numpy())
        found = search.kneighbors(self._x.cpu().numpy(), return_distance=False)
        return torch.as_tensor(found[:, 1:], device=self._x.device)

    def shaped_by(self, count: int) -> Mixture:
        """Kernels that have the second moments of ``count`` neighbours; with none, the parent's.

        In the parent's metric, those moments are mixed with round ones of the same size, which
        count as dim more neighbours.
        """
        fit = self._inherited
        if not count:
            return fit
        dim = fit.noise_size
        count = min(count, self._neighbours.shape[1])
        spreads = []
        for rows in row_slices(
            len(self._x), MEDIUM_CHUNK // (self.n_searched * fit.geometry.size) + 1
        ):
            u = fit.chart.locate(fit.poses[rows, 0], self._images[self._neighbours[rows]].mT)
            y = torch.linalg.solve(self._roots[rows], u)
            squares, nearest = y.square().sum(1).topk(count, 1, largest=False)
            y = y.gather(2, nearest[:, None].expand(-1, dim, -1))
            size = squares.mean(1).clamp(min=MIN_VARIANCE)[:, None, None]
            moments = (y @ y.mT + size * eye(dim, y)) / (count + dim)
            spreads.append(self._roots[rows] @ torch.linalg.cholesky(moments))
        return fit.replaced(spreads=torch.cat(spreads).flatten(1)[:, None])
