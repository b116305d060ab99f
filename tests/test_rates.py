"""Relaxation rates."""

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.information_geometry.categorical import CategoricalDistributions

from benchmarks.mean_field_problems import RATES

from .helpers import quick_fit, sampler_for, solved


def assert_rates(found, exact):
    gaps = np.abs(found.value - exact)
    assert (gaps < 0.03 * np.abs(exact)).all() and (gaps < 4 * found.standard_error + 1e-9).all()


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
