"""A coupling layer on a product, which shifts the unbounded coordinates with the bounded ones."""

from torch import Tensor, nn

from geomstats_wanpf._flows.conditional_rotation import ConditionalRotation
from geomstats_wanpf._flows.heads import Head, Weights


class ConditionalShift(nn.Module):
    """An additive coupling layer (Dinh et al. 2015), applied after any rotation ``turn``.

    It adds A (x[bounded] - origin) to x[free], which keeps volume. Its inverse makes a position
    that follows an orientation independent of it.
    """

    #: (F,): the indices of the unbounded coordinates.
    free: Tensor
    #: (C,): those of the others.
    bounded: Tensor
    #: (F, C): the untrained part of A.
    slopes: Tensor
    #: (C, 1): the bounded coordinates at which the shift is zero.
    origin: Tensor

    def __init__(
        self,
        *,
        free: Tensor,
        bounded: Tensor,
        slopes: Tensor,
        origin: Tensor,
        turn: ConditionalRotation | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("free", free)
        self.register_buffer("bounded", bounded)
        self.register_buffer("slopes", slopes)
        self.register_buffer("origin", origin)
        self.turn = turn
        n_free, n_bounded = slopes.shape
        self.heads = [Head("shift", copies=1, n_outputs=n_free, n_inputs=n_bounded)]
        if turn is not None:
            self.heads += turn.heads

    def after(self, turn: ConditionalRotation | None) -> "ConditionalShift":
        """The same shift, applied after another rotation."""
        return ConditionalShift(
            free=self.free, bounded=self.bounded, slopes=self.slopes, origin=self.origin, turn=turn
        )

    def _shift(self, x: Tensor, weights: Weights | None) -> Tensor:
        inputs = x[:, self.bounded] - self.origin
        shift = self.slopes @ inputs
        if weights is None:
            return shift
        return shift + weights.linear(self.heads[0], inputs.to(weights.dtype)[:, None])[:, 0]

    def forward(self, x: Tensor, weights: Weights) -> Tensor:
        if self.turn is not None:
            x = self.turn(x, weights)
        return x.index_add(1, self.free, self._shift(x, weights))

    def inverse(self, x: Tensor, weights: Weights | None = None) -> Tensor:
        """Undo the shift and any rotation. With no weights, undo the untrained ones."""
        shift = self._shift(x, weights)
        x = x.expand(len(shift), -1, -1).index_add(1, self.free, -shift)
        return x if self.turn is None else self.turn.inverse(x, weights)
