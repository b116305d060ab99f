"""A fitted law, as torch and Pyro expect a distribution to be."""

from __future__ import annotations

import copy
import functools
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._api.base import Sampler
from geomstats_wanpf._api.support import Support
from geomstats_wanpf._complex import users_shape


@dataclass(frozen=True)
class _Source:
    """A fitted sampler, and how a distribution draws from it."""

    sampler: Any
    #: The time, as "t", and the parameters. Their shapes broadcast to the batch shape.
    conditions: dict[str, Tensor]
    #: As in `WANPFSampler.sample`.
    exact: Any
    dtype: torch.dtype

    def __post_init__(self) -> None:
        if not (isinstance(self.dtype, torch.dtype) and self.dtype.is_floating_point):
            raise TypeError(
                f"dtype must be a floating torch type, such as torch.float32; got {self.dtype!r}."
            )

    @property
    def has_rsample(self) -> bool:
        return not self.sampler.report_.rough

    def draws(self, shape: torch.Size, with_gradient: bool) -> Any:
        n = shape.numel()
        t, parameters = self.flat_conditions(shape)
        keywords = {"t": t, "parameters": parameters, "random_state": torch.default_generator}
        if n and with_gradient and any(value.requires_grad for value in self.conditions.values()):
            return self.sampler._rsample(n, **keywords)
        return self.sampler._sample(n, exact=self.exact, **keywords)

    def log_probs(self, points: Tensor, shape: torch.Size) -> Any:
        t, parameters = self.flat_conditions(shape)
        return self.sampler._log_prob(points, t=t, parameters=parameters)

    def flat_conditions(self, shape: torch.Size) -> tuple[Tensor | None, dict[str, Tensor]]:
        """The time and the parameters for points of this shape: one value for each, or for all."""
        parameters = {
            name: untracked(value if value.numel() == 1 else value.expand(shape)).reshape(-1)
            for name, value in self.conditions.items()
        }
        t = parameters.pop("t", None)
        return t, parameters


class _DataSource(_Source):
    """A density that was fitted to data. It has no conditions."""

    @property
    def has_rsample(self) -> bool:
        return True

    def draws(self, shape: torch.Size, with_gradient: bool) -> Any:
        return self.sampler.sample(shape.numel(), torch.default_generator)

    def log_probs(self, points: Tensor, shape: torch.Size) -> Any:
        return self.sampler.log_prob(points)


class FittedLaw(Distribution):
    """The law of a fitted sampler, at a batch of times and parameter values."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # type: ignore[assignment]

    def __init__(self, source: _Source, batch_shape: Any) -> None:
        self._source = source
        state = source.sampler._fitted
        self._support = Support(state)
        self.has_rsample = source.has_rsample
        super().__init__(
            batch_shape=torch.Size(batch_shape),
            event_shape=torch.Size(users_shape(state.metric.geometry.shape)),
            validate_args=False,
        )

    @property
    def support(self) -> constraints.Constraint:
        return self._support

    def __reduce__(self) -> tuple[Any, ...]:
        # The class for Pyro is made at run time, so pickle cannot find it by its name.
        return _new_law, (self._source, self.batch_shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> FittedLaw:
        if torch.broadcast_shapes(self.batch_shape, batch_shape) != tuple(batch_shape):
            raise ValueError(f"Cannot expand {self.batch_shape} to {batch_shape}.")
        return type(self)(self._source, batch_shape)

    @in_plain_modes
    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._draw(sample_shape, with_gradient=False)

    @in_plain_modes
    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._draw(sample_shape, with_gradient=torch.is_grad_enabled())

    def _draw(self, sample_shape: Any, *, with_gradient: bool) -> Tensor:
        source = self._source
        shape = torch.Size(sample_shape) + self.batch_shape
        x = torch.as_tensor(source.draws(shape, with_gradient))
        dtype = source.dtype.to_complex() if x.is_complex() else source.dtype
        x = x.to(source.sampler._fitted.device, dtype).reshape(shape + self.event_shape)
        return tracked_like(x, *source.conditions.values())

    @in_plain_modes
    def log_prob(self, value: Tensor) -> Tensor:
        value = _as_tensor(value)
        n_leading = value.ndim - len(self.event_shape)
        if n_leading < 0 or value.shape[n_leading:] != self.event_shape:
            raise ValueError(
                f"value must be shaped (..., *{tuple(self.event_shape)}); got {tuple(value.shape)}."
            )
        shape = torch.broadcast_shapes(value.shape[:n_leading], self.batch_shape)
        dtype = value.real.dtype if value.real.is_floating_point() else self._source.dtype
        if not shape.numel():
            return value.new_empty(shape, dtype=dtype)
        points = untracked(value).expand(shape + self.event_shape).reshape(-1, *self.event_shape)
        log_probs = self._source.log_probs(points, shape)
        log_probs = torch.as_tensor(log_probs, dtype=dtype, device=value.device).reshape(shape)
        return tracked_like(log_probs, value, *self._source.conditions.values())


def untracked(tensor: Tensor) -> Tensor:
    """A plain tensor, with the values and the gradient of one that may be of a subclass."""
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)


def tracked_like(result: Tensor, *inputs: Tensor) -> Tensor:
    """Let a result inherit whatever a subclass of tensors tracks in its inputs.

    Pyro finds out in this way which random choices a term depends on. It follows torch's
    operations only, so each input adds a zero.
    """
    for tensor in inputs:
        if type(tensor) is not Tensor:
            result = result + tensor.new_zeros((), dtype=result.dtype, device=result.device)
    return result


@in_plain_modes
def distribution_of(
    sampler: Sampler, *, t: Any = None, parameters: Any, exact: Any = None, dtype: Any
) -> FittedLaw:
    """Check the arguments of ``as_distribution``, and return the law."""
    state = sampler._fitted
    if not isinstance(parameters, Mapping | None):
        raise ValueError(f"parameters must be like {{'name': value}}; got {parameters!r}.")
    given = dict(parameters or {})
    if t is not None:
        given["t"] = t
    conditions = {name: _as_tensor(value) for name, value in given.items()}
    if exact is None and not state.not_gibbs_because and state.equation is not None:
        exact = True
    shape = torch.broadcast_shapes(*(value.shape for value in conditions.values()))
    # A later fit replaces the sampler's state, which the copy keeps.
    source = _Source(copy.copy(sampler), conditions, exact, dtype)
    law = _new_law(source, shape)

    # Conditions outside the fitted box are refused now, and not at the first draw.
    flat_t, flat_parameters = source.flat_conditions(shape)
    sampler._conditions(flat_t, flat_parameters, shape.numel())
    return law


def distribution_of_data(density: Any, dtype: Any) -> FittedLaw:
    """The same for a density that was fitted to data."""
    return _new_law(_DataSource(copy.copy(density), {}, None, dtype), ())


def _new_law(source: _Source, batch_shape: Any) -> FittedLaw:
    # Importing Pyro patches torch, so that is left to the user.
    law_class = _class_for_pyro() if "pyro" in sys.modules else FittedLaw
    return law_class(source, batch_shape)


@functools.cache
def _class_for_pyro() -> type[FittedLaw]:
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    return type("FittedLaw", (FittedLaw, TorchDistributionMixin), {})


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value
    return torch.tensor(value, dtype=torch.complex128 if np.iscomplexobj(value) else torch.float64)
