"""The sampler of laws that evolve in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.base import Sampler
from geomstats_wanpf._api.distribution import distribution_of
from geomstats_wanpf._api.expectation import Estimate
from geomstats_wanpf._api.results import plain
from geomstats_wanpf._checks import positive_number
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.conditions import Box


class TransientWANPFSampler(Sampler):
    """Independent samples of the law of ``X_t``, at any time from 0 to ``end_time``.

    It gives the law at each time, not paths: for those, see `simulate`. Functions that name an
    argument ``t`` receive the time. The other arguments are those of `WANPFSampler`.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    initial : array-like, tuple, callable, WANPFSampler, WANPFDensity or "uniform"
        The law at time 0: one point, equally likely points, a pair ``(points, weights)``, a
        function from ``n`` to ``n`` points, a fitted steady sampler or density, or the uniform law.
    end_time : float
        The last time that can be sampled.
    absorbing : callable or dict, optional
        As in `FirstPassage`. Draws, densities and means are then those of the paths that have not
        ended, and `survival` gives their share.
    """

    def __init__(
        self,
        space: Any,
        *,
        initial: Any,
        end_time: float,
        potential: Callable[..., Any] | None = None,
        log_density: Callable[..., Any] | None = None,
        drift: Callable[..., Any] | None = None,
        means: Mapping[str, Callable[..., Any]] | None = None,
        interaction: Callable[..., Any] | None = None,
        sigma: Any = 1.0,
        diffusion: Any = None,
        noise: Any = None,
        calculus: str | None = None,
        reflecting: Callable[..., Any] | None = None,
        absorbing: Any = None,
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
        self.initial = initial
        self.end_time = end_time
        self.potential = potential
        self.log_density = log_density
        self.drift = drift
        self.means = means
        self.interaction = interaction
        self.sigma = sigma
        self.diffusion = diffusion
        self.noise = noise
        self.calculus = calculus
        self.reflecting = reflecting
        self.absorbing = absorbing
        self.fractional_order = fractional_order
        self.metric = metric
        self.parameters = parameters
        self.training = training
        self.device = device
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    def _box(self) -> Box:
        return Box(self.parameters, positive_number(self.end_time, "end_time"))

    def sample(
        self,
        n_samples: int = 1,
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        exact: bool | None = None,
        refine: int = 0,
        random_state: Any = None,
    ) -> Any:
        """Draw independent points at time ``t``, at the same cost for any ``t``.

        Parameters
        ----------
        n_samples : int
        t : float or array-like, shape=[n_samples]
            Required. At 0 the points come from ``initial`` itself.
        parameters : dict, optional
            For each name, one value or one for each draw.
        exact, refine
            Corrections need a known density, so ``exact=True`` and any steps are refused.
        random_state : int or generator, optional

        Returns
        -------
        array, shape=[n_samples, *space.shape]
        """
        return self._sample(
            n_samples,
            t=t,
            parameters=parameters,
            exact=exact,
            refine=refine,
            random_state=random_state,
        )

    def log_prob(
        self, points: Any, *, t: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> Any:
        """Like `WANPFSampler.log_prob`, at one time or one for each point."""
        return self._log_prob(points, t=t, parameters=parameters)

    def current(
        self, points: Any, *, t: Any = None, parameters: Mapping[str, Any] | None = None
    ) -> Any:
        """Like `WANPFSampler.current`, at one time or one for each point."""
        return self._current(points, t=t, parameters=parameters)

    def rsample(
        self,
        n_samples: int = 1,
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        return_weights: bool = False,
        random_state: Any = None,
    ) -> Any:
        """Like `WANPFSampler.rsample`, and differentiable in ``t`` as well."""
        return self._rsample(
            n_samples,
            t=t,
            parameters=parameters,
            return_weights=return_weights,
            random_state=random_state,
        )

    def as_distribution(
        self,
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Distribution:
        """Like `WANPFSampler.as_distribution`, at one time or at a tensor of times."""
        return distribution_of(self, t=t, parameters=parameters, dtype=dtype)

    def expectation(
        self,
        observable: Callable[..., Any],
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        n_samples: int = 262144,
        random_state: Any = None,
    ) -> Estimate:
        """Estimate a mean at one time, or at each of several.

        It is like `WANPFSampler.expectation`. But away from the steady state E[L f] is not zero, so
        there are no control variates, and the standard error is that of the fit.
        """
        return self._expectation(
            observable, t=t, parameters=parameters, n_samples=n_samples, random_state=random_state
        )

    def probability(
        self,
        region: Callable[..., Any],
        *,
        t: Any = None,
        parameters: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> Estimate:
        """Like `WANPFSampler.probability`, at one time or at each of several."""
        return self._probability(region, t=t, parameters=parameters, random_state=random_state)

    @in_plain_modes
    def survival(self, t: Any, *, parameters: Mapping[str, Any] | None = None) -> Estimate:
        """Estimate the chance that a path has not been absorbed by one time, or by each of several.

        It is differentiable in the times and the parameters.
        """
        state = self._fitted
        at, are_arrays = self._conditions_of_estimates(t, parameters)
        if state.names and state.solution.survival is None:
            raise ValueError("The fit ended before it measured this. Call fit(resume=True).")
        found = (at.new_ones(len(at)), at.new_zeros(len(at)))
        if state.solution.survival is not None:
            value, error = state.solution.survival(state.box.to_unit(at))
            found = (value.where(at[:, 0] > 0, 1.0), error * (at[:, 0] > 0))
        return Estimate(*(plain(own if are_arrays else own[0]) for own in found))
