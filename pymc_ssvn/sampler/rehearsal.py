"""A short run of a whole plan, which shows for how many draws a walker remembers its place."""

import numpy as np

from pymc_ssvn.chain.chain import Chain
from pymc_ssvn.sampler.adaptation import Adaptation
from pymc_ssvn.sampler.mixing import autocorrelation_times, mixing_of
from pymc_ssvn.sampler.problem import BURN_IN

N_WALKERS, N_DRAWS = 16, 32
MOST_REPEATS = 8  # of a plan's moves in a draw, as it could not tell a longer autocorrelation
WATCHED_MODES = 8  # whose own autocorrelation is measured


def rehearsed_time(adaptation: Adaptation, rng: np.random.Generator) -> float:
    """An acceptance rate says little of a heavy tail, or of hops from a mode's odd corners."""
    if not adaptation.is_ready or (findings := adaptation.findings).is_in_doubt:
        return 1.0
    chain = Chain(adaptation.target, *adaptation.starts(0, N_WALKERS, rng), rng)
    draws = chain.run(BURN_IN + N_DRAWS, adaptation.plan(False))
    paths = draws.position[BURN_IN:]
    modes = findings.assign(np.concatenate(paths)).reshape(N_DRAWS, N_WALKERS, 1)
    is_in = (modes == np.unique(modes)[:WATCHED_MODES]).astype(float)
    return max(mixing_of(paths, draws.lp[BURN_IN:]).time, autocorrelation_times(is_in).max(), 1)
