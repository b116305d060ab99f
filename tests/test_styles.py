"""However a law is written, every method that calls it gives the same answer."""

import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from scipy import stats

from geomstats_wanpf import Training, load, simulate

from .helpers import NORTH, S2, quick_fit
from .styles import KAPPA, MU, STYLES, tilt

LAW = stats.vonmises_fisher(MU / KAPPA, KAPPA)
MEAN = KAPPA / np.tanh(KAPPA) - 1
LOOPED = ("one point, branching", "one point, numpy", "items")
THRIFTY = Training(max_evaluations=8000)


def paths(function, n):
    return simulate(S2, initial=NORTH, times=0.1, n_paths=n, log_density=function, random_state=0)


@pytest.mark.parametrize("style", [*STYLES, "compiled"])
def test_every_method(style, tmp_path):
    function = STYLES[style][0] if style in STYLES else torch.compile(tilt, backend="aot_eager")
    sampler = quick_fit(log_density=function, training=THRIFTY)
    x = sampler.sample(1000, exact=True, refine=1, random_state=0)
    assert (x @ MU).mean() == pytest.approx(MEAN, abs=0.12)
    assert sampler.sample(1, refine=1).shape == (1, 3)
    assert sampler.log_prob(x[:3]) == pytest.approx(LAW.logpdf(x[:3]), abs=0.01)
    assert sampler.log_prob(x[0]) == pytest.approx(LAW.logpdf(x[0]), abs=0.01)
    point = torch.tensor(x[0], requires_grad=True)
    sampler.as_distribution().log_prob(point).backward()
    assert np.cross(point.grad - torch.tensor(MU), x[0]) == pytest.approx(0, abs=2e-3)
    for n in (1, 3):
        assert paths(function, n) == pytest.approx(paths(tilt, n), abs=1e-3)
    sampler.save(tmp_path / "law")
    again = load(tmp_path / "law", log_density=function)
    assert again.log_prob(x[0]) == sampler.log_prob(x[0])
    if style not in LOOPED:  # These would take seconds.
        found = sampler.expectation(tilt, n_samples=2048, random_state=0)
        assert found.value == pytest.approx(MEAN, abs=2e-3)


def test_expectation_with_functions_of_one_point():
    sampler = quick_fit(log_density=lambda x: float(np.dot(x, MU)), training=THRIFTY)
    found = sampler.expectation(lambda x: np.outer(x, MU), n_samples=2048, random_state=0)
    assert np.trace(found.value) == pytest.approx(MEAN, abs=1e-3)


@pytest.mark.parametrize("style", ["cdist", "custom autograd"])
def test_the_papers_recipe_needs_no_second_derivative(style):
    paper = Training.paper(n_steps=20, pilot_effort=0.1)
    fits = [quick_fit(log_density=f, training=paper) for f in (STYLES[style][0], tilt)]
    assert fits[0].history_["loss"] == pytest.approx(fits[1].history_["loss"], rel=1e-3)


def test_a_drift_that_switches():
    def drift(t, y):
        if t < 0.5:
            return 3 * torch.stack([-y[:, 1], y[:, 0]], 1)
        return 0 * y

    problem = {"initial": [1.0, 0.0], "drift": drift, "sigma": 0.5, "random_state": 0}
    sampler = quick_fit(Hypersphere(1), end_time=1, training=None, **problem)
    assert any(abs(at["t"] - 0.5) < 1e-6 for at, _ in sampler.report_.checks)
    times = [0.3, 0.48, 0.55, 1.0]
    walked = simulate(Hypersphere(1), times=times, n_paths=50_000, **problem)
    for index, t in enumerate(times):
        expected = np.exp(-t / 8) * np.array([np.cos(3 * min(t, 0.5)), np.sin(3 * min(t, 0.5))])
        assert walked[:, index].mean(0) == pytest.approx(expected, abs=0.004)
        assert sampler.sample(100_000, t=t).mean(0) == pytest.approx(expected, abs=0.004)


def test_jumps_are_named_with_the_drift_form():
    for potential in (lambda x: (4 * x[:, 0]).floor(), lambda x: -x[:, 1].atan2(x[:, 0])):
        with pytest.raises(ValueError, match="potential jumps at.*drift=lambda"):
            simulate(Hypersphere(1), initial=[1, 0], times=1, potential=potential)
    with pytest.raises(ValueError, match="current.*drift=lambda"):
        quick_fit(Hypersphere(1), potential=lambda x: -x[:, 1].atan2(x[:, 0]))


@pytest.mark.parametrize("density", [lambda x: x[:, 0].exp(), lambda x: np.exp(x[0]), LAW.pdf])
def test_an_initial_density_is_named(density):
    with pytest.raises(TypeError, match="is a density.*WANPFSampler"):
        quick_fit(initial=density, end_time=1)


def test_an_initial_distribution_is_named():
    with pytest.raises(TypeError, match="initial=law.rvs"):
        quick_fit(initial=LAW, end_time=1)
