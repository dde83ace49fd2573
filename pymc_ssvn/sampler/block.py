"""What a sampler hands out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_ssvn.chain.tally import Draw
from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.sampler.adaptation import Adaptation, EnsembleStats


@dataclass(frozen=True)
class Block:
    """Consecutive draws, and the state of the ensemble while they were made."""

    position: Array
    draws: list[Draw]
    modes: Index
    ensemble: EnsembleStats

    @classmethod
    def of(cls, position: Array, draws: list[Draw], adaptation: Adaptation) -> Self:
        modes = adaptation.findings.assign(position[:, adaptation.axes])
        return cls(position, draws, modes, adaptation.stats)

    @classmethod
    def showing(cls, position: Array, logp: float, stats: EnsembleStats) -> Self:
        """A stand-in for a draw, while there is no chain yet."""
        draw = Draw(logp, 0.0, 0.0, 0, False, 0, np.nan, np.nan, np.nan)
        return cls(position[None], [draw], np.zeros(1, dtype=np.intp), stats)
