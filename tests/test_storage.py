import os
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel

from benchmarks import exact
from benchmarks.coupled_problems import COUPLED
from benchmarks.saved_draws import step
from benchmarks.spaces import Ellipsoid, kendall_shapes, special_unitary, torus
from benchmarks.steady_problems import PROBLEMS, unit_vectors
from geomstats_wanpf import FileFormatError, Training, load

from .helpers import NORTH, S2, assert_follows, quick_fit
from .subclasses import OwnCovariances, OwnSphere

FIXTURES = Path(__file__).parent / "fixtures"
PAPER = Training.paper(n_steps=5, pilot_effort=0.1)


def tilt(x, k=2.0):
    return k * x[:, 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sampler.safetensors"


@pytest.fixture(scope="module")
def sampler():
    return quick_fit(log_density=tilt)


CASES = {
    "torus": (lambda: quick_fit(torus(2)), {}),
    "frames": (lambda: quick_fit(Stiefel(4, 2), metric="space"), {}),
    "subspaces": (lambda: quick_fit(Grassmannian(3, 1)), {}),
    "product": (lambda: quick_fit(ProductManifold([S2, SpecialOrthogonal(3)])), {}),
    "paper": (lambda: quick_fit(training=PAPER), {}),
    "family": (
        lambda: quick_fit(sigma=lambda k: k, parameters={"k": (1, 2)}),
        {"parameters": {"k": 1.3}},
    ),
    "from a point": (lambda: quick_fit(initial=NORTH, end_time=0.2), {"t": 0.1}),
    "from uniform": (lambda: quick_fit(initial="uniform", end_time=0.2), {"t": 0.0}),
    "from a sampler": (lambda: quick_fit(initial=quick_fit(), end_time=0.2), {"t": 0.0}),
    "paper in time": (lambda: quick_fit(initial=NORTH, end_time=0.2, training=PAPER), {"t": 0.1}),
}


@pytest.mark.parametrize("name", CASES)
def test_round_trip(name, path):
    make, at = CASES[name]
    first = make()
    first.save(path)
    load(path).save(path)
    second = load(path)
    assert type(second) is type(first) and second.report_ == first.report_
    assert np.array_equal(second.history_["loss"], first.history_["loss"])
    x = second.sample(40, random_state=7, **at)
    assert np.array_equal(x, first.sample(40, random_state=7, **at))
    assert second.space.belongs(x).all()


def test_functions_are_asked_for_by_name_and_checked(sampler, path):
    sampler.save(path)
    bare = load(path)
    for use in (lambda: bare.expectation(tilt), lambda: bare.sample(refine=1), bare.fit):
        with pytest.raises(ValueError, match=r"load\(path, log_density=\.\.\.\)"):
            use()
    with pytest.raises(ValueError, match="not the function"):
        load(path, log_density=lambda x: 3 * x[:, 0])
    with pytest.raises(ValueError, match="no function potential"):
        load(path, potential=tilt)
    whole = load(path, log_density=tilt)
    assert whole.expectation(tilt, random_state=0) == sampler.expectation(tilt, random_state=0)
    assert whole.set_params(training=None).fit(resume=True).report_.converged


def test_an_initial_function_is_needed_at_time_zero_only(path):
    quick_fit(initial=lambda n: unit_vectors(n, 3, 0), end_time=0.2).save(path)
    assert load(path).sample(3, t=0.1).shape == (3, 3)
    with pytest.raises(ValueError, match="initial="):
        load(path).sample(3, t=0)
    assert np.array_equal(load(path, initial=lambda n: [NORTH] * n).sample(1, t=0), [NORTH])


def test_a_users_space_is_asked_for_and_checked(path):
    first = quick_fit(Ellipsoid())
    first.save(path)
    with pytest.raises(ValueError, match="space="):
        load(path)
    with pytest.raises(ValueError, match="not the one that was fitted"):
        load(path, Ellipsoid((3.0, 2.0, 1.1)))
    assert np.array_equal(
        load(path, Ellipsoid()).sample(9, random_state=0), first.sample(9, random_state=0)
    )


def test_damaged_foreign_and_newer_files(sampler, path):
    sampler.save(path)
    whole, tensors = path.read_bytes(), {"weight": torch.zeros(3)}
    contents = [
        (b"", "truncated"),
        (whole[:100], "truncated"),
        (whole[:-1], "truncated"),
        (b"x,y\n1,2\n" * 9, "not a saved sampler"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (safetensors.torch.save(tensors), "not a sampler"),
        (
            safetensors.torch.save(tensors, {"format": "geomstats_wanpf", "format_version": "4"}),
            "Upgrade",
        ),
    ]
    for content, message in contents:
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match=message):
            load(path)
    with pytest.raises(FileNotFoundError):
        load(path.with_name("absent"))


def test_a_file_past_the_memory_limit(sampler, path, monkeypatch):
    sampler.save(path)
    monkeypatch.setenv("GEOMSTATS_WANPF_MAX_GB", "1e-6")
    with pytest.raises(ValueError, match="GB of memory"):
        load(path)


def test_a_failed_save_leaves_the_old_file(sampler, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        sampler.save(path)
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


def test_version_1_steady():
    sampler = load(FIXTURES / "v1_steady.safetensors", log_density=tilt)
    law, log_z = exact.zonal(3, lambda s: 2 * s)
    assert law.distance(sampler.sample(200_000, random_state=0)[:, :1]) < 0.01
    assert sampler.report_.converged and sampler.log_normalizer_ == pytest.approx(log_z, abs=0.01)


def test_version_1_transient_family_on_a_product():
    sampler = load(FIXTURES / "v1_transient.safetensors")
    x = sampler.sample(200_000, t=0.7, parameters={"noise": 0.9}, random_state=0)
    assert x[:, :, 0].mean(0) == pytest.approx([np.exp(-0.81 * 0.35)] * 2, abs=0.005)


def walled(x):
    return (x[:, 2] > 0).double().log() + x[:, 0]


def pulling(x, y):
    return -2 * (x * y).sum(1)


#: What each fixture needs to be loaded, and to be sampled.
RELEASED = {
    "v1_steady": ({}, {}),
    "v1_driven": ({}, {}),
    "v1_rotations": ({}, {}),
    "v1_many_axes": ({}, {}),
    "v1_high_dimension": ({}, {}),
    "v1_paper": ({}, {}),
    "v1_surface": ({"space": Ellipsoid()}, {}),
    "v1_transient": ({}, {"t": 0.7, "parameters": {"noise": 0.9}}),
    "v1_from_sampler": ({}, {"t": np.linspace(0, 0.3, 20_000)}),
    "v2_walled": ({"log_density": walled}, {"exact": False}),
    "v2_chain": ({}, {"exact": False}),
    "v2_rotations": ({}, {"exact": False}),
    "v2_subspaces": ({}, {"exact": False}),
    "v2_high_dimension": ({}, {"exact": False}),
    "v2_covariances": ({}, {"exact": False}),
    "v2_poses": ({}, {"exact": False}),
    "v2_lattice": ({}, {}),
    "v2_gas": (
        {"log_density": COUPLED["gas on S2"](12).arguments["log_density"]},
        {"exact": False},
    ),
    "v2_mean_field": ({"interaction": pulling, "means": {"m": tilt}}, {"exact": False}),
    "v2_surface": ({"space": Ellipsoid()}, {"exact": False}),
    "v2_own_sphere": ({"space": OwnSphere(2)}, {"exact": False}),
    "v2_own_covariances": (
        {
            "space": OwnCovariances(2),
            "log_density": lambda x: -8 * (x - 2 * torch.eye(2)).square().sum((1, 2)),
        },
        {"exact": False},
    ),
    "v2_transient": ({}, {"t": 0.7, "parameters": {"noise": 0.9}}),
    "v3_funnel": ({}, {}),
    "v3_density": ({}, {}),
    "v3_complex": ({}, {"exact": False}),
    "v3_unitary": ({"space": special_unitary(3)}, {"exact": False}),
    "v3_shapes": ({"space": kendall_shapes(5, 3)}, {"exact": False}),
    "v3_fixed_rank": ({}, {"exact": False}),
    "v3_klein": ({}, {"t": 0.02}),
    "v3_emulated": (step().arguments, {"exact": False}),
    "v3_family": ({}, {"parameters": {"k": 7.0}}),
}


@pytest.mark.parametrize("name", RELEASED)
def test_released_files_draw_the_points_that_their_release_drew(name, path):
    arguments, at = RELEASED[name]
    expected = safetensors.torch.load_file(FIXTURES / f"{name[:2]}_points.safetensors")[name]
    load(FIXTURES / f"{name}.safetensors", arguments.get("space")).save(path)
    for file in (FIXTURES / f"{name}.safetensors", path):
        x = load(file, **arguments).sample(20_000, random_state=7, **at)[::2500]
        assert x.view(float) == pytest.approx(expected.numpy(), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("v1_driven", "version-1"),
        ("v1_paper", "paper"),
        ("v2_walled", "gibbs"),
        ("v2_lattice", "autoregressive"),
        ("v2_mean_field", "mean-field"),
        ("v2_transient", "transient"),
    ],
)
def test_released_files_name_their_method(name, method):
    assert load(FIXTURES / f"{name}.safetensors").report_.method == method


def test_released_files_correct_their_draws_to_the_same_law():
    def loaded(name):
        return load(FIXTURES / f"{name}.safetensors", **RELEASED[name][0])

    x = loaded("v2_walled").sample(50_000, random_state=0)
    assert x[:, 2].min() > 0 and exact.zonal(3, lambda s: s)[0].distance(x[:, :1]) < 0.008
    gas = COUPLED["gas on S2"](12)
    assert gas.law.error(gas.observe(loaded("v2_gas").sample(4000, random_state=0))) < 0.06
    # The pair potential pulls with the strength 4 |E x|, which gives E x back.
    mean = np.linalg.norm(
        loaded("v2_mean_field").sample(50_000, exact=True, random_state=0).mean(0)
    )
    assert mean > 0.5 and mean == pytest.approx(1 / np.tanh(4 * mean) - 1 / (4 * mean), abs=0.004)


def test_version_3_needs_no_function_for_corrected_draws_or_log_z():
    problem = step()
    x = load(FIXTURES / "v3_emulated.safetensors").sample(50_000, random_state=0)
    assert problem.law.error(problem.observe(x)) < 0.03
    log_z = load(FIXTURES / "v3_family.safetensors").log_normalizer(parameters={"k": 7.0})
    assert log_z.value == pytest.approx(np.log(4 * np.pi * np.sinh(7) / 7), abs=0.005)


def test_version_1_gibbs_laws_gain_exact_draws(path):
    sampler = load(FIXTURES / "v1_steady.safetensors", log_density=tilt)
    x = sampler.sample(100_000, exact=True, random_state=0)
    assert exact.zonal(3, lambda s: 2 * s)[0].distance(x[:, :1]) < 0.006
    assert sampler.expectation(tilt).value == pytest.approx(2 / np.tanh(2) - 1, abs=1e-4)
    sampler.save(path)
    again = load(path, log_density=tilt).sample(100_000, exact=True, random_state=0)
    assert np.array_equal(x, again)


def test_a_wall_that_is_found_after_loading_is_respected_at_once():
    def dented(x):
        # The file's fingerprints miss the dent.
        return tilt(x) + (x[:, 0] < 0.995).double().log()

    sampler = load(FIXTURES / "v1_steady.safetensors", log_density=dented)
    first, second = (sampler.sample(4000, refine=1, random_state=0) for _ in range(2))
    assert sampler.report_.rough and np.array_equal(first, second) and first[:, 0].max() < 0.995


@pytest.mark.parametrize("name", ["v1_steady", "v1_driven"])
def test_version_1_goes_on_training(name):
    problem = PROBLEMS["S2 k=2" if name == "v1_steady" else "rods Pe=10"]()
    functions = {key: value for key, value in problem.arguments.items() if callable(value)}
    sampler = load(FIXTURES / f"{name}.safetensors", **functions)
    n_steps = sampler.report_.n_steps
    if name == "v1_driven":
        with pytest.raises(ValueError, match="resume=True"):
            sampler.log_prob(NORTH)
    assert_follows(problem, sampler.set_params(training=None).fit(resume=True))
    assert sampler.report_.n_steps > n_steps and np.isfinite(sampler.log_prob(NORTH))


def test_a_smooth_corrected_law_still_draws_without_its_function(path):
    sampler = quick_fit(log_density=tilt, training=Training(tolerance=1e-4))
    sampler.save(path)
    assert sampler.report_.corrected
    with pytest.warns(UserWarning, match="raw.*log_density"):
        x = load(path).sample(9, random_state=0)
    assert np.array_equal(x, sampler.sample(9, exact=False, random_state=0))


def beside_a_stand_in(x):
    return torch.where(x[:, 2] > -0.3, 4 * x[:, 0], -1e8)


@pytest.mark.parametrize(
    ("role", "function", "sigma"),
    [
        ("log_density", lambda x: 4 * x[:, 0] - 1e5, 1.0),
        ("log_density", lambda x: 4 * x[:, 0].float() - 1e4, 1.0),
        ("log_density", beside_a_stand_in, 1.0),
        ("potential", lambda x: 1e-14 * x[:, 0], 1e-7),
    ],
)
def test_a_mirrored_function_is_refused_in_any_units(role, function, sigma, path):
    quick_fit(**{role: function}, sigma=sigma, training=Training(max_evaluations=300)).save(path)
    with pytest.raises(ValueError, match="not the function"):
        load(path, **{role: lambda x: function(x * x.new_tensor([-1, 1, 1]))})
    # The same function, as another machine might round it.
    load(path, **{role: lambda x: function(x * (1 + 1e-7))})
