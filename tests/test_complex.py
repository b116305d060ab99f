"""Complex spaces: functions, samples, data and files are all complex."""

import pickle
from functools import cache

import geomstats.backend as gs
import numpy as np
import pytest
import torch
from geomstats.geometry.complex_poincare_disk import ComplexPoincareDisk
from geomstats.geometry.hermitian import Hermitian
from geomstats.geometry.hpd_matrices import HPDMatrices
from geomstats.geometry.product_positive_reals_and_poincare_disks import (
    ProductPositiveRealsAndComplexPoincareDisks,
)
from geomstats.geometry.siegel import Siegel
from scipy import special, stats

from benchmarks.spaces import special_unitary
from geomstats_wanpf import (
    FirstPassage,
    TransientWANPFSampler,
    WANPFDensity,
    WANPFEstimator,
    adapt,
    from_constraint,
    load,
    simulate,
)

from .helpers import sampler_for

LINE = Hermitian(1)
MEAN = np.array([1 + 2j, -1j])
COVARIANCE = np.array([[2, 0.5 + 0.5j], [0.5 - 0.5j, 1]])
PRECISION = np.linalg.inv(COVARIANCE)
LOG_Z = np.log(np.pi**2 * 1.5)


def gaussian(z):
    return -(((z - MEAN).conj() @ PRECISION) * (z - MEAN)).sum(-1)


def gaussian_draws(n):
    white = np.random.default_rng(0).normal(size=(n, 2, 2)) @ [1, 1j] / 2**0.5
    return MEAN + white @ np.linalg.cholesky(COVARIANCE).T


@cache
def fitted_gaussian():
    return sampler_for(Hermitian(2), log_density=gaussian, start=MEAN).fit()


@pytest.mark.both_backends
def test_a_complex_gaussian():
    sampler = fitted_gaussian()
    z = np.asarray(sampler.sample(50_000, random_state=0)) - MEAN
    assert np.abs(z.T @ z.conj() / len(z) - COVARIANCE).max() < 0.04
    assert sampler.log_normalizer().value == pytest.approx(LOG_Z, abs=0.005)
    assert sampler.log_prob(list(MEAN)) == pytest.approx(-LOG_Z, abs=0.005)
    mean = sampler.expectation(lambda z: z)
    assert np.allclose(mean.value, MEAN, atol=0.005) and np.isrealobj(
        np.asarray(mean.standard_error)
    )
    assert sampler.expectation(lambda z: z[:, 0] * z[:, 0].conj()).value == pytest.approx(
        7, abs=0.01
    )


def test_gradients_distributions_and_files(tmp_path):
    sampler = fitted_gaussian()
    z = torch.tensor(gaussian_draws(3), requires_grad=True)
    law = sampler.as_distribution()
    (slopes,) = torch.autograd.grad(law.log_prob(z).sum(), z)
    assert np.allclose(slopes, -2 * (gaussian_draws(3) - MEAN) @ PRECISION.T)
    assert law.sample((4, 3)).shape == (4, 3, 2) and law.support.check(z).all()
    assert sampler.rsample(2).dtype == torch.complex128
    bijection = torch.distributions.biject_to(law.support)
    assert torch.allclose(bijection(bijection.inv(z)), z)

    sampler.save(tmp_path / "file")
    again = load(tmp_path / "file", log_density=gaussian)
    assert np.array_equal(again.sample(5, random_state=1), sampler.sample(5, random_state=1))
    assert np.array_equal(again.start, MEAN)


@pytest.mark.parametrize(
    "log_density",
    [lambda z: -(np.abs(z[:, 0] - 1j) ** 2), lambda z: -(abs(complex(z[0]) - 1j) ** 2)],
)
def test_functions_of_numpy_arrays_and_of_one_point(log_density):
    ends = simulate(
        LINE,
        log_density=log_density,
        initial=[0],
        times=1,
        n_paths=500,
        step_size=0.25,
        random_state=0,
    )
    assert abs(ends.mean() - 1j * (1 - np.exp(-1))) < 0.08


def test_a_density_that_is_not_real_is_refused():
    with pytest.raises(TypeError, match="real numbers.*conj"):
        sampler_for(LINE, log_density=lambda z: -(z * z).sum(1)).fit()


@pytest.mark.parametrize("noise", [np.array([[1j]]), lambda z: 1j + 0 * z[..., None]])
def test_a_complex_drift_and_noise(noise):
    ends = simulate(
        LINE,
        drift=lambda z: 0 * z + 2,
        noise=noise,
        calculus="ito",
        initial=[1j],
        times=1,
        n_paths=2000,
        random_state=0,
    )[:, 0, 0]
    assert np.allclose(ends.real, 2) and stats.kstest(ends.imag, "norm", (1,)).pvalue > 0.01


@pytest.mark.slow
def test_a_damped_rotation_in_time(tmp_path):
    def drift(z):
        return (-1 + 3j) * z

    law = TransientWANPFSampler(LINE, drift=drift, initial=[2j], end_time=1.0, random_state=0).fit()
    law.save(tmp_path / "file")
    law = load(tmp_path / "file", drift=drift)
    mean = 2j * np.exp((-1 + 3j) / 2)
    assert abs(law.sample(50_000, t=0.5).mean() - mean) < 0.015
    assert law.current([mean], t=0.5)[0] == pytest.approx(
        drift(mean) / np.pi / (1 - np.exp(-1)), rel=0.1
    )
    assert law.initial[0, 0] == pytest.approx(2j)


@pytest.mark.slow
def test_a_complex_mean_field(tmp_path):
    """The mean m solves m = 1j + m / 2."""
    arguments = {
        "log_density": lambda z, m: -(abs(z[:, 0] - 1j - m / 2) ** 2),
        "means": {"m": lambda z: z[:, 0]},
    }
    sampler_for(LINE, **arguments, guess={"m": 1j}).fit().save(tmp_path / "file")
    assert load(tmp_path / "file", **arguments).means_["m"] == pytest.approx(2j, abs=0.02)


@pytest.mark.slow
def test_the_time_to_leave_a_disc():
    passage = FirstPassage(
        LINE, absorbing=lambda z: abs(z[:, 0]) - 1, initial=[0.6j], random_state=0
    )
    assert passage.fit().mean_time().value == pytest.approx(0.32, rel=0.02)
    assert np.allclose(abs(passage.sample(20).points), 1, atol=0.01)


def test_a_density_and_complex_unknowns_from_data():
    z = gaussian_draws(600)
    density = WANPFDensity(Hermitian(2), max_components=1, random_state=0).fit(z[:300])
    assert abs(np.mean(gaussian(z[300:]).real - LOG_Z - density.score_samples(z[300:]))) < 0.06
    assert np.abs(density.expectation(lambda z: z).value - MEAN).max() < 0.2

    def shifted(z, mean):
        return gaussian(z - mean + MEAN)

    model = WANPFEstimator(Hermitian(2), {"mean": [0j, 0j]}, log_density=shifted).fit(z)
    assert np.allclose(model.parameters_["mean"], z.mean(0), atol=0.02)
    assert np.allclose(model.standard_errors_["mean"], np.sqrt([2 / 600, 1 / 600]), rtol=0.1)
    assert model.report_.labels[:2] == ("mean[0].real", "mean[0].imag")
    assert np.abs(model.sampler_.sample(20_000).mean(0) - z.mean(0)).max() < 0.05


def test_a_complex_rate_from_tracks():
    rate, gap = -1 + 2j, 0.3
    kicks = (
        np.random.default_rng(0).normal(size=(400, 2)) @ [1, 1j] * ((1 - np.exp(-0.6)) / 2) ** 0.5
    )
    track = [0j]
    for kick in kicks:
        track.append(np.exp(rate * gap) * track[-1] + kick)
    model = WANPFEstimator(LINE, {"a": -1 + 0j}, drift=lambda z, a: a[:, None] * z, random_state=0)
    model.fit(np.array(track), times=gap * np.arange(401))
    assert abs(model.parameters_["a"] - rate) < 2.5 * model.standard_errors_["a"] < 0.5


@pytest.mark.both_backends
@pytest.mark.parametrize(
    "space, dim",
    [
        (HPDMatrices(3), 9),
        (ComplexPoincareDisk(), 2),
        (Siegel(2), 8),
        (Siegel(2, symmetric=True), 6),
        (ProductPositiveRealsAndComplexPoincareDisks(2), 3),
    ],
)
def test_noise_follows_the_spaces_own_metric(space, dim):
    start = adapt(space).retract(
        0.4 * torch.ones(space.shape).cdouble() / space.shape[-1] + 0.1 * torch.eye(space.shape[-1])
    )
    start = gs.array(start.numpy())
    ends = simulate(
        space,
        initial=start,
        times=1e-3,
        n_paths=1500,
        step_size=1e-3,
        metric="space",
        random_state=0,
    )[:, 0]
    squares = space.metric.inner_product(ends - start, ends - start, start)
    assert np.asarray(squares).real.mean() == pytest.approx(dim * 1e-3, rel=0.06)
    assert gs.all(space.belongs(ends[:50]))


def test_a_few_steps_of_heat_on_complex_covariances():
    """In the traceless part, which is hyperbolic 3-space, E cosh(r / sqrt(2)) = exp(3 t / 4)."""
    ends = simulate(
        HPDMatrices(2),
        initial=np.eye(2),
        times=1,
        n_paths=20_000,
        step_size=0.25,
        metric="space",
        random_state=0,
    )[:, 0]
    logs = np.log(np.linalg.eigvalsh(ends))
    assert np.cosh(np.diff(logs) / 2).mean() == pytest.approx(np.exp(3 / 4), rel=0.015)
    assert logs.sum(1).var() == pytest.approx(2, rel=0.03)


def test_the_special_unitary_group_of_a_constraint():
    """SU(2) is a 3-sphere of radius sqrt(2), and tr U is twice the cosine of its angle."""
    group = pickle.loads(pickle.dumps(special_unitary(2)))
    sampler = sampler_for(group, log_density=lambda u: 2 * (u[:, 0, 0] + u[:, 1, 1])).fit()
    u = sampler.sample(50_000, random_state=0)
    assert np.allclose(np.linalg.det(u), 1)
    assert u[:, 0, 0].mean() == pytest.approx(special.iv(2, 4) / special.iv(1, 4), abs=0.008)
    log_z = np.log(2**1.5 * np.pi**2 * special.iv(1, 4))
    assert sampler.log_normalizer().value == pytest.approx(log_z, abs=0.005)


def test_heat_on_su3_decays_by_its_casimir():
    ends = simulate(special_unitary(3), initial=np.eye(3), times=0.5, n_paths=5000, random_state=0)
    assert np.abs(ends[:, 0].mean(0) - np.exp(-2 / 3) * np.eye(3)).max() < 0.02


def test_a_complex_constraint_with_no_closed_form():
    """The curve z w = 1 is a complex one, so it is minimal."""
    curve = from_constraint(lambda x: x[:, 0] * x[:, 1] - 1, [1j, -1j])
    x = curve.retract(torch.tensor([1 + 1j, 0.4 - 0.3j], dtype=torch.complex128))
    assert (curve.dim, complex(x.prod())) == (2, pytest.approx(1))
    assert curve.mean_curvature(x).abs().max() < 1e-6
