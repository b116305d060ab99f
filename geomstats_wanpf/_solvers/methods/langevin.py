"""A mixture of normalizing flows for a driven steady law, with Langevin paths as the reference."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from geomstats_wanpf._equation.grid import parameter_grid
from geomstats_wanpf._flows.solved import SolvedFlow
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._solvers.density.solving import DensitySolver
from geomstats_wanpf._solvers.diagnostics.reference_check import compare
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT
from geomstats_wanpf._solvers.reference_fit import ReferenceSolver
from geomstats_wanpf._solvers.references.collocated_law import CollocatedLaw
from geomstats_wanpf._solvers.references.reference import Node, TrainingSet
from geomstats_wanpf._solvers.references.steady_paths import SteadyPaths
from geomstats_wanpf._solvers.solution.solution import Solution


class LangevinSolver(ReferenceSolver):
    """For a steady law with no known density: E[L f] = 0 for every test function f.

    A law that relaxes slowly needs long paths. So its density is first sought by collocation.
    """

    name = "langevin"
    #: The fewest components of the mixture that the density is solved around.
    n_rough_components: int = 3

    def applies(self) -> bool:
        equation = self.equation
        return not (equation.is_gibbs or equation.box.has_time or equation.mean_field)

    def reference(self) -> SteadyPaths:
        self.equation = self.equation.without_rotation()
        return SteadyPaths(self.equation, self.context)

    def solve(self, previous: Solution | None) -> Solution:
        paths = self.reference()
        if not len(self.equation.box) and self.equation.budget.max_evaluations is None:
            self.context.progress.stage("pilot")
            sample = paths.of_slow_law(self.first_effort)
            solution = None if sample is None else self._by_density(sample, previous)
            if solution is not None:
                return solution
        return self.fit_to(paths, previous)

    def _by_density(self, sample: ChainSample, previous: Solution | None) -> Solution | None:
        """None unless the density meets the tolerance, and the paths' ``sample`` bears it out."""
        equation = self.equation
        random = self.context.random
        grid = parameter_grid(equation.box, 1.0, equation.device)[0]
        node = Node(grid.unit[0], sample)
        rough = self._untrained(TrainingSet(equation, grid, [node]), 1, self.n_rough_components)
        solver = DensitySolver(equation, rough, random)
        law = None
        with suppress(ValueError):  # A function may fail where no path goes.
            law = solver.solve() if solver.applies() else None
        if law is None or not max(law.error, law.tail) < self.context.settings.tolerance / 2:
            return None
        thinned = SolvedFlow.measured(rough, law.density, random)
        if compare(equation, thinned, node, random).finding.error > 2 * ERROR_LIMIT:
            return None
        solution = self.fit_to(CollocatedLaw(equation, self.context, law, rough), previous)
        if not solution.report.converged:
            return None
        return replace(solution.with_density(law), reference_error=law.error)
