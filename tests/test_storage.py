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
from benchmarks.spaces import Ellipsoid, torus
from benchmarks.steady_problems import unit_vectors
from geomstats_wanpf import FileFormatError, Training, load

from .helpers import NORTH, S2, rough_fit

FIXTURES = Path(__file__).parent / "fixtures"
PAPER = Training.paper(n_steps=5, pilot_effort=0.1)


def tilt(x, k=2.0):
    return k * x[:, 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sampler.safetensors"


@pytest.fixture(scope="module")
def sampler():
    return rough_fit(log_density=tilt)


CASES = {
    "torus": (lambda: rough_fit(torus(2)), {}),
    "frames": (lambda: rough_fit(Stiefel(4, 2), metric="space"), {}),
    "subspaces": (lambda: rough_fit(Grassmannian(3, 1)), {}),
    "product": (lambda: rough_fit(ProductManifold([S2, SpecialOrthogonal(3)])), {}),
    "paper": (lambda: rough_fit(training=PAPER), {}),
    "family": (
        lambda: rough_fit(sigma=lambda k: k, parameters={"k": (1, 2)}),
        {"parameters": {"k": 1.3}},
    ),
    "from a point": (lambda: rough_fit(initial=NORTH, end_time=0.2), {"t": 0.1}),
    "from uniform": (lambda: rough_fit(initial="uniform", end_time=0.2), {"t": 0.0}),
    "from a sampler": (lambda: rough_fit(initial=rough_fit(), end_time=0.2), {"t": 0.0}),
    "paper in time": (lambda: rough_fit(initial=NORTH, end_time=0.2, training=PAPER), {"t": 0.1}),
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
    for seed in (7, None):
        x = second.sample(40, random_state=seed, **at)
        assert np.array_equal(x, first.sample(40, random_state=seed, **at))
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
    rough_fit(initial=lambda n: unit_vectors(n, 3, 0), end_time=0.2).save(path)
    assert load(path).sample(3, t=0.1).shape == (3, 3)
    with pytest.raises(ValueError, match="initial="):
        load(path).sample(3, t=0)
    assert np.array_equal(load(path, initial=lambda n: [NORTH] * n).sample(1, t=0), [NORTH])


def test_a_users_space_is_asked_for_and_checked(path):
    first = rough_fit(Ellipsoid())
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
            safetensors.torch.save(tensors, {"format": "geomstats_wanpf", "format_version": "2"}),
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
