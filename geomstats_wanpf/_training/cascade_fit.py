"""Fitting a steady law of many coupled factors: a cascade, and the correction that it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from .._equation import Equation
from .._generators.cascade import Cascade
from .._importance.bridging import Bridge, log_z_of, weighted_attempts
from .._importance.normalizer import Normalizer, log_mean
from .._importance.stepping import Stepping, gibbs_twin
from .._importance.weights import NO_DENSITY, effective_size, tail_index
from .._particles.integrator import Integrator
from .._particles.symmetries import Symmetries
from .._particles.walker import Stride, Walker
from .._random import Random
from .._start.search import Search
from .cascade_training import balanced, first_cascade, slope_of_law, weak_step
from .mixing import Mixing, climbs_to_law, lengthened, mixing_of, tuned
from .observables import SIGNIFICANCE
from .progress import Progress
from .report import ERROR_LIMIT, Report, mode_around
from .result import Fit
from .settings import Training
from .watch import Watch

_N_SCOUTS, _N_TRYING, _N_CHECKING, _N_CHAINS = 192, 1024, 8192, 2048
#: Steps that scouts take before they judge the training.
_N_SETTLING = 32
#: Attempts for each draw: the most that the generator itself spends; the most at which rejection
#: is cheaper than steps; and the most at which the weights can be trusted.
_SELECTIVE, _CHEAP, _BEARABLE = 16, 32, 512
#: Terms that miss the log density by less than this deviation can guide the leaps.
_GUIDING = 0.5
#: Training goes on while a step leaves less than this share of the divergence.
_GAINING, _MOST_STALLS, _MOST_TRAINING_STEPS = 0.95, 3, 16
#: This many scouts beyond all of the draws show a region that these miss.
_STRAYS = 4
#: A start this much sharper has no defects, where a cold law has none either.
_SHARP = 16.0
#: Leaps of the integrator in one step; and further looks at its chains before raw draws pass.
_N_DRIVEN_LEAPS, _N_LOOKS = 4, 6

_SECTORS = (
    "The law has sectors that steps do not cross, such as winding numbers or a topological charge: "
    "chains keep {}. {} Means within a sector are right, but the sectors' weights are not known. "
    "Raise Training(pilot_effort=...), or weaken the couplings."
)
_WALLED = (
    "The density is zero at nearly all of the generator's draws. Replace its walls by steep slopes."
)
_STRAYED = (
    "The search found a peak that the draws never reach, and its weight is unknown. Soften the "
    "problem, or fit each of its modes alone."
)


@dataclass
class _Weighed:
    """Attempts of a cascade against a Gibbs law."""

    x: Tensor
    log_weights: Tensor
    normalisers: Tensor
    #: The log weights of points that followed the law from its peaks.
    at_scouts: Tensor

    @property
    def divergence(self) -> float:
        """Kullback-Leibler, both ways, so that neither a lost mode nor a wide one goes free."""
        alive = self.log_weights[self.log_weights > NO_DENSITY]
        return float(self.at_scouts.mean() - alive.mean())

    @property
    def cost(self) -> float:
        """The attempts for each draw by rejection; infinite where the weights cannot tell."""
        bound = self.log_weights.max()
        if (self.at_scouts > bound + ERROR_LIMIT).sum() >= _STRAYS or not bound > NO_DENSITY:
            return math.inf
        return math.exp(float(bound) - log_mean(self.log_weights)[0])


class CascadeFitter:
    def __init__(
        self, equation: Equation, training: Training, progress: Progress, random: Random
    ) -> None:
        self._equation, self._training = equation, training
        self._progress, self._random, self._at = progress, random, random.uniform(1, 0)
        self._goal = min(training.tolerance, ERROR_LIMIT)
        progress.stage("finding couplings")
        #: Whether the law is a sum of local terms, on which a mixture would do no better.
        self._first, self.is_local = first_cascade(equation, random)
        progress.offer(self._first)

    def run(self) -> Fit:
        equation = self._equation
        if equation.is_gibbs:
            fit = self._gibbs()
        elif (solution := balanced(equation, self._first, self._random)) is None:
            fit = self._driven()
        else:
            self._equation, self._first = gibbs_twin(equation, solution), solution
            self._equation.start = equation.start
            fit = self._gibbs()
            fit.correction = replace(cast(Stepping, fit.correction), solution=solution.trained)
        self._progress.checked(fit.generator, fit.report.error)
        return fit

    def _count(self, n: int) -> int:
        wanted = n * self._training.pilot_effort
        return max(_N_SCOUTS, self._equation.budget.affordable(wanted, 1 / 4))

    def _selective(self, normalisers: Tensor) -> Cascade:
        """The cascade that draws the law of its terms, if that takes few attempts."""
        bound = float(normalisers.max())
        log_kept = log_mean(normalisers - bound)[0]
        cheap = log_kept > -math.log(_SELECTIVE)
        return self._first.selecting(bound, log_kept) if cheap else self._first

    def _symmetries(self, typical: Tensor) -> Symmetries:
        equation, random = self._equation, self._random
        none = Symmetries.none(equation.geometry, equation.device)
        if not equation.is_gibbs and (equation.has_tensor or not equation.metric.is_plain):
            return none
        force = partial(slope_of_law, equation)
        found = Symmetries.of(equation.geometry, force, typical[:: len(typical) // 8], random)
        if not equation.is_gibbs:
            return found
        # Forces do not show steps and walls.
        before, after = (
            equation.log_density(x, self._at) for x in (typical, found(typical, random))
        )
        return found if torch.allclose(before, after, 1e-6, self._goal / 10) else none

    def _scouted(self) -> tuple[Walker, Tensor]:
        """Tune steps on points that start from the law's peaks, whatever the cascade covers."""
        equation, geometry = self._equation, self._equation.geometry
        search = Search(equation, self._at, self._training.pilot_effort, self._random)
        starts = [search.starts(*search.scouts()[:3]), equation.start]
        peaks = search.climb(torch.cat([points for points in starts if points is not None]))
        guide = None
        if equation.slope_cost > 1:
            x = torch.cat([peaks.x, geometry.seeds(_N_SCOUTS, self._random)])
            misses = equation.log_density(x, self._at) - self._first.potential(x)[0]
            guide = self._first if misses.std() < _GUIDING else None
        stride = Stride(float(peaks.widths.median()) / geometry.dim**0.25, 4)
        walker = Walker(equation, stride, guide, self._random)
        return walker, tuned(walker, peaks.x[torch.arange(_N_SCOUTS) % len(peaks)])

    def _weighed(self, walker: Walker, cascade: Cascade, scouts: Tensor, n: int) -> _Weighed:
        at_scouts = self._equation.log_density(scouts, self._at) - cascade.log_densities(scouts)[0]
        self._progress.tick()
        return _Weighed(*weighted_attempts(walker, cascade, n, self._random), at_scouts)

    def _trained(self, walker: Walker, scouts: Tensor) -> Cascade:
        """Train while that pays. Whatever is left is cheaper to correct."""
        best = cascade = self._first
        least, n_stalls = self._weighed(walker, cascade, scouts, _N_TRYING).divergence, 0
        for _ in range(min(self._progress.steps_left, _MOST_TRAINING_STEPS)):
            step, loss = weak_step(self._equation, cascade, self._random)
            cascade = cascade.with_weights(cascade.trained + step)
            divergence = self._weighed(walker, cascade, scouts, _N_TRYING).divergence
            n_stalls += not divergence < _GAINING * least
            if divergence < least:
                best, least = cascade, divergence
            self._progress.step(loss, best)
            if n_stalls == _MOST_STALLS or not math.isfinite(divergence):
                break
        return best

    def _gibbs(self) -> Fit:
        equation, progress = self._equation, self._progress
        progress.stage("searching")
        walker, scouts = self._scouted()
        progress.stage("training")
        weighed, cascade = self._weighed(walker, self._first, scouts, _N_TRYING), self._first
        if (weighed.log_weights > NO_DENSITY).double().mean() < 1 / _CHEAP:
            self.is_local, progress.rough = False, True
            return Fit(cascade, Report(problems=(_WALLED,), rough=True, corrected=True))
        if (weighed.log_weights - weighed.normalisers).std() < self._goal:
            weighed = self._weighed(walker, cascade, scouts, self._count(_N_CHECKING))
            cascade = self._selective(weighed.normalisers)
        if cascade is self._first:
            if cascade.terms:
                scouts = walker.move(scouts, _N_SETTLING)
                cascade = self._trained(walker, scouts)
            progress.stage("checking")
            weighed = self._weighed(walker, cascade, scouts, self._count(_N_CHECKING))
        progress.rough = bool((weighed.log_weights < NO_DENSITY).any())
        stepping = Stepping(
            cascade,
            Normalizer(scouts.new_tensor([log_z_of(weighed.log_weights)])),
            progress.rough,
            float(weighed.log_weights.max()),
            walker.stride,
            Symmetries.none(equation.geometry, equation.device),
            None if walker.guide is None else walker.guide.trained,
        )
        watch = Watch(walker, self._random)
        by_weights = Fit(cascade, self._by_weights(cascade, weighed, watch), 0.0, stepping)
        if weighed.cost <= _CHEAP:
            return by_weights
        rival = weighed.cost if weighed.cost <= _BEARABLE else math.inf
        by_steps = self._by_steps(replace(stepping, log_bound=None), walker, watch, scouts, rival)
        if by_steps is None:
            return by_weights
        shares = {
            name: getattr(by_weights.report, name) for name in ("effective_share", "tail_index")
        }
        return replace(by_steps, report=replace(by_steps.report, **shares))

    def _report(self, x: Tensor, error: float, **fields: Any) -> Report:
        return Report(
            converged=not fields.get("problems"),
            error=error,
            resolution=error,
            checks=(({}, error),),
            modes=(mode_around(self._equation.geometry, x, 1.0, 0.0),),
            rough=self._progress.rough,
            **fields,
        )

    def _by_weights(self, cascade: Cascade, weighed: _Weighed, watch: Watch) -> Report:
        chances = cascade.log_chance(weighed.normalisers)
        alive = weighed.log_weights > NO_DENSITY
        law = weighed.log_weights.softmax(0).nan_to_num(0.0)
        own = chances.masked_fill(~alive, -math.inf).softmax(0).nan_to_num(0.0)
        # No observable is off by more deviations than the weights scatter.
        scatter = math.sqrt(float(((law - own).square() / own).nan_to_num(0.0, 1e30).sum()))
        corrected = self._progress.rough or not scatter <= self._goal
        values = watch(weighed.x, False)
        gaps = ((law - own) @ watch.standardised(values, values, law)).abs()
        return self._report(
            weighed.x[self._random.resample(law + 1e-300, _N_SCOUTS)],
            max(float(law.max()), 0.0 if corrected else scatter),
            raw_error=float(gaps.max()) if corrected else scatter,
            observable=watch.names[int(gaps.argmax())],
            effective_share=1 / (1 + scatter**2),
            tail_index=tail_index(
                (weighed.log_weights - chances)[self._random.uniform(len(law)).log() <= chances]
            ),
            corrected=corrected,
        )

    def _mixing(
        self, stepping: Stepping, walker: Walker, watch: Watch, patience: float = math.inf
    ) -> Mixing:
        n = round(_N_CHAINS * max(1.0, self._training.pilot_effort))
        x = stepping.starts(n, walker, self._random)
        settings = (
            stepping.symmetries,
            self._goal / 2,
            patience,
            self._random,
            self._progress.tick,
        )
        return mixing_of(walker, watch, x, *settings)

    def _by_steps(
        self, stepping: Stepping, walker: Walker, watch: Watch, scouts: Tensor, rival: float
    ) -> Fit | None:
        """None if steps would cost more evaluations for a draw than the ``rival``, rejection."""
        self._progress.stage("measuring steps")
        stepping.symmetries = self._symmetries(scouts)
        scouts = tuned(walker, lengthened(walker, watch, scouts, stepping.symmetries, self._random))
        stepping.stride = walker.stride
        raw = stepping.starts(_N_CHAINS, walker, self._random)
        stepping.n_climbs = climbs_to_law(
            walker, watch, raw[:_N_SCOUTS], stepping.symmetries(scouts, self._random)
        )
        patience = rival / (walker.stride.n_leaps + 1)
        mixing = self._mixing(stepping, walker, watch, patience)
        if rival < math.inf and (mixing.frozen.any() or mixing.n_needed > patience):
            return None
        error, problems, name = self._goal / 2, [], ""
        if mixing.frozen.any():
            name = watch.last_of(mixing.frozen)
            mixing, error, doubt = self._against_annealing(stepping, walker, watch, mixing)
            problems += [_SECTORS.format(name, doubt)] if error > ERROR_LIMIT else []
        levels = self._equation.log_density(scouts, self._at)
        if (levels > mixing.values[:, 0].max()).sum() >= _STRAYS and not problems:
            error, problems = math.inf, [_STRAYED]
        stepping.n_steps = mixing.n_needed
        gaps = watch.gaps(watch(raw), mixing.values)
        report = self._report(
            mixing.x,
            error,
            raw_error=max(float(gaps.max()), mixing.noise),
            observable=name or watch.names[int(gaps.argmax())],
            problems=tuple(problems),
            corrected=True,
            n_corrections=mixing.n_needed,
        )
        return Fit(stepping.cascade, report, error, stepping)

    def _against_annealing(
        self, stepping: Stepping, walker: Walker, watch: Watch, mixing: Mixing
    ) -> tuple[Mixing, float, str]:
        """Where chains freeze, weights must vouch for their start, or for a sharper one."""
        self._progress.stage("annealing")
        x, log_weights = Bridge(walker, stepping.cascade, self._random).cross(2 * len(mixing.x))
        if effective_size(log_weights) < _N_SCOUTS:
            return mixing, math.inf, "Annealing could not weigh them."
        stepping.normalizer = Normalizer(x.new_tensor([log_z_of(log_weights)]))
        weights = log_weights.softmax(0)
        law = watch(stepping.symmetries(walker.move(x, mixing.n_taken), self._random))
        reference = watch.standardised(law, law, weights)
        mean = weights @ reference
        variances = weights.square() @ (reference - mean).square()

        def error_of(found: Mixing) -> float:
            ends = walker.move(found.x, max(0, found.n_needed - found.n_taken))
            values = watch.standardised(watch(ends), law, weights)
            noise = variances + values.var(0) / len(values)
            gaps = (values.mean(0) - mean).abs()
            # What mixes is right by itself. What is frozen is known no better than the weights.
            doubts = (gaps + 2 * noise.sqrt())[found.frozen]
            shown = gaps[gaps.square() > SIGNIFICANCE**2 * noise]
            return max([self._goal / 2, *shown.tolist(), *doubts.tolist()])

        error = error_of(mixing)
        if error > self._goal / 2 and stepping.cascade.terms:
            sharp = self._mixing(replace(stepping, sharpness=_SHARP, n_climbs=0), walker, watch)
            if (sharp_error := error_of(sharp)) < error:
                mixing, error = sharp, sharp_error
                stepping.sharpness, stepping.n_climbs = _SHARP, 0
        return mixing, error, f"By annealing, a mean may be off by {error:.3f} standard deviations."

    def _driven(self) -> Fit:
        equation, random = self._equation, self._random
        cascade = self._selective(self._first.attempt(_N_CHECKING, random)[2])
        x = cascade.draw(_N_SCOUTS, self._at, random)[0]
        stride = Stride(Integrator(equation, random).step_size(x, self._at), _N_DRIVEN_LEAPS)
        unknown = Normalizer(x.new_tensor([[0.0, math.inf]]))
        symmetries = self._symmetries(x)
        stepping = Stepping(cascade, unknown, False, None, stride, symmetries, cascade.trained)
        walker = stepping.walker(equation, random)
        self._progress.stage("measuring steps")
        mixing = self._mixing(stepping, walker, watch := Watch(walker, random))
        stepping.n_steps, gaps, noise = (
            mixing.n_needed,
            watch.gaps(watch(cascade.draw(len(mixing.x), self._at, random)[0]), mixing.values),
            mixing.noise,
        )
        if mixing.frozen.any():
            problem = _SECTORS.format(
                watch.last_of(mixing.frozen), "With a drift, nothing else can weigh them."
            )
            fields = {"problems": (problem,), "n_corrections": mixing.n_needed, "corrected": True}
            return Fit(cascade, self._report(mixing.x, math.inf, **fields), math.inf, stepping)
        if gaps.max() < SIGNIFICANCE * noise:
            gaps, noise = self._closer_look(cascade, walker, watch, mixing, symmetries)
        corrected = bool(gaps.max() > SIGNIFICANCE * noise or 2 * noise > ERROR_LIMIT)
        error = self._goal / 2 if corrected else noise
        report = self._report(
            mixing.x,
            error,
            raw_error=float(gaps.max()) if corrected else noise,
            observable=watch.names[int(gaps.argmax())],
            corrected=corrected,
            n_corrections=mixing.n_needed * corrected,
        )
        return Fit(cascade, report, error, stepping)

    def _closer_look(
        self, cascade: Cascade, walker: Walker, watch: Watch, mixing: Mixing, symmetries: Symmetries
    ) -> tuple[Tensor, float]:
        """The gaps of raw draws from more of the chains' history, and their noise."""
        x, states = mixing.x, [mixing.values]
        for _ in range(_N_LOOKS):
            x = symmetries(walker.move(x, mixing.n_taken // 2), self._random)
            states.append(watch(x))
        raw = [watch(cascade.draw(len(x), self._at, self._random)[0]) for _ in range(2 * _N_LOOKS)]
        law, own = (watch.standardised(torch.stack(s), torch.cat(states)) for s in (states, raw))
        noise = (law.mean(0).var(0) + own.mean(0).var(0)) / len(x)
        return (law.mean((0, 1)) - own.mean((0, 1))).abs(), float(noise.max().sqrt())
