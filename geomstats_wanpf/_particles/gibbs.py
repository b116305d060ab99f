"""The pilot for laws whose density is known up to a constant."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from .._calculus import in_chunks
from .._equation import Equation
from .._geometry.geometry import Geometry
from .._random import Random
from .charts import log_mass
from .cloud import Cloud, memory
from .hamiltonian import Chains
from .modes import Partition, largest_leak
from .tempering import scout, temper
from .uniform import uniform_points

_N_SNAPSHOTS = 8
_NEGLIGIBLE = 1e-6


def chain_count(geometry: Geometry, effort: float) -> int:
    """How many chains a pilot runs: fewer where each costs more."""
    size, effort = geometry.size, effort / (2 if geometry.log_volume is None else 1)
    effort /= 2 if any(f.size > 32 and len(f.shape) > 1 for f in geometry.factors) else 1
    base = 8192 if size <= 24 else 4096 if size <= 256 else min(2048, 2**20 // size)
    return max(256, int(base * effort) // 32 * 32)


class GibbsPilot:
    """Tempering finds the modes, importance sampling weighs them, and chains fill them."""

    def __init__(self, equation: Equation, conditions: Tensor, effort: float, random: Random):
        self._equation, self._geometry, self._random = equation, equation.geometry, random
        self._conditions, self._effort = conditions, effort
        self._n_chains = chain_count(self._geometry, effort)
        self._exact_start = self._geometry.log_volume is not None

    def _chains(self, x: Tensor) -> Chains:
        target = partial(self._equation.log_density_and_slope, conditions=self._conditions)
        return Chains(self._geometry, target, x, self._random)

    def tempered(self) -> tuple[Chains, Chains, float, int]:
        """Return uniform chains, tempered ones, log(Z / volume), and the number of stages."""
        start = self._chains(uniform_points(self._geometry, self._n_chains, self._random))
        return start, *temper(start)

    def run(self) -> Cloud:
        if self._equation.is_uniform and self._exact_start:
            n_points = self._n_chains * _N_SNAPSHOTS
            return Cloud.plain(uniform_points(self._geometry, n_points, self._random))
        start, chains, _, n_stages = self.tempered()
        chains, counts = self._find_modes(chains, self._scouts(start))
        labels = self.partition(chains.x)
        n_modes = self.partition.n_modes
        tempered = torch.bincount(labels[: self._n_chains], minlength=n_modes).double()
        chains, labels = self._share_out(chains, labels, tempered)
        points, mixed = self._snapshots(chains, labels)
        cloud = Cloud.plain(points, len(labels))
        cloud.trouble = None if mixed else "mixing"
        if n_modes > 1:
            cloud.labels, cloud.leak = (
                labels.repeat(len(points) // len(labels)),
                largest_leak(counts),
            )
            cloud = self._weighed(cloud, tempered, n_stages)
        return cloud

    def _scouts(self, start: Chains) -> Chains:
        if self._exact_start:
            size = self._geometry.size
            cost = size * (size if self._equation.numerical_derivatives else 1)
            n = min(2**22 * self._effort / cost, 2**13 * 4 ** min(self._geometry.dim, 5))
            pieces = max(1, int(n * size) // 2**18)
            seeds = (
                self._geometry.seeds(int(n) // pieces + 1, self._random) for _ in range(pieces)
            )
            start = start.joined(*map(self._chains, seeds))
        return scout(start)

    def _find_modes(self, chains: Chains, scouts: Chains) -> tuple[Chains, Tensor]:
        # Scouts far below every tempered particle are still falling, and would pass for modes.
        arrived = scouts.log_density > chains.log_density.min() - 5
        scouts = scouts.select(arrived) if arrived.any() else chains
        copies = torch.arange(self._n_chains // 4, device=chains.x.device)
        scouts = scouts.select(copies * len(scouts.x) // len(copies))
        scouts.move(2)
        chains = chains.joined(scouts)
        cells = Partition.around(chains.x, self._geometry.dim, self._random)
        before = cells(chains.x)
        for _ in range(3):
            chains.tune(chains.move(2), before)
        before = cells(chains.x)
        n_leaps = max(3, chains.leaps_to_cross(before, 8))
        for _ in range(6):
            chains.tune(chains.move(n_leaps), before)
        self.partition, counts = cells.merged(before, cells(chains.x))
        return chains, counts

    def _share_out(self, chains: Chains, labels: Tensor, tempered: Tensor) -> tuple[Chains, Tensor]:
        """Give every mode enough chains, from the tempered particles where it has some."""
        shares = (tempered / tempered.sum()).sqrt().clamp(min=0.3 / len(tempered) ** 0.5)
        index = torch.arange(len(labels), device=labels.device)
        chosen = []
        for mode, share in enumerate((shares / shares.sum()).tolist()):
            members = index[(labels == mode) & ((index < self._n_chains) | (tempered[mode] < 16))]
            if len(members):
                count = max(64, round(share * self._n_chains))
                order = self._random.permutation(len(members))
                chosen.append(members[order[torch.arange(count) % len(members)]])
        picks = torch.cat(chosen)
        picks = picks[self._random.permutation(len(picks))]
        return chains.select(picks), labels[picks]

    def _snapshots(self, chains: Chains, labels: Tensor) -> tuple[Tensor, bool]:
        """Run each chain within its mode until it forgets its start, then record it."""

        def stays(x: Tensor) -> Tensor:
            return self.partition(x) == labels

        for _ in range(3):
            chains.tune(chains.move(chains.leaps_to_cross(labels, 16), allowed=stays), labels)
        n_leaps, lag = chains.leaps_to_cross(labels, 48), 1
        while True:
            before, energy = chains.x, chains.log_density
            for _ in range(lag):
                chains.move(n_leaps, allowed=stays)
            sinking = (chains.log_density - energy).mean().abs() > 4 * (
                chains.log_density - energy
            ).std() / math.sqrt(len(energy)) + 1e-12
            mixed = memory(before, chains.x, labels, self._random) < 0.5 and not sinking
            if mixed or lag * n_leaps >= 200 * max(1, self._effort):
                break
            lag *= 2
        snapshots = []
        # Where chains are few, for their cost, each is recorded more often.
        wanted = _N_SNAPSHOTS * (1 if self._geometry.size <= 32 else 2)
        n_snapshots = max(2, min(wanted, 600 // (lag * n_leaps)))
        for _ in range(n_snapshots + 1):
            for _ in range(lag):
                chains.move(n_leaps, allowed=stays)
            snapshots.append(chains.x)
        return torch.cat(snapshots[1:]), mixed

    def log_masses(self, cloud: Cloud, modes: Tensor, n_draws: float) -> tuple[Tensor, Tensor]:
        """Importance-sample the log mass of each mode; ``modes`` holds their partition labels."""
        density = partial(self._equation.log_density, conditions=self._conditions)
        results = []
        for index, mode in enumerate(modes.tolist()):
            points = cloud.points[cloud.labels == index]
            results.append(
                log_mass(
                    self._geometry,
                    lambda x: in_chunks(density, x),
                    points,
                    max(len(points) // 3, int((cloud.labels[: cloud.n_chains] == index).sum())),
                    lambda x, mode=mode: self.partition(x) == mode,  # type: ignore[misc]
                    max(2048, int(n_draws * len(points) / len(cloud.points))),
                    self._random,
                )
            )
        estimates, errors = cloud.points.new_tensor(results).T
        return estimates, errors

    @property
    def n_draws(self) -> float:
        size = self._geometry.size
        return self._effort * min(2**19, 2**23 / size) / (1 if self._exact_start else 4)

    def _weighed(self, cloud: Cloud, tempered: Tensor, n_stages: int) -> Cloud:
        self.modes, cloud.labels = cloud.labels.unique(return_inverse=True)
        tempered = tempered[self.modes]
        estimates, errors = self.log_masses(cloud, self.modes, self.n_draws)
        weights, covariance = _from_logs(estimates, errors.clamp(max=3))
        failed = errors.isinf()
        if tempered.min() >= 16 or failed.any():
            rough = _from_logs((tempered + 0.5).log(), (2 * n_stages / (tempered + 0.5)).sqrt())
            if failed.any() or rough[1].trace() < covariance.trace():
                weights, covariance = rough
                cloud.trouble = "weights" if tempered.min() < 16 else cloud.trouble
        cloud.mode_weights = weights
        keep = weights > _NEGLIGIBLE
        self.modes, kept = self.modes[keep], cloud.restricted(keep)
        kept.weight_covariance = covariance[keep][:, keep]
        kept.leak, kept.trouble = cloud.leak if kept.n_modes > 1 else 0.0, cloud.trouble
        return kept


def _from_logs(log_masses: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Normalise masses with independent relative errors; return weights and their covariance."""
    weights = log_masses.softmax(0)
    sensitivity = (torch.diag(weights) - weights[:, None] * weights) * errors
    return weights, sensitivity @ sensitivity.T
