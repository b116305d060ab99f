"""The images of points under a finite group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Orbits:
    """For each of n points x, its images g(x) under the G elements of a group."""

    #: (n, G, N)
    images: Tensor
    #: (n, G): log |dg(x)/dx|, in inner coordinates.
    log_jacobians: Tensor

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, rows: Tensor | slice) -> Orbits:
        return Orbits(self.images[rows], self.log_jacobians[rows])

    @property
    def order(self) -> int:
        return self.images.shape[1]


#: Maps points (n, N) to their orbits.
Group = Callable[[Tensor], Orbits]


def trivial_group(x: Tensor) -> Orbits:
    return Orbits(x[:, None], torch.zeros_like(x[:, :1]))
