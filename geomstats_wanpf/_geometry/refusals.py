"""The Geomstats spaces that the method cannot serve, and why."""

from typing import Any

from .._errors import UnsupportedSpaceError

_NOT_COMPACT = "it is not compact. Only closed, bounded manifolds without boundary are supported"
_CHART = "its points are in chart coordinates, not embedded"

# Classes are named, not imported: several of their modules need optional packages.
_REASONS = {
    "_SpecialOrthogonalVectors": f"{_CHART}. Use SpecialOrthogonal(n, point_type='matrix')",
    "KleinBottle": f"{_CHART}. Give an embedding with from_constraint",
    "ImmersedSet": f"{_CHART}. Write it as a LevelSet, or use from_constraint",
    "ComplexManifold": "its points are complex, and it is not compact. Only real, compact "
    "manifolds are supported",
    "HilbertSphere": "its points are functions, with a quadrature in place of the Euclidean "
    "inner product. Use Hypersphere",
    "PointSet": "it is a stratified space or a quotient, not a compact manifold",
    "GraphSpace": "it is not compact, and graphs are a quotient by permutations",
    **dict.fromkeys(
        (
            "_Hyperbolic",
            "Hyperboloid",
            "_SpecialEuclideanMatrices",
            "_SpecialEuclideanVectors",
            "FullRankCorrelationMatrices",
            "MultinomialDistributions",
            "PLTUnitDiagMatrices",
            "UnitNormedRowsPLTMatrices",
            "StrictlyLowerTriangularMatrices",
            "RankKPSDMatrices",
            "DiscreteSurfaces",
            "HeisenbergVectors",
            "OpenSet",
            "VectorSpace",
        ),
        _NOT_COMPACT,
    ),
}


def geomstats_names(thing: Any) -> list[str]:
    """Names of the Geomstats classes that ``thing`` is an instance of, most specific first."""
    return [c.__name__ for c in type(thing).__mro__ if c.__module__.startswith("geomstats.")]


def _reason(space: Any) -> str | None:
    names = geomstats_names(space)
    for name in names:
        if name in _REASONS:
            return _REASONS[name]
    if "QuotientMetric" in geomstats_names(getattr(space, "metric", None)):
        return "it is a quotient. Sample the total space, with a law that the group leaves alone"
    if "Manifold" not in names:
        return (
            "it has no adapter, and is neither a Geomstats manifold nor an Embedding. Pass an "
            "instance such as Hypersphere(dim=2), or use from_constraint or register"
        )
    if "Stiefel" in names and space.n == space.p:
        return f"it is disconnected, with two components. Use SpecialOrthogonal({space.n})"
    if "ProductManifold" in names or "NFoldManifold" in names:
        return None  # Each factor answers for itself.
    if space.intrinsic:
        return f"{_CHART}. Build it with intrinsic=False"
    if space.dim < 1:
        return "it has dimension 0, so it is a point or is disconnected"
    return None


def refuse_unsupported(space: Any) -> None:
    reason = _reason(space)
    if reason is not None:
        name = space.__name__ if isinstance(space, type) else type(space).__name__.lstrip("_")
        raise UnsupportedSpaceError(f"{name} is not supported: {reason}.")
