"""From a user's arguments to an equation, with every refusal made before any work."""

import numbers
from collections.abc import Mapping
from typing import Any

import torch

from .._budget import Budget
from .._checks import positive_number, require_memory
from .._conditions import Box
from .._equation import FUNCTION_NAMES, Equation
from .._geometry.adapters import adapt
from .._geometry.geometry import MAX_SIZE, MAX_SPHERE_SIZE, Geometry
from .._geometry.metrics import Metric, read_metric
from .._test_functions.basis import check_kind
from .._training.settings import Training

MAX_TENSOR_SIZE = 64
#: The default of ``max_batch``: for a Gibbs law, whose function is often costly, and any other.
_GIBBS_BATCH, _OTHER_BATCH = 1024, 8192
#: By the number of conditions: the most nodes of a steady fit, and of one in time.
_N_NODES = {False: (1, 13, 49, 125), True: (1, 100, 350, 650)}


def read_device(device: Any) -> torch.device:
    try:
        found = torch.device("cpu" if device is None else device)
        torch.zeros(1, dtype=torch.float64, device=found).cpu()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"device={device!r} cannot hold float64 tensors here ({error}). Use device='cpu'."
        ) from None
    return found


def read_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or not n_jobs:
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return int(n_jobs)


def read_geometry(space: Any, metric: Any) -> Metric:
    if not isinstance(metric, str) or metric not in ("embedding", "space"):
        raise ValueError(f"metric must be 'embedding' or 'space'; got {metric!r}.")
    embedding = adapt(space)
    geometry = Geometry(embedding)
    limit = MAX_SPHERE_SIZE if geometry.is_sphere else MAX_SIZE
    if geometry.size > limit:
        raise ValueError(
            f"Points of this space have {geometry.size:,} coordinates, past the limit of "
            f"{limit:,}. Reduce the dimension, or use a Markov chain sampler."
        )
    return Metric(embedding, read_metric(space) if metric == "space" else None)


def build_equation(
    metric: Metric, box: Box, device: torch.device, given: Mapping[str, Any], fitting: bool
) -> Equation:
    """The cap on evaluations holds only when ``fitting``."""
    if given["diffusion"] is not None and metric.geometry.size > MAX_TENSOR_SIZE:
        raise ValueError(
            f"diffusion is limited to points of {MAX_TENSOR_SIZE} coordinates, as its cost is "
            f"cubic; these have {metric.geometry.size}. Use sigma."
        )
    names = (*FUNCTION_NAMES, "sigma", "fractional_order")
    training = read_training(given["training"])
    budget = Budget(training.max_evaluations if fitting else None, training.max_batch)
    budget.n_jobs = read_jobs(given["n_jobs"])
    equation = Equation(metric, box, device, budget=budget, **{n: given[n] for n in names})
    budget.max_batch = training.max_batch or (_GIBBS_BATCH if equation.is_gibbs else _OTHER_BATCH)
    budget.costly = equation.is_gibbs
    return equation


def read_training(training: Any) -> Training:
    training = Training() if training is None else training
    if not isinstance(training, Training):
        raise TypeError(
            f"training must be a Training, such as Training(n_steps=500); got {training!r}."
        )
    return training


def check_training(training: Training, geometry: Geometry, box: Box, order: Any) -> None:
    order = positive_number(order, "fractional_order")
    check_kind(training.test_functions, geometry, order)
    if training.recipe == "paper" and (box.parameter_names or order < 2):
        raise ValueError(
            "The paper's recipe has no parameters and no fractional order; use Training()."
        )
    size, n_tests = geometry.size, training.n_test_functions
    n_nodes = _N_NODES[box.has_time][len(box)]
    points = min(65536 * size, 2**24) * training.pilot_effort / max(1, 2 * len(box))
    per_point = 20 * n_tests + 8 * training.width + 40 * size
    whitening = 0 if training.recipe == "paper" else 4 * n_tests**2 + 4096 * size
    n_bytes = 8 * (
        n_nodes * (points + whitening) + training.batch_size * min(per_point, 50_000 + 20 * n_tests)
    )
    n_bytes += 32 * (
        training.width**2 + (training.n_components or 1) * n_nodes * min(size, 256) ** 2
    )
    require_memory(n_bytes, "This fit", "Lower the sizes in Training, or fit fewer parameters")
