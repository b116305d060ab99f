"""Neural samplers for the Fokker-Planck equation on Geomstats manifolds.

Names load on first use, so importing the package costs nothing and changes nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from geomstats_wanpf import plot
    from geomstats_wanpf._api.branches import Branch
    from geomstats_wanpf._api.data_density import WANPFDensity
    from geomstats_wanpf._api.data_estimator import WANPFEstimator
    from geomstats_wanpf._api.expectation import Estimate
    from geomstats_wanpf._api.first_passage import FirstPassage, Passages
    from geomstats_wanpf._api.loading import load
    from geomstats_wanpf._api.simulate import StoppedPaths, simulate
    from geomstats_wanpf._api.steady import WANPFSampler
    from geomstats_wanpf._api.transient import TransientWANPFSampler
    from geomstats_wanpf._context.settings import Training
    from geomstats_wanpf._data.density.fitting import DensityReport
    from geomstats_wanpf._data.inference.report import EstimatorReport
    from geomstats_wanpf._errors import (
        ConvergenceWarning,
        FileFormatError,
        NotGibbsError,
        RetractionError,
        UnsupportedSpaceError,
    )
    from geomstats_wanpf._geometry.adapters import adapt, register
    from geomstats_wanpf._geometry.constraint import from_constraint
    from geomstats_wanpf._geometry.embedding import Embedding
    from geomstats_wanpf._solvers.diagnostics.report import Mode, Report, Search
    from geomstats_wanpf._solvers.passage.fitted import PassageReport

__version__ = "0.2.0"

__all__ = [
    "Branch",
    "ConvergenceWarning",
    "DensityReport",
    "Embedding",
    "Estimate",
    "EstimatorReport",
    "FileFormatError",
    "FirstPassage",
    "Mode",
    "NotGibbsError",
    "PassageReport",
    "Passages",
    "Report",
    "RetractionError",
    "Search",
    "StoppedPaths",
    "Training",
    "TransientWANPFSampler",
    "UnsupportedSpaceError",
    "WANPFDensity",
    "WANPFEstimator",
    "WANPFSampler",
    "adapt",
    "from_constraint",
    "load",
    "plot",
    "register",
    "simulate",
]

_HOMES = {
    "Branch": "_api.branches",
    "DensityReport": "_data.density.fitting",
    "Embedding": "_geometry.embedding",
    "Estimate": "_api.expectation",
    "EstimatorReport": "_data.inference.report",
    "FirstPassage": "_api.first_passage",
    "Mode": "_solvers.diagnostics.report",
    "PassageReport": "_solvers.passage.fitted",
    "Passages": "_api.first_passage",
    "Report": "_solvers.diagnostics.report",
    "Search": "_solvers.diagnostics.report",
    "StoppedPaths": "_api.simulate",
    "Training": "_context.settings",
    "TransientWANPFSampler": "_api.transient",
    "WANPFDensity": "_api.data_density",
    "WANPFEstimator": "_api.data_estimator",
    "WANPFSampler": "_api.steady",
    "adapt": "_geometry.adapters",
    "from_constraint": "_geometry.constraint",
    "load": "_api.loading",
    "register": "_geometry.adapters",
    "simulate": "_api.simulate",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    return getattr(importlib.import_module("." + _HOMES.get(name, "_errors"), __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
