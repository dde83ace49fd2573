"""Warm-up, then sampling."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymc_ssvn.chain.base import Chain
from pymc_ssvn.chain.jumps import JumpPlan
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import FULL_BATCH, Array, Index
from pymc_ssvn.sampler.adaptation import Adaptation
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.warm_up import WarmUp

FIRST_CYCLE = 1000  # draws; the gaps then double, as each cycle has less to add
TRIAL_STEPS = 4  # local ones in the first draw, so that their acceptance rate has a value
# Draws in a block. What is left of one at the end of a run is wasted, so a trial run gets its own.
FIRST_BLOCK, BLOCK = 50, 250


class Sampler:
    """One chain, and the adaptation that makes its plans."""

    adaptation: Adaptation
    chain: Chain

    def __init__(
        self,
        warm_up: WarmUp,
        ensemble_rng: np.random.Generator,
        chain_rng: np.random.Generator,
        on_start: Callable[[], None] = lambda: None,
    ) -> None:
        self.settled = self.started = self._interleaved = False
        self._tuning, self._ensemble_rng = True, ensemble_rng
        self._warm_up, self._blocks = self._warm(warm_up, chain_rng, on_start), self._sample()

    def advance(self, tuning: bool) -> Block:
        """Return the next draws: during warm-up, one that shows where a particle is."""
        self._tuning = tuning
        for block in self._warm_up:
            if tuning:
                return block
        return next(self._blocks)

    def resume_from(self, position: Array) -> None:
        """Carry on after another step method changed these variables or the target."""
        self._interleaved = True
        if self.started:
            self.chain.move_to(wrapped(self.adaptation.target, position))

    def surroundings(self) -> tuple[Array, Index, Findings | None]:
        """The particles, the axes in which they move, and what the search found in those."""
        return self.adaptation.particles, self.adaptation.axes, self.adaptation.findings

    def _warm(
        self, warm_up: WarmUp, chain_rng: np.random.Generator, on_start: Callable[[], None]
    ) -> Iterator[Block]:
        self.adaptation = adaptation = yield from warm_up
        while self._tuning and not adaptation.is_ready:
            adaptation.cycle(self._ensemble_rng)
            yield Block.showing(*adaptation.typical_point(), adaptation.stats)
        self.settled, self.started = adaptation.is_ready, True
        self.chain = adaptation.new_chain(chain_rng)
        on_start()

    def _sample(self) -> Iterator[Block]:
        plan = self.adaptation.plan()
        if isinstance(plan, JumpPlan) and self.adaptation.target.gradient_calls == 1:
            yield self._run(1, plan.always_local(TRIAL_STEPS))
        while self._tuning:  # these draws are thrown away
            yield self._run(FULL_BATCH, plan.cheapest())
        self.chain.tally.forget_troubles()
        n_draws, next_cycle = 0, FIRST_CYCLE
        while True:
            while n_draws < next_cycle:
                block = self._run(BLOCK - n_draws % BLOCK if n_draws else FIRST_BLOCK, plan)
                n_draws += len(block.draws)
                yield block
            self.adaptation.cycle(self._ensemble_rng)
            plan, next_cycle = self.adaptation.plan(), 2 * next_cycle

    def _run(self, n_draws: int, plan: Any) -> Block:
        position, draws = self.chain.run(1 if self._interleaved else n_draws, plan)
        return Block.of(position, draws, self.adaptation)
