"""The scales' marginal density by Laplace's method, as a `Target` for the ensemble."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core import differences
from pymc_ssvn.core.interface import Array, Index, Points
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.laplace.conditional import Conditionals, Newton

SMOOTH = 1e-6  # Newton's tolerance, for a marginal that can be differenced
ROUGH = 0.1  # the same for a proposal, which need only be near
MARGINAL_STRIDE = 0.2  # of the differences, in standard deviations: beyond Newton's noise
REMEMBERED_FITS = 64  # the nearest of which starts the next


@dataclass(frozen=True)
class Approximation:
    """A fit for any scales, and always the same one, as the Metropolis test needs."""

    newton: Newton
    anchors: Conditionals

    def __call__(self, scales: Array, tolerance: float = ROUGH) -> Conditionals:
        unit = self.anchors.scales.std(axis=0) + TINY
        nearest = cdist(scales / unit, self.anchors.scales / unit).argmin(axis=1)
        return self.newton.fit(self.anchors[nearest], scales, tolerance)


class Marginal:
    n_curvatures = 1

    def __init__(self, newton: Newton, first: Conditionals) -> None:
        self.approximation = Approximation(newton, first)
        self.bounded = np.flatnonzero(np.isin(newton.scale_axes, newton.target.bounded))
        self.gradient_calls = 2 * len(newton.scale_axes) + 1

    def logp(self, position: Array) -> Array:
        newton, anchors = self.approximation.newton, self.approximation.anchors
        logp, rows = np.full(len(position), -np.inf), np.isfinite(position).all(axis=1).nonzero()[0]
        for batch in newton.batches(len(rows)):
            fits = self.approximation(position[rows[batch]], SMOOTH)
            logp[rows[batch]] = fits.log_marginal
            is_kept = rows[batch] % (len(position) // REMEMBERED_FITS + 1) == 0
            anchors += fits[is_kept & (fits.log_marginal > -np.inf)]
        kept = np.union1d(anchors.log_marginal.argmax(), np.arange(len(anchors))[-REMEMBERED_FITS:])
        self.approximation = Approximation(newton, anchors[kept])
        return logp

    def gradient(self, position: Array) -> tuple[Array, Array]:
        logp, gradient, *_ = differences.gradient_of_logp(self.logp, position, MARGINAL_STRIDE)
        failed = ~np.isfinite(logp + gradient.sum(axis=1))
        logp[failed], gradient[failed] = -np.inf, 0
        return logp, gradient

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        logp, gradient, hessian = differences.hessian_of_logp(self.logp, position, MARGINAL_STRIDE)
        return Points.cleaned(position, logp, gradient, -hessian)


def best_fit(newton: Newton, starts: Array) -> Conditionals | None:
    """At the scales of one of `starts`, unless Newton's method fails from all."""
    fits = newton.fit(newton.guesses(starts), starts[:, newton.scale_axes], SMOOTH)
    return fits[np.argsort(fits.log_marginal)[-1:]] if fits.log_marginal.max() > -np.inf else None
