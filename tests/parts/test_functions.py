"""Functions as users write them."""

import numpy as np
import pytest
import torch

from benchmarks.steady_problems import unit_vectors
from geomstats_wanpf import WANPFSampler, adapt

from ..helpers import S2
from .tools import NOWHERE, equation_on

MU = np.array([0.5, -1.0, 2.0])
DOUBLE, SINGLE = torch.tensor(MU), torch.tensor(MU, dtype=torch.float32)
POINTS = torch.tensor(unit_vectors(50, 3, 0))


def layer(dtype):
    module = torch.nn.Linear(3, 1, dtype=dtype)
    module.weight.data[0] = DOUBLE
    return module


# Each is mu . x on the sphere, up to a constant; True marks a numerical derivative.
STYLES = {
    "float64 tensor": (lambda x: x @ DOUBLE, False),
    "float32 tensor": (lambda x: x @ SINGLE, False),
    "cast to float32": (lambda x: x.float() @ SINGLE, False),
    "array on the right": (lambda x: x @ MU, False),
    "array on the left": (lambda x: (MU * x).sum(-1), False),
    "float32 module": (layer(torch.float32), False),
    "float64 module": (layer(torch.float64), False),
    "distribution": (torch.distributions.MultivariateNormal(SINGLE, torch.eye(3)).log_prob, False),
    "in place": (lambda x: x.mul_(DOUBLE).sum(1), False),
    "numpy": (lambda x: np.einsum("ni,i->n", x, MU), True),
    "numpy method": (lambda x: x.dot(MU), True),
    "to numpy": (lambda x: x.numpy() @ MU, True),
    "detached": (lambda x: x.detach() @ DOUBLE, True),
    "partly detached": (lambda x: x @ DOUBLE / 2 + x.detach() @ DOUBLE / 2, True),
    "items": (lambda x: torch.tensor([(p @ DOUBLE).item() for p in x]), True),
}


@pytest.mark.parametrize("style", STYLES)
def test_the_drift_and_its_derivative(style):
    function, numerical = STYLES[style]
    built, x = equation_on(log_density=function), POINTS.clone().requires_grad_()
    assert built.numerical_derivatives == (("log_density",) if numerical else ())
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
        ({"potential": lambda x: x[0]}, "potential must return shape"),
        ({"log_density": lambda x: x.sum()}, "log_density must return shape"),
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
