"""The triangular transport map, its regressions, and steps in a flow's noise."""

import numpy as np
import pytest
import torch
from scipy import stats

from geomstats_wanpf._flows.initialisation.gaussians import gaussians_at
from geomstats_wanpf._flows.initialisation.hierarchy import HierarchyFinder
from geomstats_wanpf._flows.initialisation.links import shift_from_scores
from geomstats_wanpf._flows.initialisation.monomials import (
    MonomialSearch,
    PolynomialBasis,
    linear_map,
)
from geomstats_wanpf._flows.initialisation.scored import Scored
from geomstats_wanpf._flows.initialisation.triangular import Conditioners
from geomstats_wanpf._flows.quantile_map import KNOTS, QuantileMap, quantiles_of
from geomstats_wanpf._flows.triangular import TriangularMap, TriangularWeights
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.exploration.mode_chains import ModeChains
from geomstats_wanpf._solvers.solution.refinement import refine

from .tools import NOWHERE, flat_equation, poses


@pytest.mark.parametrize("edges", [[0, 1, 2, 3, 4, 5], [0, 1, 3, 5]])
def test_the_map_is_inverted_with_its_jacobian(edges):
    random = Random(0)
    factors = torch.tensor([[-1, -1], [-1, 0], [0, 0], [-1, 1], [0, 2], [1, 2]])
    shape = TriangularMap(factors, torch.tensor(edges))
    is_allowed = factors[:, -1] < shape.edges[:-1].repeat_interleave(shape.edges.diff())[:, None]
    row = TriangularWeights(
        root=torch.eye(5) + 0.2 * random.normal(1, 5, 5),
        coefficients=0.2 * random.normal(1, 5, 2, 6) * is_allowed[:, None],
        limits=torch.tensor([-1.5, 2.0]).repeat(1, 5, 1),
        mixing=torch.eye(5) + 0.2 * random.normal(1, 5, 5),
        shapes=0.3 * random.normal(1, 5, 4) - torch.tensor([0, -1, 1, 0]),
        quantiles=(0.05 + 0.2 * random.uniform(1, 3, len(KNOTS))).cumsum(2) - 7,
    ).packed()
    z = 3 * random.normal(1, 5, 12)
    back, log_det = shape.inverse(shape(z, row), row)
    assert torch.allclose(back, z, atol=1e-7)
    jacobians = torch.autograd.functional.jacobian(lambda v: shape(v, row).sum(2), z)[0, :, 0]
    assert torch.allclose(log_det[0], -jacobians.permute(2, 0, 1).slogdet()[1], atol=1e-7)


def test_a_quantile_map_reaches_far_down_an_exponential_tail():
    law, nodes = stats.loggamma(2.0), 2 * np.sinh(np.linspace(-3.9, 3.9, 97))
    with np.errstate(over="ignore"):
        table = torch.tensor(quantiles_of(nodes, law.logpdf(nodes)))
    z = torch.linspace(-5, 3, 33, dtype=torch.float64)
    assert QuantileMap(table)(z).numpy() == pytest.approx(law.ppf(stats.norm.cdf(z)), abs=0.02)


def test_regression_on_scores_finds_a_bend_and_a_funnel():
    def log_density(y):
        gaps = (y[1] - y[0] ** 2 / 2, (y[2] - y[0] * y[1]) / (y[0] / 3).exp())
        return -(y[0] ** 2 + gaps[0] ** 2 + gaps[1] ** 2) / 2 - y[0] / 3

    z = Random(0).normal(3, 1000)
    second = z[0] ** 2 / 2 + z[1]
    y = torch.stack([z[0], second, z[0] * second + (z[0] / 3).exp() * z[2]]).requires_grad_()
    data = Scored(y.detach()[None], torch.autograd.grad(log_density(y).sum(), y)[0][None])
    shape = linear_map(3, y.device)
    for _ in range(3):
        basis = PolynomialBasis(shape, data.points)
        found = Conditioners.fitted(basis, data.scores)
        shape = MonomialSearch().grown(basis, found.standard, 20)
    # Moments of so few points would leave errors of 0.05.
    assert (found.standard.points[0] - z).square().mean().sqrt() < 0.005


def test_only_the_scale_is_a_parent_of_effects_that_the_data_couple():
    """A child that passed for a parent would keep its funnel."""
    coupling = torch.eye(6).double() + 0.5

    def log_density(x):
        effects, log_scale = x[:, :6], x[:, 6]
        prior = effects.square().sum(1) * (-2 * log_scale).exp() / 2 + 6 * log_scale
        return -prior - log_scale**2 / 2 - (effects @ coupling * effects).sum(1) / 8

    equation, random = flat_equation(7, log_density), Random(0)
    x = random.normal(256, 7)
    x[:, :6] *= x[:, 6:].exp().clamp(max=1.5)
    scores = equation.log_density_and_slope(x, NOWHERE)[1]
    link = HierarchyFinder(equation.geometry, random).from_scores(x, scores)
    assert link.parent_rows.tolist() == [6] and len(link.child_rows) == 6


def test_chains_keep_to_a_wide_mode_that_has_a_narrow_one_inside():
    centres = torch.tensor([[0.0] * 4, [0.5] * 4]).double()
    widths = torch.tensor([1.0, 0.3]).double()

    def log_density(x):
        squares = ((x[:, None] - centres) / widths[:, None]).square().sum(2)
        return (-squares / 2 - 4 * widths.log()).logsumexp(1)

    equation = flat_equation(4, log_density)
    fit = gaussians_at(equation.geometry, centres, widths, torch.full_like(widths, 0.5))
    chains = ModeChains(equation, NOWHERE, fit, 1000, Random(0))
    for _ in range(4):
        chains.advance(fit, 1000)
    # Free chains would put half of their points there.
    assert ((chains.points.x[0] - centres[1]).norm(dim=1) < 0.8).double().mean() < 0.05


def test_a_position_follows_its_heading_exactly():
    geometry, arm = poses(1), torch.tensor([2.0, -1.0], dtype=torch.float64)
    x = geometry.seeds(40, Random(0)).requires_grad_()
    pose = geometry.outward(x)[:, 0]
    misfits = pose[:, :2, 2] - pose[:, :2, :2] @ arm
    (scores,) = torch.autograd.grad(-(misfits**2).sum(), x)
    shift = shift_from_scores(geometry, x.detach(), scores)
    rests = shift.inverse(x.detach().T[None])[0, geometry.free].T - misfits
    assert rests.std(0).max() < 1e-5


def test_steps_in_the_noise_of_overlapping_components_reach_the_law():
    """The law is Gumbel's in each coordinate, and the two Gaussians have the wrong weights."""
    equation, random = flat_equation(2, lambda x: -(x + (-x).exp()).sum(1)), Random(0)
    centres = torch.tensor([[0.0, 0.0], [2.0, 1.0]], dtype=torch.float64)
    sizes = torch.tensor([0.6, 1.5], dtype=torch.float64)
    mixture = gaussians_at(equation.geometry, centres, sizes, sizes / sizes.sum())
    x = mixture.draw(10_000, NOWHERE, random)[0]
    assert stats.kstest(x[:, 0], stats.gumbel_r.cdf).statistic > 0.2
    with torch.no_grad():
        refine(x, equation, mixture, NOWHERE, random, n_steps=20, rough=False, mixture=mixture)
    assert max(stats.kstest(column, stats.gumbel_r.cdf).statistic for column in x.T) < 0.018
