"""All that the search hands to a chain's warm-up."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import Index, Points, Target
from pymc_ssvn.proposal.slices import SliceProducts
from pymc_ssvn.search.climb import hopeful
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.multistart import CONTENDING, MOST_ROUNDS, Starts, find_modes, first_round

MOST_SLICED_MODES = 64


@dataclass(frozen=True)
class Findings:
    target: Target  # with any angles cut open
    modes: Modes
    slices: SliceProducts

    @property
    def has_several_modes(self) -> bool:
        """With any weight to speak of."""
        return bool(np.count_nonzero(self.slices.weights) > 1)


def search(
    target: Target,
    starts: Starts,
    n_particles: int,
    dim: int,
    angles: Index,
    rng: np.random.Generator,
    widely: bool = True,
) -> Generator[Points, None, Findings]:
    calls = (dim + 1) * (target.gradient_calls + 1) // 2  # for a Hessian, about
    n_first = first_round(n_particles, calls) if widely else n_particles
    most_rounds = MOST_ROUNDS if widely else 1
    modes = yield from find_modes(target, starts, n_first, angles, rng, most_rounds)
    if len(angles):
        ends = modes.ends
        target = OneTurn(target, angles, ends.position[hopeful(ends, CONTENDING)])
        modes = replace(modes, ends=replace(ends, position=target.wrap(ends.position)))
    n_contenders = 1 + np.flatnonzero(hopeful(modes.peaks, CONTENDING)).max()
    slices = SliceProducts.through(target, modes.peaks[: min(n_contenders, MOST_SLICED_MODES)], rng)
    return Findings(target, modes, slices)
