"""Time to a given error, beside other samplers: python -m benchmarks.peers [figure.png]

It needs the benchmark extra. With r effective draws a second and a bias b, a method's root mean
square error after t seconds of drawing is sqrt(b^2 + 1 / (r t)). Each r and b is measured, and
the times follow from that formula.
"""

import sys
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from geomstats_wanpf import Training
from geomstats_wanpf._particles.pilots import Pilots
from geomstats_wanpf._random import Random

from .peer_chains import TARGETS, effective_rates
from .steady_problems import PROBLEMS
from .tools import fit, header, row, timed

NAMES = [*TARGETS, "rods Pe=10"]
GOALS = (0.01, 0.003)


@dataclass
class Method:
    set_up: float
    rate: float
    bias: float = 0.0

    def time_to(self, goal):
        if self.bias >= goal or not self.rate:
            return np.inf
        return self.set_up + 1 / (self.rate * (goal**2 - self.bias**2))


def raw_draws(problem, sampler, fit_time, n_millions=6):
    means, seconds = zip(*(timed(sampler.sample, 10**6) for _ in range(n_millions)), strict=True)
    mean = np.mean([problem.observe(x).mean(0) for x in means], 0)
    return Method(
        fit_time,
        1e6 / np.median(seconds),
        np.max(np.abs(mean - problem.law.mean) / problem.law.deviation),
    )


def particles(problem, sampler):
    """The simulated SDE, with no network. Its rate comes from the squared errors of four runs."""
    pilots, squares, total = Pilots(sampler._fitted.equation, None), 0.0, 0.0
    for seed in range(4):
        (_, nodes), seconds = timed(pilots.for_training, 1.0, Random(seed))
        cloud = nodes[0].cloud
        values = problem.observe(cloud.points.numpy().reshape(-1, *problem.space.shape))
        squares += (
            (cloud.weights.numpy() @ values - problem.law.mean) / problem.law.deviation
        ) ** 2 / 4
        total += seconds / 4
    # Where particles do not cross between wells, no length of run would mend the weights.
    return Method(0.0, 0.0 if cloud.trouble else 1 / (squares.max() * total))


def scipy_rate(mu, kappa, n):
    law = stats.vonmises_fisher(mu, kappa)
    return n / min(timed(law.rvs, n, random_state=0)[1] for _ in range(3))


def methods_for(name):
    problem = PROBLEMS[name]()
    sampler, fit_time = fit(problem)
    estimate, seconds = timed(sampler.expectation, problem.observe)
    bias = np.max(np.abs(estimate.value - problem.law.mean) / problem.law.deviation)
    methods = {
        "samples": raw_draws(problem, sampler, fit_time),
        "expectation": Method(fit_time + seconds, np.inf, bias),
        "particles": particles(problem, sampler),
    }
    if name != "ellipsoid":  # The paper's generator needs a retraction that works everywhere.
        methods["paper"] = raw_draws(problem, *fit(problem, training=Training.paper()), 1)
    if name == "S9 k=10":
        methods["SciPy"] = Method(0.0, scipy_rate(np.eye(10)[0], 10, 10**6))
    rates = effective_rates(name, problem, 4.0) if name in TARGETS else {}
    return {**methods, **{peer: Method(0.0, rate) for peer, rate in rates.items()}}, list(rates)


def seconds_text(seconds):
    return f"{seconds:,.{1 if seconds < 100 else 0}f}" if np.isfinite(seconds) else "never"


def draw(ax, name, methods):
    times = np.geomspace(0.1, 1000, 400)
    order = [
        "samples",
        "expectation",
        "particles",
        "paper",
        "SciPy",
        "mici",
        "geosss slice",
        "geosss rejection",
        "geosss HMC",
    ]
    for label, method in methods.items():
        if method.rate:
            t = times[times > method.set_up]
            error = np.sqrt(method.bias**2 + 1 / (method.rate * (t - method.set_up)))
            ax.loglog(t, error, label=label, color=f"C{order.index(label)}")
    ax.set(title=name, xlabel="seconds", ylabel="error", ylim=(1e-5, 2), xlim=(0.1, 1000))


def main():
    fit(PROBLEMS["S1 k=2"]())  # Imports are not charged to the first problem.
    results = {name: methods_for(name) for name in NAMES}
    for goal in GOALS:
        header(
            f"Seconds to {goal}",
            "samples",
            "expectation",
            "particles",
            "paper",
            "best chain",
            "chain / samples",
            "chain / expectation",
        )
        for name, (methods, chains) in results.items():
            times = {label: method.time_to(goal) for label, method in methods.items()}
            own = [
                seconds_text(times[k]) if k in times else "-"
                for k in ("samples", "expectation", "particles", "paper")
            ]
            best = min(chains, key=times.get, default=None)
            if best is None or np.isinf(times[best]):
                row(name, *own, "stuck" if chains else "cannot run", "-", "-")
            else:
                ratios = [f"{times[best] / times[k]:.1f}" for k in ("samples", "expectation")]
                row(name, *own, f"{seconds_text(times[best])} ({best})", *ratios)
    header(
        "Problem", "Bias of samples", "Our draws a second", "Best chain's effective draws", "Ratio"
    )
    for name, (methods, chains) in results.items():
        ours, best = methods["samples"], max((methods[k].rate for k in chains), default=0)
        row(
            name,
            f"{ours.bias:.4f}",
            f"{ours.rate:,.0f}",
            f"{best:,.0f}" if best else "-",
            f"{ours.rate / best:,.0f}" if best else "-",
        )

    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
    for ax, (name, (methods, _)) in zip(axes.flat, results.items(), strict=False):
        draw(ax, name, methods)
    axes[1, 3].axis("off")
    axes[1, 3].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "peers.png", dpi=75)


if __name__ == "__main__":
    main()
