"""A decision on a disc: evidence drifts from the centre until it meets the rim.

A response follows after a delay. That delay and the strength of the evidence are recovered from the
times of simulated trials, and from the side on which each one ended.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from scipy.optimize import minimize

from geomstats_wanpf import FirstPassage, Training, simulate

from . import compare, save

RADIUS, STRENGTH, DELAY = 1.7, 1.2, 0.3
STRENGTHS = (0.6, 2.0)


def drift(x, strength):
    return torch.stack([strength, 0 * strength], 1)


def rim(side):
    """The outside of the disc, on the right or on the left."""
    return lambda x: torch.minimum(x.norm(dim=1) - RADIUS, side * x[:, 0])


EQUATION = {"initial": [0.0, 0.0], "drift": drift, "absorbing": {"right": rim(1), "left": rim(-1)}}


def likeliest(passage, times, names):
    """The likeliest strength and delay, and their standard errors from the trials' scores."""

    def misfit_and_scores(values):
        each = torch.tensor(values).repeat(len(times), 1).requires_grad_()
        strength, delay = each.T
        terms = passage.log_prob(times - delay, names, parameters={"strength": strength})
        terms.sum().backward()
        return -terms.mean().item(), each.grad.numpy()

    def objective(values):
        misfit, scores = misfit_and_scores(values)
        return misfit, -scores.mean(0)

    bounds = [STRENGTHS, (0.0, 0.9 * float(times.min()))]
    best = minimize(objective, np.mean(bounds, 1), jac=True, bounds=bounds).x
    scores = misfit_and_scores(best)[1]
    return best, np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())


def main(folder="figures", n_trials=2000):
    plane = Euclidean(2)
    truth, ranges = {"strength": STRENGTH}, {"strength": STRENGTHS}
    trials = simulate(
        plane, times=[30.0], n_paths=n_trials, parameters=truth, random_state=1, **EQUATION
    )
    coarse = Training(tolerance=0.06, pilot_effort=0.25)
    passage = FirstPassage(plane, parameters=ranges, training=coarse, random_state=0, **EQUATION)
    responses = DELAY + np.asarray(trials.times)
    (strength, delay), errors = likeliest(passage.fit(), torch.tensor(responses), trials.names)
    print("Standard errors:", errors.round(3))

    _, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    t = np.linspace(0.02, 5, 200)
    fitted = {"strength": strength}
    for name, colour in (("right", "C0"), ("left", "C1")):
        own = trials.names == name
        left.plot(*np.asarray(trials.paths)[own, 0].T, ".", color=colour, alpha=0.15)
        counts, edges = np.histogram(responses[own], 40, (0, 5))
        right.stairs(counts / n_trials / edges[1], edges, color=colour, fill=True, alpha=0.3)
        right.plot(
            t + delay, np.exp(passage.log_prob(t, name, parameters=fitted)), colour, label=name
        )
    left.set(aspect="equal", title="Where the trials ended")
    right.set(xlabel="response time", ylabel="density", title="Their times, and the fitted law")
    right.legend(frameon=False)
    save(left, folder, "disc_decision.png")
    return compare(["strength", "delay"], [strength, delay], [STRENGTH, DELAY], "true")


if __name__ == "__main__":
    main()
