"""Holds the draws against the list of modes."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import USUAL_DRAWS, Trouble
from pymc_ssvn.health.signs import DRAWS_BEFORE_COMPARING, REVIEW_INTERVAL, Found
from pymc_ssvn.search.findings import Findings

MISSED_VISITS, LEAST_VISITED = 12, 1 / 3  # independent ones that a mode falls short by; of its due


class Visits:
    """`changing_logp` is given where other variables raise and lower the peaks."""

    def __init__(self, changing_logp: Callable[[Array], Array] | None) -> None:
        self._changing_logp = changing_logp
        self._modes: deque[int] = deque(maxlen=USUAL_DRAWS)
        self._weights: deque[Array] = deque(maxlen=USUAL_DRAWS // REVIEW_INTERVAL)
        self.missed: Array | None = None  # the peak of a mode that the chain lacks

    def add(self, modes: Index) -> None:
        self._modes.extend(modes.tolist())

    def review(self, findings: Findings, particles: Array) -> Found:
        found: Found = {}
        if findings.unfinished_axis is not None:
            found[Trouble.SEARCH_UNFINISHED] = findings.unfinished_axis
        if (mode := self._missed_mode(findings)) is not None:
            self.missed = findings.centres[mode]
            found[Trouble.UNVISITED] = _telling_axis(findings, mode, particles)
        return found

    def _missed_mode(self, findings: Findings) -> int | None:
        """One that the moves cannot reach, or that has had far fewer draws than its weight."""
        if findings.unjoined is not None or len(weights := findings.weights) == 1:
            return findings.unjoined
        if self._changing_logp is not None:
            rise = self._changing_logp(findings.centres) - findings.heights
            weights = weights * np.exp(rise - rise.max())
        self._weights.append(np.nan_to_num(weights / weights.sum()))
        if (n := len(modes := np.array(self._modes))) < DRAWS_BEFORE_COMPARING:
            return None
        seen, due = np.bincount(modes, minlength=len(weights)), n * np.mean(self._weights, axis=0)
        n_switches, n_if_independent = np.count_nonzero(np.diff(modes)), n - seen @ seen / n
        time = max(2 * n_if_independent / n_switches - 1, 2) if n_switches else 2
        shortfall = (due - seen) * (seen < LEAST_VISITED * due)
        return int(shortfall.argmax()) if shortfall.max() > MISSED_VISITS * time else None


def _telling_axis(findings: Findings, mode: int, particles: Array) -> int:
    """The one that best tells this mode from the weightiest other."""
    other = next(x for x in np.argsort(-findings.weights) if x != mode)
    unit = np.median(np.abs(particles - np.median(particles, axis=0)), axis=0) + TINY
    return int((np.abs(findings.centres[mode] - findings.centres[other]) / unit).argmax())
