"""Holds the draws against the list of modes."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import USUAL_DRAWS, Found, Trouble
from pymc_ssvn.modes.modes import Modes

DRAWS_BEFORE_COMPARING = 400  # fewer say too little about where the chain goes
REVIEW_INTERVAL = 100  # draws, between the checks that look at all the recent ones
MISSED_VISITS, LEAST_VISITED = 12, 1 / 3  # independent ones that a mode falls short by; of its due


class VisitCheck:
    """Counts the draws in each mode. `changing_logp` is given if other variables move peaks."""

    def __init__(self, changing_logp: Callable[[Array], Array] | None) -> None:
        self._changing_logp = changing_logp
        self._labels: deque[int] = deque(maxlen=USUAL_DRAWS)
        self._weights: deque[Array] = deque(maxlen=USUAL_DRAWS // REVIEW_INTERVAL)
        self.missed: Array | None = None  # the peak of a mode that the chain lacks

    def add(self, labels: Index) -> None:
        self._labels.extend(labels.tolist())

    def review(self, modes: Modes, particles: Array) -> Found:
        found: Found = {}
        if modes.search.unfinished_axis is not None:
            found[Trouble.SEARCH_UNFINISHED] = modes.search.unfinished_axis
        if (mode := self._missed_mode(modes)) is not None:
            self.missed = modes.peaks.position[mode]
            found[Trouble.UNVISITED] = _telling_axis(modes, mode, particles)
        return found

    def _missed_mode(self, modes: Modes) -> int | None:
        """Find one that the moves cannot reach, or that has had far fewer draws than its weight."""
        if modes.unjoined is not None or len(weights := modes.weights) == 1:
            return modes.unjoined
        if self._changing_logp is not None:
            rise = self._changing_logp(modes.peaks.position) - modes.peaks.logp
            weights = weights * np.exp(rise - rise.max())
        self._weights.append(np.nan_to_num(weights / weights.sum()))
        if (n := len(labels := np.array(self._labels))) < DRAWS_BEFORE_COMPARING:
            return None
        seen, due = np.bincount(labels, minlength=len(weights)), n * np.mean(self._weights, axis=0)
        n_switches, n_if_independent = np.count_nonzero(np.diff(labels)), n - seen @ seen / n
        time = max(2 * n_if_independent / n_switches - 1, 2) if n_switches else 2
        shortfall = (due - seen) * (seen < LEAST_VISITED * due)
        limit = MISSED_VISITS + np.log(len(weights) / 2)  # one of many may fall short by chance
        return int(shortfall.argmax()) if shortfall.max() > limit * time else None


def _telling_axis(modes: Modes, mode: int, particles: Array) -> int:
    """Find the axis that best tells this mode from the heaviest other."""
    other = next(x for x in np.argsort(-modes.weights) if x != mode)
    unit = np.median(np.abs(particles - np.median(particles, axis=0)), axis=0) + TINY
    return int((np.abs(modes.peaks.position[mode] - modes.peaks.position[other]) / unit).argmax())
