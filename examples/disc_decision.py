"""A decision on a disc: evidence drifts from the centre until it meets the rim.

The strength of the evidence and the radius are recovered from the times of simulated trials, and
from the side on which each one ended.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean

from geomstats_wanpf import FirstPassage, Training, simulate

from . import compare, save

TRUTH = {"strength": 1.2, "radius": 1.7}
RANGES = {"strength": (0.6, 2.0), "radius": (1.3, 2.2)}


def drift(x, strength):
    return torch.stack([strength, 0 * strength], 1)


def rim(side):
    """The outside of the disc, on the right or on the left."""
    return lambda x, radius: torch.minimum(x.norm(dim=1) - radius, side * x[:, 0])


EQUATION = {"initial": [0.0, 0.0], "drift": drift, "absorbing": {"right": rim(1), "left": rim(-1)}}


def likeliest(passage, times, names):
    """Maximise the likelihood. Return the parameters and their standard errors."""
    low, high = torch.tensor(list(RANGES.values()), dtype=torch.float64).T

    def cost(values):
        return -passage.log_prob(
            times, names, parameters=dict(zip(RANGES, values, strict=True))
        ).sum()

    free = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([free], max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        value = cost(low.lerp(high, free.sigmoid()))
        value.backward()
        return value

    optimiser.step(closure)
    best = low.lerp(high, free.detach().sigmoid())
    each = best.expand(len(times), 2).clone().requires_grad_()
    scores = torch.autograd.grad(cost(each.T), each)[0]
    return best.numpy(), torch.linalg.inv(scores.T @ scores).diagonal().sqrt().numpy()


def main(folder="figures", n_trials=2000):
    plane = Euclidean(2)
    trials = simulate(
        plane, times=[30.0], n_paths=n_trials, parameters=TRUTH, random_state=1, **EQUATION
    )
    coarse = Training(tolerance=0.03, pilot_effort=0.5)
    passage = FirstPassage(plane, parameters=RANGES, training=coarse, random_state=0, **EQUATION)
    best, errors = likeliest(passage.fit(), trials.times, trials.names)
    print("Standard errors:", errors.round(3))

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    t = np.linspace(0.02, 5, 200)
    fitted = dict(zip(RANGES, best, strict=True))
    for name, colour in (("right", "C0"), ("left", "C1")):
        own = trials.names == name
        left.plot(*np.asarray(trials.paths)[own, 0].T, ".", color=colour, alpha=0.15)
        counts, edges = np.histogram(np.asarray(trials.times)[own], 40, (0, 5))
        right.stairs(counts / n_trials / edges[1], edges, color=colour, fill=True, alpha=0.3)
        right.plot(t, np.exp(passage.log_prob(t, name, parameters=fitted)), colour, label=name)
    left.set(aspect="equal", title="Where the trials ended")
    right.set(xlabel="time", ylabel="density", title="Their times, and the fitted law")
    right.legend(frameon=False)
    save(left, folder, "disc_decision.png")
    return compare(list(TRUTH), best, list(TRUTH.values()), "true")


if __name__ == "__main__":
    main()
