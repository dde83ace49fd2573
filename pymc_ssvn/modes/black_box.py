"""The search of a model that has no gradient. Its calls are dear, so it makes few starts."""

from dataclasses import replace

import numpy as np

from pymc_ssvn.core.interface import Array, Mask, Points, Target
from pymc_ssvn.core.problem import Prior, Problem
from pymc_ssvn.core.troubles import NOTICEABLE_MASS
from pymc_ssvn.modes.modes import Modes, heaviest_rows
from pymc_ssvn.modes.optimisers import ByHessians
from pymc_ssvn.modes.search import FEWEST_PRIOR_STARTS, THOROUGH, UNSEEN, Census, Search, is_wide
from pymc_ssvn.modes.starts import SCREENED_PER_START

BOUND = 0.03  # on the share of the prior that leads to an unknown mode, once there are several
BOUND_DRAWS = 100  # from the prior, which meet that bound if none is lost
SPARE_CALLS = 25_000  # about what the rest of a run takes
BLACK_BOX_ROUNDS = 8


class _Counted(Target):
    """A black box that counts its calls."""

    has_gradient = False

    def __init__(self, target: Target) -> None:
        self._target, self.bounded, self.n_calls = target, target.bounded, 0

    def logp(self, position: Array) -> Array:
        self.n_calls += len(position)
        return self._target.logp(position)

    def expand(self, position: Array) -> Points:
        return self._target.expand(position)


class BlackBoxSearch(Search):
    """Goes on for the modes that matter alone, so bumps of no weight do not prolong it."""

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
        if not is_wide(self.problem):
            return self.modes(census, is_unfinished=False)
        for number in range(1, BLACK_BOX_ROUNDS):
            n_prior, n_among = self._n_prior_draws(census), self._n_for_rare_modes(census)
            if max(n_prior, n_among) <= 0:
                break
            self.problem.progress(number + 1, BLACK_BOX_ROUNDS)
            if not self.problem.settings.n_climbs:
                self.start_from_prior(max(n_prior, n_among))
            if n_among > 0 and (census := self.census()).rare_share > UNSEEN:
                self._start_among_high_optima(census, n_among)
            census = self.census()
            if census.is_endless and census.record.n_prior_draws >= BOUND_DRAWS:
                break
        is_open = len(census.centres) > 1 and census.record.missable_share >= BOUND
        return self.modes(census, is_open or census.lonely_share > NOTICEABLE_MASS)

    def _n_prior_draws(self, census: Census) -> int:
        """Count the next round's draws for the bound.

        With several modes it must be met, and cheap starts go further. With one it is met only
        if that is cheap, as a looser one would be of little use.
        """
        record = census.record
        affordable = SPARE_CALLS * (record.n_starts + record.n_prior_draws) // self._counted.n_calls
        wanted = BOUND_DRAWS if affordable >= BOUND_DRAWS else 0
        if len(census.centres) > 1:
            needed = record.draws_for(BOUND) if record.missable_share >= BOUND else 0
            wanted = min(max(needed, 2 * affordable), THOROUGH)
        return min(wanted - record.n_prior_draws, BOUND_DRAWS)

    def _n_for_rare_modes(self, census: Census) -> int:
        """Count the starts of each kind, while few have reached a mode that matters."""
        record = census.record
        left = THOROUGH - record.n_starts - record.n_prior_draws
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
        n = n or int(np.clip(self.record.n_starts // 2, 1, FEWEST_PRIOR_STARTS))
        draws, n_independent = prior(n * SCREENED_PER_START)
        found = draws[:0]
        for batch in np.split(draws[:n_independent], range(n, n_independent, n)):
            if len(found) < n:
                found = np.vstack([found, batch[self._counted.logp(batch) > -np.inf]])
        if not len(found):
            return np.zeros(0, dtype=bool)
        return ~self.basins.place(self.optimiser.optimise(found[:n]))
