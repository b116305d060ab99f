"""The cost of passages: python -m benchmarks.passage_peers [rarity] [count] [grid] [splitting]

The two races need the benchmark extra.
"""

import argparse

import numpy as np
from scipy import stats

from geomstats_wanpf import FirstPassage, Training, simulate

from .passage_problems import DECISION, QUESTIONS, decision_cdf, driven_wells, maier_stein, pole
from .passages import answered
from .random_passages import gaussian_tail
from .tools import header, row, timed


def rarity():
    """One Gaussian law in time, and ever further tails of it. The fit is counted too."""
    header("Probability", "Error", "Error bar", "Seconds", "Seconds for a bar of 3%")
    for exact in (1e-3, 1e-6, 1e-9, 1e-12):
        question = gaussian_tail(np.random.default_rng(1), stats.norm.isf(exact))
        (value,), (error,), seconds, _ = answered(question, 0)
        scaled = seconds * (error / exact / 0.03) ** 2
        cells = f"{value / exact - 1:+.1%}", f"{error / exact:.1%}", f"{seconds:.0f}"
        row(f"{exact:.0e}", *cells, f"{scaled:.1f}")


def _counts(equation, initial, absorbing, duration, n_paths=20_000):
    """Our relative error and drifts, and the drifts that plain paths need for that error."""
    sizes = []

    def drift(x):
        sizes.append(len(x))
        return equation["drift"](x)

    counted = {**equation, "drift": drift, "initial": initial, "random_state": 0}
    found = FirstPassage(**counted, absorbing=absorbing).fit().mean_time()
    ours = sum(sizes)
    simulate(**counted, times=duration, n_paths=n_paths)
    per_time = (sum(sizes) - ours) / n_paths / duration
    error = found.standard_error / found.value
    return error, ours, per_time * found.value / error**2


def count():
    """The time of a rare passage is exponential, so n plain paths have the error 1 / sqrt(n)."""
    south = lambda x: -0.5 - x[:, 0]  # noqa: E731
    cases = {
        "escape, S2": (driven_wells(2, 20)[0], pole(2), south, 1.0),
        "escape, S9": (driven_wells(9, 29.1)[0], pole(9), south, 1.0),
        "Maier-Stein, 0.025": (maier_stein(0.025), [-1.0, 0.0], lambda x: x[:, 0] - 0.5, 30.0),
    }
    header("Problem", "Error bar", "Our drifts", "Plain paths' drifts", "Ratio")
    for name, case in cases.items():
        error, ours, plain = _counts(*case)
        row(name, f"{error:.1%}", f"{ours:.1e}", f"{plain:.1e}", f"{plain / ours:,.0f}")


def _grid_solution(speed, step):
    import pyddm

    shared = {"noise": 1.0, "bound": 1.0, "starting_position": -0.2, "mixture_coef": 0}
    return pyddm.gddm(drift=speed, **shared, T_dur=6.0, dx=step, dt=step).solve()


def grid(n_trials=1000):
    """The likelihood of trials that each have a drift of their own, beside PyDDM."""
    speeds = np.random.default_rng(0).uniform(-2, 2, n_trials)
    drift = lambda x, v: v[:, None] + 0 * x  # noqa: E731
    passage = FirstPassage(**DECISION, drift=drift, parameters={"v": (-2, 2)}, random_state=0)
    fit_seconds = timed(passage.fit)[1]
    times, _, names = passage.sample(n_trials, parameters={"v": speeds})
    times = np.minimum(times, 5.9)
    is_lower = names == "lower"

    def exact_density(t, speed, lower):
        arguments = (speed, 0.8, 2) if lower else (-speed, 1.2, 2)
        return np.diff(decision_cdf(t + np.array([-1e-5, 1e-5]), *arguments))[0] / 2e-5

    trials = list(zip(times, speeds, is_lower, strict=True))
    exact = np.log([exact_density(*trial) for trial in trials])
    stops = np.array([0.2, 0.5, 1])
    by_then = decision_cdf(stops, 1, 0.8, 2)

    def report(name, chances, log_densities, seconds, first):
        gaps = np.abs(chances / by_then - 1).max(), np.sqrt(np.mean((log_densities - exact) ** 2))
        row(name, f"{gaps[0]:.2%}", f"{gaps[1]:.4f}", f"{first:.2g}", f"{seconds:.2g}")

    def on_grid(step):
        choices = np.where(is_lower, "error", "correct")
        pairs = zip(trials, choices, strict=True)
        return np.log([_grid_solution(v, step).evaluate(t, str(c)) for (t, v, _), c in pairs])

    header("Method", "Probabilities", "Log densities, rms", "First answer, s", "Likelihood, s")
    chances = passage.probability("lower", t=stops, parameters={"v": 1.0}).value
    report(
        "ours",
        chances,
        *timed(passage.log_prob, times, names, parameters={"v": speeds}),
        fit_seconds,
    )
    for step in (0.005, 0.001):
        solution, seconds = timed(_grid_solution, 1.0, step)
        chances = np.interp(stops, solution.t_domain + step / 2, solution.cdf("error"))
        report(f"PyDDM, steps of {step}", chances, *timed(on_grid, step), seconds)


def splitting(patience=10):
    """An escape to 10%, beside pyTAMS, which is stopped at a multiple of our time."""
    from .peer_splitting import N_ITERATIONS, iterations_within

    question = QUESTIONS["escape, S2"]()
    coarse = Training(tolerance=0.05, pilot_effort=0.25)
    (found,), seconds = timed(question.ask, random_state=0, training=coarse)
    header("Method", "Seconds", "Result")
    error, bar = found.value / question.exact[0] - 1, found.standard_error / found.value
    row("ours", f"{seconds:.0f}", f"off by {error:+.1%}, with a bar of {bar:.1%}")
    n_done, theirs = timed(iterations_within, patience * seconds)
    row("pyTAMS", f"{theirs:.0f}", f"{n_done:,} of its {N_ITERATIONS:,} splittings")


if __name__ == "__main__":
    parts = {"rarity": rarity, "count": count, "grid": grid, "splitting": splitting}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for part in parser.parse_args().parts:
        parts[part]()
