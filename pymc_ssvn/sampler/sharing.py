"""One search for all the chains of a run.

PyMC spawns the chains' generators from one parent. A stream derived from that parent is the same
in every chain, so chains that take turns reuse one search and parallel chains each repeat it.
"""

import os
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field

import numpy as np

from pymc_ssvn.core.interface import Points
from pymc_ssvn.sampler.findings import Findings

Search = Generator[Points, None, Findings]
SEARCH_STREAM = 2**31 - 1  # a spawn key that no chain has


def search_seed(rng: np.random.Generator, shared: bool) -> tuple[np.random.SeedSequence, Hashable]:
    """A seed for the search, and what tells this chain from its siblings."""
    own = np.random.SeedSequence(rng.integers(2**63, size=2))
    seed = rng.bit_generator.seed_seq
    if not (shared and isinstance(seed, np.random.SeedSequence) and seed.spawn_key):
        return own, None
    parent = (*seed.spawn_key[:-1], SEARCH_STREAM)
    return np.random.SeedSequence(seed.entropy, spawn_key=parent), seed.spawn_key[-1]


@dataclass
class LastSearch:
    """Replays a finished search, stage by stage, to the other chains of the same run."""

    _key: Hashable = None
    _chains: set[Hashable] = field(default_factory=set)
    _stages: list[Points] = field(default_factory=list)
    _findings: Findings | None = None

    def reuse_or_run(self, key: Hashable, chain: Hashable, search: Callable[[], Search]) -> Search:
        """`key` holds all that the search depends on. A chain seen before marks a new run."""
        key = (key, os.getpid())
        if self._findings is not None and key == self._key and chain not in self._chains:
            self._chains.add(chain)
            yield from self._stages
            return self._findings
        self._key, self._chains, self._stages, self._findings = key, {chain}, [], None
        running = search()
        try:
            while True:
                self._stages.append(next(running)[:1])
                yield self._stages[-1]
        except StopIteration as stop:
            self._findings = stop.value
            return stop.value
