"""The search: optimisations from fresh starts, round after round, while new modes appear."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ssvn.core.cost import UNNOTICED
from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.linalg import CACHE_SIZED
from pymc_ssvn.core.problem import NoFiniteStartError, Prior, Problem
from pymc_ssvn.core.troubles import (
    BOUND_DRAWS,
    LARGEST_MISSABLE_SHARE,
    NOTICEABLE_MASS,
    TOLERATED_MASS,
    USUAL_CHAINS,
)
from pymc_ssvn.modes import scans, starts
from pymc_ssvn.modes.basins import Basins
from pymc_ssvn.modes.lbfgs import QUICK, Results
from pymc_ssvn.modes.modes import Modes, SearchRecord, heaviest_rows
from pymc_ssvn.modes.newton import USUAL_ITERATIONS
from pymc_ssvn.modes.optima import Optima
from pymc_ssvn.modes.optimisers import Optimiser

FEWEST_IN_BATCH = 16
MOST_PRIOR_STARTS = 2000  # find a mode that one prior draw in 500 leads to, 49 times in 50
CALLS_PER_PARTICLE = 32  # in each Newton step of the first round
STARTS_FACTOR = 4  # by which the first starts may outnumber the particles, or the reverse
EIGEN_COST = 600  # for each entry of a Hessian, in the factorisations of one Newton step
MOST_ROUNDS = 4  # each doubles the starts so far
THOROUGH = 300  # prior draws, which meet the bound though three of them are lost
MOST_SCANNED = 32  # axes, on which the optima differ most
UNSEEN = 0.01  # the share, of the starts or of the probability, that may lie in rare modes


def n_newton_starts(problem: Problem) -> int:
    """Count the first round's starts, which are fewer as a Hessian is dearer."""
    if not problem.settings.is_search_wide:
        return problem.settings.n_particles
    n, target, dim = _n_by_calls(problem), problem.target, problem.dim
    if not target.spares_calls and problem.prior is not None:  # L-BFGS does the rest
        each = USUAL_ITERATIONS * ((dim + 1) * target.cost.point + EIGEN_COST * dim**2)
        n = min(
            n, max(int(UNNOTICED / 2 / each), problem.settings.n_particles // STARTS_FACTOR + 1)
        )
    return n


def _n_by_calls(problem: Problem) -> int:
    """Count the starts whose Hessians take the usual number of calls."""
    n, size = problem.settings.n_particles, problem.dim + 1
    calls = size if problem.target.has_gradient else size**2
    return int(np.clip(n * CALLS_PER_PARTICLE // calls, n // STARTS_FACTOR + 1, STARTS_FACTOR * n))


class Census(NamedTuple):
    """The modes so far. What was seen rarely tells how much was not seen at all (Good-Turing)."""

    record: SearchRecord
    optima: Optima
    labels: Index
    shares: Array  # of the probability, in each mode
    centres: Array  # of the modes that are not negligible
    has_grown: bool  # there are several, and the last round added one
    rare_share: float  # of the probability, in modes that few starts have reached
    lonely_share: float  # the same for one start
    chance_of_new: float  # the share of starts that were alone in reaching their peak

    @property
    def is_endless(self) -> bool:
        """Whether most of the probability is spread over modes that one start alone has reached."""
        return bool(self.lonely_share > 1 / 2 > self.shares.max())

    @property
    def is_complete(self) -> bool:
        return not self.has_grown and max(self.rare_share, self.chance_of_new) <= UNSEEN


class Search:
    """A search in progress, which makes its first round when it is made.

    `first` are the first starts, and how many points were screened for them.
    """

    def __init__(
        self,
        problem: Problem,
        optimiser: Optimiser,
        first: tuple[Array, int],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.optimiser, self._rng = problem, optimiser, rng
        self.basins = Basins(optimiser, problem.angles, problem.hierarchy.positives)
        self._anchors: list[int] = []  # the rows of the optima through which it has scanned
        self._n_from_scans = 0  # starts
        self.record = SearchRecord(
            first[1], len(first[0]), problem.settings.n_particles, n_held=optimiser.n_held
        )
        self._n_follow_ups = max(len(first[0]), FEWEST_IN_BATCH) // STARTS_FACTOR
        self.basins.add(optimiser.optimise(first[0], carefully=False))
        if not len(self.basins.links):
            raise NoFiniteStartError
        self.start_from_prior()

    def run(self) -> Modes:
        """Search until a round leaves nothing in doubt, or no more rounds could do that."""
        if not self.problem.settings.is_search_wide:
            return self.modes(self.census(), is_unfinished=False)
        self.scan()
        census = self.census()
        for number in range(1, MOST_ROUNDS):
            if census.is_complete:
                break
            self.problem.progress.advance(number + 1, MOST_ROUNDS)
            census = self.another_round(census)
            if census.is_endless:
                break
        if n := self.n_for_bound(census.record):
            self.start_from_prior(n)
            census = self.census()
        return self.modes(census, is_unfinished=census.lonely_share > NOTICEABLE_MASS)

    def another_round(self, last: Census) -> Census:
        """Double the starts. Half lie among the known modes, where more tend to be."""
        n, n_old = self.record.n_starts - self._n_from_scans, len(self.basins.links)
        n_among = n // 2 if len(last.centres) > 1 else 0
        position, n_screened = self.problem.starts(n - n_among)
        self.add_starts(np.vstack([position, self.among(last.centres, n_among)]), n_screened)
        if last.rare_share > UNSEEN:
            self.start_from_prior()
            self.scan()
        return self.census(n_old)

    def n_for_bound(self, record: SearchRecord) -> int:
        """Count the further prior draws that would meet the bound, if that is within reach."""
        if self.problem.settings.n_climbs or record.missable_share < LARGEST_MISSABLE_SHARE:
            return 0
        needed = record.draws_for(LARGEST_MISSABLE_SHARE)
        return max(needed - record.n_prior_draws, 0) if needed <= THOROUGH else 0

    def scan(self) -> None:
        """Scan the axes on which the modes differ, through the heaviest that has not yet served."""
        optima, labels = self.basins.tally()
        rows, draws = heaviest_rows(optima, labels), self.record.prior_draws
        unused = rows[~np.isin(labels[rows], labels[self._anchors])]
        is_short = (self.problem.settings.n_climbs or BOUND_DRAWS) < BOUND_DRAWS
        if len(rows) < 2 or draws is None or not len(unused) or is_short:
            return
        self._anchors.append(unused[0])
        anchor = optima[unused[:1]]
        differences = optima.position[rows].var(axis=0) * anchor.sharpness[0]
        for axis in np.argsort(-differences)[: min(np.sum(differences > 1), MOST_SCANNED)]:
            peaks = scans.peaks_along(self.optimiser, anchor, int(axis), draws[:, axis])
            self._n_from_scans += len(peaks)
            self.add_starts(peaks)

    def census(self, n_old: int = 0) -> Census:
        optima, labels = self.basins.tally()
        peaks = optima[heaviest_rows(optima, labels)]
        seen = np.bincount(labels, self.basins.sightings)
        shares, first_rows = softmax(peaks.log_mass), np.unique(labels, return_index=True)[1]
        is_heavy, n = shares > UNSEEN**2, self.record.n_climbs
        is_lonely, matters = seen == 1, shares > TOLERATED_MASS
        return Census(
            self.record._replace(n_lonely=int(np.sum(is_lonely & matters))),
            optima,
            labels,
            shares,
            centres=peaks.position[is_heavy],
            has_grown=is_heavy.sum() > 1 and (first_rows[is_heavy] >= n_old).any(),
            rare_share=shares[0.5**seen > UNSEEN].sum(),  # a twin would be missed so often
            lonely_share=shares[is_lonely].sum(),
            chance_of_new=np.sum(peaks.converged & is_lonely) / n,
        )

    def modes(self, census: Census, is_unfinished: bool) -> Modes:
        """List all the modes, with the negligible ones too."""
        every = Modes.of(census.optima, census.labels, census.record)
        peaks = every.without_negligible().peaks
        widest = int((peaks.position.var(axis=0) * peaks.sharpness[0]).argmax())
        record = census.record._replace(
            unfinished_axis=widest if is_unfinished else None, noisy=tuple(self.basins.noisy)
        )
        return replace(every, search=record)

    def among(self, centres: Array, n: int) -> Array:
        """Screen points in a box around these centres, and pick `n` of them."""
        drawn = starts.around(centres, n * starts.SCREENED_PER_START, self._rng)
        self._count(n_screened=len(drawn))
        return drawn[starts.local_bests(drawn, self.optimiser.target.logp(drawn), n, self._rng)]

    def add_starts(self, position: Array, n_screened: int = 0) -> None:
        if len(position):
            self.basins.add(self.optimiser.optimise(position))
        self._count(n_starts=len(position), n_screened=n_screened)

    def start_from_prior(self, n: int | None = None) -> None:
        """Optimise from unscreened prior draws: `n`, or as many as the budget allows.

        Screening by logp would favour wide modes, as a narrow one's basin lies lower.
        """
        problem, n = self.problem, n or self.problem.settings.n_climbs
        if problem.prior is None or not (n or problem.settings.is_search_wide):
            return
        is_lost = self.from_prior(problem.prior, n)
        self._count(n_prior_draws=len(is_lost), n_stalled=int(is_lost.sum()))

    def from_prior(self, prior: Prior, n: int | None) -> Mask:
        """Optimise many prior draws by L-BFGS, and return which lead to no known mode."""
        problem = self.problem
        n_searches = USUAL_CHAINS if problem.is_conditional else 1  # one for each chain
        each = problem.target.cost.point + 12 * QUICK.memory * problem.dim
        n_gradients = UNNOTICED / each / n_searches
        least = n or BOUND_DRAWS
        most = n or max(int(min(n_gradients / 2, MOST_PRIOR_STARTS / n_searches)), least)
        draws, n_independent = prior(most)
        self.keep(draws[:n_independent])

        # How far the first ones had to go tells how many can follow.
        ends = self._optimise_roughly(draws[:least])
        if len(more := draws[least : int(n_gradients / ends.n_gradients.mean())]):
            ends += self._optimise_roughly(more)
        is_lost = ~self.basins.sighted(ends)
        if (is_short := is_lost & ends.finite).any():  # L-BFGS may only have lost its way
            ends = ends.with_rows(is_short, self._optimise_roughly(ends.position[is_short]))
        is_lost[is_lost] = self.basins.follow_up(ends[is_lost], self._n_follow_ups, self._rng)
        return is_lost[:n_independent]

    def keep(self, draws: Array) -> None:
        """Keep some draws from the prior, which show where it lies on each axis."""
        kept = self.record.prior_draws
        kept = draws if kept is None else np.vstack([kept, draws[:BOUND_DRAWS]])
        self.record = self.record._replace(prior_draws=kept[:BOUND_DRAWS])

    def _optimise_roughly(self, draws: Array) -> Results:
        size = max(CACHE_SIZED // 2 // draws.shape[1], FEWEST_IN_BATCH)
        best = self.basins.optima.heaviest
        batches = np.split(draws, range(size, len(draws), size))
        return reduce(add, (self.optimiser.optimise_roughly(batch, best) for batch in batches))

    def _count(self, **more: int) -> None:
        totals = {name: getattr(self.record, name) + int(n) for name, n in more.items()}
        self.record = self.record._replace(**totals)
