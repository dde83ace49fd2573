"""All that warm-up knows of a model, and how it reports its progress."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import NO_AXES, Array, Index, Points, States, Target

Prior = Callable[[int], tuple[Array, int]]

MOST_SPREAD = 1e50  # beyond which the posterior is taken for improper


class Method(IntEnum):
    """The values of the `chain_kind` statistic."""

    MIXTURE, HMC, LAPLACE = range(1, 4)


class Stage(IntEnum):
    """What a chain is doing, for the progress bar."""

    WAITING, SEARCHING, TUNING, SAMPLING = range(4)


class TuningStats(NamedTuple):
    """The state of warm-up, under its names in `sample_stats`. The defaults mean no mixture."""

    ensemble_lp: float
    chain_kind: int = 0
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0
    n_modes: int = 0
    n_climbs: int = 0
    n_stalled: int = 0
    n_screened: int = 0
    n_held: int = 0
    missable_share: float = 1.0


class Hierarchy(NamedTuple):
    """What the model's graph shows of its levels."""

    hyperparameters: Index = NO_AXES  # a few axes, given which the rest may be nearly Gaussian
    positives: Index = NO_AXES  # the scale of any funnel is among these
    funnel_scales: Index = NO_AXES  # those that are known to be
    n_in_funnels: int = 0  # coordinates whose spread such a scale sets


class Settings(NamedTuple):
    """The user's options. `update` moves the particles, and returns their new states."""

    n_particles: int
    update: Callable[[Target, Points, np.random.Generator], States]
    n_climbs: int | None = None
    method: Method | None = None  # by default the recipe chooses
    is_search_wide: bool = True  # or the search ends after its first starts


@dataclass(frozen=True)
class Problem:
    """A posterior to tune for.

    `starts(n)` gives points with a finite logp, and how many were screened for them. `prior(n)`
    gives unscreened prior draws, and how many of them are independent.
    """

    target: Target
    dim: int
    settings: Settings
    starts: Callable[[int], tuple[Array, int]]
    prior: Prior | None = None
    earlier: Array | None = None  # the draws of an earlier run
    angles: Index = field(default_factory=NO_AXES.copy)
    hierarchy: Hierarchy = field(default_factory=Hierarchy)
    is_conditional: bool = False  # on other steps' variables, so it changes between draws
    patience: float = 1.0  # multiplies the length of tuning
    announce: Callable[[Stage, Method | None], None] = lambda stage, method: None
    progress: Callable[[int, int], None] = lambda n_rounds, most: None  # of the present stage
    show: Callable[[States, TuningStats], None] = lambda particles, stats: None  # after each round
    on_found: Callable[[Array], None] = lambda points: None  # is told where the posterior lies


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


def check_spread(spread: Array) -> None:
    if not spread.max() < MOST_SPREAD:
        raise RunawayError(int(spread.argmax()))
