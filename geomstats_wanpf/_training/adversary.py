"""The adversary's move: plane waves whose frequencies climb toward the largest residual."""

from dataclasses import replace

import torch
from torch import Tensor

from .._equation import Operator
from .._probes.frame import Frame
from .._probes.ridges import HIGHEST_SPREAD, LOWEST_SPREAD, Waves
from .optimiser import Adam
from .targets import Batch

_N_STEPS = 8


def sharpened(
    waves: Waves, frame: Frame, batch: Batch, operator: Operator
) -> tuple[Tensor, Tensor]:
    """Return the frequencies and phases of ``waves`` after ascent on their residuals.

    Each residual is squared without bias, from two independent batches, and divided by its
    variance, so that the adversary gains nothing from noise or from sheer frequency.
    """
    axes = frame.axes.to(frame.dtype)
    mix = (waves.frequencies.double() @ torch.linalg.pinv(frame.axes)).to(frame.dtype)
    phases = waves.phases.clone()
    optimiser = Adam([mix.requires_grad_(), phases.requires_grad_()])
    for _ in range(_N_STEPS):
        with torch.enable_grad():
            values, generated = replace(waves, frequencies=mix @ axes, phases=phases)(
                batch.x, operator
            )
            if generated is None:
                break
            variance = batch.residuals(values, generated)[1].var(1) + 1e-30
            means = batch.residuals(batch.means([values]), batch.means([generated]))[1]
            squared = means[:, 0] * means[:, 1] / variance
            optimiser.step(-squared.sum(), 0.15 / max(1.0, mix.shape[2] / 3) ** 0.5)
        with torch.no_grad():
            spread = mix.norm(dim=2, keepdim=True).clamp(min=1e-12)
            mix *= spread.clamp(LOWEST_SPREAD, HIGHEST_SPREAD) / spread
    return mix.detach() @ axes, phases.detach()
