"""When a pilot has gone on for long enough."""

import math
from enum import Enum

import numpy as np
import torch
from torch import Tensor


class Ending(Enum):
    """Why the runs stop."""

    AT_END_TIME = "at the end time"
    #: Next to no paths are left.
    EXHAUSTED = "exhausted"
    #: The survivors' law no longer changes but slowly.
    SETTLED = "settled"
    #: The survivors move away for good.
    ESCAPED = "escaped"
    #: The walkers get no nearer to a region that they have not reached.
    STALLED = "stalled"
    OUT_OF_BUDGET = "out of budget"


class History:
    """What the first pilot has seen after each run, which tells when to stop."""

    #: Paths are exhausted once this share is left, and the last quarter of the time has added less
    #: than the second share to each region's probability.
    exhausted_shares: tuple[float, float] = (1e-3, 0.03)
    #: A region is given up when only this share is left.
    hopeless_share: float = 1e-40
    #: From one stretch of time to the next, a settled law moves its means by less than this many
    #: deviations, and the log of each region's rate by less than the second.
    settled_changes: tuple[float, float] = (0.15, 1.2)
    #: Coordinates may wander for ever. They are not awaited past this multiple of the time.
    patience: float = 3.0
    #: Paths may be leaving once the last half of the time has added less than this share.
    spent_share: float = 1e-4
    #: A front has stalled if, as the time doubles, it gains less than this share of its lead and of
    #: the way that is left.
    least_gain: float = 0.07
    #: No law counts as settled before so many runs, and so many more for each unit of the depth.
    min_runs: int = 16
    runs_per_depth: float = 2.0

    def __init__(self, n_regions: int, *, ends_paths: bool) -> None:
        self._ends_paths = ends_paths
        #: The rarity of the nearest region, or of the walker that is nearest to it.
        self.depth = 0.0
        self._n_regions = n_regions
        self._stops: list[float] = []
        self._alive: list[float] = []
        self._arrivals: list[np.ndarray] = []
        self._fronts: list[np.ndarray] = []
        self._moments: list[np.ndarray] = []
        self._first_settled = math.inf
        self._first_leaving = math.inf

    def add(self, stop: float, weights: Tensor, arrivals: Tensor, values: Tensor) -> None:
        """``values`` (n, R + N) are the levels and the coordinates."""
        shares = weights / weights.sum()
        mean = shares @ values
        self._stops.append(stop)
        self._alive.append(float(weights.sum()))
        self._arrivals.append(arrivals.cpu().numpy())
        self._fronts.append(values[:, : self._n_regions].amax(0).cpu().numpy())
        self._moments.append(
            torch.stack([mean, (shares @ (values - mean) ** 2).sqrt()]).cpu().numpy()
        )

    def _mean(self, rows: np.ndarray, low: float, high: float) -> np.ndarray:
        """Over a stretch of time, given as shares of all of it."""
        edges = np.array([0.0, *self._stops]) / self._stops[-1]
        return np.tensordot(np.diff(edges.clip(low, high)), rows, 1) / (high - low)

    def rates(self, low: float, high: float) -> np.ndarray:
        exposures = np.diff([0.0, *self._stops]) * np.array([1.0, *self._alive[:-1]])
        return self._mean(np.array(self._arrivals) / exposures[:, None], low, high)

    @property
    def is_reached(self) -> np.ndarray:
        """For each region."""
        return np.any(self._arrivals, 0)

    @property
    def arrived_depths(self) -> np.ndarray:
        """For each region, minus the log of the chance of having ended there; if paths end."""
        totals = np.sum(self._arrivals, 0) * self._ends_paths
        return -np.log(totals + 1e-300)

    def has_stalled(self) -> bool:
        """Whether the walkers have stopped gaining on a region that they have not reached."""
        fronts = np.array(self._fronts)
        before, after = self._mean(fronts, 1 / 4, 1 / 2), self._mean(fronts, 1 / 2, 1)
        lead = after - self._mean(np.array(self._moments), 1 / 2, 1)[0, : self._n_regions]
        is_stalled = (
            after - before <= self.least_gain * np.minimum(lead, -after)
        ) & ~self.is_reached
        return len(fronts) >= 2 * self.min_runs and bool(is_stalled.any())

    @property
    def mean_wait(self) -> float:
        return 1 / (float(self.rates(1 / 2, 1).sum()) + 1e-300)

    @property
    def ending_rate(self) -> float:
        """The paths that have ended, over the time that all have lived. It is zero if none can."""
        lived = np.diff([0.0, *self._stops]) @ np.array([1.0, *self._alive[:-1]])
        return self._ends_paths * float(np.sum(self._arrivals) / lived)

    def to_come(self) -> list[float]:
        """After each run, the largest share left of the paths, or of a region's arrivals."""
        later = np.cumsum(self._arrivals[::-1], 0)[::-1]
        shares = (later / (later[0] + 1e-300)).max(1)
        return np.maximum(shares, np.array(self._alive) if self._ends_paths else 1.0).tolist()

    def n_runs_until_spent(self) -> int:
        """After so many runs, next to none of any region's arrivals were yet to come."""
        later = np.cumsum(self._arrivals[::-1], 0)[::-1]
        return max(self.min_runs, int((later > self.spent_share * later[0]).any(1).sum()))

    def is_exhausted(self) -> bool:
        left, late_share = self.exhausted_shares
        arrivals = np.array(self._arrivals)
        late = arrivals[np.array(self._stops) > 3 / 4 * self._stops[-1]].sum(0)
        is_complete = (late <= late_share * arrivals.sum(0)).all()
        return self._alive[-1] < (left if is_complete else self.hopeless_share)

    def steady_ending(self, *, may_escape: bool) -> Ending | None:
        """How the paths will go on under the same equation, if that is clear by now."""
        time = self._stops[-1]
        arrivals = np.array(self._arrivals)
        if len(self._stops) < self.min_runs or not arrivals.any():
            return None
        moments = np.array(self._moments)
        before = self._mean(moments, 1 / 4, 1 / 2)
        after = self._mean(moments, 1 / 2, 1)
        shifts = np.abs(after - before).max(0) / (after[1] + 1e-300)
        most_shift, most_growth = self.settled_changes
        has_moved = shifts[: self._n_regions].max() > most_shift

        late_arrivals = arrivals[np.array(self._stops) > time / 2].sum(0)
        is_spent = late_arrivals <= self.spent_share * arrivals.sum(0)
        is_leaving = may_escape and has_moved and is_spent.all()
        self._first_leaving = min(self._first_leaving, time) if is_leaving else math.inf
        if time > self.patience * self._first_leaving:
            return Ending.ESCAPED

        early = self.rates(1 / 2, 3 / 4)[self.is_reached]
        late = self.rates(3 / 4, 1)[self.is_reached]
        if (
            has_moved
            or not (early.all() and late.all())
            or np.abs(np.log(late / early)).max() > most_growth
        ):
            return None
        if len(self._stops) < self.min_runs + self.runs_per_depth * self.depth:
            return None
        wait = self.mean_wait * math.log(self._alive[-1] / self.exhausted_shares[0])
        if self._ends_paths and wait < self.patience * time:
            return None  # It costs no more to follow them to their end.
        self._first_settled = min(self._first_settled, time)
        is_still = np.sqrt(np.mean(shifts[self._n_regions :] ** 2)) < most_shift
        return Ending.SETTLED if is_still or time > self.patience * self._first_settled else None
