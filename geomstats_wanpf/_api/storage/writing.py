"""From a fitted sampler to a header and tensors.

A function here that takes ``tensors`` adds its own to them, and returns its entry of the header.
"""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._api.density import ensure_density
from geomstats_wanpf._api.drawing import CorrectedDraw
from geomstats_wanpf._api.emulation import emulator_for_file
from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._api.state import BaseState, DensityState, State
from geomstats_wanpf._api.storage import container
from geomstats_wanpf._api.storage.recipes import marks, recipe_of
from geomstats_wanpf._complex import ComplexShape, for_user, is_complex
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.building import CONSTANT_NAMES, FUNCTION_NAMES
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._equation.noise.sigma import strengths_in
from geomstats_wanpf._flows.registry import save_flow
from geomstats_wanpf._geometry.backend import is_complex_array, read_stored


def write_state(state: State, path: str | os.PathLike[str]) -> None:
    """Write all of a state but the user's functions, of which only the names are kept."""
    container.require_writable(path)
    container.write(path, *_contents(state))


def write_passage(state: PassageState, path: str | os.PathLike[str]) -> None:
    """The same for a first passage."""
    tensors: dict[str, Tensor] = {}
    passage: dict[str, Any] = {"end_time": state.end_time, "report": asdict(state.report)}
    for name in ("fitted", "unending"):
        fitted = getattr(state, name)
        if fitted is not None:
            passage[name], own = fitted.saved()
            _add_section(tensors, name, own)
    container.write(path, {**_problem(state, tensors), "passage": passage}, tensors)


def write_density(state: DensityState, path: str | os.PathLike[str]) -> None:
    """The same for a density that was fitted to data."""
    arguments = state.arguments
    tensors: dict[str, Tensor] = {}
    _add_section(tensors, "fingerprint", state.fingerprints)
    most = arguments["max_components"]
    header = {
        **_setting(state, tensors),
        "functions": ["symmetry"] if state.stack.needs_functions or state.missing else [],
        "from_data": {
            "stack": save_flow(state.stack, "stack", tensors),
            "report": asdict(state.report),
            "max_components": None if most is None else int(most),
        },
    }
    container.write(path, header, tensors)


def _setting(state: BaseState, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """The entries that every file has."""
    random_state = state.arguments["random_state"]
    return {
        "space": _space(state, tensors),
        "metric": {"name": state.arguments["metric"], "factors": state.metric.factors},
        "random_state": int(random_state) if hasattr(random_state, "__index__") else None,
        "stream": [state.seed],
        "initial": _initial(state, tensors),
    }


def _problem(state: BaseState, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """The entries that say what was fitted."""
    arguments = state.arguments
    box = state.box
    parameter_axes = box.axes[1:] if box.has_time else box.axes
    functions = _function_names(state)
    _add_section(tensors, "fingerprint", state.fingerprints)
    _add_section(tensors, "constant", _constants(state))
    return {
        **_setting(state, tensors),
        "end_time": box.axes[0].high if box.has_time else None,
        "parameters": [[axis.name, axis.low, axis.high] for axis in parameter_axes],
        "functions": functions,
        "regions": state.names,
        "sigma": None if "sigma" in functions else _numbers_in(arguments["sigma"]),
        "calculus": arguments["calculus"],
        "fractional_order": float(arguments["fractional_order"]),
        "training": asdict(arguments["training"] or Training()),
    }


def _contents(state: State) -> tuple[dict[str, Any], dict[str, Tensor]]:
    ensure_density(state)
    report = asdict(state.solution.report)
    # These stand apart, so that a release that does not know them can still read the report.
    solver = {name: report.pop(name) for name in ("method", "unused_settings", "search")}

    tensors = _tensors_without_entries(state)
    header = {
        **_problem(state, tensors),
        "means": _means(state.solution.means, tensors),
        "report": report,
        "solver": solver,
        "emulator": _emulator(state, tensors),
        "was_density_sought": state.was_density_sought,
        **state.solution.saved(tensors),
    }
    return header, tensors


def _emulator(state: State, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
    emulator = emulator_for_file(state)
    if emulator is None:
        return None
    settings, own = emulator.saved()
    _add_section(tensors, "emulator", own)
    return settings


def _function_names(state: BaseState) -> list[str]:
    """The equation's functions. A loaded sampler counts those that it was not given too."""
    arguments = state.arguments
    missing = state.missing
    given = {name for name in FUNCTION_NAMES if arguments.get(name) is not None}
    given -= _constants(state).keys()
    names = [name for name in FUNCTION_NAMES if name in given or name in missing]
    if any(map(callable, strengths_in(arguments["sigma"]))) or "sigma" in missing:
        names.append("sigma")
    return names


def _constants(state: BaseState) -> dict[str, Tensor]:
    """The arguments that could have been functions, but are constant arrays."""
    given = {name: state.arguments[name] for name in CONSTANT_NAMES}
    return {
        name: _as_given(value)
        for name, value in given.items()
        if value is not None and not callable(value)
    }


def _as_given(array: Any) -> Tensor:
    """A user's array, in double precision. It stays complex if it is."""
    shape = ComplexShape() if is_complex_array(array) else ()
    return for_user(read_stored(array, shape), shape)


def _numbers_in(sigma: Any) -> float | list[float]:
    """One strength of the noise, or one for each factor."""
    strengths = [float(strength) for strength in strengths_in(sigma)]
    return strengths if len(strengths) > 1 else strengths[0]


def _tensors_without_entries(state: State) -> dict[str, Tensor]:
    """The tensors that need no entry in the header to be read."""
    tensors = {f"history/{name}": torch.from_numpy(array) for name, array in state.history.items()}
    if state.normalizer is not None:
        _add_section(tensors, "normalizer", state.normalizer.saved())
    for name, value in (state.arguments.get("guess") or {}).items():
        tensors[f"guess/{name}"] = _as_given(value)
    if state.arguments.get("start") is not None:
        tensors["start/points"] = _as_given(state.arguments["start"])
    return tensors


def _add_section(tensors: dict[str, Tensor], prefix: str, section: Mapping[str, Tensor]) -> None:
    for name, tensor in section.items():
        tensors[f"{prefix}/{name}"] = tensor


def _space(state: BaseState, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """See `SpaceReader` for the kinds of space."""
    geometry = state.metric.geometry
    coordinates = geometry.coordinates
    charted = None
    if coordinates is not None:
        tensors["placement/centre"] = coordinates.centre
        tensors["placement/matrix"] = coordinates.matrix
        tensors["placement/marks"] = marks(geometry, state.fingerprints["points"])
        recipe = recipe_of(state.arguments["space"])
        charted = {"recipe": recipe, "for_paths": coordinates.reflects}
    return {
        "built_in": None if charted else geometry.description,
        "charted": charted,
        "shape": geometry.shape,
        "dim": geometry.dim,
    }


def _initial(state: BaseState, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
    initial = state.initial
    if initial is None:
        return None
    if initial.points is not None:
        tensors["initial/points"] = state.metric.geometry.outward(initial.points).flatten(1)
    if initial.weighted is not None:
        tensors["initial/points"] = state.metric.geometry.outward(initial.weighted.x).flatten(1)
        tensors["initial/weights"] = initial.weighted.weights
    if initial.kind != "sampler":
        return {"kind": initial.kind}
    if isinstance(initial.steady, CorrectedDraw):
        # `load` takes the user's own sampler, as it takes a function. The saved one is its default.
        header, own = _contents(initial.steady.state)
        _add_section(tensors, "initial", own)
        return {"kind": "function", "sampler": header}
    if initial.steady.flow is None or initial.steady.flow.needs_functions:
        # No flow gives these draws alone, so `load` must ask for them as it does for a function.
        return {"kind": "function"}
    return {"kind": "sampler", "generator": save_flow(initial.steady.flow, "initial", tensors)}


def _means(means: Means | None, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
    if means is None:
        return None
    tensors["means/table"] = means.table
    if means.landmarks is not None:
        _add_section(tensors, "landmarks", vars(means.landmarks))
    complex_names = [name for name, shape in means.shapes.items() if is_complex(shape)]
    return {"shapes": list(means.shapes.items()), "complex": complex_names, **means.spline.settings}
