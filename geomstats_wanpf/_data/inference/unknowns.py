"""Named numbers and arrays, as one vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geomstats_wanpf._complex import ComplexShape, is_complex, users_shape
from geomstats_wanpf._context.calling.signatures import TIME, column_names
from geomstats_wanpf._geometry.backend import is_complex_array, read_numbers


@dataclass(frozen=True)
class Unknowns:
    shapes: dict[str, tuple[int, ...]]
    #: (p,): the first guess, in the order of the names, with each array row by row.
    guess: Tensor

    @classmethod
    def read(cls, given: Any, device: torch.device) -> Unknowns:
        if not isinstance(given, Mapping) or not given:
            raise ValueError(f"unknowns must be like {{'name': first guess}}; got {given!r}.")
        values = {}
        shapes = {}
        for name, guess in given.items():
            if not isinstance(name, str) or not name.isidentifier() or name == TIME:
                raise ValueError(
                    f"An unknown's name must be an identifier other than 't'; got {name!r}."
                )
            kind = ComplexShape if is_complex_array(guess) else tuple
            values[name] = read_numbers(guess, f"The guess for {name!r}", device, kind())
            shapes[name] = kind(values[name].shape)
            if not (values[name].numel() and values[name].isfinite().all()):
                raise ValueError(f"The guess for {name!r} must hold finite numbers; got {guess!r}.")
        return cls(shapes, torch.cat([value.flatten() for value in values.values()]))

    def by_name(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([math.prod(shape) for shape in self.shapes.values()])
        return {
            name: part.reshape(self.shapes[name])
            for name, part in zip(self.shapes, parts, strict=True)
        }

    @property
    def owners(self) -> tuple[str, ...]:
        """The name that each entry of the vector belongs to."""
        return column_names((), self.shapes)

    @property
    def labels(self) -> tuple[str, ...]:
        """Each entry, as it would be indexed: ``kappa``, ``A[0, 1]`` or ``z[0].real``."""
        return tuple(
            name + (str(list(index)) if index else "") + part
            for name, shape in self.shapes.items()
            for index in np.ndindex(*users_shape(shape))
            for part in ((".real", ".imag") if is_complex(shape) else ("",))
        )
