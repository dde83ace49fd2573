"""Mode jumps, which carry a walker to the like place in another mode (Pompe et al. 2020).

What two modes share stays as it is, so a jump works in any dimension. Between mirror images it is
always accepted.
"""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.chain.metropolis import Candidates, Move, Steps
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.modes.affine import AffineMaps

MODE_JUMPS = 3  # in a draw; each costs one logp, and may pick the mode that it is in
EVEN_SHARE = 0.25  # of them pick any mode alike, in case a weight is too low


@dataclass(frozen=True)
class ModeJump:
    """Proposes each walker's image in a mode that is picked with these `chances`."""

    maps: AffineMaps
    chances: Array

    def __call__(self, walkers: Walkers, rows: Index, rng: np.random.Generator) -> Candidates:
        position = walkers.position[rows]
        own = self.maps.assign(position)
        picked = rng.choice(len(self.chances), len(rows), p=self.chances)
        position = np.where((own != picked)[:, None], position, np.nan)  # which costs no call
        there, logp, gain = images(walkers.target, self.maps, position, own, picked)
        odds = np.log(self.chances[own] / self.chances[picked])
        return Candidates(there, logp, None, gain - walkers.logp[rows] + odds, False)


def mode_jumps(maps: AffineMaps, weights: Array) -> tuple[Move, ...]:
    """Make the move between these modes, or none if there is one mode."""
    if len(maps) == 1:
        return ()
    chances = (1 - EVEN_SHARE) * maps.shares(weights) + EVEN_SHARE / len(maps)
    return (Steps(ModeJump(maps, chances), MODE_JUMPS, are_local=False),)


def images(
    target: Target, maps: AffineMaps, position: Array, own: Index, picked: Index
) -> tuple[Array, Array, Array]:
    """Return the images, their logp, and that with the Jacobian: -inf if no jump leads back."""
    there = maps.from_main(maps.to_main(position, own), picked)
    logp = target.logp(there)
    gain = logp + maps.log_volumes[picked] - maps.log_volumes[own]
    return there, logp, np.where(maps.assign(there) == picked, gain, -np.inf)
