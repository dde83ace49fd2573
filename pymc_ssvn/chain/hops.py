"""Hops: carry a walker from one mode's frame to another's (Pompe, Holmes and Łatuszyński 2020).

What two modes share stays as it is, so a hop works in any dimension. Between mirror images it is
always accepted.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.chain.move import Candidates, vetoed
from pymc_ssvn.chain.steps import Steps
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.search.frames import Frames

HOPS = 3  # in a draw; each costs one logp, and may pick the mode that it is in
EVEN_SHARE = 0.25  # of them pick any mode alike, in case a weight is too low


@dataclass(frozen=True)
class Hop:
    frames: Frames
    chances: Array  # that each mode is picked

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates:
        position = walkers.position[rows]
        own = self.frames.assign(position)
        picked = rng.choice(len(self.chances), len(rows), p=self.chances)
        position = np.where((own != picked)[:, None], position, np.nan)  # which costs no call
        there, logp, gain = carried(walkers.target, self.frames, position, own, picked)
        odds = np.log(self.chances[own] / self.chances[picked])
        return Candidates(there, logp, None, vetoed(gain - walkers.logp[rows] + odds))


def hops(frames: Frames, weights: Array) -> Steps:
    chances = (1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE / len(weights)
    return Steps((Hop(frames, chances),), HOPS, are_local=False)


def carried(
    target: Target, frames: Frames, position: Array, own: Index, picked: Index
) -> tuple[Array, Array, Array]:
    """The images, their logp, and that with the Jacobian: -inf if no hop would lead back."""
    there = frames.unfolded(frames.folded(position, own), picked)
    logp = target.logp(there)
    gain = logp + frames.log_volumes[picked] - frames.log_volumes[own]
    return there, logp, np.where(frames.assign(there) == picked, gain, -np.inf)
