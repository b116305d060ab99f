"""The parts of the weighted ensemble, and of the chains between its cells and between wells."""

import numpy as np
import pytest
import torch
from scipy import stats

from geomstats_wanpf._montecarlo.rare.cell_chain import stationary
from geomstats_wanpf._montecarlo.rare.ensemble import StratifiedIncrements
from geomstats_wanpf._montecarlo.rare.guides import rarities
from geomstats_wanpf._montecarlo.rare.shrinkage import Shrinkage
from geomstats_wanpf._montecarlo.sde.stopping import _bridge_times
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.time_law import TimeLaw
from geomstats_wanpf._solvers.wells.hopping import Hopping, closed_classes


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture
def random():
    return Random(0, torch.device("cpu"))


def test_a_stationary_law_keeps_the_digits_of_its_least_weight():
    rates = torch.diag(tensor([1e-20] * 5), 1) + torch.diag(tensor([1.0] * 5), -1)
    assert stationary(rates).numpy() == pytest.approx(1e-20 ** np.arange(6), rel=1e-12, abs=0)


@pytest.mark.parametrize("tilt", [0.0, 2.5])
def test_stratified_and_tilted_noise_is_brownian_under_its_weights(tilt, random):
    n, n_steps = 100_000, 4
    directions = tensor([[3.0, 4.0]]).expand(n, 2)
    increments = StratifiedIncrements(directions, 0 * directions[:, :1] + tilt, 2, n_steps, random)
    steps = torch.cat([increments.normal(directions.clone(), 2) for _ in range(n_steps)], 1)
    weights = increments.ratios / n
    assert ((weights[:, None] * steps).T @ steps - torch.eye(2 * n_steps)).abs().max() < 0.03
    far = steps.unflatten(1, (n_steps, 2)).sum(1) @ tensor([0.3, 0.4]) > 2.5
    assert float(weights @ far.double()) == pytest.approx(stats.norm.sf(2.5), rel=0.01)


def test_rarities_are_logs_of_the_weight_above():
    found = rarities(tensor([[2.0], [0.0], [1.0], [1.0]]), tensor([0.01, 0.9, 0.05, 0.04]))
    assert found[:, 0].numpy() == pytest.approx(-np.log([0.01, 1, 0.1, 0.1]))


@pytest.mark.parametrize("end", [-0.3, 0.8])
def test_a_bridge_first_touches_zero_when_it_should(end, random):
    """The density is that of a first passage, times that of going on from zero to the end."""
    ones = tensor(1.0).expand(50_000)
    drawn = _bridge_times(-0.5 * ones, end * ones, abs(end) * ones, random)
    s = (np.arange(4000) + 1 / 2) / 4000
    density = stats.levy.pdf(s, scale=0.25) * stats.norm.pdf(end, scale=np.sqrt(1 - s))
    cumulative = np.cumsum(density) / density.sum()
    assert stats.kstest(drawn, lambda x: np.interp(x, s, cumulative)).statistic < 0.01


def test_a_time_law_follows_its_table_and_inverts():
    exact = stats.invgauss(0.7)
    t = np.geomspace(0.03, 8, 400)
    odds = tensor(exact.logcdf(t) - exact.logsf(t))
    law = TimeLaw.through(tensor(t).log(), odds, 0 * odds)
    between = tensor([0.051, 0.33, 1.7, 6.1])
    assert law.log_density(between).numpy() == pytest.approx(exact.logpdf(between), abs=0.03)
    medians = law.log_times_at(tensor([0.0])).exp()
    assert float(medians) == pytest.approx(exact.median(), rel=0.002)


def test_the_density_of_a_time_is_far_smoother_than_its_draws_and_keeps_a_true_jump():
    """The hazard is 1 until t = 1, and then 4."""
    n = 100_000
    waits = np.random.default_rng(0).exponential(size=n)
    drawn = np.sort(np.where(waits < 1, waits, 1 + (waits - 1) / 4))
    t = np.geomspace(0.01, 2, 600)
    ended = np.searchsorted(drawn, t) / n
    errors = tensor((n * ended * (1 - ended)) ** -0.5)
    law = TimeLaw.through(tensor(t).log(), tensor(ended).logit(), errors)
    early = np.linspace(0.05, 0.7, 50)
    assert np.std(law.log_density(tensor(early)).numpy() + early) < 0.015
    around = law.log_density(tensor([0.9, 1.1])).numpy()
    assert around == pytest.approx([-0.9, np.log(4) - 1.4], abs=0.1)


def test_shrinkage_drops_what_two_estimates_disagree_on(random):
    """The second kind of feature is noise, and the last feature is constant."""
    ones = torch.ones(4000, 1)
    table = torch.cat([ones, random.normal(4000, 44).float() + 1, 0.1 * ones], 1)
    truth = torch.zeros(46, 1)
    truth[:5] = truth[25:45] = 1.0
    pair = truth + 0.02 * random.normal(2, 46, 1).float()
    pair[:, 5:25] += 0.3 * random.normal(2, 20, 1).float()
    shrunk = Shrinkage(table, list(torch.arange(1, 46).split([4, 20, 21])))(pair)
    before, after = ((table @ (own.mean(0) - truth)).std() for own in (pair, shrunk))
    assert after < before / 2
    assert torch.allclose((table @ shrunk).mean(1), (table @ pair).mean(1), atol=1e-3)


def test_hops_on_scales_that_float64_cannot_join():
    """Two wells exchange quickly, and together they seldom reach a third."""
    fluxes = tensor([[0, 2, 0], [1, 0, 3e-40], [0, 5e-40, 0]]).expand(2, 3, 3)
    hopping = Hopping(fluxes, torch.eye(3).double().expand(2, 3, 3))
    rates, _, modes = hopping.spectrum()
    assert rates.real.numpy() == pytest.approx([2 / 3 * 3e-40 + 5e-40, 3], rel=1e-9, abs=0)
    assert hopping.weights()[0].numpy() == pytest.approx(np.array([1, 2, 1.2]) / 4.2)
    assert complex(modes[0, 0]) == pytest.approx(complex(modes[1, 0]))


def test_closed_classes_are_those_with_no_way_out():
    links = torch.tensor([[0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 0, 1], [0, 0, 0, 0]]).bool()
    assert sorted(closed_classes(links)) == [[0, 1], [3]]
    assert closed_classes(links | links.T) == []
