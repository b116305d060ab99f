"""The record of a fit as it runs, and the progress bars of fits and of other long calls."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from tqdm.auto import tqdm

#: The bar of the long call that this thread is in, if it shows one.
_WAITING: ContextVar[Any] = ContextVar("waiting", default=None)
#: A call shows no bar until it has taken this many seconds.
PATIENCE = 1.0
_FIT_BAR = "{desc}: {n} steps of training, {elapsed}{postfix}"


def _is_shown(verbose: bool | None) -> bool:
    if verbose is None:
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return verbose


@contextmanager
def waiting(name: str, verbose: bool | None, expected: float | None = None) -> Iterator[None]:
    """Show the points that a long call has worked on, out of those ``expected``."""
    if not _is_shown(verbose):
        yield
        return
    with tqdm(
        desc=name, total=expected, unit=" points", unit_scale=True, leave=False, delay=PATIENCE
    ) as bar:
        token = _WAITING.set(bar)
        try:
            yield
        finally:
            _WAITING.reset(token)


def count_points(n: int) -> None:
    """Advance the bar of `waiting`, if there is one."""
    bar = _WAITING.get()
    if bar is not None:
        bar.update(n)


class Progress:
    """``history`` is that of an earlier fit, which this one continues."""

    def __init__(self, verbose: bool | None = False, history: dict[str, np.ndarray] | None = None):
        self.losses: list[float] = list(history["loss"]) if history else []
        self._check_steps: list[int] = list(history["check_step"]) if history else []
        self._check_errors: list[float] = list(history["check_error"]) if history else []
        #: The training steps of this fit alone.
        self.n_new_steps = 0
        #: The solution that is kept if the fit is cut short.
        self.best: Any = None
        self._best_is_checked = False
        self._bar = tqdm(bar_format=_FIT_BAR, leave=False) if _is_shown(verbose) else None

    @property
    def history(self) -> dict[str, np.ndarray]:
        return {
            "loss": np.array(self.losses, dtype=np.float64),
            "check_step": np.array(self._check_steps, dtype=np.int64),
            "check_error": np.array(self._check_errors, dtype=np.float64),
        }

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(name)

    def tick(self) -> None:
        """Refresh the bar's clock, during work that is no training step."""
        if self._bar is not None:
            self._bar.update(0)

    def step(self, loss: float) -> None:
        self.losses.append(loss)
        self.n_new_steps += 1
        if self._bar is not None:
            self._bar.update()

    def restart(self) -> None:
        """Forget the best solution, as another solver takes over."""
        self.best = None
        self._best_is_checked = False

    def offer(self, solution: Any) -> None:
        """Keep the newest solution, until one has been checked. It must not change later."""
        if not self._best_is_checked:
            self.best = solution

    def checked(self, solution: Any, error: float) -> None:
        self.offer(solution)
        self._best_is_checked = True
        self._check_steps.append(len(self.losses))
        self._check_errors.append(error)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
