"""An equation's unknowns from data."""

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.positive_reals import PositiveReals
from scipy import stats
from sklearn.model_selection import GridSearchCV

from benchmarks.data_laws import on_circle
from benchmarks.inverse import fits
from benchmarks.inverse_problems import SNAPSHOTS, TRACKS, bingham, quartic
from benchmarks.spaces import torus
from geomstats_wanpf import ConvergenceWarning, WANPFEstimator

from .helpers import S2

LINE = Euclidean(1)
FIELD = np.array([0.0, 3.0, 4.0])
POINTS = stats.vonmises_fisher(FIELD / 5, 5, seed=0).rvs(1500)


def linear(x, h):
    return (h * x).sum(1)


def restoring(x, k, m):
    return (k * (m - x[:, 0]))[:, None]


def estimate(space, x, unknowns, times=None, **arguments):
    return WANPFEstimator(space, unknowns, random_state=0, **arguments).fit(x, times=times)


def assert_finds(model, precision, **truth):
    """Each estimate is within 3.5 standard errors, and those are within the precision."""
    for name, value in truth.items():
        errors = np.asarray(model.standard_errors_[name])
        assert (np.abs(np.asarray(model.parameters_[name]) - value) < 3.5 * errors).all(), name
        assert errors.max() < precision, name


def exact_track(times, rng, k=1.5, m=2.0, s=0.7):
    """Of an Ornstein-Uhlenbeck process."""
    x = [m + s / (2 * k) ** 0.5 * rng.normal()]
    for decay in np.exp(-k * np.diff(times)):
        x.append(m + (x[-1] - m) * decay + s * ((1 - decay**2) / (2 * k)) ** 0.5 * rng.normal())
    return np.array(x)[:, None]


@pytest.mark.both_backends
@pytest.mark.parametrize(
    "log_density", [linear, lambda x, h: np.einsum("bi,bi->b", x, h), lambda x, h: x @ h]
)
def test_a_snapshot_meets_the_cramer_rao_bound(log_density):
    model = estimate(S2, POINTS.astype(np.float32), {"h": [0, 0, 0]}, log_density=log_density)
    assert_finds(model, 0.15, h=FIELD)
    bound = np.linalg.inv(np.cov(POINTS.T)) / len(POINTS)
    assert np.allclose(np.asarray(model.covariance_).diagonal(), bound.diagonal(), rtol=0.25)
    assert model.report_.labels == ("h[0]", "h[1]", "h[2]")


@pytest.mark.parametrize("name", ["bingham-S2", "vmf-S1-8"])
def test_intervals_cover_and_a_right_model_is_seldom_rejected(name):
    problem = SNAPSHOTS[name]()
    sets = (problem.draw(300, np.random.default_rng(seed)) for seed in range(60))
    errors, standard_errors, reports, _ = fits(problem, sets)
    assert np.sqrt(np.mean((errors / problem.bound(300, 20_000)) ** 2)) < 1.25
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * standard_errors) < 0.99
    assert stats.kstest([report.p_value for report in reports], "uniform").pvalue > 0.01


def test_a_wrong_model_is_rejected_and_scores_worse():
    x = quartic().draw(900, np.random.default_rng(0))

    def gaussian(x, c):
        return c[:, 0] * x[:, 0] + c[:, 1:].sum(1) * x[:, 0] ** 2

    with pytest.warns(ConvergenceWarning, match="reject this model"):
        assert estimate(LINE, x, {"c": [0, 1]}, potential=gaussian).report_.rejected
    grid = [
        {"potential": [gaussian], "unknowns": [{"c": [0, 1]}]},
        {name: [value] for name, value in quartic().arguments.items()},
    ]
    with pytest.warns(ConvergenceWarning):
        assert GridSearchCV(WANPFEstimator(LINE), grid, cv=2).fit(x).best_index_ == 1


def test_a_concentrated_law_from_a_guess_of_zero():
    x = stats.vonmises_fisher(FIELD / 5, 1e5, seed=0).rvs(1000)
    assert_finds(estimate(S2, x, {"h": np.zeros(3)}, log_density=linear), 4e3, h=2e4 * FIELD)


def test_many_couplings_among_too_many_coordinates_for_all_products():
    rng = np.random.default_rng(0)
    angles = np.c_[rng.uniform(0, 2 * np.pi, 700), rng.vonmises(0, 2, (700, 11))].cumsum(1)

    def log_density(x, J):
        return (J * (x[:, 1:] * x[:, :-1]).sum(2)).sum(1)

    model = estimate(torus(12), on_circle(angles), {"J": np.zeros(11)}, log_density=log_density)
    assert_finds(model, 0.16, J=2.0)


def test_coupled_angles_that_are_sharp_enough_to_be_normal():
    """A normal law's precision has the error sqrt(2 / n) on its diagonal."""
    covariance = np.linalg.inv([[400, 150], [150, 200]])
    angles = np.random.default_rng(0).multivariate_normal([-1.1, -0.75], covariance, 300)

    def sine_model(x, kappa, coupling, centre):
        gaps = torch.atan2(x[..., 1], x[..., 0]) - centre
        return (kappa * gaps.cos()).sum(1) + coupling * gaps.sin().prod(1)

    unknowns = {"kappa": [1, 1], "coupling": 0, "centre": [0, 0]}
    model = estimate(torus(2), on_circle(angles), unknowns, log_density=sine_model)
    assert_finds(model, 1.2 * 400 * (2 / 300) ** 0.5, kappa=[400, 200], coupling=-150)


def test_edges_of_the_law():
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 1, (4000, 1))
    model = estimate(
        LINE,
        x[x[:, 0] > 0],
        {"m": 0},
        potential=lambda x, m: (x[:, 0] - m) ** 2 / 4,
        reflecting=lambda x: -x[:, 0],
    )
    assert_finds(model, 0.05, m=0.5)
    model = estimate(
        PositiveReals(),
        rng.gamma(6.25, 0.16, (2000, 1)),
        {"k": 1, "m": 0.5},
        drift=restoring,
        noise=lambda x: 0.8 * x.sqrt()[..., None],
        calculus="ito",
    )
    assert_finds(model, 0.1, k=2, m=1)


def test_the_scale_of_time_is_named_and_not_estimated():
    with pytest.warns(ConvergenceWarning, match="scale of time"):
        model = estimate(
            S2, POINTS, {"h": [0, 0, 1], "s": 2}, drift=lambda x, h: h, sigma=lambda s: s
        )
    assert model.report_.unidentified == ("h", "s")
    assert model.standard_errors_["s"] == np.inf
    assert model.parameters_["s"] == pytest.approx(2)
    assert np.allclose(model.parameters_["h"], 2 * FIELD, atol=0.8)


def test_a_drift_along_the_contours_is_named():
    axis = torch.tensor(FIELD)
    with pytest.warns(ConvergenceWarning, match="cannot identify w"):
        model = estimate(
            S2,
            POINTS,
            {"k": 0.5, "w": 1},
            log_density=lambda x, k: k * (x @ axis),
            drift=lambda x, w: w[:, None] * torch.linalg.cross(x, axis.expand_as(x)),
        )
    assert model.report_.unidentified == ("w",)
    assert_finds(model, 0.04, k=1)


def test_a_whole_bingham_matrix_comes_out_symmetric_and_traceless():
    problem = bingham(3)
    a, b, c, d, e = problem.truth
    x = problem.draw(1500, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="no effect"):
        model = estimate(
            S2,
            x,
            {"A": np.zeros((3, 3))},
            log_density=lambda x, A: torch.einsum("bi,bij,bj->b", x, A, x),
        )
    assert model.report_.redundant == ("A",)
    assert_finds(model, 0.12, A=np.array([[a, b, c], [b, d, e], [c, e, -a - d]]))


def test_a_track_with_no_times_warns():
    x = exact_track(0.1 * np.arange(1000), np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="not independent"):
        estimate(LINE, x, {"k": 1, "m": 0}, drift=restoring)


def test_the_sampler_has_the_fitted_law():
    model = estimate(S2, POINTS, {"h": np.zeros(3)}, log_density=linear)
    assert "sampler_" not in dir(model)
    assert np.allclose(model.sampler_.sample(50_000).mean(0), POINTS.mean(0), atol=0.02)


def test_uneven_tracks_with_long_gaps():
    """One Euler step over these gaps would take a third off the rate."""
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.exponential(0.7, n)) for n in (1, 300, 40, 900)]
    times[1][150:] += 1e4
    tracks = [exact_track(own, rng) for own in times]
    unknowns = {"k": 0.3, "m": 0, "s": 2}
    model = estimate(LINE, tracks, unknowns, times, drift=restoring, sigma=lambda s: s)
    assert_finds(model, 0.15, k=1.5, m=2, s=0.7)
    assert (model.report_.n_observations, model.report_.n_breaks) == (1236, 1)
    assert model.score([2 * x for x in tracks], times=times) < 10 * model.score(tracks) < 0


@pytest.mark.parametrize("name", ["spin", "pendulum"])
def test_tracks_a_relaxation_time_apart(name):
    problem = TRACKS[name]()
    problem.longest_step *= 4
    times = problem.relaxation_time * np.arange(6)
    x = problem.draw(160, times, np.random.default_rng(1))
    errors, standard_errors, reports, _ = fits(problem, [x], times=times)
    assert (np.abs(errors) < 3.5 * standard_errors).all()
    assert standard_errors.max() < 0.15
    assert reports[0].converged


def test_a_poor_guess_of_a_rotation_does_not_drive_the_noise_away():
    angles = np.cumsum(1.9 + 0.5 * np.random.default_rng(0).normal(size=300))

    def drift(x, w):
        return w[:, None] * torch.stack([-x[:, 1], x[:, 0]], 1)

    with pytest.warns(UserWarning, match="1.9 radians.*whole turns"):
        model = estimate(
            Hypersphere(1),
            on_circle(angles),
            {"w": 0, "s": 1},
            np.arange(300),
            drift=drift,
            sigma=lambda s: s,
        )
    assert_finds(model, 0.05, w=1.9, s=0.5)


def test_a_square_root_diffusion_that_comes_near_zero():
    """From n short steps, the noise s has an error of about s / sqrt(2 n)."""
    rng = np.random.default_rng(0)
    scale = 0.02 * (1 - np.exp(-2 / 52))
    x = [rng.gamma(1, 0.04)]
    for _ in range(600):
        x.append(scale * rng.noncentral_chisquare(2, x[-1] * np.exp(-2 / 52) / scale))
    model = estimate(
        PositiveReals(),
        np.array(x)[:, None],
        {"k": 2, "m": 0.04, "s": 0.4},
        np.arange(601) / 52,
        drift=restoring,
        noise=lambda x, s: (s[:, None] * x.sqrt())[..., None],
        calculus="ito",
    )
    assert_finds(model, 1.2, k=2, m=0.04, s=0.4)
    assert model.standard_errors_["s"] == pytest.approx(0.4 / 1200**0.5, rel=0.5)


def test_errors_of_measurement_are_noticed():
    rng = np.random.default_rng(0)
    times = 0.1 * np.arange(2000)
    x = exact_track(times, rng) + 0.2 * rng.normal(size=(2000, 1))
    with pytest.warns(ConvergenceWarning, match="reject"):
        estimate(LINE, x, {"k": 1, "m": 0, "s": 1}, times, drift=restoring, sigma=lambda s: s)


@pytest.mark.parametrize(
    "x, unknowns, times, message",
    [
        (POINTS, {"h": np.zeros(3), "g": 1}, None, "No function takes the unknown 'g'"),
        (POINTS, {"g": 1}, None, "in unknowns. The problem has g.$"),
        (POINTS.reshape(50, 30, 3), {"h": np.zeros(3)}, None, "needs their times"),
        (POINTS, None, None, "first guess"),
        (POINTS[:12], {"h": np.zeros(3)}, None, "at least 19"),
        (POINTS[:50], {"h": np.zeros(3)}, np.r_[0:7, 6:49], "row 7 of track 0"),
        (POINTS[:50], {"h": np.zeros(3)}, 0.1, "fixed step"),
        ([POINTS[:50], POINTS[:40]], {"h": np.zeros(3)}, np.arange(50), "unequal lengths"),
        ([POINTS[:50], 2 * POINTS[:50]], {"h": np.zeros(3)}, np.arange(50), "row 0 of track 1"),
    ],
)
def test_bad_input_is_named(x, unknowns, times, message):
    with pytest.raises(ValueError, match=message):
        estimate(S2, x, unknowns, times, log_density=linear)
