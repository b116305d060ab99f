"""pyTAMS on the escape from a driven well. It gets the equation of the best coordinate alone."""

import math
import tempfile
from pathlib import Path

import numpy as np
from pytams.fmodel import ForwardModelBaseClass
from pytams.tams import TAMS

#: At best, n trajectories take n log(1 / p) splittings to a relative variance of log(1 / p) / n.
DEPTH = math.log(7.5e6 / 0.5)
N_TRAJECTORIES = round(DEPTH / 0.1**2)
N_ITERATIONS = round(N_TRAJECTORIES * DEPTH)

_SETTINGS = """
[tams]
ntrajectories = {}
nsplititer = {}
walltime = {}
loglevel = "ERROR"
[trajectory]
end_time = 0.5
step_size = 0.002
targetscore = 1.0
[runner]
type = "asyncio"
"""


class Height(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self._z = 1.0
        self._rng = np.random.default_rng()

    def _advance(self, step, time, dt, noise, need_end_state):
        z = self._z
        z += ((40 * z + 0.4) * (1 - z * z) - 2 * z) * dt + math.sqrt(2 * (1 - z * z) * dt) * noise
        self._z = min(z, 2 - z)
        return dt

    def get_current_state(self):
        return self._z

    def set_current_state(self, state):
        self._z = state

    def score(self):
        return (1 - self._z) / 1.5

    def make_noise(self):
        return self._rng.standard_normal()


def iterations_within(seconds):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.toml"
        path.write_text(_SETTINGS.format(N_TRAJECTORIES, 2 * N_ITERATIONS, seconds))
        tams = TAMS(Height, ["-i", str(path)])
        tams.compute_probability()
        return tams.get_database().k_split()
