import matplotlib.pyplot as plt
import numpy as np
import pytest

from benchmarks.spaces import torus
from geomstats_wanpf import plot

from .helpers import NORTH, quick_fit, solved


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_density_is_per_unit_area():
    ax = plt.figure().add_subplot()
    assert plot.density(solved("S2 k=2")[1], ax) is ax
    peak = 2 * np.exp(2) / (4 * np.pi * np.sinh(2))
    assert ax.collections[0].get_array()[28:32, 58:62].mean() == pytest.approx(peak, rel=0.05)


def test_the_five_panels_and_the_diagnostics(tmp_path):
    sampler = solved("S2 k=2")[1]
    axes = plot.overview(sampler)
    assert [ax.name for ax in axes] == ["rectilinear"] * 3 + ["3d", "mollweide"]
    (bar,) = [ax for ax in axes[0].figure.axes if ax.get_ylabel() == "V"]
    assert bar.get_ylim() == pytest.approx((-1, 1), abs=0.1)
    assert np.array_equal(axes[2].lines[0].get_ydata(), sampler.history_["loss"])
    axes[0].figure.savefig(tmp_path / "panels.png")
    assert plot.diagnostics(sampler)[2].patches[0].get_height() == pytest.approx(1)


def test_tori_and_marginals():
    sampler = quick_fit(torus(3))
    assert [ax.get_ylabel() for ax in plot.angle_pairs(sampler)] == [
        "angle 1",
        "angle 2",
        "angle 2",
    ]
    assert plot.marginals(sampler.sample(100), coordinates=[3])[0].get_xlabel() == "x[1, 1]"
    with pytest.raises(ValueError, match="Hypersphere"):
        plot.mollweide(sampler)
    with pytest.raises(ValueError, match="torus"):
        plot.angle_pairs(np.eye(3))
    with pytest.raises(ValueError, match="projection='3d'"):
        plot.sphere(np.eye(3), plt.figure().add_subplot())


def test_in_time(tmp_path):
    sampler = quick_fit(initial=NORTH, end_time=1.0)
    assert plot.snapshots(sampler)[-1].get_title() == "t = 1"
    line = plot.moments(sampler, lambda x: x[:, 2], times=[0, 0.5, 1]).lines[0]
    assert line.get_ydata() == pytest.approx(np.exp([0, -0.5, -1]), abs=0.05)
    plot.animation(sampler, times=[0, 0.5, 1]).save(tmp_path / "law.gif", writer="pillow")
    assert (tmp_path / "law.gif").read_bytes().startswith(b"GIF")
    assert len(plot.diagnostics(sampler)[2].patches) == len(sampler.report_.checks)
