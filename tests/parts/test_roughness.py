"""Jumps are found, and steep or kinked functions are not taken for them."""

import pytest
import torch

from geomstats_wanpf._random import Random
from geomstats_wanpf._roughness import find_jump

from .tools import equation_on

FUNCTIONS = {
    "staircase": (lambda z: (4 * z).floor(), True),
    "small step on a slope": (lambda z: 3 * z + 0.05 * (z > 0.3), True),
    "wall": (lambda z: (z > 0).double().log(), True),
    "-1e10": (lambda z: torch.where(z > 0, z, -1e10), True),
    "steep": (lambda z: 1e6 * z, False),
    "steep sigmoid": (lambda z: 5 * (1000 * z).tanh(), False),
    "kink": (lambda z: 50 * z.abs(), False),
    "cusp": (lambda z: 10 * z.abs().sqrt(), False),
    "single precision": (lambda z: (800 * z.float()).double(), False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_find_jump(name):
    function, jumps = FUNCTIONS[name]
    geometry, random = equation_on().geometry, Random(0)
    starts, ends = geometry.seeds(96, random), geometry.seeds(96, random)
    where = find_jump(geometry, lambda x: function(x[:, 2]), starts, ends)
    assert (where is not None) == jumps
    if name == "small step on a slope":
        assert float(where[2]) == pytest.approx(0.3, abs=1e-5)
