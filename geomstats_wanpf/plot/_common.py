"""Points and axes, from whatever a plotting function was given."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from geomstats_wanpf._api.base import Sampler
from geomstats_wanpf._api.data_density import WANPFDensity
from geomstats_wanpf._geometry.backend import from_backend


def points_of(source: Any, n_samples: int, conditions: dict[str, Any]) -> np.ndarray:
    """Return the points (n, ...); a fixed seed leaves the sampler's own stream alone."""
    if isinstance(source, Sampler | WANPFDensity):
        sampler: Any = source
        source = sampler.sample(n_samples, **{"random_state": 0, **conditions})
    elif conditions:
        raise TypeError(f"{sorted(conditions)} apply to a sampler, not to an array of points.")
    points = from_backend(source).numpy()
    if points.ndim < 2 or not len(points):
        raise ValueError(f"Points must be shaped (n, *space.shape); got {points.shape}.")
    return points


def are_unit_vectors(vectors: np.ndarray, *, tolerance: float = 1e-4) -> bool:
    """Whether all squared lengths along the last axis are 1, to within ``tolerance``."""
    return np.allclose(np.square(vectors).sum(-1), 1, atol=tolerance)


def on_two_sphere(points: np.ndarray) -> bool:
    return points.shape[1:] == (3,) and are_unit_vectors(points)


def one_axes(ax: Any, projection: str | None = None) -> Any:
    """Return the user's axes, after checking their projection, or those of a new figure."""
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection=projection)
    if projection is not None and ax.name != projection:
        raise ValueError(f"ax must be made with projection={projection!r}; it is {ax.name!r}.")
    return ax


def several_axes(axes: Any, count: int, projection: str | None = None) -> np.ndarray:
    """Return ``count`` of the user's axes, or those of a new figure that lays them in a grid."""
    if axes is not None:
        axes = np.ravel(np.array(axes, dtype=object))
        if len(axes) < count:
            raise ValueError(f"This picture needs {count} axes; got {len(axes)}.")
        return axes[:count]
    if count <= 4:
        n_columns = count
    elif count in (5, 6, 9):
        n_columns = 3
    else:
        n_columns = 4
    n_rows = math.ceil(count / n_columns)
    height = 2.2 if projection else 3.0
    figure = plt.figure(figsize=(3.6 * n_columns, height * n_rows), layout="constrained")
    made = [
        figure.add_subplot(n_rows, n_columns, i + 1, projection=projection) for i in range(count)
    ]
    return np.array(made, dtype=object)
