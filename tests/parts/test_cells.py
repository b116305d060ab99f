import numpy as np
import pytest
import torch
from scipy import special

from geomstats_wanpf._montecarlo.chain_sample import ChainSample
from geomstats_wanpf._montecarlo.particles import Particles
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.diagnostics.cells import CellTest


def ring(rng, kappa, n=16384):
    """Its angle has the density exp(kappa cos 7a), which no low moment shows."""
    angles = (rng.vonmises(0, kappa, n) + 2 * np.pi * rng.integers(7, size=n)) / 7
    return torch.tensor(np.column_stack([1e-6 * np.cos(angles), 1e6 * np.sin(angles)]))


@pytest.mark.parametrize("kappa", [0.0, 0.3])
def test_cells_measure_the_beads_of_a_ring_in_any_units(kappa):
    rng = np.random.default_rng(0)
    cells = CellTest(ChainSample.of_one_mode(ring(rng, 0.0)), Random(0))
    ripple = cells.ripple(*(Particles.equally_weighted(ring(rng, kappa)) for _ in range(2)))
    exact = np.sqrt(special.i0(2 * kappa) / special.i0(kappa) ** 2 - 1)
    assert ripple == pytest.approx(exact, rel=0.2)
