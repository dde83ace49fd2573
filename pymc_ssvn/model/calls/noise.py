"""Rules out a record height that is only rounding noise.

Far out, logp can be a difference of huge terms. A climb, a particle or a chain that met such a
value would never leave it.
"""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array

SUSPICIOUS_RISE = 10  # in logp, above the highest value that is trusted
NUDGES = 1 + 1e-12 * np.array([0, 1, -1, 2, -2])[:, None, None]  # too small to change logp itself
LEAST_JITTER, JITTER_SHARE = 1, 0.01  # between such neighbours: in logp, and of the rise


class NoiseGuard:
    def __init__(self, logp: Callable[[Array], Array], ceiling: float | None) -> None:
        self._logp, self.ceiling = logp, ceiling

    def rule_out(self, position: Array, logp: Array) -> None:
        """Set `logp` to -inf where it is noise. The highest goes first, and may vouch for all."""
        if self.ceiling is None:
            finite = logp[np.isfinite(logp)]
            self.ceiling = float(finite.min()) if len(finite) else None
        if self.ceiling is None or not (logp > self.ceiling).any():
            return
        order = np.argsort(-np.where(np.isfinite(logp), logp, -np.inf))
        for rows in (order[:1], order[1:]):
            rows = rows[(logp[rows] > self.ceiling + SUSPICIOUS_RISE) & (logp[rows] < np.inf)]
            if len(rows):
                logp[rows[self._are_noise(position[rows], logp[rows])]] = -np.inf
                self.ceiling = max(self.ceiling, logp[rows].max())
        self.ceiling = max(self.ceiling, logp[np.isfinite(logp)].max(initial=-np.inf))

    def _are_noise(self, position: Array, logp: Array) -> np.ndarray:
        nearby = self._logp((position * NUDGES).reshape(-1, position.shape[1]))
        again, *others = np.nan_to_num(np.abs(nearby.reshape(-1, len(logp)) - logp), posinf=0)
        tolerance = LEAST_JITTER + 1e-6 * np.abs(logp)
        jitter, rise = np.max(others, axis=0), logp - self.ceiling
        # A likelihood that is simulated differs at the very same point, and is no such case.
        return (again < tolerance / 100) & (jitter > np.maximum(tolerance, JITTER_SHARE * rise))
