"""Laws that act on themselves."""

import pickle

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.information_geometry.categorical import CategoricalDistributions
from scipy import optimize, special
from sklearn.base import clone

from benchmarks import mean_field_problems as problems
from benchmarks import steady_problems
from benchmarks.mean_field_problems import DIRECTION, SIGMA, flock, oscillator_moments
from geomstats_wanpf import ConvergenceWarning, Training, load, plot, simulate
from geomstats_wanpf._api.problem import set_up
from geomstats_wanpf._random import Random
from geomstats_wanpf._weak_form.galerkin.moment_closure import MomentClosure

from .helpers import assert_follows, sampler_for, solved

CIRCLE = Hypersphere(1)


def synchrony(strength):
    return optimize.brentq(
        lambda r: special.i1(strength * r) / special.i0(strength * r) - r, 1e-3, 1
    )


def pulling(x, y):
    return -3 * (x * y).sum(-1)


def test_the_references_are_the_published_ones():
    laws = [
        problems.MEAN_FIELDS[n]().law
        for n in ("Maier-Saupe 7, unstable", "Onsager", "attention", "body attitude")
    ]
    assert [law.mean[0] for law in laws] == pytest.approx(
        [0.125697, 0.8775, 0.797279, 0.84459], abs=1e-4
    )
    assert (problems.nematic_fold(), problems.attitude_fold()) == pytest.approx(
        (6.7315, 4.583), abs=1e-3
    )
    assert oscillator_moments(1.5, 1.0, [2.0])[0, 1] == pytest.approx(0.768313, abs=1e-5)


@pytest.mark.parametrize(
    "name", ["Kuramoto 1.5", "Kuramoto 3", "Maier-Saupe 7", "Maier-Saupe 7, unstable", "attention"]
)
def test_steady(name):
    problem, sampler = solved(name)
    assert_follows(problem, sampler, limit=0.01)
    assert sampler.report_.method == "mean-field"
    assert sampler.report_.stable is problem.stable and sampler.report_.means_error < 0.005


def test_a_weak_drift_with_means_that_it_ignores():
    """The law is nearly uniform, so the generator is small, and its shape cannot be exact."""
    problem = steady_problems.rods(1)
    arguments = {**problem.arguments, "drift": lambda x, m: steady_problems.shear(x, 1)}
    sampler = sampler_for(problem.space, **arguments, means=DIRECTION).fit()
    assert problem.law.error(problem.observe(sampler.sample(2_000_000))) < 0.01


def test_a_mean_that_cannot_vary():
    sampler = sampler_for(
        CIRCLE, means={"m": lambda x: (x * x).sum(1)}, log_density=lambda x, m: 2 * m * x[:, 0]
    ).fit()
    found = sampler.expectation(lambda x: x[:, 0]).value
    assert found == pytest.approx(special.i1(2) / special.i0(2), abs=1e-3)


@pytest.mark.both_backends
def test_every_method(tmp_path):
    arguments = {"interaction": pulling, "means": DIRECTION}
    sampler = sampler_for(CIRCLE, **arguments, sigma=SIGMA, guess={"m": [0.0, 0.6]}).fit()
    r, x = synchrony(3), sampler.sample(20, exact=True, random_state=0)
    m = np.asarray(sampler.means_["m"])
    assert np.linalg.norm(m) == pytest.approx(r, abs=1e-3) and m[1] > 0.72
    exact = 3 * np.asarray(x) @ m - np.log(2 * np.pi * special.i0(3 * r))
    assert np.allclose(sampler.log_prob(x), exact, atol=0.005)
    assert np.allclose(sampler.expectation(DIRECTION["m"]).value, m, atol=1e-3)
    sampler.save(tmp_path / "law")
    bare = load(tmp_path / "law")
    assert np.array_equal(bare.means_["m"], m) and bare.report_ == sampler.report_
    with pytest.raises(ValueError, match=r"means=\.\.\., interaction="):
        bare.relaxation_rates()
    for wrong in ({"means": {"m": lambda x: -x}}, {"interaction": lambda x, y: pulling(x, -y)}):
        with pytest.raises(ValueError, match="is not the"):
            load(tmp_path / "law", **{**arguments, **wrong})
    whole = load(tmp_path / "law", **arguments)
    assert np.array_equal(whole.sample(20, exact=True, random_state=0), x)
    assert np.allclose(clone(whole).fit().means_["m"], m, atol=0.02)


def test_a_fitted_sampler_pickles_and_resumes_where_it_was():
    sampler = sampler_for(CIRCLE, interaction=pulling, means={"m": torch.clone}, sigma=SIGMA).fit()
    before = sampler.means_["m"]
    assert np.allclose(sampler.fit(resume=True).means_["m"], before, atol=0.02)
    twins = (sampler, pickle.loads(pickle.dumps(sampler)))
    assert np.array_equal(*(twin.sample(9, exact=True, random_state=0) for twin in twins))


def _tilted_cosine():
    return optimize.brentq(lambda c: special.i1(2 / (2 - c)) / special.i0(2 / (2 - c)) - c, 0, 1)


def _first(x):
    return x[:, 0]


#: The space, the arguments, and the mean of the first coordinate.
OTHERS = {
    "hyperbolic": (Hyperboloid(2), {"potential": lambda x, c: c * x[:, 0] / 2}, (1 + 5**0.5) / 2),
    "Dirichlet": (
        CategoricalDistributions(2),
        {"log_density": lambda x, c: (3 * c + 1) * x[:, 0].log()},
        (1 / 36 + 2 / 3) ** 0.5 - 1 / 6,
    ),
    "sigma": (
        CIRCLE,
        {"potential": lambda x: -x[:, 0], "sigma": lambda c: (2 - c) ** 0.5},
        _tilted_cosine(),
    ),
    "diffusion": (
        CIRCLE,
        {
            "potential": lambda x: -x[:, 0],
            "diffusion": lambda x, c: (2 - c)[:, None, None] * torch.eye(2),
        },
        _tilted_cosine(),
    ),
    "NumPy": (
        CIRCLE,
        {"log_density": lambda x, c: 2 * np.asarray(x)[:, 0] / (2 - np.asarray(c))},
        _tilted_cosine(),
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_spaces_and_functions(name):
    space, arguments, exact = OTHERS[name]
    sampler = sampler_for(space, means={"c": _first}, **arguments).fit()
    values = sampler.sample(200_000, random_state=0)[:, 0]
    assert abs(sampler.means_["c"] - exact) < 0.004 * values.std()
    assert abs(values.mean() - exact) < 0.01 * values.std() and sampler.report_.stable


def test_a_cloud_that_only_holds_itself_together():
    sampler = sampler_for(Euclidean(1), interaction=lambda x, y: (x - y).square().sum(1)).fit()
    assert sampler.sample(200_000).var() == pytest.approx(0.25, abs=0.003)
    assert sampler.report_.stable and sampler.report_.error < 0.005


@pytest.mark.parametrize("speed", [1.0, 0.02])
def test_a_rotating_law_warns(speed):
    def drift(x, m):
        return 3 * m + speed * torch.stack([-x[:, 1], x[:, 0]], 1)

    with pytest.warns(ConvergenceWarning, match="No stable steady law.*TransientWANPFSampler"):
        sampler = sampler_for(CIRCLE, means=DIRECTION, drift=drift, sigma=SIGMA).fit()
    assert sampler.report_.stable is False and "not stable" in str(sampler.report_)


@pytest.mark.slow
def test_tumbling_rods_warn_although_rolling_is_stable():
    doi = problems.Doi(2.0, degree=20)
    with pytest.warns(ConvergenceWarning, match="tumbles.*TransientWANPFSampler"):
        sampler = sampler_for(Hypersphere(2), **doi.arguments).fit()
    moments, slowest = doi.rolling()
    assert np.allclose(sampler.means_["A"][np.triu_indices(3)], moments, atol=0.002)
    assert sampler.report_.stable and slowest > 0


def test_the_error_grows_at_a_threshold():
    with pytest.warns(ConvergenceWarning, match="threshold"):
        sampler = sampler_for(CIRCLE, **flock(2, 2.0).arguments).fit()
    assert np.linalg.norm(sampler.means_["m"]) / 0.5**0.5 < sampler.report_.error


def coupled(x, m, k):
    return k * (m * x).sum(1)


def test_a_family():
    sampler = sampler_for(
        CIRCLE, means=DIRECTION, log_density=coupled, parameters={"k": (3, 4)}
    ).fit()
    mean = sampler.sample(200_000, parameters={"k": 3.3}, random_state=0).mean(0)
    assert np.linalg.norm(mean) == pytest.approx(synchrony(3.3), abs=0.004)
    assert sampler.report_.stable and not hasattr(sampler, "means_")


def test_a_branch_with_hysteresis():
    def log_density(x, c, field):
        return (3 * c + field) * x[:, 0]

    sampler = sampler_for(
        CIRCLE, means={"c": _first}, log_density=log_density, parameters={"field": (-1, 1)}
    )
    (branch,) = sampler.branches()
    pulls = np.linspace(0.1, 3, 3000)
    fold = (3 * special.i1(pulls) / special.i0(pulls) - pulls).max()
    assert sorted(branch.folds) == pytest.approx([-fold, fold], rel=0.005)
    pulls = 3 * branch.means["c"] + branch.values
    assert np.allclose(special.i1(pulls) / special.i0(pulls), branch.means["c"], atol=1e-3)
    slopes = 1 - branch.means["c"] / pulls - branch.means["c"] ** 2
    clear = np.abs(3 * slopes - 1) > 0.01
    assert np.array_equal(branch.stable[clear], 3 * slopes[clear] < 1)
    assert len(plot.branches(branch).lines) == 4
    assert np.all(np.abs(np.abs(branch.folds) - fold) < np.array(branch.fold_errors))


def test_the_ordered_branch_of_a_double_well_reaches_its_threshold():
    """Desai and Zwanzig's model. Order sets in where 1.5 beta Var(x) = 1 under m = 0."""

    def potential(x, m):
        return x**4 / 4 - x**2 / 2 + 0.75 * (x - m) ** 2

    def gain(beta):
        x = np.linspace(-6, 6, 2001)
        return 1.5 * beta * np.average(x**2, weights=np.exp(-beta * potential(x, 0))) - 1

    ordered, even = sampler_for(
        Euclidean(1),
        means={"m": _first},
        log_density=lambda x, m, beta: -beta * potential(x[:, 0], m),
        parameters={"beta": (1, 3)},
    ).branches()
    threshold = optimize.brentq(gain, 1, 3)
    assert abs(even.thresholds[0] - threshold) < even.threshold_errors[0] < 0.005
    assert ordered.stable.all() and threshold < ordered.values.min() < threshold + 0.04


def test_in_time():
    problem = problems.synchronising(2.0)
    sampler = sampler_for(problem.space, **problem.arguments).fit()
    for at, law in problem.solve()[::2]:
        assert_follows(problem, sampler, law, limit=0.015, **at)
    assert sampler.report_.method == "transient"


def test_closed_moments_follow_tumbling_rods_through_a_whole_cycle():
    """The period is 6.415. The example fits a flow to such moments, over a shorter time."""
    problem = problems.moving_rods(2.0, end_time=7.0)
    sampler = sampler_for(problem.space, **problem.arguments)
    arguments = sampler.get_params(deep=False)
    equation = set_up(arguments, sampler._box(), torch.device("cpu")).equation
    closure = MomentClosure(equation, torch.zeros(1, 1, dtype=torch.float64), Random(0))
    values = problem.observe(closure.x.numpy())
    for at, law in problem.solve():
        means = closure.law(torch.tensor(at["t"])).numpy() @ values
        assert np.abs((means - law.mean) / law.deviation).max() < 0.005


@pytest.mark.parametrize(
    "coupling",
    [
        {"means": DIRECTION, "drift": lambda x, m: 1.5 * m},
        {"interaction": lambda x, y: pulling(x, y) / 2},
    ],
)
def test_interacting_particles(coupling):
    paths = simulate(
        CIRCLE, initial=[1, 0], times=[0.5, 2], n_paths=20_000, random_state=0, **coupling
    )
    exact = oscillator_moments(1.5, 1.0, [0.5, 2.0])[:, 1]
    assert np.linalg.norm(paths.mean(0), axis=1) == pytest.approx(exact, abs=0.01)


def test_a_pair_potential_costs_linear_time():
    def count(n_paths):
        sizes = []

        def kinked(x, y):
            sizes.append(len(x))
            return (x - y).abs()[:, 0]

        simulate(
            Euclidean(1),
            interaction=kinked,
            initial=[0.0],
            times=0.01,
            n_paths=n_paths,
            step_size=0.01,
        )
        return sum(sizes)

    small, large = count(4000), count(8000)
    assert large - small < 8000**2 / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"means": _first}, "means must be like"),
        ({"means": {"t": _first}}, "other than 't'"),
        ({"means": DIRECTION, "drift": lambda x: x}, "No function takes the mean 'm'"),
        ({"drift": lambda x, m: m}, "parameters or means"),
        ({"interaction": pulling, "guess": {"m": [1, 0]}}, "Add its observable"),
        ({"interaction": pulling, "means": DIRECTION, "guess": {"m": 1}}, r"shaped \(2,\)"),
        ({"interaction": lambda x, y: x * y}, "interaction must return shape"),
        ({"interaction": pulling, "training": Training.paper()}, "paper's recipe"),
        ({"means": {"m": lambda x: x.repeat(1, 600)}}, "past the limit"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        sampler_for(CIRCLE, **arguments).fit()


def test_requests_that_make_no_sense():
    with pytest.raises(ValueError, match="one parameter"):
        sampler_for(CIRCLE, interaction=pulling).branches()
    with pytest.raises(ValueError, match="one value"):
        simulate(
            CIRCLE,
            means=DIRECTION,
            log_density=coupled,
            parameters={"k": [1, 2]},
            initial=[1, 0],
            times=1,
            n_paths=2,
        )
