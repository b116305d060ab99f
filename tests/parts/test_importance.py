"""Weights, log Z and rejection, from generators that were never fitted."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._montecarlo.hmc import HMC
from geomstats_wanpf._montecarlo.rejection import Candidates, Rejection
from geomstats_wanpf._montecarlo.smc import AnnealedImportance, with_gradient_of
from geomstats_wanpf._montecarlo.weights import (
    effective_size,
    flattening_power,
    log_mean,
    tail_index,
)
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.solution.importance_correction import ImportanceCorrection
from geomstats_wanpf._solvers.solution.normalizer import Normalizer

from .tools import NOWHERE, bent_mixture, equation_on

N = 40_000


@pytest.mark.parametrize("index", [0.2, 0.7])
def test_the_tail_index_of_pareto_weights(index):
    assert tail_index(-index * Random(0).uniform(N).log()) == pytest.approx(index, rel=0.12)


def test_flattening_keeps_the_share_that_is_asked_for():
    logs = 5 * Random(0).normal(N)
    # Log-normal weights of spread s keep a share of exp(-s^2).
    assert float(flattening_power(logs, 0.5)) == pytest.approx(math.log(2) ** 0.5 / 5, rel=0.05)
    assert float(effective_size(logs / 10)) / N == pytest.approx(math.exp(-0.25), rel=0.02)
    assert float(flattening_power(logs / 100, 0.5)) == 1


def test_log_z():
    equation = equation_on(log_density=lambda x: 2 * x[:, 2])
    proposal = Proposal(equation, bent_mixture(equation.geometry, 0))
    value, error = Normalizer.refined(proposal, Random(0))(NOWHERE)[0].tolist()
    assert abs(value - math.log(2 * math.pi * math.sinh(2))) < 4 * error < 0.0081


CASES = {
    "smooth": (lambda x: 2 * x[:, 2], stats.truncexpon(4, -1, 0.5), False),
    "wall": (lambda x: (x[:, 2] > 0).double().log(), stats.uniform(-1, 1), True),
    "past the cap": (lambda x: 12 * x[:, 2], stats.truncexpon(24, -1, 1 / 12), False),
}


@pytest.mark.parametrize("name", CASES)
def test_rejection_is_exact_whatever_the_generator(name):
    log_density, law_of_minus_z, rough = CASES[name]
    equation, random = equation_on(log_density=log_density), Random(0)
    mixture = bent_mixture(equation.geometry, 0)
    correction = ImportanceCorrection.measured(equation, mixture, random, rough=rough)
    # A bound that starts too low has to rise as larger weights turn up.
    points = torch.empty(N, 3, dtype=torch.float64)
    replace(correction, log_bound=0.0).fill(points, equation, NOWHERE, random)
    assert stats.kstest(-points[:, 2], law_of_minus_z.cdf).pvalue > 1e-3
    assert len(points.unique(dim=0)) == N


@pytest.mark.parametrize("is_one_law", [True, False])
def test_rejection_wastes_few_candidates(is_one_law):
    """Uniform candidates, for the density (k + 1) x^k on [0, 1] with k = 99, or else 9 too."""
    random = Random(0)
    powers = torch.tensor([99.0, 99.0 if is_one_law else 9.0]).double().repeat(2000)
    n_proposed = []

    def propose(rows):
        x = random.uniform(len(rows), 1)
        log_weights = (powers[rows] + 1).log() + powers[rows] * x[:, 0].log()
        n_proposed.append(len(rows))
        return Candidates(x, log_weights, log_weights.__getitem__)

    points = torch.empty(len(powers), 1, dtype=torch.float64)
    Rejection(math.log(100), math.log(100), is_one_law).fill(points, propose, 2**15, random)
    assert stats.kstest(points[:, 0] ** (powers + 1), stats.uniform.cdf).pvalue > 1e-3
    assert 95 < sum(n_proposed) / len(points) < (110 if is_one_law else 125)


def test_annealing_weighs_two_modes_that_chains_do_not_cross():
    """From the uniform law to two von Mises-Fisher peaks, whose masses are 1 and 3."""
    kappa = 200.0

    def log_density(x):
        return torch.logaddexp(kappa * (x[:, 2] - 1), kappa * (-x[:, 2] - 1) + math.log(3))

    equation, random = equation_on(log_density=log_density), Random(0)
    annealing = AnnealedImportance(
        HMC(equation.geometry, lambda x: equation.log_density_and_slope(x, NOWHERE), random),
        base=with_gradient_of(lambda x: x.new_full((len(x),), -math.log(4 * math.pi))),
        draw=lambda n: equation.geometry.seeds(n, random),
        step_size=0.5,
    )
    law = annealing.forward(equation.geometry.seeds(8000, random))
    log_z, error = log_mean(law.log_weights)
    assert abs(log_z - math.log(4 * 2 * math.pi / kappa)) < 4 * error < 0.08
    assert float(law.weights @ (law.x[:, 2] > 0).double()) == pytest.approx(0.25, abs=0.025)
    assert float(law.weights @ (1 - law.x[:, 2].abs())) == pytest.approx(1 / kappa, rel=0.07)


@pytest.mark.parametrize("is_trained", [True, False])
def test_the_cheap_floor_of_a_proposal_is_below_it_and_near_it(is_trained):
    equation, random = equation_on(), Random(0)
    mixture = bent_mixture(equation.geometry, 0, count=6, width=0.05, bend=0.08 * is_trained)
    proposal = Proposal(equation, mixture)
    points = proposal.points(2000, NOWHERE, random)
    gaps = proposal.log_densities(points.x, NOWHERE)[0] - proposal.log_floors(points, NOWHERE)
    assert gaps.min() > -1e-4
    assert gaps.quantile(0.9) < 0.01
