"""What warm-up leaves for a chain: particles, and a way to make a plan from them."""

from collections.abc import Generator
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from pymc_ssvn.chain.base import Chain
from pymc_ssvn.core.interface import Array, Index, Target
from pymc_ssvn.core.troubles import Kind
from pymc_ssvn.search.findings import Findings

if TYPE_CHECKING:
    from pymc_ssvn.sampler.block import Block

MOST_SPREAD = 1e50  # beyond which the posterior is taken for improper


class Stage(IntEnum):
    WAITING, SEARCHING, TUNING, SAMPLING = range(4)


class EnsembleStats(NamedTuple):
    """Under their names in `sample_stats`. The defaults stand where there is no pool."""

    ensemble_lp: float
    chain_kind: int = 0
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0
    n_modes: int = 0
    n_climbs: int = 0
    n_screened: int = 0
    n_held: int = 0
    missable_share: float = 1.0


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


def check_spread(position: Array) -> None:
    if not (spread := position.std(axis=0)).max() < MOST_SPREAD:
        raise RunawayError(int(spread.argmax()))


class Adaptation(Protocol):
    """Depends on the target and the generators that it is given, never on a chain."""

    kind: Kind
    target: Target
    axes: Index  # the coordinates in which the particles move
    cycle_algebra: float  # the work of a cycle, beside the model's

    @property
    def findings(self) -> Findings:
        """In those coordinates."""

    @property
    def particles(self) -> Array: ...

    @property
    def stats(self) -> EnsembleStats: ...

    @property
    def is_ready(self) -> bool: ...

    @property
    def work(self) -> float:
        """Of a usual run with today's plan, or of as much more as would make it mix well."""

    @property
    def serial_calls(self) -> float:
        """How many of that run's calls are made one at a time."""

    def typical_point(self) -> tuple[Array, float]:
        """A whole position and its logp, to show while there is no chain."""

    def cycle(self, rng: np.random.Generator) -> None: ...

    def refresh(self, fallback: Array) -> None:
        """Catch up with a target that has changed. `fallback` has a finite logp."""

    def plan(self) -> Any: ...

    def new_chain(self, number: int, rng: np.random.Generator) -> Chain:
        """Chains of different numbers start at different particles, or R-hat would see less."""


class Estimate(NamedTuple):
    """The least work that a kind of chain could take."""

    tuning: float
    run: float


# Yields an estimate whenever it knows better, and stages to show. Returns None to decline.
Preparation = Generator["Estimate | Block", None, Adaptation | None]
