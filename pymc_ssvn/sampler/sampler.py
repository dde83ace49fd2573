"""Warm-up, then sampling."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.chain.plan import Plan
from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import Array, Points
from pymc_ssvn.sampler.adaptation import Adaptation
from pymc_ssvn.sampler.block import Block, EnsembleStats
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.history import MOST_CYCLES
from pymc_ssvn.sampler.planning import plan_from
from pymc_ssvn.sampler.settings import Settings

SHORT_BLOCK, LONGEST_BLOCK = 50, 250


class Sampler:
    """One ensemble and one chain."""

    adaptation: Adaptation
    chain: Chain

    def __init__(
        self,
        search: Generator[Points, None, Findings],
        settings: Settings,
        ensemble_rng: np.random.Generator,
        chain_rng: np.random.Generator,
        earlier_draws: Array | None = None,
    ) -> None:
        self.settled = self.started = self._interleaved = False
        self._tuning = True
        self._n_draws = self._n_kept = 0
        self._warm_up = self._warm(search, settings, ensemble_rng, chain_rng, earlier_draws)
        self._blocks = self._sample()

    def advance(self, tuning: bool) -> Block:
        """Return the next draws: during warm-up, one that shows where a particle is."""
        was_tuning, self._tuning = self._tuning, tuning
        for block in self._warm_up:
            if tuning:
                return block
        if was_tuning and not tuning:
            self.chain.forget_troubles()
        return next(self._blocks)

    def resume_from(self, position: Array) -> None:
        """Carry on after another step method changed these variables or the target."""
        self._interleaved = True
        if self.started:
            target = self.adaptation.target
            self.chain.move_to(target.wrap(position) if isinstance(target, OneTurn) else position)

    def _warm(
        self,
        search: Generator[Points, None, Findings],
        settings: Settings,
        ensemble_rng: np.random.Generator,
        chain_rng: np.random.Generator,
        earlier: Array | None,
    ) -> Iterator[Block]:
        try:
            while True:
                points = next(search)
                yield Block.showing(points, EnsembleStats(np.median(points.logp)))
        except StopIteration as stop:
            self.adaptation = adaptation = Adaptation(stop.value, settings, ensemble_rng)
        if earlier is not None:
            target = adaptation.target
            adaptation.learn_from(target.wrap(earlier) if isinstance(target, OneTurn) else earlier)
        while not self.settled and (adaptation.history.n_cycles < MOST_CYCLES or self._tuning):
            adaptation.cycle()
            self.settled = adaptation.is_ready
            yield Block.showing(adaptation.ensemble.typical, EnsembleStats.of(adaptation))
        self._warm_up_cycles = adaptation.history.n_cycles

        # A particle may be stranded far out where the pool is thinnest; the chain must not be.
        typical = adaptation.ensemble.typical
        by_excess = np.argsort(
            typical.logp - adaptation.pool.proposal.log_density(typical.position)
        )
        row = chain_rng.choice(by_excess[: 1 + 3 * len(typical) // 4])
        self.chain = Chain(adaptation.target, typical.position[row], typical.logp[row], chain_rng)
        self.started = True

    def _sample(self) -> Iterator[Block]:
        while True:
            plan, stats = self._plan(), EnsembleStats.of(self.adaptation)
            next_cycle = self._n_draws + self._interval()
            while self._n_draws < next_cycle:
                n_draws = min(next_cycle - self._n_draws, self._longest_block())
                position, draws = self.chain.run(n_draws, self._for_now(plan))
                self._n_draws += n_draws
                self._n_kept += 0 if self._tuning else n_draws
                yield Block(position, draws, self.adaptation.findings.modes.assign(position), stats)
            self._cycle()

    def _cycle(self) -> None:
        self.adaptation.cycle()

    def _plan(self) -> Plan:
        return plan_from(self.adaptation, self._warm_up_cycles)

    def _interval(self) -> int:
        return max(int(200 * self.adaptation.history.efficiency), 100, self._n_draws // 8)

    def _for_now(self, plan: Plan) -> Plan:
        if self._n_draws == 0:  # so that both acceptance rates are defined from the start
            return replace(plan, n_local=1, least_local_rate=1.0)
        if self._tuning:  # these draws are thrown away
            return replace(plan, n_jumps=1, n_local=0)
        return plan

    def _longest_block(self) -> int:
        if self._interleaved or self._n_draws == 0:
            return 1
        # What is left of a block at the end of tuning or of the run is wasted.
        return SHORT_BLOCK if self._tuning else min(max(self._n_kept, SHORT_BLOCK), LONGEST_BLOCK)
