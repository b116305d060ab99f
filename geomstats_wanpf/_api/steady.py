"""The sampler of steady laws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.base import Sampler
from geomstats_wanpf._api.branches import Branch, branches_of
from geomstats_wanpf._api.distribution import distribution_of
from geomstats_wanpf._api.drawing import CorrectedDraw
from geomstats_wanpf._api.expectation import Estimate
from geomstats_wanpf._api.normalizing import log_z_estimate
from geomstats_wanpf._api.rates import Relaxation, relaxation_of
from geomstats_wanpf._api.results import plain
from geomstats_wanpf._checks import whole_number
from geomstats_wanpf._complex import for_user
from geomstats_wanpf._context.progress import waiting
from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._errors import NotGibbsError
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.sde.initial import FlowDraw, is_one_point, read_points


class WANPFSampler(Sampler):
    """Independent samples of the steady law of ``dX = b dt + sigma dB`` on a manifold.

    The drift is ``b = P (drift - grad potential)``. Functions take a batch of points, shaped
    ``(batch, *space.shape)``, and any of the ``parameters`` that they name, each ``(batch,)``.
    A function of one point is accepted too. With no function, the law is uniform.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    potential : callable, optional
        V, shaped ``(batch,)``. Alone, it gives the law ``exp(-2 V / sigma**2)``.
    log_density : callable, optional
        The log of an unnormalised density, in place of ``potential``. With no drift, either may
        have kinks and jumps, and be infinite where the density is zero.
    drift : callable, optional
        Shaped like the points, and projected onto the tangent space.
    means : dict, optional
        ``{"name": observable}``. A function that declares ``name`` receives the law's own mean of
        the observable, shaped ``(batch, *its shape)``.
    interaction : callable, optional
        A pair potential ``W(x, y)``, shaped ``(batch,)``. Its mean over y is added to V.
    guess : dict, optional
        Values for some of the means. The nearest solution is found, stable or not. By default
        it is a stable one.
    sigma : float, callable or tuple
        The strength of the noise, or a function of the parameters and the means alone. On a
        product, a tuple gives one for each factor, and some may be zero.
    diffusion : callable or array-like, optional
        A tensor ``(batch, N, N)`` in flattened coordinates, or a constant one, which replaces
        ``sigma**2 I``. It may be singular.
    noise : callable or array-like, optional
        The B of ``dX = drift dt + B dW``, shaped ``(batch, *space.shape, m)``, or a constant one.
        It is projected onto the tangent space, and replaces ``sigma``.
    calculus : {"ito", "stratonovich"}, optional
        How to read ``noise``. Only a constant B on flat coordinates can do without it.
    reflecting : callable, optional
        A level function ``(batch,)``. Paths do not enter the region where it is positive.
    fractional_order : float
        In (0, 2]. Below 2 the noise has stable jumps; spheres and tori only.
    metric : {"embedding", "space"}
        The metric of gradients and noise: the Euclidean one, or the one that ``space`` has.
        By default, a real hyperbolic space has that of curvature -1, whatever its own scale is.
    parameters : dict, optional
        ``{"name": (low, high)}``. One fit then serves every value in the box.
    start : array-like, optional
        One or more points where the law has mass. The search looks there too.
    training : Training, optional
    device : str or torch.device, optional
    random_state : int, SeedSequence or generator, optional
        Seeds the fit, and the draws that are given no seed of their own. Copies of the fitted
        sampler draw other points.
    verbose : bool, optional
        Show a progress bar in `fit`, and after a second in draws, means, densities and `save`. By
        default, only on a terminal or in a notebook.
    n_jobs : int, optional
        Workers that share the paths, or the calls of your functions, as in joblib. It changes no
        result.

    Examples
    --------
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> sampler = WANPFSampler(Hypersphere(2), log_density=lambda x: 2 * x[:, 0], random_state=0)
    >>> round(sampler.fit().expectation(lambda x: x[:, 0]).value, 3)
    0.537
    """

    def __init__(
        self,
        space: Any,
        *,
        potential: Callable[..., Any] | None = None,
        log_density: Callable[..., Any] | None = None,
        drift: Callable[..., Any] | None = None,
        means: Mapping[str, Callable[..., Any]] | None = None,
        interaction: Callable[..., Any] | None = None,
        guess: Mapping[str, Any] | None = None,
        sigma: Any = 1.0,
        diffusion: Any = None,
        noise: Any = None,
        calculus: str | None = None,
        reflecting: Callable[..., Any] | None = None,
        fractional_order: float = 2.0,
        metric: str = "embedding",
        parameters: Mapping[str, tuple[float, float]] | None = None,
        start: Any = None,
        training: Training | None = None,
        device: str | torch.device | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.space = space
        self.potential = potential
        self.log_density = log_density
        self.drift = drift
        self.means = means
        self.interaction = interaction
        self.guess = guess
        self.sigma = sigma
        self.diffusion = diffusion
        self.noise = noise
        self.calculus = calculus
        self.reflecting = reflecting
        self.fractional_order = fractional_order
        self.metric = metric
        self.parameters = parameters
        self.start = start
        self.training = training
        self.device = device
        self.random_state = random_state
        self.verbose = verbose
        self.n_jobs = n_jobs

    def _box(self) -> Box:
        return Box(self.parameters)

    def sample(
        self,
        n_samples: int = 1,
        *,
        parameters: Mapping[str, Any] | None = None,
        exact: bool | None = None,
        refine: int = 0,
        random_state: Any = None,
    ) -> Any:
        """Draw independent points.

        Parameters
        ----------
        n_samples : int
        parameters : dict, optional
            For each name, one value or one for each draw.
        exact : bool, optional
            True corrects the draws, which may call your functions. It works for a Gibbs law,
            whose density corrects them, and for a driven law whose ``report_.method`` is
            ``"autoregressive-drift"``, where each draw follows the SDE. False gives the flow's raw
            draws. By default they are corrected if ``report_.corrected``, to within the tolerance.
            No setting gives a point of zero density.
        refine : int
            Metropolis-corrected steps taken from each draw; Gibbs laws only. They correct the
            shape of each mode, and leave the weights of separated modes as they are.
        random_state : int or generator, optional

        Returns
        -------
        array, shape=[n_samples, *space.shape]
            In float64, for the Geomstats backend in use.
        """
        return self._sample(
            n_samples, parameters=parameters, exact=exact, refine=refine, random_state=random_state
        )

    def rsample(
        self,
        n_samples: int = 1,
        *,
        parameters: Mapping[str, Any] | None = None,
        return_weights: bool = False,
        random_state: Any = None,
    ) -> Any:
        """Draw points as a torch tensor that is differentiable in ``parameters``.

        Where the weights of separated modes move with a parameter, the points alone cannot carry
        the gradient, and asking for it is an error. With ``return_weights=True`` the result is
        ``(points, weights)``: the weights equal one, and ``(weights * f(points)).mean()`` has the
        whole gradient.
        """
        return self._rsample(
            n_samples,
            parameters=parameters,
            return_weights=return_weights,
            random_state=random_state,
        )

    def expectation(
        self,
        observable: Callable[..., Any],
        *,
        parameters: Mapping[str, Any] | None = None,
        n_samples: int = 65536,
        random_state: Any = None,
    ) -> Estimate:
        """Estimate a mean, more closely than plain draws would.

        Draws of a Gibbs law are weighted by the density ratio. Unless the density has jumps or
        walls, the functions L f serve as control variates: L is the generator of the SDE, and under
        the steady law L f has mean zero for every test function f.

        Parameters
        ----------
        observable : callable
            Maps a batch of points to ``(batch, ...)``.
        parameters : dict, optional
            Arrays of values give one estimate each. Tensors that need gradients give a value
            that is differentiable, mode weights included.
        n_samples : int
        random_state : int or generator, optional
        """
        return self._expectation(
            observable, parameters=parameters, n_samples=n_samples, random_state=random_state
        )

    def probability(
        self,
        region: Callable[..., Any],
        *,
        parameters: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> Estimate:
        """Estimate the probability of a region, with a small relative error however rare it is.

        Parameters
        ----------
        region : callable
            A continuous level function ``(batch,)``, which is positive in the region.
        parameters : dict, optional
            Arrays of values give one estimate each.
        random_state : int or generator, optional

        Warns
        -----
        ConvergenceWarning
            If the region is not reached, or the estimate is uncertain by more than a tenth.
        """
        return self._probability(region, parameters=parameters, random_state=random_state)

    @in_plain_modes
    def log_normalizer(self, parameters: Mapping[str, Any] | None = None) -> Estimate:
        """Estimate log Z of a Gibbs law, against ``report_.measure``.

        It is the mean weight of the fit's own check. If that is uncertain by more than 0.002,
        the first call draws more points. A family's is a table, which is refined where it is
        asked for. Arrays of parameter values give one estimate each.
        """
        at, are_arrays = self._conditions_of_estimates(None, parameters)
        with waiting("log Z", self.verbose):
            return log_z_estimate(self._fitted, at, are_arrays=are_arrays)

    @property
    def log_normalizer_(self) -> float:
        """log Z of one Gibbs law, estimated on first use."""
        return self._single_log_z().value

    @property
    def log_normalizer_error_(self) -> float:
        """The standard error of `log_normalizer_`."""
        return self._single_log_z().standard_error

    def _single_log_z(self) -> Estimate:
        if len(self._fitted.box):
            raise NotGibbsError(
                f"log Z depends on {self._fitted.box.names}; call log_normalizer(parameters=...)."
            )
        return self.log_normalizer()

    @property
    def means_(self) -> dict[str, Any]:
        """The solution's means, by name. For a family, call `expectation`."""
        means = self._fitted.solution.means
        if means is None or len(self._fitted.box):
            raise AttributeError(
                "means_ belongs to one law that was fitted with means or an interaction; call "
                "expectation(observable, ...)."
            )
        by_name = means.by_name(means.table[0])
        return {
            name: plain(for_user(own.clone(), means.shapes[name])) for name, own in by_name.items()
        }

    @in_plain_modes
    def relaxation_rates(
        self, k: int = 1, *, parameters: Mapping[str, Any] | None = None, random_state: Any = None
    ) -> Estimate:
        """Estimate the k slowest rates at which changes to the law die away, as ``exp(-rate t)``.

        The zero of the steady law is left out, and so are those of any broken symmetry. With
        ``means`` or an ``interaction``, the rates include their feedback, and a change that grows
        has a negative one.

        Returns
        -------
        Estimate, shape=[k]
            Slowest first. The values are complex if any of the changes oscillates.

        Warns
        -----
        ConvergenceWarning
            If a rate is uncertain by more than a tenth.
        """
        modes = self._relaxation(k, parameters, random_state).modes
        rates = modes.rates if modes.rates.imag.any() else modes.rates.real.contiguous()
        return Estimate(plain(rates), plain(modes.errors))

    def _relaxation(self, k: Any, parameters: Any, random_state: Any) -> Relaxation:
        state = self._fitted
        at = self._conditions(t=None, parameters=parameters, n=1).detach()
        with waiting("rates", self.verbose):
            found = relaxation_of(state, whole_number(k, "k"), at, self._random(random_state))
        state.relaxation = found
        return found

    @in_plain_modes
    def slow_modes(
        self, points: Any, k: int = 1, *, parameters: Mapping[str, Any] | None = None
    ) -> Any:
        """Evaluate the functions u whose means decay at the k slowest rates: ``L u = -rate u``.

        Each has no mean and unit variance under the law, and an arbitrary sign or phase. They are
        those of the last call of `relaxation_rates`, if it had these parameters and enough rates.

        Returns
        -------
        array, shape=[n_points, k]
            It is complex if the rates are.
        """
        state = self._fitted
        geometry = state.metric.geometry
        x = read_points(geometry, points, "points", state.device).detach()
        at = self._conditions(t=None, parameters=parameters, n=1).detach()
        found = state.relaxation
        if not (found and found.at.equal(at) and whole_number(k, "k") <= len(found.modes.rates)):
            found = self._relaxation(k, parameters, None)
        with waiting("modes", self.verbose):
            values = found.values(state, x, k)
        return plain(values[0] if is_one_point(geometry, points) else values)

    @in_plain_modes
    def branches(self, at: float | None = None) -> list[Branch]:
        """Follow steady laws along the one parameter, through folds. No fit is needed.

        Parameters
        ----------
        at : float, optional
            The value to start from. With a ``guess``, the one branch through the nearest solution
            there is followed, by default from the middle of the range. With none, so are those
            that an ordered and a disordered start reach, by default at both ends of the range.

        Warns
        -----
        ConvergenceWarning
            If a branch is lost before it leaves the range, or is uncertain.
        """
        with waiting("branches", self.verbose):
            return branches_of(self.get_params(deep=False), self._box(), at)

    def __dir__(self) -> list[str]:
        # Inspectors, such as scikit-learn's display in notebooks, read every listed attribute.
        # Reading these two would start an estimate of log Z.
        return [name for name in object.__dir__(self) if not name.startswith("log_normalizer_")]

    def log_prob(self, points: Any, *, parameters: Mapping[str, Any] | None = None) -> Any:
        """Return the normalised log density, against ``report_.measure``.

        For a Gibbs law it is your function less log Z. For any other, the first call solves the
        equation for a smooth density, which may take seconds. Where that fails, it is the flow's
        density. ``report_`` then says which it is, and how far it holds.

        Parameters
        ----------
        points : array-like, shape=[*space.shape] or [n, *space.shape]
        parameters : dict, optional
            For each name, one value or one for each point.

        Returns
        -------
        float or array, shape=[n]
            A torch tensor if the points or the parameters need gradients.
        """
        return self._log_prob(points, parameters=parameters)

    def current(self, points: Any, *, parameters: Mapping[str, Any] | None = None) -> Any:
        """Return the probability current J, for which ``dp/dt = -div J``.

        With the noise ``sigma``, it is ``b p - (sigma**2 / 2) grad p``. Like `log_prob`, it refers
        to ``report_.measure``. For a Gibbs law it is zero.

        Parameters
        ----------
        points : array-like, shape=[*space.shape] or [n, *space.shape]
        parameters : dict, optional
            For each name, one value or one for each point.

        Returns
        -------
        array
            Tangent vectors, shaped like the points.

        Warns
        -----
        ConvergenceWarning
            If it is uncertain by more than 5% of its typical size, or has not been checked.
        """
        return self._current(points, parameters=parameters)

    def as_distribution(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        exact: bool | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> Distribution:
        """Return the fitted law as a ``torch.distributions.Distribution``.

        Like any other, it draws from torch's global random stream. If Pyro has been imported, it is
        a Pyro distribution too. Later changes to the sampler leave it as it is.

        Parameters
        ----------
        parameters : dict, optional
            For each name, a number or a tensor. Their shapes broadcast to the ``batch_shape``.
        exact : bool, optional
            As in `sample`. By default a Gibbs law's draws are exact, so that `log_prob` is their
            density. Draws that carry a gradient are always raw.
        dtype : torch.dtype
            That of the draws.
        """
        return distribution_of(self, parameters=parameters, exact=exact, dtype=dtype)

    def _as_initial(self, geometry: Geometry) -> FlowDraw | CorrectedDraw:
        """Return this law as the initial one of a law in time, whose space has this geometry."""
        state = self._fitted
        if len(state.box):
            raise ValueError("initial cannot be a family; pass lambda n: family.sample(n, ...).")
        raw = FlowDraw(state.solution.flow)
        draw = CorrectedDraw(state) if self.report_.corrected else raw
        # Raw draws cost less and never warn, but in other coordinates they may miss the space.
        raw.require_same_space(geometry, state.device, draw if raw.geometry.coordinates else None)
        return draw
