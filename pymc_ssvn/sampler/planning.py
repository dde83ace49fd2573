"""How a chain of jumps divides its effort."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_ssvn.chain.hamiltonian import Trajectories
from pymc_ssvn.chain.jumps import JumpPlan
from pymc_ssvn.proposal.mixture import Distribution
from pymc_ssvn.proposal.screening import Emulator, Screened

if TYPE_CHECKING:
    from pymc_ssvn.sampler.pool_adaptation import PoolAdaptation

POOR_EFFICIENCY = 0.25  # below which the particles need trajectories to keep moving
EFFECTIVE_JUMPS = 3  # for each draw; the cost of an effective draw is flat around this
MOST_JUMPS = 48  # in a draw, which then cost about as much as a trajectory
SCREENED_CALLS = 5  # for each draw, about
SCREENED_FACTOR = 8  # more offers, as most are then free; they shorten the stays in thin places
LOCAL_CHANCES = 16  # in a draw; they are taken only where the pool is thin
LOCAL_GRADIENTS = 768  # at most, for them all
LONGEST_REACH = 4  # a wider spread is likely that between modes, which no trajectory crosses
NEWTON_SHARES = (0.1, 0.7)  # of the local steps: each kind frees the chain where the other fails
STUCK_EXCESS = 3  # times the jumps in a draw: the chain would stay about that many draws


def jump_plan(adaptation: "PoolAdaptation") -> JumpPlan:
    history, pool, shape = adaptation.history, adaptation.pool, adaptation.shapes.scores
    efficiency, log_evidence = history.efficiency, history.cycles[-1].log_evidence
    proposal: Distribution = pool.proposal
    n_jumps = min(round(EFFECTIVE_JUMPS / efficiency), MOST_JUMPS)
    stuck_excess = STUCK_EXCESS * n_jumps * adaptation.target.gradient_calls
    if adaptation.target.gradient_calls > 1 and efficiency < 2 * POOR_EFFICIENCY:
        position, logp = map(np.concatenate, zip(*adaptation.evaluated, strict=True))
        emulator = Emulator.fit(position, logp, adaptation.findings.modes.assign)
        n_jumps *= SCREENED_FACTOR
        proposal = Screened(proposal, emulator, log_evidence, SCREENED_CALLS / n_jumps)
    reach = np.linalg.norm(shape.whiten @ adaptation.shapes.moments.root, 2)
    step_size = adaptation.ensemble.step_size
    trajectories = Trajectories(shape, step_size, float(np.clip(reach, 1, LONGEST_REACH)))
    chances = min(LOCAL_CHANCES, LOCAL_GRADIENTS / trajectories.typical_steps)
    n_local = math.ceil(chances / adaptation.target.gradient_calls)
    return JumpPlan(
        proposal,
        log_evidence,
        n_jumps,
        n_local * adaptation.settings.local_steps,
        log_evidence + math.log(stuck_excess),
        newton_share=_newton_share(efficiency, adaptation.target.gradient_calls),
        shape=shape,
        curvature_kind=int(pool.weight_by_curvature().argmax()),
        trajectories=trajectories,
    )


def _newton_share(efficiency: float, gradient_calls: int) -> float:
    """The local curvature guides well where jumps do. Differences make trajectories too costly."""
    return 1.0 if gradient_calls > 1 else float(np.clip(efficiency, *NEWTON_SHARES))
