"""Walls, steps and tables; exact draws; and the caps on the user's function."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import exact
from geomstats_wanpf import ConvergenceWarning, NotGibbsError, Training, load

from .helpers import NORTH, S2, assert_follows, quick_fit, sampler_for, solved

ROUGH = ["hemisphere", "hemisphere, -1e10", "2-degree cap", "staircase", "clipped", "8 bins"]


@pytest.mark.parametrize("name", [*ROUGH, "pixels", "curve on S2", "24 peaks"])
def test_densities_that_people_bring(name):
    problem, sampler = solved(name)
    report = sampler.report_
    assert_follows(problem, sampler, limit=0.015, n=100_000)
    assert report.n_evaluations < 300_000 and report.rough == (name in [*ROUGH, "pixels"])
    assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.01)


@pytest.mark.parametrize("name", ["hemisphere", "hemisphere, -1e10"])
def test_no_draw_lies_behind_a_wall(name):
    sampler = solved(name)[1]
    assert sampler.report_.corrected and "corrected" in str(sampler.report_)
    for options in ({}, {"exact": False}, {"exact": True}, {"exact": False, "refine": 3}):
        assert sampler.sample(20_000, **options)[:, 2].min() > 0
    assert sampler.rsample(20_000)[:, 2].min() > 0
    assert sampler.log_prob([0, 0, -1]) < -1e9
    assert sampler.expectation(lambda x: x[:, 2].log()).value == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("name", ["8 bins", "staircase", "clipped"])
def test_means_use_no_control_variates(name):
    problem, sampler = solved(name)
    estimate = sampler.expectation(problem.observe, random_state=0)
    assert (np.abs(estimate.value - problem.law.mean) < 4 * estimate.standard_error).all()
    assert estimate.standard_error.max() < 0.004


def test_a_small_hole_is_noticed():
    sampler = sampler_for(S2, log_density=lambda x: x[:, 0] - 1e10 * (x[:, 2] > 0.999)).fit()
    assert sampler.report_.rough and sampler.sample(100_000, exact=False)[:, 2].max() <= 0.999


def test_a_wall_that_moves_with_a_parameter():
    sampler = sampler_for(
        S2,
        potential=lambda x, edge: torch.where(x[:, 2] > edge, 0.0, np.inf),
        parameters={"edge": (-0.5, 0.5)},
    ).fit()
    edges = np.linspace(-0.5, 0.5, 20_000)
    z = sampler.sample(len(edges), parameters={"edge": edges}, random_state=0)[:, 2]
    assert (z > edges).all() and stats.kstest((z - edges) / (1 - edges), "uniform").pvalue > 1e-3
    at = {"parameters": {"edge": torch.tensor(0.1, requires_grad=True)}, "random_state": 0}
    with pytest.raises(ValueError, match="no gradient"):
        sampler.rsample(10, **at)
    mean = sampler.expectation(lambda x: x[:, 2], **at).value
    assert float(torch.autograd.grad(mean, at["parameters"]["edge"])[0]) == pytest.approx(
        0.5, rel=0.15
    )


def test_a_loaded_sampler_warns_of_its_walls(tmp_path):
    problem, sampler = solved("hemisphere")
    sampler.save(path := tmp_path / "walled.safetensors")
    with pytest.warns(UserWarning, match="may cross its walls.*log_density"):
        z = load(path).sample(20_000, random_state=0)[:, 2]
    # By Archimedes' theorem, the height is uniform.
    assert (z < 0).mean() < 0.005 and abs(z.mean() - 0.5) < 0.03 / 12**0.5
    with pytest.warns(UserWarning, match="raw.*may cross"):
        load(path).sample(exact=False)
    with pytest.raises(ValueError, match=r"load\(path, log_density=\.\.\.\)"):
        load(path).sample(exact=True)
    again = load(path, **problem.arguments).sample(99, random_state=0)
    assert np.array_equal(again, sampler.sample(99, random_state=0))


@pytest.mark.slow
def test_a_walled_law_as_the_start_of_another(tmp_path):
    heat = quick_fit(initial=solved("hemisphere")[1], end_time=0.3)
    assert heat.sample(5000, t=0)[:, 2].min() > 0
    assert heat.sample(50_000, t=0.3)[:, 2].mean() == pytest.approx(np.exp(-0.3) / 2, abs=0.03)
    heat.save(path := tmp_path / "heat")
    load(path).save(path)
    with pytest.warns(UserWarning, match="may cross its walls"):
        assert load(path).sample(5000, t=0, random_state=0)[:, 2].mean() == pytest.approx(
            0.5, abs=0.02
        )
    assert load(path, initial=solved("hemisphere")[1]).sample(5000, t=0)[:, 2].min() > 0


def test_jumps_are_refused_where_a_gradient_is_needed():
    for extra in ({"initial": NORTH, "end_time": 1}, {"drift": lambda x: x.roll(1, 1)}):
        with pytest.raises(ValueError, match="potential jumps at"):
            sampler_for(S2, potential=lambda x: (4 * x[:, 2]).floor(), **extra).fit()


def test_a_law_that_cannot_be_found_is_refused():
    with pytest.raises(ValueError, match="zero density at all"):
        sampler_for(S2, log_density=lambda x: (x[:, 2] > 1 - 1e-12).double().log()).fit()


def test_exact_draws_have_the_right_tails():
    n, law = 2_000_000, stats.truncexpon(20, -1, 0.1)
    sampler = quick_fit(log_density=lambda x: -10 * x[:, 2], training=Training(n_steps=0))
    z = sampler.sample(n, exact=True, random_state=0)[:, 2]
    counts = np.histogram(law.cdf(z), edges := [0, 1e-4, 1e-2, 0.5, 0.99, 1 - 1e-4, 1])[0]
    assert stats.chisquare(counts, n * np.diff(edges)).pvalue > 1e-3
    assert stats.kstest(z, law.cdf).pvalue > 1e-3


def test_exact_draws_are_refused_with_the_reason():
    with pytest.raises(NotGibbsError, match="exact=True.*a drift"):
        solved("rods Pe=10")[1].sample(exact=True)
    with pytest.raises(ValueError, match="exact must be"):
        solved("hemisphere")[1].sample(exact="yes")


def test_the_divergence_on_four_modes():
    sampler = solved("four modes")[1]
    points, areas = exact.sphere_grid(200)
    raw = sampler._fitted.solution.flow.log_prob(torch.tensor(points), torch.zeros(1, 0).double())
    law = solved("four modes")[0].arguments["log_density"](torch.tensor(points)) - 10.921586
    assert abs(areas @ (raw.exp() * (raw - law)).numpy()) < 1e-3


@pytest.mark.parametrize(("cap", "convert"), [(20_000, np.asarray), (8000, torch.as_tensor)])
def test_the_caps_hold(cap, convert):
    sizes = []

    def log_density(x):
        sizes.append(len(x))
        return 20 * convert(x)[:, 2]

    training = Training(max_evaluations=cap, max_batch=100)
    sampler = sampler_for(S2, log_density=log_density, training=training).fit()
    assert sum(sizes) == sampler.report_.n_evaluations <= cap
    assert sampler.sample(20_000, exact=True)[:, 2].mean() == pytest.approx(0.95, abs=0.002)
    sampler.expectation(lambda x: x[:, 2], n_samples=1000)
    assert max(sizes) <= 100


def test_a_hopeless_fit_warns_after_one_attempt():
    noise = np.random.default_rng(0).normal(size=10**6)
    sampler = sampler_for(
        S2, log_density=lambda x: 30 * noise[(np.asarray(x)[:, 0] * 4e5).astype(int)]
    )
    with pytest.warns(ConvergenceWarning):
        sampler.fit()
    assert len(sampler.history_["check_step"]) == 1
