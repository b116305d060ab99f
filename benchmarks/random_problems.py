"""Problems drawn at random, with exact answers. A seed fixes the kind and all of its numbers.

To add a kind, write a function of a NumPy generator that returns a `RandomProblem`, and list it in
`KINDS`.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import stats

from . import known_laws as laws
from .spaces import torus


@dataclass
class RandomProblem:
    space: object
    arguments: dict
    #: One of `known_laws`.
    law: object
    #: None if the arguments give no density.
    log_z: float | None = None
    kind: str = ""

    def error(self, x, n_exact=400_000):
        """The worst gap between means over the points x and over exact ones, in deviations.

        The observables are taken of each coordinate and of the log density. They are its inverse
        hyperbolic sine on the scale of its quartiles, which has a variance under any tails; the
        square of that; and the indicators below five of its quantiles.
        """
        exact = self._scalars(self.law.draw(n_exact, np.random.default_rng(0)))
        gaps = []
        for own, truth in zip(self._scalars(x).T, exact.T, strict=True):
            cuts = np.quantile(truth, [0.02, 0.25, 0.5, 0.75, 0.98])
            if cuts[3] - cuts[1] > 1e-12 * abs(cuts[2]):
                expected = _observables(truth, cuts)
                gaps.append((_observables(own, cuts).mean(0) - expected.mean(0)) / expected.std(0))
        return float(np.abs(gaps).max())

    def _scalars(self, x):
        log_prob = self.law.log_prob(torch.from_numpy(x)).numpy()
        return np.column_stack([x.reshape(len(x), -1), log_prob])


def _observables(values, cuts):
    squeezed = np.arcsinh((values - cuts[2]) / (cuts[3] - cuts[1]))
    return np.column_stack([squeezed, squeezed**2, values[:, None] < cuts])


def between(rng, low, high, size=None):
    """Numbers that are even in their logarithms."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def direction(rng, n):
    return stats.uniform_direction(n).rvs(random_state=rng) if n > 1 else rng.choice([-1.0, 1.0], 1)


def root(rng, n, stretch):
    """A matrix with random axes, whose singular values lie between 1 / stretch and stretch."""
    return np.linalg.qr(rng.normal(size=(n, n)))[0] * between(rng, 1 / stretch, stretch, n)


def mixed(rng, draw_part, counts):
    """A mixture of so many parts. None weighs less than about 2%."""
    count = rng.integers(*counts, endpoint=True)
    weights = rng.dirichlet(np.ones(count)) + 0.025
    return laws.Mixed([draw_part() for _ in range(count)], weights / weights.sum())


def in_random_units(rng, law, dim):
    """Shuffle the coordinates, give each a unit, and move the origin by up to 300 units."""
    units = between(rng, 1e-3, 1e3) * between(rng, 0.1, 10, dim)
    shift = units * between(rng, 0.1, 300) * rng.normal(size=dim)
    return laws.Affine(law, shift, units[:, None] * rng.permutation(np.eye(dim)))


def by_density(rng, space, law):
    """One in five is a NumPy function, which has no gradient."""
    log_z = rng.normal() * between(rng, 1, 1000)

    def in_torch(x):
        return law.log_prob(x) + log_z

    def in_numpy(x):
        return in_torch(torch.from_numpy(np.array(x))).numpy()

    return RandomProblem(
        space, {"log_density": in_numpy if rng.random() < 0.2 else in_torch}, law, log_z
    )


def in_flat_space(rng, law, dim):
    return by_density(rng, Euclidean(int(dim)), in_random_units(rng, law, dim))


def gaussian_mixture(rng):
    dim, spread = rng.integers(1, 9), between(rng, 1.5, 20)

    def part():
        centre = spread * direction(rng, dim) * rng.uniform(0.5, 1.5)
        return laws.Affine(laws.Normal(dim), centre, between(rng, 0.5, 2) * root(rng, dim, 2))

    return in_flat_space(rng, mixed(rng, part, (2, 6)), dim)


def warped_gaussian(rng):
    dim = rng.integers(2, 9)
    law = laws.Skewed(laws.Normal(dim), rng.normal(size=dim) * rng.uniform(0, 0.5))
    for moved in rng.permutation(np.arange(1, dim))[: rng.integers(1, 4)]:
        size, rate = between(rng, 0.3, 2), rng.uniform(1, 2.5)
        curves = [lambda s, a=size: a * s * s, lambda s, a=size, k=rate: 2 * a * (k * s).sin()]
        law = laws.Bent(law, 0, moved, curves[rng.integers(2)])
    if rng.random() < 0.5:
        law = laws.Affine(law, np.zeros(dim), root(rng, dim, 3))
    return in_flat_space(rng, law, dim)


def funnel(rng):
    dim = rng.integers(3, 12)
    law = laws.Funnel(laws.Normal(dim), rng.uniform(0.4, 1.5), rng.choice([0.0, 1.0, 3.0]))
    return in_flat_space(rng, law, dim)


def heavy_tails(rng):
    dim = rng.integers(1, 9)
    law = laws.Skewed(laws.Student(dim, between(rng, 1.5, 8)), 0.3 * rng.normal(size=dim))
    return in_flat_space(rng, laws.Affine(law, np.zeros(dim), root(rng, dim, 3)), dim)


def wall(rng):
    dim = rng.integers(1, 7)
    law = laws.Affine(laws.CutNormal(dim, rng.uniform(-1.5, 2)), np.zeros(dim), root(rng, dim, 3))
    return in_flat_space(rng, law, dim)


def aliases(rng):
    """A sinusoid is seen on some nights, at about one hour. Its aliases fit nearly as well."""
    n, span = rng.integers(15, 40), int(between(rng, 50, 300))
    t = rng.choice(span, n, replace=False) + rng.normal(0, between(rng, 0.01, 0.05), n) - span / 2
    band = (0.02, rng.uniform(1, 4))
    phases = 2 * np.pi * (rng.uniform(*band) * t + rng.random())
    y = rng.uniform(2, 4) * np.cos(phases) + rng.normal(size=n)
    return by_density(rng, Euclidean(3), laws.Sinusoid(t, y, band))


def directions(rng, n, counts, kappas):
    return mixed(rng, lambda: laws.VonMisesFisher(direction(rng, n), between(rng, *kappas)), counts)


def sphere(rng):
    dim = int(rng.integers(1, 10))
    return by_density(rng, Hypersphere(dim), directions(rng, dim + 1, (1, 6), (3, 1000)))


def angle_trees(rng, n, counts, kappas):
    def part():
        parents = [rng.integers(-1, i) for i in range(n)]
        return laws.AngleTree(parents, rng.uniform(-3, 3, n), between(rng, *kappas, n))

    return mixed(rng, part, counts)


def angles(rng):
    n = int(rng.integers(2, 7))
    return by_density(rng, torus(n), angle_trees(rng, n, (1, 3), (1, 50)))


def rotations(rng):
    def part():
        axes = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        return laws.CentralRotations(axes * np.append(1, between(rng, 0.03, 0.5, 3)))

    return by_density(rng, SpecialOrthogonal(3), mixed(rng, part, (1, 3)))


def frames(rng):
    n = int(rng.integers(3, 6))
    return by_density(rng, Stiefel(n, 2), laws.CentralFrames(root(rng, n, 2.5), 2))


def covariances(rng):
    n = int(rng.integers(2, 5))
    factor = between(rng, 1e-3, 1e3) * root(rng, n, 5)
    return by_density(
        rng, SPDMatrices(n), laws.Wishart(n + between(rng, 1, 100), factor @ factor.T)
    )


def proportions(rng):
    n = int(rng.integers(2, 8))
    law = mixed(rng, lambda: laws.Dirichlet(between(rng, 0.3, 50, n)), (1, 3))
    return by_density(rng, CategoricalDistributions(n - 1), law)


def tethered(rng):
    unit = between(rng, 1e-2, 1e2)
    slack = laws.Affine(laws.Normal(3), 10 * unit * rng.normal(size=3), unit * root(rng, 3, 2))
    arm = unit * between(rng, 0.3, 5) * root(rng, 3, 2)
    law = laws.Tethered(directions(rng, 3, (1, 3), (2, 100)), arm, slack)
    return by_density(rng, ProductManifold([Hypersphere(2), Euclidean(3)]), law)


@torch.enable_grad()
def score(law, x):
    """The gradient of the law's log density."""
    y = x.detach().requires_grad_()
    return torch.autograd.grad(law.log_prob(y).sum(), y)[0]


def driven(space, law, sigma, turn):
    """The drift sigma^2 (g + turn(x, g)) / 2, for the gradient g of the log density.

    ``turn`` rotates g by a right angle, in such a way that p turn(x, g) has no divergence. So the
    law stays steady, and has a current.
    """

    def drift(x):
        slope = score(law, x)
        return sigma**2 / 2 * (slope + turn(x, slope))

    return RandomProblem(space, {"drift": drift, "sigma": sigma}, law)


def _antisymmetric(rng, n):
    matrix = rng.normal(size=(n, n)) * between(rng, 0.2, 2) / n**0.5
    return torch.tensor(matrix - matrix.T)


def flat_drift(rng):
    dim, unit = int(rng.integers(2, 5)), between(rng, 1e-3, 1e3)

    def part():
        return laws.Affine(laws.Normal(dim), 1.5 * direction(rng, dim), root(rng, dim, 1.5))

    shift = unit * between(rng, 0.1, 30) * rng.normal(size=dim)
    law = laws.Affine(mixed(rng, part, (1, 3)), shift, unit * np.eye(dim))
    matrix = _antisymmetric(rng, dim)
    return driven(Euclidean(dim), law, unit * between(rng, 0.1, 10), lambda x, g: g @ matrix)


def sphere_drift(rng):
    rate = between(rng, 0.3, 3)
    law = directions(rng, 3, (1, 3), (2, 12))
    sigma = between(rng, 0.1, 10)
    return driven(Hypersphere(2), law, sigma, lambda x, g: rate * torch.linalg.cross(x, g))


def torus_drift(rng):
    n = int(rng.integers(2, 4))
    matrix = _antisymmetric(rng, n)

    def turn(x, slope):
        tangents = torch.stack([-x[..., 1], x[..., 0]], -1)
        return ((slope * tangents).sum(2) @ matrix)[..., None] * tangents

    return driven(torus(n), angle_trees(rng, n, (1, 2), (0.5, 4)), between(rng, 0.1, 10), turn)


KINDS = {
    "Gaussian mixtures": gaussian_mixture,
    "warped Gaussians": warped_gaussian,
    "funnels": funnel,
    "heavy tails": heavy_tails,
    "walls": wall,
    "mixtures on spheres": sphere,
    "mixtures on tori": angles,
    "mixtures on SO(3)": rotations,
    "frames": frames,
    "covariances": covariances,
    "proportions": proportions,
    "a direction and a position": tethered,
    "drifts on flat spaces": flat_drift,
    "drifts on the sphere": sphere_drift,
    "drifts on tori": torus_drift,
    "aliased sinusoids": aliases,
}


def random_problem(seed, kind=None, kinds=KINDS):
    """By default, consecutive seeds take the kinds in turn."""
    kind = kind or list(kinds)[seed % len(kinds)]
    return replace(kinds[kind](np.random.default_rng(seed)), kind=kind)
