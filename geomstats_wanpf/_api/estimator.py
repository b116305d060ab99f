"""What all estimators share."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor

from geomstats_wanpf._api.problem import read_jobs
from geomstats_wanpf._api.state import BaseState
from geomstats_wanpf._random import Random, Stream

Self = TypeVar("Self", bound="Estimator[Any]")
KindOfState = TypeVar("KindOfState", bound=BaseState)

#: The types of argument that a clone gets its own copy of.
_MUTABLE = (dict, list, np.ndarray, np.random.Generator, np.random.RandomState, torch.Generator)


class Estimator(BaseEstimator, Generic[KindOfState]):
    """It follows scikit-learn's conventions.

    The constructor only stores its arguments, and `fit` leaves all that it learns in one state.
    """

    space: Any
    metric: str
    training: Any
    device: Any
    random_state: Any
    verbose: bool | None
    n_jobs: int | None
    _state: KindOfState

    @property
    def _fitted(self) -> KindOfState:
        state = self.__dict__.get("_state")
        if state is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit() first.")
        if state.equation is not None:
            # The number of workers changes no result, so it may be changed after the fit.
            state.equation.budget.n_jobs = read_jobs(self.n_jobs)
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __sklearn_clone__(self: Self) -> Self:
        arguments = self.get_params(deep=False)
        return type(self)(**{name: _for_clone(value) for name, value in arguments.items()})

    def _random(self, random_state: Any) -> Random:
        """The stream that the user gave, or else the next of the sampler's own."""
        state = self._fitted
        seed = state.stream.next_seed() if random_state is None else random_state
        return Random.from_state(seed, state.device)


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _for_clone(argument: Any) -> Any:
    """A clone's copy of an argument. A sampler stays fitted; functions and spaces are shared."""
    if isinstance(argument, Estimator):
        twin = argument.__sklearn_clone__()
        if argument.__sklearn_is_fitted__():
            twin._state = replace(argument._fitted, stream=Stream())
        return twin
    if isinstance(argument, Tensor):
        return argument.detach().clone()
    return copy.deepcopy(argument) if isinstance(argument, _MUTABLE) else argument
