"""Tensors follow ``device``. No accelerator is needed: `tests.devices` imitates one."""

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices

from geomstats_wanpf import Training, simulate

from .devices import DEVICE, SecondDevice
from .helpers import quick_fit


def test_a_fit_that_is_centred_and_scaled():
    training = Training(n_steps=1, max_evaluations=5000)
    with SecondDevice():
        sampler = quick_fit(
            Euclidean(1),
            log_density=lambda x: -((x[:, 0] - 3) ** 2),
            training=training,
            device=DEVICE,
        )
        x = sampler.sample(200, exact=True, random_state=0)
    assert abs(x.mean() - 3) < 0.2


def test_paths_of_matrix_logarithms():
    with SecondDevice():
        ends = simulate(
            SPDMatrices(2), metric="space", initial=np.eye(2), times=0.01, n_paths=4, device=DEVICE
        )
    assert np.linalg.det(ends).min() > 0


def test_a_function_whose_constants_stay_on_the_cpu():
    speed = torch.tensor([3.0, -1.0])
    with SecondDevice():
        ends = simulate(
            Euclidean(2),
            drift=lambda x: speed + 0 * x,
            sigma=1e-6,
            initial=[0.0, 0.0],
            times=2.0,
            n_paths=4,
            device=DEVICE,
        )
    assert np.allclose(ends, [6, -2], atol=1e-4)
