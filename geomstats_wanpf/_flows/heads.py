"""The trained part of every layer: linear maps, whose weights differ between components."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Head:
    """The shape of a layer's weights: ``copies`` separate matrices (n_outputs, n_inputs).

    A bias has one input, which is 1.
    """

    #: It tells apart heads of the same shape.
    name: str
    copies: int
    n_outputs: int
    n_inputs: int = 1
    #: Whether only the entries below the diagonal are free.
    triangular: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.copies, self.n_outputs, self.n_inputs

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def masked(self, weights: Tensor) -> Tensor:
        """Set the entries that are not free to zero."""
        return weights.tril(-1) if self.triangular else weights


def split_by_head(heads: list[Head], flat: Tensor) -> list[Tensor]:
    """Cut rows (..., P) into each head's weights (..., copies, n_outputs, n_inputs)."""
    pieces = flat.split([head.size for head in heads], -1)
    return [piece.unflatten(-1, head.shape) for head, piece in zip(heads, pieces, strict=True)]


class Weights:
    """The heads' weights for G rows of points, cut from ``flat`` (G, P).

    With ``recording``, each head's inputs and outputs are kept. A point's gradient in a head's
    weights is the outer product of its gradient in the outputs with its inputs, so one backward
    pass then gives every point's own gradient (Goodfellow 2015).
    """

    def __init__(self, heads: list[Head], flat: Tensor, recording: bool = False) -> None:
        #: The precision in which layers work.
        self.dtype = flat.dtype
        self._matrices = dict(zip(heads, split_by_head(heads, flat), strict=True))
        #: Each head's inputs, which are None for a bias, and its outputs.
        self.record: dict[Head, tuple[Tensor | None, Tensor]] | None = {} if recording else None

    def matrix(self, head: Head) -> Tensor:
        """The head's weights (G, copies, n_outputs, n_inputs). This use is not recorded."""
        return head.masked(self._matrices[head])

    def linear(self, head: Head, inputs: Tensor) -> Tensor:
        """Map inputs (G, copies, n_inputs, m) to outputs (G, copies, n_outputs, m)."""
        outputs = self.matrix(head) @ inputs
        if self.record is not None:
            self.record[head] = (inputs.detach(), outputs)
        return outputs

    def bias(self, head: Head, n_points: int) -> Tensor:
        """Return outputs that broadcast to (G, copies, n_outputs, n_points)."""
        outputs = self.matrix(head)
        if self.record is not None:
            outputs = outputs.expand(-1, -1, -1, n_points)
            self.record[head] = (None, outputs)
        return outputs


def zero_weights(heads: list[Head], *batch: int, device: torch.device) -> Tensor:
    """Weights at which every layer is the identity."""
    return torch.zeros(*batch, sum(head.size for head in heads), dtype=torch.float32, device=device)
