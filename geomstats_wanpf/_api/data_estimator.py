"""The estimator of an equation's unknowns from data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.estimator import Estimator
from geomstats_wanpf._api.problem import read_device, read_jobs, read_space
from geomstats_wanpf._api.results import plain, warn_user
from geomstats_wanpf._api.state import BaseState
from geomstats_wanpf._api.steady import WANPFSampler
from geomstats_wanpf._complex import as_complex, as_pairs, error_for_user, for_user
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._data.inference.fitting import (
    FittedUnknowns,
    equation_with_unknowns,
    fit_snapshot,
    fit_tracks,
    require_enough,
)
from geomstats_wanpf._data.inference.report import EstimatorReport
from geomstats_wanpf._data.inference.transitions import Transitions, read_tracks
from geomstats_wanpf._data.inference.unknowns import Unknowns
from geomstats_wanpf._data.placing import placed_on
from geomstats_wanpf._data.reading import inner_points, read_data
from geomstats_wanpf._equation.building import why_not_gibbs
from geomstats_wanpf._equation.conditions import TIME
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._geometry.backend import to_backend
from geomstats_wanpf._random import Random


@dataclass(kw_only=True)
class EstimatorState(BaseState):
    unknowns: Unknowns
    fitted: FittedUnknowns
    #: A few of the user's points, where the law is sure to have mass.
    start: Tensor
    #: The argument ``times`` of the fit.
    times: Any
    sampler: WANPFSampler | None = None


@dataclass(frozen=True)
class _AtEstimate:
    """A user's function, as one of the points alone."""

    call: Call
    conditions: Tensor

    def __call__(self, x: Any) -> Tensor:
        points = torch.as_tensor(x)
        points = as_pairs(points) if self.call.complex_points else points
        values = self.call(points.to(self.conditions), self.conditions)
        return as_complex(values) if self.call.complex_result else values


class WANPFEstimator(Estimator[EstimatorState]):
    """The unknowns of an equation, from draws of its steady law or from tracks.

    It needs no normalising constant and no likelihood. The arguments not listed here are those of
    `WANPFSampler`, and for tracks the functions may also name the time ``t``.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    unknowns : dict
        ``{"name": first guess}``, each a number or an array. A function that declares ``name``
        receives it shaped ``(batch, *its shape)``. So may ``sigma``, as in ``lambda s: s``.
    random_state : int, SeedSequence or generator, optional
        Seeds the paths that tracks are compared with, and `sampler_`.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> from scipy.stats import vonmises_fisher
    >>> points = vonmises_fisher([0, 0, 1], 5, seed=0).rvs(2000)
    >>> model = WANPFEstimator(Hypersphere(2), {"k": 1.0}, log_density=lambda x, k: k * x[:, 2])
    >>> round(model.fit(points).parameters_["k"]), round(model.standard_errors_["k"], 1)
    (5, 0.1)
    """

    def __init__(
        self,
        space: Any,
        unknowns: Mapping[str, Any] | None = None,
        *,
        potential: Callable[..., Any] | None = None,
        log_density: Callable[..., Any] | None = None,
        drift: Callable[..., Any] | None = None,
        sigma: Any = 1.0,
        diffusion: Any = None,
        noise: Any = None,
        calculus: str | None = None,
        reflecting: Callable[..., Any] | None = None,
        metric: str = "embedding",
        device: str | torch.device | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.space = space
        self.unknowns = unknowns
        self.potential = potential
        self.log_density = log_density
        self.drift = drift
        self.sigma = sigma
        self.diffusion = diffusion
        self.noise = noise
        self.calculus = calculus
        self.reflecting = reflecting
        self.metric = metric
        self.device = device
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    @in_plain_modes
    def fit(self, X: Any, y: Any = None, times: Any = None) -> WANPFEstimator:
        """Estimate the unknowns, and test the model.

        Parameters
        ----------
        X : array-like or list
            Independent draws of the steady law, shaped ``(n, *space.shape)``. With ``times``, it
            holds tracks: ``(n, n_times, *space.shape)``, a list with one array for each, or one
            track. Points may be flattened, and may have been rounded.
        y : ignored
        times : array-like or list, optional
            The increasing times of the points: one array for all the tracks, or one for each.

        Warns
        -----
        ConvergenceWarning
            If the data cannot identify some unknown, reject the model with p < 0.001, or the
            estimates should not be trusted for another reason.
        """
        given = self.get_params(deep=False)
        device = read_device(self.device)
        seed = Random.from_state(self.random_state, device).seed()
        unknowns = Unknowns.read(self.unknowns, device)
        for_paths = why_not_gibbs(given, has_time=times is not None) is not None
        metric = read_space(self.space, self.metric, for_paths)
        geometry = metric.geometry
        if geometry.coordinates:
            geometry.coordinates.move_to(device)
        clock = is_first = None
        if times is None:
            points = read_data(geometry, X, "X", device)
            require_enough(len(points), "points", unknowns)
        else:
            points, clock, is_first = read_tracks(geometry, X, times, device)
            require_enough(int((~is_first).sum()), "transitions", unknowns)
        x, _ = placed_on(geometry, inner_points(geometry, points), torch.ones_like(points[:, 0]))
        equation = equation_with_unknowns(given, metric, unknowns, x, clock)
        equation.budget.n_jobs = read_jobs(self.n_jobs)
        with waiting("estimating", self.verbose), torch.no_grad():
            at = x[:1, :0] if clock is None else clock[:, None]
            equation.boundary.require_open(x, at, "X")
            if clock is None or is_first is None:
                fitted = fit_snapshot(equation, x, unknowns)
            else:
                fitted = fit_tracks(
                    equation, Transitions.of(geometry, x, clock, is_first), unknowns, seed
                )
        self._state = EstimatorState(
            arguments=given,
            metric=metric,
            box=equation.box,
            device=device,
            seed=seed,
            fingerprints={},
            equation=equation,
            unknowns=unknowns,
            fitted=fitted,
            start=for_user(
                points[:: len(points) // 16 + 1].reshape(-1, *geometry.shape), geometry.shape
            ).clone(),
            times=times,
        )
        for note in fitted.report.notes:
            warn_user(note)
        if not fitted.report.converged:
            warn_user(" ".join(fitted.report.problems), ConvergenceWarning)
        return self

    def _by_name(self, vector: Tensor, convert: Callable[..., Tensor]) -> dict[str, Any]:
        unknowns = self._fitted.unknowns
        parts = unknowns.by_name(vector.clone())
        return {name: plain(convert(part, unknowns.shapes[name])) for name, part in parts.items()}

    @property
    def parameters_(self) -> dict[str, Any]:
        """The estimates, by name, each shaped like its first guess."""
        return self._by_name(self._fitted.fitted.theta, for_user)

    @property
    def standard_errors_(self) -> dict[str, Any]:
        """Their standard errors. That of an entry which the data cannot identify is infinite."""
        return self._by_name(self._fitted.fitted.errors, error_for_user)

    @property
    def covariance_(self) -> np.ndarray:
        """The covariance of all their entries, in the order of ``report_.labels``.

        Whatever the data cannot identify counts as fixed at its first guess.
        """
        return to_backend(self._fitted.fitted.covariance.clone())

    @property
    def report_(self) -> EstimatorReport:
        """The test of the model, and what the data cannot identify."""
        return self._fitted.fitted.report

    @property
    def sampler_(self) -> WANPFSampler:
        """The fitted sampler of the steady law at the estimates. It is fitted on first use."""
        state = self._fitted
        if state.sampler is None:
            state.sampler = self._sampler(state).fit()
        return state.sampler

    def _sampler(self, state: EstimatorState) -> WANPFSampler:
        equation = state.require_equation("sampler_")
        if TIME in equation.declared:
            raise AttributeError(
                "This equation depends on the time, so it has no steady law and no sampler_. Give "
                "parameters_ to simulate, or to a TransientWANPFSampler."
            )
        conditions = torch.nn.functional.pad(state.fitted.theta[None], (len(state.box), 0))
        arguments = {name: value for name, value in state.arguments.items() if name != "unknowns"}
        for function in (*equation.forces.functions, *equation.stated_noise.functions):
            arguments[function.role] = _AtEstimate(function.call, conditions)
        sigmas = equation.stated_noise.sigma(conditions)[0].tolist()
        arguments["sigma"] = tuple(sigmas) if len(sigmas) > 1 else sigmas[0]
        return WANPFSampler(**{**arguments, "random_state": state.seed}, start=state.start)

    def __dir__(self) -> list[str]:
        # Inspectors read every listed attribute, and reading this one would start a fit.
        return [name for name in object.__dir__(self) if name != "sampler_"]

    @in_plain_modes
    def score(self, X: Any, y: Any = None, times: Any = None) -> float:
        """Return minus the misfit of the estimating equations on new data. Nearer zero is better.

        The misfit is the sum of their squared means, each in its own standard deviations. For
        tracks, ``times`` are by default those of the fit.
        """
        state = self._fitted
        geometry = state.metric.geometry
        data: Tensor | Transitions
        if state.times is None:
            if times is not None:
                raise ValueError(
                    "This estimator was fitted to a snapshot, so score takes no times."
                )
            data = inner_points(geometry, read_data(geometry, X, "X", state.device))
        else:
            times = state.times if times is None else times
            points, clock, is_first = read_tracks(geometry, X, times, state.device)
            if is_first.all():
                raise ValueError("X has no transitions. Give tracks of at least two points.")
            data = Transitions.of(geometry, inner_points(geometry, points), clock, is_first)
        with waiting("scoring", self.verbose), torch.no_grad():
            return -state.fitted.misfit(state.require_equation("score"), data)
