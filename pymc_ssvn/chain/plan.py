"""What the chain is told."""

import math
from dataclasses import dataclass
from functools import cached_property

from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.mixture import Mixture


@dataclass(frozen=True)
class Plan:
    """All that the chain is told. After tuning, nothing in it depends on the chain."""

    proposal: Mixture
    log_evidence: float
    n_jumps: int
    n_local: int  # chances of a local step in each draw
    least_local_rate: float
    newton_share: float  # of the local steps; the rest are trajectories
    shape: Shape
    step_size: float
    curvature_kind: int

    def log_local_rate(self, log_weight: float) -> float:
        """Local steps are spent where the pool is so thin that jumps leave the chain in place."""
        log_rate = 2 * (log_weight - self._log_weight_for_certain)
        return max(min(log_rate, 0.0), math.log(self.least_local_rate))

    @cached_property
    def _log_weight_for_certain(self) -> float:
        return self.log_evidence + math.log((self.n_jumps + 6) * math.sqrt(self.n_local / 2 or 1))
