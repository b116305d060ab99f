"""Posteriors as users write them. The examples hold three more."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices

from benchmarks import hierarchy_problems, posterior_problems
from benchmarks.random_problems import random_problem
from geomstats_wanpf import load
from geomstats_wanpf._api.problem import read_space
from geomstats_wanpf._context import progress
from geomstats_wanpf._context.calling.failures import failing_rows
from geomstats_wanpf._equation.building import numerical_derivatives
from geomstats_wanpf._random import Random

from .helpers import assert_follows, quick_fit, sampler_for
from .parts.tools import flat_equation


def test_a_loop_of_poses():
    problem = posterior_problems.pose_loop(5)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert_follows(problem, sampler, n=100_000)
    assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.01)
    assert sampler.report_.n_evaluations < 200_000 and sampler.report_.draw_cost < 3


def test_a_hierarchy_with_a_shelf_in_its_neck_is_drawn_and_saved(tmp_path):
    rng = np.random.default_rng(5)
    group, covariate = np.arange(50) % 10, rng.normal(size=50)
    y = rng.normal(1, 0.6, 10)[group] + covariate + rng.normal(size=50)
    problem = posterior_problems.varying_intercepts(group, covariate, y)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert_follows(problem, sampler, n=100_000)
    assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.01)
    assert sampler.report_.effective_share > 0.9 and sampler.report_.draw_cost <= 4

    sampler.save(tmp_path / "hierarchy.safetensors")
    loaded = load(tmp_path / "hierarchy.safetensors", **problem.arguments)
    for exact in (False, None):
        ours, theirs = (s.sample(50, exact=exact, random_state=1) for s in (sampler, loaded))
        assert np.array_equal(ours, theirs)


@pytest.mark.slow
def test_directions_around_a_mean_whose_concentration_is_unknown():
    problem = hierarchy_problems.sites(8)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert problem.law.error(problem.observe(np.asarray(sampler.sample(30_000)))) < 0.025
    assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.015)


def test_a_covariance_in_large_units_is_not_refused():
    problem = random_problem(5001, "covariances")
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert problem.error(np.asarray(sampler.sample(40_000))) < 0.03


def test_no_covariance_is_too_ill_conditioned_to_invert():
    geometry = read_space(SPDMatrices(8), "embedding", for_paths=False).geometry
    x = Random(0).normal(4000, 36) * torch.logspace(-1, 2, 4000)[:, None]
    x[:, :8] /= 30
    matrices = geometry.outward(x[geometry.usable(x)])
    assert 1000 < len(matrices) < 4000
    assert (matrices @ matrices.inverse() - torch.eye(8)).abs().max() < 1e-3


def test_rounding_noise_does_not_cost_a_function_its_autograd():
    def log_density(x):
        return -((x + 1e8).square() - 2e8 * x - 1e16).sum(1) * 1e-8 - x.square().sum(1)

    assert numerical_derivatives(flat_equation(3, log_density)) == ()
    cut = flat_equation(3, lambda x: log_density(x) + x[:, 0].detach())
    assert numerical_derivatives(cut) == ("log_density",)


def test_many_failing_points_take_few_calls():
    calls = []

    def call(rows):
        calls.append(rows)
        if (rows % 3 == 2).any():
            raise ArithmeticError

    failed = torch.cat([rows for rows, _ in failing_rows(call, torch.arange(30_000))]).tolist()
    assert len(calls) < 150 and set(range(2, 30_000, 3)) <= set(failed)
    assert failed[:4] == [2, 5, 8, 11]


def test_a_function_of_each_unknown_is_shown_how_to_slice():
    with pytest.raises(ValueError, match=r"mu, tau = x\[:, 0\], x\[:, 1\]"):
        sampler_for(Euclidean(2), log_density=lambda mu, tau: -(mu**2) - tau**2).fit()


def test_long_calls_show_progress_and_the_report_gives_the_cost(capsys, monkeypatch):
    sampler = quick_fit(log_density=lambda x: 3.0 * (x[:, 0] > 0), verbose=True)
    assert 1 < sampler.report_.draw_cost < 8 and "Each takes" in " ".join(
        str(sampler.report_).split()
    )
    capsys.readouterr()
    monkeypatch.setattr(progress, "PATIENCE", 1e9)
    sampler.sample(10)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PATIENCE", 0)
    sampler.sample(10)
    sampler.expectation(lambda x: x[:, 0])
    sampler.log_normalizer()
    shown = capsys.readouterr().err
    assert all(name in shown for name in ("drawing", "averaging", "log Z"))
