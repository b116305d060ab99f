"""One call of ``fit``: from the user's arguments to the state that it leaves."""

from dataclasses import asdict
from typing import Any

import torch

from geomstats_wanpf._api.problem import read_training, set_up
from geomstats_wanpf._api.recognition import are_same_values
from geomstats_wanpf._api.state import BaseState, State
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._context.progress import Progress
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.building import fingerprints
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random, Stream
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.table import solve


class Fit:
    """Builds the equation, runs the solvers, and wraps their solution in a `State`.

    The constructor refuses bad arguments. ``previous`` is the state of a fit that is resumed.
    """

    def __init__(
        self,
        arguments: dict[str, Any],
        box: Box,
        device: torch.device,
        *,
        previous: State | None,
        random_state: Any,
        verbose: bool | None,
    ) -> None:
        self._arguments = arguments
        self._box = box
        self._device = device
        self._previous = previous

        random = Random.from_state(random_state, device)
        training = read_training(arguments["training"])
        old_geometry = previous.metric.geometry if previous else None
        problem = set_up(arguments, box, device, fitting=True, like=old_geometry)
        self._equation = problem.equation
        self._initial = problem.initial
        if previous is not None:
            _check_resumable(previous, self._equation.metric.geometry, box, training)
            # The same random_state must not give a resumed fit the same batches again.
            random = Random(random.seed() + len(previous.history["loss"]), device)
        self._seed = random.seed()
        self._fingerprints = recorded_functions(self._equation)
        self._is_same_law = previous is not None and self._has_law_of(previous)

        self._progress = Progress(verbose, previous.history if previous else None)
        budget = self._equation.budget
        self._context = Context(random, budget, self._progress, training, problem.start)
        if previous is not None:
            self._context.count_as_used(_settings_still_in_use(previous, training))

    def run(self) -> State:
        previous = self._previous.solution if self._previous else None
        solution = solve(self._equation, self._context, previous, same_law=self._is_same_law)
        return self._state_of(solution)

    def best_so_far(self) -> State | None:
        """The state that is left when `run` has raised, if it got as far as a flow."""
        best = self._progress.best
        return None if best is None else self._state_of(best)

    @property
    def excused_errors(self) -> list[str]:
        """A message for each function that raised far from the law."""
        return [f.excused_error for f in self._equation.forces.functions if f.excused_error]

    def close(self) -> None:
        """Lift the cap on evaluations, and end the progress bar."""
        self._equation.budget.close()
        self._progress.close()

    def _has_law_of(self, previous: State) -> bool:
        """Whether the previous fit had these arguments, and its functions gave these values."""
        names = self._arguments.keys() - {"training", "start", "random_state", "verbose", "n_jobs"}
        if any(previous.arguments[name] is not self._arguments[name] for name in names):
            return False
        saved = previous.fingerprints
        values = fingerprints(self._equation, saved["points"], saved["conditions"])
        return all(are_same_values(values[name], saved[name], tolerance=1e-9) for name in values)

    def _state_of(self, solution: Solution) -> State:
        return State(
            arguments=self._arguments,
            metric=self._equation.metric,
            box=self._box,
            device=self._device,
            solution=solution,
            history=self._progress.history,
            seed=self._seed,
            fingerprints=self._fingerprints,
            equation=self._equation.given(solution.means),
            initial=self._initial,
            stream=Stream(self._seed),
            names=tuple(self._equation.absorbing.names) if self._equation.absorbing else (),
        )


def recorded_functions(equation: Equation, *, n_points: int = 8) -> dict[str, torch.Tensor]:
    """The user's functions at a few points, so that `load` can recognise them."""
    points, conditions = (part[:n_points] for part in equation.trial)
    values = fingerprints(equation, points, conditions)
    return {"points": points, "conditions": conditions, **values}


def require_functions(state: BaseState, arguments: dict[str, Any]) -> None:
    """Refuse to fit a loaded sampler whose missing functions have not been set since."""
    absent = tuple(name for name in state.missing if arguments[name] is state.arguments[name])
    state.require("fit", absent)


def _check_resumable(previous: State, geometry: Geometry, box: Box, training: Training) -> None:
    same_space = _is_same_space(previous, geometry)
    same_recipe = (previous.solution.report.method == "paper") == (training.recipe == "paper")
    if not (same_space and same_recipe and previous.box.axes == box.axes):
        raise ValueError(
            "resume=True needs the space, the recipe, end_time and parameters of the last fit; "
            "call fit() to start again."
        )


def _is_same_space(previous: State, new: Geometry) -> bool:
    """Whether the inner points of the previous fit stand for the same points in ``new``."""
    old = previous.metric.geometry
    if (old.shape, old.dim, old.description) != (new.shape, new.dim, new.description):
        return False
    if not (old.coordinates or new.coordinates):
        return True
    if (old.size, old.reflects) != (new.size, new.reflects):
        return False
    x = previous.fingerprints["points"]
    return are_same_values(new.outward(x), old.outward(x))


def _settings_still_in_use(previous: State, training: Training) -> list[str]:
    """The settings that acted in the previous fit, and that ``training`` leaves as they were."""
    old = asdict(previous.arguments["training"] or Training())
    unused = previous.solution.report.unused_settings
    unchanged = [name for name, value in asdict(training).items() if old[name] == value]
    return [name for name in unchanged if name not in unused]
