"""The recipe of He and Cai (2026), for comparison, with the same check as any other fit."""

from __future__ import annotations

from functools import partial

from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._flows.paper import PaperNetwork
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._solvers.diagnostics.reference_report import reference_report
from geomstats_wanpf._solvers.diagnostics.report_builder import with_problems
from geomstats_wanpf._solvers.references.reference import Node, path_count
from geomstats_wanpf._solvers.references.steady_paths import SteadyPaths
from geomstats_wanpf._solvers.references.transient_paths import TransientPaths
from geomstats_wanpf._solvers.solution.solution import Solution
from geomstats_wanpf._solvers.solver import Solver
from geomstats_wanpf._weak_form.paper import train_as_in_paper

_MEND = "The paper's recipe does not converge in general; use the default Training()."


class PaperSolver(Solver):
    """A plain network, trained by Adam against plane waves that Adam trains in turn.

    The network has no density. So for a Gibbs law, a default fit checks and corrects it.
    """

    name = "paper"
    #: The exact draws that check it, for each path that a simulation would have run.
    draws_per_path: int = 4
    #: Under a cap on evaluations, the share for the default fit.
    default_share: float = 0.3

    def applies(self) -> bool:
        return self.context.settings.recipe == "paper"

    def solve(self, previous: Solution | None) -> Solution:
        equation = self.equation
        context = self.context
        if equation.geometry.has_boundary or equation.absorbing:
            raise ValueError("The paper's recipe needs a space with no boundary; use Training().")
        if equation.mean_field:
            raise ValueError("The paper's recipe has no means and no interaction; use Training().")
        kept = previous.resumable(PaperNetwork) if previous else None
        network = kept.copy() if kept else self._untrained()
        self.offer(network.copy())
        exact = self._default_solution() if equation.is_gibbs else None

        context.progress.stage("training")
        network = train_as_in_paper(equation, network, context, self.offer)
        self.offer(network)
        context.progress.stage("checking")
        report, _ = reference_report(
            equation,
            network,
            partial(self._held_out, exact),
            context.random,
            effort=context.training.pilot_effort,
            trained_on=[],
            mend=_MEND,
        )
        if exact is None:
            return Solution(network, report, report.error)
        report = with_problems(report, *exact.report.problems)
        return Solution(network, report, report.error, exact.correction)

    def _untrained(self) -> PaperNetwork:
        box = self.equation.box
        geometry = self.equation.geometry
        width = self.context.training.width
        tensors = PaperNetwork.random_tensors(
            geometry.size, width, box.has_time, self.context.random
        )
        if not box.has_time:
            return PaperNetwork(geometry, tensors)
        return PaperNetwork(geometry, tensors, self.equation.initial_law.draw, box.axes[0].high)

    def _default_solution(self) -> Solution:
        from geomstats_wanpf._solvers.table import solve  # The table imports this file.

        with self.equation.budget.portion(self.default_share):
            solution = solve(self.equation, self.context.with_defaults())
        if solution.correction is None and self.equation.budget.was_binding:
            raise BudgetSpent
        if solution.report.rough:
            raise ValueError(
                f"The paper's recipe needs a smooth law, but {self.equation.forces.scalar_name} "
                "has jumps or walls. Use the default Training()."
            )
        return solution

    def _held_out(self, exact: Solution | None, effort: float) -> list[Node]:
        equation = self.equation
        if exact is None:
            paths = TransientPaths if equation.box.has_time else SteadyPaths
            return paths(equation, self.context).for_checking(effort)
        n = self.draws_per_path * path_count(equation.geometry, effort)
        nowhere = self.context.random.uniform(1, 0)
        points = nowhere.new_empty(n, equation.geometry.size)
        exact.fill(points, equation, nowhere, self.context.random)
        return [Node(nowhere[0], ChainSample.of_one_mode(points))]
