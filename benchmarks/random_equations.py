"""Equations drawn at random as papers print them, each with the drift that keeps a known law."""

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.information_geometry.categorical import CategoricalDistributions

from . import known_laws as laws
from .random_problems import RandomProblem, between, direction, directions, mixed, root, score


def _calculus(rng):
    return str(rng.choice(["ito", "stratonovich"]))


def _wells(rng, dim):
    def part():
        return laws.Affine(laws.Normal(dim), 1.3 * direction(rng, dim), root(rng, dim, 1.4))

    return mixed(rng, part, (1, 2))


def multiplicative(rng):
    """B = diag(s) M, where each log s_i is a wave. Each coordinate has its own unit."""
    dim, calculus = int(rng.integers(1, 4)), _calculus(rng)
    units = between(rng, 1e-6, 1e3) * between(rng, 0.1, 10, dim)
    law = laws.Affine(_wells(rng, dim), units * rng.normal(size=dim), np.diag(units))
    mixing = torch.tensor(between(rng, 1e-2, 1e4) * units[:, None] * root(rng, dim, 1.5))
    waves = torch.tensor(rng.normal(size=(dim, dim)) / units)
    depths = torch.tensor(rng.uniform(0.1, 0.5, dim))

    def noise(x):
        return (depths * (x @ waves.T).sin()).exp()[..., None] * mixing

    def drift(x):
        tensor = noise(x) @ noise(x).mT
        slopes = (depths * (x @ waves.T).cos())[..., None] * waves
        terms = (slopes.diagonal(dim1=1, dim2=2) + score(law, x))[:, None]
        return (tensor * (terms + slopes * (calculus == "ito"))).sum(2) / 2

    return RandomProblem(
        Euclidean(dim), {"drift": drift, "noise": noise, "calculus": calculus}, law
    )


def uneven_sphere(rng):
    """B = s(x) I, which the package projects on the sphere."""
    calculus, law = _calculus(rng), directions(rng, 3, (1, 2), (1, 8))
    tilt, sigma = torch.tensor(rng.uniform(0.2, 0.7) * direction(rng, 3)), between(rng, 0.1, 10)

    def strength(x):
        return sigma * (x @ tilt).exp()[:, None]

    def drift(x):
        return strength(x) ** 2 * (score(law, x) + tilt * (1 + (calculus == "ito"))) / 2

    def noise(x):
        return torch.diag_embed(strength(x).expand_as(x))

    return RandomProblem(
        Hypersphere(2), {"drift": drift, "noise": noise, "calculus": calculus}, law
    )


def inertial(rng):
    """Noise on the velocities alone, with a friction that depends on the position."""
    dim = int(rng.integers(1, 3))
    positions = _wells(rng, dim)
    friction, wave = between(rng, 0.3, 3), torch.tensor(rng.normal(size=(dim, 1)))

    def frictions(z):
        return friction * (1 + (z[:, :dim] @ wave).sin() / 2)

    def drift(z):
        return torch.cat([z[:, dim:], score(positions, z[:, :dim]) - frictions(z) * z[:, dim:]], 1)

    def noise(z):
        return (2 * frictions(z)).sqrt()[..., None] * torch.eye(2 * dim).to(z)[:, dim:]

    arguments = {"drift": drift, "noise": noise, "calculus": _calculus(rng)}
    return RandomProblem(Euclidean(2 * dim), arguments, laws.WithVelocities(positions, dim))


def alleles(rng):
    """Wright and Fisher's diffusion for two or three alleles. Its noise vanishes at the edges."""
    n, rate = int(rng.integers(2, 4)), between(rng, 1e-3, 1e3)
    alpha = between(rng, 0.6, 20, n)

    def noise(x):
        return rate**0.5 * (torch.diag_embed(x.sqrt()) - x[:, :, None] * x.sqrt()[:, None])

    def drift(x):
        return rate * (torch.tensor(alpha) - alpha.sum() * x) / 2

    arguments = {"drift": drift, "noise": noise, "calculus": "ito"}
    return RandomProblem(CategoricalDistributions(n - 1), arguments, laws.Dirichlet(alpha))


def reflected(rng):
    """A Gaussian law that a wall cuts off, under noise that has other axes than the law."""
    dim = int(rng.integers(1, 4))
    matrix, level = between(rng, 1e-3, 1e3) * root(rng, dim, 2), rng.uniform(-1, 1.5)
    whole = laws.Affine(laws.Normal(dim), np.zeros(dim), matrix)
    noise = torch.tensor(between(rng, 0.1, 10) * matrix @ root(rng, dim, 1.5))
    arguments = {
        "drift": lambda x: score(whole, x) @ noise @ noise.T / 2,
        "noise": noise.numpy(),
        "reflecting": lambda x: level - whole.inverse(x)[0][:, 0],
    }
    law = laws.Affine(laws.CutNormal(dim, level), np.zeros(dim), matrix)
    return RandomProblem(Euclidean(dim), arguments, law)


EQUATIONS = {
    "multiplicative noise": multiplicative,
    "uneven noise on the sphere": uneven_sphere,
    "inertia": inertial,
    "alleles": alleles,
    "reflecting walls": reflected,
}
