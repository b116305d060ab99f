"""The reference for a driven steady law whose density has been solved for point by point."""

from __future__ import annotations

from functools import partial

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import parameter_grid
from geomstats_wanpf._flows.flow import Flow, no_conditions
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._flows.smooth_density import SmoothDensity
from geomstats_wanpf._flows.solved import SolvedFlow
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._solvers.density.solving import SolvedLaw
from geomstats_wanpf._solvers.references.reference import Node, Reference, TrainingSet


class CollocatedLaw(Reference):
    """Particles that are resampled from a ``rough`` mixture. The check uses the coarser density."""

    #: The points that are resampled, at an effort of one.
    n_points: int = 65536

    def __init__(
        self, equation: Equation, context: Context, law: SolvedLaw, rough: Mixture
    ) -> None:
        super().__init__(equation, context)
        self._law = law
        self._rough = rough
        self._unit = no_conditions(rough.roots)

    def _node(self, density: SmoothDensity, effort: float) -> Node:
        random = self.context.random
        proposal = Proposal(self.equation, self._rough)
        points = proposal.points(int(effort * self.n_points), self._unit, random, even=True)
        x = points.x[points.found]
        log_proposal = proposal.log_densities(x, self._unit)[0]
        particles = Particles(x, density.log_prob(self._rough, x, self._unit) - log_proposal)
        drawn = particles.draw(int(particles.effective_size), random)
        return Node(self._unit[0], ChainSample.of_one_mode(drawn))

    def for_training(self, effort: float) -> TrainingSet:
        grid = parameter_grid(self.equation.box, effort, self.equation.device)[0]
        density = self._law.density
        log_law = partial(density.log_prob, self._rough, unit=self._unit)
        return TrainingSet(self.equation, grid, [self._node(density, effort)], log_law)

    def for_checking(self, effort: float) -> list[Node]:
        return [self._node(self._law.coarser, effort)]

    def completed(self, mixture: Mixture) -> Flow:
        return SolvedFlow.measured(mixture, self._law.density, self.context.random)
