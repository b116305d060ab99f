"""The space of a saved sampler: built again from the file, or given by the user and checked."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from geomstats_wanpf._api.recognition import are_same_values
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.storage.recipes import from_recipe, marks
from geomstats_wanpf._api.storage.spaces import described_size, geomstats_space
from geomstats_wanpf._calculus import norm
from geomstats_wanpf._errors import FileFormatError
from geomstats_wanpf._flows.flow import section
from geomstats_wanpf._geometry.adapters import DEFAULT_ROUTE, Route, rebuild
from geomstats_wanpf._geometry.charted import Charted
from geomstats_wanpf._geometry.geometry import MAX_SPHERE_SIZE, Geometry
from geomstats_wanpf._geometry.metrics import Metric, equipped
from geomstats_wanpf._geometry.reading import metric_for

_OWN_SPACE = (
    "This sampler has a space or a metric of your own, which files do not hold. Load it with "
    "load(path, space=...)."
)


class SpaceReader:
    """Reads a file's space and metric.

    A *charted* space is worked on in other coordinates than the user's, and the file may name it
    by a recipe. Any other is worked on in its own embedding, and the file holds a description if
    that embedding is built in. A space that the file does not name must come from the user.
    """

    #: The relative tolerance within which a charted space must reproduce the saved `marks`.
    marks_tolerance: float = 1e-5
    #: The saved points must lie this near an embedded space, as a share of its length.
    max_distance: float = 1e-7
    #: The coordinates of a saved point that an error shows.
    n_shown: int = 6
    #: The ways in which a release may have read a space. The first that fits the file is taken.
    routes: tuple[Route, ...] = (
        DEFAULT_ROUTE,
        Route(as_in_version_2=True),
        Route(as_in_version_2=True, closed_metrics=False),
    )

    def __init__(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self._saved_space = header["space"]
        self._saved_metric = header["metric"]
        self._tensors = tensors
        self._is_verified = not header.get("unverified")

    def read(self, given: Any) -> tuple[Any, Metric]:
        """Return the argument ``space`` and its metric. ``given`` is the user's space, or None."""
        if self._saved_space.get("charted"):
            return self._charted(given)
        description = self._saved_space["built_in"]
        factors = [tuple(factor) for factor in self._saved_metric["factors"]]
        if description is not None and described_size(description) > MAX_SPHERE_SIZE:
            raise FileFormatError(
                f"The file's space has over {MAX_SPHERE_SIZE:,} coordinates, which is past the "
                "limit on memory; no release wrote it."
            )
        if given is not None:
            return given, self._checked_metric(given, description, factors)
        if description is None:
            raise ValueError(_OWN_SPACE)
        return self._built_in(description, factors)

    @property
    def _has_metric_of_space(self) -> bool:
        """Whether the fit had ``metric="space"``."""
        return self._saved_metric["name"] == "space"

    @property
    def _points(self) -> Tensor:
        """Some inner points of the fitted space."""
        return section(self._tensors, "fingerprint")["points"]

    def _built_in(self, description: dict[str, Any], factors: list[Any]) -> tuple[Any, Metric]:
        """Prefer Geomstats' own space, if there is one and its default metric is the fitted one."""
        embedding = rebuild(description)
        space = geomstats_space(description)
        if space is None or (
            self._has_metric_of_space and not _has_factors(space, factors, DEFAULT_ROUTE)
        ):
            space = equipped(embedding, factors)
        return space, Metric(embedding, factors)

    def _checked_metric(
        self, space: Any, description: dict[str, Any] | None, factors: list[Any]
    ) -> Metric:
        """Refuse an embedded space that is not the fitted one, or else return its metric."""
        for route in self.routes[:2]:
            embedding = route.embedding(space)
            geometry = Geometry(embedding)
            if not isinstance(embedding, Charted) and (description or not geometry.description):
                break
        self._check_manifold(geometry)
        if self._has_metric_of_space and not _has_factors(space, factors, route):
            message = (
                "space has another metric than the one that was fitted, whose factors have the "
                f"scales {[scale for scale, _ in factors]}."
            )
            if self._is_verified:
                raise ValueError(f"{message} Equip it with that one.")
            warn_user(f"{message} The file's is used. For that of space, fit a new sampler.")
        # The flow was trained through one retraction, and is right only with that one.
        if description is not None:
            embedding = rebuild(description)
        elif geometry.description is not None:
            embedding = replace(route, closed_form=False).embedding(space)
        return Metric(embedding, factors)

    def _check_manifold(self, geometry: Geometry) -> None:
        points = self._points
        shape = self._saved_space["shape"]
        dim = self._saved_space["dim"]
        if list(geometry.shape) == shape and geometry.dim == dim:
            distance = norm(geometry.retract(points) - points).max()
            if distance < self.max_distance * geometry.length:
                return
        raise ValueError(
            f"space is not the one that was fitted, which has points of shape {shape} "
            f"and dimension {dim}, and passes through {points[0].tolist()[: self.n_shown]}."
        )

    def _charted(self, given: Any) -> tuple[Any, Metric]:
        saved = self._saved_space["charted"]
        if given is None and saved["recipe"] is None:
            raise ValueError(_OWN_SPACE)
        space = from_recipe(saved["recipe"]) if given is None else given
        for route in self.routes if self._is_verified else self.routes[1:]:
            metric = metric_for(space, self._has_metric_of_space, saved["for_paths"], route)
            if self._restore_placement(metric.geometry) and self._has_saved_marks(metric.geometry):
                return space, metric
        if given is None:
            # A recipe builds the default metric, so the fit had another.
            raise ValueError(_OWN_SPACE)
        raise ValueError(
            "space is not the one that was fitted, or has another metric. That one has points of "
            f"shape {self._saved_space['shape']}."
        )

    def _restore_placement(self, geometry: Geometry) -> bool:
        """Centre and scale the coordinates as in the fit. Return False if their sizes differ."""
        size = self._points.shape[1]
        placement = section(self._tensors, "placement")
        coordinates = geometry.coordinates
        if not coordinates:
            return False
        if (geometry.size, len(coordinates.free)) != (size, len(placement["centre"])):
            return False
        coordinates.place(placement["centre"], placement["matrix"])
        coordinates.located = True
        return True

    def _has_saved_marks(self, geometry: Geometry) -> bool:
        found = marks(geometry, self._points)
        saved = section(self._tensors, "placement")["marks"]
        if found.shape != saved.shape or not geometry.inside(self._points).all():
            return False
        # The last column is a log density, which has no units. The others are the user's points.
        tolerance = self.marks_tolerance
        return are_same_values(found[:, :-1], saved[:, :-1], tolerance=tolerance) and (
            found[:, -1].allclose(saved[:, -1], rtol=tolerance, atol=tolerance)
        )


def _has_factors(space: Any, saved: list[Any], route: Route) -> bool:
    found = metric_for(space, own=True, for_paths=True, route=route)
    is_alike = found.geometry.coordinates is None and len(found.factors) == len(saved)
    return is_alike and np.allclose(found.factors, saved, atol=0)
