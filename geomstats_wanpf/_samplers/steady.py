"""The sampler of steady laws."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._calculus import in_chunks
from .._checks import whole_number
from .._conditions import Box
from .._equation import Equation
from .._errors import ConvergenceWarning, NotGibbsError
from .._geometry.geometry import Geometry
from .._particles.initial import GeneratorDraw, read_points
from .._random import Random
from .._training.settings import Training
from .base import Sampler, plain
from .expectation import Estimate
from .gibbs import Normalizer, Refiner

_LOG_Z_DOUBT = 0.05


class WANPFSampler(Sampler):
    """Independent samples of the steady law of ``dX = b dt + sigma dB`` on a manifold.

    The drift is ``b = P (drift - grad potential)``. Functions take a batch of points, shaped
    ``(batch, *space.shape)``, and any of the ``parameters`` that they name, each ``(batch,)``.
    With no function, the law is uniform.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
        Compact, connected and embedded.
    potential : callable, optional
        V, shaped ``(batch,)``. Alone, it gives the law ``exp(-2 V / sigma**2)``.
    log_density : callable, optional
        The log of an unnormalised density, in place of ``potential``.
    drift : callable, optional
        Shaped like the points, and projected onto the tangent space.
    sigma : float or callable
        The strength of the noise, or a function of the parameters alone.
    diffusion : callable, optional
        A tensor ``(batch, N, N)`` in flattened coordinates, which replaces ``sigma**2 I``.
    fractional_order : float
        In (0, 2]. Below 2 the noise has stable jumps; spheres and tori only.
    metric : {"embedding", "space"}
        The metric of gradients and noise: the Euclidean one, or the one that ``space`` has.
    parameters : dict, optional
        ``{"name": (low, high)}``. One fit then serves every value in the box.
    training : Training, optional
    device : str or torch.device, optional
    random_state : int or generator, optional
        Seeds the fit, and the draws that are given no seed of their own.
    verbose : bool, optional
        Show a progress bar. By default, only on a terminal or in a notebook.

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
        sigma: float | Callable[..., Any] = 1.0,
        diffusion: Callable[..., Any] | None = None,
        fractional_order: float = 2.0,
        metric: str = "embedding",
        parameters: Mapping[str, tuple[float, float]] | None = None,
        training: Training | None = None,
        device: str | torch.device | None = None,
        random_state: Any = None,
        verbose: bool | None = None,
    ) -> None:
        self.space = space
        self.potential = potential
        self.log_density = log_density
        self.drift = drift
        self.sigma = sigma
        self.diffusion = diffusion
        self.fractional_order = fractional_order
        self.metric = metric
        self.parameters = parameters
        self.training = training
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def _box(self) -> Box:
        return Box(self.parameters)

    def sample(
        self,
        n_samples: int = 1,
        *,
        parameters: Mapping[str, Any] | None = None,
        refine: int = 0,
        random_state: Any = None,
    ) -> Any:
        """Draw independent points.

        Parameters
        ----------
        n_samples : int
        parameters : dict, optional
            For each name, one value or one for each draw.
        refine : int
            Metropolis-corrected steps taken from each draw; Gibbs laws only. They correct the
            shape of each mode, and leave the weights of separated modes as they are.
        random_state : int or generator, optional

        Returns
        -------
        array, shape=[n_samples, *space.shape]
            In float64, for the Geomstats backend in use.
        """
        n_steps = whole_number(refine, "refine", 0)
        if not n_steps:
            return self._sample(n_samples, None, parameters, random_state)
        equation = self._gibbs_equation("refine")

        def finisher(at: Tensor, random: Random) -> Callable[[Tensor, Tensor], Tensor]:
            return partial(
                Refiner(equation, self._fitted.fit.generator, at, random), n_steps=n_steps
            )

        return self._sample(n_samples, None, parameters, random_state, finisher)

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
        return self._rsample(n_samples, None, parameters, return_weights, random_state)

    def expectation(
        self,
        observable: Callable[..., Any],
        *,
        parameters: Mapping[str, Any] | None = None,
        n_samples: int = 65536,
        random_state: Any = None,
    ) -> Estimate:
        """Estimate a mean, with the L f as control variates.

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
        return self._expectation(observable, None, parameters, n_samples, random_state)

    def _gibbs_equation(self, feature: str) -> Equation:
        equation = self._fitted.require_equation(feature)
        if equation.not_gibbs_because:
            raise NotGibbsError(
                f"{feature} needs a Gibbs law, whose density is known up to a constant, but this "
                f"equation has {equation.not_gibbs_because}. Use sample and expectation."
            )
        return equation

    def _log_z(self, at: Tensor, feature: str) -> Tensor:
        state = self._fitted
        if state.normalizer is None:
            equation = self._gibbs_equation(feature)
            state.normalizer = Normalizer.estimate(equation, Random(state.seed, state.device))
        found = state.normalizer(state.box.to_unit(at))
        if not (found[:, 1] <= _LOG_Z_DOUBT).all():
            warnings.warn(
                f"log Z is uncertain by {float(found[:, 1].detach().max()):.2g}, so log_prob is "
                "off by an unknown constant of that size. Use only differences of log_prob.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return found

    def log_normalizer(self, parameters: Mapping[str, Any] | None = None) -> Estimate:
        """Estimate log Z of a Gibbs law, against the volume measure of the embedding.

        The first call does the work, and later ones reuse it. Arrays of parameter values give
        one estimate each.
        """
        n, several = self._count(None, parameters)
        found = self._log_z(self._conditions(None, parameters, n), "log_normalizer")
        value, error = found.T if several else found[0]
        return Estimate(plain(value), plain(error.detach()))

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

    def __dir__(self) -> list[str]:
        # Inspectors, such as scikit-learn's display in notebooks, read every listed attribute.
        return [name for name in object.__dir__(self) if not name.startswith("log_normalizer_")]

    def log_prob(self, points: Any, *, parameters: Mapping[str, Any] | None = None) -> Any:
        """Return the normalised log density of a Gibbs law, against the embedding's volume.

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
        equation = self._gibbs_equation("log_prob")
        geometry = equation.geometry
        x = read_points(geometry, points, "points", equation.device)
        at = self._conditions(None, parameters, len(x))
        if getattr(points, "requires_grad", False):
            x = x + (points - points.detach()).reshape(x.shape).to(x)
        with torch.set_grad_enabled(x.requires_grad or at.requires_grad):
            size = geometry.size
            rows = torch.cat([x, at.expand(len(x), -1)], 1)
            values = in_chunks(lambda r: equation.log_density(r[:, :size], r[:, size:]), rows)
            values = values - self._log_z(at, "log_prob")[:, 0]
        single = (
            tuple(
                torch.as_tensor(points).shape if isinstance(points, list | tuple) else points.shape
            )
            == geometry.shape
        )
        return plain(values[0] if single else values)

    def _as_initial(self, geometry: Geometry) -> GeneratorDraw:
        generator = self._fitted.fit.generator
        own = generator.geometry
        if len(self._fitted.box):
            raise ValueError("initial cannot be a family; pass lambda n: family.sample(n, ...).")
        if (own.shape, own.dim) != (geometry.shape, geometry.dim):
            raise ValueError(f"initial was fitted on {own!r}, not on {geometry!r}.")
        draw = GeneratorDraw(generator)
        read_points(
            geometry,
            own.unflatten(draw(16, Random(0, self._fitted.device))),
            "initial",
            self._fitted.device,
        )
        return draw
