"""The schedule for a compound step, where other methods change the target between draws."""

from dataclasses import replace

from pymc_ssvn.chain.plan import Plan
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

    def _cycle(self) -> None:
        if self._tuning:
            self.adaptation.ensemble.refresh(fallback=self.chain.position)
            self.adaptation.cycle()

    def _interval(self) -> int:
        return CYCLE_INTERVAL if self._tuning else 2**62

    def _for_now(self, plan: Plan) -> Plan:
        """The pool cannot follow the other variables, but a local step can."""
        return replace(plan, n_local=1, least_local_rate=1.0)
