import importlib
import pkgutil

import matplotlib.pyplot as plt
import pytest

import examples

from .helpers import slow

# The most that each example may be from its independent answer.
LIMITS = {
    "cities": 0.015,
    "city_density": 0.01,
    "committor": 0.03,
    "complex_covariance": 0.01,
    "connectome_classifier": 0.06,
    "disc_decision": 0.06,
    "double_well": 0.003,
    "heat_on_rotations": 0.01,
    "hierarchical_regression": 0.006,
    "inverse_shear": 3,
    "karate": 0.02,
    "kramers": 0.003,
    "lattice_energy": 0.005,
    "maier_saupe": 0.01,
    "mean_correlation": 0.004,
    "mean_rotation_vector": 0.01,
    "mean_shape": 0.005,
    "nanomagnet": 0.01,
    "own_surface": 0.008,
    "pose_graph": 0.015,
    "principal_axes": 0.003,
    "registration": 0.015,
    "reversal_time": 0.04,
    "rods_family": 0.005,
    "rods_in_shear": 1e-4,
    "rods_picture": 3,
    "rotation_posterior": 0.005,
    "shear_start_up": 0.005,
    "spin_torque": 0.002,
    "trapped_swimmer": 0.02,
    "tumbling_rods": 0.003,
    "write_errors": 0.07,
}
SMALLER = {"karate": [6], "nanomagnet": [3], "spin_torque": [1e-9], "tumbling_rods": [(2,), 1.0]}
SLOW = {
    "city_density",
    "committor",
    "complex_covariance",
    "connectome_classifier",
    "disc_decision",
    "reversal_time",
    "write_errors",
    "heat_on_rotations",
    "hierarchical_regression",
    "inverse_shear",
    "maier_saupe",
    "mean_correlation",
    "mean_rotation_vector",
    "mean_shape",
    "nanomagnet",
    "own_surface",
    "registration",
    "rods_family",
    "rotation_posterior",
    "shear_start_up",
    "trapped_swimmer",
    "tumbling_rods",
}
NAMES = [m.name for m in pkgutil.iter_modules(examples.__path__) if m.name != "pyro_prior"]


@pytest.mark.parametrize("name", [slow(name) if name in SLOW else name for name in NAMES])
def test_example(name, tmp_path):
    assert (
        importlib.import_module(f"examples.{name}").main(tmp_path, *SMALLER.get(name, ()))
        < LIMITS[name]
    )
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    plt.close("all")
