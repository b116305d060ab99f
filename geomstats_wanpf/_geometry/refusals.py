"""The Geomstats spaces that the method cannot serve, and why."""

from typing import Any

from geomstats_wanpf._errors import UnsupportedSpaceError

# Classes are named, not imported: several of their modules need optional packages.
_REASONS = {
    "KleinBottle": "it is a quotient of the plane, glued with a flip, and has no embedding. Give "
    "one as an ImmersedSet",
    "ComplexManifold": "its points are complex. Write them as pairs of real numbers",
    "HilbertSphere": "its points are functions, so its dimension is infinite. Use Hypersphere",
    "PointSet": "it is a stratified space, not a manifold",
    "GraphSpace": "graphs are a quotient by permutations. Use Matrices",
    "RankKPSDMatrices": "it is a quotient of the full-rank matrices, and is singular where the "
    "rank drops. Sample a factor Y in FullRankMatrices(n, k), and take Y Y'",
    "TangentBundle": "its Sasaki metric has no closed inner product, and it has no embedding. Use "
    "from_constraint on points and their vectors",
}


def geomstats_names(thing: Any) -> list[str]:
    """Names of the Geomstats classes that ``thing`` is an instance of, most specific first."""
    return [c.__name__ for c in type(thing).__mro__ if c.__module__.startswith("geomstats.")]


def factor_spaces(space: Any) -> list[Any] | None:
    """The factors of a Geomstats product, or None for any other space."""
    names = geomstats_names(space)
    if "NFoldManifold" in names:
        return [space.base_manifold] * space.n_copies
    return list(space.factors) if "ProductManifold" in names else None


def _reason(space: Any) -> str | None:
    names = geomstats_names(space)
    for name in names:
        if name in _REASONS:
            return _REASONS[name]
    # Correlation matrices are a set of their own, whatever their default metric is built from.
    quotient = "QuotientMetric" in geomstats_names(getattr(space, "metric", None))
    if quotient and "FullRankCorrelationMatrices" not in names:
        return "it is a quotient. Sample the total space, with a law that the group leaves alone"
    if "Manifold" not in names:
        return (
            "it has no adapter, and is neither a Geomstats manifold nor an Embedding. Pass an "
            "instance such as Hypersphere(dim=2), a ProductManifold of several, or use "
            "from_constraint or register"
        )
    if "Stiefel" in names and space.n == space.p:
        return f"it is disconnected, with two components. Use SpecialOrthogonal({space.n})"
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
