"""Inner coordinates come to sit on a law, wherever it lies and in whatever units."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices

from benchmarks import known_laws as laws
from benchmarks.random_problems import in_random_units, root
from geomstats_wanpf._api.problem import read_space
from geomstats_wanpf._equation.building import build_equation
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.exploration.whitening import locate


def cut_gaussian(rng, dim=16):
    law = laws.Affine(laws.CutNormal(dim, 0.5), np.zeros(dim), root(rng, dim, 3))
    return Euclidean(dim), in_random_units(rng, law, dim)


def large_wishart(rng, n=5):
    """On the way to it, many points are too ill-conditioned for float64, which acts as a wall."""
    factor = 100 * root(rng, n, 5)
    return SPDMatrices(n), laws.Wishart(n + 3, factor @ factor.T)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [cut_gaussian, large_wishart])
def test_a_law_beside_a_wall_in_many_dimensions(make, seed):
    rng = np.random.default_rng(seed)
    space, law = make(rng)
    metric = read_space(space, "embedding", for_paths=False)
    arguments = {"log_density": law.log_prob}
    equation = build_equation(metric, Box(), torch.device("cpu"), arguments, None, None)
    with torch.no_grad():
        locate(lambda: equation, metric.geometry.coordinates, Random(0), fitting=True)
    z = metric.geometry.inward(torch.tensor(law.draw(2000, rng)).flatten(1))
    deviations = torch.linalg.eigvalsh(z.T.cov()).sqrt()
    assert z.mean(0).norm() < 5 and deviations.min() > 0.2 and deviations.max() < 5
