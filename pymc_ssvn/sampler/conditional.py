"""The schedule for a compound step, where other methods change the target between draws."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from pymc_ssvn.chain.jumps import JumpPlan
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.sampler import Sampler

CYCLE_INTERVAL = 10  # tuning draws: enough for the other variables to move


class ConditionalSampler(Sampler):
    """The other variables are part of the chain, so the ensemble stops when tuning ends."""

    def advance(self, tuning: bool) -> Block:
        if not self.started:  # all at once, or the target would change between the stages
            self._tuning, self._interleaved = False, True
            for _ in self._warm_up:
                pass
        return super().advance(tuning)

    def _sample(self) -> Iterator[Block]:
        plan = self._plan()
        for draw in count(1):
            if not self._tuning:
                break
            if draw % CYCLE_INTERVAL == 0:
                self.adaptation.refresh(fallback=self.chain.position)
                self.adaptation.cycle(self._ensemble_rng)
                plan = self._plan()
            yield self._run(1, plan)
        self.chain.tally.forget_troubles()
        while True:
            yield self._run(1, plan)

    def _plan(self) -> Any:
        """The pool cannot follow the other variables, but a local step can."""
        plan = self.adaptation.plan()
        return plan.always_local(1) if isinstance(plan, JumpPlan) else plan
