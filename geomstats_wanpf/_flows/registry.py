"""The kinds of flow that a file may hold."""

from typing import Any

from torch import Tensor

from geomstats_wanpf._flows.autoregressive.flow import AutoregressiveFlow
from geomstats_wanpf._flows.flow import Flow, section
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._flows.paper import PaperNetwork
from geomstats_wanpf._flows.solved import SolvedFlow
from geomstats_wanpf._flows.stack import Stack
from geomstats_wanpf._flows.version_one import VersionOneMixture
from geomstats_wanpf._geometry.geometry import Geometry

FLOWS: list[type[Flow]] = [
    Mixture,
    SolvedFlow,
    Stack,
    AutoregressiveFlow,
    PaperNetwork,
    VersionOneMixture,
]


def save_flow(flow: Flow, prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Add the flow's tensors to those of a file, and return its part of the header."""
    settings, own = flow.saved()
    tensors.update({f"{prefix}/{name}": tensor for name, tensor in own.items()})
    return {"kind": flow.kind, **settings}


def restore_flow(
    settings: dict[str, Any], prefix: str, tensors: dict[str, Tensor], geometry: Geometry
) -> Flow:
    """Invert `save_flow`."""
    kind = {flow.kind: flow for flow in FLOWS}[settings["kind"]]
    return kind.restored(geometry, settings, section(tensors, prefix))
