"""The box of times and parameter values that one fit serves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._context.calling.signatures import TIME

#: The documented limit on the number of conditions of one fit, counting time.
MAX_AXES = 3


@dataclass(frozen=True)
class Axis:
    """One condition, with a map onto [0, 1] along which laws tend to change evenly.

    The map is the square root for time. For a parameter it is logarithmic if the range is positive
    and wide, or starts at zero, and linear otherwise.
    """

    #: A positive range is logarithmic if its ends have at least this ratio.
    min_log_ratio: ClassVar[float] = 4
    #: A range that starts at zero is shifted by this share of its length before the logarithm.
    zero_offset_share: ClassVar[float] = 1 / 8

    name: str
    low: float
    high: float

    @property
    def _offset(self) -> float | None:
        """The shift inside a logarithmic scale, or None for a linear one."""
        if self.low == 0 < self.high:
            return self.high * self.zero_offset_share
        return 0.0 if self.low > 0 and self.high >= self.min_log_ratio * self.low else None

    def to_unit(self, value: Tensor) -> Tensor:
        if self.name == TIME:  # Diffusion spreads as the root of time.
            return (value / self.high).clamp(min=1e-300).sqrt()
        if self._offset is None:
            return (value - self.low) / (self.high - self.low)
        start = self.low + self._offset
        stop = self.high + self._offset
        return ((value + self._offset) / start).log() / math.log(stop / start)

    def from_unit(self, unit: Tensor) -> Tensor:
        if self.name == TIME:
            return self.high * unit.square()
        if self._offset is None:
            return self.low + (self.high - self.low) * unit
        start = self.low + self._offset
        stop = self.high + self._offset
        return start * (stop / start) ** unit - self._offset


class Box:
    """The conditions of a fit: time first, if it has one, then the parameters."""

    def __init__(self, parameters: Any = None, end_time: float | None = None) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise ValueError(
                f"parameters must be like {{'name': (low, high)}}; got {parameters!r}."
            )
        self.axes = [] if end_time is None else [Axis(TIME, 0.0, end_time)]
        self.has_time = end_time is not None
        self.axes += [_parameter_axis(*item) for item in (parameters or {}).items()]
        if len(self.axes) > MAX_AXES:
            raise ValueError(
                f"One fit serves at most {MAX_AXES} parameters, counting time; got {self.names}. "
                "Fix the others, and fit once for each of their values."
            )

    @classmethod
    def for_passage(cls, parameters: Any, end_time: float) -> Box:
        """Time does not count toward its limit. With no end, functions are tried up to t = 1."""
        box = cls(parameters)
        box.axes.insert(0, Axis(TIME, 0.0, end_time if end_time < math.inf else 1.0))
        box.has_time = True
        return box

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def parameter_names(self) -> list[str]:
        return [name for name in self.names if name != TIME]

    def __len__(self) -> int:
        return len(self.axes)

    def to_unit(self, values: Tensor) -> Tensor:
        columns = [axis.to_unit(values[..., i]) for i, axis in enumerate(self.axes)]
        return torch.stack(columns, -1) if columns else values

    def from_unit(self, unit: Tensor) -> Tensor:
        columns = [axis.from_unit(unit[..., i]) for i, axis in enumerate(self.axes)]
        return torch.stack(columns, -1) if columns else unit

    def label(self, values: Tensor) -> dict[str, float]:
        """Return one row of conditions by name."""
        return dict(zip(self.names, values.tolist(), strict=True))

    def read(self, t: Any, parameters: Any, n: int, device: torch.device) -> Tensor:
        """Check a user's values, and return them as (1, C), or (n, C) if they vary by draw."""
        if parameters is not None and not isinstance(parameters, Mapping):
            raise ValueError(f"parameters must be like {{'name': value}}; got {parameters!r}.")
        given = dict(parameters or {})
        for name in given:
            if name not in self.parameter_names:
                raise ValueError(
                    f"Unknown parameter {name!r}; the fit has {self.parameter_names or 'none'}."
                )
        if self.has_time:
            given[TIME] = t
        columns = [_read_value(axis, given.get(axis.name), n).to(device) for axis in self.axes]
        if not columns:
            return torch.zeros(1, 0, dtype=torch.float64, device=device)
        return torch.stack(torch.broadcast_tensors(*columns), -1)


def _parameter_axis(name: Any, bounds: Any) -> Axis:
    if not isinstance(name, str) or not name.isidentifier() or name == TIME:
        raise ValueError(f"A parameter's name must be an identifier other than 't'; got {name!r}.")
    try:
        low, high = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(
            f"Parameter {name!r} needs finite (low, high), low < high; got {bounds!r}."
        )
    return Axis(name, low, high)


def _read_value(axis: Axis, value: Any, n: int) -> Tensor:
    """Check a user's value, or n values, against an axis, and return a float64 column."""
    title = "The time t" if axis.name == TIME else f"Parameter {axis.name!r}"
    bounds = f"[{axis.low:g}, {axis.high:g}]"
    if value is None:
        raise ValueError(f"{title} is missing; give a value in {bounds}.")
    try:
        column = value if isinstance(value, Tensor) else torch.tensor(np.array(value, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{title} must be a number in {bounds}; got {value!r}.") from None
    if column.ndim > 1 or column.numel() not in (1, n):
        raise ValueError(f"{title} needs one value or {n}; got shape {tuple(column.shape)}.")
    # A float32 end point may round to just outside the range.
    slack = 2e-7 if column.dtype == torch.float32 else 1e-12
    column = column.double().reshape(-1)
    lowest = axis.low - slack * abs(axis.low)
    highest = axis.high + slack * abs(axis.high)
    inside = (column >= lowest) & (column <= highest)
    if not inside.all():
        raise ValueError(
            f"{title} is {float(column.detach()[~inside][0]):g}, outside the fitted range "
            f"{bounds}. Fit again with a range that holds it."
        )
    return column
