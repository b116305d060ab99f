"""Relaxation rates."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy.linalg import eigvalsh_tridiagonal

from benchmarks.mean_field_problems import RATES
from benchmarks.passage_problems import between, mean_time_to_the_right
from geomstats_wanpf import Training

from .helpers import quick_fit, sampler_for, solved


def assert_rates(found, exact):
    gaps = np.abs(found.value - exact)
    assert (gaps < 0.03 * np.abs(exact)).all() and (gaps < 4 * found.standard_error + 1e-9).all()


@pytest.mark.slow
def test_a_high_barrier():
    space, arguments, solve = RATES["nanomagnet, barrier 10"]
    assert solve().real == pytest.approx(0.002882, abs=1e-6)
    assert_rates(sampler_for(space, **arguments).fit().relaxation_rates(), solve().real)


def test_a_circulating_law_has_complex_rates():
    assert_rates(solved("rods Pe=10")[1].relaxation_rates(3), RATES["rods, Pe 10"][2]())


@pytest.mark.both_backends
def test_repeated_rates_with_jumps():
    found = quick_fit(Hypersphere(2), fractional_order=1.0).relaxation_rates(4)
    assert np.allclose(found.value, np.sqrt([2, 2, 2, 6]) / 2)


def test_a_reflecting_boundary():
    """The simplex of two outcomes is a segment, of length the root of 2."""
    sampler = quick_fit(CategoricalDistributions(1), sigma=2**0.5)
    assert_rates(sampler.relaxation_rates(2), np.pi**2 / 2 * np.array([1, 4]))
    with pytest.raises(ValueError, match="lower k"):
        sampler.relaxation_rates(60)


def test_feedback_slows_the_uniform_law():
    """The first harmonic decays at sigma^2 / 2 - K / 2, and the second is left alone."""
    assert_rates(solved("Kuramoto 1.5")[1].relaxation_rates(3), np.array([0.25, 0.25, 4]))


@pytest.mark.slow
def test_a_well_too_light_for_any_draw_has_the_slowest_rate():
    """Its weight is about 1e-10, and the rate is that of leaving it."""

    def log_density(z):
        return 30 * z * z + 12 * z

    coarse = Training(tolerance=0.03)
    sampler = quick_fit(log_density=lambda x: log_density(x[:, 2]), sigma=2**0.5, training=coarse)
    z = np.linspace(-1 + 1e-9, 0.6, 200_001)
    exact = 1 / mean_time_to_the_right(z, log_density(z), 1 - z * z, -1)
    found = sampler.relaxation_rates()
    assert abs(found.value[0] - exact) < 4 * found.standard_error[0] < 0.1 * exact


def test_inertia_gives_the_rates_and_the_modes_of_an_oscillator():
    matrix = np.array([[0, 1], [-4, -0.5]])
    drift = lambda z: z @ torch.tensor(matrix.T)  # noqa: E731
    sampler = quick_fit(Euclidean(2), drift=drift, noise=[[0.0], [1.0]], training=None)
    rate = 0.25 + 1j * np.sqrt(4 - 0.25**2)
    assert_rates(sampler.relaxation_rates(2), np.array([rate, rate.conjugate()]))
    z = sampler.sample(2000)
    mode = sampler.slow_modes(z)[:, 0]
    slope = np.linalg.lstsq(z, mode - mode.mean(), rcond=None)[0]
    assert np.abs(matrix.T @ slope + rate * slope).max() < 0.02 * np.abs(slope).max()
    assert mode.std() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_a_mode_of_hops_crosses_as_the_committor_and_is_followed_by_the_wells_own():
    sampler = sampler_for(Euclidean(1), log_density=lambda x: -20 * (x[:, 0] ** 2 - 1) ** 2).fit()
    x = np.linspace(-1.8, 1.8, 1801)
    log_density = -20 * (x * x - 1) ** 2
    up, down = (np.exp(sign * np.diff(log_density) / 2) / (2 * 0.002**2) for sign in (1, -1))
    exact = eigvalsh_tridiagonal(np.r_[up, 0] + np.r_[0, down], -np.sqrt(up * down))[2:4]
    found = sampler.relaxation_rates(3)
    assert found.value[1:] == pytest.approx(exact, rel=0.03)
    points = np.array([-1, -0.1, 0, 0.1, 1])
    modes = sampler.slow_modes(points[:, None])[:, 0]
    committor = between(x[400:-400], log_density[400:-400], 1.0, points)
    assert modes * np.sign(modes[-1]) == pytest.approx(2 * committor - 1, abs=0.1)
