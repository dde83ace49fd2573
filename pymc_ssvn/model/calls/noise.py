"""Rules out a height that is only rounding noise, wherever the graph cannot show that.

Far out, logp can be a difference of huge terms. A climb, a particle or a chain that met such a
value would never leave it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import DEEPEST, Array, Mask

SUSPICIOUS = 10  # in logp: as a rise above the record, and as a jump between neighbouring floats
# Relative. The first that changes logp at all is the one to judge by, as a transform may saturate.
NUDGES = np.outer([1e-12, 1e-9, 1e-6, 1e-3], [1, 2, -1, -2])
FOURTH_DIFFERENCE = np.array([-4, 1, -4, 1])  # over those, which is near zero if logp is smooth
SOME_CHANGE = 1e-6
REMEMBERED_NOISE = 16  # points, which show in what directions it lies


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
        if (known := self.record) and not (len(known.noisy) or np.count_nonzero(logp > known.logp)):
            return
        if not len(order := np.flatnonzero(np.isfinite(logp))):
            return
        order = order[np.argsort(-logp[order])]
        record = self.record or Record(logp[order[-1]], position[order[-1]], position[:0])
        for rows in (order[:1], order[1:]):  # the highest may vouch for the rest
            if len(suspects := rows[_are_suspect(record, position[rows], logp[rows])]):
                noisy = suspects[self._are_noise(position[suspects], logp[suspects], record)]
                logp[noisy] = -np.inf
                record = record._replace(
                    noisy=np.vstack([record.noisy, position[noisy]])[:REMEMBERED_NOISE]
                )
            if len(rows) and logp[best := rows[logp[rows].argmax()]] > record.logp:
                record = Record(logp[best], position[best].copy(), record.noisy)
        self.record = record

    def _are_noise(self, position: Array, logp: Array, record: Record) -> Mask:
        nearby = position * (1 + np.append(0, NUDGES))[:, None, None]
        nearby = self._logp(nearby.reshape(-1, position.shape[1])).reshape(-1, len(logp))
        change = np.nan_to_num(np.abs(nearby - logp), posinf=0)
        by_side = change[1:].reshape(len(NUDGES), 2, 2, -1).max(axis=2)
        first = (by_side.max(axis=1) > SOME_CHANGE).argmax(axis=0)
        near, far = (
            by_side[np.minimum(first + i, len(NUDGES) - 1), :, np.arange(len(logp))] for i in (0, 1)
        )
        # A true step has one side.
        jump = np.minimum(near.max(axis=1), np.maximum(near, far).min(axis=1))
        if len(record.noisy):  # climbs would find the few points that pass, so any roughness counts
            offsets = np.nan_to_num(nearby[1:] - logp, neginf=0).reshape(*NUDGES.shape, -1)[:-1]
            roughness = np.abs(FOURTH_DIFFERENCE @ offsets) - np.abs(offsets).max(axis=1) / 10
            jump = np.maximum(jump, roughness.max(axis=0))
        # A likelihood that is simulated differs at the very same point, and is no such case.
        is_repeatable = change[0] < SOME_CHANGE * (1 + np.abs(logp))
        return is_repeatable & (jump > SUSPICIOUS + SOME_CHANGE * np.abs(logp))


def _are_suspect(record: Record, position: Array, logp: Array) -> Mask:
    """A leap to a new record is. Once noise is known, so is any rise, or a high point near it."""
    if not len(record.noisy):
        return logp > record.logp + SUSPICIOUS
    ways = record.noisy - record.position
    is_beyond = ((position - record.position) @ ways.T > (ways**2).sum(axis=1) / 2).any(axis=1)
    return logp > record.logp - DEEPEST * is_beyond
