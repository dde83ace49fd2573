"""What a local move returns."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import Array


@dataclass(frozen=True)
class Candidate:
    """Proposed states, with the log Metropolis-Hastings ratio of each."""

    position: Array
    logp: Array
    gradient: Array
    log_ratio: Array


def vetoed(log_ratio: Array) -> Array:
    """Reject a move if either end lacks finite derivatives; both directions, to stay reversible."""
    return np.where(np.isfinite(log_ratio), log_ratio, -np.inf)
