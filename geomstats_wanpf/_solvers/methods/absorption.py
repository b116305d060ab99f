"""A mixture of normalizing flows for the law of the paths that have not been absorbed."""

from dataclasses import replace

from geomstats_wanpf._solvers.reference_fit import ReferenceSolver
from geomstats_wanpf._solvers.references.surviving_paths import SurvivingPaths
from geomstats_wanpf._solvers.solution.solution import Solution


class AbsorptionSolver(ReferenceSolver):
    """The weak form of that law has a boundary term, k (E[f] - E[f(exit)]) for the hazard k.

    Only paths can tell it, so the flow is trained on their means, as within reflecting walls.
    """

    name = "absorption"

    def applies(self) -> bool:
        return self.equation.absorbing is not None

    def reference(self) -> SurvivingPaths:
        return SurvivingPaths(self.equation, self.context)

    def solve(self, previous: Solution | None) -> Solution:
        reference = self.reference()
        with self.equation.budget.portion(self.reference_share):
            solution = self.fit_to(reference, previous)
        return replace(solution, survival=reference.survival())
