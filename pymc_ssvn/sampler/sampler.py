"""One of PyMC's chains: the stages of warm-up, and then its walkers' paths, end to end."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.chain import Chain, Draws
from pymc_ssvn.core.interface import FULL_BATCH, Array, has_gradient
from pymc_ssvn.core.troubles import NO_TROUBLE, USUAL_DRAWS, Kind, Trouble
from pymc_ssvn.sampler.adaptation import Adaptation, Stage
from pymc_ssvn.sampler.block import Block, end_to_end
from pymc_ssvn.sampler.problem import SHORTEST_PATH
from pymc_ssvn.search.findings import Findings

# Draws in a block. What is left of one at the end of a run is wasted, so a trial run gets its own.
SHORT_BLOCK, BLOCK = 50, 250
HANDOUT = 8  # draws of all the walkers at once, after which those of the first are handed out


class WarmedUp(NamedTuple):
    adaptation: Adaptation
    stages: list[Block]
    troubles: Trouble = NO_TROUBLE


class Sampler:
    """The `number`-th chain of a run, for `n_draws`. Its plan is frozen when tuning ends.

    A `conditional` target changes between draws, as other step methods move their variables.
    """

    adaptation: Adaptation
    chain: Chain

    def __init__(
        self,
        warm_up: Callable[[], WarmedUp],
        rngs: tuple[np.random.Generator, np.random.Generator],
        number: int = 0,
        n_draws: int = USUAL_DRAWS,
        conditional: bool = False,
        patience: float = 1.0,
        announce: Callable[[Stage, Kind], None] = lambda stage, kind: None,
    ) -> None:
        self._warm_up, (self._ensemble_rng, self._chain_rng) = warm_up, rngs
        self._number, self._n_draws, self._conditional = number, n_draws, conditional
        self._patience, self._announce = patience, announce
        self.settled = self._started = self._is_interleaved = False
        self._tuning, self._blocks = True, self._alone()

    def advance(self, tuning: bool) -> Block:
        """Return the next draws: while tuning alone, stand-ins that show where a particle was."""
        self._tuning = tuning
        if not self._started:
            self._start()
        return next(self._blocks)

    def resume_from(self, position: Array) -> float:
        """Carry on after another step changed these variables or the target. Returns logp."""
        if not self._started:
            return np.nan
        self._interleave()
        self.chain.move_to(position)
        return self.chain.walkers.logp.item()

    def surroundings(self) -> tuple[Array, Findings | None]:
        """The particles, and what the search found."""
        return self.adaptation.particles, self.adaptation.findings

    def _start(self) -> None:
        adaptation, self._stages, self.troubles = self._warm_up()
        self.adaptation, self.settled, self._started = adaptation, adaptation.is_ready, True
        self._announce(Stage.SAMPLING, adaptation.kind)
        self.plan = plan = adaptation.plan(self._conditional)
        n = 1 if self._conditional else min(plan.most_walkers, self._n_draws // SHORTEST_PATH)
        starts = adaptation.starts(self._number, max(n, 1), self._chain_rng)
        self.chain = Chain(adaptation.target, *starts, self._chain_rng)
        if self._conditional:
            self._interleave()
            return
        if has_gradient(adaptation.target):  # so that the rate of local steps has a value
            self.chain.run(1, adaptation.plan(True))
        if plan.burn_in:
            self.chain.run(round(plan.burn_in * self._patience), plan)

    def _interleave(self) -> None:
        if not self._is_interleaved:
            self._is_interleaved, self._blocks = True, self._in_company()

    def _in_company(self) -> Iterator[Block]:
        """One draw at a time, as another step may move the walker in between."""
        for n_draws in count(1):
            if not self._tuning:
                break
            walkers, rng = self.chain.walkers, self._ensemble_rng
            if self._conditional and self.adaptation.follow(walkers, n_draws, rng):
                self.plan = self.adaptation.plan(True)
            yield self._block(self.chain.run(1, self.plan))
        self.chain.stays[:] = 0
        while True:
            yield self._block(self.chain.run(1, self.plan))

    def _alone(self) -> Iterator[Block]:
        walkers, stages = self.chain.walkers, iter(self._stages)
        held = Block.showing(
            walkers.position[0], walkers.logp[0], self.adaptation.stats, FULL_BATCH
        )
        while self._tuning:
            yield next(stages, held)
        self.chain.stays[:] = 0
        while len(walkers) > 1:
            yield from self._paths(-(-self._n_draws // len(walkers)))
        for n_draws in (SHORT_BLOCK, BLOCK - SHORT_BLOCK):
            yield self._block(self.chain.run(n_draws, self.plan))
        while True:
            yield self._block(self.chain.run(BLOCK, self.plan))

    def _paths(self, length: int) -> Iterator[Block]:
        """The first walker's as it is made, then the others'. Ctrl-C waits until those are out."""
        parts: list[Draws] = []
        for start in range(0, length, HANDOUT):
            try:
                parts.append(self.chain.run(min(HANDOUT, length - start), self.plan))
            except KeyboardInterrupt:
                if parts:
                    yield self._block(_joined(parts), slice(1, None))
                raise
            yield self._block(parts[-1], slice(1))
        yield self._block(paths := _joined(parts), slice(1, None), paths)

    def _block(
        self, draws: Draws, walkers: slice = slice(None), paths: Draws | None = None
    ) -> Block:
        adaptation, numbers = self.adaptation, np.arange(draws.lp.shape[1])[walkers]
        in_order, numbers = end_to_end(draws, walkers), numbers.repeat(len(draws.lp))
        modes = adaptation.findings.assign(in_order.position)
        return Block(in_order, numbers, modes, adaptation.stats, paths)


def _joined(parts: list[Draws]) -> Draws:
    return Draws(*map(np.concatenate, zip(*parts, strict=True)))
