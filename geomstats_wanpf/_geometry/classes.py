"""What the classes of a Geomstats object say about it."""

import copy
from collections.abc import Collection
from typing import Any

from geomstats_wanpf._complex import ComplexShape


def is_geomstats(kind: type) -> bool:
    return kind.__module__.startswith("geomstats.")


def nearest_geomstats_class(thing: Any) -> type | None:
    return next(filter(is_geomstats, type(thing).__mro__), None)


def geomstats_names(thing: Any) -> list[str]:
    """Names of the Geomstats classes that ``thing`` is an instance of, most specific first."""
    return [kind.__name__ for kind in type(thing).__mro__ if is_geomstats(kind)]


def factor_spaces(space: Any) -> list[Any] | None:
    """The factors of a Geomstats product, or None for any other space."""
    names = geomstats_names(space)
    if "NFoldManifold" in names:
        return [space.base_manifold] * space.n_copies
    return list(space.factors) if "ProductManifold" in names else None


def has_complex_points(space: Any) -> bool:
    factors = factor_spaces(space)
    if factors is not None:
        return any(map(has_complex_points, {id(factor): factor for factor in factors}.values()))
    is_marked = isinstance(getattr(space, "_stored_shape", None), ComplexShape)
    return is_marked or "ComplexManifold" in geomstats_names(space)


def stored_shape(space: Any) -> tuple[int, ...]:
    """The shape in which a point of the space is stored."""
    return ComplexShape.of(space.shape) if has_complex_points(space) else tuple(space.shape)


def real_dims(space: Any) -> tuple[int, ...]:
    """What its real dimension may be. Some complex spaces count that, and some half of it."""
    return (space.dim, 2 * space.dim) if has_complex_points(space) else (space.dim,)


def _replaced_methods(thing: Any, parent: type) -> list[str]:
    """The names of the parent's methods that a subclass, or the object itself, has replaced."""
    between = [kind for kind in type(thing).__mro__ if kind not in parent.__mro__]
    names = [name for owner in (thing, *between) for name in getattr(owner, "__dict__", ())]
    return [name for name in names if name[:2] != "__" and callable(getattr(parent, name, None))]


def acts_as(thing: Any, parent: type, methods: Collection[str] | None = None) -> bool:
    """Whether the object runs the parent's code and no other: in these methods, or in all."""
    return not any(methods is None or name in methods for name in _replaced_methods(thing, parent))


def is_stock(thing: Any) -> bool:
    """Whether the object runs Geomstats' code and no other."""
    nearest = nearest_geomstats_class(thing)
    return nearest is not None and acts_as(thing, nearest)


def twin_as(thing: Any, parent: type) -> Any:
    """A copy of the object that `acts_as` the parent."""
    twin = copy.copy(thing)
    twin.__class__ = parent
    for name in _replaced_methods(twin, parent):
        delattr(twin, name)
    return twin


def unscaled(metric: Any) -> tuple[Any, float]:
    """The metric beneath any ``ScalarProductMetric``, and its factor."""
    if "ScalarProductMetric" in geomstats_names(metric):
        return metric.underlying_metric, float(metric.scale)
    return metric, 1.0
