"""One damped Gauss-Newton step. With a density, the Jacobian of a mean is a covariance."""

import os
from collections.abc import Callable

import torch
from torch import Tensor

from .._generators.mixture import Mixture
from .batches import Batch
from .residuals import Residuals
from .scores import Scores

#: Damping in the Fisher metric, at the least.
_DAMPING = float(os.environ.get("DAMP", 0.01))
_NOISE = float(os.environ.get("NOISE", 0.1))
_CROSS = int(os.environ.get("CROSS", 0))
_MOST_ITERATIONS, _SOLVED = int(os.environ.get("CG", 30)), 1e-4


def conjugate_gradients(matrix: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Solve a symmetric, positive system, to within a share of its right side."""
    solution, rest, direction = torch.zeros_like(right), right, right
    size = first = float(right.square().sum())
    for _ in range(_MOST_ITERATIONS):
        if not size > _SOLVED * first:
            break
        image = matrix(direction)
        length = size / float((direction * image).sum())
        solution, rest = solution + length * direction, rest - length * image
        last, size = size, float(rest.square().sum())
        direction = rest + size / last * direction
    return solution


def _coupling(batch: Batch, features: Tensor) -> Tensor:
    """The mean covariance (S, D, D) of a feature between sides, scaled to sum to one."""
    if features.shape[1] == 1:
        return batch.masses.new_ones(len(features), 1, 1)
    rows = (features * batch.masses.sqrt().to(features)[..., None]).flatten(2)
    plain, gap = rows.sum(1).double(), rows.diff(dim=1)[:, 0].double()
    stiffness = gap.square().sum(1) / plain.square().sum(1).clamp(min=1e-300) / 4
    return 1 / 4 + stiffness[:, None, None] * stiffness.new_tensor([[1, -1], [-1, 1]])


def stepped(mixture: Mixture, batch: Batch, found: Residuals, rate: float, reach: float) -> Mixture:
    """Minimise the linearised loss, and take a share ``rate`` of that step.

    No component's log density changes by more than ``reach``, in root mean square.
    """
    scores = Scores(mixture, batch, _coupling(batch, found.features))
    masses, features = batch.masses.float(), found.features.flatten(1, 3)
    # A batch with few points for each weight would fit its own noise.
    damping = _DAMPING + _NOISE * mixture.trained[0].numel() / masses[:, 0, 0].numel()

    def spread_out(means: Tensor) -> Tensor:
        return (features @ means[..., None]).reshape(masses.shape)

    def normal_matrix(step: Tensor) -> Tensor:
        changes = scores.apply(step)
        weighted = masses * changes
        pulls = spread_out((weighted.flatten(1)[:, None] @ features)[:, 0])
        if found.ratios is not None:
            pulls += found.ratio_weight * (changes - weighted.sum((2, 3), keepdim=True))
        return scores.transposed(masses * pulls) + damping * step

    pulls = -spread_out(found.means.mean(1).float())
    if _CROSS:
        a, b = (-spread_out(found.means[:, i].float()) for i in (1, 0))
        h = masses.shape[3] // 2
        pulls = torch.cat([a[..., :h], b[..., h:]], 3)
    if found.ratios is not None:
        pulls += found.ratio_weight * found.ratios.float()
    step = rate * conjugate_gradients(normal_matrix, scores.transposed(masses * pulls))
    sizes = (masses * scores.apply(step).square()).sum(3) / masses.sum(3).clamp(min=1e-30)
    step = step * (reach / sizes.amax((0, 1)).sqrt()).clamp(max=1)[:, None, None]
    return mixture.replaced(trained=mixture.trained + scores.in_weights(step).nan_to_num(0.0))
