"""What a sampler hands out."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pymc_ssvn.chain.chain import Draw
from pymc_ssvn.core.interface import Array, Index, Points
from pymc_ssvn.sampler.adaptation import Adaptation


class EnsembleStats(NamedTuple):
    """Under their names in `sample_stats`. The defaults stand until there is a pool."""

    ensemble_lp: float
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0
    n_modes: int = 0
    n_climbs: int = 0
    n_screened: int = 0

    @classmethod
    def of(cls, adaptation: Adaptation) -> Self:
        history, modes = adaptation.history, adaptation.findings.modes
        return cls(
            history.cycles[-1].median_logp,
            len(adaptation.pool.local),
            history.efficiency,
            history.thin_mass,
            len(modes),
            modes.n_climbs,
            modes.n_screened,
        )


@dataclass(frozen=True)
class Block:
    """Consecutive draws, and the state of the ensemble while they were made."""

    position: Array
    draws: list[Draw]
    modes: Index
    ensemble: EnsembleStats

    @classmethod
    def showing(cls, particles: Points, stats: EnsembleStats) -> Self:
        """A stand-in for a draw, while there is no chain yet."""
        draw = Draw(particles.logp[0], 0.0, 0.0, 0, False, 0, np.nan, np.nan)
        return cls(particles.position[:1], [draw], np.zeros(1, dtype=np.intp), stats)
