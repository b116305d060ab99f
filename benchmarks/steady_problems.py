"""Steady problems with exact answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from scipy import special, stats

from . import exact
from .exact import Law
from .spaces import Ellipsoid, Ring, torus
from .spectral import Spectral


@dataclass
class Problem:
    """``solve`` returns the exact law of what ``observe`` computes from NumPy points."""

    space: object
    arguments: dict
    observe: Callable
    solve: Callable
    log_z: Callable | None = field(default=None)

    @cached_property
    def law(self):
        return self.solve()


def columns(*parts):
    return np.column_stack([np.reshape(part, (len(part), -1)) for part in parts]).astype(float)


def on_numpy(function):
    return lambda x: function(torch.from_numpy(x)).numpy()


def second_order(x):
    return columns(x, x**2, x[:, 0] * x[:, 1])


def on_sphere(log_density, observe=second_order, **arguments):
    def solution():
        return exact.gibbs_on_sphere(on_numpy(log_density), observe)

    arguments = arguments or {"log_density": log_density}
    return Problem(Hypersphere(2), arguments, observe, lambda: solution()[0], lambda: solution()[1])


def well(x, tilt=0.0):
    return 4 * (x[:, 0] ** 2 - 1) ** 2 + 2 * x[:, 2] ** 2 - tilt * x[:, 0]


def double_well(tilt):
    return on_sphere(
        lambda x: -8 * well(x, tilt),
        lambda x: columns(x[:, 0] > 0, x[:, 0], x[:, 1:] ** 2),
        potential=lambda x: well(x, tilt),
        sigma=0.5,
    )


def zonal(space, n, project, log_density, observe=lambda s: s, on_sphere=True):
    """A law that depends on one projection s, which is distributed as on the sphere in R^n."""
    return Problem(
        space,
        {"log_density": lambda x: log_density(project(x))},
        lambda x: columns(observe(project(x))),
        lambda: exact.zonal(n, log_density, observe)[0],
        (lambda: exact.zonal(n, log_density)[1]) if on_sphere else None,
    )


def von_mises_fisher(dim, kappa, mu=None):
    project = (lambda x: x[:, 0]) if mu is None else (lambda x: x @ mu)
    return zonal(Hypersphere(dim), dim + 1, project, lambda s: kappa * s)


def corner_entry(space, kappa):
    return zonal(space, space.n, lambda x: x[:, 0, 0], lambda s: kappa * s, on_sphere=False)


def uniform_sphere(dim):
    def solve():
        laws = [exact.zonal(dim + 1, lambda s: 0 * s, lambda s, p=p: s**p)[0] for p in (1, 2, 4)]
        return laws[0] * (dim + 1) + laws[1] * (dim + 1) + laws[2] * (dim + 1)

    return Problem(Hypersphere(dim), {}, lambda x: columns(x, x**2, x**4), solve)


def coupled_angles():
    def log_density(x):
        return 2 * x[:, 0, 0] + 3 * x[:, 1, 0] + x[:, 0, 1] * x[:, 1, 1]

    def observe(x):
        return columns(x[:, :, 0], x[:, 0, 1] * x[:, 1, 1])

    line = exact.midpoints(0, 2 * np.pi, 900)
    angles = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    grid = np.stack([np.cos(angles), np.sin(angles)], -1)
    return Problem(
        torus(2),
        {"log_density": log_density},
        observe,
        lambda: Law.weighted(observe(grid), np.exp(log_density(grid))),
        lambda: np.log(np.exp(log_density(grid)).mean() * 4 * np.pi**2),
    )


def chain(n, dim=1, coupling=2.0):
    """An open chain of unit vectors: its bonds are independent, and each vector is uniform."""

    def bonds(x):
        return (x[:, 1:] * x[:, :-1]).sum(-1)

    bond, log_bond = exact.zonal(dim + 1, lambda s: coupling * s)
    free, log_area = exact.zonal(dim + 1, lambda s: 0 * s)
    return Problem(
        NFoldManifold(Hypersphere(dim), n),
        {"log_density": lambda x: coupling * bonds(x).sum(-1)},
        lambda x: columns(bonds(x), x),
        lambda: bond * (n - 1) + free * (n * (dim + 1)),
        lambda: log_area + (n - 1) * log_bond,
    )


def on_rotations(log_density, observe):
    def weights():
        grid, haar = exact.rotation_grid()
        return grid, haar * np.exp(0.0 if log_density is None else on_numpy(log_density)(grid))

    def solve():
        grid, masses = weights()
        return Law.weighted(observe(grid), masses, distributions=False)

    def log_z():
        return np.log(weights()[1].sum() * 16 * np.sqrt(2) * np.pi**2)

    return Problem(SpecialOrthogonal(3), {"log_density": log_density}, observe, solve, log_z)


def matrix_fisher():
    return on_rotations(lambda r: 5 * r[:, 0, 0] + 2 * r[:, 1, 1] + r[:, 2, 2], columns)


def projective_plane():
    return Problem(
        Grassmannian(3, 1),
        {"log_density": lambda q: 5 * q[:, 2, 2]},
        lambda q: columns(q[:, 2, 2]),
        lambda: exact.zonal(3, lambda s: 5 * s**2, np.square)[0],
    )


def washboard(torque=1.0, depth=1.5, sigma=1.0):
    def drift(x):
        return (torque - depth * x[:, 1:]) * torch.stack([-x[:, 1], x[:, 0]], 1)

    def solve():
        return exact.driven_circle(
            lambda a: torque - depth * np.sin(a), sigma, lambda a: columns(np.cos(a), np.sin(a))
        )

    return Problem(Hypersphere(1), {"drift": drift, "sigma": sigma}, columns, solve)


def shear(x, pe):
    return torch.stack([pe * x[:, 1], 0 * x[:, 1], 0 * x[:, 1]], 1)


def driven_sphere(drift, sigma, degree=32, order=2.0, **arguments):
    def solve():
        solver = Spectral(degree, sigma, order)
        return solver.law(solver.steady(on_numpy(drift)), second_order)

    arguments = {**(arguments or {"drift": drift}), "sigma": sigma, "fractional_order": order}
    return Problem(Hypersphere(2), arguments, second_order, solve)


def rods(pe):
    return driven_sphere(lambda x: shear(x, pe), 2**0.5, 24 if pe <= 20 else 40)


def surface(space, observe, log_density=None):
    def grid():
        points, areas = exact.surface_grid(space.position)
        return points, areas * np.exp(0.0 if log_density is None else log_density(points))

    return Problem(
        space,
        {"log_density": log_density},
        observe,
        lambda: Law.weighted(observe(grid()[0]), grid()[1]),
        lambda: np.log(grid()[1].sum()),
    )


def bingham(concentrations, frame=None):
    frame = np.eye(len(concentrations)) if frame is None else frame
    matrix = torch.from_numpy(frame * concentrations @ frame.T)

    def solve():
        squares = exact.bingham_squares(concentrations)
        return squares + Law.moments(0.0, np.sqrt(squares.mean[-1:]))

    return Problem(
        Hypersphere(len(frame) - 1),
        {"log_density": lambda x: (x @ matrix * x).sum(1)},
        lambda x: columns((x @ frame) ** 2, x @ frame[:, -1]),
        solve,
    )


def unit_vectors(count, n, seed):
    vectors = np.random.default_rng(seed).normal(size=(count, n))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def mixture(centres, kappas, weights):
    """Von Mises-Fisher modes. The mean of a mode's responsibility is exactly its weight."""
    n, kappas, weights = centres.shape[1], np.array(kappas, float), np.array(weights)
    laws, log_zs = zip(*(exact.zonal(n, lambda s, k=k: k * s) for k in kappas), strict=True)
    poles, offsets = torch.tensor(centres.T * kappas), torch.tensor(np.log(weights) - log_zs)

    def observe(x):
        return columns(special.softmax(x @ poles.numpy() + offsets.numpy(), axis=1), x)

    def solve():
        cos, spread = np.array([(law.mean[0], law.deviation[0]) for law in laws]).T
        along = cos**2 + spread**2
        mean = weights * cos @ centres
        second = weights @ (
            along[:, None] * centres**2 + (1 - along)[:, None] * (1 - centres**2) / (n - 1)
        )
        shares = Law.moments(weights, np.sqrt(weights * (1 - weights)))
        return shares + Law.moments(mean, np.sqrt(second - mean**2))

    arguments = {"log_density": lambda x: torch.logsumexp(x @ poles + offsets, 1)}
    return Problem(Hypersphere(n - 1), arguments, observe, solve, lambda: 0.0)


def five_modes(kappas, seed=0):
    return mixture(unit_vectors(5, 10, seed), kappas, [0.4, 0.25, 0.2, 0.1, 0.05])


def many_wells(n=6):
    def energy(cos):
        return 4 * (2 * cos**2 - 1) + 0.3 * cos

    def solve():
        laws = [exact.zonal(2, energy, f)[0] for f in (lambda s: s > 0, lambda s: s, np.square)]
        return laws[0] * n + laws[1] * n + laws[2] * n

    return Problem(
        torus(n),
        {"log_density": lambda x: energy(x[:, :, 0]).sum(1)},
        lambda x: columns(x[:, :, 0] > 0, x[:, :, 0], x[:, :, 0] ** 2),
        solve,
        lambda: n * exact.zonal(2, energy)[1],
    )


def varying_tensor(x):
    """A diffusion tensor whose size and axes both change over the sphere."""
    lean = torch.stack([1 + x[:, 1], x[:, 2], x[:, 0] ** 2], 1)
    return (1 + 0.5 * x[:, 2, None, None]) * torch.eye(3) + lean[:, :, None] * lean[:, None]


def balanced_tensor():
    def drift(x):
        pull = 2 * (torch.eye(3, dtype=x.dtype)[0] - x[:, :1] * x)
        return (varying_tensor(x) @ pull[:, :, None])[:, :, 0] / 2

    return on_sphere(lambda x: 2 * x[:, 0], drift=drift, diffusion=varying_tensor)


def fractional_well():
    up = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
    return driven_sphere(lambda x: up.expand(x.shape), 1.0, order=1.5, potential=lambda x: -x[:, 2])


def pose():
    """A direction that follows the first axis of a rotation, on S^2 x SO(3)."""

    def alignment(x):
        return (x[:, :3] * x[:, 3::3]).sum(1)

    def solve():
        laws = [exact.zonal(3, lambda s, k=k: k * s)[0] for k in (4, 3)]
        return laws[0] + laws[1]

    return Problem(
        ProductManifold([Hypersphere(2), SpecialOrthogonal(3)]),
        {"log_density": lambda x: 4 * alignment(x) + 3 * x[:, 3]},
        lambda x: columns(alignment(x), x[:, 3]),
        solve,
    )


GEOSSS_BINGHAM = np.array([0, 0.1006, 1.0468, 2.0325, 2.7432, 4.5363, 6.8176, 10.0847, 19.2385, 30])

#: Each group's limits on the error and on the Kolmogorov-Smirnov distance.
LIMITS = {
    "A": (0.02, 0.01),
    "F": (0.01, 0.02),
    "H": (0.01, 0.02),
    "B": (0.02, 0.01),
    "C": (0.02, 0.02),
    "D": (0.03, 0.02),
    "E": (0.01, 0.01),
    "I": (0.02, 0.01),
    "J": (0.01, 0.02),
    "J-time": (0.02, 0.02),
    "posteriors": (0.02, 0.01),
    "X": (0.02, 0.01),
}

GROUPS = {
    "A": {
        "double well": lambda: double_well(0.0),
        "tilted well": lambda: double_well(0.1),
        "S9 uniform": lambda: uniform_sphere(9),
        "S1 k=2": lambda: von_mises_fisher(1, 2),
        "S2 k=2": lambda: von_mises_fisher(2, 2),
        "S2 k=500": lambda: von_mises_fisher(2, 500),
        "S9 k=10": lambda: von_mises_fisher(9, 10),
        "T2 coupled": coupled_angles,
        "T8 chain": lambda: chain(8),
        "SO3 uniform": lambda: on_rotations(None, lambda r: columns(r, np.trace(r, 0, 1, 2) ** 2)),
        "SO3 Fisher": matrix_fisher,
        "Stiefel(5,2)": lambda: corner_entry(Stiefel(5, 2), 8),
        "Grassmannian(3,1)": projective_plane,
        "washboard": washboard,
        "rods Pe=10": lambda: rods(10),
    },
    "B": {
        "ellipsoid": lambda: surface(Ellipsoid(), lambda x: columns(x, x**2)),
        "ring": lambda: surface(Ring(), lambda x: columns(x, np.hypot(x[:, 0], x[:, 1]))),
        "rods Pe=1": lambda: rods(1),
        "rods Pe=50": lambda: rods(50),
        "rods Pe=100": lambda: rods(100),
        "S9 Bingham": lambda: bingham(GEOSSS_BINGHAM),
        "five modes": lambda: five_modes([100] * 5),
        "five unequal modes": lambda: five_modes([20, 50, 100, 200, 400]),
        "T6 64 modes": many_wells,
    },
    "C": {"fractional well": fractional_well, "varying diffusion": balanced_tensor},
    "D": {
        "S99": lambda: von_mises_fisher(99, 100, unit_vectors(1, 100, 0)[0]),
        "S999": lambda: von_mises_fisher(999, 1000, unit_vectors(1, 1000, 0)[0]),
        "S49 Bingham": lambda: bingham(
            np.linspace(0, 300, 50), stats.ortho_group.rvs(50, random_state=0)
        ),
        "S299 Bingham": lambda: bingham(
            np.append(np.linspace(0, 3000, 299), 3600), stats.ortho_group.rvs(300, random_state=0)
        ),
        "T32 chain": lambda: chain(32),
        "Stiefel(20,5)": lambda: corner_entry(Stiefel(20, 5), 30),
        "SO10": lambda: corner_entry(SpecialOrthogonal(10), 30),
    },
    "X": {
        "thin ridge": lambda: on_sphere(
            lambda x: -400 * (x[:, 2] - 0.4 * x[:, 0] * x[:, 1]) ** 2 + x[:, 0]
        ),
        "3% narrow mode": lambda: mixture(
            np.array([[0, 0, 1.0], [0, 0.8, -0.6]]), [8, 600], [0.97, 0.03]
        ),
        "shallow wells": lambda: on_sphere(lambda x: 4 * x[:, 0] ** 2 + 0.4 * x[:, 0]),
        "30 modes": lambda: on_sphere(
            lambda x: torch.logsumexp(300 * (x @ torch.tensor(unit_vectors(30, 3, 1).T) - 1), 1)
        ),
        "spin chain": lambda: chain(6, 2, 3.0),
        "S2 x SO3": pose,
        "weighted ring": lambda: surface(Ring(), second_order, lambda x: x[:, 0] + 2 * x[:, 2]),
    },
}

PROBLEMS = {name: make for group in GROUPS.values() for name, make in group.items()}
