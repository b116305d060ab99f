"""L f of every kind of test function, against autograd on the definition of L."""

import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel

from benchmarks.spaces import Ellipsoid, torus
from geomstats_wanpf import WANPFSampler
from geomstats_wanpf._api.problem import read_space
from geomstats_wanpf._equation.building import build_equation
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.test_functions.basis import Basis

from ..helpers import S2
from .tools import NOWHERE


def drift(x):
    return x.flatten(1).roll(1, 1).sin().reshape(x.shape)


def tensor(x):
    """A positive definite diffusion tensor that varies from point to point."""
    v = x.flatten(1).roll(2, 1).cos()
    return (2 + v[:, :1, None]) * torch.eye(v.shape[1]) + v[:, :, None] * v[:, None]


def gradient(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def by_definition(embedding, f, x, diffusion):
    """(1/2) div(T grad f) + b . grad f, where the divergence is the trace of P D."""
    x = x.clone().requires_grad_()
    p = embedding.projector(embedding._unflatten(x))
    slope = p @ gradient(f(x), x)[:, :, None]
    flux = (p @ diffusion(x) @ slope)[:, :, 0]
    divergence = sum((gradient(flux[:, i], x) * p[:, i]).sum(1) for i in range(x.shape[1]))
    return divergence / 2 + (drift(x) * slope[:, :, 0]).sum(1)


def build_case(space, kind="auto", metric="embedding", **arguments):
    """An equation, test functions for it, and a few points at which to compare."""
    given = {"drift": drift, **arguments}
    equation = build_equation(read_space(space, metric), Box(), torch.device("cpu"), given)
    x = equation.metric.embedding._seeds(400, Random(5))
    basis = Basis.around(
        equation, [x], NOWHERE, Random(0), count=12, kind=kind, dtype=torch.float64
    )
    return equation, basis, x[:4]


def assert_basis_matches(equation, basis, x, diffusion):
    """Compare L f for one random combination f of all the test functions."""
    found = basis(equation.operator(x[None], NOWHERE))[1][0]
    mix = Random(1).normal(found.shape[1])
    expected = by_definition(
        equation.metric.embedding, lambda y: basis.values(y[None])[0] @ mix, x, diffusion
    )
    assert torch.allclose(found @ mix, expected, rtol=1e-4, atol=1e-4)


CASES = [
    (Hypersphere(1), "both"),
    (S2, "both"),
    (Hypersphere(5), "both"),
    (torus(3), "auto"),
    (NFoldManifold(S2, 3), "auto"),
    (SpecialOrthogonal(3), "auto"),
]


@pytest.mark.parametrize(("space", "kind"), CASES)
def test_isotropic(space, kind):
    equation, basis, x = build_case(space, kind, sigma=0.7)
    assert_basis_matches(equation, basis, x, lambda y: 0.49 * torch.eye(y.shape[1], dtype=y.dtype))


@pytest.mark.parametrize(("space", "kind"), CASES)
def test_with_a_tensor(space, kind):
    equation, basis, x = build_case(space, kind, diffusion=tensor)
    assert_basis_matches(equation, basis, x, tensor)


def test_canonical_stiefel_metric():
    def inverse_metric(y):
        frame = y.reshape(-1, 4, 2)
        identity = torch.eye(2, dtype=y.dtype)
        left = torch.eye(4) + frame @ frame.mT
        return torch.einsum("nij,ab->niajb", left, identity).reshape(-1, 8, 8)

    equation, basis, x = build_case(Stiefel(4, 2), metric="space")
    assert_basis_matches(equation, basis, x, inverse_metric)


def test_scaled_metrics():
    circle = Hypersphere(1)
    circle.equip_with_metric(ScalarProductMetric(circle, 2.0))
    space = NFoldManifold(circle, 2)
    space.equip_with_metric(type(space.metric), scales=np.array([1.0, 3.0]))
    equation, basis, x = build_case(space, metric="space")
    assert_basis_matches(equation, basis, x, lambda y: torch.diag(1 / y.new_tensor([2, 2, 6, 6])))


@pytest.mark.parametrize(
    ("space", "arguments", "message"),
    [
        (S2, {"diffusion": lambda x: -torch.eye(3).expand(len(x), 3, 3)}, "semi-definite"),
        (S2, {"diffusion": lambda x: torch.ones(len(x), 3, 3).triu()}, "not symmetric"),
        (S2, {"diffusion": lambda x: x}, r"diffusion must return shape \(\d+, 3, 3\)"),
        (S2, {"diffusion": tensor, "fractional_order": 1.5}, "isotropic"),
        (S2, {"fractional_order": 2.5}, r"\(0, 2\]"),
        (SpecialOrthogonal(3), {"fractional_order": 1.5}, "spheres and tori"),
        (Ellipsoid(), {"metric": "space"}, "Ellipsoid has no metric"),
        (S2, {"metric": "round"}, "'embedding' or 'space'"),
    ],
)
def test_refused_operators(space, arguments, message):
    with pytest.raises(ValueError, match=message):
        WANPFSampler(space, **arguments).fit()


def test_a_metric_with_no_inner_product_is_refused_by_name():
    space = Hypersphere(2)
    space.equip_with_metric(type("OddMetric", (RiemannianMetric,), {}))
    with pytest.raises(ValueError, match="OddMetric"):
        WANPFSampler(space, metric="space").fit()
