"""Holds some of the engine's values of logp against PyMC's own."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.cost import COSTLY, Cost
from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.model.calls.guard import NEGLIGIBLE_DROP

TOLERANCE = 1e-4  # in logp, which no run could show
ULPS = 1000  # relative to logp, which a long sum may lose to rounding
ULP_NUDGES = np.array([[0], [4], [-4], [8]])  # in ulps of the position, to see PyMC's own noise
NOISE_MARGIN = 30  # times the range of five values: a further one exceeds that once in 100,000
KEPT = 16  # batches with points that were ruled out, and such points of each


class Discrepancy(NamedTuple):
    """A point's logp by our engine and by PyMC, which differ."""

    ours: float
    theirs: float


class Audit:
    """Checks a few of the values that it is shown. With no `reference`, they are PyMC's own.

    `rounding` tells how much of logp the graph shows to be lost to it, at each position.
    """

    def __init__(
        self,
        reference: Callable[[Array], Array] | None,
        rounding: Callable[[Array], Array],
        cost: Cost,
        precision: float,
    ) -> None:
        self._reference, self._rounding, self._precision = reference, rounding, precision
        self._is_dear, self._noise = cost.point > COSTLY, 0.0
        self.ruled_out: deque[Array] = deque(maxlen=KEPT)
        self._unchecked: deque[Array] = deque(maxlen=KEPT)  # of those
        self._latest: States | None = None
        self._n_blocks = self._n_blocks_ruling_out = 0

    def note(self, position: Array, logp: Array) -> None:
        """Keep some evaluated points. One wrongly ruled out hides a region that no draw shows."""
        if not len(logp):
            return
        if not math.isfinite(logp.sum()):
            is_ruled_out = (logp == -np.inf) & np.isfinite(position).all(axis=1)
            if len(points := _spaced(position[is_ruled_out], KEPT)):
                self.ruled_out.append(points)
                self._unchecked.append(points)
        best = slice(row := logp.argmax(), row + 1)
        self._latest = States(position[best].copy(), logp[best].copy())

    def forget(self) -> None:
        """Drop the kept points, as the target has changed."""
        self.ruled_out.clear()
        self._unchecked.clear()
        self._latest = None

    def review_latest(self) -> Discrepancy | None:
        """Check the latest points, while it is not yet known where the posterior lies."""
        return None if self._latest is None else self.review(self._latest)

    def review_draws(self, draws: States) -> Discrepancy | None:
        """Check a chain's first block and the first that rules a point out; then ever fewer."""
        self._n_blocks += 1
        self._n_blocks_ruling_out += bool(self._unchecked)
        counts = self._n_blocks, self._n_blocks_ruling_out * bool(self._unchecked)
        is_due = [n == 1 or (not self._is_dear and _is_power_of_four(n)) for n in counts]
        return self.review(draws, checks_them=is_due[0]) if any(is_due) else None

    def review(self, states: States, checks_them: bool = True) -> Discrepancy | None:
        """Check these typical points, and any that were ruled out near them.

        Where both values are negligible they may differ, as overflows do.
        """
        if (reference := self._reference) is None:
            return None
        position, logp = states.position[states.finite], states.logp[states.finite]
        floor = np.median(logp) - NEGLIGIBLE_DROP - position.shape[1] if len(logp) else -np.inf
        rows = np.flatnonzero(logp > floor)
        rows = _spaced(rows[np.argsort(-logp[rows])], checks_them * (1 if self._is_dear else 2))
        points = np.vstack([position[rows], self._take_ruled_out(position)])
        values = np.append(logp[rows], np.full(len(points) - len(rows), -np.inf))
        for point, ours, lost in zip(points, values, self._rounding(points), strict=True):
            if ours == -np.inf and not lost < 1:  # we rule such a point out on purpose
                continue
            theirs = reference(point[None]).item()
            if np.isnan(theirs) and ours > -np.inf:  # it raised, so nothing vouches for ours
                return Discrepancy(float(ours), theirs)
            if ours == -np.inf and not theirs < np.inf:  # a failure, which the guard judges
                continue
            if not (higher := max(ours, theirs)) > floor:
                continue
            slack = TOLERANCE + ULPS * self._precision * abs(higher) + NOISE_MARGIN * lost
            if self._differ(reference, point, ours, theirs, slack):
                return Discrepancy(float(ours), theirs)
        return None

    def _take_ruled_out(self, cloud: Array) -> Array:
        """Pick ruled-out points from the nearest out, as a true wall may lie before a false one."""
        points = np.vstack([cloud[:0], *self._unchecked])
        self._unchecked.clear()
        if len(cloud):
            distance = squared_norms((points - cloud.mean(axis=0)) / (cloud.std(axis=0) + TINY))
            points = points[np.argsort(distance)]
        ranks = np.geomspace(1, max(len(points), 1), 2 if self._is_dear else 5)[:-1].astype(int) - 1
        return points[np.unique(ranks)] if len(points) else points

    def _differ(
        self,
        reference: Callable[[Array], Array],
        point: Array,
        ours: float,
        theirs: float,
        slack: float,
    ) -> bool:
        """Compare two values, and allow as much as a noisy logp differs from itself."""

        def is_beyond_noise() -> bool:
            if self._noise > slack and min(ours, theirs) == -np.inf:  # an estimate may be zero
                return False
            return abs(ours - theirs) > slack + NOISE_MARGIN * self._noise

        if is_beyond_noise():
            again = np.append(reference(point * (1 + self._precision * ULP_NUDGES)), theirs)
            if not (again == theirs).all():
                self._noise = max(self._noise, np.nan_to_num(np.ptp(again), nan=np.inf))
        return is_beyond_noise()


def _is_power_of_four(n: int) -> bool:
    return n.bit_count() == 1 and n.bit_length() % 2 == 1


def _spaced(rows: np.ndarray, n: int) -> np.ndarray:
    """Pick up to `n` rows, from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(n, len(rows))).astype(int)]
