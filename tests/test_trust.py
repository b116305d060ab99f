"""Reports, corrected means, normalisers, exact steps and faults."""

import copy
import itertools

import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from scipy import stats

from benchmarks import steady_problems
from benchmarks.spectral import Spectral
from geomstats_wanpf import ConvergenceWarning, NotGibbsError, Training, WANPFSampler

from .helpers import S2, assert_follows, quick_fit, sampler_for, slow, solved

STARVED = Training(n_steps=0, n_components=1)


def test_the_report_gives_the_modes():
    problem, sampler = solved("tilted well")
    report = sampler.report_
    assert report.converged and report.error < 0.02 and "Verdict: converged" in str(report)
    assert [np.sign(mode.centre[0]) for mode in report.modes] == [1, -1]
    assert (
        abs(report.modes[0].weight - problem.law.mean[0]) < 4 * report.modes[0].weight_error < 0.004
    )


def test_a_starved_fit_warns_and_the_weak_loss_alone_mends_it():
    problem = steady_problems.rods(10)
    starved = sampler_for(S2, **problem.arguments, training=STARVED)
    with pytest.warns(ConvergenceWarning, match="n_steps"):
        starved.fit()
    error = problem.law.error(problem.observe(starved.sample(200_000)))
    assert 0.05 < error < 1.2 * starved.report_.error
    assert_follows(problem, starved.set_params(training=Training(n_components=1, anchor=0)).fit())


@pytest.mark.slow
def test_more_driven_wells_than_can_be_weighed():
    def drift(x):
        speed = 0.1 - 8 * torch.sin(14 * torch.atan2(x[:, 1:], x[:, :1]))
        return speed * torch.stack([-x[:, 1], x[:, 0]], 1)

    hasty = Training(n_steps=2, pilot_effort=0.25)
    sampler = sampler_for(Hypersphere(1), drift=drift, sigma=0.3, training=hasty)
    with pytest.warns(ConvergenceWarning, match="weights of the modes are unknown"):
        sampler.fit()
    assert sampler.report_.modes[0].weight_error == np.inf
    assert sampler.expectation(lambda x: x[:, 0] > 0).standard_error > 0.2


@pytest.mark.parametrize("name", ["S9 k=10", "rods Pe=10", "tilted well"])
def test_expectation(name):
    problem, sampler = solved(name)
    estimate = sampler.expectation(problem.observe, random_state=0)
    gap = np.abs(estimate.value - problem.law.mean)
    assert gap.max() < (1e-3 if name == "tilted well" else 1e-4)
    assert (gap < 4 * estimate.standard_error + 1e-7).all() and estimate.standard_error.max() < 1e-3


def test_expectation_keeps_the_observables_shape():
    sampler = solved("rods Pe=10")[1]
    assert sampler.expectation(lambda x: x[:, :, None] * x[:, None]).value.trace() == pytest.approx(
        1
    )
    assert isinstance(sampler.expectation(lambda x: x[:, 0]).standard_error, float)
    with pytest.raises(ValueError, match="observable must return shape"):
        sampler.expectation(lambda x: x.mean(0))


@pytest.mark.parametrize("name", ["S9 k=10", "tilted well", "T2 coupled"])
def test_log_normalizer(name):
    problem = steady_problems.PROBLEMS[name]()
    sampler = quick_fit(problem.space, **problem.arguments)
    assert (
        abs(sampler.log_normalizer_ - problem.log_z()) < 4 * sampler.log_normalizer_error_ < 0.011
    )


def test_log_prob():
    sampler, x = solved("S9 k=10")[1], steady_problems.unit_vectors(5, 10, 0)
    expected = stats.vonmises_fisher(np.eye(10)[0], 10).logpdf(x)
    assert sampler.log_prob(x) == pytest.approx(expected, abs=0.01)
    assert sampler.log_prob(x[0]) == pytest.approx(expected[0], abs=0.01)
    with pytest.raises(ValueError, match="not on the manifold"):
        sampler.log_prob(2 * x)


@pytest.mark.parametrize(("name", "limit"), [("rods Pe=10", 0.01), ("rods Pe=100", 0.03)])
def test_log_prob_under_a_drift(name, limit):
    problem, sampler = solved(name)
    solver = Spectral(40, problem.arguments["sigma"])
    coefficients = solver.steady(steady_problems.on_numpy(problem.arguments["drift"]))
    assert solver.total_variation(coefficients, sampler.log_prob) < limit


@pytest.mark.parametrize(
    "name", ["S2 k=2", "T2 coupled", "Stiefel(5,2)", "Grassmannian(3,1)", slow("weighted ring")]
)
def test_refine_turns_a_poor_fit_into_the_exact_law(name):
    problem, n = steady_problems.PROBLEMS[name](), 20_000
    training = Training(n_steps=0, n_components=4 if "ring" in name else 1, pilot_effort=0.1)
    sampler = quick_fit(problem.space, **problem.arguments, training=training)
    assert_follows(problem, sampler, None, 4 / n**0.5, 2 / n**0.5, n, exact=False, refine=20)
    assert problem.space.belongs(sampler.sample(500, refine=2)).all()


def test_other_laws_refuse_what_needs_a_density():
    sampler = solved("rods Pe=10")[1]
    for use in (
        lambda: sampler.log_normalizer_,
        lambda: sampler.sample(refine=1),
    ):
        with pytest.raises(NotGibbsError, match="a drift"):
            use()


@pytest.mark.parametrize("fault", [KeyboardInterrupt, ZeroDivisionError])
def test_a_fault_keeps_the_best_state(fault):
    problem, calls = steady_problems.von_mises_fisher(2, 2), itertools.count()

    def log_density(x):
        if len(x) == 1024 and next(calls) == 20:
            raise fault
        return 2 * x[:, 0]

    sampler = WANPFSampler(S2, log_density=log_density, random_state=0)
    with pytest.raises(fault):
        sampler.fit()
    n_steps = sampler.report_.n_steps
    assert not sampler.report_.converged and fault.__name__ in str(sampler.report_) and n_steps > 0
    assert_follows(problem, sampler, limit=0.2, distance=0.1)
    assert_follows(problem, sampler.fit(resume=True))
    assert sampler.report_.converged and len(sampler.history_["loss"]) > n_steps


def test_error_bars_hold_where_the_generator_lacks_a_thin_tail():
    problem = steady_problems.washboard(0.9, 3.0, 0.7)
    sampler = WANPFSampler(problem.space, **problem.arguments, random_state=0).fit()
    for seed in range(3):
        found = sampler.expectation(problem.observe, random_state=seed)
        assert (np.abs(found.value - problem.law.mean) < 4 * found.standard_error + 1e-7).all()
        assert found.standard_error.max() < 1e-3


def test_a_refit_that_is_refused_keeps_the_old_fit():
    sampler = quick_fit()
    before = sampler.sample(5, random_state=0)
    with pytest.raises(ValueError, match="sigma"):
        sampler.set_params(sigma=0).fit()
    with pytest.raises(ValueError, match="resume=True needs"):
        sampler.set_params(sigma=1, training=Training.paper()).fit(resume=True)
    assert np.array_equal(before, sampler.sample(5, random_state=0))


def test_a_noisy_pilot_cannot_pass_a_fit():
    """The flow is right, but a few hundred paths cannot show that."""
    fitted = solved("heat S2")[1]
    sampler = copy.deepcopy(fitted).set_params(training=Training(n_steps=0, pilot_effort=0.01))
    with pytest.warns(ConvergenceWarning, match="pilot is too noisy"):
        sampler.fit(resume=True)
    assert fitted.report_.converged and sampler.report_.method == "transient"
    assert sampler.report_.resolution > 0.015
