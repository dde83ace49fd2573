"""Checks that walkers have forgotten their starts. R-hat cannot see a bias that all share."""

import numpy as np
from scipy.special import stdtrit

from pymc_ssvn.chain.chain import SHORTEST_PATH, Draws
from pymc_ssvn.chain.mixing import APART, CLIP, standardised
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.core.troubles import Found, Trouble

N_PARTS = 8  # of each path, whose means are compared
SETTLED = 3  # the part from which they show the noise, as a slow start would inflate it
FALSE_ALARMS = 1e-5  # for a chain, if its parts were independent and normal


def review_paths(paths: Draws | None) -> Found:
    if paths is None or len(paths.lp) < SHORTEST_PATH:
        return {}
    found: Found = {
        Trouble.UNSETTLED: drifting_axis(paths.position, paths.lp),
        Trouble.STUCK: stranded_axis(paths.position),
    }
    return {trouble: axis for trouble, axis in found.items() if axis is not None}


def drifting_axis(paths: Array, logp: Array) -> int | None:
    """Find any axis along which the paths have not forgotten their start.

    The first eighth and the first half are each held against the second half.
    """
    scores = standardised(np.dstack([paths, logp]))
    parts = np.array_split(np.dstack([scores, np.abs(scores)]), N_PARTS)
    means, half = np.array([part.mean(axis=0) for part in parts]), N_PARTS // 2
    noise = means[SETTLED:].var(axis=0, ddof=1).mean(axis=0) / paths.shape[1] + TINY
    late = means[half:].mean(axis=(0, 1))
    shifts = [
        np.abs(means[:n].mean(axis=(0, 1)) - late) / np.sqrt(noise * (1 / n + 1 / half))
        for n in (1, half)
    ]
    shift = np.max(shifts, axis=0).reshape(2, -1).max(axis=0)
    # Few paths give a noisy estimate of the noise.
    limit = -stdtrit((N_PARTS - SETTLED - 1) * paths.shape[1], FALSE_ALARMS / (8 * len(shift)))
    return int(shift[:-1].argmax()) if shift.max() > limit else None


def stranded_axis(paths: Array) -> int | None:
    """Find any axis along which one path keeps far from the others, all the way."""
    reach = np.abs(standardised(paths).mean(axis=0)).max(axis=0)
    return int(reach.argmax()) if reach.max() > APART * CLIP else None
