"""Rare events with exact answers, drawn at random: in random units, axes and dimensions."""

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from scipy import linalg, special, stats

from geomstats_wanpf import FirstPassage, TransientWANPFSampler, WANPFSampler

from .passage_problems import Question, between, mean_time_to_the_right


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _question(ask, *exact):
    return Question(ask, np.hstack(exact), 0.1)


class _DoubleWell:
    """A tilted double well along one hidden axis, whose other coordinates are Gaussian."""

    def __init__(self, rng, barriers):
        self.dim = int(rng.integers(1, 6))
        self.axes = torch.tensor(linalg.qr(rng.normal(size=(self.dim, self.dim)))[0])
        self.length, self.time = _log_uniform(rng, 1e-6, 1e3), _log_uniform(rng, 1e-6, 1e3)
        self.barrier = rng.uniform(*barriers)
        self.tilt = self.barrier * rng.uniform(-0.3, 0.3)
        self.stiffness = torch.tensor(self.barrier * rng.uniform(2, 12, self.dim - 1))

    def hidden(self, x):
        return x @ self.axes / self.length

    def profile(self, s):
        return -self.barrier * (s * s - 1) ** 2 - self.tilt * s

    def equation(self):
        def log_density(x):
            y = self.hidden(x)
            return self.profile(y[:, 0]) - y[:, 1:] ** 2 @ self.stiffness / 2

        sigma = self.length * (2 / self.time) ** 0.5
        return {"space": Euclidean(self.dim), "log_density": log_density, "sigma": sigma}

    def point(self, s):
        return (self.length * s * self.axes[:, 0]).numpy()

    def mean_time(self, start, end):
        s = np.linspace(2 * np.sign(start - end), end, 100_001)
        side = np.sign(end - start)
        return self.time * mean_time_to_the_right(side * s, self.profile(s), 1.0, side * start)


def escape(rng):
    well = _DoubleWell(rng, (2, 20))
    end = rng.uniform(-0.2, 0.8)
    ends = {"absorbing": lambda x: well.hidden(x)[:, 0] - end, "initial": well.point(-1)}

    def ask(**settings):
        return [FirstPassage(**well.equation(), **ends, **settings).fit().mean_time()]

    return _question(ask, well.mean_time(-1, end))


def far_exit(rng):
    """The chance of going over the barrier before falling back."""
    well = _DoubleWell(rng, (2, 25))
    start = rng.uniform(-0.7, -0.2)
    absorbing = {
        "back": lambda x: -0.8 - well.hidden(x)[:, 0],
        "over": lambda x: well.hidden(x)[:, 0] - 0.7,
    }

    def ask(**settings):
        ends = {"absorbing": absorbing, "initial": well.point(start)}
        return [FirstPassage(**well.equation(), **ends, **settings).fit().probability("over")]

    s = np.linspace(-0.8, 0.7, 100_001)
    return _question(ask, between(s, well.profile(s), 1.0, start))


def hops(rng):
    well = _DoubleWell(rng, (14, 50))

    def ask(**settings):
        return [WANPFSampler(**well.equation(), **settings).fit().relaxation_rates()]

    return _question(ask, 1 / well.mean_time(-1, 0.9) + 1 / well.mean_time(1, -0.9))


def rising_barrier(rng):
    """A price with noise in proportion, in either calculus, and a barrier that grows."""
    volatility, growth, height = rng.uniform(0.1, 0.5), rng.uniform(0, 0.3), rng.uniform(0.3, 2)
    calculus = str(rng.choice(["ito", "stratonovich"]))
    end_time = height**2 / volatility**2 / rng.uniform(2, 30)

    def ask(**settings):
        passage = FirstPassage(
            Euclidean(1),
            noise=lambda x: volatility * x[..., None],
            calculus=calculus,
            absorbing=lambda x, t: x[:, 0] - torch.exp(height + growth * t),
            initial=[1.0],
            end_time=end_time,
            **settings,
        )
        return [passage.fit().probability(t=end_time)]

    speed = growth + (calculus == "ito") * volatility**2 / 2
    spread = volatility * end_time**0.5
    direct = stats.norm.sf((height + speed * end_time) / spread)
    mirrored = stats.norm.sf((height - speed * end_time) / spread)
    return _question(ask, direct + np.exp(-2 * speed * height / volatility**2) * mirrored)


def gaussian_tail(rng, deviations=None):
    """A linear drift that turns, in time."""
    dim = int(rng.integers(1, 5))
    matrix = rng.normal(size=(dim, dim)) - np.eye(dim)
    normal, start, t = rng.normal(size=dim), rng.normal(size=dim), rng.uniform(0.3, 2)
    block = linalg.expm(t * np.block([[-matrix, np.eye(dim)], [0 * matrix, matrix.T]]))
    covariance = block[dim:, dim:].T @ block[:dim, dim:]
    deviations = deviations or rng.uniform(3, 7.5)
    cut = normal @ block[dim:, dim:].T @ start + deviations * (normal @ covariance @ normal) ** 0.5

    def ask(**settings):
        drift = lambda x: x @ torch.tensor(matrix.T)  # noqa: E731
        equation = {"drift": drift, "initial": start, "end_time": t}
        sampler = TransientWANPFSampler(Euclidean(dim), **equation, **settings).fit()
        return [sampler.probability(lambda x: x @ torch.tensor(normal) - cut, t=t)]

    return _question(ask, stats.norm.sf(deviations))


def far_cap(rng):
    """A von Mises-Fisher law, far from its mean."""
    dim, height = int(rng.integers(2, 12)), rng.uniform(-0.6, 0.3)
    concentration = rng.uniform(5, 30) / (1 - height)

    def ask(**settings):
        tilt = lambda x: concentration * x[:, 0]  # noqa: E731
        sampler = WANPFSampler(Hypersphere(dim), log_density=tilt, **settings).fit()
        return [sampler.probability(lambda x: height - x[:, 0])]

    z = (np.arange(400_000) + 1 / 2) / 200_000 - 1
    masses = special.softmax(concentration * z + (dim / 2 - 1) * np.log1p(-z * z))
    return _question(ask, masses[z < height].sum())


KINDS = [escape, far_exit, hops, rising_barrier, gaussian_tail, far_cap]


def random_question(seed):
    """Return a name and a question. Consecutive seeds take the kinds in turn."""
    kind = KINDS[seed % len(KINDS)]
    return f"{kind.__name__.replace('_', ' ')}, {seed}", kind(np.random.default_rng(seed))
