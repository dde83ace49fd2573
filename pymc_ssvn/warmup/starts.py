"""Where the search starts."""

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.problem import Init, NoFiniteStartError
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.modes import starts

FLAT_REACH, FLAT_REACH_IN_LOGS = 100, 5  # where a prior cannot be drawn, in multiples of the jitter
PRIOR_BATCH, MOST_PRIOR_DRAWS = 512, 2**15  # which find a region with 1 in 5,000 of the prior


class Starts:
    """Draws fresh starting points for one warm-up, around a `centre` and from the prior."""

    def __init__(
        self, init: Init, evaluator: Evaluator, centre: Array, rng: np.random.Generator
    ) -> None:
        self._init, self._evaluator, self._centre, self._rng = init, evaluator, centre, rng

    def __call__(self, n: int) -> tuple[Array, int]:
        """Return `n` points where logp is finite, and how many points were screened for them."""
        init, rng, n_screened = self._init, self._rng, 0
        position = starts.jittered(np.tile(self._centre, (n, 1)), init.spread, rng)
        position[0] = self._centre  # the jitter may be vast beside a parameter's own scale
        if init.earlier_draws is not None:
            position = init.earlier_draws[starts.representatives(init.earlier_draws, n, rng)]
        elif init.kind != "jitter":
            n_jittered = -(-n // 4) if init.kind == "auto" else 0
            n_between = min(n_jittered, n - n_jittered)
            found = np.vstack(
                [self._screened(n_between, True), self._screened(n - n_jittered - n_between, False)]
            )
            position[n - len(found) :] = found
            n_screened = (n - n_jittered) * starts.SCREENED_PER_START
        try:
            return self._made_finite(position), n_screened
        except NoFiniteStartError:
            if init.kind == "jitter" or init.earlier_draws is not None:
                raise
        position[0] = self._centre = self._rare_prior_draw()
        return self._made_finite(position), n_screened

    def prior(self, n: int, least: int = 0) -> tuple[Array, int]:
        """Return unscreened prior draws, and how many of them are independent.

        A prior that is slow to draw repeats itself within a batch, but not in the first `least`.
        """
        drawn = self._from_prior(n)
        n_independent = size = int(min(n, self._evaluator.density.most_prior_draws))
        while n_independent < min(least, n):
            more = min(size, n - n_independent)
            drawn[n_independent : n_independent + more] = self._from_prior(more)
            n_independent += more
        return drawn, n_independent

    def _made_finite(self, position: Array) -> Array:
        spread = self._init.spread
        return starts.finite_start(self._evaluator, position, self._centre, spread, self._rng)

    def _screened(self, n: int, shrunk: bool) -> Array:
        """Pick up to `n` of many prior draws, each the best of its neighbourhood."""
        if not n:
            return np.empty((0, len(self._centre)))
        drawn = self._from_prior(n * starts.SCREENED_PER_START, shrunk)
        return drawn[starts.local_bests(drawn, self._evaluator.logp(drawn), n, self._rng)]

    def _rare_prior_draw(self) -> Array:
        """Draw until logp is finite, in a model where it seldom is."""
        for _ in range(MOST_PRIOR_DRAWS // PRIOR_BATCH):
            drawn = self._from_prior(PRIOR_BATCH)
            if (logp := self._evaluator.logp(drawn)).max() > -np.inf:
                return drawn[logp.argmax()]
        raise NoFiniteStartError

    def _from_prior(self, n: int, shrunk: bool = False) -> Array:
        """Draw from the prior; with `shrunk`, at a random scale between that and the jitter's.

        A vague prior's own draws are too wild to be of use.
        """
        centre, spread, rng = self._centre, self._init.spread, self._rng
        reach = np.full(len(centre), FLAT_REACH * spread)
        reach[self._evaluator.density.exponents] = FLAT_REACH_IN_LOGS * spread
        stand_ins = centre + reach * rng.uniform(-1, 1, (n, len(centre)))
        shrinkage = rng.random((n, 1)) * shrunk

        def adjust(draws: Array, columns: slice) -> Array:
            offset = np.where(np.isfinite(draws), draws, stand_ins[:, columns]) - centre[columns]
            return centre[columns] + offset / np.maximum(np.abs(offset) / spread, 1) ** shrinkage

        rows = self._evaluator.rows(np.tile(centre, (n, 1)))
        return self._evaluator.density.draw_prior(rows, rng, adjust)[:, : len(centre)]
