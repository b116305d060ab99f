"""Telling signal from noise in a reaction coordinate, by two independent estimates of it."""

from __future__ import annotations

import torch
from torch import Tensor


class Shrinkage:
    """Scales each kind of feature by 1 - noise / power, as James and Stein (1961) do.

    The kinds are made uncorrelated in turn, over a ``table`` (n, P) of the features. So each is
    judged only by what it adds to those before it. The first is kept whole.
    """

    #: It is added to each feature's variance, as a share of that.
    ridge: float = 1e-4

    def __init__(self, table: Tensor, kinds: list[Tensor]) -> None:
        """``kinds`` hold the columns of all features but the constant, which is the first."""
        self._columns = torch.cat(kinds)
        self._sizes = [len(kind) for kind in kinds]
        table = table[:, self._columns].double()
        self._mean = table.mean(0)
        covariance = table.T.cov()
        ridge = self.ridge * covariance.diagonal() + 1e-12 * self._mean**2 + 1e-30
        self._root = torch.linalg.cholesky(covariance + ridge.diag()).T

    def __call__(self, pair: Tensor) -> Tensor:
        """Shrink two sets (2, P, R) of coefficients. The means of their functions stay."""
        own = pair[:, self._columns].double()
        # With the root upper triangular, a row holds what a feature adds to the earlier ones.
        first, *later = (self._root @ own).split(self._sizes, 1)
        for part in later:
            agreement = part.prod(0).sum(0) / (part.mean(0).square().sum(0) + 1e-300)
            part *= agreement.clamp(min=0)
        shrunk = torch.linalg.solve_triangular(
            self._root, torch.cat([first, *later], 1), upper=True
        )
        found = pair.clone()
        found[:, self._columns] = shrunk.float()
        found[:, 0] += (self._mean @ (own - shrunk)).float()
        return found
