"""Neural samplers for the Fokker-Planck equation on Geomstats manifolds.

Names load on first use, so importing the package costs nothing and changes nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plot
    from ._errors import (
        ConvergenceWarning,
        FileFormatError,
        NotGibbsError,
        RetractionError,
        UnsupportedSpaceError,
    )
    from ._geometry.adapters import adapt, register
    from ._geometry.constraint import from_constraint
    from ._geometry.embedding import Embedding
    from ._samplers.branches import Branch
    from ._samplers.expectation import Estimate
    from ._samplers.loading import load
    from ._samplers.steady import WANPFSampler
    from ._samplers.transient import TransientWANPFSampler
    from ._simulate import simulate
    from ._training.report import Mode, Report
    from ._training.settings import Training

__version__ = "0.2.0"

__all__ = [
    "Branch",
    "ConvergenceWarning",
    "Embedding",
    "Estimate",
    "FileFormatError",
    "Mode",
    "NotGibbsError",
    "Report",
    "RetractionError",
    "Training",
    "TransientWANPFSampler",
    "UnsupportedSpaceError",
    "WANPFSampler",
    "adapt",
    "from_constraint",
    "load",
    "plot",
    "register",
    "simulate",
]

_HOMES = {
    "Branch": "_samplers.branches",
    "Embedding": "_geometry.embedding",
    "Estimate": "_samplers.expectation",
    "Mode": "_training.report",
    "Report": "_training.report",
    "Training": "_training.settings",
    "TransientWANPFSampler": "_samplers.transient",
    "WANPFSampler": "_samplers.steady",
    "adapt": "_geometry.adapters",
    "from_constraint": "_geometry.constraint",
    "load": "_samplers.loading",
    "register": "_geometry.adapters",
    "simulate": "_simulate",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    return getattr(importlib.import_module("." + _HOMES.get(name, "_errors"), __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
