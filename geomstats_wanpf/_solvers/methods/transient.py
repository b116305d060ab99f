"""A mixture of normalizing flows for a law in time, with simulated paths as the reference."""

from geomstats_wanpf._solvers.reference_fit import ReferenceSolver
from geomstats_wanpf._solvers.references.transient_paths import TransientPaths


class TransientSolver(ReferenceSolver):
    """d/dt E[f] = E[L f] for every test function f. With a mean field, the paths interact."""

    name = "transient"

    def applies(self) -> bool:
        return self.equation.box.has_time and self.equation.absorbing is None

    def reference(self) -> TransientPaths:
        rotation = self.equation.rotation
        if rotation is not None and self.equation.initial_law.is_kept_by(rotation):
            self.equation = self.equation.without_rotation()
        return TransientPaths(self.equation, self.context)
