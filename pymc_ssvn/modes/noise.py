"""Tells rounding noise from a mode. Far out, logp can be a difference of huge terms."""

import numpy as np

from pymc_ssvn.core.interface import NEGLIGIBLE, Array, Mask, Target
from pymc_ssvn.core.linalg import ROUNDING, squared_norms
from pymc_ssvn.modes.optima import CONTENDING, Optima


def is_noise(target: Target, optima: Optima) -> Mask:
    """Find where logp jumps again and again between nearby floats. A true step jumps once."""
    nudge = np.minimum(ROUNDING * np.abs(optima.position), optima.sharpness**-0.5 / 20)
    nudge = np.maximum(nudge, 4 * np.spacing(np.abs(optima.position)))  # noise looks very sharp
    nudge[~optima.finite] = np.nan  # which costs no call
    nearby = [target.logp(optima.position + n * nudge) for n in (-2, -1, 1, 2)]
    jumps = np.abs(np.diff([*nearby[:2], optima.logp, *nearby[2:]], axis=0))
    is_jump = np.isfinite(jumps) & (jumps > CONTENDING + ROUNDING * np.abs(optima.logp))
    return is_jump.sum(axis=0) > 1


def borders_on_noise(target: Target, peak: Array, noisy: Array) -> bool:
    """Whether logp fails to fall gradually, on the way from a peak to the nearest noisy point.

    Where a transform saturates, no nudge moves the noise, and it can pass for a mode.
    """
    way = noisy[squared_norms(noisy - peak).argmin()] - peak
    logp = target.logp(peak + np.geomspace(ROUNDING, 1, 64)[:, None] * way)
    drops = logp[0] - logp
    return not 0 < drops[(np.abs(drops) > 1).argmax()] < NEGLIGIBLE
