"""Pictures of samplers and their samples.

Each function draws on the matplotlib axes ``ax`` and returns them. Given none, it makes a pyplot
figure, in whichever backend is in use. ``source`` is a fitted sampler or density, or an array
of points.
"""

from geomstats_wanpf.plot._branches import branches
from geomstats_wanpf.plot._evolution import animation, moments, snapshots
from geomstats_wanpf.plot._general import angle_pairs, diagnostics, loss, marginals
from geomstats_wanpf.plot._spaces import disk, ellipses, poses
from geomstats_wanpf.plot._sphere import density, mollweide, overview, potential, sphere

__all__ = [
    "angle_pairs",
    "animation",
    "branches",
    "density",
    "diagnostics",
    "disk",
    "ellipses",
    "loss",
    "marginals",
    "mollweide",
    "moments",
    "overview",
    "poses",
    "potential",
    "snapshots",
    "sphere",
]
