"""Lattices, rings and interacting particles, with exact answers."""

from functools import partial

import numpy as np
import torch
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy import special

from .exact import Law, midpoints
from .spaces import torus
from .steady_problems import PROBLEMS, Problem, columns

_N_BINS = 512
_ORDERS = np.arange(-40, 41)


def loop_log_z(n, beta):
    """For n angles that add up to whole turns: the log of the mean of exp(beta sum cos)."""
    return n * beta + special.logsumexp(n * np.log(special.ive(_ORDERS, beta)))


def loop_law(n, beta):
    """The law of their mean cosine, and of the square of that number of turns."""
    below, here, above = (loop_log_z(n, beta + step) for step in (-1e-3, 0, 1e-3))
    cosine = Law.moments((above - below) / 2e-3 / n, np.sqrt(above - 2 * here + below) / 1e-3 / n)
    weights = np.exp(beta * (np.cos(midpoints(-np.pi, np.pi, _N_BINS)) - 1))
    total = np.fft.irfft(np.fft.rfft(weights / weights.sum(), n * _N_BINS) ** n)
    turns = np.arange(-min(12, n // 2 - 1), min(12, n // 2 - 1) + 1)
    chances = total[n * (_N_BINS - 1) // 2 + _N_BINS * turns]
    return cosine + Law.weighted(turns**2.0, chances, distributions=False)


def _loop(n_angles, n_terms, beta, phases):
    """``phases`` maps the links, as complex numbers, to the terms."""

    def log_density(x):
        return beta * phases(torch.view_as_complex(x.contiguous())).real.sum(1)

    def observe(x):
        angles = phases(torch.view_as_complex(torch.from_numpy(x).contiguous())).angle().numpy()
        return columns(np.cos(angles).mean(1), np.round(angles.sum(1) / (2 * np.pi)) ** 2)

    return Problem(
        torus(n_angles),
        {"log_density": log_density},
        observe,
        partial(loop_law, n_terms, beta),
        lambda: loop_log_z(n_terms, beta) + n_angles * np.log(2 * np.pi),
    )


def gauge_field(side, beta):
    def plaquettes(links):
        right, up = links.reshape(-1, 2, side, side).unbind(1)
        return (right * up.roll(-1, 1) * (right.roll(-1, 2) * up).conj()).flatten(1)

    return _loop(2 * side**2, side**2, beta, plaquettes)


def ring(n, beta):
    return _loop(n, n, beta, lambda spins: spins.roll(-1, 1) * spins.conj())


def turning_ring(n=16, beta=3.0, speed=2.0):
    """A common rotation leaves the ring's law as it is, but no density is given."""

    def drift(x):
        turned = torch.stack([-x[..., 1], x[..., 0]], -1)
        return beta / 2 * (x.roll(1, 1) + x.roll(-1, 1)) + speed * turned

    still = ring(n, beta)
    return Problem(still.space, {"drift": drift}, still.observe, still.solve)


def four_angles(temperature=0.3):
    def squares(x):
        return (x.sum(1) ** 2).sum(-1)

    line = midpoints(0, 2 * np.pi, 48)
    angles = np.stack(np.meshgrid(0, line, line, line), -1).reshape(-1, 4)
    values = squares(np.stack([np.cos(angles), np.sin(angles)], -1))
    weights = np.exp((values - 4) / 8 / temperature)
    return Problem(
        torus(4),
        {"log_density": lambda x: (squares(x) - 4) / 8 / temperature},
        lambda x: columns(squares(x) / 16),
        lambda: Law.weighted(values / 16, weights, distributions=False),
        lambda: np.log(weights.mean() * (2 * np.pi) ** 4),
    )


def spin_chain(n=32, beta=2.0):
    def bonds(x):
        return (x[:, 1:] * x[:, :-1]).sum(-1)

    cosines = midpoints(-1, 1, 20_000)
    return Problem(
        NFoldManifold(Hypersphere(2), n),
        {"log_density": lambda x: beta * bonds(x).sum(1)},
        bonds,
        lambda: Law.weighted(cosines, np.exp(beta * cosines)) * (n - 1),
        lambda: n * np.log(4 * np.pi) + (n - 1) * np.log(np.sinh(beta) / beta),
    )


def rotation_chain(n=8):
    """Each step from one rotation to the next has the matrix Fisher law."""
    step = PROBLEMS["SO3 Fisher"]()

    def log_density(x):
        steps = (x[:, :-1].mT @ x[:, 1:]).flatten(0, 1)
        return step.arguments["log_density"](steps).reshape(len(x), -1).sum(1)

    return Problem(
        NFoldManifold(SpecialOrthogonal(3), n),
        {"log_density": log_density},
        lambda x: columns(
            *(step.observe(x[:, i].swapaxes(1, 2) @ x[:, i + 1]) for i in range(n - 1))
        ),
        lambda: step.law * (n - 1),
        lambda: (n - 1) * step.log_z() + np.log(16 * np.sqrt(2) * np.pi**2),
    )


def _repulsion(x):
    first, second = torch.triu_indices(x.shape[1], x.shape[1], 1)
    return (2 - 2 * (x @ x.mT)[:, first, second]).clamp(min=0).log().sum(1)


def circular_gas(n=16):
    """The eigenvalues of a random unitary matrix."""
    powers = np.arange(1, n + 5)

    def observe(x):
        z = x[..., 0] + 1j * x[..., 1]
        return columns(*(np.abs((z**k).sum(1)) ** 2 for k in powers))

    return Problem(
        torus(n),
        {"log_density": _repulsion},
        observe,
        lambda: Law.moments(np.minimum(powers, n), np.nan),
        lambda: n * np.log(2 * np.pi) + special.gammaln(n + 1),
    )


def spherical_gas(n=16):
    k = np.arange(n)
    log_norms = np.log(4 * np.pi) + (n - 1) * np.log(2) + special.betaln(k + 1, n - k)
    return Problem(
        NFoldManifold(Hypersphere(2), n),
        {"log_density": _repulsion},
        lambda x: columns((x.sum(1) ** 2).sum(1)),
        lambda: Law.moments(2 * n / (n + 1), np.nan),
        lambda: special.gammaln(n + 1) + log_norms.sum(),
    )


COUPLED = {
    "U(1) 4x4": partial(gauge_field, 4, 2.0),
    "U(1) 8x8": partial(gauge_field, 8, 2.0),
    "U(1) 12x12": partial(gauge_field, 12, 2.0),
    "U(1) 8x8, frozen": partial(gauge_field, 8, 6.0),
    "ring of 32": partial(ring, 32, 3.0),
    "ring of 64, frozen": partial(ring, 64, 8.0),
    "turning ring": turning_ring,
    "four angles": four_angles,
    "32 spins": spin_chain,
    "8 rotations": rotation_chain,
    "gas on S1": circular_gas,
    "gas on S2": spherical_gas,
}
