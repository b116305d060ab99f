"""Naming a Geomstats space in a file, for one that is worked on in other coordinates.

A *recipe* is ``{"class": name, "arguments": [...]}``. Each argument is an integer, a truth value,
another recipe, or a list of these.
"""

import importlib
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._errors import FileFormatError
from geomstats_wanpf._geometry.geometry import MAX_SPHERE_SIZE, Geometry

#: The only classes that a file may name. Each has its module in Geomstats, and the attributes that
#: hold the arguments of its constructor, in their order.
_CLASSES = {
    "BetaDistributions": ("information_geometry.beta", ""),
    "CategoricalDistributions": ("information_geometry.categorical", "dim"),
    "ComplexMatrices": ("geometry.complex_matrices", "m n"),
    "ComplexPoincareDisk": ("geometry.complex_poincare_disk", ""),
    "DirichletDistributions": ("information_geometry.dirichlet", "dim"),
    "Euclidean": ("geometry.euclidean", "dim"),
    "FullRankCorrelationMatrices": ("geometry.full_rank_correlation_matrices", "n"),
    "FullRankMatrices": ("geometry.full_rank_matrices", "n k"),
    "GeneralLinear": ("geometry.general_linear", "n positive_det"),
    "Grassmannian": ("geometry.grassmannian", "n p"),
    "HeisenbergVectors": ("geometry.heisenberg", ""),
    "HPDMatrices": ("geometry.hpd_matrices", "n"),
    "Hermitian": ("geometry.hermitian", "dim"),
    "HermitianMatrices": ("geometry.hermitian_matrices", "n"),
    "Hyperboloid": ("geometry.hyperboloid", "dim"),
    "Hypersphere": ("geometry.hypersphere", "dim intrinsic"),
    "KleinBottle": ("geometry.klein_bottle", ""),
    "Landmarks": ("geometry.landmarks", "base_manifold n_copies"),
    "LowerTriangularMatrices": ("geometry.lower_triangular_matrices", "n"),
    "Matrices": ("geometry.matrices", "m n"),
    "MultinomialDistributions": ("information_geometry.multinomial", "dim n_draws"),
    "NFoldManifold": ("geometry.nfold_manifold", "base_manifold n_copies"),
    "OpenHemisphere": ("geometry.open_hemisphere", "dim"),
    "PoincareBall": ("geometry.poincare_ball", "dim"),
    "PoincareHalfSpace": ("geometry.poincare_half_space", "dim"),
    "PoincarePolydisk": ("geometry.poincare_polydisk", "n_copies"),
    "PositiveLowerTriangularMatrices": ("geometry.positive_lower_triangular_matrices", "n"),
    "PositiveReals": ("geometry.positive_reals", ""),
    "PreShapeSpace": ("geometry.pre_shape", "k_landmarks ambient_dim"),
    "ProductHPDMatricesAndSiegelDisks": ("geometry.product_hpd_and_siegel_disks", "n_manifolds n"),
    "ProductManifold": ("geometry.product_manifold", "factors point_ndim"),
    "ProductPositiveRealsAndComplexPoincareDisks": (
        "geometry.product_positive_reals_and_poincare_disks",
        "n_manifolds",
    ),
    "RankKPSDMatrices": ("geometry.rank_k_psd_matrices", "n rank"),
    "Siegel": ("geometry.siegel", "n symmetric"),
    "SPDMatrices": ("geometry.spd_matrices", "n"),
    "SkewSymmetricMatrices": ("geometry.skew_symmetric_matrices", "n"),
    "SquareMatrices": ("geometry.general_linear", "n"),
    "Stiefel": ("geometry.stiefel", "n p"),
    "SymmetricMatrices": ("geometry.symmetric_matrices", "n"),
    "_SpecialEuclidean2Vectors": ("geometry.special_euclidean", ""),
    "_SpecialEuclidean3Vectors": ("geometry.special_euclidean", ""),
    "_SpecialEuclideanMatrices": ("geometry.special_euclidean", "n"),
    "_SpecialOrthogonal2Vectors": ("geometry.special_orthogonal", ""),
    "_SpecialOrthogonal3Vectors": ("geometry.special_orthogonal", ""),
    "_SpecialOrthogonalMatrices": ("geometry.special_orthogonal", "n"),
}


def recipe_of(space: Any) -> dict[str, Any] | None:
    """What builds a listed space again, with its default metric; None for any other."""
    try:
        return _encoded(space)
    except KeyError:
        return None


def _encoded(value: Any) -> Any:
    """A space or one of its arguments, for JSON. A class that is not listed raises KeyError."""
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, bool):
        return value
    if hasattr(value, "__index__"):
        return int(value)
    class_name = type(value).__name__
    module, attributes = _CLASSES[class_name]
    if type(value).__module__ != f"geomstats.{module}":
        raise KeyError(module)
    arguments = [_encoded(getattr(value, name)) for name in attributes.split()]
    return {"class": class_name, "arguments": arguments}


def from_recipe(recipe: Any) -> Any:
    """Build the space that a recipe names, or one of its arguments."""
    if isinstance(recipe, list):
        return [from_recipe(item) for item in recipe]
    if not isinstance(recipe, dict):
        if recipe > MAX_SPHERE_SIZE:
            raise FileFormatError("The file's space is past the limits; no release wrote it.")
        return recipe
    module, _ = _CLASSES[recipe["class"]]
    space_class = getattr(importlib.import_module(f"geomstats.{module}"), recipe["class"])
    return space_class(*from_recipe(recipe["arguments"]))


def marks(geometry: Geometry, x: Tensor) -> Tensor:
    """The user's points and log measure at some inner points, by which a space is recognised."""
    return torch.cat([geometry.outward(x).flatten(1), geometry.log_measure(x)[:, None]], 1)
