"""Problems on spaces that are not compact, or are given in charts, with exact answers."""

import geomstats.backend as gs
import numpy as np
import torch
from geomstats.geometry.base import ImmersedSet
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.full_rank_correlation_matrices import FullRankCorrelationMatrices
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import linalg, special, stats
from scipy.spatial.transform import Rotation

from . import exact
from .exact import Law
from .moving_problems import SHARES, Moving
from .spaces import Ring
from .steady_problems import Problem, columns, matrix_fisher, surface

FISHER = torch.tensor([5.0, 2.0, 1.0], dtype=torch.float64)


def of_scipy(*laws):
    levels = exact.midpoints(0, 1, 2000)
    moments = np.array([(law.mean(), law.std()) for law in laws]).T
    return Law(*moments, [lambda law=law: (law.ppf(levels), levels) for law in laws])


def tilted_line():
    def potential(x):
        return (x[:, 0] ** 2 - 1) ** 2 - 0.1 * x[:, 0]

    def observe(x):
        return columns(x, x**2, x > 0)

    x = exact.midpoints(-3, 3, 60_000)[:, None]
    density = np.exp(-2 * potential(x) / 0.36)
    arguments = {"potential": potential, "sigma": 0.6}
    return Problem(
        Euclidean(1),
        arguments,
        observe,
        lambda: Law.weighted(observe(x), density),
        lambda: np.log(6 * density.mean()),
    )


def gaussian_law(mean, covariance, axes):
    return of_scipy(*(stats.norm(a @ mean, np.sqrt(a @ covariance @ a)) for a in axes))


def linear_drift(matrix=((1.0, 3.0), (0.0, 2.0))):
    matrix, axes = np.array(matrix), np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
    covariance = linalg.solve_continuous_lyapunov(matrix, np.eye(2))

    def solve():
        spreads = np.einsum("ki,ij,kj->k", axes, covariance, axes)
        return gaussian_law(np.zeros(2), covariance, axes) + Law.moments(spreads, 2**0.5 * spreads)

    def observe(x):
        return columns(x @ axes.T, (x @ axes.T) ** 2)

    return Problem(Euclidean(2), {"drift": lambda x: -x @ torch.tensor(matrix.T)}, observe, solve)


def banana():
    def solve():
        return of_scipy(stats.norm(), stats.norm(0, 0.5)) + Law.moments([1, 2.25], [1.5, np.nan])

    return Problem(
        Euclidean(2),
        {"log_density": lambda x: -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2) ** 2},
        lambda x: columns(x[:, 0], x[:, 1] - x[:, 0] ** 2, x[:, 1], (x[:, 1] - 1) ** 2),
        solve,
        lambda: np.log(np.pi),
    )


def student(nu=5):
    return Problem(
        Euclidean(2),
        {"log_density": lambda x: -(nu + 2) / 2 * torch.log1p((x * x).sum(1) / nu)},
        lambda x: columns(x, x[:, 0] ** 2),
        lambda: of_scipy(stats.t(nu), stats.t(nu)) + Law.moments(nu / (nu - 2), np.nan),
        lambda: np.log(2 * np.pi),
    )


def far_gaussian(n=10):
    spreads = np.geomspace(0.01, 100, n)
    whiten = stats.ortho_group.rvs(n, random_state=0) / spreads
    return Problem(
        Euclidean(n),
        {"log_density": lambda x: -((x - 1000) @ torch.tensor(whiten)).square().sum(1) / 2},
        lambda x: columns((x - 1000) @ whiten),
        lambda: of_scipy(stats.norm()) * n,
        lambda: n / 2 * np.log(2 * np.pi) + np.log(spreads).sum(),
    )


def tethered():
    def solve():
        law = exact.zonal(3, lambda s: 2 * s)[0]
        spread = np.hypot(law.deviation, 0.5)
        return law + Law.moments(law.mean, spread) + of_scipy(stats.norm(0, 0.5)) * 3

    return Problem(
        ProductManifold([Hypersphere(2), Euclidean(3)]),
        {"log_density": lambda x: 2 * x[:, 0, 2] - 2 * (x[:, 1] - x[:, 0]).square().sum(1)},
        lambda x: columns(x[:, :, 2], x[:, 1] - x[:, 0]),
        solve,
        lambda: np.log(2 * np.pi * np.sinh(2)) + 1.5 * np.log(np.pi / 2),
    )


def poses():
    def log_density(g):
        rotation, shift = g[:, :3, :3], g[:, :3, 3]
        misfit = (shift - rotation.sum(2)).square().sum(1)
        return rotation.diagonal(dim1=1, dim2=2) @ FISHER - 50 * misfit

    def solve():
        grid, haar = exact.rotation_grid()
        weights = haar * np.exp(grid.diagonal(0, 1, 2) @ FISHER.numpy())
        law = Law.weighted(grid.sum(2), weights, False)
        return (
            Law.moments(law.mean, np.hypot(law.deviation, 0.1)) + of_scipy(stats.norm(0, 0.1)) * 3
        )

    def observe(g):
        return columns(g[:, :3, 3], g[:, :3, 3] - g[:, :3, :3].sum(2))

    return Problem(SpecialEuclidean(3), {"log_density": log_density}, observe, solve)


def wishart(metric="embedding", nu=7):
    root = np.array([[30.0, 0, 0], [0.4, 1, 0], [-0.05, 0.02, 0.03]])
    scale, power = root @ root.T, (nu - 4) / 2 + 2 * (metric == "space")
    inverse = torch.tensor(np.linalg.inv(scale))

    def solve():
        spread = np.sqrt(nu * (scale**2 + np.outer(scale.diagonal(), scale.diagonal())))
        diagonal = [stats.chi2(nu, scale=entry) for entry in scale.diagonal()]
        return Law.moments(nu * scale.ravel(), spread.ravel()) + of_scipy(*diagonal)

    log_z = nu / 2 * np.log(8 * np.linalg.det(scale)) + special.multigammaln(nu / 2, 3)
    return Problem(
        SPDMatrices(3),
        {
            "log_density": lambda x: power * x.logdet() - (inverse * x).sum((1, 2)) / 2,
            "metric": metric,
        },
        lambda x: columns(x, x.diagonal(0, 1, 2)),
        solve,
        lambda: log_z + 1.5 * np.log(2) * (metric == "space"),
    )


def correlations():
    rows, others = np.tril_indices(4, -1)
    return Problem(
        FullRankCorrelationMatrices(4),
        {"log_density": torch.logdet},
        lambda x: columns(x[:, rows, others], x[:, rows, others] ** 2),
        lambda: of_scipy(stats.beta(3, 3, -1, 2)) * 6 + Law.moments([1 / 7] * 6, np.nan),
        lambda: sum(
            k * np.log(special.beta(b, b) * 2 ** (2 * b - 1)) for k, b in ((3, 3), (2, 2.5), (1, 2))
        ),
    )


def dirichlet(alpha=(2.0, 3.0, 1.5)):
    alpha = np.array(alpha)
    return Problem(
        CategoricalDistributions(len(alpha) - 1),
        {"log_density": lambda x: x.log() @ torch.tensor(alpha - 1)},
        columns,
        lambda: of_scipy(*(stats.beta(a, alpha.sum() - a) for a in alpha)),
        lambda: special.gammaln(alpha).sum() - special.gammaln(alpha.sum()),
    )


def disk():
    def distance(x):
        x = torch.as_tensor(x)
        gap = (x[:, 0] - 0.5) ** 2 + x[:, 1] ** 2
        return 2 * (gap / (0.75 * (1 - (x * x).sum(1)))).sqrt().asinh()

    r = exact.midpoints(0, 5, 50_000)
    density = np.exp(-2 * r * r) * np.sinh(r)
    return Problem(
        PoincareBall(2),
        {"log_density": lambda x: -2 * distance(x) ** 2},
        lambda x: columns(distance(x).numpy(), x[:, 1]),
        lambda: Law.weighted(r, density) + Law.moments(0, np.nan),
        lambda: np.log(2 * np.pi * 5 * density.mean()),
    )


def rotation_vectors():
    twin = matrix_fisher()

    def log_density(v):
        return Rotation.from_rotvec(v).as_matrix().diagonal(0, 1, 2) @ FISHER.numpy()

    def observe(v):
        return twin.observe(Rotation.from_rotvec(v).as_matrix())

    space = SpecialOrthogonal(3, point_type="vector")
    return Problem(space, {"log_density": log_density}, observe, twin.solve, twin.log_z)


class ImmersedRing(ImmersedSet):
    def __init__(self):
        super().__init__(dim=2, equip=False)

    def _define_embedding_space(self):
        return Euclidean(3)

    def immersion(self, point):
        tube, around = point[..., 0], point[..., 1]
        radius = 2 + gs.cos(tube)
        return gs.stack([radius * gs.cos(around), radius * gs.sin(around), gs.sin(tube)], axis=-1)


def immersed_ring():
    def observe(x):
        return columns(np.hypot(x[:, 0], x[:, 1]), x)

    space, twin = ImmersedRing(), surface(Ring(), observe)
    return Problem(space, {}, lambda u: observe(space.immersion(u)), twin.solve, twin.log_z)


def in_time(space, observe, law_at, **arguments):
    def solve():
        return [({"t": t}, law_at(t)) for t in SHARES * arguments["end_time"]]

    return Moving(space, arguments, observe, solve)


def swimmer():
    def law_at(t):
        decay = np.exp(-t / 2)
        return Law.moments([decay, 6 * (1 - decay), 0, 2 * t + 72 * (t / 2 - 1 + decay)], np.nan)

    return in_time(
        ProductManifold([Hypersphere(1), Euclidean(2)]),
        lambda x: columns(x[:, 0, 0], x[:, 1], (x[:, 1] ** 2).sum(1)),
        law_at,
        initial=[[1.0, 0], [0, 0]],
        end_time=2.0,
        drift=lambda x: torch.stack([0 * x[:, 0], 3 * x[:, 0]], 1),
    )


def hyperbolic_heat():
    def law_at(t):
        return Law.moments([np.exp(t), 0, 0], np.nan)

    return in_time(Hyperboloid(2), columns, law_at, initial=[1.0, 0, 0], end_time=1.0)


def heat_on_covariances():
    def law_at(t):
        return of_scipy(stats.norm(0, np.sqrt(3 * t))) + Law.moments([np.exp(t)] * 3, np.nan)

    def observe(x):
        return columns(np.linalg.slogdet(x)[1], x.diagonal(0, 1, 2))

    return in_time(SPDMatrices(3), observe, law_at, initial=np.eye(3), end_time=1.0, metric="space")


OPEN = {
    "tilted line": tilted_line,
    "linear drift": linear_drift,
    "banana": banana,
    "Student": student,
    "far Gaussian": far_gaussian,
    "S2 x R3": tethered,
    "SE3": poses,
    "Wishart": wishart,
    "Wishart, own metric": lambda: wishart("space"),
    "correlations": correlations,
    "Dirichlet": dirichlet,
    "Poincare disk": disk,
    "rotation vectors": rotation_vectors,
    "immersed ring": immersed_ring,
    "swimmer": swimmer,
    "hyperbolic heat": hyperbolic_heat,
    "heat on SPD3": heat_on_covariances,
}
