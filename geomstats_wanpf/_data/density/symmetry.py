"""The user's ``symmetry``, checked to be a finite group that keeps the measure."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._complex import is_complex, users_shape
from geomstats_wanpf._context.budget import Budget
from geomstats_wanpf._equation.functions import PointFunction
from geomstats_wanpf._flows.flow import no_conditions
from geomstats_wanpf._flows.orbits import Orbits
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._random import Random


class Symmetry:
    """A `Group`, from a function that maps points to their images. It may omit the identity."""

    #: The points on which the function is tried. An unusual number is not taken for another axis.
    n_trials: int = 37
    #: Those at which the group's properties are checked.
    n_checked: int = 3
    #: Images this near, in lengths of the manifold, are the same.
    same_point: float = 1e-4
    #: The step of the differences that give an image's Jacobian, and the error allowed in its log.
    step: float = 1e-3
    volume_tolerance: float = 0.01
    #: Past this dimension, that check would cost more than the fit.
    max_checked_dim: int = 512

    def __init__(self, function: Callable[..., Any], geometry: Geometry, device: torch.device):
        self._geometry = geometry
        x = geometry.seeds(self.n_trials, Random(0, device))
        self._function = PointFunction(
            function, "symmetry", None, geometry, (), (x, no_conditions(x)), Budget()
        )
        shape, own = users_shape(self._function.shape), users_shape(geometry.shape)
        if own not in (shape, shape[1:]) or is_complex(self._function.shape) != is_complex(
            geometry.shape
        ):
            raise ValueError(
                f"symmetry must return (batch, k, *{own}), the k images of each point; "
                f"for one point it returned {shape}. Stack the images along axis 1."
            )
        with torch.no_grad():
            if not geometry.holds(self.given_images(x).flatten(0, 1)).all():
                raise ValueError("symmetry returned images that are not on the manifold.")
            self._adds_identity = False
            gaps = (self(x).images - x[:, None]).norm(dim=2).amin(1)
            self._adds_identity = bool(gaps.max() > self.same_point * geometry.length)
            self._require_closed(x[: self.n_checked])
            if geometry.dim <= self.max_checked_dim:
                for point in x[: self.n_checked]:
                    self._require_measure_kept(point)

    def given_images(self, x: Tensor) -> Tensor:
        """The function's own values, as the user's flat points (n, k, outer size)."""
        values = self._function(x, no_conditions(x))
        return values.reshape(len(x), -1, self._geometry.outer_size)

    def __call__(self, x: Tensor) -> Orbits:
        geometry = self._geometry
        images = geometry.inward(self.given_images(x).flatten(0, 1)).reshape(len(x), -1, x.shape[1])
        if self._adds_identity:
            images = torch.cat([x[:, None], images], 1)
        there = geometry.log_measure(images.flatten(0, 1)).reshape(len(x), -1)
        return Orbits(images, geometry.log_measure(x)[:, None] - there)

    def _require_closed(self, x: Tensor) -> None:
        """Every image must have the same orbit, as sorted along one direction."""
        direction = Random(1, x.device).normal(x.shape[1])
        for orbit in self(x).images:
            heights = (self(orbit).images @ direction).sort(1).values
            slack = self.same_point * (self._geometry.length + heights.abs().max())
            if ((heights - heights[0]).abs() > slack).any():
                raise ValueError(
                    "symmetry is not a group: the image of an image is not always among the "
                    "images. Return them under every element once, not only under generators."
                )

    def _require_measure_kept(self, point: Tensor) -> None:
        geometry = self._geometry
        axes = torch.linalg.eigh(geometry.projector(point))[1][:, -geometry.dim :].T
        step = self.step * geometry.length
        ahead, behind = (self(geometry.retract(point + h * axes)).images for h in (step, -step))
        slopes = (ahead - behind).transpose(0, 1) / (2 * step)
        log_jacobians = torch.linalg.slogdet(slopes @ slopes.mT)[1] / 2
        if (log_jacobians - self(point[None]).log_jacobians[0]).abs().max() > self.volume_tolerance:
            raise ValueError(
                f"symmetry changes {geometry.measure}, which densities refer to, so no density can "
                "be equal on its orbits. If its maps are isometries of the space's own metric, "
                "give metric='space'."
            )
