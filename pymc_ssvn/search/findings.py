"""The one list of modes, and what it may lack. Later stages weigh or merge its entries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import betaincinv

from pymc_ssvn.core.interface import Array, Index

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Reach:
    """`n_draws` unscreened prior draws were climbed from, and `n_lost` led to no known place.

    So did the first to reach each new mode. Each had at least the chance of that which is left.
    """

    n_draws: int = 0
    n_lost: int = 0
    n_held: int = 0  # coordinates that those climbs kept at a typical value
    noisy: tuple[Array, ...] = ()  # where climbs ended in rounding noise

    def __add__(self, more: "Reach") -> "Reach":
        return replace(more, n_draws=self.n_draws + more.n_draws, n_lost=self.n_lost + more.n_lost)

    @property
    def missable_share(self) -> float:
        """How much of the prior could lead to an unknown mode, by Clopper and Pearson's bound."""
        if self.n_lost == self.n_draws:
            return 1.0
        return float(betaincinv(self.n_lost + 1, self.n_draws - self.n_lost, CONFIDENCE))


@dataclass(frozen=True)
class Findings:
    centres: Array
    heights: Array  # of logp there
    weights: Array  # the best estimate so far
    assign: Callable[[Array], Index]  # the mode in which each position lies
    n_climbs: int
    n_screened: int
    reach: Reach
    unfinished_axis: int | None = None  # along which modes kept appearing as the budget ended
    unjoined: int | None = None  # the weightiest mode that the chain's moves cannot reach

    @property
    def is_in_doubt(self) -> bool:
        """Whether the run will warn of its modes, however long it is."""
        return self.unjoined is not None or self.unfinished_axis is not None

    def merged(self, labels: Index) -> "Findings":
        """With the modes numbered anew, where several may share a number."""
        firsts, weights = np.unique(labels, return_index=True)[1], np.bincount(labels, self.weights)
        if len(firsts) == len(labels):
            return self
        assign = partial(_relabelled, self.assign, labels)
        return replace(
            self,
            centres=self.centres[firsts],
            heights=self.heights[firsts],
            weights=weights,
            assign=assign,
        )

    @cached_property
    def stats(self) -> dict[str, Any]:
        """Under their names in `sample_stats`."""
        counts = {
            "n_modes": len(self.centres),
            "n_climbs": self.n_climbs,
            "n_held": self.reach.n_held,
        }
        return counts | {"n_screened": self.n_screened, "missable_share": self.reach.missable_share}


def _relabelled(assign: Callable[[Array], Index], labels: Index, position: Array) -> Index:
    return labels[assign(position)]
