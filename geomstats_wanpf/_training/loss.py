"""The weak loss: unbiased, whitened, and anchored where the dynamics are slow."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._calculus import eye
from .._equation import Equation, Operator
from .._generators.version_one import Mixture
from .._probes.bank import Bank, costly, frame_around
from .._probes.energy import Energy
from .._probes.frame import select
from .._probes.moments import Moments
from .._probes.ridges import Polynomials, Waves
from .._random import EvenNoise, Random
from .adversary import sharpened
from .settings import Training
from .targets import Batch, Targets

# A generous ridge keeps noisy, high-order combinations from swamping the gradient.
_RIDGE = 0.3
_MEMORY = 0.85
_FINE_RIDGE = 3e-4
_N_WHITENING = 4096
_LAWS_A_STEP = 16


class WeakLoss:
    """The squared norm of whitened residuals, as the product of two independent batch means.

    The residuals are E[L f] - d/dt E[f], which must vanish, and E[f] less the pilot's mean. They
    are whitened together, by a Cholesky factor with the L f first. The first block is then the
    adversary's best linear combination, and the second holds only that part of each f which the
    L f cannot explain. So the pilot, and its noise, matter only where the equation is slow.
    """

    def __init__(
        self,
        equation: Equation,
        mixture: Mixture,
        targets: Targets,
        training: Training,
        random: Random,
    ) -> None:
        self._equation, self._mixture, self._targets = equation, mixture, targets
        self._training, self._random = training, random
        self._timed = equation.box.has_time
        self._points = [cloud.draw(_N_WHITENING, random) for cloud in targets.clouds]
        self._frame = frame_around(equation, self._points, targets.conditions, random)
        count, kind = training.n_test_functions, training.test_functions
        self._bank = Bank.draw(equation, self._frame, self._points, count, kind, random)
        has_density = equation.has_force and not (self._timed or equation.not_gibbs_because)
        if has_density and equation.geometry.dim > 4 and not equation.numerical_derivatives:
            self._bank.probes.append(
                Energy.of(equation, targets.conditions, self._points, self._frame.dtype)
            )
        self._moments = None
        if equation.geometry.size > Polynomials.MOST_SQUARED and equation.order == 2:
            self._moments = Moments.of(self._frame, self._points)
        self._n_laws = min(len(targets), _LAWS_A_STEP)
        size = equation.geometry.size
        budget = training.batch_size * min(2.0, self._n_laws**0.3) * min(1.0, (80 / size) ** 0.5)
        budget /= 2 if costly(equation.geometry) else 1
        per_row = budget / (2 * self._n_laws * targets.n_rows) / (1.5 if self._timed else 1)
        self._noise = EvenNoise(size, 2 ** max(1, round(math.log2(per_row))), random)
        self._queue = torch.zeros(0, dtype=torch.long, device=equation.device)
        self.whiten()

    def _wide_means(self, index: Tensor | slice, batch: Batch, operator: Operator | None) -> Tensor:
        """Residuals and values (2, S, H, F) of the moments; without an operator, values twice."""
        if self._moments is None:
            return batch.x.new_zeros(2, len(batch.x), 0, 0)
        noise = self._random.normal(*batch.x.shape)
        values, generated = select(self._moments, index)(batch.x, batch.weights, operator, noise)
        if generated is None:
            return torch.stack([values, values])
        return torch.stack(batch.residuals(values, generated)[::-1])

    def _whitening_batch(self, law: int) -> Batch:
        """About 4,096 points in small batches: the pilot's, or in time the generator's."""
        if not self._timed:
            x = self._points[law][None]
            return Batch(x, x.new_full((1, _N_WHITENING // 16, 16), 1 / 16))
        n_rows, size = self._targets.n_rows, self._equation.geometry.size
        m = max(1, 16 // n_rows)
        noise = self._random.normal(
            max(32, 128 // (m * n_rows) * 16) * n_rows, m, size, dtype=torch.float32
        )
        return self._targets.draw(self._mixture, slice(law, law + 1), noise)

    def _pilot_means(self, law: int) -> tuple[Tensor, Tensor]:
        """The pilot's means of (L f, f), for the bank and for the moments."""
        index, cloud = slice(law, law + 1), self._targets.clouds[law]
        bank, conditions = self._bank.select(index), self._targets.conditions[index]
        chunk = max(256, min(4096, 2**20 // cloud.points.shape[1]))
        dense, wide = [], []
        for x, weights in zip(cloud.points.split(chunk), cloud.weights.split(chunk), strict=True):
            batch = Batch(x[None], weights[None, None])
            operator = None if self._timed else self._equation.operator(batch.x, conditions)
            values, generated = bank.pieces(operator) if operator else ([bank.values(batch.x)],) * 2
            dense.append(batch.means(generated + values)[0, 0].double())
            wide.append(self._wide_means(index, batch, operator)[:, 0].flatten(1).double())
        return torch.stack(dense).sum(0), torch.stack(wide).sum(0)

    def _whiten_law(self, law: int) -> list[Tensor]:
        index, batch = slice(law, law + 1), self._whitening_batch(law)
        operator = self._equation.operator(batch.x, self._targets.conditions[index])
        values, residuals = batch.residuals(*self._bank.select(index)(operator))
        weights = batch.weights.flatten()[: values.shape[1]].to(values)
        features, count = torch.cat([residuals, values], 2)[0], values.shape[2]
        features = (features - weights @ features / weights.sum()) * (
            weights / weights.sum()
        ).sqrt()[:, None]
        covariance = (features.T @ features).double()
        if self._timed:  # The pilot knows no df/dt, so its f cannot be corrected by the residual.
            covariance[:count, count:] = covariance[count:, :count] = 0
        scale = _inverse_spread(covariance.diagonal().reshape(2, -1)).flatten()
        root = torch.linalg.cholesky(
            covariance * scale * scale[:, None] + _RIDGE * eye(2 * count, scale)
        )
        matrix = torch.linalg.solve_triangular(root, torch.diag(scale), upper=False)
        matrix[count:] *= math.sqrt(self._training.anchor)
        dense_means, wide_means = self._pilot_means(law)
        # The pilot's L f would average to zero but for its noise and bias; so they correct its f.
        correlations = covariance[:count] * scale * scale[:count, None]
        padded = correlations[:, :count] + _FINE_RIDGE * eye(count, scale)
        excess = torch.linalg.solve(padded, (scale * dense_means)[:count]) @ correlations[:, count:]
        goal = matrix[:, count:] @ (
            dense_means[count:] - excess * covariance.diagonal()[count:].sqrt()
        )
        if self._moments is None:
            return [matrix, goal]
        # The moments are too many for one matrix; each pairs only with its own residual.
        pairs = self._wide_means(index, batch, operator)[:, 0].double()
        pairs = (pairs - pairs.mean(1, keepdim=True)) / batch.weights[0].square().sum(
            1
        ).mean().sqrt()
        scales = _inverse_spread(pairs.square().mean(1))
        correlation = (pairs[0] * pairs[1]).mean(0) * scales[0] * scales[1] * (not self._timed)
        left = (self._training.anchor / (1 + _RIDGE - correlation.square())).sqrt()
        rows = torch.stack([scales[0], -left * correlation * scales[0], left * scales[1]])
        return [matrix, goal, torch.cat([rows, (rows[1:] * wide_means).sum(0, keepdim=True)])]

    @torch.no_grad()
    def whiten(self) -> None:
        self._memory: Tensor | None = None
        by_law = [self._whiten_law(law) for law in range(len(self._targets))]
        self._matrix, self._goal, *self._wide = (torch.stack(t) for t in zip(*by_law, strict=True))

    @torch.no_grad()
    def move_adversary(self) -> None:
        """Train a third of the waves against the present generator, then whiten again."""
        waves = self._bank.probes[0]
        if isinstance(waves, Waves):
            count = waves.phases.shape[2]
            moved = count // 3 + self._random.permutation(count - count // 3)[: max(1, count // 3)]
            frequencies, phases = waves.frequencies.clone(), waves.phases.clone()
            n_rows, size = self._targets.n_rows, self._equation.geometry.size
            noise = EvenNoise(size, max(4, 2048 // n_rows // self._n_laws), self._random)
            for index in torch.arange(len(self._targets), device=moved.device).split(_LAWS_A_STEP):
                batch = self._targets.draw(
                    self._mixture, index, noise.draw(2 * len(index) * n_rows)
                )
                operator = self._equation.operator(batch.x, self._targets.conditions[index])
                some = Waves(
                    waves.mean[index], frequencies[index][:, moved], phases[index][..., moved]
                )
                trained = sharpened(some, select(self._frame, index), batch, operator)
                frequencies[index[:, None], moved], phases[index[:, None], 0, moved] = (
                    trained[0],
                    trained[1][:, 0],
                )
            self._bank.probes[0] = replace(waves, frequencies=frequencies, phases=phases)
        if isinstance(waves, Waves) or self._timed:
            self.whiten()

    def _next_laws(self) -> Tensor | slice:
        if self._n_laws == len(self._targets):
            return slice(None)
        if len(self._queue) < self._n_laws:
            self._queue = torch.cat([self._queue, self._random.permutation(len(self._targets))])
        index, self._queue = self._queue[: self._n_laws], self._queue[self._n_laws :]
        return index

    def __call__(self) -> Tensor:
        index = self._next_laws()
        noise = self._noise.draw(2 * self._n_laws * self._targets.n_rows)
        batch = self._targets.draw(self._mixture, index, noise)
        batch.x.register_hook(_tamed)
        operator = self._equation.operator(batch.x, self._targets.conditions[index])
        values, generated = self._bank.select(index).pieces(operator)
        values, residuals = batch.residuals(batch.means(values), batch.means(generated))  # type: ignore[assignment]
        means = torch.cat([residuals, values], 2).double()  # type: ignore[list-item]
        blocks = [means @ self._matrix[index].mT - self._goal[index][:, None]]
        for table in self._wide:
            residual, value = self._wide_means(index, batch, operator).double()
            own, cross, anchor, goal = table[index][:, :, None].unbind(1)
            blocks += [own * residual, cross * residual + anchor * value - goal]
        return self._pay_off(index, torch.cat(blocks, 2)) / self._n_laws

    def _pay_off(self, index: Tensor | slice, whitened: Tensor) -> Tensor:
        """The loss, with the gradient of a game against a linear adversary that has a memory.

        The adversary's best coefficients are the residuals themselves. Averaging those over
        recent steps, never over the batch that they multiply, removes most of the gradient's noise.
        """
        seen = whitened.detach()
        if self._memory is None:
            self._memory = seen.new_zeros(len(self._targets), 1, seen.shape[2])
        fresh = 1 - _MEMORY ** (len(self._targets) / self._n_laws)
        coefficients = self._memory[index].lerp(seen.flip(1), fresh)
        self._memory[index] = coefficients.mean(1, keepdim=True)
        return (seen[:, 0] * seen[:, 1]).sum() + (coefficients * (whitened - seen)).sum()


def _inverse_spread(variances: Tensor) -> Tensor:
    """One over the root of each variance, along the last axis; zero for a constant function."""
    alive = variances > 1e-10 * variances.amax(-1, keepdim=True)
    return torch.where(alive, variances.clamp(min=1e-300).rsqrt(), 0.0)


def _tamed(gradient: Tensor) -> Tensor:
    """Drop a draw's gradient where it lands on a singularity of the drift's derivative."""
    return gradient.nan_to_num(0.0, 0.0, 0.0)
