"""From a file and the user's functions to a fitted sampler."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.data_density import WANPFDensity
from geomstats_wanpf._api.estimator import Estimator
from geomstats_wanpf._api.first_passage import FirstPassage
from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._api.problem import budget_for, equation_from, read_device
from geomstats_wanpf._api.recognition import require_same_functions, require_same_values
from geomstats_wanpf._api.state import BaseState, DensityState, State
from geomstats_wanpf._api.steady import WANPFSampler
from geomstats_wanpf._api.storage.reading import read_state
from geomstats_wanpf._api.transient import TransientWANPFSampler
from geomstats_wanpf._data.density.symmetry import Symmetry
from geomstats_wanpf._equation.building import FUNCTION_NAMES
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._equation.regions import functions_by_name
from geomstats_wanpf._montecarlo.sde.initial import Initial

Kind = TypeVar("Kind", bound=Estimator[Any])


@in_plain_modes
def load(
    path: str | os.PathLike[str],
    space: Any = None,
    *,
    potential: Callable[..., Any] | None = None,
    log_density: Callable[..., Any] | None = None,
    drift: Callable[..., Any] | None = None,
    diffusion: Callable[..., Any] | None = None,
    noise: Callable[..., Any] | None = None,
    reflecting: Callable[..., Any] | None = None,
    absorbing: Any = None,
    means: Mapping[str, Callable[..., Any]] | None = None,
    interaction: Callable[..., Any] | None = None,
    sigma: Any = None,
    initial: Callable[[int], Any] | None = None,
    symmetry: Callable[..., Any] | None = None,
    device: str | torch.device | None = None,
    n_jobs: int | None = None,
) -> WANPFSampler | TransientWANPFSampler | FirstPassage | WANPFDensity:
    """Read a sampler, a first passage or a density that ``save`` wrote. No code in the file is run.

    A sampler on a built-in space draws samples with no other argument. If its draws were
    corrected by your functions, a learnt copy of them takes their place, and `sample` warns where
    that falls short. Whatever needs the functions themselves asks for them by name, and a function
    or space that is not the fitted one is refused.

    Parameters
    ----------
    path : str or path
    space : Geomstats manifold or Embedding, optional
        Required if the space is your own.
    potential, log_density, drift, diffusion, noise, reflecting, means, interaction : optional
        The functions that the sampler was fitted with. The file holds constant arrays.
    absorbing, sigma, initial, symmetry : optional
        These too, if they were functions.
    device : str or torch.device, optional
    n_jobs : int, optional

    Raises
    ------
    FileFormatError
        If the file is truncated, damaged, foreign, or from a newer release.
    """
    state, initial_state = read_state(path, space, read_device(device))
    if initial is None and initial_state is not None:
        initial = _sampler_of(initial_state, {}, device=device, n_jobs=n_jobs)
    given = {
        "potential": potential,
        "log_density": log_density,
        "drift": drift,
        "diffusion": diffusion,
        "noise": noise,
        "reflecting": reflecting,
        "absorbing": absorbing,
        "means": means,
        "interaction": interaction,
        "sigma": sigma,
        "initial": initial,
        "symmetry": symmetry,
    }
    if isinstance(state, DensityState):
        return _density_of(state, given, device=device)
    if isinstance(state, PassageState):
        return _passage_of(state, given, device=device, n_jobs=n_jobs)
    return _sampler_of(state, given, device=device, n_jobs=n_jobs)


def _built(kind: type[Kind], arguments: dict[str, Any]) -> Kind:
    """The arguments may name functions that this kind does not take, as None."""
    return kind(**{name: arguments[name] for name in kind._get_param_names() if name in arguments})


def _density_of(state: DensityState, given: dict[str, Any], **others: Any) -> WANPFDensity:
    density = _built(WANPFDensity, {**state.arguments, **_take_functions(state, given), **others})
    if density.symmetry is not None:
        group = Symmetry(density.symmetry, state.metric.geometry, state.device)
        state.stack = replace(state.stack, group=group)
        found = state.fingerprints_of(state.stack, state.fingerprints["points"])
        require_same_values(found, state.fingerprints)
    state.arguments = density.get_params(deep=False)
    density._state = state
    return density


def _passage_of(state: PassageState, given: dict[str, Any], **others: Any) -> FirstPassage:
    arguments = {**state.arguments, **_take_functions(state, given), **others}
    _restore_initial(state, arguments["initial"])
    passage = _built(FirstPassage, arguments)
    if not state.missing_from_equation:
        state.equation = _checked_equation(state, arguments, means=None)
    state.arguments = passage.get_params(deep=False)
    passage._state = state
    return passage


def _sampler_of(state: State, given: dict[str, Any], **others: Any) -> Any:
    """The sampler that has this state, the ``given`` functions and some ``others`` arguments."""
    has_wall = "reflecting" in state.missing or "absorbing" in state.missing
    functions = _take_functions(state, given)
    arguments = {**state.arguments, **functions, **others}
    sampler: WANPFSampler | TransientWANPFSampler
    if state.box.has_time:
        _restore_initial(state, arguments["initial"])
        assert state.initial is not None
        flow = state.solution.flow.with_initial(state.initial.draw)
        state.solution = replace(state.solution, flow=flow)
        sampler = _built(TransientWANPFSampler, arguments)
    else:
        sampler = _built(WANPFSampler, arguments)
    if not state.missing_from_equation:
        state.equation = _checked_equation(state, arguments, state.solution.means)
    state.arguments = sampler.get_params(deep=False)
    if has_wall and state.not_gibbs_because:
        _restore_region(state)
    sampler._state = state
    return sampler


def _take_functions(state: BaseState, given: dict[str, Any]) -> dict[str, Any]:
    """Strike the given functions off the missing ones, and return the sampler's function arguments.

    An argument that was no function is not among those, as the file holds it.
    """
    needed = list(state.missing)
    for name, function in given.items():
        if function is not None and name not in needed:
            raise ValueError(
                f"This sampler was fitted with no function {name}; it takes {needed or 'none'}."
            )
    state.missing = tuple(name for name in needed if given.get(name) is None)
    absent = [name for name in FUNCTION_NAMES if name not in state.arguments]
    return {name: given.get(name) for name in (*absent, *needed)}


def _restore_initial(state: BaseState, initial: Any) -> None:
    source = _missing_initial if "initial" in state.missing else initial
    state.initial = Initial(source, state.metric.geometry, state.device)


def _missing_initial(n: int) -> Any:
    raise ValueError("This needs your initial function; load the sampler with initial=...")


def _restore_region(state: State) -> None:
    """The flow reaches behind the wall, so it cannot be used without the equation."""
    region = state.equation.region if state.equation else partial(_missing_wall, state)
    state.solution = replace(state.solution, flow=state.solution.flow.within(region))


def _missing_wall(state: State, *_: Any) -> Any:
    return state.require_equation("A law within walls")


def _checked_equation(state: BaseState, arguments: dict[str, Any], means: Means | None) -> Equation:
    """Build the state's equation, and refuse functions that are not the fitted ones."""
    regions = functions_by_name(arguments.get("absorbing"))
    if set(regions) != set(state.names):
        raise ValueError(f"absorbing must have the names that were fitted, {list(state.names)}.")
    in_order = {**arguments, "absorbing": {name: regions[name] for name in state.names} or None}
    budget = budget_for(arguments)
    equation = equation_from(in_order, state.metric, state.box, state.device, budget, state.initial)
    if means and equation.mean_field and equation.mean_field.shapes != means.shapes:
        raise ValueError(
            "means is not the one that this sampler was fitted with, whose names and shapes are "
            f"{means.shapes}. Pass the same one, or fit a new sampler."
        )
    require_same_functions(equation, state.fingerprints)
    return equation.given(means)
