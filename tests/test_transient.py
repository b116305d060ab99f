from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.moving_problems import TRANSIENT
from benchmarks.spectral import Spectral
from benchmarks.steady_problems import unit_vectors
from geomstats_wanpf import ConvergenceWarning, Training, TransientWANPFSampler

from .helpers import NORTH, S2, assert_follows, quick_fit, sampler_for, solved


@pytest.mark.parametrize("name", ["heat S2", "nanomagnet", "turning field"])
def test_reference_problem(name):
    problem, sampler = solved(name)
    assert sampler.report_.method == "transient"
    for at, law in problem.solve():
        assert_follows(problem, sampler, law, 0.03, 0.02, 200_000, **at)
    assert S2.belongs(sampler.sample(1000, t=np.linspace(0, sampler.end_time, 1000))).all()


def test_log_prob_in_time():
    sampler, times = solved("heat S2")[1], [0.1, 0.7, 2.0]
    solver = Spectral(24, 1.0)
    for t, coefficients in zip(times, solver.evolve([], np.array(NORTH), times), strict=True):
        assert solver.total_variation(coefficients, partial(sampler.log_prob, t=t)) < 0.03
    each = [sampler.log_prob(NORTH, t=t) for t in times]
    assert sampler.log_prob([NORTH] * 3, t=times) == pytest.approx(each, abs=1e-4)
    with pytest.raises(ValueError, match="no density"):
        sampler.log_prob(NORTH, t=0)
    with pytest.raises(ValueError, match="exact=True.*in time"):
        sampler.sample(t=1, exact=True)


def test_the_slowest_rate_of_the_nanomagnet():
    early, late = solved("nanomagnet")[1].expectation(lambda x: x[:, 2], t=[2.0, 5.0]).value
    assert np.log(early / late) / 3 == pytest.approx(0.135406, rel=0.05)


def test_error_bars_in_time_are_neither_short_nor_idle():
    scores = []
    for name in ("heat S2", "nanomagnet", "turning field"):
        problem, sampler = solved(name)
        for at, law in problem.solve()[::4]:
            found = sampler.expectation(problem.observe, n_samples=65536, random_state=0, **at)
            scores += list((found.value - law.mean) / found.standard_error)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_error_bars_stay_wide_before_the_first_time_that_is_checked():
    sampler = solved("heat S2")[1]
    found = sampler.expectation(lambda x: x[:, 2], t=0.002, n_samples=8192, random_state=0)
    assert abs(found.value - np.exp(-0.002)) < 4 * found.standard_error
    assert found.standard_error > 0.9 * sampler.report_.error * 0.002


def test_time_zero_is_exact_and_is_approached():
    sampler = solved("heat S2")[1]
    assert np.array_equal(sampler.sample(3, t=0), [NORTH] * 3)
    assert sampler.sample(20_000, t=1e-6)[:, 0].std() == pytest.approx(1e-3, rel=0.1)
    assert sampler.expectation(lambda x: x[:, 2], t=0).value == 1


@pytest.mark.slow
def test_each_kind_of_initial():
    points, steady = unit_vectors(3, 3, 0), solved("S2 k=2")[1]
    kinds = [
        (points, points.mean(0)),
        (lambda n: points[np.arange(n) % 2], points[:2].mean(0)),
        (steady, np.array([1 / np.tanh(2) - 0.5, 0, 0])),
    ]
    for initial, mean in kinds:
        sampler = quick_fit(
            initial=initial, end_time=0.5, training=Training(n_steps=30, pilot_effort=0.3)
        )
        for t in (0.0, 0.31):
            assert sampler.sample(100_000, t=t).mean(0) == pytest.approx(
                np.exp(-t) * mean, abs=0.02
            )
        if initial is points:
            assert np.array_equal(
                np.unique(sampler.sample(99, t=0), axis=0), np.unique(points, axis=0)
            )


@pytest.mark.parametrize(("name", "time"), [("heat S2", 0.6), ("nanomagnet", 2.0)])
def test_the_derivative_in_time(name, time):
    sampler = solved(name)[1]
    expected = -np.exp(-time) if name == "heat S2" else -0.135406 * 0.683326
    t = torch.tensor(time, requires_grad=True)
    through_points = sampler.rsample(100_000, t=t, random_state=0)[:, 2].mean()
    for mean in (through_points, sampler.expectation(lambda x: x[:, 2], t=t, random_state=0).value):
        assert float(torch.autograd.grad(mean, t)[0]) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("t", [None, -0.1, 2.01, np.nan, [0.1, 0.2]])
def test_bad_times(t):
    with pytest.raises(ValueError, match="The time t"):
        solved("heat S2")[1].sample(3, t=t)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end_time": 0}, "end_time"),
        ({"initial": [0, 0, 2]}, "not on the manifold"),
        ({"initial": [0, 1]}, "shaped"),
        ({"initial": "north"}, "uniform"),
        ({"initial": lambda n: [NORTH]}, "must return"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        TransientWANPFSampler(S2, **{"initial": NORTH, "end_time": 1, **arguments}).fit()


@pytest.mark.parametrize(
    "training", [Training(n_steps=3, n_components=1), Training.paper(n_steps=60)]
)
def test_a_starved_fit_warns_and_names_the_time(training):
    problem = TRANSIENT["start-up of shear"]()
    with pytest.warns(ConvergenceWarning, match=" at t = "):
        sampler_for(S2, **problem.arguments, training=training).fit()


def test_the_papers_loss_learns_to_spread():
    sampler = quick_fit(
        initial=NORTH, end_time=1.0, training=Training.paper(n_steps=500, pilot_effort=0.1)
    )
    assert sampler.sample(20_000, t=1.0)[:, 2].mean() == pytest.approx(np.exp(-1), abs=0.15)
