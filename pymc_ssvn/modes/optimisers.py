"""The two ways in which the search optimises and weighs: by Hessians, or by gradients alone."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Target
from pymc_ssvn.core.linalg import TINY, apply, diagonals, square_root, unitless_eigh
from pymc_ssvn.modes import newton, secant
from pymc_ssvn.modes.affine import MOST_MODES, differing_curvatures
from pymc_ssvn.modes.lbfgs import FINE, QUICK, Effort, Preconditioner, Results, lbfgs
from pymc_ssvn.modes.optima import Optima

RESTARTS = 3  # of a quasi-Newton optimisation, whose estimate of the curvature may have gone bad
STIFFNESS = 100  # of the penalty that keeps a midpoint midway, relative to the curvature


@dataclass(frozen=True)
class ByHessians:
    """Optimises by Newton's method, or with no gradient by a quasi-Newton one.

    No mode is taken to be wider than the starts' `spread`.
    """

    target: Target
    spread: Array | float = np.inf
    n_held = 0

    def optimise(self, starts: Array, carefully: bool = True) -> Optima:
        """Find the optimum above each start. One that is given up has a logp of `-inf`."""
        if not self.target.has_gradient:
            return self._by_secants(starts)
        return self._newton(self.target.expand(starts), carefully)

    def polish(self, tops: Optima) -> Optima:
        """Optimise further: by L-BFGS too, which follows a winding ridge where Newton crawls.

        With no gradient, this is where a whole Hessian is taken.
        """
        if not self.target.has_gradient:
            points = secant.with_hessians(self.target, tops.position, newton.local_precision(tops))
            optima = self._newton(points, carefully=True)
            return replace(optima, converged=optima.converged | tops.converged)
        optima = self.optimise(starts := tops.position)
        if not len(rows := np.flatnonzero(~optima.converged)):
            return optima
        shape = Preconditioner.of_widths(np.median(optima.sharpness[rows], axis=0) ** -0.5)
        spread = np.broadcast_to(self.spread, starts.shape[1])
        tops = self.optimise(
            lbfgs(self.target, optima.position[rows], spread, shape, FINE).position
        )
        is_heavier = tops.log_mass > optima.log_mass[rows]  # so not down a neck
        return optima.with_rows(rows[is_heavier], tops[is_heavier])

    def optimise_roughly(self, starts: Array, best: Optima) -> Results:
        """Optimise cheaply by gradients, given the heaviest optimum so far."""
        [precision] = self._precision(best)
        root = np.linalg.inv(square_root(precision))
        known = Preconditioner((root.T @ root).__rmatmul__, precision.__rmatmul__)
        spread = np.median(np.abs(starts - best.position), axis=0) + TINY
        return lbfgs(self.target, starts, spread, known)

    def onto_ridge(self, middle: Array, chord: Array, ends: Optima) -> tuple[Array, Array]:
        """Move the middle of each chord sideways, up to any ridge that joins its two `ends`."""
        normal = apply(np.add(*np.split(newton.local_precision(ends), 2)), chord)
        for _ in range(2):
            points = self.target.expand(middle)
            precision = newton.local_precision(points)
            compliance = np.vecdot(normal, np.linalg.solve(precision, normal[..., None])[..., 0])
            penalty = normal[:, :, None] * normal[:, None, :] / (compliance[:, None, None] + TINY)
            penalty[~np.isfinite(STIFFNESS * penalty).all(axis=(1, 2))] = 0
            stiffened = replace(points, curvature=precision + STIFFNESS * penalty)
            middle, logp = newton.newton_step(self.target, stiffened)
        return middle, logp

    def weighed(self, optima: Optima, tops: Index, labels: Index) -> Optima:
        """Return them as they are, as each has its mass already."""
        return optima

    def optima(self, points: Points) -> Optima:
        """Weigh points by Laplace's method."""
        scale, values, _ = unitless_eigh(self._precision(points))
        log_mass = points.logp - np.log(scale * np.abs(values) ** 0.5 + TINY).sum(axis=1)
        is_top = newton.is_maximum(points, by_secants=not self.target.has_gradient)
        facts = newton.sharpness(points), log_mass, np.zeros(len(points)), is_top
        return Optima(points.position, points.logp, points.gradient, points.curvature, *facts)

    def _by_secants(self, starts: Array) -> Optima:
        """Optimise, and start afresh where that has stalled. It has ended if that gains little."""
        optima = self._newton(secant.first_estimate(self.target, starts), carefully=True)
        for _ in range(RESTARTS):
            if not len(rows := np.flatnonzero(optima.finite & ~optima.converged)):
                break
            points = secant.first_estimate(self.target, optima.position[rows])
            gain = (again := self._newton(points, carefully=True)).logp - optima.logp[rows]
            optima = optima.with_rows(rows[gain > 1], again[gain > 1])
            optima.converged[rows[gain <= 1]] = True
        return optima

    def _newton(self, points: Points, carefully: bool) -> Optima:
        if len(rows := np.flatnonzero(points.finite)):
            by_secants = not self.target.has_gradient
            ends = newton.maximise(self.target, points[rows], carefully, by_secants)
            points = points.with_rows(rows, ends)
        return self.optima(points)

    def _precision(self, points: Points) -> Array:
        """Bound each width by the curvature, by the slope, and on a level ridge by the starts."""
        precision = newton.local_precision(points)
        least = np.minimum(self.spread**-2.0, diagonals(precision))
        bound = least[..., None] * np.eye(precision.shape[-1])
        return precision + bound + points.gradient[:, :, None] * points.gradient[:, None, :]


@dataclass(frozen=True)
class ByGradients:
    """Optimises by L-BFGS. A funnel has no top, so its scale is `held` as in a `typical` point.

    `unit` is a rough standard deviation for each axis. The methods are those of `ByHessians`.
    """

    target: Target
    typical: Array
    unit: Array
    held: Index

    @property
    def n_held(self) -> int:
        return len(self.held)

    def optimise(self, starts: Array, carefully: bool = True) -> Optima:
        found, n = self._lbfgs(starts, FINE), len(starts)
        sharpness = np.tile(self.unit**-2.0, (n, 1))
        sharpness[:, self.held] = 0
        facts = sharpness, found.logp.copy(), np.zeros(n), found.converged
        return Optima(found.position, found.logp, found.gradient, np.empty((n, 0, 0)), *facts)

    def polish(self, tops: Optima) -> Optima:
        return self.optimise(tops.position)

    def optimise_roughly(self, starts: Array, best: Optima) -> Results:
        return self._lbfgs(starts, QUICK)

    def onto_ridge(self, middle: Array, chord: Array, ends: Optima) -> tuple[Array, Array]:
        """Optimise briefly. In a valley that runs to one side, and leaves it in the other half."""
        found = self._lbfgs(middle, QUICK._replace(most_steps=QUICK.most_steps // 5))
        return found.position, found.logp

    def weighed(self, optima: Optima, tops: Index, labels: Index) -> Optima:
        """Add each mode's volume. Beyond the highest, each is as wide as the widest of those."""
        if len(peaks := optima[tops]) == 1:
            return optima
        rows = np.argsort(-peaks.logp)[:MOST_MODES]
        measured = -np.linalg.slogdet(differing_curvatures(self.target, peaks[rows])[1])[1] / 2
        volumes = np.full(len(peaks), measured.max())
        volumes[rows] = measured
        # Were the held scales free, a mode would gain about half the square of their pull on it.
        main = (peaks.logp + volumes).argmax()
        pull = ((peaks.gradient - peaks.gradient[main]) * self.unit)[:, self.held]
        doubt = 2 * np.vecdot(pull, pull)
        return replace(optima, log_mass=optima.logp + volumes[labels], doubt=doubt[labels])

    def _lbfgs(self, starts: Array, effort: Effort) -> Results:
        spread = np.median(np.abs(starts - self.typical), axis=0) + self.unit
        starts, unit = starts.copy(), self.unit.copy()
        starts[:, self.held], spread[self.held], unit[self.held] = self.typical[self.held], 0, 0
        return lbfgs(self.target, starts, spread, Preconditioner.of_widths(unit), effort)


Optimiser = ByHessians | ByGradients
