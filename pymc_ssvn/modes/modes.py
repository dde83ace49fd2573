"""The search's list of modes, what it may lack, and what sampling shows of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, softmax

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import row_chunks, square_root, squared_norms
from pymc_ssvn.modes.newton import local_precision
from pymc_ssvn.modes.optima import CONTENDING, Optima

CONFIDENCE = 0.95
MOST_MEMBERS = 32  # of a mode's optima, to mark out its extent when draws are assigned to modes


class SearchRecord(NamedTuple):
    """How far a search went."""

    n_screened: int = 0
    n_starts: int = 0
    n_particles: int = 0  # which set how many starts it follows up
    n_prior_draws: int = 0  # the starts that were unscreened draws from the prior
    n_stalled: int = 0  # those that led to no known mode
    n_lonely: int = 0  # modes that matter, and that one start alone has reached
    n_held: int = 0  # coordinates that were kept at a typical value during the climbs
    held_share: float = 0.0  # the bound for those, which are tried apart
    unfinished_axis: int | None = None  # along which modes kept appearing as the budget ended
    noisy: tuple[Array, ...] = ()  # optima at which logp was rounding noise
    prior_draws: Array | None = None  # the first of them
    landmarks: Optima | None = None  # the best optima that it reached, for the last check

    @property
    def n_climbs(self) -> int:
        return self.n_starts + self.n_prior_draws

    @property
    def n_lost(self) -> int:
        """Count the draws that might as well have led to an unknown mode."""
        return self.n_stalled + self.n_lonely

    @property
    def missable_share(self) -> float:
        """How much of the prior could lead to an unknown mode."""
        return max(upper_bound(self.n_lost, self.n_prior_draws), self.held_share)

    def draws_for(self, share: float) -> int:
        """Count the prior draws that would bring `missable_share` so low, if no more were lost."""
        return math.ceil(gammaincinv(self.n_lost + 1, CONFIDENCE) / share)


@dataclass(frozen=True)
class Modes:
    """Optima, grouped into modes. `labels` numbers them from the main one."""

    optima: Optima
    labels: Index
    weights: Array  # rough ones, which only order the work
    search: SearchRecord

    @classmethod
    def of(cls, optima: Optima, labels: Index, search: SearchRecord) -> "Modes":
        """Weigh these modes by Laplace's method."""
        return cls(optima, labels, softmax(optima.log_mass[heaviest_rows(optima, labels)]), search)

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def peak_rows(self) -> Index:
        """For each mode, the row of `optima` with the most probability around it."""
        return heaviest_rows(self.optima, self.labels)

    @cached_property
    def peaks(self) -> Optima:
        return self.optima[self.peak_rows]

    @property
    def are_incomplete(self) -> bool:
        """Whether the search had to stop early, so that the run will warn however long it is."""
        return self.search.unfinished_axis is not None

    def without_negligible(self) -> "Modes":
        """Leave out the optima that are negligible in both height and mass."""
        kept = self.optima.within()
        labels = np.unique(self.labels[kept], return_inverse=True)[1]
        return self.of(self.optima[kept], labels, self.search)

    def merged(self, into: Index) -> "Modes":
        """Make a coarser list, with each mode joined to the one that `into` names for it."""
        numbers = np.unique(into, return_inverse=True)[1]
        return replace(
            self, labels=numbers[self.labels], weights=np.bincount(numbers, self.weights)
        )

    def absorbing(self, others: Index) -> "Modes":
        """Make a list in which these modes are a part of the main one."""
        into = np.arange(len(self))
        into[others] = 0
        return self.merged(into)

    def assign(self, position: Array) -> Index:
        """Find the mode in which each position lies."""
        if len(self) == 1:
            return np.zeros(len(position), dtype=np.intp)
        scores = np.empty((len(self), len(position)))
        for score, (peak, origin, root, members) in zip(scores, self._outlines, strict=True):
            for rows in row_chunks(len(position), len(members)):
                whitened = (position[rows] - origin) @ root
                nearest = (squared_norms(members) - 2 * whitened @ members.T).min(axis=1)
                score[rows] = peak - (squared_norms(whitened) + nearest) / 2
        return scores.argmax(axis=0)

    @cached_property
    def _outlines(self) -> list[tuple[float, Array, Array, Array]]:
        """Each mode's height, origin, metric and whitened optima, which trace a ridge or shell."""
        outlines = []
        for label, origin in enumerate(self.peaks.position):
            members = self.optima[self.labels == label]
            members = members[np.argsort(-members.log_mass)[:MOST_MEMBERS]]
            members = members[members.log_mass > members.log_mass[0] - CONTENDING]  # no neck
            root = square_root(local_precision(members).mean(axis=0))
            outlines.append((members.logp[0], origin, root, (members.position - origin) @ root))
        return outlines


@dataclass(frozen=True)
class Weighing:
    """The modes as a method's moves divide them, with the weights that sampling gives them."""

    peaks: Array
    weights: Array
    assign: Callable[[Array], Index]  # finds the mode in which each position lies
    unjoined: int | None = None  # the heaviest mode that the moves cannot reach
    unweighed: int | None = None  # one that may matter, and whose weight could not be measured
    overlap: float = 1.0  # the share of mode jumps that are accepted; a half if the maps are exact

    @property
    def is_sound(self) -> bool:
        """Whether the moves reach each mode that matters, with a weight that was measured."""
        return self.unjoined is None and self.unweighed is None


def upper_bound(n_lost: int, n: int) -> float:
    """Bound the chance of a loss, after so many in `n` trials (Clopper and Pearson)."""
    return float(betaincinv(n_lost + 1, n - n_lost, CONFIDENCE)) if n_lost < n else 1.0


def heaviest_rows(optima: Optima, labels: Index) -> Index:
    """For each label in rising order, find the row with the most probability around it.

    Among near equals it is a true maximum, as mode jumps need like places in the modes.
    """
    order = np.argsort(-(optima.log_mass + optima.converged), kind="stable")
    return order[np.unique(labels[order], return_index=True)[1]]
