"""Adam, in a few lines: the first use of torch.optim imports a compiler, which takes seconds."""

import math

import torch
from torch import Tensor


class Adam:
    """With ``clip`` None, gradients are clipped at three times their running norm.

    ``smoother`` is a symmetric matrix S. The first two parameters, tables along splines, then
    move as S times a free variable.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        momentum: float = 0.3,
        decay: float = 0.99,
        clip: float | None = None,
        smoother: Tensor | None = None,
    ) -> None:
        self._momentum, self._smoother = momentum, smoother
        self._parameters, self._decay, self._clip = parameters, decay, clip
        self._sizes = [p.numel() for p in parameters]
        self._mean = parameters[0].new_zeros(sum(self._sizes))
        self._square = torch.zeros_like(self._mean)
        self._count, self._usual_norm = 0, math.inf

    def _smoothed(self, position: int, table: Tensor) -> Tensor:
        if self._smoother is None or position > 1:
            return table
        return self._smoother @ table if table.ndim == 3 else table @ self._smoother

    def step(self, loss: Tensor, rate: float) -> None:
        self.apply(torch.autograd.grad(loss, self._parameters, materialize_grads=True), rate)

    @torch.no_grad()
    def apply(self, gradients: tuple[Tensor, ...], rate: float) -> None:
        """Descend along the gradients, unless they are not finite."""
        gradient = torch.cat([self._smoothed(i, g).flatten() for i, g in enumerate(gradients)])
        size = float(gradient.norm())
        if not 0 < size < math.inf:
            return
        kept = min(size, 3 * self._usual_norm if self._clip is None else self._clip)
        self._usual_norm = 0.9 * self._usual_norm + 0.1 * kept if self._count else kept
        self._count += 1
        gradient *= kept / size
        self._mean.lerp_(gradient, 1 - self._momentum)
        self._square.lerp_(gradient.square_(), 1 - self._decay)
        scale = (self._square / (1 - self._decay**self._count)).sqrt_().add_(1e-10)
        moves = (self._mean / scale).split(self._sizes)
        for i, (parameter, move) in enumerate(zip(self._parameters, moves, strict=True)):
            parameter.sub_(
                self._smoothed(i, move.view_as(parameter)),
                alpha=rate / (1 - self._momentum**self._count),
            )
