import pytest
import torch

from geomstats_wanpf._flows.polynomials import OrthogonalPolynomials
from geomstats_wanpf._random import Random


def test_on_a_sphere_they_are_orthonormal_and_as_many_as_the_harmonics():
    y = torch.nn.functional.normalize(Random(0).normal(2000, 3), dim=1)
    values = OrthogonalPolynomials().raised(y, degree=9, max_count=500)(y)
    assert (values.T @ values / len(y)).numpy() == pytest.approx(torch.eye(100).numpy(), abs=1e-8)


def test_their_derivatives_are_those_of_autograd():
    random = Random(0)
    polynomials = OrthogonalPolynomials().raised(random.normal(500, 2), degree=4, max_count=50)
    y, velocity, root = random.normal(1, 2), random.normal(1, 2), random.normal(1, 2, 2)
    tensor = root @ root.mT
    jets = polynomials.jets(y, tensor, velocity)

    def values(point):
        return polynomials(point[None])[0]

    slopes = torch.func.jacrev(values)(y[0])
    bends = torch.func.jacrev(torch.func.jacrev(values))(y[0])
    assert torch.allclose(jets.gradients[:, 0].T, slopes)
    assert torch.allclose(
        jets.generated[0], (bends * tensor).sum((1, 2)) / 2 + slopes @ velocity[0]
    )
