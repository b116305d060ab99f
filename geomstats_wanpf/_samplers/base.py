"""What the steady and the transient sampler share."""

from __future__ import annotations

import math
import os
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor

from .._checks import require_memory, whole_number
from .._conditions import Box
from .._equation import Equation
from .._errors import ConvergenceWarning
from .._functions import PointFunction
from .._generators.version_one import Mixture
from .._geometry.backend import to_backend
from .._geometry.metrics import Metric
from .._particles.initial import Initial
from .._random import Random
from .._training.fitting import Fit, Fitter
from .._training.progress import Progress
from .._training.report import Report
from .expectation import Averager, Estimate
from .gradients import moving_groups, with_transport
from .problem import build_equation, read_device, read_geometry, read_training
from .state import State, check_resumable

Self = TypeVar("Self", bound="Sampler")

_CHUNK_ENTRIES = 2**19
_STREAM_LOCK = threading.Lock()


class Sampler(BaseEstimator):
    """The base of the two samplers."""

    space: Any
    metric: str
    training: Any
    device: Any
    random_state: Any
    verbose: bool | None

    def _box(self) -> Box:
        raise NotImplementedError

    def _read_initial(self, metric: Metric, device: torch.device) -> Initial | None:
        return None

    @property
    def _fitted(self) -> State:
        state = self.__dict__.get("_state")
        if state is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit() first.")
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __sklearn_clone__(self: Self) -> Self:
        # Arguments are shared, not copied: a copy of a fitted initial sampler would be unfitted.
        return type(self)(**self.get_params(deep=False))

    @property
    def report_(self) -> Report:
        """The verdict on the fit, with its estimated error and its modes."""
        return self._fitted.fit.report

    @property
    def history_(self) -> dict[str, np.ndarray]:
        """``"loss"`` at each step, and the estimated ``"check_error"`` at each ``"check_step"``."""
        return self._fitted.history

    def fit(self: Self, *, resume: bool = False) -> Self:
        """Train the sampler, and check it against particles that it has not seen.

        If the fit is interrupted, or one of your functions raises, the best state so far stays
        usable and is marked as not converged.

        Parameters
        ----------
        resume : bool
            Go on from the present state, for up to ``n_steps`` more steps.

        Warns
        -----
        ConvergenceWarning
            If the result should not be trusted.
        """
        previous = self._fitted if resume else None
        arguments = self.get_params(deep=False)
        if "_state" in self.__dict__:
            absent = [n for n in self._fitted.missing if arguments[n] is self._fitted.arguments[n]]
            self._fitted.require("fit", tuple(absent))
        device, box = read_device(self.device), self._box()
        random = Random.from_state(self.random_state, device)
        metric = read_geometry(self.space, self.metric)
        equation = build_equation(metric, box, device, arguments)
        training, initial = (
            read_training(self.training, equation),
            self._read_initial(metric, device),
        )
        if previous is not None:
            check_resumable(previous, metric, box, training.recipe)
            random = Random(random.seed() + len(previous.history["loss"]), device)
        seed = random.seed()
        points, at = (rows[:8] for rows in equation.trial)
        fingerprints = {"points": points, "conditions": at, **equation.fingerprints(points, at)}
        progress = Progress(training.n_steps, self.verbose, previous.history if previous else None)

        def keep(fit: Fit) -> None:
            self._state = State(
                arguments,
                metric,
                box,
                device,
                fit,
                progress.history,
                seed,
                equation,
                initial,
                fingerprints,
            )

        try:
            keep(
                Fitter(equation, initial, training, progress, random).run(
                    previous.fit.generator if previous else None
                )
            )
        except BaseException as error:
            if progress.best is not None:
                problem = (
                    f"The fit was interrupted by {type(error).__name__}, and has not been checked. "
                    "Go on with fit(resume=True)."
                )
                keep(Fit(progress.best, Report(problems=(problem,), n_steps=len(progress.losses))))
            raise
        finally:
            progress.close()
        if not self.report_.converged:
            warnings.warn(" ".join(self.report_.problems), ConvergenceWarning, stacklevel=2)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted sampler to one safetensors file, atomically. See `load`."""
        from .._storage.writing import save

        save(self, path)

    def _random(self, random_state: Any) -> Random:
        """The given stream, or the next of the sampler's own."""
        state = self._fitted
        if random_state is None:
            with _STREAM_LOCK:
                state.n_calls += 1
                random_state = state.seed * 2**32 + state.n_calls
        return Random.from_state(random_state, state.device)

    def _conditions(self, t: Any, parameters: Any, n: int) -> Tensor:
        at = self._fitted.box.read(t, parameters, n, self._fitted.device)
        if self._fitted.box.has_time and getattr(t, "requires_grad", False) and not at[:, 0].all():
            raise ValueError("The derivative in t is not available at t = 0; use a positive time.")
        return at

    @staticmethod
    def _count(t: Any, parameters: Any) -> tuple[int, bool]:
        """How many sets of conditions are given, and whether as arrays."""
        given = [t, *(parameters.values() if hasattr(parameters, "values") else ())]
        arrays = [v for v in given if isinstance(v, list | tuple) or getattr(v, "ndim", False)]
        lengths = [len(array) for array in arrays]
        return max([1, *lengths]), bool(lengths)

    def _draw(self, n: int, at: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        state = self._fitted
        generator = state.fit.generator
        if generator.kind == "paper" and state.initial is not None:
            state.require("Sampling", ("initial",))
        x, component = generator.draw(n, state.box.to_unit(at), random)
        x = generator.geometry.polish(x)
        if state.initial is not None and not at[:, 0].all():
            state.require("Sampling at t = 0", ("initial",))
            rows = (at[:, 0] == 0).expand(n).nonzero()[:, 0]
            x = x.index_put((rows,), state.initial.draw(len(rows), random))
        return x, component

    def _request(self, n_samples: Any, bytes_each: int) -> int:
        n = whole_number(n_samples, "n_samples", 0)
        require_memory(n * bytes_each, f"Drawing {n:,} points", "Draw them in several calls")
        return n

    @torch.no_grad()
    def _sample(
        self,
        n_samples: Any,
        t: Any,
        parameters: Any,
        random_state: Any,
        finisher: Callable[[Tensor, Random], Callable[[Tensor, Tensor], Tensor]] | None = None,
    ) -> Any:
        generator = self._fitted.fit.generator
        size = generator.geometry.size
        n = self._request(n_samples, 8 * size)
        at, random = self._conditions(t, parameters, n).detach(), self._random(random_state)
        finish = finisher(at, random) if finisher and n else None
        # NumPy asks the system for huge pages, which makes a large result much quicker to fill.
        points = torch.from_numpy(np.empty((n, size)))
        chunk = max(64, _CHUNK_ENTRIES // generator.row_width(len(at) > 1))
        for start in range(0, n, chunk):
            here = at[start : start + chunk] if len(at) > 1 else at
            x = self._draw(min(chunk, n - start), here, random)[0]
            points[start : start + chunk] = finish(x, here) if finish else x
        return to_backend(generator.geometry.unflatten(points))

    def _rsample(
        self, n_samples: Any, t: Any, parameters: Any, return_weights: bool, random_state: Any
    ) -> Any:
        state = self._fitted
        generator = state.fit.generator
        n = self._request(whole_number(n_samples, "n_samples"), 40 * generator.row_width(False))
        at, random = self._conditions(t, parameters, n), self._random(random_state)
        self._request(n, 16 * generator.row_width(len(at) > 1))
        x, component = self._draw(n, at, random)
        weights, unit = x.new_ones(n), state.box.to_unit(at)
        if unit.requires_grad and isinstance(generator, Mixture) and generator.n_components > 1:
            if return_weights:
                weights = generator.weights(unit).expand(n, -1).gather(1, component[:, None])[:, 0]
                weights = weights / weights.detach()
            elif moving_groups(generator, unit):
                raise ValueError(
                    "The weights of this law's modes change with its parameters, and a gradient "
                    "through the points alone would miss that. Use expectation(...), or "
                    "rsample(..., return_weights=True) and average weights * f(points)."
                )
            else:
                x = with_transport(generator, x, component, unit, random)
        x = generator.geometry.unflatten(x)
        return (x, weights) if return_weights else x

    def _expectation(
        self, observable: Any, t: Any, parameters: Any, n_samples: Any, random_state: Any
    ) -> Estimate:
        state = self._fitted
        n = whole_number(n_samples, "n_samples", 64)
        equation = None if state.box.has_time else state.require_equation("expectation")
        count, several = self._count(t, parameters)
        at, random = self._conditions(t, parameters, count), self._random(random_state)
        geometry = state.fit.generator.geometry
        with torch.no_grad():
            first = at[:1].detach()
            trial = (self._draw(131, first, random)[0], first)
            function = PointFunction(
                observable, "observable", None, geometry, state.box.names, trial, False
            )
            require_memory(
                8 * 5 * 20_000 * math.prod(function.shape), "This observable", "Split it into parts"
            )
            results = [
                self._mean(function, equation, row[None], n, at.requires_grad, random)
                for row in at.detach()
            ]
        means, errors, slopes = (torch.stack(column) for column in zip(*results, strict=True))
        shape = (len(at), *function.shape) if several else function.shape
        if at.requires_grad:
            means = means + ((at - at.detach())[:, None] @ slopes)[:, 0]
        return Estimate(plain(means.reshape(shape)), plain(errors.reshape(shape)))

    def _mean(
        self,
        function: PointFunction,
        equation: Equation | None,
        at: Tensor,
        n: int,
        with_slopes: bool,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        state = self._fitted

        def observable(x: Tensor, conditions: Tensor) -> Tensor:
            return function(x, conditions).reshape(len(x), -1)

        if state.box.has_time and at[0, 0] == 0:
            values = observable(self._draw(min(n, 16384), at, random)[0], at)
            flat = values.new_zeros(len(state.box), values.shape[1])
            return values.mean(0), values.std(0) / math.sqrt(len(values)), flat
        averager = Averager(
            state.fit, state.box, equation, observable, state.box.to_unit(at), n, random
        )
        mean, error = averager.mean()
        return (
            mean,
            error,
            averager.slopes() if with_slopes else mean.new_zeros(len(state.box), len(mean)),
        )


def plain(value: Tensor) -> Any:
    """A float or a backend array, unless the value carries a gradient."""
    if value.requires_grad:
        return value
    return float(value) if value.ndim == 0 else to_backend(value)
