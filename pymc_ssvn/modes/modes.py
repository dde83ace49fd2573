"""The one list of modes, and what it may lack. Later stages weigh or merge them, and drop none."""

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
from pymc_ssvn.modes.optima import Optima

CONFIDENCE = 0.95
MOST_MEMBERS = 32  # of a mode's optima, to mark out its extent when draws are assigned to modes


class SearchRecord(NamedTuple):
    """How far a search went."""

    n_screened: int = 0
    n_starts: int = 0
    n_prior_draws: int = 0  # the starts that were unscreened draws from the prior
    n_stalled: int = 0  # those that led to no known mode
    n_lonely: int = 0  # modes that matter, and that one start alone has reached
    n_held: int = 0  # coordinates that were kept at a typical value
    unfinished_axis: int | None = None  # along which modes kept appearing as the budget ended
    noisy: tuple[Array, ...] = ()  # optima at which logp was rounding noise

    @property
    def n_lost(self) -> int:
        """Count the draws that might as well have led to an unknown mode."""
        return self.n_stalled + self.n_lonely

    @property
    def missable_share(self) -> float:
        """How much of the prior could lead to an unknown mode, by Clopper and Pearson's bound."""
        if self.n_lost >= self.n_prior_draws:
            return 1.0
        return float(betaincinv(self.n_lost + 1, self.n_prior_draws - self.n_lost, CONFIDENCE))

    def draws_for(self, share: float) -> int:
        """Count the prior draws that would bring `missable_share` so low, if no more were lost."""
        return math.ceil(gammaincinv(self.n_lost + 1, CONFIDENCE) / share)


@dataclass(frozen=True)
class Modes:
    """Optima, grouped into modes. `labels` numbers them from the main one."""

    optima: Optima
    labels: Index
    weights: Array  # the best estimate so far
    search: SearchRecord
    borders: Callable[[Array], Index] | None = None  # those of the moves, if they have their own
    unjoined: int | None = None  # the heaviest mode that the chain's moves cannot reach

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
    def is_in_doubt(self) -> bool:
        """Whether the run will warn of its modes, however long it is."""
        return self.unjoined is not None or self.search.unfinished_axis is not None

    def without_negligible(self) -> "Modes":
        """Leave out the optima that are negligible in both height and mass."""
        kept = self.optima.within()
        labels = np.unique(self.labels[kept], return_inverse=True)[1]
        return self.of(self.optima[kept], labels, self.search)

    def merged(self, into: Index) -> "Modes":
        """Join each mode to the one that `into` names for it."""
        numbers = np.unique(into, return_inverse=True)[1]
        return replace(
            self, labels=numbers[self.labels], weights=np.bincount(numbers, self.weights)
        )

    def assign(self, position: Array) -> Index:
        """Find the mode in which each position lies."""
        if len(self) == 1:
            return np.zeros(len(position), dtype=np.intp)
        if self.borders is not None:
            return self.borders(position)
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
            members = members[np.argsort(-members.logp)[:MOST_MEMBERS]]
            root = square_root(local_precision(members).mean(axis=0))
            outlines.append((members.logp[0], origin, root, (members.position - origin) @ root))
        return outlines


def heaviest_rows(optima: Optima, labels: Index) -> Index:
    """For each label in rising order, find the row with the most probability around it.

    Among near equals it is a true maximum, as mode jumps need like places in the modes.
    """
    order = np.argsort(-(optima.log_mass + optima.converged), kind="stable")
    return order[np.unique(labels[order], return_index=True)[1]]
