"""A decision on a disc: evidence drifts from the centre until it meets the rim.

The strength of the evidence is recovered from the times of simulated trials, and from the side on
which each one ended.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy.optimize import brentq

from geomstats_wanpf import FirstPassage, Training, simulate

from . import compare, save

RADIUS, STRENGTH = 1.7, 1.2
STRENGTHS = (0.6, 2.0)


def drift(x, strength):
    return torch.stack([strength, 0 * strength], 1)


def rim(side):
    """The outside of the disc, on the right or on the left."""
    return lambda x: torch.minimum(x.norm(dim=1) - RADIUS, side * x[:, 0])


EQUATION = {"initial": [0.0, 0.0], "drift": drift, "absorbing": {"right": rim(1), "left": rim(-1)}}


def likeliest(passage, times, names):
    """The strength at which the scores of the trials sum to zero, and its standard error."""

    def scores(strength):
        each = torch.full((len(times),), strength, dtype=torch.float64, requires_grad=True)
        passage.log_prob(times, names, parameters={"strength": each}).sum().backward()
        return each.grad.numpy()

    best = brentq(lambda strength: scores(strength).sum(), *STRENGTHS)
    return best, 1 / np.linalg.norm(scores(best))


def main(folder="figures", n_trials=2000):
    plane = Euclidean(2)
    truth, ranges = {"strength": STRENGTH}, {"strength": STRENGTHS}
    trials = simulate(
        plane, times=[30.0], n_paths=n_trials, parameters=truth, random_state=1, **EQUATION
    )
    coarse = Training(tolerance=0.06, pilot_effort=0.25)
    passage = FirstPassage(plane, parameters=ranges, training=coarse, random_state=0, **EQUATION)
    best, error = likeliest(passage.fit(), trials.times, trials.names)
    print(f"Standard error: {error:.3f}")

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    t = np.linspace(0.02, 5, 200)
    fitted = {"strength": best}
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
    return compare(["strength"], [best], [STRENGTH], "true")


if __name__ == "__main__":
    main()
