"""Cost against dimension on spheres: python -m benchmarks.scaling [figure.png] [dimensions]"""

import resource
import sys

import matplotlib.pyplot as plt
import numpy as np
from geomstats_wanpf._training.loss import WeakLoss
from geomstats_wanpf._training.optimiser import Adam
from geomstats_wanpf._training.survey import Site
from geomstats_wanpf._training.targets import Targets

from geomstats_wanpf import Training
from geomstats_wanpf._particles.cloud import Cloud
from geomstats_wanpf._random import Random

from .steady_problems import unit_vectors, von_mises_fisher
from .tools import fit, header, in_processes, row, timed


def step_time(sampler):
    """Seconds for each point of one optimiser step."""
    state, random = sampler._fitted, Random(0)
    mixture = state.fit.generator.copy()
    site = Site(random.uniform(0), Cloud.plain(sampler.rsample(1024)))
    loss = WeakLoss(
        state.equation, mixture, Targets(mixture, [site], state.box, random), Training(), random
    )
    optimiser = Adam([tensor.requires_grad_() for tensor in mixture.parameters()])
    seconds = np.median([timed(lambda: optimiser.step(loss(), 1e-6))[1] for _ in range(15)])
    return seconds / (2 * mixture.n_components * loss._noise.n_points)


def run(dim):
    problem = von_mises_fisher(dim, dim + 1, unit_vectors(1, dim + 1, 0)[0])
    sampler, fit_time = fit(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    values, draw_time = [], 0.0
    for _ in range(10):
        x, seconds = timed(sampler.sample, 5000)
        values.append(problem.observe(x))
        draw_time += seconds / 50_000
    error = problem.law.error(np.concatenate(values))
    return (
        dim,
        error,
        fit_time,
        1e6 * step_time(sampler),
        1e6 * draw_time,
        peak,
        sampler.report_.verdict,
    )


def main():
    results = []
    header("Dimension", "Error", "Fit, s", "Step, µs a point", "Draw, µs", "Peak, GB", "Verdict")
    for result in in_processes(run, [int(d) for d in sys.argv[2:]] or [9, 29, 99, 299, 999], 1):
        row(result[0], f"{result[1]:.3f}", *(f"{value:.1f}" for value in result[2:6]), result[6])
        results.append(result[:6])
    dims, _, _, steps, draws, peaks = np.transpose(results)
    figure, (times, memory) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    times.loglog(dims, steps, "o-", label="training step")
    times.loglog(dims, draws, "o-", label="draw")
    times.loglog(dims, draws[-1] * dims / dims[-1], "k:", label="linear")
    times.set(xlabel="dimension", ylabel="µs a point")
    times.legend(frameon=False)
    memory.semilogx(dims, peaks, "o-")
    memory.set(xlabel="dimension", ylabel="peak memory of the fit, GB", ylim=(0, None))
    figure.savefig(sys.argv[1] if sys.argv[1:] else "scaling.png", dpi=80)


if __name__ == "__main__":
    main()
