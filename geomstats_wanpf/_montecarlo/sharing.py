"""Sharing independent pieces of work on an equation among workers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import joblib
import torch

from geomstats_wanpf._ambient import DEFAULT_DTYPE, in_plain_modes
from geomstats_wanpf._context.calling.workers import in_workers
from geomstats_wanpf._equation.equation import Equation

Result = TypeVar("Result")


def count_workers(equation: Equation) -> int:
    """There is one on a GPU, and under a cap on evaluations."""
    budget = equation.budget
    is_local = equation.device.type != "cpu" or budget.left < math.inf
    return 1 if is_local else joblib.effective_n_jobs(budget.workers)


def shared(
    function: Callable[..., Result], equation: Equation, tasks: Sequence[tuple[Any, ...]]
) -> list[Result]:
    """Call a function with the equation and each task's arguments, which must hold their own seeds.

    The evaluations are charged to the equation's budget, wherever they are made.
    """
    if len(tasks) == 1 or count_workers(equation) == 1:
        return [function(equation, *task) for task in tasks]
    budget = equation.budget
    dtype = torch.get_default_dtype()
    calls = [(function, equation, task, dtype) for task in tasks]
    results = in_workers(_work, calls, budget.n_jobs, role="the equation")
    budget.spend(sum(n_evaluations for _, n_evaluations in results))
    return [result for result, _ in results]


@in_plain_modes
def _work(
    function: Callable[..., Result], equation: Equation, task: tuple[Any, ...], dtype: torch.dtype
) -> tuple[Result, int]:
    """In a worker: the result, and the evaluations that it took."""
    with DEFAULT_DTYPE.held_at(dtype), equation.budget.in_worker() as tally, torch.no_grad():
        result = function(equation, *task)
    return result, sum(tally)
