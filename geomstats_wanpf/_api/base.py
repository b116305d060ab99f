"""What the steady and the transient sampler share."""

from __future__ import annotations

import os
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.averaging import Averager
from geomstats_wanpf._api.density import current
from geomstats_wanpf._api.derivatives import differentiable_log_prob
from geomstats_wanpf._api.drawing import differentiable_draws, draws, raw_draws
from geomstats_wanpf._api.estimator import Estimator, is_array
from geomstats_wanpf._api.expectation import Estimate, expectations
from geomstats_wanpf._api.fitting import Fit, require_functions
from geomstats_wanpf._api.memory import DrawMemory
from geomstats_wanpf._api.probability import RegionProbability
from geomstats_wanpf._api.problem import read_device
from geomstats_wanpf._api.results import plain, users_points, warn_of_strays, warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._api.storage.writing import write_state
from geomstats_wanpf._checks import whole_number
from geomstats_wanpf._complex import for_user, stored
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.backend import to_backend
from geomstats_wanpf._geometry.verification import is_taken_on_trust
from geomstats_wanpf._montecarlo.sde.initial import is_one_point, read_points
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.report import Report

Self = TypeVar("Self", bound="Sampler")


class Sampler(Estimator[State]):
    """The base of the two samplers.

    The private methods here check a request and pass it on. A subclass gives them their public
    signatures, with or without the time ``t``.
    """

    def _box(self) -> Box:
        """The times and parameter values that the arguments ask a fit to serve."""
        raise NotImplementedError

    @property
    def report_(self) -> Report:
        """The verdict on the fit, with its estimated error and its modes."""
        return self._fitted.solution.report

    @property
    def history_(self) -> dict[str, np.ndarray]:
        """``"loss"`` at each step, and the estimated ``"check_error"`` at each ``"check_step"``."""
        return self._fitted.history

    @in_plain_modes
    def fit(self: Self, *, resume: bool = False) -> Self:
        """Train the flow, and check it on points that it was not trained on.

        A fit that runs out of ``Training.max_evaluations`` warns, and keeps a usable sampler. If
        the fit is interrupted, or one of your functions raises, the exception passes, and the best
        state so far stays usable and is marked as not converged.

        Parameters
        ----------
        resume : bool
            Go on with the flow and the method of the last fit, for up to ``n_steps`` more steps.

        Warns
        -----
        ConvergenceWarning
            If the result should not be trusted.
        """
        previous = self._fitted if resume else None
        arguments = self.get_params(deep=False)
        if self.__sklearn_is_fitted__():
            require_functions(self._fitted, arguments)
        device = read_device(self.device)
        fit = Fit(
            arguments,
            self._box(),
            device,
            previous=previous,
            random_state=self.random_state,
            verbose=self.verbose,
        )
        try:
            self._state = fit.run()
        except BaseException:
            best = fit.best_so_far()
            if best is not None:
                self._state = best
            raise
        finally:
            fit.close()
        for message in fit.excused_errors:
            warn_user(message)
        if not self.report_.converged:
            warn_user(" ".join(self.report_.problems), ConvergenceWarning)
        if is_taken_on_trust(self.space):
            self._warn_of_strays()
        return self

    @torch.no_grad()
    def _warn_of_strays(self, *, n_draws: int = 4096) -> None:
        state = self._fitted
        random = Random(0, state.device)
        at = state.box.from_unit(
            1 - random.uniform(n_draws if len(state.box) else 1, len(state.box))
        )
        x, _ = raw_draws(state, n_draws, at, random)
        is_used = state.metric.geometry.usable(x)
        if state.equation is not None:
            is_used &= state.equation.boundary.is_open(x, at)
        warn_of_strays(self.space, state.metric.geometry, x[is_used])

    @in_plain_modes
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted sampler to one safetensors file, atomically. See `load`.

        If the draws are corrected by your functions, the first call trains a small network to take
        their place in the file. That takes seconds, and calls them about as often as the fit did.
        For a law with a drift, it solves for the density, as ``log_prob`` would.
        """
        with waiting("saving", self.verbose):
            write_state(self._fitted, path)

    def _conditions(self, t: Any, parameters: Any, n: int) -> Tensor:
        """Check the time and the parameters of n points, and return them as (1 or n, C)."""
        state = self._fitted
        at = state.box.read(t, parameters, n, state.device)
        if state.box.has_time and getattr(t, "requires_grad", False) and not at[:, 0].all():
            raise ValueError("The derivative in t is not available at t = 0; use a positive time.")
        return at

    def _conditions_of_estimates(self, t: Any, parameters: Any) -> tuple[Tensor, bool]:
        """Return a row of conditions for each estimate, and whether any were given as arrays."""
        given = [t]
        if hasattr(parameters, "values"):
            given.extend(parameters.values())
        lengths = [len(value) for value in given if is_array(value)]
        return self._conditions(t, parameters, max([1, *lengths])), bool(lengths)

    @in_plain_modes
    def _sample(
        self,
        n_samples: Any,
        *,
        t: Any = None,
        parameters: Any,
        exact: Any,
        refine: Any = 0,
        random_state: Any,
    ) -> Any:
        state = self._fitted
        geometry = state.metric.geometry
        n_refining = whole_number(refine, "refine", minimum=0)
        n = whole_number(n_samples, "n_samples", minimum=0)
        DrawMemory(n).require_points(geometry)
        at = self._conditions(t, parameters, n).detach()
        random = self._random(random_state)
        is_default = exact is None and not n_refining
        expected = n * max(1.0, self.report_.draw_cost) if is_default else None
        with waiting("drawing", self.verbose, expected):
            x = draws(state, n, at, random, exact=exact, n_refining=n_refining)
        return to_backend(users_points(geometry, x))

    @in_plain_modes
    def _rsample(
        self,
        n_samples: Any,
        *,
        t: Any = None,
        parameters: Any,
        return_weights: bool = False,
        random_state: Any,
    ) -> Any:
        state = self._fitted
        flow = state.solution.flow
        n = whole_number(n_samples, "n_samples")
        memory = DrawMemory(n)
        memory.require_graph(flow)
        at = self._conditions(t, parameters, n)
        random = self._random(random_state)
        memory.require_conditions(flow, at)
        x, weights = differentiable_draws(state, n, at, random, with_weights=return_weights)
        points = flow.geometry.users_points(x)
        return (points, weights) if return_weights else points

    @in_plain_modes
    def _log_prob(self, points: Any, *, t: Any = None, parameters: Any) -> Any:
        state = self._fitted
        geometry = state.metric.geometry
        x = read_points(geometry, points, "points", state.device)
        at = self._conditions(t, parameters, len(x))
        given = None
        if getattr(points, "requires_grad", False):
            given = stored(points, geometry.shape).reshape(len(x), -1).to(x)
        with waiting("log_prob", self.verbose):
            values = differentiable_log_prob(state, x, given, at)
        return plain(values[0] if is_one_point(geometry, points) else values)

    @in_plain_modes
    def _current(self, points: Any, *, t: Any = None, parameters: Any) -> Any:
        state = self._fitted
        geometry = state.metric.geometry
        x = read_points(geometry, points, "points", state.device)
        at = self._conditions(t, parameters, len(x)).detach()
        with waiting("current", self.verbose):
            vectors = current(state, x, at)
        vectors = for_user(vectors.reshape(-1, *geometry.shape), geometry.shape)
        return to_backend(vectors[0] if is_one_point(geometry, points) else vectors)

    @in_plain_modes
    def _expectation(
        self, observable: Any, *, t: Any = None, parameters: Any, n_samples: Any, random_state: Any
    ) -> Estimate:
        state = self._fitted
        n = whole_number(n_samples, "n_samples", minimum=Averager.min_draws)
        if not state.box.has_time:
            state.require("expectation")
        at, are_arrays = self._conditions_of_estimates(t, parameters)
        with waiting("averaging", self.verbose):
            means, errors = expectations(state, observable, at, n, self._random(random_state))
        if not are_arrays:
            means = means.squeeze(0)
            errors = errors.squeeze(0)
        return Estimate(plain(means), plain(errors))

    @in_plain_modes
    def _probability(
        self, region: Any, *, t: Any = None, parameters: Any, random_state: Any
    ) -> Estimate:
        state = self._fitted
        if not state.box.has_time:
            state.require("probability")
        at, are_arrays = self._conditions_of_estimates(t, parameters)
        at = at.detach()
        with waiting("probability", self.verbose), torch.no_grad():
            chance = RegionProbability(state, region, at[:1], self._random(random_state))
            values, errors = (
                torch.stack(own) for own in zip(*map(chance, at[:, None]), strict=True)
            )
        return Estimate(*(plain(own if are_arrays else own[0]) for own in (values, errors)))
