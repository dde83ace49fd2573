"""Holds some of the engine's values of logp against PyMC's own."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.cost import COSTLY, Cost
from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.density.guard import NEGLIGIBLE_DROP

TOLERANCE = 1e-4  # in logp, which no run could show
ULPS = 1000  # relative to logp, which a long sum may lose to rounding
ULP_NUDGES = np.array([[0], [4], [-4], [8]])  # in ulps of the position, to see PyMC's own noise
NOISE_MARGIN = 30  # times the range of five values: a further one exceeds that once in 100,000
KEPT = 16  # batches with points that were ruled out, and such points of each


class DiscrepancyError(Exception):
    """Our logp at a point differs from PyMC's."""

    def __init__(self, ours: float, theirs: float) -> None:
        super().__init__(
            f"SSVN's own evaluation gives a logp of {ours:.8g} where PyMC's gives {theirs:.8g}"
        )


class Audit:
    """Checks a few of the values that it is shown. With no `reference`, they are PyMC's own.

    `by_each_function` gives logp at a point by each function that may supply it, and by each
    engine. `rounding` tells how much of logp the graph shows to be lost to it, at each position.
    """

    def __init__(
        self,
        reference: Callable[[Array], Array] | None,
        by_each_function: Callable[[Array], list[float]],
        rounding: Callable[[Array], Array],
        cost: Cost,
        precision: float,
    ) -> None:
        self._reference, self._rounding, self._precision = reference, rounding, precision
        self._by_each_function = by_each_function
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

    def require_latest(self) -> None:
        """Check the latest points, while it is not yet known where the posterior lies."""
        if self._latest is not None:
            self.require(self._latest)

    def objects_to(self, draws: States) -> bool:
        """Check a chain's first block and the first that rules a point out; then ever fewer."""
        self._n_blocks += 1
        self._n_blocks_ruling_out += bool(self._unchecked)
        are_draws_due = self._is_due(self._n_blocks)
        try:
            if are_draws_due or (self._unchecked and self._is_due(self._n_blocks_ruling_out)):
                self.require(draws, checks_them=are_draws_due)
        except DiscrepancyError:
            return True
        return False

    def _is_due(self, n_blocks: int) -> bool:
        return n_blocks == 1 or (not self._is_dear and math.log2(n_blocks) % 2 == 0)

    def require(self, states: States, checks_them: bool = True) -> None:
        """Check these typical points and any that were ruled out nearby, and raise if one is off.

        Where both values are negligible they may differ, as overflows do.
        """
        if (reference := self._reference) is None:
            return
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
                raise DiscrepancyError(ours, theirs)
            if ours == -np.inf and not theirs < np.inf:  # a failure, which the guard judges
                continue
            others = self._by_each_function(point) if ours > -np.inf else []
            for value in (ours, *others):
                higher = max(value, theirs)
                slack = TOLERANCE + ULPS * self._precision * abs(higher) + NOISE_MARGIN * lost
                if higher > floor and self._differ(reference, point, value, theirs, slack):
                    raise DiscrepancyError(value, theirs)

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


def _spaced(rows: np.ndarray, n: int) -> np.ndarray:
    """Pick up to `n` rows, from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(n, len(rows))).astype(int)]
