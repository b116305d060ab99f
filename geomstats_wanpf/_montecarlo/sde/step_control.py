"""The choice of the integrator's steps, from estimates of their error."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from geomstats_wanpf._calculus import for_rows
from geomstats_wanpf._chunks import SMALL_CHUNK
from geomstats_wanpf._context.budget import BudgetSpent
from geomstats_wanpf._context.calling.failures import WorkerFailure
from geomstats_wanpf._equation.equation import Equation
from geomstats_wanpf._montecarlo.sde.schedule import Run, Schedule, Window
from geomstats_wanpf._montecarlo.sde.step_doubling import Bias, Probes, StepDoubling, Trial
from geomstats_wanpf._montecarlo.sde.stopping import at_time
from geomstats_wanpf._montecarlo.sde.time_dependence import TimeDependence, time_dependence
from geomstats_wanpf._random import Random

BIAS_WARNING = (
    "The integrator's steps leave a bias of about {:.3f} standard deviations, which shorter ones "
    "did not remove. That happens where a coefficient is singular or jumps, and where paths are "
    "chaotic. Smooth the equation, or give a step_size and compare two of them."
)


class StepControl:
    """Finds the longest steps that keep the bias of means within a ``tolerance``, in deviations.

    A few probes try each *window* of steps beside doubled ones. A window whose error is too large
    is tried again with shorter steps, as in the standard controllers for ordinary equations. The
    ``n_paths`` that will take the steps play no part, so no rejection can bias them.
    """

    #: The steps of a window.
    window: int = 8
    #: The probes, each with a twin: one for so many paths, and between these counts.
    paths_per_probe: int = 8
    probe_range: tuple[int, int] = (32, 256)
    #: Multiplies them at a boundary, where a step draws numbers that its halves do not share.
    boundary_multiple: int = 4
    #: A bias counts beyond so many standard errors: in a window, and over a whole schedule.
    local_errors: float = 2.0
    total_errors: float = 5.0
    #: The share of a window's noise that counts as error.
    noise_share: float = 0.25
    #: Means say nothing of steps so long that single paths part by more deviations than this.
    widest_path_gap: float = 0.5
    #: A window is accepted up to this multiple of the error that the steps aim at.
    slack: float = 2.0
    #: The least and the greatest factor between one window's step and the next.
    change_range: tuple[float, float] = (0.2, 4.0)
    #: Steps are not shortened once a window moves the points by fewer deviations than this.
    least_movement: float = 0.05
    #: A first window may have any error if it ends within this share of the first recorded time.
    early_share: float = 0.01
    #: Where paths part, as at a barrier, the bias of the whole schedule is lost in noise. Past this
    #: multiple of the tolerance in that noise, all steps are shortened, down to a share.
    vouching_noise: float = 2.4
    most_caution: float = 1 / 2
    #: The rejections in a row after which an exception passes, or an error is borne.
    max_rejections: int = 12
    #: The schedules that are tried, each with a tighter tolerance than the one before.
    max_rounds: int = 3
    #: A bias of up to this multiple of the tolerance is mended by shortening all steps alike.
    mendable: float = 3.0
    #: A request is refused if, after ``n_telling`` steps, it seems to need over ``max_steps``.
    n_telling: int = 1024
    max_steps: int = 20_000_000

    def __init__(self, equation: Equation, tolerance: float, n_paths: int, random: Random) -> None:
        self._equation = equation
        self._tolerance = tolerance
        self._random = random
        self.order = equation.weak_order
        self.min_steps = 1 if equation.noise.is_isotropic else self.window
        fewest, most = self.probe_range
        multiple = self.boundary_multiple if equation.boundary.revises_steps else 1
        most *= multiple
        count = multiple * n_paths / self.paths_per_probe
        count = min(count, most, SMALL_CHUNK / equation.geometry.size)
        self.n_probes = max(fewest, int(count) // 2 * 2)
        #: Noise in the estimate counts as error, as large as it would be with the most probes.
        self._noise_weight = math.sqrt(self.n_probes / most)

    def doubling(self, conditions: Tensor) -> StepDoubling:
        return StepDoubling(self._equation, conditions, self._random)

    def error(self, trial: Trial | None) -> float:
        """The bias that stands out, plus a share of the noise, in which more of it may hide."""
        if trial is None:
            return math.inf
        noise = self._noise_weight * self.noise_share * float(trial.local.noise.max())
        error = trial.local.beyond_noise(self.local_errors) + noise
        error = max(error, self._tolerance * (trial.path_gap / self.widest_path_gap) ** 4)
        return error if math.isfinite(error) else math.inf

    def change(self, error: float, goal: float) -> float:
        """The factor for the step that would bring a window's error to the ``goal``."""
        least, greatest = self.change_range
        return min(max((goal / (error + 1e-300)) ** (1 / 3), least), greatest)

    def caution(self, noise: float) -> float:
        """The factor for all steps, if the gaps that outlast their windows have this ``noise``."""
        vouched = self.vouching_noise * self._tolerance / (self._noise_weight * noise + 1e-300)
        return max(min(vouched, 1.0) ** (3 / 2), self.most_caution)

    def first_step(self, x: Tensor, conditions: Tensor, *, share: float = 0.05) -> float:
        """A ``share`` of the time in which the drift or the noise moves a point by a length."""
        equation = self._equation
        length = equation.geometry.length
        variances = equation.noise.coordinate_variances(x, equation.inputs(conditions))
        speed = equation.drift(x, conditions).abs().max()
        return share / max(float(variances.mean(0).max() / length**2 + speed / length), 1e-300)

    def tried(
        self, doubling: StepDoubling, probes: Probes, run: Run, n_failed: int
    ) -> Trial | None:
        """None if the steps were so long that they threw a point to where a function fails."""
        try:
            return doubling.trial(probes, run)
        except (BudgetSpent, WorkerFailure):
            raise
        except Exception:  # Foreign code can fail in any way.
            if n_failed >= self.max_rejections:
                raise
            return None

    def require_an_end(self, n_windows: int, time: float, step: float, end_time: float) -> None:
        n_steps = n_windows * self.window
        if n_steps > self.n_telling and end_time / max(time / n_steps, step) > self.max_steps:
            raise ValueError(
                f"Reaching t = {end_time:g} would take over {self.max_steps:,} steps of "
                f"{step:.3g}. Shorten the time, or soften the drift."
            )

    def revived(self, probes: Probes, starts: Tensor, conditions: Tensor, time: float) -> Probes:
        """Probes that lie in an absorbing region start again, with their twins."""
        equation = self._equation
        if equation.absorbing is None or probes.fine is None:
            return probes
        at = at_time(equation, conditions, time)
        has_ended = equation.absorbing.hold(probes.x, at) | equation.absorbing.hold(probes.fine, at)
        has_ended = has_ended.reshape(2, -1).any(0).repeat(2)[:, None]
        x, fine = (torch.where(has_ended, starts, own) for own in (probes.x, probes.fine))
        return replace(probes, x=x, fine=fine)

    def _probes_among(self, x: Tensor, conditions: Tensor, n_alike: int) -> tuple[Tensor, Tensor]:
        """Probes and their twins, from some of the points. Each ``n_alike`` start together."""
        count = self.n_probes // n_alike
        rows = self._random.permutation(len(x))[torch.arange(count) % len(x)]
        rows = rows.repeat_interleave(n_alike).repeat(2)
        return x[rows], for_rows(conditions, rows)

    @torch.no_grad()
    def steady_step(
        self, x: Tensor, conditions: Tensor, guess: float | None = None, time: float = 0.0
    ) -> float:
        """The step that suits these points from a ``time`` on, if the equation changes slowly."""
        x, conditions = self._probes_among(x, conditions, n_alike=1)
        doubling = self.doubling(conditions)
        step = guess or self.first_step(x, conditions)
        too_long = math.inf
        for attempt in range(self.max_rejections + 1):
            run = Run(time, time + self.window * step, self.window)
            trial = self.tried(doubling, Probes(x, fine=None), run, attempt)
            change = self.change(self.error(trial), self._tolerance)
            if trial and change < 1 and trial.movement < self.least_movement:
                break
            if change < self.slack ** (-1 / 3):
                too_long = step
            elif change < self.slack ** (2 / 3) or step * change >= too_long:
                return min(step * change, math.sqrt(step * too_long))
            step *= change
        return min(step, self.change_range[1] * guess) if guess else step

    @torch.no_grad()
    def schedule(
        self, x: Tensor, conditions: Tensor, times: tuple[float, float], *, by_path: bool
    ) -> Schedule:
        """The steps from the points x at time zero, for a range of ``times``.

        A deviation is that of the law, or ``by_path`` that of the paths from one start.
        """
        in_time = time_dependence(self._equation, x, conditions)
        x, conditions = self._probes_among(x, conditions, n_alike=2 if by_path else 1)
        goal = self._tolerance
        best: Schedule | None = None
        for _ in range(self.max_rounds):
            found = _March(self, x, conditions, in_time, goal, times[0]).until(times[1])
            if best is not None and found.bias > best.bias / 2:
                return min(best, found, key=lambda schedule: schedule.bias)
            best = found
            if found.bias <= self._tolerance:
                break
            if found.bias <= self.mendable * self._tolerance:
                share = (self._tolerance / (1.2 * found.bias)) ** (1 / self.order)
                return found.shortened(share, self.order)
            # Errors have added up, or grown. At second order, each window's goes with the cube.
            goal *= (self._tolerance / (2 * found.bias)) ** (3 / 2)
        assert best is not None
        return best


class _March:
    """One pass of the probes through time, with the error ``goal`` for each window."""

    def __init__(
        self,
        control: StepControl,
        x: Tensor,
        conditions: Tensor,
        in_time: TimeDependence,
        goal: float,
        first_time: float,
    ) -> None:
        self._control = control
        self._doubling = control.doubling(conditions)
        self._starts = (x, conditions)
        self._probes = Probes(x, fine=x)
        self._in_time = in_time
        self._goal = goal
        self._step = control.first_step(x, conditions)
        self._first_time = first_time
        self._bias = 0.0

    def _run(self, time: float, stop: float) -> Run:
        """A window from a ``time``, of an even number of steps that divides the way to ``stop``."""
        window = self._control.window
        step = self._in_time.longest_step(time, self._step, window)
        count = max(4, 2 * math.ceil((stop - time) / step / 2))
        if count <= window + 2:
            return Run(time, stop, count)
        return Run(time, time + window * (stop - time) / count, window)

    def _count(self, bias: Bias, run: Run) -> None:
        """Before the first recorded time, a bias matters only if it lasts until then."""
        if run.stop >= self._first_time:
            self._bias = max(self._bias, bias.beyond_noise(self._control.total_errors))

    def _window(self, time: float, stop: float) -> tuple[Run, Trial]:
        """Shorten the step until a window from this ``time`` passes. The first may lengthen it."""
        control = self._control
        last_error = math.inf
        attempt = 0
        while True:
            run = self._run(time, stop)
            trial = control.tried(self._doubling, self._probes, run, attempt)
            error = control.error(trial)
            change = control.change(error, self._goal)
            was_short = run.step < self._step / 2
            self._step = self._step if was_short and change > 1 else run.step * change
            attempt += 1
            is_last = attempt > control.max_rejections
            if trial and error <= control.slack * self._goal:
                may_grow = time == 0 and last_error == math.inf and not (was_short or is_last)
                if not (may_grow and change > 2 and run.stop < stop):
                    return run, trial
                continue
            if time == 0 and error > last_error / 1.5:
                # From a point, a law may look alike at all scales, so that no step is short enough.
                if trial and run.stop < control.early_share * self._first_time:
                    self._step = run.step
                    return run, trial
                self._step = run.step * control.change_range[0]
            if trial and (trial.movement < control.least_movement or is_last):
                self._step = run.step
                self._count(trial.local, run)
                return run, trial
            last_error = min(error, 1e300)

    def until(self, end_time: float) -> Schedule:
        control = self._control
        windows: list[Window] = []
        parting = 0.0
        for time, stop in self._in_time.spans(0.0, end_time):
            while time < stop:
                run, trial = self._window(time, stop)
                self._probes = control.revived(trial.probes, *self._starts, run.stop)
                if windows and trial.total is not None:
                    self._count(trial.total, run)
                    lasting = trial.total.noise.max() ** 2 - trial.local.noise.max() ** 2
                    parting = max(parting, float(lasting.clamp(min=0).sqrt()))
                # Under a linear drift, a step h with no end correction has the bias
                # (path_gap / 3)^2 (h / step)^2.
                single_share = min(1.0, 3 * math.sqrt(self._goal) / (trial.path_gap + 1e-300))
                windows.append(Window(run.stop, run.step, single_share * run.step))
                time = run.stop
                control.require_an_end(len(windows), time, self._step, end_time)
        windows = windows or [Window(end_time, math.inf, math.inf)]
        schedule = Schedule(windows, self._in_time, self._bias, control.min_steps)
        return schedule.shortened(control.caution(parting), control.order)
