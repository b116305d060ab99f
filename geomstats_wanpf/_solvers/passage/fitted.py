"""A fitted passage: one law, or the laws at the nodes of a family."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from geomstats_wanpf._context.settings import Training
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import section
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.rare.dynamics import Dynamics
from geomstats_wanpf._montecarlo.rare.plan import Goal
from geomstats_wanpf._montecarlo.rare.task import Starts, Task, from_points
from geomstats_wanpf._montecarlo.sharing import shared
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.passage.family import Family, chebyshev_nodes
from geomstats_wanpf._solvers.passage.law import Exits, Outcomes
from geomstats_wanpf._solvers.passage.solving import RELATIVE_LIMIT, PassageSolver


@dataclass(frozen=True)
class PassageReport:
    """The verdict on a `FirstPassage`.

    Attributes
    ----------
    converged : bool
        Whether it can be trusted. If not, `fit` raised a `ConvergenceWarning`.
    error : float
        The worst relative standard error of a region's probability or of the mean time. It includes
        the bias of the steps, and in a family the misfit of its table.
    problems : tuple of str
        What is wrong, and what to change.
    n_evaluations : int
        Points given to your functions in the fit.
    method : str
    """

    converged: bool
    error: float
    problems: tuple[str, ...]
    n_evaluations: int
    method: str = "weighted-ensemble"

    @property
    def verdict(self) -> str:
        return "converged" if self.converged else "not converged"

    def __str__(self) -> str:
        lines = [
            f"Verdict: {self.verdict}, after {self.n_evaluations:,} evaluations.",
            f"Method: {self.method}.",
            f"Relative standard error: {self.error:.1%} (limit {RELATIVE_LIMIT:.0%}).",
            *(f"Problem: {problem}" for problem in self.problems),
        ]
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


def _at_node(
    equation: Equation,
    at: Tensor,
    starts: Tensor,
    end_time: float,
    seed: int,
    settings: tuple[Goal, float, float],
) -> tuple[Outcomes, Exits | None]:
    task = Task(Dynamics(equation), at, end_time=end_time)
    solver = PassageSolver(task, Random(seed, at.device), *settings)
    return solver.solve(from_points(starts))


@dataclass(frozen=True)
class FittedPassage:
    #: (S, P): the nodes, in the unit box of the parameters.
    unit: Tensor
    nodes: list[Outcomes]
    #: None where the evaluations ran out.
    exits: list[Exits | None]

    #: By the number of parameters: the nodes along each, and the share of the effort at a node.
    node_counts: ClassVar[tuple[int, ...]] = (1, 9, 7, 5)
    node_efforts: ClassVar[tuple[float, ...]] = (1.0, 0.9, 0.5, 0.25)
    #: A family's nodes go on for this multiple of any end time, so that none ends near it.
    overrun: ClassVar[float] = 1.5
    #: The draws of the initial law that a family's nodes share.
    n_starts: ClassVar[int] = 32768

    @classmethod
    def solve(
        cls, equation: Equation, end_time: float, training: Training, random: Random
    ) -> FittedPassage:
        n_axes = len(equation.box.parameter_names)
        initial = equation.initial_law
        if not n_axes:
            at = random.uniform(1, 1) * 0
            task = Task(Dynamics(equation), at, end_time=end_time)
            solver = PassageSolver(task, random, Goal.of(training.tolerance), training.pilot_effort)
            node, exits = solver.solve(_starts_of(equation, at))
            return cls(at[:, :0], [node], [exits])
        unit = chebyshev_nodes(n_axes, cls.node_counts[n_axes], equation.device)
        places = equation.box.from_unit(torch.nn.functional.pad(unit, (1, 0)))
        starts = initial.draw(cls.n_starts, random) if initial.points is None else initial.points
        for at in places[:, None]:
            equation.require_start(starts, at)
        # The table averages the nodes' noise, but not the bias of their steps.
        looseness = 1.0 + n_axes
        effort = cls.node_efforts[n_axes] * training.pilot_effort
        settings = (Goal.of(looseness * training.tolerance), effort, 1 / looseness)
        stop = cls.overrun * end_time
        tasks = [(at, starts, stop, random.seed(), settings) for at in places[:, None]]
        found = shared(_at_node, equation, tasks)
        return cls(unit, [node for node, _ in found], [exits for _, exits in found])

    @cached_property
    def _family(self) -> Family | None:
        return Family(self.unit, self.nodes) if len(self.nodes) > 1 else None

    @property
    def horizon(self) -> float:
        """The time up to which it holds."""
        return min(node.horizon for node in self.nodes)

    def at(self, unit: Tensor) -> Outcomes:
        return self._family.at(unit) if self._family else self.nodes[0]

    def nearest_nodes(self, unit: Tensor) -> Tensor:
        """For each of the places (n, P), the index of a node."""
        return torch.cdist(unit, self.unit).argmin(1) if self._family else unit.new_zeros(1).long()

    def report(self, n_evaluations: int) -> PassageReport:
        whole = self._family or self.nodes[0]
        return PassageReport(not whole.problems, whole.error, whole.problems, n_evaluations)

    def saved(self) -> tuple[list[dict[str, Any]], dict[str, Tensor]]:
        entries = []
        tensors = {"unit": self.unit}
        for index, (node, exits) in enumerate(zip(self.nodes, self.exits, strict=True)):
            entry, own = node.saved()
            entries.append(entry)
            tensors |= {f"node_{index}/{name}": tensor for name, tensor in own.items()}
            tensors |= {
                f"exits_{index}/{n}": t for n, t in (exits.saved() if exits else {}).items()
            }
        return entries, tensors

    @classmethod
    def restored(cls, entries: list[dict[str, Any]], tensors: dict[str, Tensor]) -> FittedPassage:
        nodes = [Outcomes.restored(e, section(tensors, f"node_{i}")) for i, e in enumerate(entries)]
        exits = [section(tensors, f"exits_{index}") for index in range(len(entries))]
        return cls(tensors["unit"], nodes, [Exits(**own) if own else None for own in exits])


def _starts_of(equation: Equation, at: Tensor) -> Starts:
    def starts(n: int, random: Random) -> Particles:
        x = equation.initial_law.spread_evenly(n, random)
        equation.require_start(x, at)
        return Particles.equally_weighted(x)

    return starts
