"""The search for a Gibbs law's modes, and the choice of a way from them to a first fit."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from geomstats_wanpf._context.context import Context
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._flows.initialisation.gaussians import gaussians_on
from geomstats_wanpf._flows.mixture import Mixture
from geomstats_wanpf._montecarlo.importance import ImportanceSample
from geomstats_wanpf._montecarlo.peaks import Peaks
from geomstats_wanpf._montecarlo.weights import log_mean
from geomstats_wanpf._solvers.exploration.adaptive_importance import AdaptiveImportance, Explored
from geomstats_wanpf._solvers.exploration.high_dimension import ModeMatching
from geomstats_wanpf._solvers.exploration.transport import TransportFit


class Explorer:
    """Explores the law at one place ``unit`` (1, C), for a fit of at least ``min_components``.

    The quick ways learn from the law's gradients: a transport map from each peak, or in very many
    dimensions a Gaussian. Where they do not apply or fall short, tempering follows.
    """

    #: Transport maps serve if their divergence is below this times the dimension. The more
    #: dimensions, the less likely it is that a mixture of Gaussians would do better.
    divergence_per_dim: float = 0.015
    #: The most times that they are fitted, with ever more modes.
    max_transports: int = 3
    #: If they are poor, the search climbs from so many of the points that they fit worst.
    n_oddest: int = 32
    #: None is tried if one Gaussian has this effective share of the draws around it.
    close_share: float = 0.6
    #: They may leave out peaks that hold less than this share of the law.
    light_peak: float = 1e-5
    #: A fit lacks a mode where the law is this many times its own density. Less is a thin tail.
    lacking_ratio: float = 1e6

    def __init__(
        self, equation: Equation, unit: Tensor, context: Context, effort: float, min_components: int
    ) -> None:
        self._equation = equation
        self._unit = unit
        self._context = context
        self._effort = effort
        self._importance = AdaptiveImportance(equation, unit, context, effort, min_components)
        self._search = self._importance.search
        self.selector = self._importance.selector
        self._may_match = min_components == 1 and ModeMatching.suits(equation)
        has_free_count = min_components == 1 and context.settings.n_components is None
        self._may_transport = has_free_count and TransportFit.suits(equation)

    def run(self, hints: list[Tensor], unreached: Tensor) -> Explored:
        """Explore the law. The search for peaks also climbs from the points ``hints``.

        Draws also go around the points that an earlier fit left ``unreached``.
        """
        survey = self._search.first_round(*hints)
        found = None
        is_simple = self._is_large_and_simple()
        if is_simple:
            found = self._matched(survey, self._all_peaks(unreached))
            if found and found.sample.effective_size > self.close_share * len(found.sample):
                return found
        transported = None if len(unreached) else self._transported(survey)
        if transported and transported.divergence < self._good_divergence:
            return transported
        peaks = self._all_peaks(unreached)
        found = found if is_simple else self._matched(survey, peaks)
        found = found or self._importance.anneal(survey, peaks)
        if transported is None:
            return found
        return max(found, transported, key=self._effective_share)

    def _all_peaks(self, unreached: Tensor) -> Peaks:
        return self._search.until_settled().joined(self._search.shaped(unreached))

    def _is_large_and_simple(self) -> bool:
        """Whether the law has one peak on a large, bounded space, where a Gaussian often serves."""
        if not (self._may_match and self._equation.geometry.is_bounded):
            return False
        self._search.until_settled()
        return len(self._search.heavy_peaks) == 1

    @property
    def _good_divergence(self) -> float:
        return self.divergence_per_dim * self._equation.geometry.dim

    def _effective_share(self, law: Explored) -> float:
        draws = self._importance.draw(law.fit, law.peaks, power=1.0)
        return draws.effective_size / len(draws) if law.arrived else 0.0

    def _transported(self, survey: ImportanceSample) -> Explored | None:
        """The quick way for a smooth law with a few modes: a transport map from each peak.

        The heaviest peak and its twins are fitted first, and the search goes on beside that fit.
        Whenever the fit misses some peaks, it is made again with those too.
        """
        equation = self._equation
        search = self._search
        if not self._may_transport or equation.has_walls:
            return None
        search.add_bulk()
        starts = search.heaviest_with_twins()
        for _ in range(self.max_transports):
            if (
                not len(starts)
                or max(len(starts), len(search.heavy_peaks)) > TransportFit.max_modes
            ):
                break
            gaussians = gaussians_on(equation.geometry, starts, torch.ones_like(starts.widths))
            transport = TransportFit(equation, self._unit, self._context, gaussians)
            fit = transport.run()
            draws = self._importance.draw(fit, starts, power=1.0)
            coverage = replace(self._importance.coverage(draws), negligible_weight=self.light_peak)
            search.accept_fit(partial(coverage.covers, fit), starts)
            if transport.divergence > self._good_divergence:
                search.add_climbs(transport.oddest_points(self.n_oddest))
            missed = coverage.missed_peaks(fit, search.until_settled().other_than(starts))
            if not len(missed) or self._lacking_share(fit, missed) < self.light_peak:
                found = self._importance.weighed(fit, draws, survey, search.peaks)
                found = replace(found, divergence=transport.divergence, resume=transport.resumed)
                return None if found.rough else found
            starts = starts.joined(missed)
        return None

    def _lacking_share(self, fit: Mixture, peaks: Peaks) -> float:
        """The law's weight around ``peaks`` that the fit lacks. Laplace may overrate it by far."""
        draws = self._importance.draw(fit, peaks, power=1.0)
        log_ratios = draws.log_law - log_mean(draws.log_weights)[0] - draws.log_flow
        return float(draws.weights @ (log_ratios > math.log(self.lacking_ratio)).double())

    def weigh(self, mixture: Mixture, hints: list[Tensor]) -> Explored:
        """Search for peaks, and weigh draws of a mixture that was fitted before."""
        survey = self._search.first_round(*hints)
        peaks = self._search.until_settled()
        return self._importance.weighed(
            mixture, self._importance.draw(mixture, peaks, power=1.0), survey, peaks
        )

    def _matched(self, survey: ImportanceSample, peaks: Peaks) -> Explored | None:
        """The quick way in high dimension, if the law is smooth and near to a few Gaussians."""
        if not self._may_match or self._equation.has_walls:
            return None
        matching = ModeMatching(self._equation, self._unit, self._search, self._context)
        matched = matching.run(survey, peaks, self._effort)
        if matched is None:
            return None
        fit, draws = matched
        found = self._importance.weighed(fit, draws, survey, peaks)
        return None if found.rough or found.lacks_peaks else found
