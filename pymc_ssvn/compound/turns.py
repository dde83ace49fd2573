"""A chain that takes turns with other step methods."""

import numpy as np

from pymc_ssvn.chain.block import Block, Source
from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.core.interface import Array
from pymc_ssvn.methods.tuned import Tuned


class Turns(Source):
    """Makes one draw at a time, as the walker or the target may change in between."""

    def __init__(self, tuned: Tuned, chain: Chain, tuning_rng: np.random.Generator) -> None:
        self.tuned, self._chain, self._tuning_rng = tuned, chain, tuning_rng

    def advance(self, tuning: bool) -> Block:
        if tuning and self.tuned.retune is not None:
            self.tuned = self.tuned.retune(self.tuned, self._chain.walkers, self._tuning_rng)
        block = self.tuned.block_of(self._chain.run(1, self.tuned.plan))
        if tuning:
            self._chain.stays[:] = 0
        return block

    def resumed_at(self, position: Array) -> Source:
        self._chain.move_to(position)
        return self
