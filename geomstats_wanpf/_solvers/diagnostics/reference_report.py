"""The report on a flow, from reference particles that training has not seen."""

import math
from collections.abc import Callable

from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.flow import Flow
from geomstats_wanpf._montecarlo.chain_sample import ChainSample, Trouble
from geomstats_wanpf._montecarlo.sde.landmarks import LANDMARK_WARNING, landmark_error
from geomstats_wanpf._montecarlo.sde.step_control import BIAS_WARNING
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.observables import worst
from geomstats_wanpf._solvers.diagnostics.reference_check import Comparison, compare
from geomstats_wanpf._solvers.diagnostics.report import ERROR_LIMIT, Mode, Report, mode_around
from geomstats_wanpf._solvers.diagnostics.report_builder import ReportBuilder
from geomstats_wanpf._solvers.references.reference import Node

_TROUBLES = {
    Trouble.WEIGHTS: (
        "The weights of the modes are unknown: no path that crosses between them was found. "
        "Each mode's shape may be right, but not its share. If the drift is a gradient, give it "
        "as a potential; otherwise raise sigma, or Training(pilot_effort=...)."
    ),
    Trouble.MIXING: (
        "The pilot's particles had not forgotten their start, so the law may be wrong in ways "
        "that no check can see. Raise Training(pilot_effort=...), or soften the problem."
    ),
}


def reference_report(
    equation: Equation,
    flow: Flow,
    held_out: Callable[[float], list[Node]],
    random: Random,
    *,
    effort: float,
    trained_on: list[Node],
    mend: str,
    unclear_gap: float = 0.04,
    effort_multiples: tuple[float, ...] = (1, 3),
    seen_share: float = 0.5,
    least_density_error: float = 0.02,
) -> tuple[Report, list[Comparison]]:
    """Compare the flow with ``held_out(effort)``. ``mend`` is the advice if a mean is off.

    Return the report, and the comparison at each node.

    If a gap passes ``unclear_gap``, and noise could explain it, the check is made again with the
    next of the ``effort_multiples``. The observables show about ``seen_share`` of the error in the
    log density, and miss ripples of ``least_density_error``.
    """
    box = equation.box
    for multiple in effort_multiples:
        nodes = held_out(multiple * effort)
        comparisons = [compare(equation, flow, node, random) for node in nodes]
        findings = [comparison.finding for comparison in comparisons]
        has_gap = any(finding.largest_gap > unclear_gap for finding in findings)
        is_unclear = has_gap and worst(findings).error < ERROR_LIMIT
        if not is_unclear or any(node.particles.trouble for node in nodes):
            break

    builder = ReportBuilder(box, findings)
    samples = [node.particles for node in trained_on + nodes]
    troubles = {sample.trouble for sample in samples}
    builder.problems += [text for trouble, text in _TROUBLES.items() if trouble in troubles]
    if Trouble.WEIGHTS in troubles:
        builder.add_error(math.inf)
    else:
        builder.require_small_gaps(mend)
    noise = max(builder.resolution, *(sample.weight_error for sample in samples))
    builder.require_resolution(noise, source="The pilot", mend="Raise Training(pilot_effort=...).")
    bias = max(node.bias for node in trained_on + nodes)
    builder.add_error(bias, BIAS_WARNING.format(bias))
    seen = max(builder.error, *(found.density_error for found in comparisons))
    ripple = max(found.ripple for found in comparisons)
    density_error = max(seen / seen_share, ripple, least_density_error)
    if box.has_time:
        misfit = max(
            landmark_error(equation, node.particles.x, box.from_unit(node.unit[None]))
            for node in nodes
        )
        builder.add_error(misfit, LANDMARK_WARNING.format(misfit))
        return builder.build(density_error=density_error), comparisons
    middle = min(trained_on or nodes, key=lambda node: float((node.unit - 0.5).abs().sum()))
    modes = _modes(equation, middle.particles)
    return builder.build(modes=modes, density_error=density_error), comparisons


def _modes(equation: Equation, sample: ChainSample) -> list[Mode]:
    errors = sample.mode_weight_errors.tolist()
    modes = []
    for label, weight in enumerate(sample.mode_weights.tolist()):
        error = math.inf if sample.trouble is Trouble.WEIGHTS else errors[label]
        modes.append(
            mode_around(equation.geometry, sample.x[sample.labels == label], weight, error)
        )
    return modes
