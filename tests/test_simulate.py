import numpy as np
import pytest
import torch
from scipy import linalg

from benchmarks.moving_problems import TRANSIENT, Moving
from benchmarks.spaces import Ellipsoid, Ring, torus
from benchmarks.steady_problems import PROBLEMS, unit_vectors
from geomstats_wanpf import simulate

from .helpers import NORTH, S2

N = 20_000
NOISE = 4 / N**0.5


def run(problem: Moving, times, **options):
    arguments = {k: v for k, v in problem.arguments.items() if k != "end_time"}
    return simulate(problem.space, times=times, n_paths=N, random_state=0, **arguments, **options)


@pytest.mark.parametrize("name", TRANSIENT)
def test_agrees_with_the_exact_law(name):
    problem = TRANSIENT[name]()
    places, laws = zip(*problem.solve()[::4], strict=True)
    paths = run(problem, [at["t"] for at in places])
    for index, law in enumerate(laws):
        assert law.error(problem.observe(paths[:, index])) < NOISE
    assert problem.space.belongs(paths[:500, -1]).all()


def test_second_order_in_the_step():
    problem = TRANSIENT["nanomagnet"]()
    errors = [abs(run(problem, [2.0], step_size=h)[:, 0, 2].mean() - 0.683326) for h in (0.2, 0.1)]
    assert errors[0] / errors[1] > 2.5


def test_a_derived_sphere_has_no_bias_of_first_order():
    sphere = Ellipsoid((1.0, 1.0, 1.0))
    x = simulate(
        sphere, initial=NORTH, times=[0.5], n_paths=150_000, step_size=1 / 24, random_state=0
    )
    assert x[:, 0, 2].mean() == pytest.approx(np.exp(-0.5), abs=0.003)


def test_fractional_heat_on_a_torus():
    x = simulate(
        torus(2),
        initial=[[1, 0], [1, 0]],
        times=[1.0],
        n_paths=N,
        fractional_order=1.2,
        random_state=0,
    )
    z = x[:, 0, :, 0] + 1j * x[:, 0, :, 1]
    found = [z[:, 0].mean().real, z.prod(1).mean().real]
    assert found == pytest.approx([np.exp(-0.5), np.exp(-0.5 * 2**0.6)], abs=NOISE)


def test_a_tensor_keeps_its_steady_law():
    problem = PROBLEMS["varying diffusion"]()
    x = simulate(
        S2, initial="uniform", times=[2.5], n_paths=5000, random_state=0, **problem.arguments
    )
    assert problem.law.error(problem.observe(x[:, 0])) < 4 / 5000**0.5


def test_a_level_set_relaxes_to_its_area():
    x = simulate(Ring(), initial=[3, 0, 0], times=[10.0], n_paths=2000, random_state=0)[:, 0]
    assert np.hypot(x[:, 0], x[:, 1]).mean() == pytest.approx(2.25, abs=4 * 0.66 / 2000**0.5)


def test_paths_keep_their_starts_and_parameters():
    starts, speeds = unit_vectors(6, 3, 0), np.arange(6.0)

    def drift(x, speed):
        return speed[:, None] * torch.stack([-x[:, 1], x[:, 0], 0 * x[:, 0]], 1)

    paths = simulate(
        S2,
        initial=starts,
        times=[0, 1],
        n_paths=6,
        drift=drift,
        sigma=1e-9,
        parameters={"speed": speeds},
    )
    assert np.array_equal(paths[:, 0], starts)
    turned = (starts[:, 0] + 1j * starts[:, 1]) * np.exp(1j * speeds)
    assert paths[:, 1, 0] + 1j * paths[:, 1, 1] == pytest.approx(turned, abs=1e-3)


def test_noise_so_weak_that_any_step_would_do():
    x = simulate(S2, initial=NORTH, times=[1.0], n_paths=N, sigma=1e-6, random_state=0)
    assert x[:, 0, 0].std() == pytest.approx(1e-6, rel=NOISE)


def test_a_short_pulse_is_not_stepped_over():
    def drift(x, t):
        pulse = torch.exp(-(((t - 6.1) / 0.02) ** 2)) / (0.02 * np.pi**0.5)
        return pulse[:, None] * torch.stack([x[:, 2], 0 * t, -x[:, 0]], 1)

    end = simulate(S2, initial=NORTH, times=[10], drift=drift, sigma=1e-9)[0, 0]
    assert end == pytest.approx([np.sin(1), 0, np.cos(1)], abs=1e-3)


@pytest.mark.parametrize("times", [[], [-1], [2, 1], [np.nan], "soon"])
def test_bad_times(times):
    with pytest.raises(ValueError, match="times"):
        simulate(S2, initial=NORTH, times=times)


def test_the_narrow_core_of_a_law_with_a_heavy_tail():
    """A spin has just switched, and a few stragglers make up nearly all of its variance."""
    t, degree = 4.58, 160
    legendre = np.polynomial.legendre
    z, weights = legendre.leggauss(2 * degree)
    scales = np.sqrt(np.arange(degree) + 1 / 2)
    slopes = legendre.legval(z, legendre.legder(np.diag(scales))).T
    flux = (z - 2)[:, None] * legendre.legvander(z, degree - 1) * scales - slopes / 120
    motion = slopes.T @ (flux * ((1 - z * z) * weights)[:, None])
    cumulative = legendre.legint(linalg.expm(t * motion) @ scales * scales, lbnd=-1)

    equation = {"drift": lambda m: (m[:, 2:] - 2) * m.new_tensor(NORTH), "sigma": 60**-0.5}
    for seed in range(4):
        ends = simulate(S2, **equation, initial=NORTH, times=t, n_paths=40_000, random_state=seed)
        median = np.median(np.asarray(ends)[..., 2])
        assert abs(legendre.legval(median, cumulative) - 1 / 2) < 0.018
