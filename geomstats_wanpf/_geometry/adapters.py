"""From a Geomstats space to its embedding."""

from collections.abc import Callable
from typing import Any

from .._ambient import in_plain_modes
from .._errors import UnsupportedSpaceError
from .embedding import Embedding
from .fallback import derive
from .grassmannian import Grassmannian
from .preshape import PreShapes
from .product import Product
from .refusals import geomstats_names, refuse_unsupported
from .sphere import Sphere
from .stiefel import Rotations, Stiefel

Adapter = Callable[[Any], Embedding]

_BUILT_IN: dict[str, Adapter] = {
    "_Hypersphere": lambda space: Sphere(space.dim + 1),
    "Stiefel": lambda space: Stiefel(space.n, space.p),
    "_SpecialOrthogonalMatrices": lambda space: Rotations(space.n),
    "Grassmannian": lambda space: Grassmannian(space.n, space.p),
    "PreShapeSpace": lambda space: PreShapes(space.k_landmarks, space.ambient_dim),
}
_REGISTERED: dict[type, Adapter] = {}

# A subclass that overrides one of these may describe another set than its parent does.
_GEOMETRY = ("submersion", "tangent_submersion", "belongs", "to_tangent", "projection")


def register(space_type: type, adapter: Adapter) -> None:
    """Give the closed forms of a class of spaces.

    Parameters
    ----------
    space_type : type
        The class. Subclasses inherit the adapter unless they override the geometry.
    adapter : callable
        Maps an instance to its `Embedding`.
    """
    if not isinstance(space_type, type) or not callable(adapter):
        raise TypeError("register takes a class, and a function from its instances to Embeddings.")
    _REGISTERED[space_type] = adapter


def _keeps_geometry(space: Any, parent: type) -> bool:
    return not any(
        name in vars(space) or getattr(type(space), name, None) is not getattr(parent, name, None)
        for name in _GEOMETRY
    )


def _registered(space: Any) -> Embedding | None:
    for parent in type(space).__mro__:
        if parent in _REGISTERED and _keeps_geometry(space, parent):
            embedding = _REGISTERED[parent](space)
            if not isinstance(embedding, Embedding):
                raise TypeError(f"The adapter of {parent.__name__} must return an Embedding.")
            return embedding
    return None


def factor_spaces(space: Any) -> list[Any] | None:
    """The factors of a Geomstats product, or None for any other space."""
    names = geomstats_names(space)
    if "NFoldManifold" in names:
        return [space.base_manifold] * space.n_copies
    return list(space.factors) if "ProductManifold" in names else None


def _product(space: Any, factors: list[Any], closed_form: bool) -> Embedding:
    distinct = {id(factor): factor for factor in factors}
    try:
        adapted = {key: adapt(factor, closed_form) for key, factor in distinct.items()}
    except UnsupportedSpaceError as error:
        raise UnsupportedSpaceError(f"In {type(space).__name__}, the factor {error}") from None
    return Product([adapted[id(factor)] for factor in factors], space.shape)


@in_plain_modes
def adapt(space: Any, closed_form: bool = True) -> Embedding:
    """Return the retraction, tangent projection and mean curvature of a space, in torch.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
        A compact, connected, embedded manifold.
    closed_form : bool
        False derives everything from the space's own methods, even where formulae are known.

    Examples
    --------
    >>> import torch
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> adapt(Hypersphere(dim=2)).mean_curvature(torch.tensor([0.0, 0.0, 1.0]))[2].item()
    -2.0
    """
    if isinstance(space, Embedding):
        return space
    embedding = _registered(space) if closed_form and hasattr(space, "__dict__") else None
    if embedding is not None:
        return embedding
    refuse_unsupported(space)
    factors = factor_spaces(space)
    for parent in type(space).__mro__:
        if parent.__module__.startswith("geomstats.") and _keeps_geometry(space, parent):
            if factors is not None:
                return _product(space, factors, closed_form)
            if closed_form and parent.__name__ in _BUILT_IN:
                return _BUILT_IN[parent.__name__](space)
    return derive(space)


_KINDS: dict[str, Callable[..., Embedding]] = {
    "sphere": Sphere,
    "stiefel": Stiefel,
    "rotations": Rotations,
    "grassmannian": Grassmannian,
    "preshapes": PreShapes,
    "product": lambda factors, shape: Product([rebuild(f) for f in factors], shape),
}


def rebuild(description: dict[str, Any]) -> Embedding:
    """Invert `Embedding._describe`."""
    arguments = dict(description)
    return _KINDS[arguments.pop("kind")](**arguments)
