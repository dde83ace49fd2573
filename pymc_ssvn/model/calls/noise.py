"""Rules out a height that is only rounding noise, wherever the graph cannot show that.

Far out, logp can be a difference of huge terms. A climb, a particle or a chain that met such a
value would never leave it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Mask

SUSPICIOUS = 10  # in logp: as a rise above the record, and as a jump between neighbouring floats
CONTENDING = 50  # below the record, where noise has been seen
NUDGES = 1 + 1e-12 * np.array([0, 1, -1, 2, -2])[:, None, None]  # too small to change logp itself
REMEMBERED = 16


class Record(NamedTuple):
    """The highest point that is trusted, and some that were noise."""

    logp: float
    position: Array
    noisy: Array


class NoiseGuard:
    def __init__(self, logp: Callable[[Array], Array], record: Record | None) -> None:
        self._logp, self.record = logp, record

    def rule_out(self, position: Array, logp: Array) -> None:
        """Set `logp` to -inf where it is noise."""
        if self.record and not len(self.record.noisy) and not (logp > self.record.logp).any():
            return
        if not len(order := np.flatnonzero(np.isfinite(logp))):
            return
        order = order[np.argsort(-logp[order])]
        record = self.record or Record(logp[order[-1]], position[order[-1]], position[:0])
        for rows in (order[:1], order[1:]):  # the highest may vouch for the rest
            if len(suspects := rows[_are_suspect(record, position[rows], logp[rows])]):
                noisy = suspects[self._are_noise(position[suspects], logp[suspects])]
                logp[noisy] = -np.inf
                record = record._replace(
                    noisy=np.vstack([record.noisy, position[noisy]])[:REMEMBERED]
                )
            if len(rows) and logp[best := rows[logp[rows].argmax()]] > record.logp:
                record = Record(logp[best], position[best].copy(), record.noisy)
        self.record = record

    def _are_noise(self, position: Array, logp: Array) -> Mask:
        nearby = self._logp((position * NUDGES).reshape(-1, position.shape[1]))
        again, *others = np.nan_to_num(np.abs(nearby.reshape(-1, len(logp)) - logp), posinf=0)
        tolerance = SUSPICIOUS + 1e-6 * np.abs(logp)
        # A likelihood that is simulated differs at the very same point, and is no such case.
        return (again < tolerance / 1000) & (np.max(others, axis=0) > tolerance)


def _are_suspect(record: Record, position: Array, logp: Array) -> Mask:
    """A leap to a new record is, and any high point that lies over halfway to known noise."""
    ways = record.noisy - record.position
    is_beyond = ((position - record.position) @ ways.T > (ways**2).sum(axis=1) / 2).any(axis=1)
    return logp > record.logp + np.where(is_beyond, -CONTENDING, SUSPICIOUS)
