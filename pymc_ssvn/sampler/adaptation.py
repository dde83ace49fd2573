"""What warm-up leaves for a chain: particles, and a way to make plans from them."""

from enum import Enum
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_ssvn.chain.base import Chain
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.sampler.findings import Findings


class Stage(Enum):
    WAITING, SEARCHING, ADAPTING, SAMPLING = range(4)


class EnsembleStats(NamedTuple):
    """Under their names in `sample_stats`. The defaults stand where there is no pool."""

    ensemble_lp: float
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0
    n_modes: int = 0
    n_climbs: int = 0
    n_screened: int = 0


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


class Adaptation(Protocol):
    """Depends on the target and the generators that it is given, never on a chain."""

    target: Target
    axes: Index  # the coordinates in which the particles move

    @property
    def findings(self) -> Findings | None:
        """In those coordinates."""

    @property
    def particles(self) -> Array: ...

    @property
    def stats(self) -> EnsembleStats: ...

    @property
    def is_ready(self) -> bool: ...

    def typical_point(self) -> tuple[Array, float]:
        """A whole position and its logp, to show while there is no chain."""

    def cycle(self, rng: np.random.Generator) -> None: ...

    def refresh(self, fallback: Array) -> None:
        """Catch up with a target that has changed. `fallback` has a finite logp."""

    def plan(self) -> Any: ...

    def new_chain(self, rng: np.random.Generator) -> Chain: ...
