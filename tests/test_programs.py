"""The sampler inside larger programs: copies, pickles, torch's modes and torch's distributions."""

import copy
import multiprocessing
import pickle
import subprocess
import sys
from contextlib import contextmanager
from functools import cache

import cloudpickle
import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.landmarks import Landmarks
from geomstats.geometry.scalar_product_metric import ScalarProductMetric
from sklearn.base import clone

from benchmarks.spaces import Ellipsoid
from geomstats_wanpf import (
    Embedding,
    Training,
    TransientWANPFSampler,
    from_constraint,
    load,
    simulate,
)

from .helpers import NORTH, S2, quick_fit, solved
from .styles import DOUBLE, tilt

STARVED = Training(n_steps=0, pilot_effort=0.05)


@cache
def fitted():
    return quick_fit(log_density=tilt)


def test_copies_draw_their_own_points(tmp_path):
    sampler, packed = fitted(), pickle.dumps(fitted())
    sampler.save(tmp_path / "law")
    copies = [sampler, copy.copy(sampler), copy.deepcopy(sampler), copy.deepcopy(sampler)]
    copies += [pickle.loads(packed), pickle.loads(packed)]
    copies += [load(tmp_path / "law", log_density=tilt) for _ in range(2)]
    assert len({c.sample()[0, 0] for c in copies}) == len(copies)
    assert len({c.sample(random_state=np.random.SeedSequence(1))[0, 0] for c in copies}) == 1


def _next_seed(_):
    return fitted()._fitted.stream.next_seed()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forks_draw_their_own_points():
    fitted()
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        assert len({*pool.map(_next_seed, range(2), 1), _next_seed(0)}) == 3


def test_seed_sequences():
    first, second = np.random.SeedSequence(0).spawn(2)
    x = [quick_fit(random_state=seed).sample()[0, 0] for seed in (first, first, second)]
    assert x[0] == x[1] != x[2]


def test_a_clone_has_its_own_initial_sampler():
    original = TransientWANPFSampler(S2, initial=fitted(), end_time=1, parameters={"k": (0, 1)})
    twin = clone(original).set_params(initial__sigma=3)
    twin.parameters["k"] = (0, 2)
    assert original.initial.sigma == 1 and original.parameters == {"k": (0, 1)}
    assert np.array_equal(*(s.initial.sample(3, random_state=0) for s in (original, twin)))


def on_sphere(x):
    return (x * x).sum(-1) - 1


@pytest.mark.parametrize(
    ("module", "make"),
    [
        (pickle, lambda: quick_fit(from_constraint(on_sphere, NORTH), log_density=tilt)),
        (pickle, lambda: quick_fit(Ellipsoid(), log_density=tilt)),
        (cloudpickle, lambda: quick_fit(from_constraint(lambda x: x @ x - 1, NORTH))),
        (cloudpickle, lambda: quick_fit(log_density=lambda x: np.asarray(x)[:, 0])),
    ],
)
def test_pickles(module, make):
    first = make()
    second = pickle.loads(module.dumps(first))
    assert np.array_equal(*(s.sample(9, exact=True, random_state=0) for s in (first, second)))


def test_a_law_in_time_pickles():
    first = quick_fit(initial=fitted(), end_time=0.1, drift=torch.sin, training=STARVED)
    second = pickle.loads(cloudpickle.dumps(first))
    assert np.array_equal(*(s.sample(2, t=[0, 0.1], random_state=0) for s in (first, second)))


@contextmanager
def setting(read, write, value):
    before = read()
    write(value)
    try:
        yield
        assert read() == value
    finally:
        write(before)


MODES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "autocast": lambda: torch.autocast("cpu"),
    "device": lambda: torch.device("meta"),
    "anomaly": lambda: torch.autograd.set_detect_anomaly(True),
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "matmul": lambda: setting(
        torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
    ),
}


class Ball(Embedding):
    def retract(self, v):
        return v / v.norm(dim=-1, keepdim=True)

    def to_tangent(self, v, x):
        return v - (v[..., None, :] @ x[..., None])[..., 0] * x


def everything(path):
    direction = DOUBLE.clone()
    space, point = from_constraint(on_sphere, NORTH), DOUBLE[None].float() / DOUBLE.norm()
    sampler = quick_fit(log_density=lambda x: x @ direction)
    sampler.save(path)
    return [
        Ball((3,), 2).mean_curvature(point),
        Ball((3,), 2).laplacian(lambda x: x[:, 0] ** 2, point),
        space.mean_curvature(point),
        simulate(space, initial=NORTH, times=0.05, potential=tilt, random_state=0),
        simulate(Ball((3,), 2), initial=NORTH, times=0.05, random_state=0),
        load(path, log_density=tilt).sample(5, exact=True, refine=1, random_state=0),
        sampler.rsample(5, random_state=0),
        sampler.log_prob(point),
        sampler.expectation(tilt, n_samples=1024, random_state=0).value,
    ]


@pytest.fixture(scope="module")
def plain_results(tmp_path_factory):
    return everything(tmp_path_factory.mktemp("plain") / "law")


@pytest.mark.parametrize("mode", MODES)
def test_no_result_depends_on_torchs_modes(mode, plain_results, tmp_path):
    with MODES[mode]():
        found = everything(tmp_path / "law")
    assert np.allclose(found[0], -2 * DOUBLE / DOUBLE.norm())
    for index, (a, b) in enumerate(zip(found, plain_results, strict=True)):
        assert np.array_equal(a, b), index


def scaled_sphere(scale):
    space = Hypersphere(2)
    space.equip_with_metric(ScalarProductMetric(space, 1.0))
    space.metric.scale = scale
    return space


@pytest.mark.parametrize("scale", [4.0, torch.tensor(4.0), np.float32(4)])
def test_a_scaled_metric_survives_a_file(scale, tmp_path):
    quick_fit(scaled_sphere(scale), metric="space").save(tmp_path / "law")
    for space in (None, scaled_sphere(4.0)):
        assert load(tmp_path / "law", space).fit(resume=True)._fitted.metric.factors == [(4, False)]
    with pytest.raises(ValueError, match="another metric"):
        load(tmp_path / "law", S2)


def test_landmarks_have_their_own_metric():
    problem = {"initial": [NORTH] * 2, "times": 0.5, "n_paths": 20_000, "random_state": 0}
    x = simulate(Landmarks(scaled_sphere(2.0), 2), metric="space", **problem)
    assert x[..., 2].mean() == pytest.approx(np.exp(-0.25), abs=0.005)


@pytest.mark.parametrize(
    "bad",
    [
        {"initial": [0, 0, 2], "end_time": 1},
        {"initial": NORTH, "end_time": -1},
        {"training": 3},
        {"sigma": -1},
        {"metric": "flat"},
        {"parameters": {"k": (1, 0)}},
        {"fractional_order": 3},
        {"n_jobs": "all"},
        {"random_state": 0.5},
        {"training": Training(test_functions="waves"), "fractional_order": 1},
        {"training": Training(batch_size=10**9)},
        {"parameters": {"unused": (0, 1)}},
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(bad):
    calls = []
    with pytest.raises((ValueError, TypeError)):
        quick_fit(log_density=lambda x: calls.append(len(x)) or x[:, 0], **bad)
    assert not calls


def test_the_bar_in_a_notebook_does_not_end_in_red(monkeypatch):
    from tqdm.notebook import tqdm

    bars = []
    monkeypatch.setattr(
        "geomstats_wanpf._context.progress.tqdm", lambda **k: bars.append(tqdm(**k)) or bars[-1]
    )
    quick_fit(verbose=True)
    assert bars[0].container.children[1].bar_style != "danger"


def test_as_a_distribution():
    law = solved("S2 k=2")[1].as_distribution(dtype=torch.float32)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = law.sample((200, 100))
        torch.manual_seed(0)
        assert torch.equal(x, law.rsample((200, 100))) and not torch.equal(
            x, law.sample((200, 100))
        )
    assert x.shape == (200, 100, 3) and x.dtype == torch.float32 and law.sample().shape == (3,)
    assert x[..., 0].mean() == pytest.approx(0.537315, abs=0.012)
    assert torch.allclose(
        law.log_prob(x), 2 * x[..., 0] - np.log(2 * np.pi * np.sinh(2)), atol=0.01
    )
    assert law.support.check(x).all() and not law.support.check(2 * x).any()
    assert pickle.loads(cloudpickle.dumps(law.expand((4,)))).sample((0,)).shape == (0, 4, 3)


def test_a_family_as_a_batch_of_distributions():
    family = quick_fit(
        log_density=lambda x, k: k * x[:, 0], parameters={"k": (1, 4)}, training=None
    )
    k = torch.tensor([1.5, 3.0], requires_grad=True)
    law = family.as_distribution(parameters={"k": k})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = law.rsample((20_000,))
    assert law.batch_shape == (2,) and law.log_prob(x[:5, :1]).shape == (5, 2)
    (slope,) = torch.autograd.grad(x[..., 0].mean(0).sum(), k)
    assert torch.allclose(slope, 1 / k**2 - 1 / k.sinh() ** 2, rtol=0.06)
    with pytest.raises(ValueError, match="outside the fitted range"):
        family.as_distribution(parameters={"k": 9})


@pytest.mark.slow
def test_in_a_pyro_model(tmp_path):
    # Importing Pyro patches torch, so it gets a process of its own.
    code = (
        "from tests.test_distribution import in_pyro; in_pyro(); "
        "from examples.pyro_prior import main; import sys; print(main(sys.argv[1]))"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code, tmp_path]).split()[-1]) < 0.01
