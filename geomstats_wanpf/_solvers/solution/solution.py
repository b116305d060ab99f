"""What every solver returns. Only this file asks what kind of flow or correction it holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import LARGE_CHUNK
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._equation.mean_field import Means
from geomstats_wanpf._flows.autoregressive.flow import AutoregressiveFlow
from geomstats_wanpf._flows.flow import ComponentFlow, Flow, section
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.proposal import Proposal
from geomstats_wanpf._flows.registry import restore_flow, save_flow
from geomstats_wanpf._flows.smooth_density import SmoothDensity
from geomstats_wanpf._flows.solved import SolvedFlow
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._montecarlo.rejection import draws_inside
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.density.solving import SolvedLaw
from geomstats_wanpf._solvers.diagnostics.report import Report
from geomstats_wanpf._solvers.solution.chain_correction import ChainCorrection
from geomstats_wanpf._solvers.solution.correction import Correction
from geomstats_wanpf._solvers.solution.family_normalizer import (
    FamilyNormalizer,
    LogZ,
    restored_log_z,
)
from geomstats_wanpf._solvers.solution.importance_correction import ImportanceCorrection
from geomstats_wanpf._solvers.solution.log_z_node import NodeSampler
from geomstats_wanpf._solvers.solution.normalizer import Normalizer
from geomstats_wanpf._solvers.solution.smoothing import Smoothing
from geomstats_wanpf._solvers.solution.survival import Survival
from geomstats_wanpf._weak_form.transport import has_moving_modes, with_transport

KindOfFlow = TypeVar("KindOfFlow", bound=Flow)

#: The correction that a file holds, by the kind of flow that it proposes from.
CORRECTIONS: dict[str, type[Correction]] = {
    Mixture.kind: ImportanceCorrection,
    AutoregressiveFlow.kind: ChainCorrection,
}


@dataclass(frozen=True)
class Solution:
    """A flow, whatever corrects its draws, and what is known of their accuracy."""

    flow: Flow
    report: Report
    #: The standard error, in deviations, of a mean that only the reference particles determine.
    reference_error: float = math.inf
    correction: Correction | None = None
    #: What the equation reads from its own law, if anything.
    means: Means | None = None
    #: What `log_prob` gives in place of the flow's own density, if that has been solved for.
    density: SmoothDensity | None = None
    #: The steps that the default draws of a driven law take, if its flow has ripples.
    smoothing: Smoothing | None = None
    #: If paths are absorbed, the flow holds the law of the survivors, and this their share.
    survival: Survival | None = None

    @property
    def cost(self) -> float:
        """The evaluations of the user's functions that a default draw takes, on average."""
        if self.smoothing is not None:
            return 4.0 * (self.smoothing.n_steps + 1)  # A Runge-Kutta step has four stages.
        is_corrected = self.report.corrected and self.correction is not None
        return self._correction.for_default_draws().cost if is_corrected else 0.0

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better. Among fits that can be trusted, the one with the quickest draws wins."""
        report = self.report
        if report.converged:
            return False, self.cost, report.raw_error
        return True, 0.0, report.error

    def resumable(self, kind: type[KindOfFlow]) -> KindOfFlow | None:
        """The flow, if a solver that trains flows of this ``kind`` can go on with it."""
        flow = self._network
        return flow if isinstance(flow, kind) and flow.is_trainable else None

    @property
    def _network(self) -> Flow:
        return self.flow.mixture if isinstance(self.flow, SolvedFlow) else self.flow

    @property
    def mixture(self) -> Mixture | None:
        """A mixture near the law, whose points can serve as a quadrature, if there is one."""
        flow = self._network if self.correction is None else self.correction.flow
        return flow if isinstance(flow, Mixture) else None

    @property
    def unsolved_mixture(self) -> Mixture | None:
        """The flow, if it is a mixture around which a smooth density has yet to be solved for."""
        return self.flow if isinstance(self.flow, Mixture) and self.density is None else None

    def with_density(self, law: SolvedLaw) -> Solution:
        """Add a smooth density. In time it starts from the flow, and so shares some error."""
        error = max(law.error, law.mass_error, self.report.error * bool(law.density.earliest))
        report = replace(
            self.report, density_error=error, density_tail=law.tail, current_error=law.current_error
        )
        density = None if isinstance(self.flow, SolvedFlow) else law.density
        return replace(self, report=report, density=density)

    def with_smoothing(self, smoothing: Smoothing) -> Solution:
        report = replace(self.report, n_corrections=smoothing.n_steps)
        return replace(self, report=report, smoothing=smoothing)

    def is_solved_at(self, unit: Tensor) -> bool:
        """Whether `log_prob` is a smooth density's at all of these places."""
        if self.density is None:
            return isinstance(self.flow, SolvedFlow)
        earliest = self.density.earliest
        return not earliest or bool(unit[:, 0].min() >= earliest + self.density.hand_over)

    def log_prob(self, x: Tensor, unit: Tensor) -> Tensor:
        """The log density (n,) against the inner volume."""
        if self.density is None:
            return self.flow.log_prob(x, unit)
        return self.density.log_prob(self.flow, x, unit)

    def for_default_draws(self) -> Solution:
        """The same, with a correction that need only meet the tolerance."""
        return replace(self, correction=self._correction.for_default_draws())

    def with_correction(self, correction: Correction) -> Solution:
        """Add a correction that was made after the fit. It may have found the law to be rough."""
        report = self.report
        if correction.rough:
            report = replace(report, rough=True, corrected=True)
        return replace(self, report=report, correction=correction)

    def equation_to_correct_by(self, equation: Equation | None, metric: Metric) -> Equation | None:
        """The user's ``equation``, or the correction's own, if either can correct the draws."""
        if equation is not None and equation.is_gibbs:
            return equation
        if self.correction is None:
            return None
        return self.correction.own_equation(metric) or equation

    def raw_draws(self, n: int, unit: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """The flow's own points (n, N) at places (1 or n, C), and their components."""
        x, component = self.flow.draw(n, unit, random)
        return self.flow.geometry.polish(x), component

    def allowed_draws(self, n: int, equation: Equation, at: Tensor, random: Random) -> Tensor:
        """Raw draws of a rough Gibbs law, made again wherever its density is zero."""
        unit = equation.box.to_unit(at)
        floor = self._correction.log_floor(unit)

        def draw(rows: Tensor) -> Tensor:
            return self.raw_draws(len(rows), for_rows(unit, rows), random)[0]

        def is_inside(x: Tensor, rows: Tensor) -> Tensor:
            return equation.log_density(x, for_rows(at, rows)) > for_rows(floor, rows)

        return draws_inside(draw, is_inside, torch.arange(n, device=at.device))

    def fill(self, points: Tensor, equation: Equation, at: Tensor, random: Random) -> None:
        """Overwrite ``points`` (n, N) with corrected draws. See `equation_to_correct_by`."""
        self._correction.fill(points, equation, at, random)

    @property
    def _correction(self) -> Correction:
        if self.correction is None:
            raise RuntimeError("This solution has no correction.")
        return self.correction

    def log_z(self, equation: Callable[[], Equation], random: Random) -> LogZ:
        """log Z of one law. Only if the fit's own is too uncertain is ``equation`` called."""
        normalizer = self._correction.normalizer
        if normalizer(random.uniform(1, 0))[0, 1] <= Normalizer.goal:
            return normalizer
        return self._correction.refined(equation(), random)

    def family_log_z(
        self, known: LogZ | None, unit: Tensor, equation: Equation | None, random: Random
    ) -> LogZ:
        """log Z of a family, resolved at the places (n, C). It goes on from the ``known`` table.

        With no ``equation``, the best table at hand must do.
        """
        proposal = self.importance_proposal(equation)
        if equation is None or proposal is None:
            return known or self._correction.normalizer
        sampler = NodeSampler(equation, proposal)
        if not isinstance(known, FamilyNormalizer) or known.slack:
            known = FamilyNormalizer.precise(sampler, random.seed())
        known.resolve(unit, sampler)
        return known

    def importance_proposal(self, equation: Equation | None) -> Proposal | None:
        """The proposal that `weighted_draws` come from, if they are weighted by the law."""
        if equation is None or self.correction is None:
            return None
        flow_is_close = self.report.converged and not self.report.corrected
        return self.correction.proposal(equation, flow_is_close=flow_is_close)

    def is_known_to_be_smooth(self, equation: Equation) -> bool:
        """Whether E[L f] = 0 holds under the law. A jump in the density would break it."""
        if self.correction is None or not equation.is_gibbs:
            return True
        if self.importance_proposal(equation) is None:
            # Nobody has looked for jumps in a Gibbs law that the flow does not match.
            return not self.report.corrected
        return not self.correction.rough

    def weighted_draws(
        self,
        equation: Equation | None,
        places: list[Tensor],
        random: Random,
        *,
        size: int,
        n_chunks: int,
    ) -> Iterator[list[Particles]]:
        """Yield independent chunks, with particles for each of the ``places`` (1, C) in each.

        The places lie near the first, and share its noise, so that differences give slopes.
        ``equation`` is None in time.
        """
        unit = places[0]
        proposal = self.importance_proposal(equation)
        if equation is not None and proposal is not None:
            nearby = [equation.box.from_unit(place) for place in places[1:]]
            for _ in range(n_chunks):
                sample = proposal.draw(size, unit, random)
                laws = [sample.log_law, *(equation.log_density(sample.x, at) for at in nearby)]
                yield [Particles(sample.x, log_law - sample.log_proposal) for log_law in laws]
        elif equation is not None and self.correction is not None:
            chunks_at_once = max(1, 4 * LARGE_CHUNK // (size * equation.geometry.size))
            for chunks in torch.arange(n_chunks).split(chunks_at_once):
                points = self._default_draws(len(chunks) * size, equation, unit, random)
                yield from ([Particles.equally_weighted(x)] for x in points.split(size))
        else:
            for _ in range(n_chunks):
                seed = random.seed()
                yield [
                    self.flow.stratified(place, size, Random(seed, unit.device), planned=unit)
                    for place in places
                ]

    def _default_draws(self, n: int, equation: Equation, unit: Tensor, random: Random) -> Tensor:
        if not self.report.corrected:
            return self.raw_draws(n, unit, random)[0]
        points = unit.new_empty(n, equation.geometry.size)
        correcting = self.equation_to_correct_by(equation, equation.metric) or equation
        self.fill(points, correcting, equation.box.from_unit(unit), random)
        return points

    def with_whole_gradient(
        self, x: Tensor, component: Tensor, unit: Tensor, random: Random
    ) -> Tensor | None:
        """Raw draws, with the gradient in ``unit`` that moving weights of components owe them.

        Return None if weight moves between separate modes, which points alone cannot show.
        """
        if not isinstance(self.flow, ComponentFlow) or self.flow.n_components == 1:
            return x
        if has_moving_modes(self.flow, unit):
            return None
        return with_transport(self.flow, x, component, unit, random)

    def saved(self, tensors: dict[str, Tensor]) -> dict[str, Any]:
        """Add the flow and the correction to a file's tensors, and return their header entries."""
        return {
            "generator": save_flow(self.flow, "generator", tensors),
            "pilot_error": self.reference_error,
            "correction": self._saved_correction(tensors),
            "density": self._saved_density(tensors),
            "smoothing": self.smoothing and asdict(self.smoothing),
            "survival": self.survival and self.survival.saved(tensors),
        }

    def _saved_density(self, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
        if self.density is None:
            return None
        settings, own = self.density.saved()
        tensors.update({f"density/{name}": tensor for name, tensor in own.items()})
        return settings

    def _saved_correction(self, tensors: dict[str, Tensor]) -> dict[str, Any] | None:
        if self.correction is None:
            return None
        settings, own = self.correction.saved()
        for name, tensor in self.correction.normalizer.saved().items():
            own["normalizer" if name == "table" else f"normalizer/{name}"] = tensor
        tensors.update({f"correction/{name}": tensor for name, tensor in own.items()})
        if self.correction.flow is not self.flow:
            settings["stand_in"] = save_flow(self.correction.flow, "stand_in", tensors)
        return {"rough": self.correction.rough, **settings}

    @classmethod
    def restored(
        cls,
        header: dict[str, Any],
        tensors: dict[str, Tensor],
        metric: Metric,
        report: Report,
        means: Means | None,
    ) -> Solution:
        """Invert `saved`."""
        settings = {**header["generator"], "end_time": header["end_time"]}
        flow = restore_flow(settings, "generator", tensors, metric.geometry)
        solution = cls(flow, report, header["pilot_error"], means=means)
        if header.get("smoothing"):
            solution = replace(solution, smoothing=Smoothing(**header["smoothing"]))
        if header.get("survival"):
            solution = replace(solution, survival=Survival.restored(header["survival"], tensors))
        if header.get("density"):
            density = SmoothDensity.restored(header["density"], section(tensors, "density"))
            solution = replace(solution, density=density)
        saved = header["correction"]
        if saved is None:
            return solution
        if "stand_in" in saved:
            flow = restore_flow(saved["stand_in"], "stand_in", tensors, metric.geometry)
        own = section(tensors, "correction")
        normalizer = restored_log_z(section(own, "normalizer") or {"table": own["normalizer"]})
        correction = CORRECTIONS[flow.kind].restored(flow, normalizer, saved, own)
        return replace(solution, correction=correction)
