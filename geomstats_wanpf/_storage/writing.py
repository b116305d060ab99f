"""From a fitted sampler to a header and tensors."""

import os
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .._equation import FUNCTION_NAMES
from .._generators.version_one import Mixture
from .._samplers.base import Sampler
from .._samplers.state import State
from .._training.check import Generator
from .._training.settings import Training
from . import container


def _generator(generator: Generator, prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    tensors.update({f"{prefix}/{name}": tensor for name, tensor in generator.tensors.items()})
    intervals = generator.spline.intervals if isinstance(generator, Mixture) else []
    return {"kind": generator.kind, "intervals": intervals}


def _initial(state: State, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
    if state.initial is None:
        return None
    header: dict[str, Any] = {"kind": state.initial.kind}
    if state.initial.points is not None:
        tensors["initial/points"] = state.initial.points
    if state.initial.kind == "sampler":
        header["generator"] = _generator(state.initial.steady.generator, "initial", tensors)
    return header


def save(sampler: Sampler, path: str | os.PathLike[str]) -> None:
    state = sampler._fitted
    arguments, fit, geometry = state.arguments, state.fit, state.metric.geometry
    tensors = {f"history/{name}": torch.from_numpy(a) for name, a in state.history.items()}
    tensors.update({f"fingerprint/{name}": tensor for name, tensor in state.fingerprints.items()})
    if state.normalizer is not None:
        tensors["normalizer/table"] = state.normalizer.table
    functions = [
        n for n in (*FUNCTION_NAMES, "sigma") if callable(arguments[n]) or n in state.missing
    ]
    seed = arguments["random_state"]
    header = {
        "space": {
            "built_in": geometry.description,
            "shape": geometry.shape,
            "dim": geometry.dim,
        },
        "metric": {"name": arguments["metric"], "factors": state.metric.factors},
        "end_time": state.box.axes[0].high if state.box.has_time else None,
        "parameters": [[a.name, a.low, a.high] for a in state.box.axes[state.box.has_time :]],
        "functions": functions,
        "sigma": None if "sigma" in functions else float(arguments["sigma"]),
        "fractional_order": float(arguments["fractional_order"]),
        "training": asdict(arguments["training"] or Training()),
        "random_state": int(seed) if hasattr(seed, "__index__") else None,
        "stream": [state.seed, state.n_calls],
        "generator": _generator(fit.generator, "generator", tensors),
        "initial": _initial(state, tensors),
        "report": asdict(fit.report),
        "accuracy": [fit.isolated, fit.weight_error, fit.pilot_error],
    }
    container.write(path, header, tensors)
