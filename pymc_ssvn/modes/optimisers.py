"""The two ways in which the search optimises and weighs: by Hessians, or by gradients alone."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Target
from pymc_ssvn.core.linalg import TINY, apply, diagonals, square_root, unitless_eigh
from pymc_ssvn.modes import newton
from pymc_ssvn.modes.affine import MOST_MODES, differing_curvatures
from pymc_ssvn.modes.lbfgs import FINE, QUICK, Effort, Preconditioner, Results, lbfgs
from pymc_ssvn.modes.optima import Optima

STIFFNESS = 100  # of the penalty that keeps a midpoint midway, relative to the curvature


@dataclass(frozen=True)
class ByHessians:
    """Optimises by Newton's method. No mode is taken to be wider than the starts' `spread`."""

    target: Target
    spread: Array | float = np.inf
    n_held = 0

    def optimise(self, starts: Array, carefully: bool = True) -> Optima:
        """Find the optimum above each start. One that is given up has a logp of `-inf`."""
        return self.optima(self._newton(starts, carefully)[0])

    def polish(self, starts: Array) -> Optima:
        """Optimise with L-BFGS too, which follows a winding ridge where Newton's steps crawl."""
        optima = self.optimise(starts)
        if not self.target.has_gradient or not len(rows := np.flatnonzero(~optima.converged)):
            return optima
        shape = Preconditioner.of_widths(np.median(optima.sharpness[rows], axis=0) ** -0.5)
        spread = np.broadcast_to(self.spread, starts.shape[1])
        tops = self.optimise(
            lbfgs(self.target, optima.position[rows], spread, shape, FINE).position
        )
        is_heavier = tops.log_mass > optima.log_mass[rows]  # so not down a neck
        return optima.with_rows(rows[is_heavier], tops[is_heavier])

    def optimise_roughly(self, starts: Array, best: Optima) -> Results:
        """Optimise as cheaply as may be, given the heaviest optimum so far."""
        if not self.target.has_gradient:  # a Hessian then costs a few gradients, and saves many
            ends, n_steps = self._newton(starts, carefully=True)
            n_gradients = (1 + n_steps) * (starts.shape[1] + 3) / 4
            converged = newton.is_maximum(ends)
            return Results(ends.position, ends.logp, ends.gradient, converged, n_gradients)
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
        facts = newton.sharpness(points), log_mass, np.zeros(len(points)), newton.is_maximum(points)
        return Optima(points.position, points.logp, points.gradient, points.curvature, *facts)

    def _newton(self, starts: Array, carefully: bool) -> tuple[Points, Array]:
        points, n_steps = self.target.expand(starts), np.zeros(len(starts))
        if len(rows := np.flatnonzero(points.finite)):
            ends, n_steps[rows] = newton.maximise(self.target, points[rows], carefully)
            points = points.with_rows(rows, ends)
        return points, n_steps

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

    polish = optimise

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
