"""What a fitted sampler holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._conditions import Box
from .._equation import Equation
from .._geometry.metrics import Metric
from .._particles.initial import Initial
from .._training.fitting import Fit
from .gibbs import Normalizer


@dataclass
class State:
    """Everything that a fit leaves. It does not follow later changes to the arguments."""

    arguments: dict[str, Any]
    metric: Metric
    box: Box
    device: torch.device
    fit: Fit
    history: dict[str, np.ndarray]
    seed: int
    #: None on a loaded sampler that lacks some of the user's functions, named in ``missing``.
    equation: Equation | None
    initial: Initial | None
    #: The functions' values at some points, by which `load` recognises them.
    fingerprints: dict[str, Tensor]
    missing: tuple[str, ...] = ()
    n_calls: int = 0
    normalizer: Normalizer | None = None

    def require(self, feature: str, names: tuple[str, ...] | None = None) -> None:
        lacking = [
            name for name in self.missing if (name != "initial" if names is None else name in names)
        ]
        if lacking:
            arguments = ", ".join(f"{name}=..." for name in lacking)
            raise ValueError(
                f"{feature} needs your {' and '.join(lacking)}, which files do not hold. Load the "
                f"sampler with load(path, {arguments})."
            )

    def require_equation(self, feature: str) -> Equation:
        self.require(feature)
        if self.equation is None:
            raise RuntimeError("A sampler with all of its functions has an equation.")
        return self.equation


def check_resumable(previous: State, metric: Metric, box: Box, recipe: str) -> None:
    old, new = previous.metric.geometry, metric.geometry
    same_space = (old.shape, old.dim, old.description) == (new.shape, new.dim, new.description)
    same_recipe = (previous.fit.generator.kind == "paper") == (recipe == "paper")
    if not (same_space and same_recipe and previous.box.axes == box.axes):
        raise ValueError(
            "resume=True needs the space, the recipe, end_time and parameters of the last fit; "
            "call fit() to start again."
        )
