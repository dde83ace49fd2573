"""One warm-up for all the chains of a run.

PyMC spawns the chains' generators from one parent. A stream derived from that parent is the same
in every chain, so chains that take turns reuse one warm-up and parallel chains each repeat it.
"""

import copy
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from pymc_ssvn.core.interface import Target
from pymc_ssvn.sampler.adaptation import Adaptation
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.warm_up import WarmUp

SHARED_STREAM = 2**31 - 1  # a spawn key that no chain has


def warm_up_seed(rng: np.random.Generator, shared: bool) -> tuple[np.random.SeedSequence, int]:
    """A seed for warm-up, and the number of this chain among its siblings."""
    own = np.random.SeedSequence(rng.integers(2**63, size=2))
    seed = rng.bit_generator.seed_seq
    if not (isinstance(seed, np.random.SeedSequence) and seed.spawn_key):
        return own, 0
    if not shared:  # a compound step has spawned again
        return own, seed.spawn_key[0]
    parent = (*seed.spawn_key[:-1], SHARED_STREAM)
    return np.random.SeedSequence(seed.entropy, spawn_key=parent), seed.spawn_key[-1]


@dataclass
class LastWarmUp:
    """Replays a finished warm-up, stage by stage, and gives each chain a copy of its result."""

    target: Target
    _key: Hashable = None
    _chains: set[int] = field(default_factory=set)
    _stages: list[Block] = field(default_factory=list)
    _result: Adaptation | None = None

    def reuse_or_run(self, key: Hashable, chain: int, warm_up: Callable[[], WarmUp]) -> WarmUp:
        """`key` holds all that warm-up depends on. A chain seen before marks a new run."""
        key = (key, os.getpid())
        if self._result is not None and key == self._key and chain not in self._chains:
            self._chains.add(chain)
            yield from self._stages
        else:
            self._key, self._chains, self._stages, self._result = key, {chain}, [], None
            running = warm_up()
            while self._result is None:
                try:
                    self._stages.append(next(running))
                except StopIteration as stop:
                    self._result = stop.value
                else:
                    yield self._stages[-1]
        return copy.deepcopy(self._result, {id(self.target): self.target})
