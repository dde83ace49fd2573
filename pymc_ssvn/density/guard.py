"""Decides which of the model's exceptions reach the user.

A simulator may fail far from the posterior, where only a prior draw or a heavy-tailed proposal
takes it. Ruling out such a point changes no answer. Ruling out one near the posterior would.
There an exception ends the run, or, if it is a numerical one, makes it warn.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from pymc_ssvn.core.interface import Array, States
from pymc_ssvn.core.linalg import TINY, squared_norms
from pymc_ssvn.core.problem import Progress
from pymc_ssvn.density.failures import Failure

NEGLIGIBLE_DROP = 20  # in logp, beyond the one for each dimension that typical draws may lose
PRECISION = 0.01  # of the distance from a mode to where the exceptions begin
MOST_BISECTIONS = 60
KEPT_FAILURES = 256


class FailureGuard:
    """Excuses the exceptions that lie far from the posterior.

    Excuses nothing at first. `logp` takes one position, and returns None if it failed.
    """

    def __init__(
        self,
        logp: Callable[[Array], float | None],
        progress: Progress,
        modes: Array | None,
        first_excused: Failure | None,
    ) -> None:
        self._logp, self._progress, self._lenient = logp, progress, False
        self.modes, self.first_excused = modes, first_excused
        self.numerical: deque[Failure] = deque(maxlen=KEPT_FAILURES)  # not yet looked into

    def excuse_all(self) -> None:
        """Excuse every exception, while it is not yet known where the posterior is."""
        self._lenient = True

    @contextmanager
    def excusing_all(self) -> Iterator[None]:
        """Excuse and forget the exceptions of a check, which looks where no draw goes."""
        was_lenient, numerical, self._lenient = self._lenient, self.numerical.copy(), True
        try:
            yield
        finally:
            self._lenient, self.numerical = was_lenient, numerical

    def protect(self, modes: Array) -> None:
        """From now on, excuse an exception only if it is far from the posterior."""
        self.modes = modes if self.modes is None else np.vstack([self.modes, modes])
        self._lenient = False

    def excuses(self, failure: Failure) -> bool:
        if failure.is_numerical:
            self.numerical.append(failure)
            return True
        if not (self._lenient or self._is_remote(failure.position)):
            return False
        if self.first_excused is None:
            self.first_excused = failure
            line = f"SSVN rules out the remote points where the model raised {failure.summary}"
            self._progress.say(line)
        return True

    def cutting(self, draws: States) -> Failure | None:
        """The nearest numerical failure since the last look, if it cuts into the posterior."""
        if not self.numerical:
            return None
        failures, unit = list(self.numerical), draws.position.std(axis=0) + TINY
        self.numerical.clear()
        offsets = (np.array([x.position for x in failures]) - draws.position.mean(axis=0)) / unit
        failure = failures[squared_norms(offsets).argmin()]
        row = squared_norms((draws.position - failure.position) / unit).argmin()
        edge = self._logp_at_edge(draws.position[row], draws.logp[row], failure.position)
        return failure if edge > draws.logp.min() - NEGLIGIBLE_DROP / 2 else None

    def _is_remote(self, position: Array) -> bool:
        """Whether logp is already negligible where the exceptions begin, seen from a mode."""
        if self.modes is None:
            return False
        offsets = (self.modes - position) / (self.modes.std(axis=0) + TINY)
        mode = self.modes[np.abs(offsets).sum(axis=1).argmin()]
        if (peak := self._logp(mode)) is None:
            return False
        edge = self._logp_at_edge(mode, peak, position)
        return not edge > peak - NEGLIGIBLE_DROP - len(position)

    def _logp_at_edge(self, start: Array, logp: float, failing: Array) -> float:
        """Find logp just before the failures begin, on the way from `start`."""
        near, far = 0.0, 1.0
        for _ in range(MOST_BISECTIONS):
            middle = (near + far) / 2
            if (found := self._logp(start + middle * (failing - start))) is None:
                far = middle
            else:
                near, logp = middle, found
            if far - near < PRECISION * far:
                break
        return logp
