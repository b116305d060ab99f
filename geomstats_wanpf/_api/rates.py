"""Relaxation rates and slow modes of a fitted sampler, by the surest method that holds for it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from geomstats_wanpf._api.drawing import draws
from geomstats_wanpf._api.problem import read_training, set_up
from geomstats_wanpf._api.results import warn_user
from geomstats_wanpf._api.state import State
from geomstats_wanpf._equation.conditions import Box
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._errors import ConvergenceWarning, UnsupportedSpaceError
from geomstats_wanpf._geometry.geometry import Geometry
from geomstats_wanpf._montecarlo.ascent import Ascent
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.wells.relaxation import WellRelaxation
from geomstats_wanpf._solvers.wells.wells import WellFinder
from geomstats_wanpf._weak_form.galerkin.from_draws import RatesFromDraws
from geomstats_wanpf._weak_form.galerkin.relaxation import RatesByQuadrature
from geomstats_wanpf._weak_form.galerkin.slow_modes import SlowModes, compared

_UNCERTAIN = "Rate number {} is uncertain: {:.3g} +/- {:.2g}. {}"
_UNJOINED = (
    "The law has {} wells, and the rates of the hops between them could not be measured. Those are "
    "its slowest, so these rates may be far too high. Use FirstPassage for the hop that matters."
)


def _converted(x: Tensor, source: Geometry, target: Geometry) -> Tensor:
    return x if source is target else target.inward(source.outward(x).flatten(1))


@dataclass(frozen=True)
class Relaxation:
    """The slowest modes at one row of conditions."""

    at: Tensor
    modes: SlowModes
    #: That of the points which the modes take.
    geometry: Geometry

    def values(self, state: State, x: Tensor, k: int) -> Tensor:
        """The first k modes (n, k) at the sampler's inner points. Real rates have real ones."""
        modes = self.modes.first(k)
        with torch.no_grad():
            values = modes.functions(_converted(x, state.metric.geometry, self.geometry))
        return values if modes.rates.imag.any() else values.real + values.imag


class _Estimates:
    """The estimates that hold for one law, the likeliest to be sure first."""

    #: The draws of the Galerkin method, and their most coordinates in all.
    n_draws: int = 2**15
    max_entries: int = 2**22
    #: The paths that look for wells. Half of them start up to this many of the law's widths away.
    n_searching: int = 2048
    reach: float = 30.0
    #: Without a density to climb first, they start no further than this.
    driven_reach: float = 6.0
    #: No summit counts that is this far below the law's typical log density.
    depth: float = 400.0
    #: Where hops are faster than this share of a well's relaxation, draws cross its barrier too.
    low_barrier: float = 0.01

    def __init__(self, state: State, at: Tensor, random: Random) -> None:
        self._state = state
        self._equation = state.require_equation("relaxation_rates")
        self._at = at
        self._random = random
        if self._equation.is_gibbs and state.solution.mixture is None:
            state.ensure_correction("relaxation_rates")
        #: The wells whose hops could not be measured.
        self.n_unjoined = 0

    @cached_property
    def _draws(self) -> Tensor:
        n = min(self.n_draws, self.max_entries // self._equation.geometry.size)
        return draws(self._state, n, self._at, self._random).to(self._at)

    @cached_property
    def _paths(self) -> tuple[Equation, Tensor]:
        """The equation of the paths, and its conditions. A Gibbs law's own may have other noise."""
        state = self._state
        geometry = self._equation.geometry
        if not (self._equation.is_gibbs and geometry.coordinates):
            return self._equation, self._at
        given = {**state.arguments, "initial": geometry.users_points(self._draws[:256]).cpu()}
        box = Box.for_passage(given["parameters"], math.inf)
        return set_up(given, box, state.device).equation, torch.nn.functional.pad(self._at, (1, 0))

    def _for_paths(self, x: Tensor) -> Tensor:
        return _converted(x, self._equation.geometry, self._paths[0].geometry)

    def _anywhere(self, reach: float) -> Tensor:
        """Points over the space, as far as a ``reach`` along its unbounded coordinates."""
        geometry = self._equation.geometry
        x = geometry.seeds(self.n_searching // 2, self._random)
        x[:, geometry.free] *= reach ** self._random.uniform(len(x), 1)
        x = x[geometry.usable(x)]
        return x[self._equation.boundary.is_open(x, self._at)]

    def _starts(self) -> tuple[Tensor, Tensor]:
        """Where paths start to look for wells; and points from which they can find the barriers."""
        equation = self._equation
        near = self._draws[: self.n_searching // 2]
        if not equation.is_gibbs:
            return torch.cat([near, self._anywhere(self.driven_reach)]), near
        anywhere = self._anywhere(self.reach)
        summits = Ascent(equation, self._at).climb(anywhere)
        typical = equation.log_density(near, self._at).median()
        is_kept = ~summits.ran_away & (summits.log_density > typical - self.depth)
        lowest = summits.log_density[is_kept].min() if is_kept.any() else typical
        floor = lowest - self.depth / 4
        is_low = equation.log_density(anywhere, self._at) > floor
        return torch.cat([near, summits.x[is_kept]]), torch.cat([near[:64], anywhere[is_low]])

    def _of_wells(self, k: int) -> tuple[Relaxation, bool] | None:
        """Also return whether their barriers are low. None if paths find one well."""
        equation, at = self._paths
        starts, anywhere = map(self._for_paths, self._starts())
        wells = WellFinder(equation.without_rotation(), at, self._random)(starts)
        if wells is None:
            return None
        self.n_unjoined = len(wells)
        training = read_training(self._state.arguments["training"])
        relaxation = WellRelaxation(
            wells, equation, self._equation.is_gibbs, training, self._random
        )
        modes = relaxation.modes(k, anywhere)
        if modes is None:
            return None
        self.n_unjoined = 0
        is_low = float(modes.rates.real[0]) * wells.relaxation_time > self.low_barrier
        return Relaxation(self._at, modes, equation.geometry), is_low

    def _from_draws(self, k: int) -> Relaxation:
        equation, at = self._paths
        report = self._state.solution.report
        is_gibbs = self._equation.is_gibbs
        error = report.error if is_gibbs else max(report.error, (report.density_error or 0.0) / 2)
        x = self._for_paths(self._draws)
        is_symmetric = is_gibbs and not equation.noise.has_jumps
        method = RatesFromDraws(equation, x, at, self._random, is_symmetric, min(error, 1.0))
        return Relaxation(self._at, compared(method, k), equation.geometry)

    def of(self, k: int) -> Iterator[Relaxation]:
        equation = self._equation
        has_paths = not (equation.mean_field or self._state.solution.report.rough)
        if has_paths and not equation.noise.has_jumps:
            found = None
            with suppress(ValueError):  # A function may fail far from the law.
                found = self._of_wells(k)
            if found is not None:
                yield found[0]
                if not found[1]:
                    return
        has_free_paths = False
        with suppress(ValueError):  # Paths may have no equation, where the law has one.
            has_free_paths = has_paths and not self._paths[0].boundary.revises_steps
        if has_free_paths:
            yield self._from_draws(k)
        mixture = self._state.solution.mixture
        if mixture is not None:
            method = RatesByQuadrature(equation, mixture, self._at, self._random)
            with suppress(torch.linalg.LinAlgError):
                yield Relaxation(self._at, compared(method, k), equation.geometry)


@torch.no_grad()
def relaxation_of(
    state: State,
    k: int,
    at: Tensor,
    random: Random,
    *,
    sure_share: float = 0.02,
    significance: float = 2.0,
    doubtful_share: float = 0.1,
) -> Relaxation:
    """Return the k slowest modes at conditions (1, C).

    Methods are tried until each error is below ``sure_share`` of its rate. An imaginary part is
    dropped unless it exceeds ``significance`` errors. A warning is given if an error exceeds
    ``doubtful_share`` of its rate's real part.
    """
    geometry = state.metric.geometry
    own = geometry.coordinates
    if not geometry.is_connected or (own and own.piece.for_paths().has_fibres):
        raise UnsupportedSpaceError(
            f"Relaxation rates are not offered on {geometry!r}, which is a quotient or is "
            "disconnected. Follow an observable with TransientWANPFSampler, or use FirstPassage."
        )
    estimates = _Estimates(state, at, random)
    found: list[Relaxation] = []
    try:
        for estimate in estimates.of(k):
            found.append(estimate)
            if estimate.modes.worst_relative_error < sure_share:
                break
    except ValueError:
        if not found:
            raise
    if not found:
        raise ValueError(
            "relaxation_rates needs a smooth law here, or a flow whose points can be "
            "weighted. Replace walls by steep slopes; or for an old file, call fit()."
        )
    best = min(found, key=lambda estimate: estimate.modes.worst_relative_error)
    report = state.solution.report
    rates = best.modes.rates
    error_of_law = min(1.0, report.means_error if report.converged else report.error)
    errors = best.modes.errors.hypot(rates.abs() * error_of_law)
    rates = torch.complex(rates.real, rates.imag * (rates.imag.abs() > significance * errors))
    if estimates.n_unjoined:
        warn_user(_UNJOINED.format(estimates.n_unjoined), ConvergenceWarning)
        errors = errors.maximum(rates.abs())
    elif not (errors <= doubtful_share * rates.real.abs()).all():
        worst = int((errors / rates.real.abs()).nan_to_num(torch.inf).argmax())
        mend = "Lower k." if worst else "For a mean time of escape, use FirstPassage."
        rate = rates[worst].item()
        shown = rate if rate.imag else rate.real
        warn_user(
            _UNCERTAIN.format(worst + 1, shown, float(errors[worst]), mend), ConvergenceWarning
        )
    return replace(best, modes=replace(best.modes, rates=rates, errors=errors))
