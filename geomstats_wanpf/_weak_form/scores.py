"""How the log density at each point of a batch changes with the flow's weights."""

from __future__ import annotations

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, finite_or_zero
from geomstats_wanpf._flows.heads import Head, Weights, split_by_head
from geomstats_wanpf._flows.mixture import LOGIT, Mixture
from geomstats_wanpf._weak_form.batches import Batch, rows_of


def _inverse_root(matrices: Tensor, ridge: float) -> Tensor:
    """Symmetric matrices to the power -1/2, with a ``ridge`` as a share of the mean eigenvalue."""
    values, vectors = torch.linalg.eigh(matrices.double())
    values = values.clamp(min=0) + ridge * values.mean(-1, keepdim=True) + 1e-12
    return ((vectors * values.rsqrt()[..., None, :]) @ vectors.mT).float()


class _HeadScores:
    """The scores in the weights of one linear map, for G rows of m points.

    A point's score is the outer product of the ``slopes`` of its log density in the map's outputs
    with the map's ``inputs``, which are None for a bias. The two vectors are whitened separately.
    That is the Kronecker-factored approximation of the Fisher metric (Martens and Grosse 2015).
    """

    #: It keeps the weights small in directions that the batch does not determine.
    ridge: float = 1e-3

    def __init__(self, head: Head, inputs: Tensor | None, slopes: Tensor, masses: Tensor) -> None:
        self._head = head
        self._output_whitener = self._whitener_of(slopes, masses)
        self._slopes = self._output_whitener @ slopes
        self._inputs = None
        if inputs is not None:
            self._input_whitener = self._whitener_of(inputs, masses)
            self._inputs = self._input_whitener @ inputs

    def _whitener_of(self, vectors: Tensor, masses: Tensor) -> Tensor:
        moments = ((vectors * masses[:, None, None]) @ vectors.mT).sum(0)
        if self._head.triangular:  # Mixing the coordinates would fill the other triangle.
            moments = moments * eye(moments.shape[-1], moments)
        return _inverse_root(moments, self.ridge)

    def apply(self, step: Tensor) -> Tensor:
        """Map steps (G, copies, n_outputs, n_inputs) to changes (G, m)."""
        if self._inputs is None:
            return (step.flatten(1)[:, None] @ self._slopes.flatten(1, 2))[:, 0]
        return (self._head.masked(step) @ self._inputs).mul_(self._slopes).sum((1, 2))

    def transposed(self, values: Tensor) -> Tensor:
        """Map values (G, m) to flat steps, by the transpose of `apply`."""
        if self._inputs is None:
            return (self._slopes.flatten(1, 2) @ values[..., None])[..., 0]
        products = (self._slopes * values[:, None, None]) @ self._inputs.mT
        return self._head.masked(products).flatten(1)

    def in_weights(self, step: Tensor) -> Tensor:
        """Undo the whitening of a step, and flatten it."""
        step = self._output_whitener @ self._head.masked(step)
        if self._inputs is not None:
            step = step @ self._input_whitener
        return step.flatten(-3)


class Scores:
    """The linear map from a step in the weights w to the change step . d log q / dw at each point.

    A step (K, B, P) has P weights for each of K components and B coefficients of the spline over
    the conditions. It is in whitened coordinates, in which the Fisher metric is near the identity.

    A point is scored by the component that drew it, which is right on average and keeps components
    apart. ``coupling`` (S, D, D) says how the loss joins the sides of each node.
    """

    #: It keeps the spline's coefficients small where no node determines them.
    spline_ridge: float = 1e-4
    #: Where a component has died away, it counts as this heavy, against an even share.
    least_weight: float = 1e-2

    def __init__(self, mixture: Mixture, batch: Batch, coupling: Tensor) -> None:
        self._heads = mixture.heads
        self._layout = batch.masses.shape
        self._x = batch.x.flatten(0, 2).mT.contiguous()
        self._components, self._places = rows_of(batch.unit, mixture.n_components)

        with torch.enable_grad():
            log_density, weights = self._component_log_density(mixture, recording=True)
            record = weights.record or {}
            outputs = [output for _, output in record.values()]
            slopes = torch.autograd.grad(log_density.sum(), outputs)
        self._log_density = log_density.detach()

        masses = (batch.masses / batch.masses.sum()).flatten(0, 2).float()
        # A component's logit is added to its log density, so its slope is one.
        by_head = {LOGIT: _HeadScores(LOGIT, None, torch.ones_like(masses)[:, None, None], masses)}
        for (head, (inputs, _)), slope in zip(record.items(), slopes, strict=True):
            finite_inputs = None if inputs is None else finite_or_zero(inputs)
            by_head[head] = _HeadScores(head, finite_inputs, finite_or_zero(slope), masses)
        self._parts = [by_head[head] for head in mixture.heads]

        basis = mixture.spline.dense(batch.unit.flatten(0, 1)).unflatten(0, self._layout[:2])
        self._spline_whitener = self._whitener_of_spline(mixture, batch, basis, coupling)
        self._spline_basis = basis.flatten(0, 1).float() @ self._spline_whitener

    def _whitener_of_spline(
        self, mixture: Mixture, batch: Batch, basis: Tensor, coupling: Tensor
    ) -> Tensor:
        """Whiten (K, B, B) each component's coefficients.

        ``basis`` (S, D, B) holds the spline's functions on each side of each node.
        """
        shares = batch.masses.sum(3).mean(1)
        if mixture.spline.intervals:
            shares = shares + self.least_weight / mixture.n_components
        gram = torch.einsum("sk,sdb,sdc->kbc", shares, basis, coupling @ basis)
        whitener = _inverse_root(gram, self.spline_ridge)
        if batch.time_gap is None:
            return whitener
        return mixture.spline.straight_at_start(whitener) @ whitener

    def _component_log_density(
        self, mixture: Mixture, *, recording: bool = False
    ) -> tuple[Tensor, Weights]:
        """Each point's log density in the component that drew it, up to a constant."""
        rows = mixture.rows(self._components, self._places)
        weights = Weights(mixture.heads, rows.trained.requires_grad_(recording), recording)
        squares, log_det = mixture.inverse(self._x, rows, weights)
        logits = rows.trained[:, :1].detach()
        return (log_det - squares / 2 + logits).reshape(self._layout), weights

    def true_changes(self, moved: Mixture) -> Tensor:
        """The exact changes (S, D, K, m) in the log density, which `apply` gives to first order."""
        log_density, _ = self._component_log_density(moved)
        return (log_density - self._log_density).float()

    def apply(self, step: Tensor) -> Tensor:
        """Map a step (K, B, P) to the changes (S, D, K, m)."""
        by_row = (self._spline_basis @ step).transpose(0, 1).flatten(0, 1)
        by_head = split_by_head(self._heads, by_row)
        changes = [part.apply(own) for part, own in zip(self._parts, by_head, strict=True)]
        return sum(changes[1:], changes[0]).reshape(self._layout)

    def transposed(self, values: Tensor) -> Tensor:
        """Map values (S, D, K, m) to a step (K, B, P), by the transpose of `apply`."""
        n_components = self._layout[2]
        by_row = torch.cat([part.transposed(values.flatten(0, 2)) for part in self._parts], 1)
        return self._spline_basis.mT @ by_row.unflatten(0, (-1, n_components)).transpose(0, 1)

    def in_weights(self, step: Tensor) -> Tensor:
        """Undo the whitening, to give the change in the flow's own weights."""
        by_head = split_by_head(self._heads, self._spline_whitener @ step)
        pairs = zip(self._parts, by_head, strict=True)
        return torch.cat([part.in_weights(own) for part, own in pairs], -1)
