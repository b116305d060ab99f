"""Single Markov chains with NumPy gradients and their own tuning. Each yields batches for ever."""

import logging
from dataclasses import dataclass

import geosss
import mici
import numpy as np
from scipy import special

from .steady_problems import GEOSSS_BINGHAM, unit_vectors, well

logging.getLogger("mici").setLevel(logging.ERROR)
_UPPER, _N_WARMING = np.triu_indices(3), 100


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


def constrained_hmc(target, seed):
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda x: -target.log_prob(x),
        target.constraint or (lambda x: np.array([x @ x - 1])),
        grad_neg_log_dens=lambda x: -target.gradient(x),
        jacob_constr=target.jacobian or (lambda x: 2 * x[None]),
    )
    integrator = mici.integrators.ConstrainedLeapfrogIntegrator(system)
    sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, np.random.default_rng(seed))
    states, n_warming = [target.start], _N_WARMING
    while True:
        outputs = sampler.sample_chains(n_warming, 50, states, display_progress=False, n_process=1)
        states, n_warming = outputs.final_states, 0
        yield np.asarray(outputs.traces["pos"][0])


def spherical(kind, target, seed):
    sampler = kind(target, target.start, seed)
    yield sampler.sample(100, _N_WARMING)
    while True:
        yield sampler.sample(501)[1:]


GEOSSS = (
    geosss.ShrinkageSphericalSliceSampler,
    geosss.RejectionSphericalSliceSampler,
    geosss.SphericalHMC,
)
