"""The Markov chain peers, given hand-written NumPy gradients and their own adaptive tuning."""

import logging
from dataclasses import dataclass

import geosss
import mici
import numpy as np
from scipy import fft, special

from .steady_problems import GEOSSS_BINGHAM, unit_vectors, well
from .tools import timed

logging.getLogger("mici").setLevel(logging.ERROR)
_UPPER = np.triu_indices(3)


@dataclass
class Target:
    """A density of one flat point. With no constraint, it is on the unit sphere."""

    log_prob: object
    gradient: object
    start: np.ndarray
    constraint: object = None
    jacobian: object = None


def linear(mu, start=None, **constraint):
    start = unit_vectors(1, len(mu), 5)[0] if start is None else start
    return Target(lambda x: x @ mu, lambda x: mu, start, **constraint)


def five_modes():
    poles, logs = 100 * unit_vectors(5, 10, 0), np.log([0.4, 0.25, 0.2, 0.1, 0.05])
    return Target(
        lambda x: np.logaddexp.reduce(poles @ x + logs),
        lambda x: special.softmax(poles @ x + logs) @ poles,
        unit_vectors(1, 10, 5)[0],
    )


def orthogonality_jacobian(x):
    half = np.einsum("ja,ib->abji", x.reshape(3, 3), np.eye(3))
    return (half + half.transpose(1, 0, 2, 3))[_UPPER].reshape(6, 9)


_AXES = np.array([3.0, 2.0, 1.0])
TARGETS = {
    "S9 k=10": linear(10 * np.eye(10)[0]),
    "S9 Bingham": Target(
        lambda x: GEOSSS_BINGHAM @ x**2, lambda x: 2 * GEOSSS_BINGHAM * x, np.eye(10)[9]
    ),
    "five modes": five_modes(),
    "tilted well": Target(
        lambda x: -8 * well(x[None], 0.1)[0],
        lambda x: -8 * np.array([16 * x[0] * (x[0] ** 2 - 1) - 0.1, 0, 4 * x[2]]),
        np.eye(3)[0],
    ),
    "ellipsoid": linear(
        np.zeros(3),
        np.array([3.0, 0, 0]),
        constraint=lambda x: np.array([((x / _AXES) ** 2).sum() - 1]),
        jacobian=lambda x: (2 * x / _AXES**2)[None],
    ),
    "SO3 Fisher": linear(
        np.diag([5.0, 2, 1]).ravel(),
        np.eye(3).ravel(),
        constraint=lambda x: (x.reshape(3, 3).T @ x.reshape(3, 3) - np.eye(3))[_UPPER],
        jacobian=orthogonality_jacobian,
    ),
}


def constrained_hmc(target, n):
    outputs = mici.sample_constrained_hmc_chains(
        n // 5,
        n,
        [target.start],
        neg_log_dens=lambda x: -target.log_prob(x),
        grad_neg_log_dens=lambda x: -target.gradient(x),
        constr=target.constraint or (lambda x: np.array([x @ x - 1])),
        jacob_constr=target.jacobian or (lambda x: 2 * x[None]),
        seed=0,
        display_progress=False,
        n_process=1,
    )
    return np.asarray(outputs.traces["pos"][0])


def spherical(kind):
    return lambda target, n: kind(target, target.start, 0).sample(n, n // 5)


SPHERES_ONLY = {
    "geosss slice": spherical(geosss.ShrinkageSphericalSliceSampler),
    "geosss rejection": spherical(geosss.RejectionSphericalSliceSampler),
    "geosss HMC": spherical(geosss.SphericalHMC),
}


def autocorrelation_time(series):
    """Geyer's initial positive sequence estimate."""
    centred, n = series - series.mean(), len(series)
    if not centred.any():
        return np.inf
    correlation = fft.irfft(np.abs(fft.rfft(centred, 2 * n)) ** 2)[: n // 2 * 2]
    pairs = (correlation / correlation[0]).reshape(-1, 2).sum(1)
    return max(2 * pairs[: np.argmax(np.r_[pairs, 0] <= 0)].sum() - 1, 0.05)


def effective_rates(name, problem, seconds):
    """Effective draws a second for each peer's worst observable; 0 if its chain is stuck."""
    target = TARGETS[name]
    peers = {"mici": constrained_hmc, **({} if target.constraint else SPHERES_ONLY)}
    rates = {}
    for peer, run in peers.items():
        trial = timed(run, target, 100)[1]
        chain, elapsed = timed(run, target, max(200, int(100 * seconds / trial)))
        values = problem.observe(chain.reshape(-1, *problem.space.shape))
        effective = len(values) / max(autocorrelation_time(column) for column in values.T)
        stuck = effective < 10 or problem.law.error(values) > 5 / effective**0.5
        # The warm-up is not charged: a long run would make it negligible.
        rates[peer] = 0.0 if stuck else effective / (elapsed / 1.2)
    return rates
