"""The loss: the weak form of the equation, anchored by whatever else is known of the law."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._weak_form.evaluation import Evaluation
from geomstats_wanpf._weak_form.test_functions.basis import Basis


@dataclass
class Residuals:
    """The loss at one batch, and what a step needs to lower it."""

    #: (S, D, K, m, M): the features at each point, centred and whitened.
    features: Tensor
    #: (S, 2, M): the whitened residuals of the batch's two halves.
    means: Tensor
    #: (S, D, K, m): p / q - 1, if the law p has a known density.
    ratios: Tensor | None
    #: The weight of `divergence` in the loss.
    ratio_weight: float
    #: The mean square of the ratios. Near the law, it is twice the Kullback-Leibler divergence.
    divergence: float

    @property
    def loss(self) -> float:
        """The halves are independent, so their product has no noise in it, on average."""
        weak = float((self.means[:, 0] * self.means[:, 1]).sum(1).mean())
        return weak + self.ratio_weight * self.divergence

    @property
    def noise(self) -> float:
        """The standard error of a typical residual."""
        return math.sqrt(float(self.means.diff(dim=1).square().mean()) / 4)

    @property
    def noise_power(self) -> float:
        """The squared length of the residuals' noise."""
        return self.means.shape[2] * self.noise**2


class WeakLoss:
    """The weak adversarial loss of a flow q, whose target is the law p.

    For a vector f of test functions there are two vectors of residuals at each node:

        r = E_q[L f] - d/dt E_q[f],     which is zero if q solves the equation;
        a = E_q[f] - E_p[f],            where E_p comes from density ratios or reference particles.

    Let A, B and C be the covariances under q of L f - df/dt with itself, of f with it, and of f
    with itself. A and C have a ridge on their diagonals. The loss is the mean over the nodes of

        r' A^-1 r  +  anchor (e' (C - B A^-1 B')^-1 e  +  ratio_weight E_q[(p / q - 1)^2]),

    where e = a - B A^-1 r.

    The first term is the maximum over c of (c . r)^2 / c'Ac, so it is the payoff of the best linear
    combination that an adversary could form. It is also the objective of the generalised method of
    moments (Hansen 1982). The second term holds only that part of each f which the L f cannot
    explain. So reference particles, and their noise, matter only where the equation relaxes slowly.
    One Cholesky factor of the joint covariance whitens r and e together.

    The last term needs the density of p, and is dropped if that is unknown. In time, B is taken as
    zero. Where there is no weak form, r is empty and the anchor is 1. Over a box of conditions, the
    term in e of reference particles is multiplied by `box_anchor_factor`. The covariances are
    measured once, on the evaluation that the loss is built from.
    """

    #: Added to the correlations before whitening, so that near-repeats of a function do not count.
    ridge: float = 0.03
    #: The same, where the L f serve as control variates for the reference particles' means.
    control_ridge: float = 3e-4
    #: A feature with less than this share of the greatest variance in its block is constant.
    least_variance_share: float = 1e-10
    #: The weight of the density ratios, beside that of the means.
    ratio_weight: float = 0.5
    #: Multiplies the anchor to reference particles over a box of conditions. Their noise differs
    #: from node to node, and would bend the slopes in the conditions.
    box_anchor_factor: float = 0.15
    #: Reference particles are evaluated in chunks of about this many coordinates in all, ...
    chunk_entries: int = 2**20
    #: ... with at least this many particles, ...
    min_chunk_points: int = 256
    #: ... and at most this many.
    max_chunk_points: int = 4096

    def __init__(
        self,
        equation: Equation,
        basis: Basis,
        evaluation: Evaluation,
        references: list[ChainSample] | None,
        anchor: float,
    ) -> None:
        self._equation = equation
        self._basis = basis
        has_weak_form = evaluation.operator is not None
        self._anchor = anchor if has_weak_form else 1.0

        covariance = torch.cat(
            [_covariance(basis.select(nodes), chunk) for nodes, chunk in evaluation.chunks()]
        )
        n_weak = covariance.shape[1] // 2 if has_weak_form else 0
        #: The features that belong to r, and those that belong to a.
        self._weak = slice(0, n_weak)
        self._anchored = slice(n_weak, None)
        if equation.box.has_time:
            # Reference particles know no df/dt, so the residual cannot correct their means.
            covariance[:, self._weak, self._anchored] = 0
            covariance[:, self._anchored, self._weak] = 0
        scale = self._inverse_deviations(covariance, n_blocks=2 if has_weak_form else 1)
        correlation = covariance * scale[:, None] * scale[..., None]
        root = torch.linalg.cholesky(correlation + self.ridge * eye(scale.shape[1], scale))
        self._whitener = torch.linalg.solve_triangular(root, scale.diag_embed(), upper=False)

        weight = self._anchor
        if references is not None and len(equation.box) > 0 and has_weak_form:
            weight *= self.box_anchor_factor
        self._whitener[:, self._anchored] *= math.sqrt(weight)

        #: The whitened means (S, 1, M) that the flow should have. Ratios subtract their own.
        self._goal = scale.new_zeros(())
        if references is not None:
            at = equation.box.from_unit(evaluation.batch.unit.mean(1))
            means = torch.stack(
                [self._reference_means(node, part, at) for node, part in enumerate(references)]
            )
            controlled = self._controlled(means, covariance, correlation, scale)
            self._goal = (self._whitener[..., self._anchored] @ controlled).mT

    def _inverse_deviations(self, covariance: Tensor, *, n_blocks: int) -> Tensor:
        """One over the deviation (S, M) of each feature, or zero for a constant one."""
        variances = covariance.diagonal(dim1=1, dim2=2).unflatten(1, (n_blocks, -1))
        varies = variances > self.least_variance_share * variances.amax(-1, keepdim=True)
        return torch.where(varies, variances.clamp(min=1e-300).rsqrt(), 0.0).flatten(1)

    def _reference_means(self, node: int, particles: ChainSample, at: Tensor) -> Tensor:
        """The features' means (M,) over the reference particles of one node."""
        equation = self._equation
        basis = self._basis.select(slice(node, node + 1))
        n_points = min(self.max_chunk_points, self.chunk_entries // particles.x.shape[1])
        n_points = max(self.min_chunk_points, n_points)
        totals = []
        chunks = zip(particles.x.split(n_points), particles.weights.split(n_points), strict=True)
        for x, weights in chunks:
            if not equation.has_weak_form:
                blocks = [basis.values(x[None])]
            elif equation.box.has_time:
                # Here B is zero, so the first block only holds the place of L f.
                values = basis.values(x[None])
                blocks = [values, values]
            else:
                values, generated = basis(equation.operator(x[None], at[node, None]))
                blocks = [generated, values]
            totals.append(torch.cat([weights.to(block) @ block[0] for block in blocks]).double())
        return torch.stack(totals).sum(0)

    def _controlled(
        self, means: Tensor, covariance: Tensor, correlation: Tensor, scale: Tensor
    ) -> Tensor:
        """Correct the reference particles' means of f to E[f] - B A^-1 E[L f], as columns.

        Their L f would average to zero but for noise and bias, so it serves as a control variate.
        """
        weak = self._weak
        anchored = self._anchored
        among_controls = correlation[:, weak, weak] + self.control_ridge * eye(weak.stop, scale)
        coefficients = torch.linalg.solve(among_controls, (scale * means)[:, weak, None])
        excess = (covariance[:, anchored, weak] * scale[:, None, weak]) @ coefficients
        return means[:, anchored, None] - excess

    def means(self, evaluation: Evaluation) -> Tensor:
        """The whitened residuals (S, 2, M) of the two halves, for a law with no known density."""
        residuals = []
        for nodes, chunk in evaluation.chunks():
            batch = chunk.batch
            blocks = chunk.blocks_of(self._basis.select(nodes))
            means = [batch.by_half(batch.masses, block) for block in blocks]
            if batch.mass_rates is not None:
                # This part of d/dt E[f] comes from mass that passes between the paths.
                means[0] -= batch.by_half(batch.mass_rates, blocks[1])
            residuals.append(torch.cat(means, -1))
        return torch.cat(residuals) @ self._whitener.mT - self._goal

    def __call__(self, evaluation: Evaluation) -> Residuals:
        batch = evaluation.batch
        n_features = self._whitener.shape[1]
        whitened = batch.x.new_empty((*batch.masses.shape, n_features), dtype=torch.float32)
        means = []
        for nodes, chunk in evaluation.chunks():
            whitener = self._whitener[nodes].mT
            features = chunk.features(self._basis.select(nodes))
            centred = chunk.batch.centred(features)
            means.append(chunk.residuals(features, centred) @ whitener)
            whitened[nodes].flatten(1, 3).copy_(centred.flatten(1, 3) @ whitener.to(features))
        divergence = 0.0
        if evaluation.ratios is not None:
            divergence = float((batch.masses * evaluation.ratios.square()).sum()) / len(batch.x)
        return Residuals(
            features=whitened,
            means=torch.cat(means) - self._goal,
            ratios=evaluation.ratios,
            ratio_weight=self.ratio_weight * self._anchor,
            divergence=divergence,
        )


def _covariance(basis: Basis, evaluation: Evaluation) -> Tensor:
    """The covariance (S, M, M) of the features under the flow."""
    batch = evaluation.batch
    rows = batch.along_paths(batch.centred(evaluation.features(basis)))
    return (rows.mT @ rows).double()
