"""Carrying one fit of Gaussians over a grid of conditions, so that splines can join them."""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._flows.initialisation.covariance import MIN_VARIANCE, mean_and_covariance
from geomstats_wanpf._flows.initialisation.gaussians import (
    likeliest,
    matched,
    modes_of,
    overlaps,
    refined,
    responsibilities,
)
from geomstats_wanpf._flows.initialisation.selection import ComponentSelector
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random

#: The tables of a `Mixture` that describe its Gaussians.
_GAUSSIAN_TABLES = ("poses", "spreads", "roots")


def with_network(
    fit: Mixture, sample: Particles, width: int, random: Random, *, n_points: int = 16384
) -> Mixture:
    """Turn Gaussians at one place into a mixture of normalizing flows that is ready to be trained.

    Its modes are found on ``n_points`` of the sample.
    """
    groups = modes_of(overlaps(fit, sample.thinned(n_points, random)))
    return fit.replaced(groups=groups).with_network(width, random)


def _mean_and_root(sample: Particles, *, ridge: float = 1e-6) -> tuple[Tensor, Tensor]:
    """The ambient mean, and the symmetric root of the covariance.

    Every eigenvalue gains ``ridge`` times the largest, so that the root can be inverted.
    """
    mean, covariance = mean_and_covariance(sample)
    values, vectors = torch.linalg.eigh(covariance)
    widths = (values.abs() + ridge * values[-1] + MIN_VARIANCE).sqrt()
    return mean, (vectors * widths) @ vectors.T


class GridContinuation:
    """Numerical continuation of a mixture of Gaussians, from one node of a grid to all the others.

    Each node starts from the fit at a neighbour, so that a component keeps its identity and moves
    smoothly. ``samples`` holds the law at each node. If ``timed``, the grid's first axis is time,
    and along it row i of each sample is the same path.
    """

    #: The nodes at which the number of components is chosen.
    n_tried_nodes: int = 5
    #: They are not among this many first times, when the law may still be nearly a point.
    n_skipped_times: int = 3
    #: The points of a node that carry a fit there, and that show which components overlap.
    n_points: int = 4096
    #: The rounds of expectation-maximisation after a step to a new node.
    n_step_rounds: int = 2
    #: The points of a node in each later round, which starts from the splines.
    smoothing_points: tuple[int, ...] = (4096, 4096, 16384)
    #: An initial law on at most this many points has no density to fit.
    max_atoms: int = 64
    #: How often components are then matched to those points. Each time their charts come closer.
    n_atom_rounds: int = 3
    #: The extra importance of time zero in a spline's fit, so that a law can shrink to its point.
    initial_importance: float = 1e3
    #: At a node where a component is lighter than this, it joins no modes.
    min_weight: float = 1e-4

    def __init__(
        self,
        grid: Grid,
        samples: list[Particles],
        selector: ComponentSelector,
        timed: bool,
        random: Random,
    ) -> None:
        self._grid = grid
        self._selectors = [selector.at(unit) for unit in grid.unit[:, None]]
        self._samples = samples
        self._timed = timed
        self._random = random
        #: The nodes at time zero, which come first. Each later time has as many.
        self._n_initial = len(samples) // grid.shape[0] if timed else 0
        importance = grid.unit.new_ones(len(samples))
        if timed:
            importance[grid.unit[:, 0] == 0] += self.initial_importance
        #: (B, S): maps values at the nodes to the spline's coefficients.
        self._to_spline = grid.spline.fit(grid.unit, eye(len(samples), grid.unit), importance)

    def root(self, count: int | None, known: list[Mixture] | None) -> tuple[int, Mixture]:
        """Return the node that has the most modes, and the fit there that is to be continued.

        It has ``count`` components in each mode, or by default as many as any node needs. ``known``
        may hold a fit for every node.
        """
        fits = self._trial_fits() if known is None else dict(enumerate(known))

        def complexity(node: int) -> tuple[int, int, float]:
            last_mode = int(modes_of(self._overlaps(fits[node], node)).max())
            # In time, components fade away more smoothly than they appear, so the widest law leads.
            spread = self._spread(node) if self._timed else node
            return last_mode, fits[node].n_components, spread

        node = max(fits, key=complexity)
        fit = fits[node]
        sample = self._samples[node]
        selector = self._selectors[node]
        if count is not None:
            return node, selector.by_mode(fit, sample, count)
        needed = max(other.n_components for other in fits.values())
        turn = fit.turn
        if turn is None:
            turn = next((other.turn for other in fits.values() if other.turn is not None), None)
        if fit.n_components < needed or fit.turn is not turn:
            fit = selector.with_count(sample.thinned(len(sample), self._random), needed, turn)
        return node, fit

    def mixture(self, root: int, fit: Mixture, width: int) -> Mixture:
        """Continue ``fit`` from the node ``root``, and return untrained flows over the box."""
        fits = self._traced_back(self._continued(root, fit))
        if fit.n_components > 1:
            extra = self.smoothing_points[-1:] * (self._selectors[root].patience - 1)
            for n_points in self.smoothing_points + extra:
                pairs = zip(self._smoothed(fits), self._samples, strict=True)
                fits = [refined(start, sample[:n_points], n_rounds=1) for start, sample in pairs]
                fits = self._traced_back(fits)
        later_nodes = range(self._n_initial, len(fits))
        linked = torch.stack([self._overlaps(fits[node], node) for node in later_nodes]).any(0)
        tables = {name: table.contiguous() for name, table in self._spline_tables(fits).items()}
        tables["groups"] = modes_of(linked)
        spline = self._grid.spline
        return Mixture(fit.geometry, spline, tables, fit.spread, fit.turn, width, self._random)

    def _spread(self, node: int) -> float:
        return float(self._samples[node].x.var(0).sum())

    def _trial_fits(self) -> dict[int, Mixture]:
        """Independent fits at a few evenly spaced nodes; and in time, where the law is widest."""
        first = self.n_skipped_times * self._n_initial
        spaced = np.linspace(first, len(self._samples) - 1, self.n_tried_nodes)
        nodes = dict.fromkeys(spaced.round().astype(int).tolist())
        if self._timed:
            nodes[max(range(first, len(self._samples)), key=self._spread)] = None
        return {node: self._selectors[node].best(self._samples[node]) for node in nodes}

    def _overlaps(self, fit: Mixture, node: int) -> Tensor:
        """Which pairs (K, K) of components overlap at a node, and both have weight there."""
        has_weight = fit.roots[:, 0].square() > self.min_weight
        overlapping = overlaps(fit, self._samples[node][: self.n_points])
        return overlapping & has_weight & has_weight[:, None]

    def _continued(self, root: int, fit: Mixture) -> list[Mixture]:
        """A fit at every node, nearest first. Each starts from a neighbour nearer to the root."""
        shape = self._grid.shape
        places = np.array(list(itertools.product(*map(range, shape))))
        offsets = places - places[root]
        outward = np.abs(offsets).sum(1).argsort(kind="stable").tolist()
        fits = {root: fit}
        for node in outward[1:]:
            axis = int(np.flatnonzero(offsets[node])[0])
            neighbour = places[node].copy()
            neighbour[axis] -= np.sign(offsets[node, axis])
            source = int(np.ravel_multi_index(tuple(neighbour), shape))
            same_paths = self._timed and axis == 0
            fits[node] = self._step(fits[source], source, node, same_paths=same_paths)
        return [fits[node] for node in range(len(places))]

    def _step(self, fit: Mixture, source: int, node: int, *, same_paths: bool) -> Mixture:
        """Move the components from the node ``source`` to its neighbour.

        A point belongs to the components that held it at the source. We guess where it was there:
        where it is now, where the change of the mean and the covariance puts it, or, in time, where
        its own path was. The guess that gives the likeliest fit is refined.
        """
        fit = fit.within(self._selectors[node].region)
        if fit.n_components == 1:
            for n_points in self.smoothing_points:
                fit = refined(fit, self._samples[node][:n_points], n_rounds=1)
            return fit
        before = self._samples[source][: self.n_points]
        sample = self._samples[node][: self.n_points]
        old_mean, old_root = _mean_and_root(before)
        mean, root = _mean_and_root(sample)
        carried_back = old_mean + (sample.x - mean) @ torch.linalg.solve(root, old_root)
        origins = [sample.x, fit.geometry.retract(carried_back)]
        if same_paths:
            origins.append(before.x)
        guesses = [matched(fit, sample, responsibilities(fit, x)) for x in origins]
        return refined(likeliest(guesses, sample), sample, self.n_step_rounds)

    def _traced_back(self, fits: list[Mixture]) -> list[Mixture]:
        """Where the law starts on a few points, fit time zero by where the paths go next."""
        fits = list(fits)
        for node in range(self._n_initial):
            start = self._samples[node][: self.n_points]
            if len(start.x.unique(dim=0)) > self.max_atoms:
                continue
            later = node + self._n_initial
            fit = fits[later]
            shares = responsibilities(fit, self._samples[later].x[: len(start)])
            for _ in range(self.n_atom_rounds):
                fit = matched(fit, start, shares)
            fits[node] = fit
        return fits

    def _spline_tables(self, fits: list[Mixture]) -> dict[str, Tensor]:
        """Each component's spline coefficients (K, B, ...), by least squares over the nodes."""
        tables = {}
        for name in _GAUSSIAN_TABLES:
            at_nodes = torch.cat([getattr(fit, name) for fit in fits], 1)
            tables[name] = torch.einsum("bs,ks...->kb...", self._to_spline, at_nodes)
        return tables

    def _smoothed(self, fits: list[Mixture]) -> list[Mixture]:
        """Replace each node's fit by the value there of the splines through all of them."""
        tables = self._spline_tables(fits)
        smoothed = []
        for fit, basis in zip(fits, self._grid.spline.dense(self._grid.unit), strict=True):
            values = {
                name: torch.einsum("b,kb...->k...", basis, table)[:, None]
                for name, table in tables.items()
            }
            values["poses"] = fit.chart.restored(values["poses"])
            smoothed.append(fit.replaced(**values))
        return smoothed
