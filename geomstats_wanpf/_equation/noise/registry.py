"""The kinds of noise, and the choice among them."""

from collections.abc import Mapping
from typing import Any

from geomstats_wanpf._equation.noise.brownian import BrownianNoise
from geomstats_wanpf._equation.noise.factors import FactorNoise
from geomstats_wanpf._equation.noise.noise import Noise
from geomstats_wanpf._equation.noise.printed import PrintedNoise
from geomstats_wanpf._equation.noise.stable import StableNoise
from geomstats_wanpf._equation.noise.tensor import TensorNoise

#: The first kind that the user's arguments select is taken.
NOISES: list[type[Noise]] = [StableNoise, PrintedNoise, TensorNoise, FactorNoise, BrownianNoise]


def noise_kind(given: Mapping[str, Any]) -> type[Noise]:
    return next(kind for kind in NOISES if kind.is_selected_by(given))
