"""The strength of the noise: a number, or a function of time, the parameters and the means.

On a product there may be one for each factor.
"""

import functools
import inspect
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, with_partials
from geomstats_wanpf._checks import positive_number
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._context.calling.call import Call
from geomstats_wanpf._context.calling.discovery import discover
from geomstats_wanpf._context.calling.signatures import column_names, read_signature
from geomstats_wanpf._equation.arguments import Arguments, Inputs
from geomstats_wanpf._equation.conditions import MAX_AXES


def _entry_of(function: Any, index: int, *arguments: Any, **keywords: Any) -> Any:
    return function(*arguments, **keywords)[index]


def strengths_in(sigma: Any) -> list[Any]:
    """The numbers or functions in the argument ``sigma``: one for each factor, or one for all."""
    if callable(sigma):
        with suppress(Exception):  # A function that needs other values is taken to give one.
            wanted = inspect.signature(sigma).parameters.values()
            ones = {a.name: torch.ones(()).double() for a in wanted if a.default is a.empty}
            found = sigma(**ones)
            if isinstance(found, tuple):
                partials = (functools.partial(_entry_of, sigma, i) for i in range(len(found)))
                return [functools.update_wrapper(entry, sigma) for entry in partials]
        return [sigma]
    if not (isinstance(sigma, list | tuple) or getattr(sigma, "ndim", 0) == 1) or not len(sigma):
        return [sigma]
    entries = list(sigma)
    are_equal = all(entry is not None and entry == entries[0] for entry in entries)
    return entries[:1] if are_equal else entries


class Sigma:
    """The argument ``sigma``. A function is checked at trial values and at the box's corners."""

    #: The step of a finite difference, as a share of the input's size, or of `least_size`.
    relative_step: float = 1e-6
    #: An input counts as at least this large when its step is chosen.
    least_size: float = 1e-3

    def __init__(self, arguments: Arguments) -> None:
        given = strengths_in(arguments.given.get("sigma", 1.0))
        self.n_strengths = len(given)
        self._entries = [self._read(entry, arguments) for entry in given]
        calls = [entry for entry in self._entries if isinstance(entry, Call)]
        #: The times, parameters and means that the functions take.
        self.declared = tuple({name: 0 for call in calls for name in call.signature.names})
        self._has_functions = bool(calls)
        if calls:
            box = arguments.box
            trial = arguments.trial[1]
            numbers = trial.new_tensor(range(2**MAX_AXES))[:, None]
            corners = box.from_unit(numbers // 2 ** trial.new_tensor(range(len(box))) % 2)
            corners = torch.cat([corners, trial[: len(corners), len(box) :]], 1)
            self(torch.cat([trial, corners]))

    def _read(self, entry: Any, arguments: Arguments) -> float | Call:
        if not callable(entry):
            is_off = self.n_strengths > 1 and not isinstance(entry, str) and entry == 0
            return 0.0 if is_off else positive_number(entry, "sigma")
        trial = arguments.trial[1]
        shapes = arguments.mean_shapes
        names = column_names(arguments.box.names, shapes)
        try:
            signature = read_signature(entry, "sigma", names, n_points=0)
        except ValueError as error:
            raise ValueError(
                f"{error} sigma cannot depend on the point. For dX = drift dt + s(X) dW, give "
                "noise=lambda x: s(x)[..., None], with calculus='ito' or 'stratonovich'."
            ) from None
        plain = Call(entry, "sigma", signature, names, (), takes_points=False, shapes=shapes)
        return discover(plain, trial, trial, Budget())

    def variances(self, inputs: Inputs) -> Tensor:
        """Return each sigma^2, shaped (1 or B, `n_strengths`)."""
        return self(inputs.with_means if self.declared else inputs.conditions).square()

    def variance(self, inputs: Inputs) -> Tensor:
        """Return sigma^2, or the largest of several, shaped (1 or B, 1)."""
        variances = self.variances(inputs)
        return variances if self.n_strengths == 1 else variances.amax(1, keepdim=True)

    def _values(self, conditions: Tensor) -> Tensor:
        columns = [
            entry(conditions, conditions).detach()
            if isinstance(entry, Call)
            else conditions.new_full((len(conditions),), entry)
            for entry in self._entries
        ]
        return torch.stack(columns, 1)

    def __call__(self, conditions: Tensor) -> Tensor:
        """Return each sigma (1 or B, `n_strengths`), with its gradient by finite differences."""
        if not self._has_functions:
            return conditions.new_tensor([self._entries])
        fixed = conditions.detach()
        values = self._values(fixed)
        is_allowed = values >= 0 if self.n_strengths > 1 else values > 0
        if not (is_allowed & values.isfinite()).all():
            raise ValueError(
                "sigma must return one positive, finite number for each set of parameters, over "
                f"their whole range; it returned {values.flatten().sort()[0][:3].tolist()}, ..."
            )
        if not (conditions.requires_grad and torch.is_grad_enabled()):
            return values
        slopes = {}
        for column, axis in enumerate(eye(fixed.shape[1], fixed)):
            step = self.relative_step * fixed[:, column, None].abs().clamp(min=self.least_size)
            slopes[column] = (self._values(fixed + step * axis) - values) / step
        return with_partials(values, conditions, slopes)
