"""One of PyMC's chains: the stages of warm-up, and then its walkers' paths, end to end."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from pymc_ssvn.chain.chain import SHORTEST_PATH, Chain, Draws, Plan
from pymc_ssvn.core.cost import SECOND, Cost
from pymc_ssvn.core.interface import FULL_BATCH, Array, States
from pymc_ssvn.core.problem import Method, Stage
from pymc_ssvn.core.troubles import USUAL_DRAWS, Trouble
from pymc_ssvn.method import Tuned
from pymc_ssvn.modes.modes import Modes
from pymc_ssvn.sampler.block import Block, end_to_end

# Draws in a block. What is left of one at the end of a run is wasted, so a trial run gets its own.
SHORT_BLOCK, BLOCK = 50, 250
LONGEST_ROUND = 15 * SECOND  # of the walkers' paths, between handovers
HANDOUT = 8  # draws of all the walkers at once, after which those of the first are handed out


class WarmedUp(NamedTuple):
    """What the chains of a run share."""

    tuned: Tuned
    stages: list[Block]  # stand-in draws, which show where a particle was
    troubles: Trouble


class Sampler:
    """The `number`-th chain of a run, for `n_draws`. Its plan is frozen when tuning ends.

    In a compound step the target changes between draws, as other steps move their variables.
    `forecast` is told how many seconds the draws are likely to take.
    """

    tuned: Tuned
    chain: Chain

    def __init__(
        self,
        warm_up: Callable[[], WarmedUp],
        rngs: tuple[np.random.Generator, np.random.Generator],
        number: int = 0,
        n_draws: int = USUAL_DRAWS,
        patience: float = 1.0,
        announce: Callable[[Stage, Method], None] = lambda stage, method: None,
        forecast: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        self._warm_up, (self._tuning_rng, self._chain_rng) = warm_up, rngs
        self._number, self._n_draws = number, n_draws
        self._patience, self._announce, self._forecast = patience, announce, forecast
        self.troubles, self._started, self._is_interleaved = Trouble(0), False, False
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

    @property
    def particles(self) -> Array:
        return self.tuned.particles

    @property
    def modes(self) -> Modes:
        return self.tuned.modes

    def _start(self) -> None:
        """Warm up, or take another chain's warm-up, and burn in the walkers."""
        tuned, self._stages, self.troubles = self._warm_up()
        self.tuned, self._started, plan = tuned, True, tuned.plan
        self._announce(Stage.SAMPLING, Method(tuned.stats.chain_kind))
        n, self._path_length = _paths_for(plan, tuned.target.cost, self._n_draws)
        self.chain = Chain(tuned.target, tuned.starts.cycled(self._number * n, n), self._chain_rng)
        if tuned.retune is not None:
            self._interleave()
        else:
            start, n_dropped = time.perf_counter(), round(plan.burn_in * self._patience)
            self.chain.run(n_dropped, plan)
            self._forecast((time.perf_counter() - start) * self._n_draws / (n * n_dropped or 1))

    def _interleave(self) -> None:
        if not self._is_interleaved:
            self._is_interleaved, self._blocks = True, self._in_company()

    def _in_company(self) -> Iterator[Block]:
        """Yield one draw at a time, as another step may move the walker in between."""
        for n_draws in count(1):
            if not self._tuning:
                break
            if self.tuned.retune is not None:
                self.tuned = (
                    self.tuned.retune(self.chain.walkers, n_draws, self._tuning_rng) or self.tuned
                )
            yield self._block(self.chain.run(1, self.tuned.plan))
        self.chain.stays[:] = 0
        while True:
            yield self._block(self.chain.run(1, self.tuned.plan))

    def _alone(self) -> Iterator[Block]:
        """Yield stand-ins while tuning lasts, and then blocks of draws."""
        walkers, stages = self.chain.walkers, iter(self._stages)
        held = Block.showing(States(walkers.position, walkers.logp), self.tuned.stats, FULL_BATCH)
        while self._tuning:
            yield next(stages, held)
        self.chain.stays[:] = 0
        while len(walkers) > 1:
            yield from self._paths(self._path_length)
        for n_draws in (SHORT_BLOCK, BLOCK - SHORT_BLOCK):
            yield self._block(self.chain.run(n_draws, self.tuned.plan))
        while True:
            yield self._block(self.chain.run(BLOCK, self.tuned.plan))

    def _paths(self, length: int) -> Iterator[Block]:
        """Yield the first walker's path as it is made, then the others', even after Ctrl-C."""
        parts: list[Draws] = []
        for start in range(0, length, HANDOUT):
            try:
                parts.append(self.chain.run(min(HANDOUT, length - start), self.tuned.plan))
            except KeyboardInterrupt:
                if parts:
                    yield self._block(_joined(parts), slice(1, None))
                raise
            yield self._block(parts[-1], slice(1))
        yield self._block(paths := _joined(parts), slice(1, None), paths)

    def _block(
        self, draws: Draws, walkers: slice = slice(None), paths: Draws | None = None
    ) -> Block:
        numbers = np.arange(draws.lp.shape[1])[walkers]
        in_order, numbers = end_to_end(draws, walkers), numbers.repeat(len(draws.lp))
        modes = self.modes.assign(in_order.position)
        return Block(in_order, numbers, modes, self.tuned.stats, paths)


def _paths_for(plan: Plan, cost: Cost, n_draws: int) -> tuple[int, int]:
    """Choose how many walkers run at once, and how many draws each makes before a handover.

    Draws that are not yet handed over are lost if the run is stopped. So a long run goes in rounds,
    with fewer walkers if a batch's overhead allows that.
    """
    n_calls = plan.n_gradients * plan.n_rounds
    affordable = (LONGEST_ROUND / (SHORTEST_PATH * n_calls) - cost.call) / cost.point
    n = min(
        plan.most_walkers, n_draws // SHORTEST_PATH, max(affordable, 2 * cost.call / cost.point, 2)
    )
    length = math.ceil(n_draws / (n := max(int(n), 1)))
    n_rounds = math.ceil(cost.of(n) * n_calls * length / LONGEST_ROUND)
    return n, math.ceil(length / max(min(n_rounds, length // SHORTEST_PATH), 1))


def _joined(parts: list[Draws]) -> Draws:
    return Draws(*map(np.concatenate, zip(*parts, strict=True)))
