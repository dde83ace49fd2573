"""One ensemble and one chain, and the schedule that joins them."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_ssvn.interface import Array, Index, Points
from pymc_ssvn.mcmc.angles import OneTurn
from pymc_ssvn.mcmc.chain import Chain, Draw
from pymc_ssvn.mcmc.ensemble import Ensemble
from pymc_ssvn.mcmc.history import MOST_CYCLES
from pymc_ssvn.mcmc.plan import Plan, plan_from
from pymc_ssvn.mcmc.pool import capacity
from pymc_ssvn.mcmc.update import SteinUpdate
from pymc_ssvn.search.findings import Findings

SHORT_BLOCK, LONGEST_BLOCK = 50, 250
CONDITIONAL_CYCLE = 10  # tuning draws between cycles, when other variables keep changing


class EnsembleStats(NamedTuple):
    """Under their names in `sample_stats`. The defaults stand until there is a pool."""

    ensemble_lp: float
    pool_size: int = 0
    pool_efficiency: float = 0.0
    pool_thin_mass: float = 1.0


@dataclass(frozen=True)
class Block:
    """Consecutive draws, and the state of the ensemble while they were made."""

    position: Array
    draws: list[Draw]
    modes: Index
    ensemble: EnsembleStats


class Sampler:
    """With `conditional`, other step methods change the target between draws.

    Their variables are part of the chain, so the ensemble then stops when tuning ends.
    """

    ensemble: Ensemble
    chain: Chain
    findings: Findings

    def __init__(
        self,
        search: Generator[Points, None, Findings],
        n_particles: int,
        update: SteinUpdate,
        ensemble_rng: np.random.Generator,
        chain_rng: np.random.Generator,
        *,
        earlier_draws: Array | None = None,
        conditional: bool = False,
    ) -> None:
        self._update, self.conditional = update, conditional
        self.search_stats = {"n_modes": 0, "n_climbs": 0, "n_screened": 0}
        self._ensemble_rng, self._chain_rng = ensemble_rng, chain_rng
        self._tuning = True
        self._interleaved = conditional
        warm_up = self._warm(search, n_particles, earlier_draws)
        self._warm_up: Iterator[Block] | None = warm_up
        self.settled = False
        self._n_draws = self._n_kept = self._next_cycle = 0

    def advance(self, tuning: bool) -> Block:
        """Return the next draws: during warm-up, one that shows where a particle is."""
        was_tuning = self._tuning
        # A conditional target would change between the stages of warm-up, so all run at once.
        self._tuning = tuning and not (self.conditional and self._warm_up)
        if self._warm_up is not None:
            for block in self._warm_up:
                if self._tuning:
                    return block
            self._warm_up, self._tuning = None, tuning
        if was_tuning and not tuning:
            self.chain.forget_troubles()
        if self._n_draws >= self._next_cycle:
            self._cycle()
        n_draws = min(self._next_cycle - self._n_draws, self._longest_block())
        position, draws = self.chain.run(n_draws, self._current_plan())
        self._n_draws += n_draws
        self._n_kept += 0 if tuning else n_draws
        return Block(position, draws, self.findings.modes.assign(position), self._stats)

    def resume_from(self, position: Array) -> None:
        """Carry on after another step method changed these variables or the target."""
        self._interleaved = True
        if self._warm_up is None:
            wrapped = self._target.wrap(position) if isinstance(self._target, OneTurn) else position
            self.chain.move_to(wrapped)

    def _warm(
        self, search: Generator[Points, None, Findings], n: int, earlier: Array | None
    ) -> Iterator[Block]:
        try:
            while True:
                points = next(search)
                yield _glimpse(points.position, points.logp, EnsembleStats(np.median(points.logp)))
        except StopIteration as stop:
            self.findings = stop.value
        self._target, modes = self.findings.target, self.findings.modes
        self.search_stats = {
            "n_modes": len(modes),
            "n_climbs": modes.n_climbs,
            "n_screened": modes.n_screened,
        }
        if earlier is not None and isinstance(self._target, OneTurn):
            earlier = self._target.wrap(earlier)
        ensemble = Ensemble(self.findings, n, self._update, self._ensemble_rng)
        self.ensemble = ensemble
        if earlier is not None:
            ensemble.learn_from(earlier)
        while not self.settled and (ensemble.history.n_cycles < MOST_CYCLES or self._tuning):
            ensemble.cycle()
            self.settled = ensemble.is_ready
            yield _glimpse(*ensemble.typical, _stats(ensemble))
        self._warm_up_cycles = ensemble.history.n_cycles
        self._start_chain()

    def _start_chain(self) -> None:
        position, logp = self.ensemble.typical
        # A particle may be stranded far out where the pool is thinnest; the chain must not be.
        by_excess = np.argsort(logp - self.ensemble.pool.proposal.log_density(position))
        chosen = self._chain_rng.choice(by_excess[: 1 + 3 * len(logp) // 4])
        self.chain = Chain(self._target, position[chosen], logp[chosen], self._chain_rng)
        self._schedule()

    def _cycle(self) -> None:
        if not self.conditional:
            self.ensemble.cycle()
        elif self._tuning:
            self.ensemble.refresh(fallback=self.chain.position)
            self.ensemble.cycle()
        self._schedule()

    def _schedule(self) -> None:
        """Plan the draws up to the next cycle, from the ensemble's state alone."""
        self._stats = _stats(self.ensemble)
        self._plan = plan_from(self.ensemble, self._warm_up_cycles)
        if self.conditional:  # the pool cannot follow the other variables, but a local step can
            self._plan = replace(self._plan, n_local=1, least_local_rate=1.0)
            self._next_cycle = self._n_draws + (CONDITIONAL_CYCLE if self._tuning else 2**62)
        else:
            interval = max(int(200 * self.ensemble.history.efficiency), 100, self._n_draws // 8)
            self._next_cycle = self._n_draws + interval

    def _current_plan(self) -> Plan:
        if self._n_draws == 0:  # so that both acceptance rates are defined from the start
            return replace(self._plan, n_local=1, least_local_rate=1.0)
        if self._tuning and not self.conditional:  # these draws are thrown away
            return replace(self._plan, n_jumps=1, n_local=0)
        return self._plan

    def _longest_block(self) -> int:
        if self._interleaved or self._n_draws == 0:
            return 1
        # What is left of a block at the end of tuning or of the run is wasted.
        return SHORT_BLOCK if self._tuning else min(max(self._n_kept, SHORT_BLOCK), LONGEST_BLOCK)


def floats_needed(n_particles: int, dim: int) -> int:
    """About the peak memory of one sampler: the tiles, and their densities at a cycle's probes."""
    tiles, probes = capacity(n_particles, dim) + 4 * n_particles, 9 * max(n_particles, 32)
    return (5 * tiles + probes) * dim**2 + 3 * tiles * probes


def _stats(ensemble: Ensemble) -> EnsembleStats:
    median_logp, size = ensemble.history.cycles[-1].median_logp, len(ensemble.pool.tiles)
    return EnsembleStats(median_logp, size, ensemble.history.efficiency, ensemble.history.thin_mass)


def _glimpse(position: Array, logp: Array, stats: EnsembleStats) -> Block:
    draw = Draw(logp[0], 0.0, 0.0, 0, False, 0, np.nan, np.nan)
    return Block(position[:1], [draw], np.zeros(1, dtype=np.intp), stats)
