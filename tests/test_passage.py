"""First passages, absorption and rare regions."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy import special, stats
from sklearn.base import clone

from benchmarks import random_passages
from benchmarks.passage_problems import DECISION, QUESTIONS, decision_cdf, driven_wells
from benchmarks.passages import answered
from geomstats_wanpf import (
    ConvergenceWarning,
    FirstPassage,
    Training,
    load,
    simulate,
)

from .helpers import NORTH, S2, quick_fit, slow

COARSE = Training(tolerance=0.05)
HASTY = Training(tolerance=0.1, pilot_effort=0.1)
LINE = Euclidean(1)
TIMES = np.array([0.2, 0.5, 1, np.inf])


def passage(space=LINE, **arguments):
    return FirstPassage(space, **{"training": COARSE, "random_state": 0, **arguments})


@cache
def decision():
    return passage(**DECISION, drift=torch.ones_like).fit()


def assert_near(estimate, exact, share):
    gaps = np.abs(np.asarray(estimate.value) - exact)
    assert (gaps <= share * np.abs(exact)).all()
    assert (gaps <= 4 * np.asarray(estimate.standard_error) + 1e-9 * np.abs(exact)).all()


def survival_of_decision(t):
    return 1 - decision_cdf(t, 1, 0.8, 2) - decision_cdf(t, -1, 1.2, 2)


@pytest.mark.both_backends
def test_a_decision():
    assert_near(decision().probability("lower", t=TIMES), decision_cdf(TIMES, 1, 0.8, 2), 0.03)
    assert_near(decision().mean_time(), 2 * 0.812994 - 0.8, 0.02)
    t = np.array([0.15, 0.5, 1.5, 4])
    exact = (decision_cdf(t + 1e-5, -1, 1.2, 2) - decision_cdf(t - 1e-5, -1, 1.2, 2)) / 2e-5
    assert np.allclose(decision().log_prob(t, "upper"), np.log(exact), atol=0.12)


def test_the_density_integrates_to_the_probability():
    t = np.linspace(0, 20, 20_001)
    total = np.exp(decision().log_prob(t, "lower")).sum() * t[1]
    assert total == pytest.approx(decision().probability("lower").value, rel=1e-4)


def assert_draws_follow_the_decision(found):
    is_lower = found.names == "lower"
    assert np.allclose(found.points[:, 0], 2 * ~is_lower, atol=1e-6)
    shares = [(is_lower & (found.times <= t)).mean() for t in TIMES]
    assert np.allclose(shares, decision_cdf(TIMES, 1, 0.8, 2), atol=0.012)


def test_draws_are_alike_with_the_functions_and_without(tmp_path):
    decision().save(tmp_path / "file")
    loaded = load(tmp_path / "file")
    assert loaded.mean_time() == decision().mean_time() and loaded.report_ == decision().report_
    for source in (decision(), loaded):
        assert_draws_follow_the_decision(source.sample(20_000, random_state=0))
    with pytest.raises(ValueError, match="needs your drift and absorbing"):
        loaded.mean_time([1.0])
    with pytest.raises(ValueError, match="absorbing"):
        others = {**DECISION["absorbing"], "upper": lambda x: x[:, 0] - 3}
        load(tmp_path / "file", drift=torch.ones_like, absorbing=others)


def test_the_saved_fixture_opens():
    loaded = load(Path(__file__).parent / "fixtures/v3_passage.safetensors")
    assert_near(loaded.probability("lower", t=TIMES), decision_cdf(TIMES, 1, 0.8, 2), 0.06)
    assert_draws_follow_the_decision(loaded.sample(20_000, random_state=0))


def test_the_committor_inside_and_outside_of_the_regions():
    found = decision().probability("lower", start=[[-1.0], [0.3], [2.5]])
    assert_near(found, np.array([1, decision_cdf(np.inf, 1, 0.3, 2)[0], 0]), 0.02)
    assert decision().mean_time([2.5]).value == 0


@pytest.mark.slow
def test_an_end_time_censors_draws_but_not_the_mean_time():
    fitted = clone(decision()).set_params(end_time=0.5, training=HASTY).fit()
    times, points, names = fitted.sample(4000)
    is_alive = np.isinf(times)
    assert is_alive.mean() == pytest.approx(survival_of_decision(0.5)[0], abs=0.03)
    assert np.isnan(points[is_alive]).all() and (names[is_alive] == "").all()
    assert np.exp(fitted.log_prob(np.inf)) == pytest.approx(survival_of_decision(0.5)[0], rel=0.02)
    assert_near(fitted.mean_time(), 2 * 0.812994 - 0.8, 0.03)


@pytest.mark.slow
def test_workers_change_nothing():
    one, two = (passage(**DECISION, training=HASTY, n_jobs=n).fit() for n in (None, 2))
    assert one.mean_time().value == pytest.approx(two.mean_time().value, rel=1e-9)


def test_paths_that_leave_for_good_have_no_mean_time():
    away = passage(absorbing=lambda x: -x[:, 0], initial=[4.0], drift=torch.ones_like).fit()
    assert_near(away.probability(), np.exp(-8), 0.1)
    with pytest.warns(ConvergenceWarning, match="never end"):
        assert away.mean_time().value == np.inf


@pytest.mark.slow
def test_an_empty_region_warns():
    empty = passage(S2, absorbing=lambda x: -2 - x[:, 2], initial=NORTH, training=HASTY)
    with pytest.warns(ConvergenceWarning, match="No path reached"):
        assert not empty.fit().report_.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [3.0]}, "lies in the absorbing region 'upper'"),
        ({"absorbing": lambda x: x[:, 0] > 1}, "level function"),
        ({"absorbing": {}}, "dict of them by name"),
        ({"end_time": -1}, "end_time"),
    ],
)
def test_bad_problems_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        passage(**{**DECISION, **changes}).fit()


def test_bad_questions_are_named():
    with pytest.raises(ValueError, match="name must be one of"):
        decision().probability("left")
    with pytest.raises(ValueError, match="one for each trial"):
        decision().log_prob([1.0, 2.0], ["lower"] * 3)


@pytest.mark.both_backends
def test_stopped_paths_count_crossings_between_their_steps():
    found = simulate(
        **DECISION,
        drift=torch.ones_like,
        times=[1.0],
        n_paths=40_000,
        step_size=0.25,
        random_state=0,
    )
    is_alive = np.isinf(np.asarray(found.times))
    assert is_alive.mean() == pytest.approx(survival_of_decision(1.0)[0], abs=0.008)
    assert np.allclose(np.asarray(found.paths)[found.names == "upper"], 2, atol=1e-6)


def test_paths_may_blow_up_inside_a_region():
    """With little noise, x = tan t reaches 5 at arctan 5, and infinity soon after."""
    ends = {"absorbing": lambda x: x[:, 0] - 5, "initial": [0.0], "times": [3.0], "n_paths": 200}
    found = simulate(LINE, drift=lambda x: 1 + x * x, sigma=0.01, **ends, random_state=0)
    assert found.times.mean() == pytest.approx(np.arctan(5), abs=0.01)


def test_noise_that_vanishes_at_the_edge():
    """Wright and Fisher's neutral allele. Its steps leave a bias, which the error must hold."""
    ends = {"lost": lambda x: -x[:, 0], "fixed": lambda x: x[:, 0] - 1}
    noise = lambda x: (x * (1 - x)).clamp(min=0).sqrt()[..., None]  # noqa: E731
    rough = Training(tolerance=0.1, pilot_effort=0.5)
    found = passage(absorbing=ends, initial=[0.5], noise=noise, calculus="ito", training=rough)
    assert_near(found.fit().mean_time(), 2 * np.log(2), 0.08)


@pytest.mark.parametrize(("height", "name"), [(0.998, "top"), (1.002, "")])
def test_a_swing_that_grazes_a_region_between_two_steps_has_met_it(height, name):
    """The position is sin t, which is 0.985 at the two steps around its top."""
    stopped = simulate(
        Euclidean(2),
        drift=lambda z: torch.stack([z[:, 1], -z[:, 0]], 1),
        noise=[[0.0], [1e-6]],
        absorbing={"top": lambda z: z[:, 0] - height},
        initial=[0.0, 1.0],
        times=2.8,
        step_size=0.35,
        n_paths=4,
    )
    assert set(stopped.names) == {name}


def test_the_survivors_and_their_share(tmp_path):
    arguments = {**DECISION, "drift": torch.ones_like, "end_time": 1.0}
    sampler = quick_fit(**arguments, training=Training(tolerance=0.03, n_steps=2, pilot_effort=0.3))
    assert_near(sampler.survival([0.3, 1.0]), survival_of_decision(np.array([0.3, 1.0])), 0.03)
    x = np.linspace(0, 2, 1001)
    k = np.arange(1, 30)[:, None] * np.pi / 2
    density = np.exp(x) * (np.sin(k * x) * np.sin(0.8 * k) * np.exp(-(k**2) / 2)).sum(0)
    drawn = sampler.sample(20_000, t=1.0)[:, 0]
    assert drawn.min() >= 0 and drawn.max() <= 2
    assert drawn.mean() == pytest.approx(np.average(x, weights=density), abs=0.025)
    sampler.save(tmp_path / "file")
    assert load(tmp_path / "file").survival(0.7) == sampler.survival(0.7)
    assert sampler.survival(0.0).value == 1


def test_an_event_that_no_draw_meets_gets_a_bound():
    sampler = quick_fit(drift=lambda x: x.new_tensor([0, 0, 15]).expand_as(x))
    with pytest.warns(ConvergenceWarning, match=r"use probability\(g\)"):
        found = sampler.expectation(lambda x: (x[:, 2] < 0).double(), n_samples=4096)
    assert found.value == 0 and 1e-4 < found.standard_error < 1e-3


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("escape", 3),
        slow("far_exit", 1),
        ("rising_barrier", 2),
        slow("gaussian_tail", 1),
        slow("far_cap", 0),
        slow("hops", 1),
    ],
)
def test_random_rare_events(kind, seed):
    question = getattr(random_passages, kind)(np.random.default_rng(seed))
    (estimate,) = question.ask(random_state=0, training=Training(tolerance=0.05, pilot_effort=0.5))
    assert_near(estimate, question.exact, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_reference_problems(name):
    question = QUESTIONS[name]()
    values, errors, _, warnings = answered(question, 0)
    assert not warnings
    assert (np.abs(values - question.exact) < 4 * errors).all()
    assert (errors < question.limits * question.exact).all()


@pytest.mark.slow
def test_a_family_is_a_differentiable_likelihood():
    """The score of a trial in the drift v is its displacement less v times its time."""
    drift = lambda x, v: v[:, None] + 0 * x  # noqa: E731
    family = passage(**DECISION, drift=drift, parameters={"v": (-2, 2)}).fit()
    found = family.probability("lower", t=TIMES, parameters={"v": 0.3})
    assert_near(found, decision_cdf(TIMES, 0.3, 0.8, 2), 0.03)
    speeds = torch.linspace(-1.8, 1.8, 500, dtype=torch.float64)
    times, points, names = family.sample(500, parameters={"v": speeds})
    family.log_prob(times, names, parameters={"v": speeds.requires_grad_()}).sum().backward()
    scores = points[:, 0] - 0.8 - speeds.detach().numpy() * times
    assert np.median(np.abs(speeds.grad.numpy() - scores)) < 0.1


@pytest.mark.slow
def test_jumps_overshoot_an_edge():
    """A stable process leaves the interval (-1, 1) after the mean time 1 / Gamma(1 + order)."""
    ends = {"absorbing": lambda x: x[:, 0] ** 2 - 1, "initial": [0.0]}
    fitted = passage(**ends, fractional_order=1.5, sigma=2**0.5).fit()
    assert_near(fitted.mean_time(), 1 / special.gamma(2.5), 0.05)
    assert stats.scoreatpercentile(np.abs(fitted.sample(2000).points), 90) > 1.2


@pytest.mark.slow
def test_driven_wells_get_their_weights():
    equation, z, log_density = driven_wells(2, 17)
    sampler = quick_fit(**equation, training=Training(tolerance=0.04, n_steps=0, pilot_effort=0.25))
    heaviest = sampler.report_.modes[0]
    exact = special.softmax(log_density)[z > 0].sum()
    assert abs(heaviest.weight - exact) < 4 * heaviest.weight_error < 0.08


@pytest.mark.slow
def test_a_price_that_outruns_a_rising_floor():
    fitted = passage(
        drift=lambda x: 0.6 * x,
        noise=lambda x: 0.3 * x[..., None],
        calculus="ito",
        initial=[1.0],
        absorbing=lambda x, t: 0.2 * torch.exp(0.1 * t) - x[:, 0],
        end_time=10.0,
    )
    assert_near(fitted.fit().probability(t=[2.0, 10.0]), np.array([5.688e-9, 8.559e-8]), 0.15)
