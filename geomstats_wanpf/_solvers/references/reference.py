"""The interface of a reference: particles of a law, found without the flow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.grid import Grid
from geomstats_wanpf._flows.flow import Flow
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.chain_sample import ChainSample


@dataclass
class Node:
    """One place (C,) in the unit box, and the particles there."""

    unit: Tensor
    particles: ChainSample
    #: Whether they were read off a solved law, so that their means have next to no noise.
    is_solved: bool = False
    #: The bias, in deviations, that the integrator's steps are known to have left in their means.
    bias: float = 0.0
    #: The variance of their low moments, as a share of that of independent particles.
    noise_share: float = 1.0


@dataclass
class TrainingSet:
    """Particles at each node of a grid."""

    #: The equation, with the means that the particles have if it reads any in time.
    equation: Equation
    grid: Grid
    nodes: list[Node]
    #: The log density of the law, if it is known well enough to train on.
    log_law: Callable[[Tensor], Tensor] | None = None


class Reference(ABC):
    """Gives one set of particles to train on, and independent ones to check with.

    ``effort`` multiplies their number. It starts at the setting ``pilot_effort``.
    """

    #: A finer tolerance than this is met by more effort.
    fine_tolerance: float = 0.005

    def __init__(self, equation: Equation, context: Context) -> None:
        self.equation = equation
        self.context = context

    @abstractmethod
    def for_training(self, effort: float) -> TrainingSet:
        """More effort may also buy a finer grid."""

    @abstractmethod
    def for_checking(self, effort: float) -> list[Node]:
        """New particles at the corners of the box, and at places off the training grid."""

    def completed(self, mixture: Mixture) -> Flow:
        """The flow that the user gets, once this mixture has been trained."""
        return mixture


def path_count(
    geometry: Geometry,
    effort: float,
    *,
    counts: tuple[tuple[int, int], ...] = ((24, 8192), (256, 4096), (512, 2048)),
    max_entries: int = 2**20,
    large_matrix: int = 32,
    fewest: int = 256,
) -> int:
    """How many paths a simulation runs: fewer where each costs more.

    ``counts`` pairs the most coordinates of a point with a count. Beyond them, the paths hold
    ``max_entries`` numbers. The count is halved where the retraction is found by iteration, and
    again where a factor's points are matrices of more than ``large_matrix`` entries.
    """
    size = geometry.size
    count = next((n for most, n in counts if size <= most), max_entries // size)
    if geometry.log_volume is None:
        effort /= 2
    if any(factor.size > large_matrix and len(factor.shape) > 1 for factor in geometry.factors):
        effort /= 2
    return max(fewest, int(count * effort) // ChainSample.n_batches * ChainSample.n_batches)
