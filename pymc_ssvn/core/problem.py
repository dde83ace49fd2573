"""All that warm-up knows of a model, and how it reports its progress."""

import logging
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

    def label(self, method: int | None) -> str:
        """Word it with its method, such as "tuning hmc". While sampling, the method will do."""
        if not method:
            return self.name.lower()
        return ("" if self is Stage.SAMPLING else "tuning ") + Method(method).name.lower()


class Progress:
    """Is told how a run goes on. This one shows no more than the lines that it is to say."""

    def announce(self, stage: Stage, method: Method | None = None) -> None:
        """Begin a stage."""

    def advance(self, n_done: int, total: int) -> None:
        """Note how many rounds or draws of the present stage are done."""

    def add_calls(self, n: int) -> None:
        """Note that the model was just called at so many points."""

    def say(self, line: str, level: int = logging.INFO) -> None:
        logging.getLogger("pymc_ssvn").log(level, line)


class TuningStats(NamedTuple):
    """The state of tuning, under its names in `sample_stats`. The defaults mean no mixture."""

    ensemble_lp: float
    chain_kind: int = 0
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0


class Hierarchy(NamedTuple):
    """What the model's graph suggests of its levels. It orders the work, and discards nothing."""

    hyperparameters: Index = NO_AXES  # a few axes, given which the rest may be nearly Gaussian
    positives: Index = NO_AXES  # the scale of any funnel is among these
    n_in_funnels: int = 0  # coordinates whose spread a scale seems to set

    @property
    def scales(self) -> Index:
        return np.intersect1d(self.hyperparameters, self.positives)


class Init(NamedTuple):
    """Where the search starts."""

    kind: str = "auto"  # or "jitter" or "prior"
    spread: float = 2.0  # the half-width of the jitter
    earlier_draws: Array | None = None


class Settings(NamedTuple):
    """The user's options. `update` moves the particles, and returns their new states."""

    n_particles: int
    update: Callable[[Target, Points, np.random.Generator], States]
    n_climbs: int | None = None
    method: Method | None = None  # by default the recipe chooses
    init: Init = Init()
    is_exact: bool = True  # or each draw is one `update`
    is_search_wide: bool = True  # or the search ends after its first starts
    unusual: tuple[str, ...] = ()  # the options of the particles that the user has changed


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
    progress: Progress = field(default_factory=Progress)
    show: Callable[[States, TuningStats], None] = lambda particles, stats: None  # after each round
    on_found: Callable[[Array], None] = lambda points: None  # is told where the posterior lies


class FailedWarmUpError(Exception):
    """The model cannot be sampled."""


class NoFiniteStartError(FailedWarmUpError):
    """No try gave a finite logp with finite derivatives."""


class RunawayError(FailedWarmUpError):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


def check_spread(spread: Array) -> None:
    if not spread.max() < MOST_SPREAD:
        raise RunawayError(int(spread.argmax()))
