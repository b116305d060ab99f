"""The Markov chain of hops between wells: its steady weights, and its rates at any scale."""

from __future__ import annotations

from dataclasses import dataclass

import mpmath
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from geomstats_wanpf._montecarlo.rare.cell_chain import stationary


def closed_classes(is_linked: Tensor) -> list[list[int]]:
    """The sets of wells that no link (K, K) leads out of. There are none if all are joined."""
    count, labels = connected_components(is_linked.cpu().numpy(), connection="strong")
    members = [torch.as_tensor(labels == label, device=is_linked.device) for label in range(count)]
    closed = [own for own in members if not is_linked[own][:, ~own].any()]
    return [own.nonzero()[:, 0].tolist() for own in closed] if count > 1 else []


@dataclass(frozen=True)
class Hopping:
    """A function u of the wells evolves as M du/dt = (F - diag(F 1)) u.

    Both tables are (1 + S, K, K). The first row is the estimate, and the others scatter around it
    as its error does. The diagonal of F is ignored.
    """

    fluxes: Tensor
    masses: Tensor

    def weights(self) -> Tensor:
        """The steady weights (1 + S, K)."""
        return stationary(self.fluxes / self.masses.sum(2, keepdim=True))

    def _eigenpairs(self, row: int, *, spare_digits: int = 30) -> tuple[Tensor, Tensor]:
        """Rates can differ by more than float64 resolves, so they are found with more digits."""
        fluxes = self.fluxes[row].clone().fill_diagonal_(0.0)
        sizes = torch.cat([fluxes[fluxes > 0], self.masses[row].diagonal()]).log10()
        context = mpmath.MPContext()
        context.dps = spare_digits + 2 * int(sizes.max() - sizes.min())
        motion = -context.matrix(fluxes.tolist())
        for well in range(len(fluxes)):
            motion[well, well] = -context.fsum(motion[well, :])
        rates, modes = context.eig(context.matrix(self.masses[row].tolist()) ** -1 * motion)
        # The least is the zero of the steady law.
        order = sorted(range(len(rates)), key=lambda index: abs(rates[index]))[1:]
        order.sort(key=lambda index: (float(rates[index].real), -float(rates[index].imag)))
        table = [[complex(z) for z in (rates[index], *modes[:, index])] for index in order]
        found = torch.tensor(table, dtype=torch.complex128, device=fluxes.device)
        return found[:, 0], found[:, 1:].T

    def spectrum(self, *, n_rows: int = 16) -> tuple[Tensor, Tensor, Tensor]:
        """The K - 1 rates, slowest first; their errors; and their modes (K, K - 1).

        Each mode has unit variance under the weights.
        """
        rates, modes = self._eigenpairs(0)
        others = [self._eigenpairs(row)[0] for row in range(1, min(len(self.fluxes), 1 + n_rows))]
        errors = (torch.stack(others) - rates).abs().square().mean(0).sqrt()
        return rates, errors, modes / (self.weights()[0] @ modes.abs().square()).sqrt()
