"""The whole run loop."""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.problem import Settings
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.run.request import Request
from pymc_ssvn.run.run import Record, Run
from pymc_ssvn.warmup.warm_up import warm_up


class Samples(NamedTuple):
    """Draws and their statistics, with first axes for the chain and the draw."""

    position: Array
    stats: dict[str, np.ndarray]


def sample(
    evaluator: Evaluator, settings: Settings, request: Request, rng: np.random.Generator
) -> Samples:
    """Warm up once and make all the chains, with their warnings said as they arise.

    After Ctrl-C it returns the draws so far, if there are any.
    """
    seed = np.random.SeedSequence(rng.integers(2**63, size=2))
    own_warm_up = partial(warm_up, evaluator, settings, request.start, seed, request.patience)
    together = [request.chains] if settings.is_exact else [range(x, x + 1) for x in request.chains]
    records: dict[int, list[Record]] = {chain: [] for chain in request.chains}
    lengths, said = dict.fromkeys(request.chains, 0), set[str]()
    try:
        for chains in together:
            run = Run(evaluator, settings, request._replace(chains=chains), own_warm_up, rng)
            while min(lengths[chain] for chain in chains) < request.n_draws:
                record = run.advance()
                records[chains[record.chain]].append(record)
                lengths[chains[record.chain]] += len(record.position)
                if record.warning and record.warning not in said:
                    said.add(record.warning)
                    evaluator.progress.say(record.warning, logging.WARNING)
    except KeyboardInterrupt:
        if not any(lengths.values()):
            raise
    kept = [chain for chain, n in lengths.items() if 2 * n >= max(lengths.values())]
    n_draws = min(request.n_draws, *(lengths[chain] for chain in kept))
    return _stacked([records[chain] for chain in kept], n_draws)


def _stacked(chains: list[list[Record]], n_draws: int) -> Samples:
    def column(records: list[Record], name: str) -> np.ndarray:
        if name in records[0].columns:
            return np.concatenate([record.columns[name] for record in records])
        values = [record.constants[name] for record in records]
        return np.repeat(values, [len(record.position) for record in records])

    position = [np.concatenate([x.position for x in records])[:n_draws] for records in chains]
    stats = {
        name: np.array([column(records, name)[:n_draws] for records in chains])
        for name in chains[0][0].constants
    }
    return Samples(np.array(position), stats)
