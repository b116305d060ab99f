"""Lattices, rings and interacting particles."""

import pickle
from functools import reduce

import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from scipy import special

from benchmarks.coupled_problems import ring, spherical_gas
from benchmarks.exact import midpoints
from benchmarks.phase_problems import pinned_phase
from benchmarks.spaces import torus
from geomstats_wanpf import ConvergenceWarning, NotGibbsError, Training, load, plot, simulate
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.chain_fit import ChainSolver
from geomstats_wanpf._solvers.emulation.training import EmulatorTrainer
from geomstats_wanpf._solvers.methods.autoregressive import AutoregressiveSolver

from .helpers import assert_follows, quick_fit, sampler_for, solved
from .parts.tools import equation_on


@pytest.mark.parametrize(
    "name", ["U(1) 4x4", "ring of 64, frozen", "turning ring", "four angles", "8 rotations"]
)
def test_the_generator_alone(name):
    problem, sampler = solved(name)
    assert_follows(problem, sampler, n=40_000)
    suffix = "-drift" if "drift" in problem.arguments else ""
    assert sampler.report_.method == "autoregressive" + suffix
    assert not sampler.report_.corrected and len(sampler.report_.modes) == 1


@pytest.mark.both_backends
def test_every_method(tmp_path):
    problem, sampler = solved("four angles")
    x = sampler.sample(50, random_state=0)
    assert all(problem.space.belongs(x))
    assert sampler.log_normalizer_ == pytest.approx(problem.log_z(), abs=0.008)
    for options in ({"exact": True}, {"refine": 1}):
        assert_follows(problem, sampler, n=40_000, **options)
    found = sampler.expectation(lambda y: y.sum(1).square().sum(1) / 16, random_state=0)
    assert abs(found.value - problem.law.mean[0]) < 4 * found.standard_error < 0.004
    sampler.save(tmp_path / "law")
    assert np.array_equal(load(tmp_path / "law").sample(50, random_state=0), x)
    ends = simulate(problem.space, initial=sampler, times=0.1, n_paths=50, random_state=0)
    assert ends.shape == (50, 1, 4, 2) and len(np.ravel(plot.diagnostics(sampler)))


def test_a_driven_ring_has_a_density_but_no_normaliser():
    still, (_, sampler) = ring(16, 3.0), solved("turning ring")
    x = sampler.sample(20, exact=True, random_state=0)
    exact = still.arguments["log_density"](torch.as_tensor(x)).numpy() - still.log_z()
    assert np.allclose(sampler.log_prob(x), exact, atol=0.05)
    with pytest.raises(NotGibbsError):
        sampler.log_normalizer()


@pytest.mark.slow
def test_singular_repulsion_takes_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(EmulatorTrainer, "n_steps", 20)  # No amount of training would follow it.
    problem = spherical_gas(8)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    report = sampler.report_
    assert report.method == "autoregressive"
    assert report.n_corrections and report.raw_error > 1 and "chain of its own" in str(report)
    x = sampler.sample(10_000, random_state=0)
    assert problem.law.error(problem.observe(x)) < 0.04
    # Any two particles are alike, and by the sum rule have this mean product.
    assert np.allclose((x[:, :1] * x[:, 1:]).sum(2).mean(0), -1 / 9, atol=0.022)
    found = sampler.log_normalizer()
    assert abs(found.value - problem.log_z()) < 4 * found.standard_error < 0.12
    sampler.save(tmp_path / "law")
    for twin in (load(tmp_path / "law", **problem.arguments), pickle.loads(pickle.dumps(sampler))):
        assert np.array_equal(*(s.sample(9, random_state=1) for s in (sampler, twin)))
    with pytest.warns(ConvergenceWarning, match=r"error of [01]\.\d+ standard.*log_density"):
        assert problem.space.belongs(load(tmp_path / "law").sample(9)).all()


def test_a_numpy_ring_in_a_field():
    def log_density(x):
        x = np.asarray(x)
        return 2 * (x * np.roll(x, 1, 1)).sum((1, 2)) + 0.3 * x[..., 0].sum(1)

    angles = midpoints(0, 2 * np.pi, 64)
    transfer = np.exp(2 * np.cos(angles[:, None] - angles) + 0.3 * np.cos(angles))
    masses = np.linalg.matrix_power(transfer, 12).diagonal()
    sampler = sampler_for(torus(12), log_density=log_density).fit()
    found = sampler.expectation(lambda x: x[..., 0].mean(1), n_samples=16384, random_state=0)
    assert (
        abs(found.value - masses @ np.cos(angles) / masses.sum()) < 4 * found.standard_error < 0.02
    )


def test_a_law_of_terms_is_corrected_without_its_function(tmp_path):
    def log_density(x):
        spins = x.reshape(-1, 4, 4, 2)
        return 7 + (spins * (spins.roll(1, 1) + spins.roll(1, 2))).sum((1, 2, 3))

    sampler = sampler_for(torus(16), log_density=log_density).fit()
    assert sampler.report_.corrected and sampler.report_.raw_error > 0.03
    sampler.save(tmp_path / "law")
    twins = (sampler, load(tmp_path / "law"))
    assert np.allclose(*(twin.sample(200, random_state=1) for twin in twins))


def test_training_makes_a_chain_in_a_field_nearly_exact():
    def shares(n_steps):
        def log_density(x):
            return 2 * (x[:, 1:] * x[:, :-1]).sum((1, 2)) + x[..., 2].sum(1)

        space, training = NFoldManifold(Hypersphere(2), 24), Training(n_steps=n_steps)
        return sampler_for(space, log_density=log_density, training=training).fit().report_

    assert shares(0).effective_share < 0.5 < 0.9 < shares(50).effective_share


def test_hard_rods():
    def log_density(x):
        first, second = torch.triu_indices(10, 10, 1)
        return ((x @ x.mT)[:, first, second] < np.cos(0.1)).all(1).double().log()

    sampler = sampler_for(torus(10), log_density=log_density).fit()
    for exact in (None, False):
        assert not log_density(torch.as_tensor(sampler.sample(2000, exact=exact))).any()
    log_z = np.log(2 * np.pi) + 9 * np.log(2 * np.pi - 1)
    assert sampler.report_.rough and sampler.log_normalizer_ == pytest.approx(log_z, abs=0.01)


def test_sectors_that_nothing_weighs_draw_a_warning():
    def drift(x):
        turned = torch.stack([-x[..., 1], x[..., 0]], -1)
        return 12 * x.roll(1, 1) + 11 * x.roll(-1, 1) + turned * x[..., :1]

    with pytest.warns(ConvergenceWarning, match="sectors.*winding numbers"):
        sampler_for(torus(32), drift=drift).fit()


@pytest.mark.slow
def test_the_integrator_corrects_a_driven_law(tmp_path):
    """Tilted washboards that do not interact, so each has its own exact law."""

    def drift(x):
        return torch.stack([-x[..., 1], x[..., 0]], -1) * (1 - x[..., 1:])

    sampler = sampler_for(torus(9), drift=drift, sigma=2**0.5).fit()
    assert sampler.report_.method == "autoregressive-drift"
    assert sampler.report_.corrected and sampler.report_.n_corrections
    ratio = special.iv(1, 1.0) / special.iv(0, 1.0)
    angles = midpoints(0, 2 * np.pi, 400)
    ahead = angles[:, None] + angles
    masses = np.exp(np.cos(angles)) * np.exp(-angles - np.cos(ahead)).sum(1)
    exact = masses @ np.stack([np.cos(angles), np.sin(angles)], 1) / masses.sum()
    assert abs(exact[0] - ratio) > 0.1
    assert np.allclose(sampler.sample(4000, random_state=0).mean((0, 1)), exact, atol=0.015)
    with pytest.warns(ConvergenceWarning, match="raw draws"):
        sampler.log_prob(sampler.sample(2))
    sampler.save(tmp_path / "law")
    x = load(tmp_path / "law").sample(4000, random_state=0)
    assert np.allclose(x.mean((0, 1)), exact, atol=0.015)


def test_a_small_box_falls_to_the_mixture():
    def log_density(x):
        return (x[..., 0] > 0.2).all(1).double().log() + 30 * x[..., 0].sum(1)

    sampler = quick_fit(torus(9), log_density=log_density)
    assert sampler.report_.method == "gibbs"
    assert sampler.sample(500)[..., 0].min() > 0.2 and sampler.report_.effective_share > 0.5


@pytest.mark.slow
def test_annealing_vouches_for_sectors_that_chains_do_not_cross(monkeypatch):
    """A ring whose bonds are no von Mises-Fisher terms, so stiff that it keeps its winding."""
    # Rejection would just do for so short a ring, at about 200 attempts a draw.
    monkeypatch.setattr(AutoregressiveSolver, "bearable_attempts", 32)

    def bond(cosine):
        return 2 * cosine + 6 * cosine**3

    def log_density(x):
        return bond((x * x.roll(1, 1)).sum(2)).sum(1)

    # The twelve angles between neighbours are independent, but for a sum of whole turns.
    sums = reduce(np.convolve, [np.exp(bond(np.cos(np.linspace(-np.pi, np.pi, 201)[1:])))] * 12)
    sectors = sums[188::200]
    sampler = sampler_for(torus(12), log_density=log_density).fit()
    assert sampler.report_.n_corrections and "cooling" in sampler.report_.observable
    spins = sampler.sample(3000, random_state=0) @ [1, 1j]
    windings = np.angle(spins / np.roll(spins, 1, 1)).sum(1) / (2 * np.pi)
    assert (abs(windings) < 0.5).mean() == pytest.approx(sectors.max() / sectors.sum(), abs=0.01)


@pytest.mark.slow
def test_a_phase_that_only_climbs_find_is_weighed_and_drawn(tmp_path):
    """The terms, the flow and its chains see only the spin chain, which turns freely."""
    problem = pinned_phase()
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    assert problem.observe(sampler.sample(4000, random_state=0)).mean() == pytest.approx(
        0.2, abs=0.025
    )
    assert sampler.report_.method == "autoregressive"
    sampler.save(tmp_path / "law")
    twins = (sampler, load(tmp_path / "law", **problem.arguments))
    assert np.array_equal(*(twin.sample(50, random_state=1) for twin in twins))


def test_a_trap_in_a_drift_that_uniform_points_never_feel_draws_a_warning(monkeypatch):
    """Away from the trap, the drift is that of a ring which turns, and so keeps its Gibbs law."""
    monkeypatch.setattr(ChainSolver, "max_witness_steps", 16)

    def drift(x):
        trap = torch.sigmoid(100 * (x.mean(1).square().sum(1) - 0.85))[:, None, None]
        turned = torch.stack([-x[..., 1], x[..., 0]], -1)
        return 0.5 * (x.roll(1, 1) + x.roll(-1, 1)) + turned + 10 * trap * x.mean(1, keepdim=True)

    with pytest.warns(ConvergenceWarning, match="phase that the draws seldom reach"):
        sampler_for(torus(20), drift=drift).fit()


def test_log_z_counts_a_phase_that_only_the_draws_reach():
    """The first angle has a spike at zero, too narrow for any attempt, with a fifth of the mass."""

    def chain(x):
        return 3 * (x[:, 1:] * x[:, :-1]).sum((1, 2))

    def spiked(x):
        return chain(x) + np.log(np.pi / 4e-7) * ((x[:, 0, 1].abs() < 1e-7) & (x[:, 0, 0] > 0))

    sampler = sampler_for(torus(9), log_density=chain).fit()
    x = torch.view_as_complex(torch.tensor(sampler.sample(5000, random_state=0)))
    x[:1000] = x[:1000] / x[:1000, :1]
    found = sampler._state.solution.correction.completed_log_z(
        equation_on(torus(9), log_density=spiked), torch.view_as_real(x).flatten(1).clone, Random(0)
    )
    exact = np.log(2 * np.pi / 0.8) + 8 * np.log(2 * np.pi * np.i0(3))
    assert found.table[0].tolist() == pytest.approx([exact, 0.007], abs=0.002)
