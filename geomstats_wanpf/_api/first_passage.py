"""The estimator of first passages."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.estimator import Estimator, is_array
from geomstats_wanpf._api.expectation import Estimate
from geomstats_wanpf._api.fitting import recorded_functions, require_functions
from geomstats_wanpf._api.memory import DrawMemory
from geomstats_wanpf._api.passage_draws import PassageDraws
from geomstats_wanpf._api.passage_queries import (
    log_densities,
    mean_times,
    probabilities,
    read_names,
)
from geomstats_wanpf._api.passage_state import PassageState
from geomstats_wanpf._api.problem import read_device, read_training, set_up
from geomstats_wanpf._api.results import plain, users_points, warn_user
from geomstats_wanpf._api.storage.writing import write_passage
from geomstats_wanpf._checks import positive_number, whole_number
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.jumps import refuse_jumps
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.backend import from_backend, to_backend
from geomstats_wanpf._montecarlo.sde.initial import is_one_point, read_points
from geomstats_wanpf._random import Random, Stream
from geomstats_wanpf._solvers.passage.fitted import FittedPassage, PassageReport


class Passages(NamedTuple):
    """How n paths ended. One that had not has the time inf, a point of NaN and an empty name."""

    times: Any
    points: Any
    names: np.ndarray


class FirstPassage(Estimator[PassageState]):
    """When and where paths of ``dX = b dt + noise`` first enter a region, however rarely they do.

    Functions that name an argument ``t`` receive the time. The arguments that are not listed here
    are those of `TransientWANPFSampler`.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    absorbing : callable or dict
        A level function ``(batch,)``, or a dict of them by name. A path ends where one is positive.
        Each must be continuous, and may name ``t`` and the parameters.
    initial : array-like, tuple, callable, WANPFSampler, WANPFDensity or "uniform"
        The law at time 0, which must lie outside the regions.
    end_time : float, optional
        The time at which `sample` gives up. The fit need go no further.
    parameters : dict, optional
        ``{"name": (low, high)}``, for up to three names.
    training : Training, optional
        It reads ``tolerance``, ``pilot_effort``, ``max_evaluations`` and ``max_batch``.

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> ends = {"lower": lambda x: -x[:, 0], "upper": lambda x: x[:, 0] - 2}
    >>> passage = FirstPassage(Euclidean(1), absorbing=ends, initial=[0.8], random_state=0)
    >>> passage.fit().probability("upper").value  # doctest: +SKIP
    0.4
    """

    def __init__(
        self,
        space: Any,
        *,
        absorbing: Callable[..., Any] | Mapping[str, Callable[..., Any]],
        initial: Any,
        end_time: float | None = None,
        potential: Callable[..., Any] | None = None,
        log_density: Callable[..., Any] | None = None,
        drift: Callable[..., Any] | None = None,
        sigma: Any = 1.0,
        diffusion: Any = None,
        noise: Any = None,
        calculus: str | None = None,
        reflecting: Callable[..., Any] | None = None,
        fractional_order: float = 2.0,
        metric: str = "embedding",
        parameters: Mapping[str, tuple[float, float]] | None = None,
        training: Training | None = None,
        device: str | torch.device | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.space = space
        self.absorbing = absorbing
        self.initial = initial
        self.end_time = end_time
        self.potential = potential
        self.log_density = log_density
        self.drift = drift
        self.sigma = sigma
        self.diffusion = diffusion
        self.noise = noise
        self.calculus = calculus
        self.reflecting = reflecting
        self.fractional_order = fractional_order
        self.metric = metric
        self.parameters = parameters
        self.training = training
        self.device = device
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    @property
    def report_(self) -> PassageReport:
        """The verdict on the fit."""
        return self._fitted.report

    @in_plain_modes
    def fit(self) -> FirstPassage:
        """Find the law of the time and the place of the passage from ``initial``.

        Warns
        -----
        ConvergenceWarning
            If a region is not reached, or the result should not be trusted for another reason.
        """
        arguments = self.get_params(deep=False)
        if self.__sklearn_is_fitted__():
            require_functions(self._fitted, arguments)
        if self.absorbing is None:
            raise ValueError("absorbing must be a level function, such as lambda x: x[:, 0] - 1.")
        device = read_device(self.device)
        end_time = math.inf if self.end_time is None else positive_number(self.end_time, "end_time")
        box = Box.for_passage(self.parameters, end_time)
        random = Random.from_state(self.random_state, device)
        problem = set_up(arguments, box, device, capped=True)
        equation = problem.equation
        assert equation.absorbing
        with waiting("passage", self.verbose), torch.no_grad():
            with equation.budget.overdraft():
                refuse_jumps(equation)
            fitted = FittedPassage.solve(equation, end_time, read_training(self.training), random)
        equation.budget.close()
        seed = random.seed()
        self._state = PassageState(
            arguments=arguments,
            metric=equation.metric,
            box=box,
            device=device,
            seed=seed,
            fingerprints=recorded_functions(equation),
            equation=equation,
            initial=problem.initial,
            stream=Stream(seed),
            names=tuple(equation.absorbing.names),
            end_time=end_time,
            fitted=fitted,
            report=fitted.report(equation.budget.n_evaluations),
        )
        if not self.report_.converged:
            warn_user(" ".join(self.report_.problems), ConvergenceWarning)
        return self

    def _request(
        self, parameters: Any, start: Any, *columns: Any
    ) -> tuple[int | None, Tensor, Any]:
        """The number of requests, or None for a single one; their conditions; and their starts."""
        state = self._fitted
        geometry = state.metric.geometry
        given = [*columns, *(parameters.values() if isinstance(parameters, Mapping) else [])]
        lengths = {len(value) for value in given if is_array(value)}
        x = None if start is None else read_points(geometry, start, "start", state.device)
        if x is not None and not is_one_point(geometry, start):
            lengths.add(len(x))
        if len(lengths - {1}) > 1 or 0 in lengths:
            raise ValueError(
                "Times, names, starts and parameters need one value each, or one for each trial; "
                f"got the lengths {sorted(lengths)}."
            )
        n = max(lengths, default=None)
        at = state.box.read(0.0, parameters, n or 1, state.device)
        return n, at, None if x is None else x.expand(n or 1, -1)

    def _times(self, t: Any, n: int | None) -> Tensor:
        try:
            times = t.double() if isinstance(t, Tensor) else from_backend(t)
        except (TypeError, ValueError):
            times = torch.full((), math.nan)
        if times.ndim > 1 or times.isnan().any():
            raise ValueError(f"A time must be a number, or one for each trial; got {t!r}.")
        return times.to(self._fitted.device).expand(n or 1)

    @in_plain_modes
    def mean_time(
        self, start: Any = None, *, parameters: Mapping[str, Any] | None = None
    ) -> Estimate:
        """Estimate the mean time until a path ends, in any region. It ignores ``end_time``.

        Parameters
        ----------
        start : array-like, optional
            A point or points, in place of ``initial``. Each gets an estimate from new paths. Inside
            a region it is 0.
        parameters : dict, optional
            For each name, one value or several. With no ``start``, the result is differentiable in
            them.
        """
        n, at, x = self._request(parameters, start)
        with waiting("passage", self.verbose):
            return _estimate(*mean_times(self._fitted, x, at), n)

    @in_plain_modes
    def probability(
        self,
        name: Any = None,
        t: Any = None,
        start: Any = None,
        *,
        parameters: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Estimate the chance of having ended in the region ``name`` by the time ``t``.

        By default it is in any region, and ever. With ``start``, as in `mean_time`, it is the
        committor. Each argument takes one value, or one for each estimate.
        """
        n, at, x = self._request(parameters, start, name, t)
        times = self._times(math.inf if t is None else t, n)
        with waiting("passage", self.verbose):
            mask = read_names(self._fitted, name)
            return _estimate(*probabilities(self._fitted, mask, times, x, at), n)

    @in_plain_modes
    def log_prob(
        self, times: Any, name: Any = None, *, parameters: Mapping[str, Any] | None = None
    ) -> Any:
        """Return the joint log density of the time and the region of a passage.

        Over all times it integrates to ``probability(name)``. It is differentiable in the times and
        the parameters. Each argument takes one value, or one for each trial. An infinite time gives
        the log of the chance of not having ended by ``end_time``.
        """
        n, at, _ = self._request(parameters, None, name, times)
        state = self._fitted
        values = log_densities(state, read_names(state, name), self._times(times, n), at)
        return plain(values if n else values[0])

    @in_plain_modes
    def sample(
        self,
        n_samples: int = 1,
        *,
        parameters: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> Passages:
        """Draw independent passages: their ``times``, their exit ``points`` and their ``names``.

        They are new paths if those are short. Otherwise they come from the fitted law.
        """
        state = self._fitted
        geometry = state.metric.geometry
        n = whole_number(n_samples, "n_samples", minimum=0)
        DrawMemory(n).require_points(geometry)
        at = state.box.read(0.0, parameters, n, state.device).detach()
        with waiting("drawing", self.verbose):
            found = PassageDraws(state, self._random(random_state))(n, at)
        regions = found.regions.cpu()
        ended = users_points(geometry, found.points[found.regions >= 0]).cpu()
        points = ended.new_full((n, *ended.shape[1:]), math.nan).index_put((regions >= 0,), ended)
        names = np.array([*state.names, ""])[regions.numpy()]
        return Passages(to_backend(found.times.cpu()), to_backend(points), names)

    @in_plain_modes
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one safetensors file, atomically. See `load`."""
        write_passage(self._fitted, path)


def _estimate(values: Tensor, errors: Tensor, n: int | None) -> Estimate:
    return Estimate(*(plain(own.expand(n).clone() if n else own[0]) for own in (values, errors)))
