"""Polynomials that are orthonormal on a cloud of points, built by Lanczos's recurrence."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


def _products(y: Tensor, block: Tensor) -> Tensor:
    """Each coordinate (..., N, n) times each polynomial (..., k, n), as (..., N k, n)."""
    return (y[..., :, None, :] * block[..., None, :, :]).flatten(-3, -2)


@dataclass(frozen=True)
class Jets:
    """K polynomials f at n points: f (n, K), grad f (N, n, K), and A f (n, K) for an operator A."""

    values: Tensor
    gradients: Tensor
    generated: Tensor


@dataclass(frozen=True)
class OrthogonalPolynomials:
    """The block Q_d of degree d is [y Q_(d-1), Q_(d-1), Q_(d-2)] W_d, and Q_0 is one.

    Products that vanish on the points are dropped. So on a sphere these span the spherical
    harmonics, on a torus the Fourier modes, and they stay well conditioned at high degree
    (Brubeck, Nakatsukasa and Trefethen 2021).
    """

    #: The matrices W_d.
    steps: tuple[Tensor, ...] = ()

    @property
    def degree(self) -> int:
        return len(self.steps)

    def __len__(self) -> int:
        return 1 + sum(step.shape[1] for step in self.steps)

    def _blocks(self, y: Tensor) -> list[Tensor]:
        """Each is (k, n). With the points last, torch is several times as quick."""
        y = y.T.contiguous()
        blocks = [y[:0], torch.ones_like(y[:1])]
        for step in self.steps:
            blocks.append(step.T @ torch.cat([_products(y, blocks[-1]), blocks[-1], blocks[-2]]))
        return blocks

    def __call__(self, y: Tensor) -> Tensor:
        return torch.cat(self._blocks(y)).T

    def raised(
        self, y: Tensor, degree: int, max_count: int, *, least_variance: float = 1e-9
    ) -> OrthogonalPolynomials:
        """Add whole degrees, orthonormal on the points y, while the count stays within a limit."""
        steps = list(self.steps)
        before, last = (block.T for block in self._blocks(y)[-2:])
        count = len(self)
        while len(steps) < degree and last.shape[1] * y.shape[1] <= 4 * max_count:
            products = _products(y.T, last.T).T
            lower = torch.cat([last, before], 1)
            overlaps = lower.T @ products / len(y)
            rest = products - lower @ overlaps
            variances, axes = torch.linalg.eigh(rest.T @ rest / len(y))
            is_new = variances > least_variance * variances[-1]
            whitener = axes[:, is_new] * variances[is_new].rsqrt()
            count += whitener.shape[1]
            if count > max_count:
                break
            steps.append(torch.cat([whitener, -overlaps @ whitener]))
            before, last = last, rest @ whitener
        return OrthogonalPolynomials(tuple(steps))

    def jets(self, y: Tensor, tensor: Tensor, velocity: Tensor) -> Jets:
        """For A f = (1/2) Hess f : tensor + velocity . grad f, by the product rule."""
        n, size = y.shape
        values = self._blocks(y)
        y = y.T.contiguous()
        velocity = velocity.T.contiguous()
        tensor = tensor.permute(1, 2, 0).contiguous()
        gradients = [y.new_zeros(size, 0, n), y.new_zeros(size, 1, n)]
        generated = [torch.zeros_like(block) for block in values[:2]]
        for step, last in zip(self.steps, values[1:], strict=False):
            of_products = _products(y, generated[-1]) + _products(velocity, last)
            for row, gradient in zip(tensor, gradients[-1], strict=True):
                of_products += _products(row, gradient)
            generated.append(step.T @ torch.cat([of_products, generated[-1], generated[-2]]))
            of_products = _products(y, gradients[-1])
            of_products.unflatten(1, (size, -1)).diagonal().add_(last[..., None])
            gradients.append(step.T @ torch.cat([of_products, gradients[-1], gradients[-2]], 1))
        return Jets(torch.cat(values).T, torch.cat(gradients, 1).mT, torch.cat(generated).T)
