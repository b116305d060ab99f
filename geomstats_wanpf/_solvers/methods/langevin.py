"""A mixture of normalizing flows for a driven steady law, with Langevin paths as the reference."""

from geomstats_wanpf._solvers.reference_fit import ReferenceSolver
from geomstats_wanpf._solvers.references.steady_paths import SteadyPaths


class LangevinSolver(ReferenceSolver):
    """For a steady law with no known density: E[L f] = 0 for every test function f."""

    name = "langevin"

    def applies(self) -> bool:
        equation = self.equation
        return not (equation.is_gibbs or equation.box.has_time or equation.mean_field)

    def reference(self) -> SteadyPaths:
        self.equation = self.equation.without_rotation()
        return SteadyPaths(self.equation, self.context)
