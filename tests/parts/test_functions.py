"""Functions as users write them."""

import math

import numpy as np
import pytest
import torch

from benchmarks.steady_problems import unit_vectors
from geomstats_wanpf import Embedding, WANPFSampler, adapt, from_constraint
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._equation.building import numerical_derivatives
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._montecarlo.sde.time_dependence import time_dependence

from ..helpers import S2
from ..styles import DOUBLE, MU, STYLES
from .tools import NOWHERE, equation_on

POINTS = torch.tensor(unit_vectors(50, 3, 0))


@pytest.mark.parametrize("style", STYLES)
def test_the_drift_and_its_derivative(style):
    function, numerical = STYLES[style]
    built, x = equation_on(log_density=function), POINTS.clone().requires_grad_()
    assert numerical_derivatives(built) == (("log_density",) if numerical else ())
    found, expected = built.drift(x, NOWHERE), (DOUBLE - (x @ DOUBLE)[:, None] * x) / 2
    assert torch.allclose(found, expected, atol=1e-4)
    slopes = [torch.autograd.grad((b * POINTS.roll(1, 0)).sum(), x)[0] for b in (found, expected)]
    assert adapt(S2).to_tangent(slopes[0] - slopes[1], POINTS).abs().max() < 0.05


def test_a_numpy_drift_is_differentiated():
    x = POINTS.clone().requires_grad_()
    found = equation_on(drift=lambda y: np.cross(MU, y)).drift(x, NOWHERE)
    (slope,) = torch.autograd.grad(found[:, 0].sum(), x)
    assert adapt(S2).to_tangent(slope - DOUBLE.new_tensor([0, -2, -1]), POINTS).abs().max() < 1e-6


def test_a_squared_distance_has_no_drift_at_its_centre():
    built = equation_on(potential=lambda x: torch.acos(x[:, 2]) ** 2)
    assert built.drift(DOUBLE.new_tensor([[0, 0, 1]]), NOWHERE).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": 0}, "sigma must be a positive, finite"),
        ({"sigma": -1.0}, "sigma must be a positive, finite"),
        ({"sigma": np.inf}, "sigma must be a positive, finite"),
        ({"sigma": np.nan}, "sigma must be a positive, finite"),
        ({"potential": lambda x: x}, "potential must return shape"),
        ({"log_density": lambda x: x[:, 0].sum()}, "log_density must return shape"),
        ({"log_density": lambda x: x[:, 2] / np.linalg.norm(x)}, "mixes the rows"),
        ({"log_density": lambda x: x @ DOUBLE - (x @ DOUBLE).max()}, "mixes the rows"),
        ({"log_density": lambda x: x[:, 0].sort().values}, "mixes the rows"),
        ({"log_density": lambda x: x[:, 0] + torch.rand(len(x))}, "or is random"),
        ({"drift": lambda x: x - x.mean(0)}, "mixes the rows"),
        ({"drift": torch.nn.BatchNorm1d(3)}, r"eval\(\)"),
        ({"drift": lambda t, x: t * x}, "the time.*TransientWANPFSampler"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"n_jobs": 1.5}, "n_jobs"),
        ({"drift": lambda x: x[:, 0]}, "drift must return shape"),
        ({"log_density": lambda x: x[:, 0].log()}, "log_density returned a non-finite"),
        ({"drift": lambda x: x / 0}, "drift returned a non-finite"),
        ({"potential": lambda x: x[:, 0], "log_density": lambda x: x[:, 0]}, "not both"),
        ({"potential": lambda x, t: t * x[:, 0]}, "'t'.*TransientWANPFSampler"),
        ({"potential": 3}, "potential must be a function"),
        ({"potential": lambda x: None}, "potential returned"),
        ({"training": {"n_steps": 5}}, "must be a Training"),
        ({"random_state": -1}, "random_state"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        WANPFSampler(S2, **arguments).fit()


@pytest.mark.parametrize("max_batch", [1, 2, 3])
@pytest.mark.parametrize("function", [lambda x: 2 * x[2], lambda x: 2 * x[:, 2]])
def test_a_batch_as_long_as_a_point(function, max_batch):
    built = equation_on(log_density=function, budget=Budget(max_batch=max_batch))
    assert torch.equal(built.log_density(POINTS[:3], NOWHERE), 2 * POINTS[:3, 2])


def test_a_function_of_one_point_is_vectorised_where_torch_can():
    calls = []
    built = equation_on(log_density=lambda x: calls.append(1) or 2 * x[2])
    calls.clear()
    built.log_density_and_slope(POINTS, NOWHERE)
    assert len(calls) == 1


def switched(t, x):
    if t < 0.5:
        return 2 * x
    return t * x


IN_TIME = {
    "time first": switched,
    "time last": lambda x, t: switched(t, x),
    "one point": lambda t, y: [(2 if t < 0.5 else t) * y[i] for i in range(3)],
    "math": lambda time, y: y * math.exp(math.log(2 if time < 0.5 else time)),
    "batched": lambda t, x: torch.where(t < 0.5, 2, t)[:, None] * x,
}


@pytest.mark.parametrize("style", IN_TIME)
def test_ways_to_take_the_time(style):
    built = equation_on(box=Box(None, 1.0), drift=IN_TIME[style])
    for n in (1, 3, 50):
        t = DOUBLE.new_tensor([0.9, 0.1, 0.6, 0.1, 0.9] * 10)[:n, None]
        assert torch.allclose(built.force(POINTS[:n], t), torch.where(t < 0.5, 2, t) * POINTS[:n])


def test_a_steady_drift_may_take_a_time_that_it_ignores():
    built = equation_on(drift=lambda t, y: np.cross(MU, y))
    assert np.allclose(built.drift(POINTS, NOWHERE), np.cross(MU, POINTS))


def test_switches_are_located():
    built = equation_on(
        box=Box(None, 1.0),
        drift=lambda t, x: DOUBLE if t < 0.5 else -DOUBLE,
        sigma=lambda t: 1 if t < 0.123 else 2,
    )
    clock = time_dependence(built, POINTS, POINTS[:1, :1].abs())
    assert clock.longest_step(0.0, 1.0, n_steps=8) == 1
    assert np.allclose(clock.switches, [[0.123] * 2, [0.5] * 2], atol=1e-9)


def test_gradients_in_a_parameter_that_is_passed_as_a_number():
    built = equation_on(box=Box({"k": (1, 2)}), log_density=lambda x, k: math.exp(k) * x[:, 0])
    k = DOUBLE.new_tensor([[1.5]]).requires_grad_()
    built.log_density(POINTS, k).sum().backward()
    assert not numerical_derivatives(built)
    assert float(k.grad) == pytest.approx(math.exp(1.5) * float(POINTS[:, 0].sum()), rel=1e-3)


class CutSphere(Embedding):
    def retract(self, v):
        return v / v.norm(dim=-1, keepdim=True)

    def to_tangent(self, v, x):
        return v - (v * x.detach()).sum(-1, keepdim=True) * x


@pytest.mark.parametrize(
    "make",
    [
        lambda: CutSphere((3,), 2),
        lambda: from_constraint(lambda x: torch.cdist(x, 0 * x[:1]) - 1, [0, 0, 1]),
        lambda: from_constraint(lambda x: float(np.dot(x, x)) - 1, [0, 0, 1]),
        lambda: from_constraint(lambda x: x @ x - 1, [0, 0, 1]),
    ],
)
def test_curvature_however_a_space_is_written(make):
    assert torch.allclose(make().mean_curvature(POINTS), -2 * POINTS, atol=1e-3)
