"""The chart of each kind of manifold."""

from collections.abc import Callable

from geomstats_wanpf._geometry.charts.central import CentralChart
from geomstats_wanpf._geometry.charts.chart import Chart
from geomstats_wanpf._geometry.charts.flat import ClippedChart, FlatChart, UnfoldedChart
from geomstats_wanpf._geometry.charts.frames import (
    FrameChart,
    OrderedFrameChart,
    OrthogonalChart,
    PreShapeChart,
)
from geomstats_wanpf._geometry.charts.grassmannian import GrassmannChart
from geomstats_wanpf._geometry.charts.product import ProductChart
from geomstats_wanpf._geometry.charts.unitary import UnitaryChart
from geomstats_wanpf._geometry.geometry import Geometry

_CHARTS: dict[str, Callable[..., Chart]] = {
    "flat": FlatChart,
    "sphere": lambda n: FrameChart(n, 1),
    "stiefel": lambda n, p: (OrthogonalChart if n == p else OrderedFrameChart)(n, p),
    "rotations": lambda n: OrderedFrameChart(n, n),
    "unitary": UnitaryChart,
    "grassmannian": GrassmannChart,
    "preshapes": PreShapeChart,
}


def chart_for(geometry: Geometry) -> Chart:
    """Return the manifold's chart. One that is not listed is charted by central projection."""
    if geometry.coordinates and geometry.reflects:
        whole = chart_for(Geometry(geometry.embedding))
        if geometry.unfolding is None:
            return ClippedChart(whole, geometry.inside)
        return UnfoldedChart(whole, geometry.unfolding, geometry.coordinates)
    if len(geometry.factors) > 1:
        return ProductChart([(chart_for(run), run.size, count) for run, count in geometry.patterns])
    arguments = dict(geometry.factors[0].description or {})
    kind = arguments.pop("kind", None)
    return _CHARTS[kind](**arguments) if kind in _CHARTS else CentralChart(geometry)
