"""Ways to write one law."""

from functools import partial

import numpy as np
import torch
from scipy import stats

from .helpers import S2

MU = np.array([0.5, -1.0, 2.0])
KAPPA = float(np.linalg.norm(MU))
DOUBLE, SINGLE = torch.tensor(MU), torch.tensor(MU, dtype=torch.float32)


def layer(dtype):
    module = torch.nn.Linear(3, 1, dtype=dtype)
    module.weight.data[0] = DOUBLE
    return module


def tilt(x, direction=DOUBLE):
    return x @ direction


class Tilt:
    def __call__(self, x):
        return np.dot(x, MU)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x @ DOUBLE

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, cotangent):
        return cotangent[:, None] * DOUBLE


def branching(x):
    if x[0] > 0:
        return torch.dot(x, DOUBLE)
    return (x * DOUBLE).sum()


# Each is mu . x on the sphere, up to a constant; True marks a numerical derivative.
STYLES = {
    "float64 tensor": (lambda x: x @ DOUBLE, False),
    "float32 tensor": (lambda x: x @ SINGLE, False),
    "cast to float32": (lambda x: x.float() @ SINGLE, False),
    "array on the right": (lambda x: x @ MU, False),
    "array on the left": (lambda x: (MU * x).sum(-1), False),
    "float32 module": (layer(torch.float32), False),
    "float64 module": (layer(torch.float64), False),
    "distribution": (torch.distributions.MultivariateNormal(SINGLE, torch.eye(3)).log_prob, False),
    "in place": (lambda x: x.mul_(DOUBLE).sum(1), False),
    "partial": (partial(tilt, direction=SINGLE), False),
    "cdist": (lambda x: -torch.cdist(x, DOUBLE[None])[:, 0].square() / 2, False),
    "custom autograd": (Once.apply, False),
    "squeezing": (lambda x: (x.squeeze() * DOUBLE).sum(1), False),
    "one point": (lambda x: 0.5 * x[0] - x[1] + 2 * x[2], False),
    "one point, float32": (lambda x: torch.dot(x, SINGLE), False),
    "one point, branching": (branching, False),
    "one point, numpy": (lambda x: float(np.dot(x, MU)), True),
    "callable object": (Tilt(), True),
    "numpy": (lambda x: np.einsum("ni,i->n", x, MU), True),
    "numpy method": (lambda x: x.dot(MU), True),
    "scipy": (stats.multivariate_normal(MU).logpdf, True),
    "scipy on the sphere": (stats.vonmises_fisher(MU / KAPPA, KAPPA).logpdf, True),
    "geomstats": (lambda x: KAPPA * np.cos(S2.metric.dist(x, MU / KAPPA)), True),
    "to numpy": (lambda x: x.numpy() @ MU, True),
    "detached": (lambda x: x.detach() @ DOUBLE, True),
    "partly detached": (lambda x: x @ DOUBLE / 2 + x.detach() @ DOUBLE / 2, True),
    "items": (lambda x: torch.tensor([(p @ DOUBLE).item() for p in x]), True),
}
