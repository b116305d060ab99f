"""Default fits against exact laws. The whole table is a benchmark."""

import numpy as np
import pytest
import torch
from geomstats.geometry.stiefel import Stiefel
from scipy import special

from benchmarks import steady_problems
from geomstats_wanpf import Training

from .helpers import assert_follows, sampler_for, solved


@pytest.mark.parametrize(
    "name",
    [
        "S9 uniform",
        "S2 k=500",
        "T8 chain",
        "SO3 uniform",
        "SO3 Fisher",
        "washboard",
        "rods Pe=100",
        "five unequal modes",
        "3% narrow mode",
        "fractional well",
    ],
)
def test_reference_problem(name):
    problem, sampler = solved(name)
    assert_follows(problem, sampler)
    is_driven = {"drift", "fractional_order"} & set(problem.arguments)
    expected = "autoregressive" if name == "T8 chain" else "langevin" if is_driven else "gibbs"
    assert sampler.report_.converged and sampler.report_.method == expected
    assert problem.space.belongs(sampler.sample(20_000)).all()


@pytest.mark.parametrize(
    ("dim", "kappa", "axis"),
    [(1, 0.0, 0), (1, 800.0, 0), (1, -800.0, 0), (2, 1e-8, 1), (2, -800.0, 2), (2, 1e7, 1)],
)
def test_extreme_concentrations_on_the_axes(dim, kappa, axis):
    problem = steady_problems.von_mises_fisher(dim, kappa, np.eye(dim + 1)[axis])
    assert_follows(problem, sampler_for(problem.space, **problem.arguments).fit())


@pytest.mark.slow
def test_high_dimension():
    problem = steady_problems.von_mises_fisher(299, 300, steady_problems.unit_vectors(1, 300, 3)[0])
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    values = assert_follows(problem, sampler, limit=0.03, distance=0.02, n=40_000)
    assert problem.law.deviation_error(values) < 0.03


def test_the_firmest_column_of_a_large_frame_is_found():
    mix = steady_problems.unit_vectors(1, 4, 0)[0]
    weights = torch.from_numpy(mix)
    sampler = sampler_for(Stiefel(12, 4), log_density=lambda x: 20 * x[:, 0] @ weights).fit()
    assert sampler.report_.effective_share > 0.98
    along = sampler.sample(100_000, random_state=1, exact=False)[:, 0] @ mix
    assert along.mean() == pytest.approx(special.ive(6, 20) / special.ive(5, 20), abs=0.0015)


def test_a_finer_tolerance_buys_accuracy():
    problem, usual = solved("washboard")
    fine = sampler_for(problem.space, **problem.arguments, training=Training(tolerance=0.001)).fit()
    assert fine.report_.error < usual.report_.error / 1.5
    assert problem.law.error(problem.observe(fine.sample(6_000_000, random_state=1))) < 0.0015
