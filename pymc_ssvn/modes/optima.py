"""Where optimisations have ended, and how much probability lies there."""

from dataclasses import dataclass

import numpy as np

from pymc_ssvn.core.interface import NEGLIGIBLE, Array, Mask, Points

CONTENDING = 12  # below the best, in log probability: a mode that is worth some care


@dataclass(frozen=True)
class Optima(Points):
    """The ends of optimisations. `curvature` is empty in a model that is too large for Hessians."""

    sharpness: Array  # the inverse square of the width on each axis
    log_mass: Array  # by Laplace's method with the whole determinant, up to a constant
    doubt: Array  # by how much that may be too low, as the scales of funnels were held
    converged: Mask  # at a local maximum, and not just where the optimiser stalled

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
