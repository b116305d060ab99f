"""What every chart offers."""

from abc import ABC, abstractmethod

from torch import Tensor


class Chart(ABC):
    """A map from R^dim into the manifold, placed by a *pose*: a centre, and axes there.

    Poses are flat rows (..., pose_size) that can be interpolated. Points (..., size, m) and
    coordinates (..., dim, m) keep the batch last, where torch is quickest on short vectors.
    """

    #: The number of entries in a pose.
    pose_size: int
    #: The lengths of the runs of coordinates that each belong to one sphere or surface.
    blocks: list[int]
    #: Whether every pose reaches all of the manifold, but for a set of no volume.
    is_global = True
    #: Whether densities in it have a gradient of finite variance, even where the chart closes up.
    is_smooth = False
    #: Whether it reaches past a boundary, so that a law in it is truncated.
    is_clipped = False

    @property
    def dim(self) -> int:
        return sum(self.blocks)

    @abstractmethod
    def pose_at(self, centre: Tensor, mean: Tensor) -> Tensor:
        """Return a pose at each point (..., size), for a law with that ambient ``mean``."""

    @abstractmethod
    def restored(self, pose: Tensor) -> Tensor:
        """Return a true pose near each interpolated one."""

    @abstractmethod
    def moved(self, pose: Tensor, u: Tensor) -> Tensor:
        """Carry each pose, with its axes, to the point with coordinates u (..., dim)."""

    @abstractmethod
    def to_points(self, pose: Tensor, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the points, and a mask (..., m) of those that exist; None if all do."""

    @abstractmethod
    def to_coordinates(self, pose: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return u, and log |du/dx| (..., m) against the manifold's volume."""

    def locate(self, pose: Tensor, x: Tensor) -> Tensor:
        """Return u alone, which may be much cheaper."""
        return self.to_coordinates(pose, x)[0]

    def covers(self, pose: Tensor, x: Tensor, u: Tensor, wanted: Tensor) -> Tensor:
        """Keep, of the mask ``wanted``, the points to which their coordinates lead back."""
        return wanted
