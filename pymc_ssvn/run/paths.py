"""Chains that no other step disturbs: the paths of their walkers, end to end."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from pymc_ssvn.chain.block import Block, Source
from pymc_ssvn.chain.chain import SHORTEST_PATH, Chain, Draws, Plan
from pymc_ssvn.compound.turns import Turns
from pymc_ssvn.core.cost import SECOND, Cost
from pymc_ssvn.core.interface import FULL_BATCH, Array
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.run.forecast import Forecast
from pymc_ssvn.run.request import Request
from pymc_ssvn.warmup.warm_up import WarmedUp

# Draws in a round of one walker. What is left of one at the end of a run is wasted, so a trial run
# gets its own.
SHORT_BLOCK, BLOCK = 50, 250
LONGEST_ROUND = 15 * SECOND  # of a chain's walkers, between handovers
HANDOUT = 8  # draws of all the walkers at once, after which those of the first are handed out


class Paths(Source):
    """Moves the walkers of all its chains in one batch, in rounds.

    The path of each chain's first walker is handed out as it is made, and the others follow when
    the round ends. While tuning lasts, stand-ins show where a particle was.
    """

    def __init__(
        self, warmed: WarmedUp, request: Request, evaluator: Evaluator, rng: np.random.Generator
    ) -> None:
        tuned, plan, chains = warmed.tuned, warmed.tuned.plan, request.chains
        self._tuned, self._request, self._evaluator, self._rng = tuned, request, evaluator, rng
        self._n_each, self._length = _paths_for(plan, tuned.target.cost, request)
        starts = tuned.starts.cycled(chains.start * self._n_each, len(chains) * self._n_each)
        self.chain, self._forecast = Chain(tuned.target, starts, rng), Forecast(evaluator, request)
        if n_dropped := round(plan.burn_in * request.patience):
            dropped = self.chain.run(n_dropped, plan)
            self._forecast.add(dropped.position)
            starts = dropped.last
            self.chain.stays[:] = 0
        held = Block.showing(starts, tuned.stats, FULL_BATCH)
        self._stand_ins = chain(warmed.stages, repeat(held))
        self._waiting: deque[Block] = deque()
        self._unfinished: Draws | None = None  # the present round so far
        self._handouts: Iterator[None] | None = None
        self._is_interrupted = False

    def advance(self, tuning: bool) -> Block:
        if tuning:
            return next(self._stand_ins)
        self._handouts = self._handouts or self._hand_out()
        while not self._waiting:
            if self._is_interrupted:
                raise KeyboardInterrupt
            try:
                next(self._handouts)
            except KeyboardInterrupt:
                self.interrupt()
        return self._waiting.popleft()

    def resumed_at(self, position: Array) -> Source:
        return Turns(self._tuned, self.chain, self._rng).resumed_at(position)

    def interrupt(self) -> None:
        self._is_interrupted = True
        self._end_round(is_whole=False)

    def _hand_out(self) -> Iterator[None]:
        """Make draws for ever, and yield each time that some have been put in the queue."""
        plan, n_draws, n_each = self._tuned.plan, self._request.n_draws, self._n_each
        lengths = chain([SHORT_BLOCK, BLOCK - SHORT_BLOCK], repeat(BLOCK))
        n_made = 0
        self._forecast.restart()  # the tuning draws came between
        for length in repeat(self._length) if n_each > 1 else lengths:
            n_handed = 0
            for draws in self.chain.unfold(
                length, plan, HANDOUT if plan.most_walkers > 1 else length
            ):
                new, n_handed = draws.part(slice(n_handed, None)), len(draws.lp)
                self._queue(new, range(1))
                self._unfinished, n_made = draws, n_made + n_each * len(new.lp)
                self._evaluator.progress.advance(min(n_made, n_draws), n_draws)
                self._forecast.add(new.position)
                if n_handed == length:
                    self._end_round(is_whole=True)
                yield

    def _end_round(self, is_whole: bool) -> None:
        draws, self._unfinished = self._unfinished, None
        if draws is not None and self._n_each > 1:
            self._queue(draws, range(1, self._n_each), is_whole)

    def _queue(self, draws: Draws, walkers: range, shows_paths: bool = False) -> None:
        """Queue a block for each chain, with the draws of these of its walkers."""
        blocks = []
        for index in range(len(self._request.chains)):
            own = draws.part(slice(None), slice(index * self._n_each, (index + 1) * self._n_each))
            chosen = own.part(slice(None), slice(walkers.start, walkers.stop))
            block = self._tuned.block_of(chosen, walkers.start)
            blocks.append(replace(block, chain=index, paths=own if shows_paths else None))
        self._waiting += blocks


def _paths_for(plan: Plan, cost: Cost, request: Request) -> tuple[int, int]:
    """Choose how many walkers a chain has, and how many draws each makes in a round.

    Draws that are not yet handed over are lost if the run is killed. So a long run goes in rounds,
    with fewer walkers if a batch's overhead allows that. Chains that move together share it.
    """
    n_calls, n_chains = plan.n_gradients * plan.n_rounds, len(request.chains)
    cost = Cost(cost.call / n_chains, cost.point)
    affordable = (LONGEST_ROUND / (SHORTEST_PATH * n_calls) - cost.call) / cost.point
    n = min(
        math.ceil(plan.most_walkers / n_chains**0.5),
        request.n_draws // SHORTEST_PATH,
        max(affordable, 2 * cost.call / cost.point, 2),
    )
    length = math.ceil(request.n_draws / (n := max(int(n), 1)))
    n_rounds = math.ceil(cost.of(n) * n_calls * length / LONGEST_ROUND)
    return n, math.ceil(length / max(min(n_rounds, length // SHORTEST_PATH), 1))
