"""The exact answers, against figures that were computed elsewhere."""

import numpy as np
import pytest

from benchmarks import exact, moving_problems
from benchmarks.brought_problems import BROUGHT
from benchmarks.spectral import Spectral
from benchmarks.steady_problems import PROBLEMS, on_numpy, second_order, shear

MEANS = {
    "double well": {0: 0.5, 2: 0.056914, 3: 0.022217},
    "tilted well": {0: 0.822634, 1: 0.619801, 2: 0.055887, 3: 0.022030},
    "S9 uniform": {10: 0.1, 20: 0.025},
    "S1 k=2": {0: 0.697775},
    "S2 k=500": {0: 0.998},
    "S9 k=10": {0: 0.633668},
    "T2 coupled": {0: 0.685338, 1: 0.798572, 2: 0.095513},
    "SO3 Fisher": {0: 0.835998, 4: 0.731982, 8: 0.718513},
    "Stiefel(5,2)": {0: 0.767857},
    "Grassmannian(3,1)": {0: 0.764266},
    "washboard": {0: 0.474122, 1: 0.466459},
    "rods Pe=10": {3: 0.498388, 4: 0.216456, 6: 0.114584},
    "rods Pe=100": {3: 0.727124, 4: 0.092310, 6: 0.074765},
    "ellipsoid": {3: 2.505536, 4: 1.225511, 5: 0.415229},
    "ring": {3: 2.25},
    "S9 Bingham": {9: 0.792493, 8: 0.050076, 0: 0.017054},
    "fractional well": {2: 0.570598, 5: 0.520186},
    "S999": {0: 0.618187},
}
LOG_Z = {"tilted well": -0.226932, "T2 coupled": 6.132486, "ellipsoid": np.log(48.882146)}


@pytest.mark.parametrize("name", MEANS)
def test_means(name):
    found = PROBLEMS[name]().law.mean[list(MEANS[name])]
    assert found == pytest.approx(list(MEANS[name].values()), abs=1e-5)


@pytest.mark.parametrize("name", LOG_Z)
def test_normalisers(name):
    assert PROBLEMS[name]().log_z() == pytest.approx(LOG_Z[name], abs=1e-5)


BROUGHT_LOG_Z = {
    "2-degree cap": -5.565531,
    "staircase": 3.115849,
    "clipped": 0.937962,
    "four modes": 10.921586,
    "curve on S2": 799.3469,
    "24 peaks": 756.6355,
}


@pytest.mark.parametrize("name", BROUGHT_LOG_Z)
def test_normalisers_of_brought_densities(name):
    assert BROUGHT[name]().log_z() == pytest.approx(BROUGHT_LOG_Z[name], abs=2e-4)


def test_start_up_of_shear():
    solver = Spectral(20, 2**0.5)
    path = solver.evolve([(lambda t: 1, on_numpy(lambda x: shear(x, 10)))], None, [0.05, 0.5])
    found = [solver.law(c, second_order, 40).mean[[3, 6]] for c in path]
    assert np.ravel(found) == pytest.approx([0.355707, 0.082096, 0.501573, 0.113755], abs=1e-5)


def test_nanomagnet():
    assert moving_problems.nanomagnet().solve()[-1][1].mean[2] == pytest.approx(0.455207, abs=1e-5)


def test_the_measures_see_a_wrong_law():
    law = exact.zonal(3, lambda s: 0 * s)[0]
    even = exact.midpoints(-1, 1, 10_000)[:, None]
    assert law.error(even) < 1e-9 and law.distance(even) < 1e-3
    assert law.error(even + 0.1) == pytest.approx(0.1 * 3**0.5)
    assert law.distance(0.9 * even) == pytest.approx(0.05, abs=1e-3)
