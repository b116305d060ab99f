"""Finding the moves of the unknowns that the data cannot see, and ruling them out."""

from __future__ import annotations

from dataclasses import dataclass

import scipy.linalg
import torch
from scipy import stats
from torch import Tensor

from geomstats_wanpf._data.inference.moments import Weighting, concentration
from geomstats_wanpf._data.inference.solving import Linearised, MomentSolver
from geomstats_wanpf._data.inference.unknowns import Unknowns


@dataclass
class Unseen:
    """What has been ruled out. The masks are over the entries of the unknowns."""

    #: The entries of arrays that some move within one array changes, with no effect at all.
    redundant: Tensor
    #: The entries that any other unseen move changes.
    undetermined: Tensor
    #: Those of them that are held at their first guess.
    held: Tensor
    #: Whether one of the moves only changes the scale of time.
    is_time_scale: bool


class Identification:
    """Tests the rank of the Jacobian, numerically and then against its sampling noise."""

    #: A move is seen if the chance of so large an effect from noise alone is under this.
    significance: float = 1e-3
    #: It stops at functions whose effects have this typical leverage. A few observations make
    #: those, and their sums are far from normal.
    max_concentration: float = 0.08
    #: It needs no such test if its squared effect is this many times the mean of the noise's.
    clear_ratio: float = 25.0
    #: An entry takes part in a move if it has this share of it: for an exact one, and a noisy one.
    exact_share: float = 1e-3
    noisy_share: float = 0.15

    def __init__(self, solver: MomentSolver, unknowns: Unknowns, level: int) -> None:
        self._solver = solver
        self._unknowns = unknowns
        self._level = level
        self._scales = solver.jacobian.scales(solver.weighting.at(level), solver.moments.n)
        #: (p,): the derivative of the speed by which the equation has been divided.
        clocks = [solver.moments.clock(solver.theta + move) for move in solver.steps.diag()]
        change = solver.theta.new_tensor(clocks) - solver.moments.clock(solver.theta)
        self._clock_slopes = change / solver.steps

    def restrict(self) -> Unseen:
        """Leave the solver free only in what is seen, and move the rest back to the first guess."""
        model = self._solver.linearised(self._level)
        scales = self._scales[:, None]
        redundant = self._redundant_moves()
        exact = _beyond(scales * model.idle, scales * redundant)
        noisy = _orthonormal(scales * self._noisy_moves(model))
        unseen = torch.cat([exact, noisy], 1)
        undetermined = (exact.norm(dim=1) > self.exact_share) | (
            noisy.norm(dim=1) > self.noisy_share
        )
        speeds = self._clock_slopes / self._scales
        is_time_scale = bool((speeds @ exact).norm() > self.exact_share * speeds.norm())
        # The unknowns of the noise are the first to be held, since they set the unit of time.
        held = _pivots(unseen, preferred=(speeds != 0) & undetermined & is_time_scale)
        self._hold(redundant, held, torch.cat([redundant, unseen / scales], 1))
        is_redundant = redundant.norm(dim=1) > self.exact_share
        return Unseen(is_redundant, undetermined | held, held, is_time_scale)

    def _hold(self, redundant: Tensor, held: Tensor, moves: Tensor) -> None:
        """Fix the redundant combinations and the held entries, at the guess, by unseen moves."""
        solver = self._solver
        fixed = torch.cat([redundant, torch.eye(len(held)).to(redundant)[:, held]], 1)
        if not fixed.numel():
            return
        gap = fixed.T @ (self._unknowns.guess - solver.theta)
        solver.free = torch.linalg.qr(fixed, mode="complete")[0][:, fixed.shape[1] :]
        theta = solver.theta + moves @ torch.linalg.pinv(fixed.T @ moves) @ gap
        rows = solver.rows_if_allowed(theta)
        if held.any():
            solver.move_to(self._unknowns.guess if rows is None else theta, rows)
        elif rows is not None and (rows - solver.rows).norm() < self.exact_share * rows.norm():
            # A move along a curve, such as a circle of one direction, cannot be undone so.
            solver.move_to(theta, rows)

    def _redundant_moves(self) -> Tensor:
        """Orthonormal moves (p, d) within single arrays that change no observation's functions.

        The antisymmetric part of a quadratic form is one, and so is its trace on a sphere.
        """
        solver = self._solver
        groups = solver.weighting.at(self._level).T @ solver.jacobian.groups
        effects = groups.flatten(0, 1) / self._scales
        is_candidate = effects.any(0) & (self._clock_slopes == 0)
        moves = [effects.new_zeros(len(self._scales), 0)]
        for name in self._unknowns.shapes:
            own = is_candidate & is_candidate.new_tensor([o == name for o in self._unknowns.owners])
            if own.sum() > 1:
                triangle = torch.linalg.qr(effects[:, own], mode="r")[1]
                _, values, right = torch.linalg.svd(triangle)
                null = right[int((values > solver.moments.resolution * values[0]).sum()) :]
                moves.append(effects.new_zeros(len(own), len(null)).index_put((own,), null.T))
        return _orthonormal(torch.cat(moves, 1) / self._scales[:, None])

    def _noisy_moves(self, model: Linearised) -> Tensor:
        """The moves (p, d) whose effect on the sums is no more than sampling noise explains.

        They are tried from the weakest on, as in the rank test of Kleibergen and Paap (2006).
        """
        noise = self._solver.jacobian.noise(model.weights)
        shares, turn = torch.linalg.eigh(model.axes.T @ noise @ model.axes)
        moves = (model.axes @ turn).flip(1)
        n_doubtful = int((shares * self.clear_ratio > 1).sum())
        for index in range(n_doubtful):
            if self._is_seen(moves[:, index], moves[:, index + 1 :]):
                return moves[:, :index]
        return moves[:, :n_doubtful]

    def _is_seen(self, move: Tensor, others: Tensor) -> bool:
        """Whether, at some level, the move has an effect that the others cannot mimic."""
        solver = self._solver
        moments = solver.moments
        move = move / (move / solver.steps).abs().max()
        effects = moments.slopes(solver.theta, move[None], moments.n_rows)[..., 0]
        weighting = Weighting.of(effects.T @ effects, moments.levels)
        levels = [level for level, rank in enumerate(weighting.ranks) if rank > others.shape[1]]
        for level in levels:
            weights = weighting.at(level)
            rows = effects @ weights
            is_lumpy = concentration(rows, rows.shape[1]) > self.max_concentration
            if is_lumpy and level not in levels[:2]:
                break
            mimicked = _orthonormal(solver.jacobian.total(weights) @ others)
            sums = rows.sum(0)
            statistic = float((sums - mimicked @ (sums @ mimicked)).square().sum())
            freedom = weights.shape[1] - mimicked.shape[1]
            if stats.chi2.sf(statistic, freedom) < self.significance / len(levels):
                return True
        return False


def _pivots(moves: Tensor, preferred: Tensor) -> Tensor:
    """A mask of d entries that, when held, rule out the moves (p, d): those of a pivoted QR."""
    mask = torch.zeros_like(preferred)
    if moves.numel():
        weighted = ((1 + 1e3 * preferred) * moves.T).cpu().numpy()
        order = scipy.linalg.qr(weighted, mode="r", pivoting=True)[1]
        mask[order[: moves.shape[1]].tolist()] = True
    return mask


def _orthonormal(columns: Tensor, *, least: float = 1e-8) -> Tensor:
    """An orthonormal basis of their span."""
    left, values, _ = torch.linalg.svd(
        torch.nn.functional.normalize(columns, dim=0, eps=1e-300), full_matrices=False
    )
    return left[:, values > least]


def _beyond(columns: Tensor, known: Tensor) -> Tensor:
    """An orthonormal basis of the part of the columns' span that is orthogonal to ``known``."""
    columns = _orthonormal(columns)
    known = _orthonormal(known)
    left, values, _ = torch.linalg.svd(columns - known @ (known.T @ columns), full_matrices=False)
    return left[:, values > 1 / 2]
