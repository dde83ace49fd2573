"""Warm-up, then sampling."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np

from pymc_ssvn.chain.base import Chain
from pymc_ssvn.chain.jumps import JumpPlan
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import FULL_BATCH, Array, Index
from pymc_ssvn.core.troubles import Kind
from pymc_ssvn.sampler.adaptation import Adaptation, Stage
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.warm_up import WarmUp
from pymc_ssvn.search.findings import Findings

# Draws in a block. What is left of one at the end of a run is wasted, so a trial run gets its own.
SHORT_BLOCK, BLOCK = 50, 250
CYCLE_GROWTH = 1.4  # of the tuning draws so far, between the cycles of a compound step


class Sampler:
    """One chain, the `number`-th of its run. Its plan is frozen when tuning ends.

    A `conditional` target changes between draws, as other step methods move their variables.
    """

    adaptation: Adaptation
    chain: Chain

    def __init__(
        self,
        warm_up: WarmUp,
        rngs: tuple[np.random.Generator, np.random.Generator],
        number: int = 0,
        conditional: bool = False,
        announce: Callable[[Stage, Kind], None] = lambda stage, kind: None,
    ) -> None:
        self._ensemble_rng, self._chain_rng = rngs
        self._number, self._conditional, self._announce = number, conditional, announce
        self.settled = self._started = False
        self._tuning, self._interleaved = True, conditional
        self._warm_up, self._blocks = self._warm(warm_up), self._sample()

    def advance(self, tuning: bool) -> Block:
        """Return the next draws: during warm-up, one that shows where a particle is."""
        # A conditional warm-up runs all at once, or the target would change between its stages.
        self._tuning = tuning and not self._conditional
        for block in self._warm_up:
            if self._tuning:
                return block
        self._tuning = tuning
        return next(self._blocks)

    def resume_from(self, position: Array) -> float:
        """Carry on after another step changed these variables or the target. Returns logp."""
        self._interleaved = True
        if not self._started:
            return np.nan
        self.chain.move_to(wrapped(self.adaptation.target, position))
        return self.chain.logp

    def surroundings(self) -> tuple[Array, Index, Findings | None]:
        """The particles, the axes in which they move, and what the search found in those."""
        return self.adaptation.particles, self.adaptation.axes, self.adaptation.findings

    def _warm(self, warm_up: WarmUp) -> Iterator[Block]:
        self.adaptation = adaptation = yield from warm_up
        while self._tuning and not adaptation.is_ready:
            adaptation.cycle(self._ensemble_rng)
            yield Block.showing(*adaptation.typical_point(), adaptation.stats)
        self.settled, self._started = adaptation.is_ready, True
        self.chain = adaptation.new_chain(self._number, self._chain_rng)
        self._announce(Stage.SAMPLING, adaptation.kind)

    def _sample(self) -> Iterator[Block]:
        plan = self._plan()
        if isinstance(plan, JumpPlan) and self.adaptation.target.gradient_calls == 1:
            yield self._run(1, plan.always_local())  # so that its acceptance rate has a value
        next_cycle = 1.0
        for draw in count(1):
            if not self._tuning:
                break
            if self._conditional and draw > next_cycle:
                self.adaptation.refresh(fallback=self.chain.position)
                self.adaptation.cycle(self._ensemble_rng)
                plan, next_cycle = self._plan(), CYCLE_GROWTH * draw
            yield self._run(FULL_BATCH, plan if self._conditional else plan.cheapest())
        self.chain.tally.forget_troubles()
        size = SHORT_BLOCK if plan.is_serial else BLOCK
        for n_draws in filter(None, (SHORT_BLOCK, size - SHORT_BLOCK)):
            yield self._run(n_draws, plan)
        while True:
            yield self._run(size, plan)

    def _plan(self) -> Any:
        """A pool cannot follow the other variables, but a local step can."""
        plan = self.adaptation.plan()
        return plan.always_local() if self._conditional else plan

    def _run(self, n_draws: int, plan: Any) -> Block:
        position, draws = self.chain.run(1 if self._interleaved else n_draws, plan)
        return Block.of(position, draws, self.adaptation)
