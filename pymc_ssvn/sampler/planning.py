"""How the chain divides its effort between jumps and local steps."""

import math

from pymc_ssvn.chain.plan import Plan
from pymc_ssvn.sampler.adaptation import Adaptation

FEWEST_JUMPS, MOST_JUMPS = 2, 24
FEWEST_LOCAL, MOST_LOCAL = 3, 16
HOPELESS_EFFICIENCY = 0.12
SHORT_STEP = 0.1  # trajectories with a shorter step cost more than the most jumps do


def plan_from(adaptation: Adaptation, warm_up_cycles: int) -> Plan:
    efficiency, pool = adaptation.history.efficiency, adaptation.pool
    if efficiency < HOPELESS_EFFICIENCY and adaptation.ensemble.step_size > SHORT_STEP:
        n_jumps = FEWEST_JUMPS
    else:  # a long warm-up shows thin places that are hard to see, and makes jumps a bargain
        n_jumps = int(min(1.6 / efficiency + 2 * math.sqrt(warm_up_cycles) - 2.5, MOST_JUMPS))
    # The rarer the thin places, the more steps the chain can afford to leave one quickly.
    n_local = int(min(max(1 / (adaptation.history.thin_mass + 1e-9), FEWEST_LOCAL), MOST_LOCAL))
    stay_put = max((1 - efficiency) ** n_jumps, 0.003)
    # A Newton step costs two Hessians. It is worth more than an even split of the cost where
    # jumps do well, as that shows the local curvature to be a good guide.
    even_split = 3 / (len(adaptation.shapes.scores.mean) + 5)
    return Plan(
        pool.proposal,
        adaptation.history.cycles[-1].log_evidence,
        n_jumps,
        n_local * adaptation.settings.local_steps,
        least_local_rate=stay_put * FEWEST_LOCAL / n_local,
        newton_share=max(even_split, 0.7 * efficiency),
        shape=adaptation.shapes.scores,
        step_size=adaptation.ensemble.step_size,
        curvature_kind=int(pool.weight_by_curvature().argmax()),
    )
