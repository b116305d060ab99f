"""From a Geomstats space to its embedding."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from geomstats_wanpf._ambient import in_plain_modes
from geomstats_wanpf._errors import UnsupportedSpaceError
from geomstats_wanpf._geometry import catalogue
from geomstats_wanpf._geometry.charted import Charted, piece_of
from geomstats_wanpf._geometry.classes import (
    acts_as,
    factor_spaces,
    geomstats_names,
    has_complex_points,
    nearest_geomstats_class,
    stored_shape,
    twin_as,
)
from geomstats_wanpf._geometry.embedding import Embedding
from geomstats_wanpf._geometry.fallback import derive
from geomstats_wanpf._geometry.flat import Flat
from geomstats_wanpf._geometry.grassmannian import Grassmannian
from geomstats_wanpf._geometry.pieces.complex import RealFactor
from geomstats_wanpf._geometry.pieces.joined import joined
from geomstats_wanpf._geometry.pieces.piece import Piece, Same
from geomstats_wanpf._geometry.preshape import PreShapes
from geomstats_wanpf._geometry.product import Product
from geomstats_wanpf._geometry.quotients import quotient_piece, total_space
from geomstats_wanpf._geometry.refusals import refuse_unsupported
from geomstats_wanpf._geometry.sphere import Sphere
from geomstats_wanpf._geometry.stiefel import Rotations, Stiefel
from geomstats_wanpf._geometry.verification import Comparison

Adapter = Callable[[Any], Embedding]

_BUILT_IN: dict[str, Adapter] = {
    "_Hypersphere": lambda space: Sphere(space.dim + 1),
    "Stiefel": lambda space: Stiefel(space.n, space.p),
    "_SpecialOrthogonalMatrices": lambda space: Rotations(space.n),
    "Grassmannian": lambda space: Grassmannian(space.n, space.p),
    "PreShapeSpace": lambda space: PreShapes(space.k_landmarks, space.ambient_dim),
}
_REGISTERED: dict[type, Adapter] = {}


def register(space_type: type, adapter: Adapter) -> None:
    """Give the closed forms of a class of spaces.

    Parameters
    ----------
    space_type : type
        The class. A subclass inherits the adapter if its own methods describe the same set.
    adapter : callable
        Maps an instance to its `Embedding`.
    """
    if not isinstance(space_type, type) or not callable(adapter):
        raise TypeError("register takes a class, and a function from its instances to Embeddings.")
    _REGISTERED[space_type] = adapter


def name_of(space: Any) -> str:
    """Return the name by which messages and reports call a space."""
    return space.name if isinstance(space, Charted) else type(space).__name__.lstrip("_")


def product_piece(space: Any, pieces: list[Piece]) -> Piece:
    """Join the pieces of a product's factors. If any factor is complex, all are seen so."""
    if has_complex_points(space):
        pairs = zip(factor_spaces(space) or [], pieces, strict=True)
        real = {id(piece): piece for factor, piece in pairs if not has_complex_points(factor)}
        wrapped = {key: RealFactor(piece) for key, piece in real.items()}
        pieces = [wrapped.get(id(piece), piece) for piece in pieces]
    return joined(pieces)


def _charted(space: Any, piece: Piece) -> Charted:
    return Charted(piece, stored_shape(space), name_of(space))


@dataclass(frozen=True)
class Route:
    """How a space is read. A flow is right only in the coordinates that it was fitted in."""

    #: Whether closed forms are used for the set, where there is another way; and for its metric.
    closed_form: bool = True
    closed_metrics: bool = True
    #: Files of formats 1 and 2 chose a closed form by the methods that a subclass overrides.
    as_in_version_2: bool = False

    def embedding(self, space: Any) -> Embedding:
        if isinstance(space, Embedding):
            return space
        parents = type(space).__mro__
        forms = [
            (own, _REGISTERED[own]) for own in parents if self.closed_form and own in _REGISTERED
        ]
        nearest = nearest_geomstats_class(space)
        if nearest is not None and not inspect.isabstract(nearest):
            forms.append((nearest, self._of_geomstats))
        for parent, build in forms:
            found = self._inherited(space, parent, build)
            if found is not None:
                return found
        refuse_unsupported(space)
        return self._derived(space)

    def _inherited(self, space: Any, parent: type, build: Adapter) -> Embedding | None:
        """The embedding of the class ``parent``, or a part of it, if the space agrees with it."""
        is_same = acts_as(space, parent)
        if self.as_in_version_2 and not is_same:
            methods = ("submersion", "tangent_submersion", "belongs", "to_tangent", "projection")
            if not acts_as(space, parent, methods):
                return None
            is_same = True
        twin = space if is_same else twin_as(space, parent)
        try:
            embedding = build(twin)
        except Exception:
            if is_same:
                raise
            return None  # The subclass may supply what its parent lacks.
        if not isinstance(embedding, Embedding):
            raise TypeError(f"The adapter of {parent.__name__} must return an Embedding.")
        if is_same:
            return embedding
        piece = piece_of(embedding)
        shared = Comparison(space, twin, piece).shared_piece()
        if shared is piece and not isinstance(embedding, Charted):
            return embedding
        return None if shared is None else _charted(space, shared)

    def _of_geomstats(self, space: Any) -> Embedding:
        """For a space that runs Geomstats' code, or one that is taken to."""
        refuse_unsupported(space)
        total = None if self.as_in_version_2 else total_space(space)
        if total is not None:
            return _charted(space, quotient_piece(total, piece_of(self.embedding(total))))
        factors = factor_spaces(space)
        if factors is not None:
            return self._product(space, factors)
        for name in geomstats_names(space):
            if self.closed_form and name in _BUILT_IN and not space.intrinsic:
                return _BUILT_IN[name](space)
            piece = catalogue.listed_piece(space, name, self.closed_form)
            if piece is not None:
                return _charted(space, piece)
        return self._derived(space)

    def _product(self, space: Any, factors: list[Any]) -> Embedding:
        distinct = {id(factor): factor for factor in factors}
        try:
            adapted = {key: self.embedding(factor) for key, factor in distinct.items()}
        except UnsupportedSpaceError as error:
            raise UnsupportedSpaceError(f"In {type(space).__name__}, the factor {error}") from None
        if any(isinstance(embedding, Charted) for embedding in adapted.values()):
            pieces = {key: piece_of(embedding) for key, embedding in adapted.items()}
            return _charted(space, product_piece(space, [pieces[id(own)] for own in factors]))
        return Product([adapted[id(factor)] for factor in factors], space.shape)

    def _derived(self, space: Any) -> Embedding:
        """The general route, which asks only the space's own methods."""
        if "ImmersedSet" in geomstats_names(space):
            return _charted(space, catalogue.immersed_piece(space))
        piece = catalogue.flat_piece(space, trusts_class=self.as_in_version_2)
        if piece is None and catalogue.is_open_set(space):
            piece = catalogue.open_piece(space, piece_of(self.embedding(space.embedding_space)))
        if piece is not None:
            return _charted(space, piece)
        surface = derive(space)
        return _charted(space, Same(surface)) if has_complex_points(space) else surface


DEFAULT_ROUTE = Route()


@in_plain_modes
def adapt(space: Any, closed_form: bool = True) -> Embedding:
    """Return the retraction, tangent projection and mean curvature of a space, in torch.

    Parameters
    ----------
    space : Geomstats manifold or Embedding
    closed_form : bool
        False derives everything from the space's own methods, even where formulae are known.

    Examples
    --------
    >>> import torch
    >>> from geomstats.geometry.hypersphere import Hypersphere
    >>> adapt(Hypersphere(dim=2)).mean_curvature(torch.tensor([0.0, 0.0, 1.0]))[2].item()
    -2.0
    """
    return Route(closed_form).embedding(space)


_KINDS: dict[str, Callable[..., Embedding]] = {
    "flat": Flat,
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
