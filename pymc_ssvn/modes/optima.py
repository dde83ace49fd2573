"""Where optimisations have ended, and how much probability lies there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_ssvn.core.interface import NEGLIGIBLE, Array, Mask, Points
from pymc_ssvn.modes.lbfgs import Results

CONTENDING = 12  # below the best, in log probability: a mode that is worth some care


@dataclass(frozen=True)
class Optima(Points):
    """The ends of optimisations. `curvature` is empty in a model that is too large for Hessians."""

    sharpness: Array  # the inverse square of the width on each axis
    log_mass: Array  # by Laplace's method with the whole determinant, up to a constant
    doubt: Array  # by how much that may be too low, as the scales of funnels were held
    converged: Mask  # at a local maximum, and not just where the optimiser stalled

    @classmethod
    def without_curvature(cls, ends: Results, unit: Array) -> Self:
        """Take each to be `unit` wide, and to weigh as its height. A held axis has no width."""
        n, sharpness = len(ends), np.where(unit > 0, unit**-2.0, 0)
        facts = np.tile(sharpness, (n, 1)), ends.logp.copy(), np.zeros(n), ends.converged
        return cls(ends.position, ends.logp, ends.gradient, np.empty((n, 0, 0)), *facts)

    def within(self, margin: float = NEGLIGIBLE) -> Mask:
        """Find those that are within `margin` of the best, in height or in mass."""
        is_high = self.logp >= self.logp.max() - margin
        return is_high | (self.log_mass + self.doubt >= self.log_mass.max() - margin)

    @property
    def heaviest(self) -> "Optima":
        return self[np.argsort(self.log_mass)[-1:]]

    @property
    def points(self) -> Points:
        return Points(self.position, self.logp, self.gradient, self.curvature)

    @property
    def has_curvature(self) -> bool:
        return bool(np.prod(self.curvature.shape[1:]))
