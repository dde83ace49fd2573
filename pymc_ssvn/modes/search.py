"""The search: optimisations from fresh starts, round after round, while new modes appear."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.cost import UNNOTICED
from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.core.linalg import CACHE_SIZED
from pymc_ssvn.core.problem import Problem
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_CHAINS
from pymc_ssvn.modes import starts
from pymc_ssvn.modes.basins import Basins
from pymc_ssvn.modes.lbfgs import QUICK, Results
from pymc_ssvn.modes.modes import Modes, SearchRecord, heaviest_rows
from pymc_ssvn.modes.newton import USUAL_ITERATIONS
from pymc_ssvn.modes.optima import Optima
from pymc_ssvn.modes.optimisers import Optimiser

FEWEST_PRIOR_STARTS = 16  # given a gradient, however dear it is
MOST_PRIOR_STARTS = 2000  # find a mode that one prior draw in 500 leads to, 49 times in 50
CALLS_PER_PARTICLE = 32  # in each Newton step of the first round
STARTS_FACTOR = 4  # by which the first starts may outnumber the particles, or the reverse
EIGEN_COST = 600  # for each entry of a Hessian, in the factorisations of one Newton step
MOST_ROUNDS = 4  # each doubles the starts so far
UNSEEN = 0.01  # the share, of the starts or of the probability, that may lie in rare modes


def n_newton_starts(problem: Problem) -> int:
    """Count the first round's starts, which are fewer as a Hessian is dearer."""
    if not _is_wide(problem):
        return problem.settings.n_particles
    n, target, dim = _n_by_calls(problem), problem.target, problem.dim
    if target.has_gradient and problem.prior is not None:  # L-BFGS does the rest
        each = USUAL_ITERATIONS * ((dim + 1) * target.cost.point + EIGEN_COST * dim**2)
        n = min(
            n, max(int(UNNOTICED / 2 / each), problem.settings.n_particles // STARTS_FACTOR + 1)
        )
    return n


def find_modes(
    problem: Problem,
    optimiser: Optimiser,
    first: tuple[Array, int],
    rng: np.random.Generator,
    tempered: Callable[[], Array] | None = None,
) -> Modes:
    """Search until a round leaves nothing in doubt, or no more rounds could do that.

    `first` are the first starts, and how many points were screened for them. `tempered` gives
    more, for when optimisations are dear and do badly.
    """
    search = _Search(problem, optimiser, first, rng)
    census = search.census()
    is_lost = search.record.n_lost > search.record.n_prior_draws / 2 or census.is_bumpy
    # Tempering would be drawn to the heights of any rounding noise.
    if tempered is not None and search.record.n_prior_draws and is_lost and not search.basins.noisy:
        search.add_tempered(tempered())
        census = search.census()
    if not _is_wide(problem):
        return search.modes(census, is_unfinished=False)
    for _ in range(MOST_ROUNDS - 1):
        if census.is_complete:
            break
        census = search.another_round(census)
        if census.lonely_share > 1 / 2:  # there is no end to the modes
            break
    return search.modes(census, is_unfinished=census.lonely_share > NOTICEABLE_MASS)


def _is_wide(problem: Problem) -> bool:
    return problem.settings.is_search_wide and problem.earlier is None


def _n_by_calls(problem: Problem) -> int:
    """Count the starts whose Hessians take the usual number of calls."""
    n, size = problem.settings.n_particles, problem.dim + 1
    calls = size if problem.target.has_gradient else size**2
    return int(np.clip(n * CALLS_PER_PARTICLE // calls, n // STARTS_FACTOR + 1, STARTS_FACTOR * n))


class _Census(NamedTuple):
    """The modes so far. What was seen rarely tells how much was not seen at all (Good-Turing)."""

    optima: Optima
    labels: Index
    centres: Array  # of the modes that are not negligible
    has_grown: bool  # there are several, and the last round added one
    rare_share: float  # of the probability, in modes that few starts have reached
    lonely_share: float  # the same for one start
    chance_of_new: float  # the share of starts that were alone in reaching their peak

    @property
    def is_bumpy(self) -> bool:
        """Whether modes of no weight keep appearing, though those that matter are well known."""
        return self.rare_share <= UNSEEN < self.chance_of_new

    @property
    def is_complete(self) -> bool:
        return not self.has_grown and max(self.rare_share, self.chance_of_new) <= UNSEEN


class _Search:
    """A search in progress, which makes its first round when it is made."""

    def __init__(
        self,
        problem: Problem,
        optimiser: Optimiser,
        first: tuple[Array, int],
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._optimiser, self._rng = problem, optimiser, rng
        necks = np.intersect1d(problem.hierarchy.funnel_scales, problem.hierarchy.positives)
        self.basins = Basins(optimiser, problem.angles, necks[:0] if optimiser.n_held else necks)
        self.record = SearchRecord(first[1], len(first[0]), n_held=optimiser.n_held)
        self._n_follow_ups = max(len(first[0]), FEWEST_PRIOR_STARTS) // STARTS_FACTOR
        self._has_tempered = False
        self.basins.add(optimiser.optimise(first[0], carefully=False))
        if not len(self.basins.links):
            raise starts.NoFiniteStartError
        self._start_from_prior()

    def add_tempered(self, position: Array) -> None:
        """Optimise from a few draws of tempering. It sees past bumps, so they cease to count."""
        rows = starts.representatives(position, self._n_follow_ups, self._rng)
        self.basins.add(self._optimiser.optimise(position[rows]))
        self._has_tempered = True

    def another_round(self, last: _Census) -> _Census:
        """Double the starts. Half lie among the known modes, where more tend to be."""
        n, n_old, target = self.record.n_starts, len(self.basins.links), self._optimiser.target
        n_among = n // 2 if len(last.centres) > 1 else 0
        position, n_screened = self._problem.starts(n - n_among)
        drawn = starts.around(last.centres, n_among * starts.SCREENED_PER_START, self._rng)
        among = drawn[starts.local_bests(drawn, target.logp(drawn), n_among, self._rng)]
        self.basins.add(self._optimiser.optimise(np.vstack([position, among])))
        self._count(n_starts=len(position) + len(among), n_screened=n_screened + len(drawn))
        if last.rare_share > UNSEEN:
            self._start_from_prior()
        return self.census(n_old)

    def census(self, n_old: int = 0) -> _Census:
        optima, labels = self.basins.tally()
        peaks = optima[heaviest_rows(optima, labels)]
        seen = np.bincount(labels, self.basins.sightings)
        shares, first_rows = softmax(peaks.log_mass), np.unique(labels, return_index=True)[1]
        is_heavy, n = shares > UNSEEN**2, self.record.n_starts + self.record.n_prior_draws
        return _Census(
            optima,
            labels,
            centres=peaks.position[is_heavy],
            has_grown=is_heavy.sum() > 1 and (first_rows[is_heavy] >= n_old).any(),
            rare_share=shares[0.5**seen > UNSEEN].sum(),  # a twin would be missed so often
            lonely_share=shares[seen == 1].sum(),
            chance_of_new=0 if self._has_tempered else np.sum(peaks.converged & (seen == 1)) / n,
        )

    def modes(self, census: _Census, is_unfinished: bool) -> Modes:
        """List the modes, without the optima that are negligible in both height and mass."""
        kept = census.optima.within()
        optima, labels = census.optima[kept], np.unique(census.labels[kept], return_inverse=True)[1]
        peaks = optima[heaviest_rows(optima, labels)]
        widest = int((peaks.position.var(axis=0) * peaks.sharpness[0]).argmax())
        record = self.record._replace(
            unfinished_axis=widest if is_unfinished else None, noisy=tuple(self.basins.noisy)
        )
        return Modes(optima, labels, softmax(peaks.log_mass), record)

    def _start_from_prior(self) -> None:
        """Optimise roughly from unscreened prior draws, as many as the budget allows.

        Screening by logp would favour wide modes, as a narrow one's basin lies lower.
        """
        problem, n_climbs = self._problem, self._problem.settings.n_climbs
        if problem.prior is None or not (n_climbs or _is_wide(problem)):
            return
        n_searches = USUAL_CHAINS if problem.is_conditional else 1  # one for each chain
        each = problem.target.cost.point + 12 * QUICK.memory * problem.dim
        n_gradients, n_newton = UNNOTICED / each / n_searches, _n_by_calls(problem)
        if problem.target.has_gradient:
            least = max(n_newton, FEWEST_PRIOR_STARTS)
        else:
            least = int(np.clip(n_newton // 2, 1, FEWEST_PRIOR_STARTS))
        most = max(int(min(n_gradients / 2, MOST_PRIOR_STARTS / n_searches)), least)
        least, (draws, n_independent) = n_climbs or least, problem.prior(n_climbs or most)

        # How far the first ones had to go tells how many can follow.
        ends = self._optimise_roughly(draws[:least])
        if len(more := draws[least : int(n_gradients / ends.n_gradients.mean())]):
            ends += self._optimise_roughly(more)
        is_lost, n_new = self.basins.follow_up(ends, self._n_follow_ups, self._rng)
        counted = is_lost[:n_independent]
        self._count(
            n_prior_draws=len(counted), n_lost=min(int(counted.sum()) + n_new, len(counted))
        )

    def _optimise_roughly(self, draws: Array) -> Results:
        size = max(CACHE_SIZED // 2 // draws.shape[1], FEWEST_PRIOR_STARTS)
        best = self.basins.optima.heaviest
        batches = np.split(draws, range(size, len(draws), size))
        return reduce(add, (self._optimiser.optimise_roughly(batch, best) for batch in batches))

    def _count(self, **more: int) -> None:
        totals = {name: getattr(self.record, name) + int(n) for name, n in more.items()}
        self.record = self.record._replace(**totals)
