"""A mixture of normalizing flows, each in a chart of its own."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from geomstats_wanpf._calculus import eye, for_rows, with_partials
from geomstats_wanpf._errors import RetractionError
from geomstats_wanpf._flows.conditional_scale import ConditionalScale
from geomstats_wanpf._flows.covariance_root import CovarianceRoot
from geomstats_wanpf._flows.flow import ComponentFlow, RowGroups, pick_components
from geomstats_wanpf._flows.heads import Head, Weights, zero_weights
from geomstats_wanpf._flows.layers import network
from geomstats_wanpf._flows.links import Link, restored_link
from geomstats_wanpf._flows.triangular import TriangularMap
from geomstats_wanpf._geometry.charts.registry import chart_for
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random, SobolNormals
from geomstats_wanpf._spline import Spline

#: Each component's correction to its log weight, which is the first trained number of its row.
LOGIT = Head("logit", copies=1, n_outputs=1)


@dataclass
class Rows:
    """The tables of a `Mixture`, evaluated for G rows of points at their places in the box."""

    poses: Tensor
    spreads: Tensor
    trained: Tensor

    def __getitem__(self, index: Tensor) -> Rows:
        return Rows(self.poses[index], self.spreads[index], self.trained[index])


def log_gaussian(squares: Tensor, dim: int, scale: float = 1.0) -> Tensor:
    """The log density of Gaussian noise with the deviation ``scale``, given its squared length."""
    return -squares / (2 * scale**2) - dim * math.log(math.sqrt(2 * math.pi) * scale)


class Mixture(nn.Module, ComponentFlow):
    """x = turn(chart_k(spread_k(network_k(z)))), for a component k and Gaussian noise z.

    The network is a normalizing flow on R^dim, the spread is a root of a covariance, the chart
    leads onto the manifold, and any turn links its coordinates. Each is invertible, so the
    change of variables gives the exact density q(x) = sum_k w_k N(z_k) |dz_k/dx|.

    Whatever belongs to a component is a table (K, B, ...) of B spline coefficients over the
    conditions. With no ``width`` there is no network, and the components are Gaussian in their
    charts. A chart is called partial if it is not global: some noise then leads to no point.
    """

    kind = "charts"
    #: Whether to skip the costly test that a point lies on the sheet which a partial chart reaches.
    #: Gaussians that only start a fit do.
    provisional = False
    #: A partial chart is taken not to reach points whose squared noise exceeds the dimension by
    #: this much. Their density is below rounding error.
    far_excess: float = 600.0
    #: The points that measure the share of noise which partial charts keep, to about 1e-4.
    n_measuring: int = 2**16
    #: The step in the unit box by which that share is differenced.
    condition_step: float = 0.01
    #: The entries of the widest tensor in one chunk of a density. So many stay in the cache.
    global_chunk: int = 2**18
    #: The same for partial charts. They call the user's geometry, where each call has a high cost.
    partial_chunk: int = 2**22

    #: The centre and the axes of each chart.
    poses: Tensor
    #: The packed roots of the covariances.
    spreads: Tensor
    #: The square roots of the components' untrained weights.
    roots: Tensor
    #: The weights of all the `heads`. Training changes nothing else.
    trained: Tensor
    groups: Tensor

    def __init__(
        self,
        geometry: Geometry,
        spline: Spline,
        tables: dict[str, Tensor],
        spread: CovarianceRoot,
        turn: Link | None,
        width: int | None,
        random: Random,
    ) -> None:
        super().__init__()
        self.geometry = geometry
        self.chart = chart_for(geometry)
        self.spline = spline
        self.spread = spread
        self.turn = turn
        self._width = width
        layers = network(self.chart.blocks, width, random) if width else []
        self.layers: Any = nn.ModuleList(layers)
        self.heads = [LOGIT, *(head for layer in layers for head in layer.heads)]
        if turn is not None:
            self.heads += turn.heads
        for name in ("poses", "spreads", "roots", "groups"):
            self.register_buffer(name, tables[name])
        trained = zero_weights(self.heads, *self.roots.shape, device=random.device)
        self.register_buffer("trained", trained)

    def saved(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {**self.spline.settings, "width": self._width}
        return {**settings, "unfolded": self.geometry.unfolding is not None}, self.state_dict()

    @classmethod
    def restored(
        cls, geometry: Geometry, settings: dict[str, Any], tensors: dict[str, Tensor]
    ) -> Mixture:
        spread = CovarianceRoot(geometry.dim, tensors.get("spread.basis"))
        if "spread.factors" in tensors:
            spread = TriangularMap(tensors["spread.factors"], tensors["spread.edges"])
        mixture = cls(
            settings.get("unfolded") and geometry.unfolded() or geometry,
            Spline.restored(settings),
            tables=tensors,
            spread=spread,
            turn=restored_link(tensors, "turn."),
            width=settings["width"],
            random=Random(0, tensors["roots"].device),
        )
        mixture.load_state_dict(tensors)
        return mixture

    def replaced(self, **tables: Tensor) -> Mixture:
        """A shallow copy with some tables changed. No table is ever changed in place."""
        other = copy.copy(self)
        other._buffers = {**self._buffers, **tables}
        return other

    def with_network(self, width: int, random: Random) -> Mixture:
        """The same Gaussians, each with a network that starts as the identity."""
        tables = {name: getattr(self, name) for name in ("poses", "spreads", "roots", "groups")}
        return Mixture(self.geometry, self.spline, tables, self.spread, self.turn, width, random)

    def with_spread(self, spread: CovarianceRoot, spreads: Tensor) -> Mixture:
        """A shallow copy with another form of covariance, and its table."""
        other = self.replaced(spreads=spreads)
        other._modules = {**self._modules, "spread": spread}
        return other

    @property
    def is_trainable(self) -> bool:
        return bool(self.layers)

    @property
    def is_truncated(self) -> bool:
        return self.chart.is_clipped or self.region is not None

    @property
    def noise_size(self) -> int:
        return self.geometry.dim

    def weights(self, unit: Tensor) -> Tensor:
        basis = self.spline.dense(unit)
        log_untrained = ((basis @ self.roots.T).square() + 1e-30).log()
        logits = basis @ self.trained[..., 0].double().T
        return (log_untrained + logits).softmax(1)

    def rows(self, component: Tensor, unit: Tensor) -> Rows:
        """Look up components (G,), at one place (1, C) or at a place each (G, C)."""
        if len(unit) == 1 and len(component) > self.n_components:
            every = torch.arange(self.n_components).to(component)
            return self.rows(every, unit)[component]
        local = self.spline.local(unit.expand(len(component), -1))
        poses = self.spline.look_up(self.poses, component, local)
        spreads = self.spline.look_up(self.spreads, component, local)
        trained = self.spline.look_up(self.trained, component, local)
        if unit.shape[1]:
            poses = self.chart.restored(poses)
        return Rows(poses, spreads, trained)

    def _active_layers(self, rows: Rows) -> list[Any]:
        """A network that was never trained is the identity, and only a derivative needs it."""
        is_needed = rows.trained.requires_grad or rows.trained[:, LOGIT.size :].any()
        return list(self.layers) if is_needed else []

    def map_noise(self, component: Tensor, unit: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Map noise (G, m, dim) to points (G, m, N), and a mask of those inside their charts."""
        rows = self.rows(component, unit)
        weights = Weights(self.heads, rows.trained)
        y = z.mT.contiguous()
        for layer in self._active_layers(rows):
            y = layer(y, weights)
        # Single precision suffices for coordinates in a chart, however narrow the law.
        x, found = self.chart.to_points(rows.poses, self.spread(y, rows.spreads).double())
        if self.turn is not None:
            x = self.turn(x, weights)
        if found is None:
            found = torch.ones_like(z[..., 0], dtype=torch.bool)
        if self.region is not None:
            places = unit if len(unit) == 1 else unit.repeat_interleave(z.shape[1], 0)
            found = found & self.region(x.mT.flatten(0, 1), places).reshape(found.shape)
        return x.mT, found

    def _unwound(self, x: Tensor, rows: Rows, weights: Weights) -> tuple[Tensor, ...]:
        """For points (1 or G, N, m): the noise, log |dz/dx|, the unlinked points, and their u."""
        link_log_det = (
            self.turn.inverse_log_det(x) if isinstance(self.turn, ConditionalScale) else 0
        )
        if self.turn is not None:
            x = self.turn.inverse(x, weights)
        u, chart_log_det = self.chart.to_coordinates(rows.poses, x)
        y, spread_log_det = self.spread.inverse(u, rows.spreads)
        z = y.to(weights.dtype)
        network_log_det = z.new_zeros(())
        for layer in reversed(self._active_layers(rows)):
            z, layer_log_det = layer.inverse(z, weights)
            network_log_det = network_log_det + layer_log_det
        return z, link_log_det + chart_log_det + spread_log_det + network_log_det, x, u

    def noise_behind(self, x: Tensor, rows: Rows, weights: Weights) -> tuple[Tensor, ...]:
        """The noise (G, dim, m) that leads to points (G, N, m), and log |dz/dx|."""
        return self._unwound(x, rows, weights)[:2]

    def inverse(
        self, x: Tensor, rows: Rows, weights: Weights | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the squared length of the noise behind points (1 or G, N, m), and log |dz/dx|.

        They are 0 and -inf where a chart does not reach. Given ``weights``, the points are taken to
        be the rows' own draws, and so inside their charts.
        """
        own_points = weights is not None
        if weights is None:
            weights = Weights(self.heads, rows.trained)
        z, log_det, x, u = self._unwound(x, rows, weights)
        squares = z.square().sum(1).double()
        reached = (squares + log_det).isfinite()
        if not (self.chart.is_global or own_points or self.provisional):
            near = reached & (squares < self.noise_size + self.far_excess)
            reached = self.chart.covers(rows.poses, x, u, near)
        return torch.where(reached, squares, 0.0), torch.where(reached, log_det, -math.inf)

    def _density_chunk(self, *, per_point: bool) -> int:
        """How many points to invert at a time; ``per_point`` if each has a place of its own."""
        entries = self.global_chunk if self.chart.is_global else self.partial_chunk
        n_points = max(self.min_chunk, entries // (self.n_components * self.row_width(per_point)))
        if per_point:
            return n_points
        # Each chunk inverts the covariance roots once, and must be long enough to repay that.
        return max(n_points, 2 * self.spread.rank)

    def preimages(self, x: Tensor, unit: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield |z_k|^2 and log(w_k |dz_k/dx|), both (K, chunk), for chunks of points (n, N)."""
        count = self.n_components
        every = torch.arange(count, device=x.device)
        if len(unit) == 1:
            rows = self.rows(every, unit)
            log_weights = self.weights(unit).log().T
            for piece in x.split(self._density_chunk(per_point=False)):
                squares, log_det = self.inverse(piece.T.contiguous()[None], rows)
                yield squares, log_det + log_weights
            return
        chunk = self._density_chunk(per_point=True)
        for piece, places in zip(x.split(chunk), unit.split(chunk), strict=True):
            # Each pair of a component and a point is a row of its own.
            rows = self.rows(every.repeat_interleave(len(piece)), places.repeat(count, 1))
            squares, log_det = self.inverse(piece.repeat(count, 1)[..., None], rows)
            squares = squares.reshape(count, -1)
            yield squares, log_det.reshape(count, -1) + self.weights(places).log().T

    def own_preimages(self, x: Tensor, component: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Like `preimages` at one place, but (n,): each point is inverted in one ``component``."""
        parts = []
        chunk = self.n_components * self._density_chunk(per_point=False)
        for piece, owners in zip(x.split(chunk), component.split(chunk), strict=True):
            is_present = owners.bincount() > 0
            present = is_present.nonzero()[:, 0]
            places = (is_present.cumsum(0) - 1)[owners]
            groups = RowGroups.of(places, len(present), rows_per_component=4)
            points = piece[groups.grouped(torch.arange(len(piece), device=x.device))]
            rows = self.rows(present[groups.component], unit)
            found = self.inverse(points.mT.contiguous(), rows)
            parts.append(torch.stack([groups.ungrouped(values) for values in found]))
        squares, log_det = torch.cat(parts, 1)
        return squares, log_det + self.weights(unit)[0].log()[component]

    def log_terms(self, x: Tensor, unit: Tensor) -> Iterator[Tensor]:
        """Yield, for chunks of points, the log of each component's term (K, chunk) of q."""
        for squares, log_factors in self.preimages(x, unit):
            yield log_gaussian(squares, self.noise_size) + log_factors

    def log_density(self, x: Tensor, unit: Tensor) -> Tensor:
        """The log density (n,) of one `attempt`. It lacks the mass that partial charts lose."""
        return torch.cat([terms.logsumexp(0) for terms in self.log_terms(x, unit)])

    def log_prob(self, x: Tensor, unit: Tensor) -> Tensor:
        values = self.log_density(x, unit)
        if self.region is not None:
            values = values.masked_fill(~self.region(x, unit), -math.inf)
        elif self.chart.is_global:
            return values
        values = values - self._log_shares_kept(unit)
        if not unit.requires_grad:
            return values
        slopes = {}
        for column, shift in enumerate(self.condition_step * eye(unit.shape[1], unit)):
            low = (unit.detach() - shift).clamp(min=0)
            high = (unit.detach() + shift).clamp(max=1)
            change = self._log_shares_kept(low) - self._log_shares_kept(high)
            slopes[column] = change / (high - low)[:, column]
        return with_partials(values, unit, slopes)

    def _log_shares_kept(self, unit: Tensor) -> Tensor:
        if not unit.numel():
            return self._share_kept(unit[:1]).log()
        places, place_of_point = unit.detach().unique(dim=0, return_inverse=True)
        kept = torch.stack([self._share_kept(place[None]) for place in places])
        return kept.log()[place_of_point]

    @torch.no_grad()
    def _share_kept(self, unit: Tensor) -> Tensor:
        """The probability that an attempt at one place (1, C) falls inside its chart."""
        count = self.n_components
        every = torch.arange(count, device=unit.device)
        noise = SobolNormals(self.noise_size, self.n_measuring // count, Random(0, unit.device))
        _, found = self.map_noise(every, unit, noise.draw(count))
        return self.weights(unit)[0] @ found.double().mean(1)

    def attempt(
        self, n: int, unit: Tensor, random: Random, *, scale: float = 1.0, even: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return n points, their components, and a mask of those inside their charts.

        ``scale`` multiplies the noise. If ``even``, each component gets its exact share.
        """
        component = pick_components(self.weights(unit.detach()), n, random, even=even)
        if len(unit) > 1:
            groups = RowGroups.singly(component)
        else:
            groups = RowGroups.of(component, self.n_components)
        z = random.normal(len(groups), self.noise_size, groups.length, dtype=torch.float32).mT
        if scale != 1:
            z = scale * z
        x, found = self.map_noise(groups.component, unit, z)
        return groups.ungrouped(x).contiguous(), component, groups.ungrouped(found)

    def draw(self, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        x, component, found = self.attempt(n, unit, random)
        lacking = (~found).nonzero()[:, 0]
        for _ in range(self.max_redraws):
            if not len(lacking):
                return x, component
            new_x, new_component, found = self.attempt(
                len(lacking), for_rows(unit, lacking), random
            )
            x = x.index_put((lacking,), new_x)
            component[lacking] = new_component
            lacking = lacking[~found]
        raise RetractionError(
            "The flow's components are too wide for the charts of this manifold. Fit again "
            "with more of them: Training(n_components=64)."
        )

    def tail_draws(self, n: int, unit: Tensor, random: Random, widening: float) -> Tensor:
        x, _, found = self.attempt(n, unit, random, scale=1 + widening / math.sqrt(self.noise_size))
        return x[found]

    def row_width(self, per_draw: bool) -> int:
        size = self.geometry.size
        width = max(2 * size, self.spread.row_width, *(head.n_inputs for head in self.heads))
        if not self.chart.is_global:
            n_normals = size - self.geometry.dim
            width = max(width, size * n_normals)
        if per_draw:
            tables = (self.poses, self.spreads, self.trained)
            width += self.spline.size + sum(table.shape[2] for table in tables)
        return width
