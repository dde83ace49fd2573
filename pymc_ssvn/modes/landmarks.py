"""Picks the optima by which the last check looks for probability that the draws lack."""

import numpy as np

from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import apply
from pymc_ssvn.modes.newton import local_precision
from pymc_ssvn.modes.optima import Optima
from pymc_ssvn.modes.valleys import VALLEY_DEPTH

FEWEST_LANDMARKS, MOST_LANDMARKS = 4, 32
MATRIX_ENTRIES = 2**21  # in all their maps, which limits them in many dimensions
DISTINCT = 3  # widths, between two of them


def landmarks(peaks: Optima, reached: Optima) -> Optima:
    """Pick distinct optima, by mass and by height in turn, however they were grouped or weighed.

    The modes' `peaks` come before the rest that were `reached`, so that one long ridge leaves room.
    """
    dim = peaks.position.shape[1]
    most = np.clip(MATRIX_ENTRIES // dim**2, FEWEST_LANDMARKS, MOST_LANDMARKS)
    left = _best_first(peaks)[: most - most // 4] + _best_first(reached[reached.converged])
    picked = left[:0]
    while len(left) and len(picked) < most:
        picked += (first := left[:1])
        is_apart = _distances(left.position, first) > DISTINCT
        left = left[is_apart | (np.abs(left.logp - first.logp) > VALLEY_DEPTH)]
    return picked


def _best_first(optima: Optima) -> Optima:
    by_mass, by_height = (np.argsort(np.argsort(-x)) for x in (optima.log_mass, optima.logp))
    return optima[np.argsort(np.minimum(by_mass, by_height + 1 / 2))]


def _distances(position: Array, optimum: Optima) -> Array:
    """Measure in that optimum's widths: in any direction, or with no Hessian on any axis."""
    offset = position - optimum.position
    if optimum.has_curvature:
        return np.sqrt(np.vecdot(offset, apply(local_precision(optimum), offset)))
    return (np.abs(offset) * np.sqrt(optimum.sharpness)).max(axis=1)
