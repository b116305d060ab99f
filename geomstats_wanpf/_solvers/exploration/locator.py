"""The centre and the covariance of one Gibbs law, on the unbounded coordinates of its space."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from geomstats_wanpf._calculus import eye, norm
from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._geometry.coordinates import Coordinates
from geomstats_wanpf._montecarlo.weights import NO_DENSITY, flattening_power
from geomstats_wanpf._random import Random
from geomstats_wanpf._solvers.exploration.variational import ElboAscent


class _Update(NamedTuple):
    """The change of coordinates z = shift + stretch z', from the old z to the new z'."""

    shift: Tensor
    stretch: Tensor
    #: The power to which importance weights were flattened; None if gradients gave the update.
    power: float | None = None

    def then(self, other: "_Update") -> "_Update":
        return _Update(self.shift + self.stretch @ other.shift, self.stretch @ other.stretch)


def _square_root(covariance: Tensor) -> Tensor:
    """The symmetric root, with a floor on the eigenvalues that keeps it invertible."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp(min=1e-16 * float(values[-1])) ** 0.5) @ vectors.T


class Locator:
    """Moves the ``coordinates`` until the law at the conditions ``at`` is about N(0, I) in them.

    Each round draws standard normal points, fits a Gaussian to the law from what they show, and
    changes the coordinates so that this Gaussian is standard. The fit is by importance weights
    while it meets a wall, and otherwise by gradients, followed by an `ElboAscent`. The bounded
    coordinates stay at random points, so the result spans all of the conditional laws.
    """

    #: A round by gradients has this many antithetic pairs for each dimension, ...
    pairs_per_dim: int = 3
    #: ... and at least this many.
    min_pairs: int = 32
    #: Work without gradients takes this many points for each such pair.
    points_per_pair: int = 8

    #: A first point of positive density is sought at the scales 10^k, for |k| up to this.
    max_decade: int = 12
    #: The rounds then start around that point, this many times narrower.
    support_narrowing: float = 10.0

    #: Past this share of points with no density, gradients no longer tell where the law is.
    wall_share: float = 0.05
    #: The most that a scale grows in a round by gradients.
    max_growth: float = 10.0
    #: The line search tries these multiples of the Newton step, ...
    step_multiples: tuple[float, ...] = (0.0, *(2.0**k for k in range(-6, 11)))
    #: ... on this many points each.
    n_probes: int = 8

    #: A round by weights draws from this many times the law's volume, ...
    widening: float = 2.0
    #: ... and flattens its weights to this effective share.
    effective_share: float = 0.25
    #: It needs twice the dimension of points with a density, and this many more, ...
    n_spare_points: int = 8
    #: ... or else it only moves to the best point, and narrows by this factor.
    narrowing: float = 3.0

    max_rounds: int = 150
    #: A round by gradients is calm if no scale changes by this factor, and the mean squared shift
    #: is below its logarithm. One by weights is calm if they need no flattening.
    calm_factor: float = 1.5
    #: So many calm rounds in a row end the search: by gradients, and by weights.
    n_calm_by_gradients: int = 2
    n_calm_by_weights: int = 4
    #: So does a largest scale that ends a window of this many rounds about where it began it.
    window: int = 12
    #: That is too early while weights are flattened to a power below this.
    least_power: float = 0.3

    #: A direction is flat, so that no law exists, past this scale, ...
    max_scale: float = 1e30
    #: ... or this ratio of scales along mixed axes, ...
    max_condition: float = 1e8
    #: ... or this growth over the second half of rounds that never settled.
    max_late_growth: float = 1e4

    def __init__(
        self, equation: Equation, coordinates: Coordinates, at: Tensor, random: Random
    ) -> None:
        self._equation = equation
        self._coordinates = coordinates
        self._at = at
        self._random = random
        self._free = coordinates.free
        self._dim = len(coordinates.free)
        self._n_pairs = max(self.min_pairs, self.pairs_per_dim * self._dim)
        self._n_points = self.points_per_pair * self._n_pairs
        #: Points that supply the bounded coordinates.
        self._backgrounds = equation.geometry.seeds(self._n_pairs, random)
        #: Whether the last round by weights met a wall. Overflow can look like one.
        self._meets_wall = False
        #: How far the conditional means lie apart, as a covariance.
        self._scatter = self._backgrounds.new_zeros(self._dim, self._dim)

    def run(self, budget_share: float) -> tuple[Tensor, Tensor]:
        """Return the law's centre, and a root of its covariance."""
        equation = self._equation
        coordinates = self._coordinates
        self._find_support()
        # Rounds that are cut short only leave the search for modes more to do.
        with equation.budget.portion(budget_share), suppress(BudgetSpent):
            if not self._iterate():
                raise equation.no_steady_law("its density does not fall off in some direction")
        x = self._points(self._random.normal(self._n_points, self._dim))
        is_representable = coordinates.piece.representable(coordinates.unplaced(x))
        if is_representable.double().mean() < 1 - self.wall_share:
            raise equation.no_steady_law("its mass runs off to the edge of the space")
        root = _square_root(eye(self._dim, x) + self._scatter)
        return coordinates.centre, coordinates.matrix @ root

    def _points(self, z: Tensor, period: int | None = None) -> Tensor:
        """Whole points with the unbounded coordinates z. Their backgrounds repeat in a cycle."""
        rows = torch.arange(len(z)) % (period or len(self._backgrounds))
        return self._backgrounds[rows].index_copy(1, self._free.to(z.device), z)

    def _log_density(self, z: Tensor) -> Tensor:
        values = self._equation.log_density(self._points(z), self._at)
        # A stand-in for zero is flat, which the far tail of a narrow law is not.
        is_lowest = values == values.min()
        is_zero = is_lowest & (values < NO_DENSITY) & (is_lowest.sum() > 1)
        return values.masked_fill(is_zero, -math.inf)

    def _apply(self, update: _Update) -> None:
        centre = self._coordinates.centre.to(update.shift)
        matrix = self._coordinates.matrix.to(update.shift)
        self._coordinates.place(centre + matrix @ update.shift, matrix @ update.stretch)

    def _find_support(self) -> None:
        """Move the coordinates, if need be, to where the density is positive."""
        decades = [0]
        for decade in range(1, self.max_decade + 1):
            decades += [decade, -decade]
        for decade in decades:
            scale = 10.0**decade
            z = scale * self._random.normal(self._n_points, self._dim)
            values = self._log_density(z)
            if values.isfinite().any():
                if decade:
                    stretch = scale / self.support_narrowing * eye(self._dim, z)
                    self._apply(_Update(z[values.argmax()], stretch))
                return
        raise ValueError(
            f"{self._equation.forces.scalar_name} gave zero density, or NaN, at every point that "
            f"was tried on {self._equation.geometry!r}. Give start=..., a point where the law has "
            "mass."
        )

    def _iterate(self) -> bool:
        """Take rounds until they settle. Return whether the scales stay bounded."""
        n_calm = 0
        was_reset = False
        scales = []
        for _ in range(self.max_rounds):
            update = None if self._meets_wall else self._by_gradients()
            by_weights = update is None
            if update is None:
                update = self._by_weights()
            self._apply(update)
            if not (by_weights or self._has_run_away()):
                ascent = self._by_ascent()
                self._apply(ascent)
                update = update.then(ascent)
            if self._has_run_away():
                if was_reset or not self._coordinates.matrix.abs().max() < self.max_scale:
                    return False
                # Rounds far from the law can skew the axes too. A flat direction will do so again.
                was_reset = True
                scales_now = norm(self._coordinates.matrix)[:, 0]
                self._coordinates.place(self._coordinates.centre, scales_now.diag())
                continue
            n_calm = n_calm + 1 if self._is_calm(update) else 0
            if n_calm == (self.n_calm_by_weights if by_weights else self.n_calm_by_gradients):
                return True
            scales.append(float(self._coordinates.matrix.abs().max()))
            if self._has_levelled_off(scales, update):
                return True
        return scales[-1] <= self.max_late_growth * scales[len(scales) // 2]

    def _is_calm(self, update: _Update) -> bool:
        if update.power is not None:
            return update.power == 1
        limit = math.log(self.calm_factor)
        change = float(torch.linalg.svdvals(update.stretch).log().abs().max())
        return change < limit and bool(update.shift.square().mean() < limit)

    def _has_levelled_off(self, scales: list[float], last: _Update) -> bool:
        is_far = last.power is not None and last.power < self.least_power
        if len(scales) <= self.window or is_far or last.shift.square().mean() >= 1:
            return False
        return abs(math.log(scales[-1] / scales[-self.window])) < math.log(self.calm_factor)

    def _has_run_away(self) -> bool:
        matrix = self._coordinates.matrix
        largest = torch.cat([matrix.flatten(), self._coordinates.centre]).abs().max()
        # Written so that NaN counts as running away.
        if not largest < self.max_scale:
            return True
        return not torch.linalg.cond(matrix / norm(matrix)) < self.max_condition

    def _by_gradients(self) -> _Update | None:
        """Match the scatter of the gradients, which is exact for a Gaussian. None at a wall.

        For a precision A, the gradients g at z and -z give (g(z) - g(-z)) / 2 = -A z. If the z have
        the covariance C, these have the covariance G = A C A. So the law's covariance is
        A^-1 = R (R G R)^(-1/2) R, for R = C^(1/2). The even part of g gives the Newton step.
        """
        z = self._random.normal(self._n_pairs, self._dim)
        pairs = torch.cat([z, -z])
        if (~self._log_density(pairs).isfinite()).double().mean() > self.wall_share:
            return None
        slopes = self._equation.log_density_and_slope(self._points(pairs), self._at)[1]
        ahead, behind = slopes[:, self._free].clamp(-1e75, 1e75).chunk(2)
        root = _square_root(z.T @ z / len(z))
        odd = (ahead - behind) / (2 * math.sqrt(len(z))) @ root
        # Singular values, since squares would lose the small ones of a badly scaled law.
        _, precisions, axes = torch.linalg.svd(odd, full_matrices=False)
        precisions = precisions.clamp(min=max(self.max_growth**-2, 1e-12 * float(precisions[0])))
        stretch = root @ axes.T * precisions.rsqrt()
        conditional_means = (ahead + behind) / 2 @ stretch
        has_bounded_part = self._dim < self._backgrounds.shape[1]
        if has_bounded_part:
            self._scatter = torch.atleast_2d(conditional_means.T.cov())
        offsets = pairs[:: len(pairs) // self.n_probes][: self.n_probes] @ stretch.T
        return _Update(self._line_search(stretch @ conditional_means.mean(0), offsets), stretch)

    def _line_search(self, step: Tensor, offsets: Tensor) -> Tensor:
        """The multiple of ``step`` with the highest mean log density at ``offsets`` around it."""
        multiples = step.new_tensor(self.step_multiples)
        if step.norm() > multiples[-1]:
            # Beside an exponential wall, Newton's step is far too long. Unit steps are tried too.
            multiples = torch.cat([multiples, multiples[1:] / step.norm()])
        steps = multiples[:, None] * step
        probes = (steps[:, None] + offsets).flatten(0, 1)
        values = self._equation.log_density(self._points(probes, period=len(offsets)), self._at)
        values = values.reshape(len(steps), -1)
        # If some probe has no density even now, any step that escapes that would win by the mean.
        typical = values.mean(1) if values[0].isfinite().all() else values.median(1).values
        return steps[typical.argmax()]

    def _by_ascent(self) -> _Update:
        """Move the centre and the scales of the user's own axes together."""

        def target(z: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = self._equation.log_density_and_slope(self._points(z), self._at)
            return values, slopes[:, self._free]

        noise = self._random.normal(self._n_pairs, self._dim)
        return _Update(*ElboAscent(target, self._coordinates.matrix.to(noise))(noise))

    def _by_weights(self) -> _Update:
        """Match the moments under flattened importance weights, which needs no gradient.

        The scatter is taken about the old centre, as in Hansen's evolution strategy, so that the
        Gaussian lengthens along the way that it travels.
        """
        self._scatter = torch.zeros_like(self._scatter)
        noise = self._random.normal(self._n_points, self._dim)
        z = self.widening ** (1 / max(2, self._dim)) * noise
        log_weights = self._log_density(z) + noise.square().sum(1) / 2
        n_inside = int(log_weights.isfinite().sum())
        self._meets_wall = n_inside < len(z)
        if n_inside < 2 * self._dim + self.n_spare_points:
            shift = z[log_weights.argmax()] if n_inside else torch.zeros_like(z[0])
            return _Update(shift, eye(self._dim, z) / self.narrowing, power=0.0)
        power = flattening_power(log_weights, self.effective_share)
        weights = (power * log_weights).softmax(0)
        return _Update(weights @ z, _square_root((z.T * weights) @ z), float(power))
