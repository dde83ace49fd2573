"""An improper posterior, which the limits of floating point can make look proper."""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS, Trouble
from pymc_ssvn.health.signs import Found
from pymc_ssvn.sampler.adaptation import RunawayError

NEARLY_LOST, THINNING = 0.05, 5  # of logp to rounding, which is checked at every so many draws


class Runaway:
    """`exponents` lists the axes in log units. `rounding` tells how much of logp is lost to it."""

    def __init__(self, exponents: Index, rounding: Callable[[Array], Array]) -> None:
        self._exponents, self._rounding = exponents, rounding
        self._n_rounded = 0

    def at_rounding(self, draws: Array, n_before: int) -> Found:
        """Points whose logp is lost to rounding are ruled out, which is a false wall too."""
        draws = draws[-n_before % THINNING :: THINNING]
        if not len(draws) or not len(near := draws[self._rounding(draws) > NEARLY_LOST]):
            return {}
        reach = np.abs(near).mean(axis=0)
        axis = int(np.where(self._is_exponent(near), reach, np.log1p(reach)).argmax())
        if 2 * len(near) > max(len(draws), THINNING):
            raise RunawayError(axis)
        self._n_rounded += THINNING * len(near)
        is_common = self._n_rounded > NOTICEABLE_MASS * max(n_before, USUAL_DRAWS)
        return {Trouble.IMPROPER: axis} if is_common else {}

    def _is_exponent(self, position: Array) -> Mask:
        return np.isin(np.arange(position.shape[1]), self._exponents)
