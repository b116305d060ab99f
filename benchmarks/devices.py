"""The same work on the CPU and on a GPU: python -m benchmarks.devices"""

import torch
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_wanpf import WANPFSampler, simulate

from .passage_problems import QUESTIONS
from .tools import header, row, timed


def shear(x):
    return 10 * torch.stack([x[:, 1], 0 * x[:, 0], 0 * x[:, 0]], 1)


def peaked(dim, concentration, **settings):
    log_density = lambda x: concentration * x[:, 0]  # noqa: E731
    return WANPFSampler(Hypersphere(dim), log_density=log_density, **settings)


def seconds_on(device):
    """Every result comes back to the CPU, so no time is left out."""
    settings = {"device": device, "random_state": 0}
    quiet = {**settings, "verbose": False}
    peaked(2, 2, **quiet).fit()
    small = peaked(9, 10, **quiet)
    large = peaked(999, 500, **quiet)
    rods = {"space": Hypersphere(2), "drift": shear}
    paths = {"initial": [0.0, 0.0, 1.0], "times": 1.0, "n_paths": 10**6}
    return {
        "a fit on S9": timed(small.fit)[1],
        "a million draws of it": timed(small.sample, 10**6)[1],
        "a fit on S999": timed(large.fit)[1],
        "a fit of rods in shear": timed(WANPFSampler(**rods, **quiet).fit)[1],
        "a million paths of them": timed(simulate, **rods, **paths, **settings)[1],
        "an escape on S2": timed(QUESTIONS["escape, S2"]().ask, **quiet)[1],
    }


if __name__ == "__main__":
    on_cpu, on_gpu = map(seconds_on, ("cpu", "cuda"))
    header("Work", "CPU", "GPU")
    for name, seconds in on_cpu.items():
        row(name, f"{seconds:.2g}", f"{on_gpu[name]:.2g}")
