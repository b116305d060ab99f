"""From a file back to a fitted sampler."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._calculus import norm
from .._conditions import Box
from .._equation import FUNCTION_NAMES, Equation
from .._errors import FileFormatError
from .._generators.paper import PaperNetwork
from .._generators.spline import Spline
from .._generators.version_one import Mixture
from .._geometry.adapters import adapt, rebuild
from .._geometry.geometry import Geometry
from .._geometry.metrics import Metric, read_metric
from .._particles.initial import GeneratorDraw, Initial
from .._samplers.gibbs import Normalizer
from .._samplers.problem import MAX_SPHERE_SIZE, build_equation, read_device
from .._samplers.state import State
from .._samplers.steady import WANPFSampler
from .._samplers.transient import TransientWANPFSampler
from .._training.check import Generator
from .._training.fitting import Fit
from .._training.report import Mode, Report
from .._training.settings import Training
from . import container
from .spaces import described_size, geomstats_space


def load(
    path: str | os.PathLike[str],
    space: Any = None,
    *,
    potential: Callable[..., Any] | None = None,
    log_density: Callable[..., Any] | None = None,
    drift: Callable[..., Any] | None = None,
    diffusion: Callable[..., Any] | None = None,
    sigma: Callable[..., Any] | None = None,
    initial: Callable[[int], Any] | None = None,
    device: str | torch.device | None = None,
) -> WANPFSampler | TransientWANPFSampler:
    """Read a sampler that ``save`` wrote. No code in the file is run.

    A sampler on a built-in space draws samples with no other argument. Whatever needs one of
    your functions asks for it by name, and a function or space that is not the fitted one is
    refused.

    Parameters
    ----------
    path : str or path
    space : Geomstats manifold or Embedding, optional
        Required if the space is your own.
    potential, log_density, drift, diffusion, sigma, initial : callable, optional
        The functions that the sampler was fitted with.
    device : str or torch.device, optional

    Raises
    ------
    FileFormatError
        If the file is truncated, damaged, foreign, or from a newer release.
    """
    place = read_device(device)
    header, tensors = container.read(path)
    given = {
        "potential": potential,
        "log_density": log_density,
        "drift": drift,
        "diffusion": diffusion,
        "sigma": sigma,
        "initial": initial,
    }
    reader = _Reader(header, {name: t.to(place) for name, t in tensors.items()}, place)
    try:
        arguments, metric, box, fit = reader.own_contents(space)
    except (KeyError, IndexError, AttributeError) as error:
        raise FileFormatError(f"{path} is damaged: it lacks {error}. Save it again.") from None
    return reader.sampler({**arguments, "device": device}, metric, box, fit, given)


class _Reader:
    def __init__(self, header: dict[str, Any], tensors: dict[str, Tensor], device: torch.device):
        self._header, self._tensors, self._device = header, tensors, device

    def _section(self, name: str) -> dict[str, Tensor]:
        pairs = ((key.split("/"), tensor) for key, tensor in self._tensors.items())
        return {key[1]: tensor for key, tensor in pairs if key[0] == name}

    def _geometry(self, space: Any) -> tuple[Any, Metric]:
        saved, metric = self._header["space"], self._header["metric"]
        built_in, factors = saved["built_in"], [(s, c) for s, c in metric["factors"]]
        if built_in is not None and described_size(built_in) > MAX_SPHERE_SIZE:
            raise FileFormatError(
                f"The file's space has over {MAX_SPHERE_SIZE:,} coordinates, which is past the "
                "limit on memory; no release wrote it."
            )
        if space is None and built_in is None:
            raise ValueError(
                "This sampler is on a space of your own, which files do not hold. Load it with "
                "load(path, space=...)."
            )
        if space is None:
            embedding, space = rebuild(built_in), geomstats_space(built_in)
            if space is None or (metric["name"] == "space" and read_metric(space) != factors):
                space = embedding
            return space, Metric(embedding, factors)
        embedding, points = adapt(space), self._section("fingerprint")["points"]
        geometry = Geometry(embedding)
        same = (list(geometry.shape), geometry.dim) == (saved["shape"], saved["dim"])
        if not same or not norm(geometry.retract(points) - points).max() < 1e-7 * geometry.length:
            raise ValueError(
                f"space is not the one that was fitted, which has points of shape {saved['shape']} "
                f"and dimension {saved['dim']}, and passes through {points[0].tolist()[:6]}."
            )
        # The generator was trained through one retraction, and is right only with that one.
        if built_in is not None:
            embedding = rebuild(built_in)
        elif geometry.description is not None:
            embedding = adapt(space, closed_form=False)
        return space, Metric(embedding, factors)

    def _generator(self, header: dict[str, Any], section: str, geometry: Geometry) -> Generator:
        if header["kind"] == "paper":
            return PaperNetwork(
                geometry, self._section(section), None, self._header["end_time"] or 1.0
            )
        return Mixture(geometry, Spline(header["intervals"]), self._section(section))

    def own_contents(self, space: Any) -> tuple[dict[str, Any], Metric, Box, Fit]:
        header = self._header
        space, metric = self._geometry(space)
        parameters = {name: (low, high) for name, low, high in header["parameters"]} or None
        arguments = {
            "space": space,
            "sigma": header["sigma"],
            "fractional_order": header["fractional_order"],
            "metric": header["metric"]["name"],
            "parameters": parameters,
            "training": Training(**header["training"]),
            "random_state": header["random_state"],
        }
        report = dict(header["report"])
        report["modes"] = [
            Mode(m["weight"], m["weight_error"], tuple(m["centre"])) for m in report["modes"]
        ]
        report["checks"] = [tuple(check) for check in report["checks"]]
        report = {key: tuple(v) if isinstance(v, list) else v for key, v in report.items()}
        generator = self._generator(header["generator"], "generator", metric.geometry)
        fit = Fit(generator, Report(**report), *header["accuracy"])
        return arguments, metric, Box(parameters, header["end_time"]), fit

    def _initial_source(self, geometry: Geometry, function: Any) -> Any:
        saved = self._header["initial"]
        if saved["kind"] == "points":
            return geometry.unflatten(self._section("initial")["points"])
        if saved["kind"] == "sampler":
            return GeneratorDraw(self._generator(saved["generator"], "initial", geometry))
        return "uniform" if saved["kind"] == "uniform" else function

    def _check_functions(self, equation: Equation) -> None:
        saved = self._section("fingerprint")
        for name, values in equation.fingerprints(saved["points"], saved["conditions"]).items():
            if not (values - saved[name]).abs().max() <= 1e-4 * saved[name].abs().max() + 1e-12:
                raise ValueError(
                    f"{name} is not the function that this sampler was fitted with: its values "
                    "differ. Pass the same one, or fit a new sampler."
                )

    def sampler(
        self, arguments: dict[str, Any], metric: Metric, box: Box, fit: Fit, given: dict[str, Any]
    ) -> WANPFSampler | TransientWANPFSampler:
        header, geometry = self._header, metric.geometry
        needed = list(header["functions"])
        if box.has_time and header["initial"]["kind"] == "function":
            needed.append("initial")
        for name, function in given.items():
            if function is not None and name not in needed:
                raise ValueError(
                    f"This sampler was fitted with no function {name}; it takes {needed or 'none'}."
                )
        missing = tuple(name for name in needed if given[name] is None)
        arguments.update({name: given[name] for name in (*FUNCTION_NAMES, *needed)})
        equation, initial = None, None
        if not set(missing) - {"initial"}:
            equation = build_equation(metric, box, self._device, arguments)
            self._check_functions(equation)
        sampler: WANPFSampler | TransientWANPFSampler
        if box.has_time:
            arguments["initial"] = self._initial_source(geometry, given["initial"])
            initial = Initial(
                _absent if "initial" in missing else arguments["initial"], geometry, self._device
            )
            if isinstance(fit.generator, PaperNetwork):
                fit.generator.initial = initial.draw
            sampler = TransientWANPFSampler(end_time=header["end_time"], **arguments)
        else:
            sampler = WANPFSampler(**arguments)
        history = {name: tensor.cpu().numpy() for name, tensor in self._section("history").items()}
        table = self._section("normalizer").get("table")
        sampler._state = State(
            sampler.get_params(deep=False),
            metric,
            box,
            self._device,
            fit,
            history,
            header["stream"][0],
            equation,
            initial,
            self._section("fingerprint"),
            missing,
            header["stream"][1],
            None if table is None else Normalizer(table),
        )
        return sampler


def _absent(n: int) -> Any:
    raise ValueError("This needs your initial function; load the sampler with initial=...")
