"""From a user's space to the geometry and the metric that a problem is solved in."""

import math
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._geometry.adapters import DEFAULT_ROUTE, Route, name_of
from geomstats_wanpf._geometry.charted import Charted, piece_of
from geomstats_wanpf._geometry.classes import factor_spaces, stored_shape
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._geometry.curved import CurvedMetric
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._geometry.metrics import Metric
from geomstats_wanpf._geometry.own_metrics import keeps_embedding, own_piece
from geomstats_wanpf._geometry.pieces.affine import Wrapper


def metric_for(space: Any, own: bool, for_paths: bool, route: Route = DEFAULT_ROUTE) -> Metric:
    """Return the metric, with its geometry, in which a problem on this space is solved.

    ``own`` asks for the metric that the space is equipped with. A Gibbs law is the same whatever
    the dynamics, so unless ``for_paths``, the metric only sets its measure, and the noise is
    isotropic in the inner coordinates.
    """
    embedding = route.embedding(space)
    piece = own_piece(space, route=route) if own else piece_of(embedding)
    if not isinstance(embedding, Charted) and keeps_embedding(piece):
        return Metric(embedding, piece.factors)
    shape = stored_shape(embedding)
    piece = piece.for_paths() if for_paths else piece
    coordinates = Coordinates(piece, shape, name_of(space), reflects=for_paths)
    if not for_paths:
        return Metric(piece.inner, coordinates=coordinates)
    if piece.curved or len(coordinates.free):
        return CurvedMetric(coordinates)
    return Metric(piece.inner, piece.factors, coordinates)


def factor_of_coordinates(space: Any, geometry: Geometry) -> Tensor:
    """For each inner coordinate (N,), the index of the factor of the user's space that it is in."""
    factors = factor_spaces(space) or [space]
    sizes = torch.tensor([math.prod(factor.shape) for factor in factors])
    of_entries = torch.repeat_interleave(sizes * (geometry.outer_size // int(sizes.sum())))
    if geometry.coordinates is None:
        return of_entries
    whole = geometry.coordinates.piece
    while isinstance(whole, Wrapper) and whole.base.size == whole.size:
        whole = whole.base
    leaves = [leaf for _, leaf in whole.leaves()]
    parts = zip(leaves, of_entries.split([leaf.size for leaf in leaves]), strict=True)
    return torch.cat(
        [part if leaf.is_identity else part[:1].expand(leaf.inner._size) for leaf, part in parts]
    )
