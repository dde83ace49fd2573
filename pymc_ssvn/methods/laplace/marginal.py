"""The hyperparameters' marginal density by Laplace's method, as a `Target` for the particles."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_ssvn.core import differences
from pymc_ssvn.core.cost import OPAQUE, Cost
from pymc_ssvn.core.interface import Array, Index, Points, Target
from pymc_ssvn.core.linalg import TINY
from pymc_ssvn.methods.laplace.conditional import Conditionals, Newton
from pymc_ssvn.methods.laplace.sparsity import MOST_PRODUCTS, Sparsity
from pymc_ssvn.modes.lbfgs import QUICK, Preconditioner, lbfgs
from pymc_ssvn.modes.optimisers import LONG_STEP, ByHessians

SMOOTH = 1e-6  # Newton's tolerance, for a marginal that can be differenced
ROUGH = 0.1  # the same for a proposal, which need only be near
MARGINAL_STRIDE = 0.2  # of the differences, in standard deviations: beyond Newton's noise
REMEMBERED_FITS = 64  # the nearest of which starts the next


@dataclass(frozen=True)
class Approximation:
    """A fit for any hyperparameters, and always the same one, as the Metropolis test needs."""

    newton: Newton
    anchors: Conditionals

    def __call__(self, hyperparameters: Array, tolerance: float = ROUGH) -> Conditionals:
        unit = self.anchors.hyperparameters.std(axis=0) + TINY
        nearest = cdist(hyperparameters / unit, self.anchors.hyperparameters / unit).argmin(axis=1)
        return self.newton.fit(self.anchors[nearest], hyperparameters, tolerance)


class Marginal(Target):
    """The approximate marginal. Each value is a fit, which starts from the nearest recent one."""

    has_gradient, cost = False, Cost(0, OPAQUE)

    def __init__(self, newton: Newton, first: Conditionals) -> None:
        self.approximation = Approximation(newton, first)
        self.bounded = np.flatnonzero(np.isin(newton.hyper_axes, newton.target.bounded))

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

    def expand(self, position: Array) -> Points:
        logp, gradient, hessian = differences.hessian_of_logp(self.logp, position, MARGINAL_STRIDE)
        return Points.cleaned(position, logp, gradient, -hessian)


def newton_for(
    target: Target,
    axes: Index,
    point: Array,
    spread: Array,
    rng: np.random.Generator,
    most_products: int = MOST_PRODUCTS,
) -> Newton | None:
    """Make the fits given these `axes`, unless the others' Hessian near `point` is too dense."""
    nowhere_special = point + spread * rng.standard_normal(len(point))
    latent = np.setdiff1d(np.arange(len(point)), axes)
    sparsity = Sparsity.find(
        lambda x: target.gradient(x)[1], nowhere_special, latent, most_products
    )
    return None if sparsity is None else Newton(target, axes, sparsity)


def best_fit(newton: Newton, starts: Array) -> Conditionals | None:
    """Fit from each of `starts` and return the best, or None if Newton's method always fails."""
    fits = newton.fit(newton.guesses(starts), starts[:, newton.hyper_axes], SMOOTH)
    return fits[np.argsort(fits.log_marginal)[-1:]] if fits.log_marginal.max() > -np.inf else None


def moved_to(newton: Newton, fits: Conditionals, hyperparameters: Array) -> Conditionals:
    """Fit far from earlier fits. L-BFGS goes first, at the price of a Hessian, to save several."""
    starts = newton.joined(hyperparameters, fits.mode)
    unit = np.zeros(starts.shape[1])
    unit[newton.sparsity.axes] = np.median(fits.diagonal, axis=0) ** -0.5
    effort = QUICK._replace(most_steps=newton.sparsity.n_products)
    ends = lbfgs(newton.target, starts, LONG_STEP * unit, Preconditioner.of_widths(unit), effort)
    nearer = replace(fits, mode=ends.position[:, newton.sparsity.axes])
    return newton.fit(nearer, hyperparameters, ROUGH)


def climb(newton: Newton, start: Conditionals) -> Conditionals:
    """Maximise the marginal from one fit."""
    marginal = Marginal(newton, start)
    top = ByHessians(marginal).optimise(start.hyperparameters)
    return marginal.approximation(top.position) if top.finite.all() else start
