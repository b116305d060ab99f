"""Starting the generator at the pilot's law."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._calculus import eye, in_chunks
from .._equation import Equation
from .._generators.gaussians import Gaussians, coupling_order, matrix_root
from .._generators.spline import Spline
from .._generators.version_one import Mixture
from .._particles.cloud import Cloud
from .._particles.modes import k_means, squared_distances
from .._probes.frame import Frame, notable_directions
from .._probes.ridges import Waves
from .._random import EvenNoise, Random
from .settings import Training
from .survey import Site, Survey

_FULL_SIZE, _FULL_PRODUCT_SIZE, _REDUCED_RANK = 256, 512, 16
_MOST_COMPONENTS = 160


class Starter:
    """Fits Gaussians at one site, and follows them from neighbour to neighbour over the rest."""

    def __init__(
        self, equation: Equation, survey: Survey, training: Training, richness: int, random: Random
    ) -> None:
        self._geometry, self._survey, self._random = equation.geometry, survey, random
        self._training, self._richness, self._timed = training, richness, equation.box.has_time
        size, is_product = self._geometry.size, len(self._geometry.factors) > 1
        # Training mends less where it is spread over many sites.
        self._close_enough = 0.035 if len(equation.box) else 0.08
        if self._geometry.dim > 4:  # There, more components add more noise than shape.
            self._close_enough = 0.25 if len(equation.box) else 0.12
        self._allowance = 160 if len(equation.box) and 2 < self._geometry.dim <= 4 else 64
        self._basis = None
        if size > (_FULL_PRODUCT_SIZE if is_product else _FULL_SIZE):
            sites = survey.sites[:: max(1, len(survey.sites) // 6)]
            x = torch.cat([site.cloud.draw(4096 // len(sites), random) for site in sites])
            at = [equation.box.from_unit(site.unit[None]) for site in sites]
            forces = torch.cat([equation.force(x[:: len(x) // 64], c) for c in at])
            self._basis = notable_directions(x, forces, _REDUCED_RANK, random)
        self._sequential = is_product and self._basis is None

    def _fit(self, x: Tensor, count: int) -> Gaussians:
        few = x[:4096]
        if count == 1:
            return Gaussians.matching(x, x.new_full((len(x), 1), 1 / len(x)), self._basis)
        cells = torch.nn.functional.one_hot(k_means(few, count, self._random)).to(x)
        fitted = Gaussians.matching(few, cells / len(few), self._basis)
        fitted = fitted.refined(few, x.new_full((len(few),), 1 / len(few)), 12)
        x = x[:16384]
        return fitted.refined(x, x.new_full((len(x),), 1 / len(x)), 2)

    def _mixture(self, fits: list[Gaussians], unit: Tensor, spline: Spline) -> Mixture:
        tensors = {
            "groups": torch.zeros(len(fits[0].weights), dtype=torch.long, device=unit.device)
        }
        if self._sequential:
            covariances = torch.cat([fit.covariances for fit in fits[:: max(1, len(fits) // 8)]])
            tensors["order"] = coupling_order(covariances, self._geometry)
        if self._basis is not None:
            tensors["basis"] = self._basis
        rows = torch.stack([fit.rows(self._geometry, tensors.get("order")) for fit in fits])
        roots = torch.stack([fit.weights.sqrt() for fit in fits])
        importance = self._importance(unit)
        start = spline.fit(unit, rows.flatten(1), importance).unflatten(1, rows.shape[1:])
        tensors["start"] = start.transpose(0, 1).contiguous()
        tensors["roots"] = spline.fit(unit, roots, importance).T.contiguous()
        return Mixture.untrained(
            self._geometry, spline, tensors, self._training.width, self._random
        )

    def _mismatch(self, fit: Gaussians, waves: Waves, expected: Tensor) -> float:
        """How far the retracted Gaussians are from the particles, on smooth test functions."""
        count, nowhere = len(fit.weights), expected.new_zeros(1, 0).double()
        mixture = self._mixture([fit], nowhere, Spline([]))
        noise = EvenNoise(self._geometry.size, 8192 // count, self._random).draw(count)
        x, found = mixture(
            torch.arange(count, device=noise.device), nowhere.expand(count, 0), noise
        )
        values = waves(x.flatten(0, 1)[None], None)[0].reshape(count, noise.shape[1], -1)
        gap = fit.weights.to(values) @ values.mean(1) - expected
        return 1.5 * float(gap.abs().max()) + 5 * float((~found).double().mean())

    def _fewest_that_fit(self, x: Tensor, most: int) -> Gaussians:
        if self._training.n_components is not None:
            return self._fit(x, self._training.n_components)
        # A component needs enough particles for its covariance, and enough draws a step.
        rank = x.shape[1] if self._basis is None else _REDUCED_RANK
        affordable = (
            max(4, self._allowance // rank) if rank < 64 and self._basis is None else 1
        ) * 4**self._richness
        most = max(1, min(most, len(x) // (60 * rank), affordable, 32))
        # Newton's method distorts, and can fail, far from the manifold: components must be local.
        least = min(most, 4**self._richness * (8 if self._geometry.may_fail else 1))
        best = self._fit(x, least)
        if least == most:
            return best
        waves = Waves.draw(Frame.around([x[:4096]], [None], self._random), 64, self._random)
        expected = waves(x[None, :16384], None)[0][0].mean(0)
        best_mismatch = self._mismatch(best, waves, expected)
        for count in (c for c in (2, 4, 8, 16, 32) if least < c <= most):
            if best_mismatch < self._close_enough + 3 / min(len(x), 16384) ** 0.5:
                break
            fit = self._fit(x, count)
            mismatch = self._mismatch(fit, waves, expected)
            if mismatch < 0.75 * best_mismatch:
                best, best_mismatch = fit, mismatch
        return best

    def _undistorted(self, goal: Gaussians) -> Gaussians:
        """Adjust one Gaussian of matrices until its retraction has the moments that it had."""
        plain = self._basis is None and not self._sequential and len(goal.weights) == 1
        if not plain or len(self._geometry.shape) < 2 or self._geometry.may_fail:
            return goal
        size = self._geometry.size
        noise, typical = self._random.normal(16384, size), goal.covariances[0].diagonal().mean()
        # Gram-Schmidt favours no column only under round noise, so the mean is matched first.
        fit = replace(goal, covariances=typical * eye(size, noise)[None])
        if goal.means.square().sum() > 10 * size * typical:
            return goal  # A narrow law is not distorted.
        for step in range(9):
            v = fit.means + noise @ matrix_root(fit.covariances[0])
            found = self._fit(in_chunks(self._geometry.retract, v), 1)
            means = fit.means + (1.5 if step < 6 else 1) * (goal.means - found.means)
            fit = replace(fit if step < 6 else fit.carried(found, goal, 0.05 / size), means=means)
        return fit

    def _fit_modes(self, cloud: Cloud, least: int = 1) -> tuple[Gaussians, Tensor]:
        parts = []
        for mode in range(cloud.n_modes):
            x = cloud.points[cloud.labels == mode]
            part = self._fewest_that_fit(x, _MOST_COMPONENTS * 2**self._richness // cloud.n_modes)
            part = self._fit(x, least) if len(part.weights) < least else part
            parts.append(self._undistorted(part) if len(self._survey.sites) == 1 else part)
        sizes = torch.tensor([len(part.weights) for part in parts], device=cloud.labels.device)
        return Gaussians.joined(parts, cloud.mode_weights), torch.repeat_interleave(sizes)

    def _root(self) -> tuple[int, Gaussians]:
        """Fit the site that has the most modes, with as many components as any site needs."""
        sites = self._survey.sites
        first = len(sites) // self._survey.shape[0] * 3 if self._timed else 0
        tried = np.linspace(first, len(sites) - 1, 5).round().astype(int).tolist()
        tried.append(max(range(len(sites)), key=lambda i: (sites[i].cloud.n_modes, i)))
        fits = {i: self._fit_modes(sites[i].cloud)[0] for i in dict.fromkeys(tried)}
        root = max(fits, key=lambda i: (sites[i].cloud.n_modes, len(fits[i].weights), i))
        needed = max(len(fit.weights) for fit in fits.values())
        if len(fits[root].weights) >= needed:
            return root, fits[root]
        return root, self._fit_modes(sites[root].cloud, -(-needed // sites[root].cloud.n_modes))[0]

    def _follow(self, fit: Gaussians, source: Cloud, cloud: Cloud, same_paths: bool) -> Gaussians:
        """Move the components to a neighbouring site, in the way that suits its cloud best."""
        (x, weights), (before, before_weights) = _leading(cloud, 4096), _leading(source, 4096)
        if len(fit.weights) == 1:
            return fit.refined(*_leading(cloud, 32768), 1)
        guesses = [fit]
        if cloud.n_modes == source.n_modes == 1:
            ends = [
                Gaussians.matching(y, w[:, None], self._basis)
                for y, w in ((before, before_weights), (x, weights))
            ]
            guesses = [fit.carried(ends[0], ends[1])]
        if same_paths:
            # Particles carry the components with a flow; where noise rules, that only blurs them.
            shares = fit.responsibilities(before) * weights[:, None]
            guesses.append(Gaussians.matching(x, shares, self._basis, fit))
        best = max(guesses, key=lambda guess: float(weights @ guess.scores(x).logsumexp(1)))
        return best.refined(x, weights, 3)

    def _traced_back(self, fits: list[Gaussians]) -> list[Gaussians]:
        """Where the law starts on a few points, take components at time zero along the paths.

        No density can be fitted there.
        """
        sites, fits = self._survey.sites, list(fits)
        n_lines = len(sites) // self._survey.shape[0]
        for line in range(n_lines if self._timed else 0):
            (x, weights), later = _leading(sites[line].cloud, 16384), line + n_lines
            if len(x[:4096, 0].unique()) <= 64:
                shares = fits[later].responsibilities(sites[later].cloud.points[: len(x)])
                fits[line] = Gaussians.matching(x, (shares + 1e-12) * weights[:, None], self._basis)
        return fits

    def _smoothed(self, fits: list[Gaussians], unit: Tensor) -> list[Gaussians]:
        """Project the components onto the splines, so that the next round starts from those."""
        spline = self._survey.spline
        hat = spline.dense(unit) @ spline.fit(unit, eye(len(unit), unit), self._importance(unit))

        def smooth(values: list[Tensor]) -> Tensor:
            return torch.tensordot(hat, torch.stack(values), 1)

        weights = smooth([fit.weights.sqrt() for fit in fits]).square()
        means = smooth([fit.means for fit in fits])
        roots = smooth([matrix_root(fit.covariances) for fit in fits])
        return [
            replace(fit, weights=w / w.sum(), means=m, covariances=r @ r)
            for fit, w, m, r in zip(fits, weights, means, roots, strict=True)
        ]

    def _importance(self, unit: Tensor) -> Tensor | None:
        # Pinning time zero lets a law that starts at a point shrink to exactly that point.
        return 1 + 1e3 * (unit[:, 0] == 0).to(unit) if self._timed and unit.numel() else None

    @torch.no_grad()
    def start(self) -> Mixture:
        sites, shape = self._survey.sites, self._survey.shape
        unit = torch.stack([site.unit for site in sites])
        if len(sites) == 1:
            fit, groups = self._fit_modes(sites[0].cloud)
            mixture = self._mixture([fit], unit, self._survey.spline)
            mixture.tensors["groups"] = groups
            return mixture
        root, fit = self._root()
        fits, origin = {root: fit}, np.array(np.unravel_index(root, shape))
        places = [np.array(place) for place in itertools.product(*map(range, shape))]
        for index in sorted(range(len(sites)), key=lambda i: np.abs(places[i] - origin).sum())[1:]:
            place = places[index].copy()
            axis = int(np.flatnonzero(place - origin)[0])
            place[axis] -= np.sign(place[axis] - origin[axis])
            parent = int(np.ravel_multi_index(tuple(place), shape))
            same_paths = self._timed and axis == 0
            fits[index] = self._follow(
                fits[parent], sites[parent].cloud, sites[index].cloud, same_paths
            )
        ordered = [fits[i] for i in range(len(sites))]
        for n_points in (4096, 4096, 4096, 16384) if len(fit.weights) > 1 else ():
            pairs = zip(self._smoothed(self._traced_back(ordered), unit), sites, strict=True)
            ordered = [fit.refined(*_leading(site.cloud, n_points), 1) for fit, site in pairs]
        mixture = self._mixture(self._traced_back(ordered), unit, self._survey.spline)
        if sites[root].cloud.n_modes > 1:
            mixture.tensors["groups"] = _lasting_groups(mixture, sites, self._random)
        return mixture


def _leading(cloud: Cloud, n: int) -> tuple[Tensor, Tensor]:
    few = replace(cloud, points=cloud.points[:n], labels=cloud.labels[:n])
    return few.points, few.weights / few.weights.sum()


def modes_of_components(mixture: Mixture, site: Site, random: Random) -> Tensor:
    """The pilot's mode in which each component lies, or -1 for one with next to no weight."""
    count, cloud = mixture.n_components, site.cloud
    alive = mixture.weights(site.unit[None])[0] > 1e-4
    if cloud.n_modes == 1:
        return alive.long() - 1
    component = torch.arange(count, device=mixture.device)
    noise = 0.5 * random.normal(count, 9, mixture.geometry.size, dtype=torch.float32)
    x = mixture(component, site.unit.expand(count, -1), noise)[0].flatten(0, 1)
    nearest = squared_distances(x, cloud.points[: cloud.n_chains]).argmin(1)
    return torch.where(alive, cloud.labels[nearest].reshape(count, -1).mode(1).values, -1)


def _lasting_groups(mixture: Mixture, sites: list[Site], random: Random) -> Tensor:
    """Group the components that share a mode anywhere in the box."""
    modes = torch.stack([modes_of_components(mixture, site, random) for site in sites])
    linked = ((modes[:, :, None] == modes[:, None]) & (modes[:, None] >= 0)).any(0)
    return torch.as_tensor(connected_components(linked.cpu().numpy())[1]).to(modes)
