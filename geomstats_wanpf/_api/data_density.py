"""The estimator of a density from points."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import DensityMixin
from torch import Tensor
from torch.distributions import Distribution

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.distribution import distribution_of_data, tracked_like, untracked
from geomstats_wanpf._api.estimator import Estimator
from geomstats_wanpf._api.expectation import Estimate
from geomstats_wanpf._api.memory import DrawMemory
from geomstats_wanpf._api.problem import read_device, read_space
from geomstats_wanpf._api.results import plain, users_points, warn_user
from geomstats_wanpf._api.state import DensityState
from geomstats_wanpf._api.storage.writing import write_density
from geomstats_wanpf._checks import whole_number
from geomstats_wanpf._complex import error_for_user, for_user, stored
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._data.density.fitting import DensityReport, fit_density
from geomstats_wanpf._data.reading import as_rows, inner_points, read_data
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._errors import ConvergenceWarning
from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._geometry.backend import read_numbers, read_weights, to_backend
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.sde.initial import FlowDraw
from geomstats_wanpf._random import Random, Stream


class WANPFDensity(DensityMixin, Estimator[DensityState]):
    """A law with an exact density, fitted to points of a manifold.

    It is a weighted sum of mixtures of flows, from one component to a kernel at each point. Points
    that are held out choose the weights, so there is no bandwidth to set.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    symmetry : callable, optional
        Maps points to their images under a finite group, shaped ``(batch, k, *space.shape)``. The
        identity may be left out. The density is then equal at all the images of a point, and
        integrates to one over the whole space.
    max_components : int, optional
        The most components of any one mixture. A small number gives a smooth, quick density.
    metric : {"embedding", "space"}
        Whose volume the density refers to, as in `WANPFSampler`.
    device, random_state, verbose : optional
        As in `WANPFSampler`.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> from scipy.stats import vonmises_fisher
    >>> law = vonmises_fisher([0, 0, 1], 5, seed=0)
    >>> density = WANPFDensity(Hypersphere(2), random_state=0).fit(law.rvs(1000))
    >>> new = law.rvs(1000)
    >>> bool(abs(np.mean(density.score_samples(new) - law.logpdf(new))) < 0.01)
    True
    """

    def __init__(
        self,
        space: Any,
        symmetry: Callable[..., Any] | None = None,
        *,
        max_components: int | None = None,
        metric: str = "embedding",
        device: str | torch.device | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
    ) -> None:
        self.space = space
        self.symmetry = symmetry
        self.max_components = max_components
        self.metric = metric
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    @in_plain_modes
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> WANPFDensity:
        """Fit the density to independent points.

        Parameters
        ----------
        X : array-like, shape=[n, *space.shape]
            Each point may also be flattened into a row, and may have been rounded.
        y : ignored
        sample_weight : array-like, shape=[n], optional
            A row of weight 2 is the same as that row twice.

        Warns
        -----
        ConvergenceWarning
            If a few points hold nearly all the weight, or the points have no density.
        """
        if self.__sklearn_is_fitted__() and self.symmetry is None:
            self._fitted.require("fit")
        device = read_device(self.device)
        random = Random.from_state(self.random_state, device)
        most = self.max_components
        most = None if most is None else whole_number(most, "max_components")
        metric = read_space(self.space, self.metric, for_paths=False)
        geometry = metric.geometry
        if geometry.coordinates:
            geometry.coordinates.move_to(device)
        points = as_rows(geometry, X, "X", device)
        weights = read_weights(sample_weight, len(points), device)
        with waiting("fitting", self.verbose), torch.no_grad():
            stack, report = fit_density(
                geometry,
                points,
                weights,
                random,
                symmetry=self.symmetry,
                max_components=most or math.inf,
            )
        seed = random.seed()
        self._state = DensityState(
            arguments=self.get_params(deep=False),
            metric=metric,
            box=Box(),
            device=device,
            seed=seed,
            fingerprints=DensityState.fingerprints_of(stack, geometry.seeds(8, random)),
            stream=Stream(seed),
            stack=stack,
            report=report,
        )
        if not report.converged:
            warn_user(" ".join(report.problems), ConvergenceWarning)
        return self

    @property
    def report_(self) -> DensityReport:
        """The held-out likelihood, and what the density is made of."""
        return self._fitted.report

    @in_plain_modes
    def sample(self, n_samples: int = 1, random_state: Any = None) -> Any:
        """Draw independent points, shaped ``(n_samples, *space.shape)``."""
        n = whole_number(n_samples, "n_samples", minimum=0)
        geometry = self._fitted.metric.geometry
        DrawMemory(n).require_points(geometry)
        with waiting("drawing", self.verbose, n):
            x = self._draws(n, self._random(random_state))
        return to_backend(users_points(geometry, x))

    @torch.no_grad()
    def _draws(self, n: int, random: Random) -> Tensor:
        stack = self._fitted.whole_stack("Sampling")
        return FlowDraw(stack)(n, random) if n else random.uniform(0, stack.geometry.size)

    @in_plain_modes
    def log_prob(self, points: Any) -> Any:
        """Return the normalised log density, against ``report_.measure``.

        Parameters
        ----------
        points : array-like, shape=[*space.shape] or [n, *space.shape]

        Returns
        -------
        float or array, shape=[n]
            For a torch tensor it is a differentiable tensor, so it can serve in a ``log_density``.
        """
        state = self._fitted
        if isinstance(points, Tensor) and type(points) is not Tensor:
            return tracked_like(self.log_prob(untracked(points)), points)
        shape = state.metric.geometry.shape
        values = read_numbers(points, "points", state.device, shape)
        is_one_point = values.shape == shape
        values = for_user(values, shape)
        given = stored(points, shape) if getattr(points, "requires_grad", False) else None
        found = self._log_prob(values[None] if is_one_point else values, "points", given)
        found = found[0] if is_one_point else found
        return found.to(points.device) if isinstance(points, Tensor) else plain(found)

    def _log_prob(self, points: Any, name: str, given: Tensor | None = None) -> Tensor:
        """``given`` is the same points, if they need a gradient."""
        state = self._fitted
        stack = state.whole_stack("The density")
        geometry = stack.geometry
        x = inner_points(geometry, read_data(geometry, points, name, state.device), scatter=False)
        with waiting("log_prob", self.verbose, len(x)), torch.set_grad_enabled(given is not None):
            if given is not None:
                # Reading the points cut their gradient. This puts it back, and changes no value.
                attached = geometry.inward(given.reshape(len(x), -1).to(x))
                x = x + geometry.tangent(attached - attached.detach(), x)
            return stack.log_prob(x, no_conditions(x)) - geometry.log_measure(x)

    @in_plain_modes
    def score_samples(self, X: Any) -> np.ndarray:
        """Return the log density of each point, as a NumPy array (n,)."""
        return self._log_prob(X, "X").cpu().numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the total log likelihood of the points, as scikit-learn's KernelDensity does."""
        values = self.score_samples(X)
        weights = read_weights(sample_weight, len(values), torch.device("cpu")).numpy()
        return float(weights[weights > 0] @ values[weights > 0])

    @in_plain_modes
    def expectation(
        self, observable: Callable[..., Any], *, n_samples: int = 65536, random_state: Any = None
    ) -> Estimate:
        """Estimate the mean of an observable, which maps a batch of points to ``(batch, ...)``.

        The standard error includes the sampling error of the data, though not any bias that
        smoothing them has caused.
        """
        n = whole_number(n_samples, "n_samples", minimum=131)
        geometry = self._fitted.metric.geometry
        x = self._draws(n, self._random(random_state))
        at = no_conditions(x)
        trial = (x[:131], at)
        with torch.no_grad():
            function = PointFunction(
                observable, "observable", None, geometry, (), trial, Budget(), differentiated=False
            )
            values = function(x, at)
        error = values.std(0) * math.sqrt(1 / n + 1 / self.report_.effective_size)
        mean = for_user(values.mean(0), function.shape)
        return Estimate(plain(mean), plain(error_for_user(error, function.shape)))

    def as_distribution(self, *, dtype: torch.dtype = torch.float64) -> Distribution:
        """Like `WANPFSampler.as_distribution`."""
        return distribution_of_data(self, dtype)

    @in_plain_modes
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the density to one safetensors file, atomically. See `load`.

        If it has kernels, their centres are your points.
        """
        write_density(self._fitted, path)

    def _as_initial(self, geometry: Geometry) -> FlowDraw:
        draw = FlowDraw(self._fitted.whole_stack("initial"))
        draw.require_same_space(geometry, self._fitted.device)
        return draw
