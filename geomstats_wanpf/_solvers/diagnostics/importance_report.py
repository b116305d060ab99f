"""The report on a mixture of flows, from the verdicts of weighted draws."""

import math

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._solvers.diagnostics.importance_check import Verdict
from geomstats_wanpf._solvers.diagnostics.modes import weighted_modes
from geomstats_wanpf._solvers.diagnostics.observables import worst
from geomstats_wanpf._solvers.diagnostics.report import (
    ERROR_LIMIT,
    Report,
    mode_around,
    short_point,
)
from geomstats_wanpf._solvers.diagnostics.report_builder import ReportBuilder, training_advice
from geomstats_wanpf._solvers.diagnostics.witness import Testimony
from geomstats_wanpf._solvers.solution.importance_correction import ImportanceCorrection

_LOST = (
    "The search lost track of the law: even flattened, its density was too unlike any mixture "
    "that was fitted to it. Raise Training(pilot_effort=...){}, or soften the problem."
)
_HEAVY = (
    "A few draws hold {:.1%} of the law's weight, so the flow misses part of it, and "
    "correction cannot make that up. Raise n_components or pilot_effort in Training{}."
)
_MISSED = (
    "Draws miss {:.1%} of the law or more, in a neck, a tail or a mode near {}. Raise "
    "n_components or pilot_effort in Training{}, or write the law in coordinates that even it out."
)
_EDGE = (
    "About {:.1%} of the law lies nearer to the boundary of the space than float64 can hold, so "
    "draws and log Z lack it. Write the law in logarithms, on a Euclidean space."
)
_UNCOVERED = "The flow's charts miss about {:.1%} of the law. Raise Training(n_components=...)."


def importance_report(
    equation: Equation,
    mixture: Mixture,
    verdicts: list[Verdict],
    testimonies: list[Testimony],
    correction: ImportanceCorrection,
    context: Context,
    *,
    arrived: bool,
    uncovered: float,
    uncovered_distance: float = 3.0,
) -> Report:
    """Decide whether draws are corrected, and judge those that will be given by default.

    ``arrived`` says that tempering reached the law. The share ``uncovered`` of the law lies outside
    the flow's charts, and is taken to lie ``uncovered_distance`` deviations out.
    """
    tolerance = min(context.tolerance_over(equation.box), ERROR_LIMIT)
    is_close = all(verdict.raw.largest_gap <= tolerance for verdict in verdicts)
    lacks_tails = not equation.geometry.is_bounded and any(v.lacks_tails for v in verdicts)
    has_outliers = any(verdict.has_outliers for verdict in verdicts)
    corrected = correction.rough or lacks_tails or has_outliers or not is_close
    cap = correction.default_cap
    findings = [v.corrected(correction.shares, cap) if corrected else v.raw for v in verdicts]
    builder = ReportBuilder(equation.box, findings)

    heavy = max(float(v.beyond_cap(correction.shares, cap).norm()) for v in verdicts)
    and_cap = " and max_evaluations" if context.settings.max_evaluations else ""
    builder.add_error(heavy)
    # A region of the probability m that is never drawn is off by sqrt(m) of its own deviation.
    unreached = max(testimonies, key=lambda testimony: testimony.missed)
    if len(unreached.points):
        near = mode_around(equation.geometry, unreached.points, 0.0, 0.0).centre
        problem = _MISSED.format(unreached.missed, short_point(near), and_cap)
        builder.add_error(math.sqrt(unreached.missed), problem)
    beyond_edge = max(testimony.beyond_edge for testimony in testimonies)
    builder.add_error(math.sqrt(beyond_edge), _EDGE.format(beyond_edge))
    if not arrived:
        builder.add_error(math.inf, _LOST.format(and_cap))
    elif 2 * heavy > ERROR_LIMIT:
        builder.problems.append(_HEAVY.format(heavy, and_cap))
    elif not builder.problems:
        builder.require_small_gaps(training_advice(context, equation.box))
    mend = f"Raise pilot_effort{and_cap} in Training."
    builder.require_resolution(builder.resolution, source="The check", mend=mend)
    builder.add_error(uncovered_distance * uncovered, _UNCOVERED.format(uncovered))

    middle = min(verdicts, key=lambda verdict: float((verdict.raw.unit - 0.5).abs().sum()))
    return builder.build(
        modes=weighted_modes(equation, mixture, middle.draws, middle.raw.unit[None]),
        raw_error=max(worst([verdict.raw for verdict in verdicts]).error, builder.resolution),
        effective_share=min(verdict.effective_share for verdict in verdicts),
        tail_index=max(verdict.tail_index for verdict in verdicts),
        corrected=corrected,
        rough=correction.rough,
    )
