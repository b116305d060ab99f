"""The ordered table of solvers, and the loop that runs them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import cast

import torch

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.building import numerical_derivatives
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.jumps import refuse_jumps
from geomstats_wanpf._flows.initialisation.start import broad_mixture
from geomstats_wanpf._montecarlo.sde.reach import require_density
from geomstats_wanpf._solvers.diagnostics.report import Report
from geomstats_wanpf._solvers.diagnostics.report_builder import with_problems
from geomstats_wanpf._solvers.methods.absorption import AbsorptionSolver
from geomstats_wanpf._solvers.methods.autoregressive import (
    AutoregressiveFallback,
    AutoregressiveSolver,
)
from geomstats_wanpf._solvers.methods.autoregressive_drift import AutoregressiveDriftSolver
from geomstats_wanpf._solvers.methods.gibbs import GibbsSolver
from geomstats_wanpf._solvers.methods.langevin import LangevinSolver
from geomstats_wanpf._solvers.methods.mean_field import MeanFieldSolver
from geomstats_wanpf._solvers.methods.moment_closure import MomentClosureSolver
from geomstats_wanpf._solvers.methods.paper import PaperSolver
from geomstats_wanpf._solvers.methods.transient import TransientSolver
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.solver import Solver

#: The first that applies is run. If it does not converge and allows it, so is the next.
SOLVERS: list[type[Solver]] = [
    PaperSolver,
    AbsorptionSolver,
    MeanFieldSolver,
    AutoregressiveSolver,
    AutoregressiveDriftSolver,
    MomentClosureSolver,
    TransientSolver,
    LangevinSolver,
    GibbsSolver,
    AutoregressiveFallback,
]

_INTERRUPTED = (
    "The fit was interrupted by {}, and has not been checked. Go on with fit(resume=True)."
)
_SPENT = (
    "max_evaluations={:,} ran out before the fit had been checked, so its draws may be far from "
    "the law. Raise Training(max_evaluations=...), and go on with fit(resume=True)."
)
_CUT_SHORT = "max_evaluations={:,} cut the fit short. Raise it, and go on with fit(resume=True)."
_KEPT = (
    "max_evaluations={:,} was too few to improve on the last fit, which the sampler keeps. Raise "
    "Training(max_evaluations=...)."
)


@torch.no_grad()
def solve(
    equation: Equation,
    context: Context,
    previous: Solution | None = None,
    *,
    same_law: bool = False,
) -> Solution:
    """Return the best solution of the solvers that were tried.

    ``same_law`` says that ``previous`` solves this very equation. It is then kept if the cap on
    evaluations leaves a worse one.

    If anything but the cap on evaluations stops the work, the exception passes, and
    ``context.progress.best`` holds the solution that is left, if there is one.
    """
    with suppress(BudgetSpent):
        refuse_jumps(equation)
        if not equation.is_gibbs:
            require_density(equation)
    solutions: list[Solution] = []
    for solver in _applicable(equation, context, previous):
        context.progress.restart()
        try:
            solutions.append(_signed(solver.solve(previous), solver))
        except BudgetSpent:
            solutions.append(_signed(_out_of_evaluations(solver, previous), solver))
            break
        except BaseException as error:
            _keep_interrupted(solver, solutions, _INTERRUPTED.format(type(error).__name__))
            raise
        has_steps = context.progress.n_new_steps < context.settings.n_steps
        last = solutions[-1]
        if last.report.converged or not (has_steps and solver.allows_fallback(last)):
            break
    best = min(solutions, key=lambda solution: solution.rank)
    was_cut_short = context.budget.was_binding and not best.report.converged
    if previous and same_law and was_cut_short and previous.report.error < best.report.error:
        problem = _KEPT.format(context.budget.max_evaluations)
        best = replace(previous, report=with_problems(previous.report, problem))
    return _with_totals(best, equation, context)


def _applicable(
    equation: Equation, context: Context, previous: Solution | None
) -> Iterator[Solver]:
    """The solvers that apply, one for each name. That of a previous solution comes first."""
    resumed = previous.report.method if previous else None
    tried = set()
    for kind in sorted(SOLVERS, key=lambda kind: kind.name != resumed):
        solver = kind(equation, context.branch())
        if kind.name not in tried and solver.applies():
            tried.add(kind.name)
            yield solver


def _signed(solution: Solution, solver: Solver) -> Solution:
    unused = solver.context.unused_settings()
    report = replace(solution.report, method=solver.name, unused_settings=unused)
    return replace(solution, report=report)


def _unchecked(solution: Solution, problem: str) -> Report:
    """The report of a fit that ended early. It vouches for nothing."""
    report = solution.report
    return Report(
        problems=(problem,),
        rough=report.rough,
        corrected=report.rough,
        means_error=0.0 if solution.means is None else math.inf,
        method=report.method,
        unused_settings=report.unused_settings,
    )


def _out_of_evaluations(solver: Solver, previous: Solution | None) -> Solution:
    """The last flow that was offered; else the previous one; else one that has learnt nothing."""
    equation = solver.equation
    context = solver.context
    if context.progress.best is None and previous is None:
        broad = broad_mixture(equation.geometry, len(equation.box), context.random)
        solver.offer(broad.within(equation.region))
    solution = cast(Solution, context.progress.best or previous)
    problem = _SPENT.format(context.budget.max_evaluations)
    # A previous correction may be for another law: the user can change a function and resume.
    return replace(solution, report=_unchecked(solution, problem), correction=None, density=None)


def _keep_interrupted(solver: Solver, finished: list[Solution], problem: str) -> None:
    progress = solver.context.progress
    if finished:
        solution = finished[-1]
    elif progress.best is not None:
        solution = _signed(progress.best, solver)
    else:
        return
    solution = replace(solution, report=_unchecked(solution, problem))
    progress.best = _with_totals(solution, solver.equation, solver.context)


def _with_totals(solution: Solution, equation: Equation, context: Context) -> Solution:
    """Add what is true of the whole fit, whichever solver won."""
    report: Report = replace(
        solution.report,
        measure=equation.geometry.measure,
        n_steps=len(context.progress.losses),
        draw_cost=solution.cost,
        n_evaluations=context.budget.n_evaluations,
        numerical_derivatives=() if solution.report.rough else numerical_derivatives(equation),
    )
    names_cap = any("max_evaluations" in problem for problem in report.problems)
    if context.budget.was_binding and not (report.converged or names_cap):
        report = with_problems(report, _CUT_SHORT.format(context.budget.max_evaluations))
    return replace(solution, report=report)
