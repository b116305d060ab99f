"""Hierarchies with several scales, or on spheres. Each answer integrates the effects out."""

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.positive_reals import PositiveReals
from geomstats.geometry.product_manifold import ProductManifold
from scipy import stats

from .exact import midpoints
from .posterior_problems import by_weights
from .steady_problems import columns


def crossed_effects(n_rows=20, n_columns=6, n=60):
    """y = a_row + b_column + noise, with three half-normal scales. That of b may be near zero."""
    rng = np.random.default_rng(0)
    rows, others = np.arange(n) % n_rows, rng.integers(n_columns, size=n)
    y = rng.normal(0, 1.5, n_rows)[rows] + rng.normal(0, 0.4, n_columns)[others]
    y += rng.normal(size=n)

    def log_density(x):
        a, b, logs = x[:, :n_rows], x[:, n_rows:-3], x[:, -3:]
        terms = a, b, torch.tensor(y) - a[:, rows] - b[:, others]
        squares = torch.stack([term.square().sum(1) for term in terms], 1)
        counts = torch.tensor([n_rows, n_columns, n])
        return (-squares * (-2 * logs).exp() / 2 - (counts - 1) * logs - (2 * logs).exp() / 8).sum(
            1
        )

    def weigh():
        lines = midpoints(-1.5, 2, 40), midpoints(-12, 2.5, 100), midpoints(-0.8, 0.8, 40)
        grams = [np.equal.outer(index, index) for index in (rows, others)]
        nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines[2]), 3)
        logs = []
        for scales in np.exp(nodes):
            values, axes = np.linalg.eigh(np.tensordot(scales[0, :2] ** 2, grams, 1))
            variances = values + scales[:, 2:] ** 2
            fit = ((y @ axes) ** 2 / variances + np.log(variances)).sum(1)
            logs.append(-fit / 2 + (np.log(scales) - scales**2 / 8).sum(1))
        constant = (n_rows + n_columns) / 2 * np.log(2 * np.pi) + np.log(3.5 * 14.5 * 1.6)
        return nodes.reshape(-1, 3), np.ravel(logs) + constant

    return by_weights(Euclidean(n_rows + n_columns + 3), log_density, lambda x: x[:, -3:], weigh)


def _log_constant(xp, kappa):
    """The log normaliser of a von Mises-Fisher law on S^2."""
    return xp.log(kappa / (2 * np.pi)) - kappa - xp.log(-xp.expm1(-2 * kappa))


def sites(n_sites=10):
    """Directions of sites lie around a mean one, with a concentration that is log-normal.

    Its density peaks where all the sites coincide, at a concentration near 1e11.
    """
    rng = np.random.default_rng(0)
    pulls = 80 * stats.vonmises_fisher([0, 0, 1.0], 30).rvs(n_sites, random_state=rng)

    def log_prior(xp, kappa):
        return -((xp.log(kappa) - 3) ** 2) / 4.5 - xp.log(kappa)

    def log_density(x):
        kappa, mean, each = x[:, 0], x[:, None, 1:4], x[:, 4:].reshape(-1, n_sites, 3)
        fields = kappa[:, None, None] * mean + torch.tensor(pulls)
        prior = log_prior(torch, kappa) + n_sites * _log_constant(torch, kappa)
        return prior + (fields * each).sum((1, 2))

    def weigh():
        lines = midpoints(0, 14, 140), midpoints(-0.6, 0.6, 80), midpoints(-0.6, 0.6, 80)
        logs, u, v = (line.ravel() for line in np.meshgrid(*lines))
        kappa, mean = np.exp(logs), columns(u, v, np.sqrt(1 - u**2 - v**2))
        lengths = np.linalg.norm(kappa[:, None, None] * mean[:, None] + pulls, axis=2)
        sums = n_sites * _log_constant(np, kappa) - _log_constant(np, lengths).sum(1)
        volume = logs - np.log(mean[:, 2]) + np.log(14 * 1.2**2)
        return columns(logs, u, v), log_prior(np, kappa) + sums + volume

    space = ProductManifold([PositiveReals()] + [Hypersphere(2)] * (n_sites + 1), point_ndim=1)
    return by_weights(space, log_density, lambda x: columns(np.log(x[:, 0]), x[:, 1:3]), weigh)


HIERARCHIES = {"crossed effects": crossed_effects, "sites": sites}
