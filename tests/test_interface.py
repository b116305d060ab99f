"""The sampler as an estimator, and as a neighbour of other libraries."""

import copy
import logging
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.geometric_median import GeometricMedian
from geomstats.learning.kmeans import RiemannianKMeans
from geomstats.learning.pca import TangentPCA
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from benchmarks.spaces import Ellipsoid
from geomstats_wanpf import ConvergenceWarning, Training, WANPFSampler

from .helpers import S2, quick_fit, solved


def test_the_same_seed_gives_the_same_points():
    first, second, other = (quick_fit(random_state=seed) for seed in (3, 3, 4))
    x = first.sample(50)
    assert np.array_equal(x, second.sample(50))
    assert not np.array_equal(x, first.sample(50)) and not np.array_equal(x, other.sample(50))
    assert np.array_equal(
        first.sample(9, random_state=1), pickle.loads(pickle.dumps(first)).sample(9, random_state=1)
    )
    for stream in (np.random.default_rng(0), np.random.RandomState(0), torch.Generator()):
        again = copy.deepcopy(stream)
        assert np.array_equal(
            first.sample(3, random_state=stream), first.sample(3, random_state=again)
        )


def test_shapes_and_types():
    sampler = solved("double well")[1]
    assert [sampler.sample(*n).shape for n in ((), (0,), (7,))] == [(1, 3), (0, 3), (7, 3)]
    assert sampler.sample().dtype == np.float64 and sampler.rsample(4).shape == (4, 3)
    assert len(sampler.history_["loss"]) == sampler.report_.n_steps < Training().n_steps
    for bad in (-1, 2.5, "3", True):
        with pytest.raises(ValueError, match="n_samples"):
            sampler.sample(bad)


def test_draws_are_independent_and_leave_the_gap_empty():
    problem, sampler = solved("double well")
    x = sampler.sample(400_000, random_state=0)
    assert problem.law.error(problem.observe(x)) < 0.01
    assert (np.abs(x[:, 0]) < 0.6).mean() < 1e-4
    assert len(np.unique(x, axis=0)) == len(x)
    assert abs(np.corrcoef(x[1:, 0], x[:-1, 0])[0, 1]) < 4 / len(x) ** 0.5
    assert (x[:, 0] > 0).reshape(-1, 100).mean(1).std() == pytest.approx(0.05, rel=0.05)


def test_many_draws_need_little_beside_their_result():
    sampler = solved("double well")[1]
    with torch.profiler.profile(profile_memory=True) as profile:
        sampler.sample(500_000)
    assert max(event.self_cpu_memory_usage for event in profile.events()) < 12e6 / 4
    tracemalloc.start()
    result = sampler.sample(1_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * result.nbytes


def test_threads_get_their_own_points():
    sampler = solved("double well")[1]
    with ThreadPoolExecutor(4) as pool:
        seeded = list(pool.map(lambda s: sampler.sample(5000, random_state=s), range(8)))
        unseeded = list(pool.map(lambda _: sampler.sample(5000), range(8)))
    assert all(
        np.array_equal(x, sampler.sample(5000, random_state=s)) for s, x in enumerate(seeded)
    )
    assert len(np.unique(np.concatenate(unseeded), axis=0)) == 40_000


def test_use_before_fit():
    for use in (
        WANPFSampler(S2).sample,
        WANPFSampler(S2).rsample,
        lambda: WANPFSampler(S2).report_,
    ):
        with pytest.raises(NotFittedError, match=r"fit\(\)"):
            use()


def test_parameters_and_clone():
    sampler = quick_fit(sigma=0.3)
    twin = clone(sampler)
    assert twin.get_params()["sigma"] == 0.3 and not hasattr(twin, "report_")
    assert twin.set_params(sigma=2).sigma == 2 and sampler.sigma == 0.3
    assert "WANPFSampler" in sampler._repr_html_() and sampler._fitted.normalizer is None


def test_geomstats_statistics_take_the_samples():
    x = solved("S2 k=500")[1].sample(2000, random_state=0)
    assert GeometricMedian(S2).fit(x).estimate_ == pytest.approx([1, 0, 0], abs=0.005)
    assert TangentPCA(S2, n_components=2).fit(x).explained_variance_ == pytest.approx(
        [1 / 500] * 2, rel=0.15
    )
    wells = solved("double well")[1].sample(500, random_state=0)
    centres = RiemannianKMeans(S2, 2, init=wells[[wells[:, 0].argmin(), wells[:, 0].argmax()]]).fit(
        wells
    )
    assert centres.cluster_centers_[:, 0] == pytest.approx([-1, 1], abs=0.01)


def test_global_state_is_left_alone():
    def snapshot():
        streams = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
        )
        return streams, torch.get_default_dtype(), torch.get_num_threads(), logging.root.level

    space, before = Ellipsoid(), snapshot()
    quick_fit(space, log_density=lambda x: x[:, 0], random_state=None).sample(10, refine=1)
    assert snapshot() == before


def test_import_is_light():
    code = "import sys, geomstats_wanpf; print({'torch', 'geomstats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_fit_under_no_grad_and_progress_bar(capsys):
    with torch.no_grad():
        quick_fit(log_density=lambda x: x[:, 0])
    assert capsys.readouterr().err == ""
    quick_fit(verbose=True)
    assert "training" in capsys.readouterr().err


def test_requests_past_the_limits_are_refused_at_once(monkeypatch):
    with pytest.raises(ValueError, match="GB.*several calls"):
        solved("double well")[1].sample(10**11)
    with pytest.raises(ValueError, match="GB"):
        WANPFSampler(S2, training=Training(batch_size=10**9)).fit()
    with pytest.raises(ValueError, match="past the limit"):
        WANPFSampler(Hypersphere(20_000)).fit()
    monkeypatch.setenv("GEOMSTATS_WANPF_MAX_GB", "0.001")
    with pytest.raises(ValueError, match="GEOMSTATS_WANPF_MAX_GB"):
        solved("double well")[1].sample(10**5)


@pytest.mark.parametrize(
    "bad", [{"n_steps": -1}, {"width": 1.5}, {"tolerance": 0}, {"test_functions": "x"}]
)
def test_bad_training(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Training(**bad)


@pytest.mark.slow
def test_the_papers_recipe_trains_and_is_caught():
    problem = solved("double well")[0]
    sampler = WANPFSampler(
        S2, **problem.arguments, training=Training.paper(n_steps=800), random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="paper's recipe"):
        sampler.fit()
    loss = sampler.history_["loss"]
    assert len(loss) == 800 and loss[10:30].mean() < loss[0] / 3
    assert problem.law.error(problem.observe(sampler.sample(50_000))) > 0.05
