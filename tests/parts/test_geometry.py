"""One suite for every manifold, judged on exact uniform samples from NumPy and SciPy."""

import numpy as np
import pytest
import torch
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import exact
from benchmarks.spaces import Ellipsoid, Ring, torus
from benchmarks.steady_problems import unit_vectors
from geomstats_wanpf import RetractionError, adapt
from geomstats_wanpf._geometry.backend import to_backend

pytestmark = pytest.mark.both_backends
N = 8000


def spheres(n, *copies):
    return unit_vectors(N * int(np.prod(copies)), n, n).reshape(N, *copies, n)


def frames(n, p):
    return stats.special_ortho_group.rvs(n, N, random_state=0)[:, :, :p]


def preshapes(k, m):
    x = np.random.default_rng(0).normal(size=(N, k, m))
    x -= x.mean(1, keepdims=True)
    return x / np.linalg.norm(x, axis=(1, 2), keepdims=True)


def by_area(surface):
    points, areas = exact.surface_grid(surface.position)
    return points[np.random.default_rng(0).choice(len(points), N, p=areas / areas.sum())]


CLOSED = {
    "S1": (Hypersphere(1), lambda: spheres(2)),
    "S2": (Hypersphere(2), lambda: spheres(3)),
    "S9": (Hypersphere(9), lambda: spheres(10)),
    "T3": (torus(3), lambda: spheres(2, 3)),
    "torus as a product": (ProductManifold([Hypersphere(1)] * 2), lambda: spheres(2, 2)),
    "flat torus": (ProductManifold([Hypersphere(1)] * 2, 1), lambda: spheres(2, 2).reshape(N, 4)),
    "spins": (NFoldManifold(Hypersphere(2), 3), lambda: spheres(3, 3)),
    "S2 x SO3": (
        ProductManifold([Hypersphere(2), SpecialOrthogonal(3)]),
        lambda: np.c_[spheres(3), frames(3, 3).reshape(N, 9)],
    ),
    "SO2": (SpecialOrthogonal(2), lambda: frames(2, 2)),
    "SO3": (SpecialOrthogonal(3), lambda: frames(3, 3)),
    "SO5": (SpecialOrthogonal(5), lambda: frames(5, 5)),
    "Stiefel(3,2)": (Stiefel(3, 2), lambda: frames(3, 2)),
    "Stiefel(5,2)": (Stiefel(5, 2), lambda: frames(5, 2)),
    "Gr(3,1)": (Grassmannian(3, 1), lambda: frames(3, 1) @ frames(3, 1).swapaxes(1, 2)),
    "Gr(4,2)": (Grassmannian(4, 2), lambda: frames(4, 2) @ frames(4, 2).swapaxes(1, 2)),
    "preshapes": (PreShapeSpace(4, 2), lambda: preshapes(4, 2)),
}
ALL = {
    **CLOSED,
    "ellipsoid": (Ellipsoid(), lambda: by_area(Ellipsoid())),
    "ring": (Ring(), lambda: by_area(Ring())),
}


@pytest.fixture(scope="module", params=ALL)
def case(request):
    space, draw = ALL[request.param]
    return space, adapt(space), torch.tensor(draw())


def noise(like, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=like.shape))


def close(a, b, atol):
    return torch.allclose(a, b, rtol=0, atol=atol)


def test_projector(case):
    space, embedding, x = case
    p = embedding.projector(x[:20])
    assert close(p, p.mT, 1e-10) and close(p @ p, p, 1e-10)
    assert (torch.linalg.matrix_rank(p, atol=1e-6) == space.dim).all()


def test_retraction_fixes_points_and_moves_along_tangents(case):
    _, embedding, x = case
    x = x[:20].clone().requires_grad_()
    v = embedding.to_tangent(noise(x), x.detach())
    fixed = embedding.retract(x)
    assert close(fixed, x, 1e-12)
    (gradient,) = torch.autograd.grad((fixed * v).sum(), x)
    assert close(embedding.to_tangent(gradient, x.detach()), v, 1e-5)


def test_retracted_points_belong(case):
    space, embedding, x = case
    moved = embedding.retract(x[:200] + 0.1 * noise(x[:200]))
    assert all(space.belongs(to_backend(moved)))


def test_curvature_is_the_laplacian_of_the_coordinates(case):
    """Along any curve, the normal part of the acceleration is the second fundamental form."""
    _, embedding, x = case
    x, h = x[:5], 1e-3
    axes = embedding.projector(x).reshape(5, -1, *x.shape[1:])
    ends = embedding.retract(x[:, None] + h * axes) + embedding.retract(x[:, None] - h * axes)
    acceleration = (ends - 2 * x[:, None]).sum(1) / h**2
    curvature = embedding.mean_curvature(x)
    assert close(embedding.to_tangent(curvature, x), 0 * x, 1e-7)
    assert close(curvature, acceleration - embedding.to_tangent(acceleration, x), 1e-4)


def weak_form_score(embedding, x):
    """The largest mean of a Laplacian over exact samples, in standard errors."""
    scores = []
    for seed in range(3):
        w = noise(x[0], seed).flatten() / x.flatten(1).norm(dim=1).mean()
        values = embedding.laplacian(lambda y, w=w: torch.cos(y.flatten(1) @ w + 0.3), x)
        scores.append(abs(values.mean() / values.std()) * len(x) ** 0.5)
    return max(scores)


def test_the_weak_form_holds_and_fails_with_the_sign_flipped(case, monkeypatch):
    _, embedding, x = case
    assert weak_form_score(embedding, x[:3000]) < 4
    right = embedding.mean_curvature
    monkeypatch.setattr(embedding, "mean_curvature", lambda y: -right(y))
    assert weak_form_score(embedding, x[:3000]) > 10


def test_tangent_norms_match_the_projector(case):
    _, embedding, x = case
    w = noise(x[:6]).reshape(2, 3, -1)
    p = embedding.projector(x[:8]).unflatten(0, (2, 4))
    found = embedding._tangent_norms(w, x[:8].reshape(2, 4, -1))
    assert close(found, torch.einsum("ski,smij,skj->smk", w, p, w), 1e-10)


def test_the_flow_is_reversible(case):
    _, embedding, x = case
    x = x[:20].flatten(1)
    v = embedding._tangent(0.05 * noise(x), x)
    moved, velocity, _ = embedding._flow(x, v)
    back, returned, _ = embedding._flow(moved, -velocity)
    assert close(moved, x + v, 0.05) and close(back, x, 1e-8) and close(returned, -v, 1e-8)


@pytest.mark.parametrize("name", CLOSED)
def test_fallback_matches_the_closed_form(name):
    space, draw = CLOSED[name]
    x, closed, derived = torch.tensor(draw()[:10]), adapt(space), adapt(space, closed_form=False)
    assert derived._describe() is None
    assert close(derived.mean_curvature(x), closed.mean_curvature(x), 1e-6)
    assert close(derived.projector(x), closed.projector(x), 1e-7)
    gradients = []
    for embedding in (closed, derived):
        y = x.clone().requires_grad_()
        total = embedding.mean_curvature(y) + embedding.to_tangent(noise(x, 1), y)
        gradients.append(closed.to_tangent(torch.autograd.grad((total * noise(x)).sum(), y)[0], x))
    assert close(*gradients, 5e-3)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_curvature_of_an_ellipsoid(scale):
    axes = scale * np.array([3.0, 2.0, 1.0])
    x = axes * unit_vectors(50, 3, 0)
    normal = x / axes**2
    length = np.linalg.norm(normal, axis=1, keepdims=True)
    expected = (
        normal * ((x**2).sum(1, keepdims=True) - (axes**2).sum()) / (axes.prod() * length**2) ** 2
    )
    found = adapt(Ellipsoid(tuple(axes))).mean_curvature(torch.tensor(x))
    assert close(scale * found, torch.tensor(scale * expected), 1e-6)


def test_a_failed_retraction_is_an_error():
    with pytest.raises(RetractionError, match="1 of 2 points.*constraint"):
        adapt(Ellipsoid()).retract(torch.tensor([[3.0, 0.1, 0], [0.0, 0, 0]]))


@given(st.integers(2, 9), st.integers(1, 8), st.integers(0, 1000))
def test_frames_of_any_size(n, p, seed):
    space = Stiefel(n, p) if p < n else SpecialOrthogonal(n)
    embedding = adapt(space)
    x = embedding.retract(embedding.retract(noise(np.empty((4, *space.shape)), seed)))
    assert all(space.belongs(to_backend(x)))
    assert embedding.projector(x[0]).trace() == pytest.approx(space.dim)


@pytest.mark.parametrize(
    ("name", "volume"),
    [
        ("S2", 4 * np.pi),
        ("T3", (2 * np.pi) ** 3),
        ("SO2", 2 * np.pi * 2**0.5),
        ("SO3", 8 * np.pi**2 * 2**1.5),
        ("Stiefel(3,2)", 8 * np.pi**2 * 2**0.5),
        ("Gr(3,1)", 2 * np.pi * 2),
    ],
)
def test_volumes(name, volume):
    assert adapt(ALL[name][0])._log_volume == pytest.approx(np.log(volume))
