"""The reference for a driven steady law: paths of its own SDE that have forgotten their start."""

from torch import Tensor

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import checked_places, parameter_grid
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._solvers.references.langevin_chains import LangevinChains
from geomstats_wanpf._solvers.references.reference import Node, Reference, TrainingSet


class SteadyPaths(Reference):
    """Keeps one set of chains for each place, so that a check there needs no second burn-in.

    The check takes halved steps, so it sees the bias that whole ones left in training.
    """

    #: The noise of the means that training sees is to be this share of the tolerance.
    noise_share: float = 0.5
    #: Multiplies the effort at each of the places where a family is checked.
    family_effort: float = 0.5
    #: The user's diffusion tensor is checked at this many of the particles.
    n_validated: int = 8192

    def __init__(self, equation: Equation, context: Context) -> None:
        super().__init__(equation, context)
        self._chains: dict[tuple[float, ...], LangevinChains] = {}
        self._has_trained = False

    @property
    def _tolerance(self) -> float:
        return max(self.context.training.tolerance, self.fine_tolerance)

    def _chains_at(self, unit: Tensor, effort: float) -> LangevinChains:
        key = tuple(unit.tolist())
        if key not in self._chains:
            conditions = self.equation.box.from_unit(unit[None])
            self._chains[key] = LangevinChains(self.equation, conditions, self.context, effort)
        return self._chains[key]

    def of_slow_law(self, effort: float) -> ChainSample | None:
        """Burn in the chains of one law. Return their points if recording it would be costly."""
        return self._chains_at(self.context.random.uniform(0), effort).of_slow_law()

    def _node(self, unit: Tensor, effort: float, goal: float, refinement: int) -> Node:
        equation = self.equation
        conditions = equation.box.from_unit(unit[None])
        particles = self._chains_at(unit, effort).record(effort, goal, refinement)
        equation.noise.check(particles.x[: self.n_validated], equation.inputs(conditions))
        self.context.progress.tick()
        return Node(unit, particles)

    def _nodes(self, places: Tensor, effort: float, goal: float, refinement: int = 1) -> list[Node]:
        nodes = []
        for index, unit in enumerate(places):
            with self.equation.budget.portion(1 / (len(places) - index)):
                nodes.append(self._node(unit, effort, goal, refinement))
        return nodes

    def for_training(self, effort: float) -> TrainingSet:
        grid, node_effort = parameter_grid(self.equation.box, effort, self.equation.device)
        if self._has_trained:
            # More effort also buys a longer burn-in, and shorter steps. Escapes are too dear.
            self._chains = {
                key: own for key, own in self._chains.items() if own.has_steered_weights
            }
        self._has_trained = True
        nodes = self._nodes(grid.unit, node_effort, goal=self.noise_share * self._tolerance)
        return TrainingSet(self.equation, grid, nodes)

    def for_checking(self, effort: float) -> list[Node]:
        places = checked_places(self.equation.box, self.context.random)
        if len(self.equation.box):
            effort *= self.family_effort
        return self._nodes(places, effort, goal=self._tolerance, refinement=2)
