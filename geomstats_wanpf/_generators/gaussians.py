"""Gaussian mixtures fitted to pilot particles, as the generator's start."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._calculus import dot, eye
from .._geometry.geometry import Geometry


def matrix_root(matrix: Tensor) -> Tensor:
    """The symmetric root: unlike Cholesky's, it varies smoothly through singular matrices."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors.mT


@dataclass
class Gaussians:
    """K components. With a ``basis`` (N, r), covariances are full only within it."""

    weights: Tensor  # (K,)
    means: Tensor  # (K, N)
    covariances: Tensor  # (K, r, r)
    scales: Tensor  # (K, N) outside the basis, or (K, 0)
    basis: Tensor | None

    @classmethod
    def matching(
        cls, x: Tensor, shares: Tensor, basis: Tensor | None, prior: Gaussians | None = None
    ) -> Gaussians:
        """Match the moments of points (n, N) that are divided by shares (n, K), summing to 1."""
        weights = shares.sum(0)
        shares = (shares / weights.clamp(min=1e-300)).T
        origin = x.mean(0)
        x = x - origin
        means = shares @ x
        y, centres = (x, means) if basis is None else (x @ basis, means @ basis)
        if y.shape[1] <= 12:
            seconds = (shares @ (y[:, :, None] * y[:, None]).flatten(1)).unflatten(
                1, (-1, y.shape[1])
            )
        else:
            seconds = torch.stack([(y.T * share) @ y for share in shares])
        covariances = seconds - centres[:, :, None] * centres[:, None]
        n_effective = 1 / dot(shares, shares).clamp(min=1e-300)
        scales = x.new_zeros(len(weights), 0)
        if basis is not None:
            outside = x - y @ basis.T
            variances = shares @ outside.square() - (shares @ outside).square()
            scales = _denoised(variances * len(basis) / (len(basis) - basis.shape[1]), n_effective)
        fitted = cls(weights, means + origin, covariances, scales, basis)
        if prior is not None:
            # A component that has all but died keeps its shape, so that it can come back.
            keep = torch.where(weights > 1e-12, 1 / (1 + (n_effective[:, 0] / 6) ** 2), 1.0)
            fitted.means = fitted.means.lerp(prior.means, keep[:, None])
            fitted.covariances = covariances.lerp(prior.covariances, keep[:, None, None])
            fitted.scales = scales.lerp(prior.scales, keep[:, None])
        return fitted

    @classmethod
    def joined(cls, parts: list[Gaussians], weights: Tensor) -> Gaussians:
        return cls(
            torch.cat([part.weights * weight for part, weight in zip(parts, weights, strict=True)]),
            torch.cat([part.means for part in parts]),
            torch.cat([part.covariances for part in parts]),
            torch.cat([part.scales for part in parts]),
            parts[0].basis,
        )

    def responsibilities(self, x: Tensor) -> Tensor:
        """The share (n, K) of each component in each point."""
        return x.new_ones(len(x), 1) if len(self.weights) == 1 else self.scores(x).softmax(1)

    def scores(self, x: Tensor) -> Tensor:
        """The log of each component's weighted density (n, K), up to a constant."""
        y, centres = (
            (x, self.means) if self.basis is None else (x @ self.basis, self.means @ self.basis)
        )
        size = y.shape[1]
        # Padding hides the thin normal directions, which would cut the manifold into hard tiles.
        least = 1e-20 + 1e-12 * float(y.var(0).sum())
        typical = self.covariances.diagonal(dim1=1, dim2=2).mean(1).clamp(min=least)
        root = torch.linalg.cholesky(self.covariances + 0.1 * typical[:, None, None] * eye(size, x))
        inverse = torch.linalg.inv(root)
        origin = y.mean(0)
        offsets = inverse @ (centres - origin)[:, :, None]
        whitened = ((y - origin) @ inverse.flatten(0, 1).T).unflatten(1, (-1, size)) - offsets[
            ..., 0
        ]
        constants = (self.weights + 1e-5).log() - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return constants - dot(whitened, whitened)[..., 0] / 2

    def refined(self, x: Tensor, point_weights: Tensor, n_rounds: int) -> Gaussians:
        """Run rounds of expectation-maximisation."""
        current = self
        for _ in range(n_rounds):
            shares = current.responsibilities(x) * point_weights[:, None]
            current = Gaussians.matching(x, shares, self.basis, current)
        return current

    def carried(self, before: Gaussians, after: Gaussians, padding: float = 1e-3) -> Gaussians:
        """Apply an affine map that takes one single Gaussian to another."""
        if self.basis is not None:
            return replace(self, means=self.means + after.means - before.means)
        # Padding keeps the thin normal directions, which turn, from stretching anything.
        roots = [
            matrix_root(c + padding * c.trace() * eye(len(c), c))
            for c in (before.covariances[0], after.covariances[0])
        ]
        linear = roots[1] @ torch.linalg.pinv(roots[0], hermitian=True)
        means = after.means + (self.means - before.means) @ linear.T
        return replace(self, means=means, covariances=linear @ self.covariances @ linear.T)

    def rows(self, geometry: Geometry, order: Tensor | None) -> Tensor:
        """Return each component as a row of the generator's ``start`` table."""
        if order is None:
            factors = matrix_root(self.covariances)
        else:
            factors = _sequential_factors(self.covariances, geometry, order)
        return torch.cat([self.means, factors.flatten(1), self.scales], 1)


def _denoised(variances: Tensor, n_effective: Tensor) -> Tensor:
    """Shrink variances (K, N) to their mean by as much as sampling noise explains."""
    common = variances.mean(1, keepdim=True)
    noise = 2 * common.square() / n_effective
    trust = (1 - 3 * noise / variances.var(1, keepdim=True).clamp(min=1e-300)).clamp(min=0)
    return common.expand_as(variances).lerp(variances, trust).clamp(min=0).sqrt()


def _columns(geometry: Geometry, device: torch.device) -> tuple[Tensor, ...]:
    sizes = [leaf.size for leaf in geometry.factors]
    return torch.arange(geometry.size, device=device).split(sizes)


def coupling_order(covariances: Tensor, geometry: Geometry) -> Tensor:
    """Order the factors so that each follows one to which it is strongly coupled."""
    columns = _columns(geometry, covariances.device)
    members = torch.nn.functional.one_hot(
        torch.cat([torch.full_like(c, i) for i, c in enumerate(columns)])
    ).to(covariances)
    blocks = members.T @ covariances.square().sum(0) @ members
    own = blocks.diagonal().clamp(min=1e-300).sqrt()
    strength = blocks / own / own[:, None]
    order = [int(strength.sum(0).argmax())]
    while len(order) < len(columns):
        pull = strength[order].amax(0)
        pull[order] = -1
        order.append(int(pull.argmax()))
    return torch.tensor(order, device=covariances.device)


def _sequential_factors(covariances: Tensor, geometry: Geometry, order: Tensor) -> Tensor:
    """Regression slopes on earlier factors, with the roots of what is left on the diagonal."""
    columns = _columns(geometry, covariances.device)
    variances = covariances.diagonal(dim1=1, dim2=2)
    ridge = torch.cat(
        [variances[:, c].mean(1, keepdim=True).expand(-1, len(c)) for c in columns], 1
    )
    padded = covariances + torch.diag_embed(0.003 * ridge + 1e-24)
    factors, earlier = torch.zeros_like(covariances), columns[0][:0]
    for own in (columns[i] for i in order.tolist()):
        cross = covariances[:, earlier[:, None], own]
        slopes = torch.linalg.solve(padded[:, earlier[:, None], earlier], cross).mT
        factors[:, own[:, None], earlier] = slopes
        factors[:, own[:, None], own] = matrix_root(
            covariances[:, own[:, None], own] - slopes @ cross
        )
        earlier = torch.cat([earlier, own])
    return factors
