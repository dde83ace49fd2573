"""How the chain divides its effort between jumps and local steps."""

import math
from dataclasses import dataclass
from functools import cached_property

from pymc_ssvn.mcmc.ensemble import Ensemble
from pymc_ssvn.mcmc.mixture import Mixture
from pymc_ssvn.mcmc.shape import Shape

FEWEST_JUMPS, MOST_JUMPS = 2, 24
FEWEST_LOCAL, MOST_LOCAL = 3, 16
HOPELESS_EFFICIENCY = 0.12
SHORT_STEP = 0.1  # trajectories with a shorter step cost more than the most jumps do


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


def plan_from(ensemble: Ensemble, warm_up_cycles: int) -> Plan:
    efficiency, pool = ensemble.history.efficiency, ensemble.pool
    if efficiency < HOPELESS_EFFICIENCY and ensemble.step_size > SHORT_STEP:
        n_jumps = FEWEST_JUMPS
    else:  # a long warm-up shows thin places that are hard to see, and makes jumps a bargain
        n_jumps = int(min(1.6 / efficiency + 2 * math.sqrt(warm_up_cycles) - 2.5, MOST_JUMPS))
    # The rarer the thin places, the more steps the chain can afford to leave one quickly.
    n_local = int(min(max(1 / (ensemble.history.thin_mass + 1e-9), FEWEST_LOCAL), MOST_LOCAL))
    stay_put = max((1 - efficiency) ** n_jumps, 0.003)
    # A Newton step costs two Hessians. It is worth more than an even split of the cost where
    # jumps do well, as that shows the local curvature to be a good guide.
    even_split = 3 / (len(ensemble.scores.mean) + 5)
    return Plan(
        pool.proposal,
        ensemble.history.cycles[-1].log_evidence,
        n_jumps,
        n_local,
        least_local_rate=stay_put * FEWEST_LOCAL / n_local,
        newton_share=max(even_split, 0.7 * efficiency),
        shape=ensemble.scores,
        step_size=ensemble.step_size,
        curvature_kind=int(pool.weight_by_curvature().argmax()),
    )
