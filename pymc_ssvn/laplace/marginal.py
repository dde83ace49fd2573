"""The scales' marginal density by Laplace's method, as a `Target` for the ensemble."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_ssvn.core import differences
from pymc_ssvn.core.interface import Array, Index, Points
from pymc_ssvn.core.linalg import squared_norms
from pymc_ssvn.laplace.conditional import Conditional, Newton

SMOOTH = 1e-6  # Newton's tolerance, for a marginal that can be differenced
ROUGH = 0.1  # the same for a proposal, which need only be near
STRIDE = 0.2  # of the differences, in standard deviations, beyond the noise that Newton leaves
REMEMBERED = 64  # fits, the nearest of which starts the next


@dataclass(frozen=True)
class Approximation:
    """A `Conditional` for any scales, and always the same one, as the Metropolis test needs."""

    newton: Newton
    anchors: tuple[Conditional, ...]

    def __call__(self, scales: Array, tolerance: float = ROUGH) -> Conditional:
        anchors, unit = self._anchor_scales
        nearest = squared_norms((anchors - scales) / unit).argmin()
        return self.newton.refit(self.anchors[nearest], scales, tolerance)

    @cached_property
    def _anchor_scales(self) -> tuple[Array, Array]:
        scales = np.array([anchor.centre[self.newton.scales] for anchor in self.anchors])
        return scales, scales.std(axis=0) + 1e-100


class Marginal:
    n_curvatures = 1

    def __init__(self, newton: Newton, first: Conditional) -> None:
        self.approximation = Approximation(newton, (first,))
        self.gradient_calls = 2 * len(newton.scales) + 1

    def logp(self, position: Array) -> Array:
        logp, anchors = np.full(len(position), -np.inf), list(self.approximation.anchors)
        for row in np.flatnonzero(np.isfinite(position).all(axis=1)):
            fit = self.approximation(position[row], SMOOTH)
            logp[row] = fit.log_marginal
            if fit.log_marginal > -np.inf and row % (len(position) // REMEMBERED + 1) == 0:
                anchors.append(fit)
        best = max(anchors, key=lambda anchor: anchor.log_marginal)
        self.approximation = Approximation(
            self.approximation.newton, (best, *anchors[-REMEMBERED:])
        )
        return logp

    def gradient(self, position: Array) -> tuple[Array, Array]:
        logp, gradient, *_ = differences.gradient_of_logp(self.logp, position, STRIDE)
        failed = ~np.isfinite(logp + gradient.sum(axis=1))
        logp[failed], gradient[failed] = -np.inf, 0
        return logp, gradient

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        logp, gradient, hessian = differences.hessian_of_logp(self.logp, position, STRIDE)
        return Points.cleaned(position, logp, gradient, -hessian)
