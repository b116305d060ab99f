"""The speed of simulate at equal bias: python -m benchmarks.paths [release] [peers] [workers]

Each method takes the longest steps, on a ladder, that leave a bias under `BIAS` deviations in each
of a problem's means. The bias is found from many paths. The time is that of `N_TIMED` paths.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.special_orthogonal import SpecialOrthogonal

from geomstats_wanpf import simulate

from .tools import header, row, timed

BIAS, N_BIAS, N_TIMED, END = 0.01, 200_000, 65_536, 2.0
STEP_COUNTS = (2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64, 90, 128, 180, 256, 360, 512)
_FIELD = torch.tensor([5.0, 2, 1], dtype=torch.float64).diag()
_TURN = torch.tensor([[0, 1, 0], [-1, 0, 0], [0, 0, 0]], dtype=torch.float64)


def spiral(x, stack=torch.stack):
    """Written so that every library can run it."""
    a, b, c = x[..., 0], x[..., 1], x[..., 2]
    return stack([-b - a * a * a, a - b * b * b, a - c], -1)


def shear(x):
    return torch.nn.functional.pad(4 * x[:, 1:2], (0, 2))


@dataclass
class Case:
    space: object
    initial: object
    drift: object

    def ends(self, n_steps, n, **options):
        step_size = n_steps and END / n_steps
        arguments = {"initial": self.initial, "drift": self.drift, "step_size": step_size}
        return np.asarray(simulate(self.space, times=[END], n_paths=n, **arguments, **options))


CASES = {
    "S2": Case(Hypersphere(2), [0.0, 1, 0], shear),
    "SO3": Case(SpecialOrthogonal(3), np.eye(3), lambda r: _FIELD + r @ _TURN),
    "R3": Case(Euclidean(3), [1.0, 0, 0], spiral),
}


def moments(x):
    x = np.reshape(x, (len(x), -1))
    values = np.column_stack([x, x**2, x * np.roll(x, 1, 1)])
    return np.array([values.mean(0), values.std(0)])


def bias(ends, exact):
    return float(np.nan_to_num(np.abs(moments(ends)[0] - exact[0]) / exact[1], nan=np.inf).max())


def at_equal_bias(method, exact):
    """The steps, the bias, and the best of three times of ``method(n_steps, n_paths)``."""
    for n_steps in STEP_COUNTS:
        # A few paths are enough to pass over steps that are far too long. Some of those overflow.
        with suppress(ValueError):
            if bias(method(n_steps, N_BIAS // 10), exact) < 4 * BIAS:
                found = bias(method(n_steps, N_BIAS), exact)
                if found < BIAS:
                    break
    return n_steps, found, min(timed(method, n_steps, N_TIMED)[1] for _ in range(3))


def exact_moments(case):
    return moments(case.ends(96, 2 * N_BIAS, random_state=0))


def serve(name, exact):
    """Print the figures of this process's own version: at equal bias, and on its defaults."""
    case, exact = CASES[name], np.array(exact)
    default = min(timed(case.ends, None, N_TIMED)[1] for _ in range(3))
    figures = [*at_equal_bias(case.ends, exact), bias(case.ends(None, N_BIAS), exact), default]
    print(json.dumps(figures))


def release(commit="4d1d87f"):
    root = Path(__file__).parents[1]
    header("Space", "Version", "Steps", "Bias", "Seconds", "Default bias", "Default seconds")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "geomstats_wanpf"])
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for name, case in CASES.items():
            call = f"serve({name!r}, {exact_moments(case).tolist()})"
            for version, place in ((commit, folder), ("now", root)):
                command = [sys.executable, "-c", f"from benchmarks.paths import serve; {call}"]
                environment = {**os.environ, "PYTHONPATH": str(root)}
                output = subprocess.check_output(command, cwd=place, env=environment)
                row(name, version, *(f"{figure:.3g}" for figure in json.loads(output)))


def with_torchsde(method, n_steps, n):
    import torchsde

    class Equation:
        noise_type, sde_type = "diagonal", "stratonovich" if method == "heun" else "ito"

        def f(self, t, x):
            return spiral(x)

        def g(self, t, x):
            return torch.ones_like(x)

    start = torch.tensor(CASES["R3"].initial, dtype=torch.float64).repeat(n, 1)
    times = start.new_tensor([0, END])
    return torchsde.sdeint(Equation(), start, times, method=method, dt=END / n_steps)[-1].numpy()


def diffrax_method(solver):
    import diffrax
    import jax
    import lineax

    jax.config.update("jax_enable_x64", True)

    def unit_noise(t, x, _):
        return lineax.DiagonalLinearOperator(jax.numpy.ones_like(x))

    @partial(jax.jit, static_argnums=(0, 1))
    def ends(n_steps, n):
        area = diffrax.SpaceTimeLevyArea if solver == "ShARK" else diffrax.BrownianIncrement
        noise = diffrax.UnsafeBrownianPath((n, 3), jax.random.key(0), levy_area=area)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: spiral(x, jax.numpy.stack)),
            diffrax.ControlTerm(unit_noise, noise),
        )
        start = jax.numpy.tile(jax.numpy.array(CASES["R3"].initial), (n, 1))
        method = getattr(diffrax, solver)()
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": n_steps + 1}
        return diffrax.diffeqsolve(terms, method, 0, END, END / n_steps, start, **options).ys[0]

    return lambda n_steps, n: np.asarray(ends(n_steps, n))


def numba_method():
    """Heun's method, written out for this one drift."""
    import numba

    @numba.njit(fastmath=True)
    def ends(n_steps, n, rng):
        h = END / n_steps
        result = np.empty((n, 3))
        for path in range(n):
            a, b, c = 1.0, 0.0, 0.0
            for _ in range(n_steps):
                da, db, dc = -b - a * a * a, a - b * b * b, a - c
                p = a + h * da + h**0.5 * rng.standard_normal()
                q = b + h * db + h**0.5 * rng.standard_normal()
                r = c + h * dc + h**0.5 * rng.standard_normal()
                a = p + h / 2 * (-q - p * p * p - da)
                b = q + h / 2 * (p - q * q * q - db)
                c = r + h / 2 * (p - r - dc)
            result[path] = a, b, c
        return result

    return lambda n_steps, n: ends(n_steps, n, np.random.default_rng(0))


def peers():
    case = CASES["R3"]
    exact = exact_moments(case)
    methods = {
        "simulate": case.ends,
        **{f"torchsde, {name}": partial(with_torchsde, name) for name in ("heun", "srk")},
        **{f"diffrax, {name}": diffrax_method(name) for name in ("Heun", "ShARK")},
        "Numba, Heun": numba_method(),
    }
    header("Method", "Steps", "Bias", "Seconds")
    for name, method in methods.items():
        row(name, *(f"{figure:.3g}" for figure in at_equal_bias(method, exact)))


def workers():
    header("Workers", "Seconds")
    for n_jobs in (1, 2):
        runs = [timed(CASES["S2"].ends, 200, 2 * N_TIMED, n_jobs=n_jobs)[1] for _ in range(3)]
        row(n_jobs, f"{min(runs):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["release", "peers", "workers"])
    for part in parser.parse_args().parts:
        {"release": release, "peers": peers, "workers": workers}[part]()
