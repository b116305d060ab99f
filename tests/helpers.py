import warnings
from functools import cache

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere

from benchmarks.brought_problems import BROUGHT
from benchmarks.coupled_problems import COUPLED
from benchmarks.mean_field_problems import MEAN_FIELDS
from benchmarks.moving_problems import FAMILIES, TRANSIENT
from benchmarks.open_problems import OPEN
from benchmarks.steady_problems import PROBLEMS
from examples.nanomagnet import fitted_magnet
from examples.rods_family import fitted_family
from geomstats_wanpf import ConvergenceWarning, Training, TransientWANPFSampler, WANPFSampler

S2 = Hypersphere(2)
NORTH = [0.0, 0.0, 1.0]
FITTED_BY_EXAMPLES = {"nanomagnet": fitted_magnet, "rods, Pe 0 to 50": fitted_family}


def slow(*values):
    """A case of a parametrised test that only `make slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def sampler_for(space, **arguments):
    kind = TransientWANPFSampler if "initial" in arguments else WANPFSampler
    return kind(space, **{"random_state": 0, **arguments})


@cache
def solved(name):
    """A reference problem, and a sampler fitted to it on defaults."""
    problem = {**PROBLEMS, **OPEN, **COUPLED, **MEAN_FIELDS, **BROUGHT, **TRANSIENT, **FAMILIES}[
        name
    ]()
    if name in FITTED_BY_EXAMPLES:
        return problem, FITTED_BY_EXAMPLES[name]()
    return problem, sampler_for(problem.space, **problem.arguments).fit()


def quick_fit(space=S2, **arguments):
    """A cheap fit, for tests that do not look at accuracy."""
    effort = 0.3 if "initial" in arguments else 0.1  # In time, less would cost a second attempt.
    arguments.setdefault("training", Training(n_steps=10, pilot_effort=effort))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return sampler_for(space, **arguments).fit()


def assert_follows(problem, sampler, law=None, limit=0.02, distance=0.01, n=400_000, **at):
    values = problem.observe(np.asarray(sampler.sample(n, random_state=1, **at)))
    law = law or problem.law
    assert law.error(values) < limit, at
    assert law.distance(values) < distance, at
    return values
