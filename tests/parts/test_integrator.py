"""The integrator's steps, the control of their error, and an even start."""

import math

import numpy as np
import pytest
import torch
from geomstats.geometry.euclidean import Euclidean

from geomstats_wanpf import simulate
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._montecarlo.sde.initial import Initial
from geomstats_wanpf._montecarlo.sde.integrator import Integrator
from geomstats_wanpf._montecarlo.sde.quasi_random import QuasiRandomIncrements
from geomstats_wanpf._montecarlo.sde.schedule import Run
from geomstats_wanpf._montecarlo.sde.step_control import StepControl
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.references.transient_paths import TransientPaths

from .tools import NOWHERE, context_of, equation_on

POLE = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)


def followed(equation, start, run):
    return Integrator(equation, QuasiRandomIncrements(Random(0))).follow(start, NOWHERE, run)


def settled_heights(drift, start, duration):
    equation = equation_on(drift=drift, sigma=2**0.5)
    control = StepControl(equation, 0.005, len(start), Random(2))
    schedule = control.schedule(start, NOWHERE, (duration, duration), by_path=False)
    integrator = Integrator(equation, QuasiRandomIncrements(Random(0)))
    (end,) = integrator.through(start, NOWHERE, schedule.legs([duration]))
    return end[:, 2], schedule.n_steps


def test_long_steps_keep_the_width_of_a_well():
    z, n_steps = settled_heights(lambda x: 500 * POLE + 0 * x, POLE.repeat(2**15, 1), 0.02)
    assert n_steps < 40
    assert 500 * float((1 - z).mean()) == pytest.approx(1, abs=0.015)


def test_the_steps_keep_the_weights_of_two_wells():
    heights = np.linspace(-1, 1, 20_001)
    masses = np.exp(3 * heights**2 + heights).cumsum()
    z = torch.tensor(np.interp((np.arange(2**14) + 0.5) / 2**14, masses / masses[-1], heights))
    start = torch.stack([(1 - z**2).sqrt(), 0 * z, z], 1)[Random(1).permutation(len(z))]
    later, _ = settled_heights(lambda x: (6 * x[:, 2:] + 1) * POLE, start, 4.0)
    assert float(later.mean()) == pytest.approx(float(z.mean()), abs=0.008)


def test_narrow_clusters_spread_at_the_right_rate():
    equation = equation_on(sigma=(sigma := 1e-6))
    start = equation.geometry.seeds(4, Random(1)).repeat(4096, 1)
    squares = (followed(equation, start, Run(0.0, 1.0, 48)) - start).square().sum(1)
    assert squares.reshape(-1, 4).mean(0).numpy() / (2 * sigma**2) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("n_steps", [2, 3, 8])
def test_the_kicks_of_a_run_integrate_a_cubic_exactly(n_steps):
    times = np.array(Run(1.0, 3.0, n_steps).kick_times())
    assert 2 * (times**3).mean() == pytest.approx((3**4 - 1) / 4)


def test_a_periodic_drift_is_not_aliased_over_many_periods():
    ends = simulate(
        Euclidean(1),
        drift=lambda x, t: torch.cos(2 * math.pi * t) + 0 * x,
        sigma=0.01,
        initial=np.zeros(1),
        times=[32.0],
        n_paths=400,
        random_state=0,
    )
    assert float(ends.mean()) == pytest.approx(0, abs=0.0125)


def test_an_even_start_has_a_quiet_mean():
    initial, n = Initial("uniform", equation_on().geometry, torch.device("cpu")), 1024
    means = torch.stack([initial.spread_evenly(n, Random(seed)).mean(0) for seed in range(30)])
    assert float(means.square().mean()) * 3 * n < 0.25  # Independent points give 1.


def test_more_effort_refines_the_spline_in_time():
    initial = Initial(POLE, equation_on().geometry, torch.device("cpu"))
    equation = equation_on(box=Box(end_time=0.1), initial=initial)
    paths = TransientPaths(equation, context_of(equation))
    usual, fine = (paths.for_training(effort).grid.spline for effort in (1, 4))
    assert fine.intervals[0] >= 1.5 * usual.intervals[0]
