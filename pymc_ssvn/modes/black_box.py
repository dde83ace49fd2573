"""The search of a model that has no gradient, and whose calls are dear. It makes few starts."""

from dataclasses import replace

import numpy as np

from pymc_ssvn.core.interface import Array, Mask, Points, Target
from pymc_ssvn.core.problem import Prior, Problem
from pymc_ssvn.core.troubles import BOUND_DRAWS, LARGEST_MISSABLE_SHARE, NOTICEABLE_MASS
from pymc_ssvn.modes.modes import Modes, heaviest_rows
from pymc_ssvn.modes.optimisers import ByHessians
from pymc_ssvn.modes.search import (
    FEWEST_IN_BATCH,
    MOST_ROUNDS,
    THOROUGH,
    UNSEEN,
    Census,
    Search,
)
from pymc_ssvn.modes.starts import SCREENED_PER_START

SPARE_CALLS = 25_000  # about what the rest of a run takes
MOST_CALLS = 200_000  # for the bound; a run that needs more says that it is not met
BLACK_BOX_ROUNDS = 8


class _Counted(Target):
    """A black box that counts its calls."""

    has_gradient = False

    def __init__(self, target: Target) -> None:
        self._target, self.n_calls = target, 0
        self.bounded, self.cost = target.bounded, target.cost

    def logp(self, position: Array) -> Array:
        self.n_calls += len(position)
        return self._target.logp(position)

    def gradient(self, position: Array) -> tuple[Array, Array]:
        return self._target.gradient(position)

    def expand(self, position: Array) -> Points:
        return self._target.expand(position)


class BlackBoxSearch(Search):
    """Goes on for the modes that matter alone, so bumps of no weight do not prolong it."""

    optimiser: ByHessians

    def __init__(
        self,
        problem: Problem,
        optimiser: ByHessians,
        first: tuple[Array, int],
        rng: np.random.Generator,
    ) -> None:
        self._counted = _Counted(optimiser.target)
        super().__init__(problem, replace(optimiser, target=self._counted), first, rng)

    def run(self) -> Modes:
        census = self.census()
        if not self.problem.settings.is_search_wide:
            return self.modes(census, is_unfinished=False)
        if (n := self._n_prior_draws(census)) > 0:
            self.start_from_prior(n)
        self.scan()
        census = self.census()
        for number in range(1, BLACK_BOX_ROUNDS):
            n_prior, n_among = self._n_prior_draws(census), self._n_for_rare_modes(census)
            if max(n_prior, n_among) <= 0:
                break
            self.problem.progress.advance(number + 1, BLACK_BOX_ROUNDS)
            if not self.problem.settings.n_climbs:
                self.start_from_prior(max(n_prior, n_among))
            if number < MOST_ROUNDS and self.census().rare_share > UNSEEN:
                self.scan()
            if n_among > 0 and (census := self.census()).rare_share > UNSEEN:
                self._start_among_high_optima(census, n_among)
            census = self.census()
            if census.is_endless and census.record.n_prior_draws >= BOUND_DRAWS:
                break
        is_open = len(census.centres) > 1 and census.record.missable_share >= LARGEST_MISSABLE_SHARE
        return self.modes(census, is_open or census.lonely_share > NOTICEABLE_MASS)

    def _n_prior_draws(self, census: Census) -> int:
        """Count the next round's draws for the bound. With several modes, cheap ones go further."""
        if self.problem.settings.n_climbs:
            return 0
        record = census.record
        calls_each = self._counted.n_calls / record.n_climbs
        n = self.n_for_bound(record)
        if len(census.centres) > 1:
            n = max(n, int(min(2 * SPARE_CALLS / calls_each, THOROUGH)) - record.n_prior_draws)
        else:
            n = min(n, int((MOST_CALLS - self._counted.n_calls) / calls_each))
        return min(n, BOUND_DRAWS)

    def _n_for_rare_modes(self, census: Census) -> int:
        """Count the starts of each kind, while few have reached a mode that matters."""
        record = census.record
        left = THOROUGH - record.n_climbs
        return min(record.n_starts, left // 2) if census.rare_share > UNSEEN else 0

    def _start_among_high_optima(self, census: Census, n: int) -> None:
        """They tend to share some coordinates, so starts among them reach the highest sooner."""
        peaks = census.optima[heaviest_rows(census.optima, census.labels)]
        if len(high := peaks.position[peaks.within()]) > 1:
            self.add_starts(self.among(high, n))
        else:
            self.add_starts(*self.problem.starts(n))

    def from_prior(self, prior: Prior, n: int | None) -> Mask:
        """Optimise carefully, from draws where logp is finite, as others would show nothing."""
        n = n or int(np.clip(self.record.n_starts // 2, 1, FEWEST_IN_BATCH))
        draws, n_independent = prior(n * SCREENED_PER_START)
        self.keep(draws[:n_independent])
        found = draws[:0]
        for batch in np.split(draws[:n_independent], range(n, n_independent, n)):
            if len(found) < n:
                found = np.vstack([found, batch[self._counted.logp(batch) > -np.inf]])
        if not len(found):
            return np.zeros(0, dtype=bool)
        basins = self.basins
        ends = self.optimiser.optimise_until(basins.sighted_in_bulk, found[:n], basins.main_top)
        has_arrived = np.isnan(ends.logp)
        return ~(has_arrived | basins.place(ends))
