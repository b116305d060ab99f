"""The smooth density of a law with a drift, and its probability current."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy import special, stats

from benchmarks.printed_problems import kramers, tilted_circle, tilted_circle_density
from examples import sphere_grid
from geomstats_wanpf import ConvergenceWarning, load

from .helpers import S2, sampler_for, solved


def test_the_current_of_a_tilted_circle_is_the_same_everywhere(tmp_path):
    problem = tilted_circle()
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert "Density: the flow's" in str(sampler.report_)
    sampler.save(tmp_path / "law")
    assert "Density: solved" in str(sampler.report_)

    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    density, flux = tilted_circle_density(angles)
    assert load(tmp_path / "law").log_prob(points) == pytest.approx(np.log(density), abs=0.002)
    tangents = np.column_stack([-points[:, 1], points[:, 0]])
    assert np.asarray(sampler.current(points)) == pytest.approx(flux * tangents, abs=0.005 * flux)
    with pytest.raises(ValueError, match="current needs your drift"):
        load(tmp_path / "law").current(points)


def test_the_current_under_noise_that_depends_on_the_state():
    """The drift is T'/2 - T x / 2 and a turn, so the law is Gaussian and the turn carries it."""

    def turn(x):
        return torch.stack([-x[:, 1], x[:, 0]], 1)

    sampler = sampler_for(
        Euclidean(2),
        drift=lambda x: x.cos() / 2 - (2 + x.sin()) * x / 2 + turn(x),
        noise=lambda x: torch.diag_embed((2 + x.sin()).sqrt()),
        calculus="ito",
    ).fit()
    points = np.array([[0.3, -1.0], [2.0, 1.5], [-3.0, 0.1]])
    density = stats.norm.pdf(points).prod(1)
    assert sampler.log_prob(points) == pytest.approx(np.log(density), abs=0.003)
    exact = density[:, None] * turn(torch.tensor(points)).numpy()
    assert np.asarray(sampler.current(points)) == pytest.approx(exact, rel=0.02)


def test_heat_has_no_hole_opposite_its_start():
    sampler = solved("heat S2")[1]
    degrees = np.arange(20)[:, None]
    z = np.array([-1.0, -0.99, 0.0, 0.8])
    terms = (2 * degrees + 1) * np.exp(-degrees * (degrees + 1) * 1.5 / 2) / (4 * np.pi)
    exact = (terms * special.eval_legendre(degrees, z)).sum(0)
    points = np.column_stack([np.sqrt(1 - z**2), 0 * z, z])
    assert sampler.log_prob(points, t=1.5) == pytest.approx(np.log(exact), abs=0.04)
    # The mass stays one while the flow hands over to the solved density.
    grid = sphere_grid(1000)
    masses = [np.exp(sampler.log_prob(grid, t=t)).mean() for t in np.linspace(0.2, 1, 33)]
    assert 4 * np.pi * np.array(masses) == pytest.approx(1, abs=0.01)
    with pytest.warns(ConvergenceWarning, match="nothing has checked"):
        sampler.current(points, t=0.05)


def test_a_gibbs_law_has_no_current():
    sampler = solved("S2 k=2")[1]
    assert np.array_equal(sampler.current([0.0, 0.6, 0.8]), np.zeros(S2.shape))


def test_draws_of_a_slow_law_follow_its_solved_density_in_any_units(tmp_path):
    problem = kramers(2e-9, 3e-12)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    sampler.save(tmp_path / "law")
    x = np.asarray(load(tmp_path / "law").sample(400_000, random_state=0))[:, 0] / 2e-9
    assert np.mean(np.abs(x) < 0.1) == pytest.approx(0.00397, rel=0.08)
    assert np.mean(x > 0) == pytest.approx(0.5, abs=0.003)
