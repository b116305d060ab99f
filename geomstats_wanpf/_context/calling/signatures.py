"""Which arguments a user's function takes."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

TIME = "t"
#: The second point of a pair travels among the conditions, under this name.
PARTNER = "second point"
#: What people call the time when it comes before the point, as SciPy's solvers have it.
_TIME_NAMES = (TIME, "time", "_t", "_")


@dataclass(frozen=True)
class Signature:
    """How the conditions are passed to a user's function, beside its points."""

    #: The conditions that are passed by name.
    keywords: tuple[str, ...] = ()
    #: Whether the time is passed before the point.
    time_first: bool = False
    #: Whether a second point is passed after the first.
    paired: bool = False

    @property
    def positional(self) -> tuple[str, ...]:
        """The conditions that are passed by position."""
        before = (TIME,) if self.time_first else ()
        after = (PARTNER,) if self.paired else ()
        return before + after

    @property
    def names(self) -> tuple[str, ...]:
        """All the conditions that are passed, in order."""
        return self.positional + self.keywords


def column_names(numbers: Sequence[str], shapes: Mapping[str, tuple[int, ...]]) -> tuple[str, ...]:
    """The name of each column of conditions: first the plain numbers, then the arrays' entries."""
    return (*numbers, *(name for name, shape in shapes.items() for _ in range(math.prod(shape))))


def _is_required(argument: inspect.Parameter) -> bool:
    variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    return not variadic and argument.default is argument.empty


def _slicing(arguments: list[inspect.Parameter], names: Sequence[str]) -> str:
    """Advice for a function that takes each unknown of a model as an argument of its own."""
    unknowns = [a.name for a in arguments if _is_required(a) and a.name not in (*names, TIME)]
    if len(unknowns) < 2:
        return ""
    columns = ", ".join(f"x[:, {index}]" for index in range(len(unknowns)))
    return (
        f" If {', '.join(unknowns)} are all unknowns, take one argument x, a batch of points, and "
        f"slice it: {', '.join(unknowns)} = {columns}. Use a range, such as x[:, 2:], for a vector."
    )


def read_signature(function: Any, role: str, names: Sequence[str], n_points: int = 1) -> Signature:
    """Find which of ``names`` a function takes, beside its ``n_points`` points."""
    if not callable(function):
        raise TypeError(f"{role} must be a function; got {function!r}.")
    paired = n_points == 2
    names = [name for name in dict.fromkeys(names) if name != PARTNER]
    inner = getattr(function, "_orig_mod", function)  # What torch.compile has wrapped.
    target = inner.forward if isinstance(inner, torch.nn.Module) else function
    try:
        arguments = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # Built-in functions have no signature.
        return Signature(paired=paired)
    time_first = (
        0 < n_points < len(arguments)
        and arguments[0].name in _TIME_NAMES
        and _is_required(arguments[n_points])
        and arguments[n_points].name not in names
    )
    names = [name for name in names if not (time_first and name == TIME)]
    n_leading = n_points + 1 if time_first else n_points
    rest = arguments[n_leading:]
    for argument in rest:
        if _is_required(argument) and argument.name not in names:
            if argument.name == TIME:
                mend = "use TransientWANPFSampler, or data with times"
            elif role == "interaction":
                mend = "list it in parameters"
            else:
                mend = "list it in parameters or means, or in unknowns"
            spare = [name for name in names if name != TIME and name not in (a.name for a in rest)]
            advice = _slicing(arguments, names) if n_points == 1 else ""
            raise ValueError(
                f"{role} needs an argument {argument.name!r} that this problem does not have; "
                f"give it a default, or {mend}."
                + (f" The problem has {', '.join(spare)}." if spare else advice)
            )
    if not any(argument.kind is argument.VAR_KEYWORD for argument in rest):
        names = [argument.name for argument in rest if argument.name in names]
    return Signature(tuple(names), time_first, paired)
