"""What the headers of older files lack, worked out from what they hold."""

import math
from typing import Any

from geomstats_wanpf._equation.building import why_not_gibbs
from geomstats_wanpf._flows.autoregressive.flow import AutoregressiveFlow
from geomstats_wanpf._flows.paper import PaperNetwork
from geomstats_wanpf._flows.version_one import VersionOneMixture


def upgraded(header: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the header of a file of this format ``version``, as the present format has it.

    Formats 1 and 2 took a space or a metric by the name of its class, which may have misled them.
    Format 1 has no correction, so its error is that of the raw draws. It also keeps the error of
    the modes' weights apart from that of the reference particles.
    """
    if version > 2:
        return header
    header = {**header, "unverified": True}
    if version > 1:
        return header
    _, weight_error, reference_error = header["accuracy"]
    return {
        **header,
        "report": {**header["report"], "raw_error": header["report"]["error"]},
        "pilot_error": math.hypot(weight_error, reference_error),
        "correction": None,
    }


def solver_fields(header: dict[str, Any]) -> dict[str, Any]:
    """The report's fields about the solver. Older files of either format do not have them."""
    return header.get("solver") or {"method": _inferred_method(header)}


def _inferred_method(header: dict[str, Any]) -> str:
    """The name of the method that fitted a file's flow, as far as its contents tell."""
    flow = header["generator"]
    if flow["kind"] == PaperNetwork.kind:
        return "paper"
    if flow["kind"] == VersionOneMixture.kind:
        return "version-1"
    if header["end_time"] is not None:
        return "moment-closure" if flow.get("knots") else "transient"
    if header.get("means") is not None:
        return "mean-field"
    given = dict.fromkeys(header["functions"], "not loaded")
    given["fractional_order"] = header["fractional_order"]
    is_gibbs = why_not_gibbs(given, has_time=False) is None
    if flow["kind"] == AutoregressiveFlow.kind:
        return "autoregressive" if is_gibbs else "autoregressive-drift"
    return "gibbs" if is_gibbs else "langevin"
