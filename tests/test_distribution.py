"""Second derivatives of log_prob, and what Pyro needs of a distribution."""

from functools import cache

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.information_geometry.multinomial import MultinomialDistributions
from torch.autograd.functional import hessian, hvp, jacobian
from torch.distributions import biject_to

from geomstats_wanpf import Training

from .helpers import S2, quick_fit

BRIEF = Training(n_steps=0, pilot_effort=0.1, max_evaluations=3000)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def quartic(x):
    return -((x**4).sum(1) + x[:, 0] * x[:, 1]) / 2


def test_the_hessian_of_a_numpy_density():
    sampler = quick_fit(Euclidean(2), log_density=lambda x: quartic(np.asarray(x)), training=BRIEF)
    log_prob = sampler.as_distribution().log_prob
    x, v = tensor([0.5, -1.0]), tensor([2.0, 1.0])
    exact = tensor([[-1.5, -0.5], [-0.5, -6.0]])
    assert torch.allclose(hessian(log_prob, x), exact, atol=1e-4)
    assert torch.allclose(hvp(log_prob, x, v)[1], exact @ v, atol=1e-4)
    with pytest.raises(NotImplementedError, match="third derivative"):
        jacobian(lambda y: hessian(log_prob, y, create_graph=True), x)


def test_second_derivatives_along_a_sphere_and_in_a_parameter():
    """The law is exp(k**2 x_1), given by a NumPy potential and a sigma that is a function."""
    family = quick_fit(
        S2,
        potential=lambda x, k: -np.asarray(k * x[:, 0]),
        sigma=lambda k: (2 / k) ** 0.5,
        parameters={"k": (1, 2)},
        training=BRIEF,
    )

    def log_ratio(both):
        angle, k = both
        points = torch.stack([angle.cos(), angle.sin(), 0 * angle]), tensor([0, 0, 1])
        return family.log_prob(torch.stack(points), parameters={"k": k}) @ tensor([1, -1])

    for both in (tensor([0.7, 1.5]), tensor([2.0, 2.0])):
        exact = hessian(lambda both: both[1] ** 2 * both[0].cos(), both)
        assert torch.allclose(hessian(log_ratio, both), exact, atol=5e-3)


@pytest.mark.slow
def test_the_hessian_of_a_flow_on_matrix_logarithms():
    heat = quick_fit(
        SPDMatrices(2), metric="space", initial=np.eye(2), end_time=0.2, training=BRIEF
    )

    def along_a_line(s):
        return heat.log_prob(tensor([[1.2, 0.1], [0.1, 0.8]]) + s * tensor([[1, 2], [2, 0]]), t=0.2)

    below, here, above = (along_a_line(s) for s in (-0.02, 0, 0.02))
    expected = (above - 2 * here + below) / 0.02**2
    assert hessian(along_a_line, tensor(0.0)) == pytest.approx(expected, rel=0.02)


def wishart(x):
    return torch.logdet(x) - (x[:, 0, 0] + x[:, 1, 1])


#: A space, a law on it, and which entries of a flat point are independent.
OPEN_SETS = {
    "flat": (Euclidean(2), {"log_density": quartic}, [0, 1]),
    "covariances": (SPDMatrices(2), {"log_density": wishart}, [0, 1, 3]),
    "simplex": (MultinomialDistributions(2, 1), {"log_density": lambda x: x[:, 0]}, [0, 1]),
    "reflected": (MultinomialDistributions(1, 1), {"initial": [0.5, 0.5], "end_time": 0.01}, [0]),
}


@cache
def law_on(name):
    space, arguments, _ = OPEN_SETS[name]
    at = {"t": 0.01} if "initial" in arguments else {}
    return quick_fit(space, training=BRIEF, **arguments).as_distribution(**at)


@pytest.mark.parametrize("name", OPEN_SETS)
def test_the_support_has_a_bijection(name):
    law, entries = law_on(name), OPEN_SETS[name][2]
    onto = biject_to(law.support)
    z = torch.linspace(-1, 0.5, 6 * len(entries), dtype=torch.float64).reshape(2, 3, -1)
    x = onto(z)
    assert x.shape == (2, 3, *law.event_shape) and law.support.check(x).all()
    assert torch.allclose(onto.inv(x), z)
    volume = jacobian(lambda y: onto(y).flatten()[entries], z[0, 0]).slogdet()[1]
    assert torch.isclose(onto.log_abs_det_jacobian(z, x)[0, 0], volume)
    # A diverging trajectory must be rejected, and must not raise.
    lost = torch.full_like(z, torch.nan if name == "flat" else 1e4)
    assert (law.log_prob(onto(lost)) + onto.log_abs_det_jacobian(lost, None)).isneginf().all()


def test_a_sphere_says_that_it_has_no_bijection():
    with pytest.raises(NotImplementedError, match="compact"):
        biject_to(quick_fit(training=BRIEF).as_distribution().support)


def in_pyro():
    """A test in test_programs.py runs this, in the process that it starts for Pyro."""
    import pyro
    from pyro.infer import MCMC, NUTS, TraceGraph_ELBO

    pyro.set_rng_seed(0)
    # With right gradients, nearly every trajectory of such short steps moves.
    kernel = NUTS(
        lambda: pyro.sample("x", law_on("covariances")),
        step_size=0.2,
        adapt_step_size=False,
        max_tree_depth=3,
    )
    chain = MCMC(kernel, 30, 0, disable_progbar=True)
    chain.run()
    x = chain.get_samples()["x"]
    assert x.shape == (30, 2, 2) and len(x.unique(dim=0)) > 15 and x.det().min() > 0

    # The score-function gradient for a coin is right only if it counts the law's term.
    law = law_on("flat")
    points = tensor([[0.0, 0.0], [2.0, 0.0]])
    coins = []

    def model():
        coin = pyro.sample("coin", pyro.distributions.Bernoulli(tensor(0.5)))
        pyro.sample("x", law, obs=points[0] + coin * points[1])

    def guide():
        logit = pyro.param("logit", tensor(0.0))
        coins.append(int(pyro.sample("coin", pyro.distributions.Bernoulli(logits=logit))))

    TraceGraph_ELBO().loss_and_grads(model, guide)
    expected = -(coins[0] - 0.5) * law.log_prob(points[coins[0]])
    assert torch.isclose(pyro.param("logit").grad, expected)
