"""The uniform law: exact where the geometry knows it, and by long walks elsewhere."""

from torch import Tensor

from .._errors import UnsupportedSpaceError
from .._geometry.geometry import Geometry
from .._random import Random
from .hamiltonian import Chains, flat_target

_N_EXPLORERS = 1024


def uniform_points(geometry: Geometry, n: int, random: Random) -> Tensor:
    """Draw ``n`` points from the volume measure."""
    if geometry.log_volume is not None:
        return geometry.seeds(n, random)
    chains = Chains(geometry, flat_target, geometry.seeds(_N_EXPLORERS, random), random)
    n_leaps = _explore(chains)
    chains = chains.select(random.permutation(max(n, _N_EXPLORERS))[:n] % _N_EXPLORERS)
    for _ in range(4):
        chains.move(n_leaps)
    return chains.x


def _explore(chains: Chains) -> int:
    """Walk ever further until the walkers stop spreading; return a length that mixes them."""
    for _ in range(6):
        chains.tune(chains.move(1))
    n_calm = 0
    for n_leaps in (2, 4, 8, 16, 32, 64, 128):
        mean, variance = chains.x.mean(0), chains.x.var(0).sum()
        for _ in range(4):
            chains.tune(chains.move(n_leaps))
        moved = (chains.x.mean(0) - mean).square().sum() / variance
        calm = abs(chains.x.var(0).sum() / variance - 1) < 0.1 and moved < 0.01
        n_calm = n_calm + 1 if calm else 0
        if n_calm == 2:
            return chains.leaps_to_cross(None, n_leaps)
        if not variance.sqrt() < 1e4 * chains.geometry.length:
            break
    if n_calm:
        return chains.leaps_to_cross(None, n_leaps)
    raise UnsupportedSpaceError(
        f"{chains.geometry!r} does not look compact: walkers on it had spread over "
        f"{float(chains.x.var(0).sum().sqrt()):.3g} and were still spreading. Only closed, bounded "
        "manifolds are supported; if it is bounded, rescale it to be less elongated."
    )
