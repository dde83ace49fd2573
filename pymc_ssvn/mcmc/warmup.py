"""When warm-up ends. The ensemble decides, as PyMC 5 does not say how long tuning is."""

from collections.abc import Sequence

import numpy as np

from pymc_ssvn.mcmc.ensemble import HISTORY, Cycle, Ensemble

TOLERATED_THIN_MASS = 0.001
ENOUGH_CYCLES = 24  # after these, a steady ensemble is ready even if its pool is poor
MAX_CYCLES = 80  # unless tuning lasts longer


def is_ready(ensemble: Ensemble) -> bool:
    history = list(ensemble.history)
    # The longer thin places kept turning up, the longer a quiet spell must last to be believed.
    spell = history[-max(3, 2 * ensemble.n_cycles // 3) :]
    thin_mass = np.mean([cycle.thin_mass for cycle in spell])
    if len(spell) >= 3 and thin_mass < TOLERATED_THIN_MASS:
        return True
    # A pool of some use gets longer if it is still thin, or if it leans on tiles, which reach
    # into a tail one cycle at a time.
    unfinished = thin_mass > 0.02 or ensemble.pool.tiled_weight > 0.2
    best = min(cycle.mean_excess for cycle in history)
    promising = unfinished and best < 4
    return ensemble.n_cycles >= ENOUGH_CYCLES * (2 if promising else 1) and is_steady(history)


def is_steady(history: Sequence[Cycle]) -> bool:
    """Whether logp and the spread on each axis are much the same in both halves of the history."""
    rows = np.array([[cycle.median_logp, *np.log(cycle.spread + 1e-300)] for cycle in history])
    change = np.abs(rows[HISTORY // 2 :].mean(axis=0) - rows[: HISTORY // 2].mean(axis=0))
    return bool(change[0] < 1 + np.sqrt(len(change)) and change[1:].max() < np.log(2))
