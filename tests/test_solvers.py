"""What every solver owes: its name, the use of each setting, resuming, and the cap."""

import warnings
from dataclasses import fields

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold

from benchmarks.spaces import torus
from geomstats_wanpf import ConvergenceWarning, Training, load
from geomstats_wanpf._equation.grid import parameter_grid
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._solvers import table
from geomstats_wanpf._solvers.reference_fit import ReferenceSolver
from geomstats_wanpf._solvers.references.reference import Node, Reference, TrainingSet
from geomstats_wanpf._weak_form.galerkin.moment_closure import MomentClosure

from .helpers import NORTH, S2, sampler_for, slow

CIRCLE = Hypersphere(1)


def turned(x):
    return torch.stack([-x[..., 1], x[..., 0]], -1)


def chain_in_a_field(x):
    return 2 * (x[:, 1:] * x[:, :-1]).sum((1, 2)) + x[..., -1].sum(1)


def ring_drift(x):
    return x.roll(1, 1) + x.roll(-1, 1) + turned(x)


#: A small problem for each method.
ROUTES = {
    "gibbs": (S2, {"log_density": lambda x: 3 * x[:, 0] + 2 * x[:, 1] ** 2}),
    "langevin": (CIRCLE, {"drift": lambda x: turned(x) * (1 - x[:, 1:])}),
    "autoregressive": (
        torus(10),
        {"log_density": lambda x: chain_in_a_field(x) / 3 + x[:, 0, 0] ** 2 / 4},
    ),
    "autoregressive-drift": (torus(10), {"drift": ring_drift}),
    "mean-field": (
        CIRCLE,
        {"means": {"m": lambda x: x}, "log_density": lambda x, m: 3 * (x * m).sum(1)},
    ),
    "transient": (CIRCLE, {"initial": [1.0, 0.0], "end_time": 0.2, "drift": turned}),
    "moment-closure": (
        S2,
        {"initial": NORTH, "end_time": 0.2, "means": {"m": lambda x: x}, "drift": lambda x, m: m},
    ),
    "paper": (S2, {"drift": lambda x: x.roll(1, 1)}),
}
#: For each setting, a value far enough from the default to change a fit that reads it.
CHANGES = {
    "n_steps": 1,
    "tolerance": 0.0005,
    "batch_size": 64,
    "learning_rate": 1e-5,
    "width": 5,
    "n_test_functions": 9,
    "test_functions": "harmonics",
    "n_components": 2,
    "pilot_effort": 0.5,
    "anchor": 0.0,
}


@pytest.fixture(autouse=True)
def small_closure(monkeypatch):
    """These tests ask how a method is run, and not how well it does."""
    sizes = {"n_waves": 120, "highest_spread": 3.5, "n_points": 2048, "n_initial": 4096}
    for name, size in sizes.items():
        monkeypatch.setattr(MomentClosure, name, size)


def training_for(method, **changes):
    return Training.paper(**{"n_steps": 5, **changes}) if method == "paper" else Training(**changes)


def quietly(fit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit(**options)


def points(sampler):
    at = {"t": 0.2} if "initial" in sampler.get_params(deep=False) else {}
    return sampler.sample(50, random_state=0, **at)


def test_the_table_of_changes_is_whole():
    others = {"max_evaluations", "max_batch", "recipe"}
    assert {setting.name for setting in fields(Training)} == {*CHANGES, *others}


@pytest.mark.parametrize(
    ("method", "space", "arguments"),
    [
        *((name, *ROUTES[name]) for name in ("gibbs", "langevin", "autoregressive", "paper")),
        slow("gibbs", Euclidean(1), {"log_density": lambda x: -(x[:, 0] ** 4)}),
        slow("gibbs", S2, {"log_density": lambda x: (x[:, 2] > 0).double().log()}),
    ],
)
def test_a_setting_changes_the_fit_unless_the_report_names_it(method, space, arguments):
    def outcome(**changes):
        sampler = sampler_for(space, **arguments, training=training_for(method, **changes))
        report = quietly(sampler.fit).report_
        return report, (report.n_evaluations, report.error, points(sampler).tolist())

    report, usual = outcome()
    assert report.method == method and not report.unused_settings
    for name, value in CHANGES.items():
        if name == "test_functions" and isinstance(space, Euclidean):
            continue  # Harmonics are refused there.
        report, found = outcome(**{name: value})
        if name != "tolerance" or found != usual:  # A threshold acts only if it is crossed.
            assert report.unused_settings == ((name,) if found == usual else ()), name


def test_the_printed_report_names_the_method_and_the_idle_settings(tmp_path):
    training = Training(width=8, anchor=0)
    sampler = sampler_for(torus(10), log_density=chain_in_a_field, training=training).fit()
    assert "Method: autoregressive." in str(sampler.report_)
    assert "no effect: width, anchor." in str(sampler.report_)
    sampler.save(tmp_path / "law")
    assert load(tmp_path / "law").report_ == sampler.report_


def test_a_start_that_the_guess_overrules_is_named():
    space, arguments = ROUTES["mean-field"]
    arguments = {"means": arguments["means"], "drift": lambda x, m: 2 * m, "start": [0.0, 1.0]}
    assert sampler_for(space, **arguments).fit().report_.unused_settings == ()
    guessed = sampler_for(space, **arguments, guess={"m": [0.8, 0.0]}).fit()
    assert guessed.report_.unused_settings == ("start",)


@pytest.mark.parametrize("method", ROUTES)
def test_resuming_with_no_steps_keeps_what_was_learnt(method):
    space, arguments = ROUTES[method]
    sampler = sampler_for(space, **arguments, training=training_for(method, width=8))
    first = quietly(sampler.fit).report_
    at = {"t": 0.2} if "initial" in arguments else {}
    before = sampler.sample(50, exact=False, random_state=0, **at)
    sampler.set_params(training=training_for(method, width=8, n_steps=0), random_state=1)
    second = quietly(sampler.fit, resume=True).report_
    assert first.method == second.method == method and first.n_steps == second.n_steps
    assert ("width" in second.unused_settings) == ("width" in first.unused_settings)
    after = sampler.sample(50, exact=False, random_state=0, **at)
    if method == "autoregressive-drift":  # Its weights are solved for, and not trained.
        assert second.converged
    else:
        assert np.array_equal(before, after)


def test_a_lattice_trains_on_from_where_it_stopped():
    space = NFoldManifold(Hypersphere(2), 24)
    sampler = sampler_for(space, log_density=chain_in_a_field, training=Training(n_steps=1))
    shares = [sampler.fit(resume=resume).report_.effective_share for resume in (False, True, True)]
    refit = sampler.set_params(random_state=1).fit().report_.effective_share
    assert 1 - shares[2] < (1 - max(shares[0], refit)) / 2


@pytest.mark.parametrize("cap", [400, 6000])
@pytest.mark.parametrize("method", [name for name in ROUTES if name != "gibbs"])
def test_too_low_a_cap_warns_and_leaves_a_sampler(method, cap, tmp_path):
    space, arguments = ROUTES[method]
    sampler = sampler_for(space, **arguments, training=training_for(method, max_evaluations=cap))
    with pytest.warns(ConvergenceWarning, match="max_evaluations"):
        sampler.fit()
    assert sampler.report_.method == method and sampler.report_.n_evaluations <= cap
    assert space.belongs(points(sampler)).all()
    sampler.save(tmp_path / "law")
    assert np.array_equal(points(load(tmp_path / "law")), points(sampler))


@pytest.mark.parametrize("method", ["gibbs", "langevin", "autoregressive", "mean-field"])
def test_a_fit_that_ran_out_converges_when_resumed(method):
    space, arguments = ROUTES[method]
    sampler = sampler_for(space, **arguments, training=Training(max_evaluations=300))
    with pytest.warns(ConvergenceWarning, match="max_evaluations=300"):
        sampler.fit()
    assert sampler.set_params(training=None).fit(resume=True).report_.converged


@pytest.mark.parametrize("method", ["autoregressive", "mean-field"])
def test_a_resumed_fit_that_runs_out_keeps_the_last_one_of_the_same_law(method):
    space, arguments = ROUTES[method]
    sampler = sampler_for(space, **arguments).fit()
    before = points(sampler)
    sampler.set_params(training=Training(max_evaluations=3000))
    with pytest.warns(ConvergenceWarning, match="the last fit, which the sampler keeps"):
        sampler.fit(resume=True)
    assert np.array_equal(points(sampler), before)
    with pytest.warns(ConvergenceWarning, match="max_evaluations") as caught:
        sampler.set_params(sigma=0.9).fit(resume=True)
    assert "keeps" not in str(caught[0].message).split("max_evaluations")[-1]


def test_the_error_bar_covers_means_that_were_never_solved():
    space, arguments = ROUTES["mean-field"]
    sampler = quietly(sampler_for(space, **arguments, training=Training(max_evaluations=2000)).fit)
    deviation = sampler.sample(5000, random_state=0)[:, 0].std()
    assert sampler.expectation(lambda x: x[:, 0]).standard_error > deviation / 2


class UniformPoints(Reference):
    def for_training(self, effort):
        grid = parameter_grid(self.equation.box, effort, self.equation.device)[0]
        return TrainingSet(self.equation, grid, self.for_checking(effort))

    def for_checking(self, effort):
        x = self.equation.geometry.reference(int(32768 * effort), self.context.random)
        return [Node(x[0, :0], ChainSample.of_one_mode(x))]


class UniformSolver(ReferenceSolver):
    name = "uniform"

    def applies(self):
        return self.equation.is_gibbs and not self.equation.has_force

    def reference(self):
        return UniformPoints(self.equation, self.context)


def test_a_new_solver_is_one_class_and_one_entry(monkeypatch):
    monkeypatch.setattr(table, "SOLVERS", [UniformSolver, *table.SOLVERS])
    sampler = sampler_for(S2).fit()
    assert sampler.report_.method == "uniform"
    x = sampler.sample(200_000, random_state=0)
    assert np.abs(x.mean(0)).max() < 0.006 and np.abs((x**2).mean(0) - 1 / 3).max() < 0.003


def test_paths_are_fewer_under_a_cap_and_still_find_the_law():
    """The cap is a fifth of what the fit would take. The law is exp(2 z), since sigma is 1."""
    arguments = {"drift": lambda x: torch.tensor(NORTH) + 0 * x}
    cap = sampler_for(S2, **arguments).fit().report_.n_evaluations // 5
    sampler = quietly(sampler_for(S2, **arguments, training=Training(max_evaluations=cap)).fit)
    assert sampler.report_.n_evaluations <= cap
    mean = sampler.sample(100_000, random_state=0)[:, 2].mean()
    assert mean == pytest.approx(1 / np.tanh(2) - 1 / 2, abs=0.02)


def test_a_resumed_flow_can_grow():
    training = Training(n_steps=10, pilot_effort=0.1, tolerance=1e-4)
    sampler = sampler_for(S2, log_density=lambda x: 2 * x[:, 0], training=training)
    n_checks = len(sampler.fit().history_["check_step"])
    assert len(sampler.fit(resume=True).history_["check_step"]) == n_checks + 2
    mean = sampler.sample(100_000, random_state=0)[:, 0].mean()
    assert mean == pytest.approx(1 / np.tanh(2) - 1 / 2, abs=0.005)
