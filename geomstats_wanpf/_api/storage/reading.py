"""From a file to the state of a fitted sampler, less the user's functions."""

import math
import os
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._api.state import DensityState, State
from geomstats_wanpf._api.storage import container, migration
from geomstats_wanpf._api.storage.space_reading import SpaceReader
from geomstats_wanpf._complex import ComplexShape, for_user
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._data.density.fitting import DensityReport
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._equation.pairs import Landmarks
from geomstats_wanpf._errors import FileFormatError
from geomstats_wanpf._flows.flow import section
from geomstats_wanpf._flows.registry import restore_flow
from geomstats_wanpf._flows.stack import Stack
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._montecarlo.sde.initial import FlowDraw
from geomstats_wanpf._solvers.diagnostics.report import Mode, Report, Search
from geomstats_wanpf._solvers.emulation.emulator import Emulator
from geomstats_wanpf._solvers.passage.fitted import FittedPassage, PassageReport
from geomstats_wanpf._solvers.solution.family_normalizer import restored_log_z
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._spline import Spline


def read_state(
    path: str | os.PathLike[str], space: Any, device: torch.device
) -> tuple[State | PassageState | DensityState, State | None]:
    """Read a state in which every function that the fit had is listed as ``missing``.

    Also return the state of the steady sampler that was its initial law, if the file holds that.
    ``space`` is the user's, or None to build the one that the file names.
    """
    contents = container.read(path)
    try:
        header = migration.upgraded(contents.header, contents.version)
        tensors = {name: tensor.to(device) for name, tensor in contents.tensors.items()}
        space, metric = SpaceReader(header, tensors).read(space)
        reader = _Reader(header, tensors)
        return reader.any_state(space, metric, device), reader.initial_state(space, metric, device)
    except (KeyError, IndexError, AttributeError) as error:
        raise FileFormatError(f"{path} is damaged: it lacks {error}. Save it again.") from None


class _Reader:
    """Reads the parts of a state from a header of the present format, and its tensors."""

    def __init__(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self._header = header
        self._tensors = tensors

    def any_state(
        self, space: Any, metric: Metric, device: torch.device
    ) -> State | PassageState | DensityState:
        if "from_data" in self._header:
            return self.density(space, metric, device)
        read = self.passage if "passage" in self._header else self.state
        return read(space, metric, device)

    def density(self, space: Any, metric: Metric, device: torch.device) -> DensityState:
        header = self._header
        saved = header["from_data"]
        report = {**saved["report"], "problems": tuple(saved["report"]["problems"])}
        return DensityState(
            arguments={
                "space": space,
                "max_components": saved["max_components"],
                "metric": header["metric"]["name"],
                "random_state": header["random_state"],
            },
            metric=metric,
            box=Box(),
            device=device,
            seed=header["stream"][0],
            fingerprints=self._section("fingerprint"),
            missing=tuple(header["functions"]),
            stack=Stack.restored(metric.geometry, saved["stack"], self._section("stack")),
            report=DensityReport(**report),
        )

    def initial_state(self, space: Any, metric: Metric, device: torch.device) -> State | None:
        """The state of an initial sampler. It has this manifold, but may have another metric."""
        header = (self._header["initial"] or {}).get("sampler")
        if header is None:
            return None
        factors = [tuple(factor) for factor in header["metric"]["factors"]]
        own_metric = Metric(metric.geometry.embedding, factors)
        return _Reader(header, self._section("initial")).state(space, own_metric, device)

    def _problem(self, space: Any, metric: Metric, device: torch.device) -> dict[str, Any]:
        """The fields of a `BaseState`, but for its box."""
        header = self._header
        arguments = self._arguments(space, metric.geometry)
        lacks_initial = header["end_time"] is not None and arguments["initial"] is None
        return {
            "arguments": arguments,
            "metric": metric,
            "device": device,
            "seed": header["stream"][0],
            "fingerprints": self._section("fingerprint"),
            "missing": (*header["functions"], *(["initial"] if lacks_initial else [])),
            "names": tuple(header.get("regions", ())),
        }

    def passage(self, space: Any, metric: Metric, device: torch.device) -> PassageState:
        saved = self._header["passage"]
        problem = self._problem(space, metric, device)
        end_time = saved["end_time"]
        problem["arguments"]["end_time"] = end_time if end_time < math.inf else None
        fitted = {
            name: FittedPassage.restored(saved[name], self._section(name))
            for name in ("fitted", "unending")
            if name in saved
        }
        report = {**saved["report"], "problems": tuple(saved["report"]["problems"])}
        return PassageState(
            **problem,
            box=Box.for_passage(problem["arguments"]["parameters"], end_time),
            end_time=end_time,
            fitted=fitted["fitted"],
            unending=fitted.get("unending"),
            report=PassageReport(**report),
        )

    def state(self, space: Any, metric: Metric, device: torch.device) -> State:
        header = self._header
        problem = self._problem(space, metric, device)
        solution = Solution.restored(header, self._tensors, metric, self._report(), self._means())
        history = self._section("history")
        log_z = self._section("normalizer")
        emulator = header.get("emulator")
        return State(
            **problem,
            box=Box(problem["arguments"]["parameters"], header["end_time"]),
            solution=solution,
            history={name: tensor.cpu().numpy() for name, tensor in history.items()},
            normalizer=restored_log_z(log_z) if log_z else None,
            emulator=emulator and Emulator.restored(emulator, self._section("emulator")),
            was_emulated=emulator is not None,
            was_density_sought=header.get("was_density_sought", False),
        )

    def _section(self, name: str) -> dict[str, Tensor]:
        return section(self._tensors, name)

    def _arguments(self, space: Any, geometry: Geometry) -> dict[str, Any]:
        """The arguments of the sampler's constructor that a file holds."""
        header = self._header
        parameters = {name: (low, high) for name, low, high in header["parameters"]}
        sigma = header["sigma"]
        arguments = {
            "space": space,
            "sigma": tuple(sigma) if isinstance(sigma, list) else sigma,
            "calculus": header.get("calculus"),
            **self._section("constant"),
            "fractional_order": header["fractional_order"],
            "metric": header["metric"]["name"],
            "parameters": parameters or None,
            "training": Training(**header["training"]),
            "random_state": header["random_state"],
        }
        if header["end_time"] is None:
            arguments["start"] = self._section("start").get("points")
            arguments["guess"] = self._section("guess") or None
        else:
            arguments["end_time"] = header["end_time"]
            arguments["initial"] = self._initial(geometry)
        return arguments

    def _initial(self, geometry: Geometry) -> Any:
        """The argument ``initial``, or None if it was a function."""
        saved = self._header["initial"]
        if saved["kind"] == "points":
            own = self._section("initial")
            points = for_user(own["points"].reshape(-1, *geometry.shape), geometry.shape)
            return (points, own["weights"]) if "weights" in own else points
        if saved["kind"] == "sampler":
            return FlowDraw(restore_flow(saved["generator"], "initial", self._tensors, geometry))
        return "uniform" if saved["kind"] == "uniform" else None

    def _report(self) -> Report:
        """The report, with tuples again where JSON has lists."""
        solver = migration.solver_fields(self._header)
        fields = {**self._header["report"], **solver}
        fields["modes"] = [
            Mode(mode["weight"], mode["weight_error"], tuple(mode["centre"]))
            for mode in fields["modes"]
        ]
        fields["checks"] = [tuple(check) for check in fields["checks"]]
        if fields.get("search"):
            fields["search"] = Search(**fields["search"])
        for name, value in fields.items():
            if isinstance(value, list):
                fields[name] = tuple(value)
        return Report(**fields)

    def _means(self) -> Means | None:
        saved = self._header.get("means")
        if saved is None:
            return None
        shapes = {
            name: (ComplexShape if name in saved.get("complex", ()) else tuple)(shape)
            for name, shape in saved["shapes"]
        }
        table = self._section("means")["table"]
        spline = Spline.restored(saved)
        landmark_tensors = self._section("landmarks")
        landmarks = Landmarks(**landmark_tensors) if landmark_tensors else None
        return Means(shapes, table, landmarks, spline)
