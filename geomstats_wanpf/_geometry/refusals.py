"""The Geomstats spaces that the method cannot serve, and why."""

from typing import Any

from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry.classes import geomstats_names

# Classes are named, not imported: several of their modules need optional packages.
_REASONS = {
    "HilbertSphere": "its points are functions, so its dimension is infinite. Use Hypersphere",
    "PointSet": "it is a stratified space, not a manifold",
    "TangentBundle": "its Sasaki metric has no closed inner product, and it has no embedding. Use "
    "from_constraint on points and their vectors",
}


def _reason(space: Any) -> str | None:
    names = geomstats_names(space)
    for name in names:
        if name in _REASONS:
            return _REASONS[name]
    if "Manifold" not in names and "ComplexManifold" not in names:
        return (
            "it has no adapter, and is neither a Geomstats manifold nor an Embedding. Pass an "
            "instance such as Hypersphere(dim=2), a ProductManifold of several, or use "
            "from_constraint or register"
        )
    if "_Hypersphere" in names and space.intrinsic and space.dim > 2:
        return "its intrinsic chart is undefined past dimension 2. Build it with intrinsic=False"
    if space.dim < 1:
        return "it has dimension 0, so it is a point or is disconnected"
    return None


def refuse_unsupported(space: Any) -> None:
    """Raise `UnsupportedSpaceError`, with the reason, if the method cannot serve this space."""
    reason = _reason(space)
    if reason is not None:
        name = space.__name__ if isinstance(space, type) else type(space).__name__.lstrip("_")
        raise UnsupportedSpaceError(f"{name} is not supported: {reason}.")
