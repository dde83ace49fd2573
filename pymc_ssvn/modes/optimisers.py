"""The two ways in which the search optimises and weighs: by Hessians, or by gradients alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Mask, Points, States, Target
from pymc_ssvn.core.linalg import TINY, apply, diagonals, square_root, unitless_eigh
from pymc_ssvn.modes import newton, secant
from pymc_ssvn.modes.affine import MOST_MODES, differing_curvatures
from pymc_ssvn.modes.lbfgs import FINE, QUICK, Effort, Preconditioner, Results, lbfgs
from pymc_ssvn.modes.optima import Optima

RESTARTS = 3  # of a quasi-Newton optimisation, whose estimate of the curvature may have gone bad
TOPLESS = 5  # in the log of a scale: logp that still rises so far from the mass has no top there
KNOWN_STEPS = 3  # by a known mode's shape, which reach a Gaussian one from anywhere
BRIEF = QUICK._replace(most_steps=20)
LONG_STEP = 10  # in standard deviations
STIFFNESS = 100  # of the penalty that keeps a midpoint midway, relative to the curvature


@dataclass(frozen=True)
class ByHessians:
    """Optimises by Newton's method, or by a quasi-Newton one if calls must be spared.

    No mode is taken to be wider than the starts' `spread`.
    """

    target: Target
    spread: Array | float = np.inf
    n_held = 0

    def optimise(self, starts: Array, carefully: bool = True) -> Optima:
        """Find the optimum above each start. One that is given up has a logp of `-inf`."""
        if self.target.spares_calls:
            return self._by_secants(secant.first_estimate(self.target, starts))
        return self._newton(self.target.expand(starts), carefully)

    def polish(self, tops: Optima) -> Optima:
        """Optimise further: by L-BFGS too, which follows a winding ridge where Newton crawls.

        If calls must be spared, this is where a whole Hessian is taken.
        """
        if self.target.spares_calls:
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

    def optimise_across(self, starts: Array, axis: int, best: Optima) -> States:
        """Refit all but one axis, by one Newton step with the curvature of the `best` optimum."""
        others = np.delete(np.arange(starts.shape[1]), axis)
        root = np.linalg.inv(square_root(self._precision(best)[0][others][:, others]))
        (logp, gradient), position = self.target.gradient(starts), starts.copy()
        position[:, others] += gradient[:, others] @ root.T @ root
        stepped = States(position, self.target.logp(position))
        return States(starts, logp).with_rows(rose := stepped.logp > logp, stepped[rose])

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
        is_top = newton.is_maximum(points, by_secants=self.target.spares_calls)
        facts = newton.sharpness(points), log_mass, np.zeros(len(points)), is_top
        return Optima(points.position, points.logp, points.gradient, points.curvature, *facts)

    def optimise_until(
        self, is_known: Callable[[States], Mask], starts: Array, best: Optima
    ) -> Optima:
        """Optimise in few calls, given the `best` optimum. A start that `is_known` ends as NaN."""
        known = best.position[0], self._precision(best)[0]
        points = secant.estimate_like(self.target, starts, *known)
        rows = np.arange(len(starts))
        for _ in range(KNOWN_STEPS):
            if not len(rows := rows[points.finite[rows]]):
                break
            ends = States(*newton.best_step(self.target, points, rows))
            has_arrived = is_known(ends)
            # A step that leaves much of the way shows that the shape is another.
            is_apt = best.logp - ends.logp < (best.logp - points.logp[rows]) / 4
            if (going := is_apt & ~has_arrived).any():
                moved = secant.estimate_like(self.target, ends.position[going], *known)
                points = points.with_rows(rows[going][moved.finite], moved[moved.finite])
            points.logp[rows[has_arrived]], rows = np.nan, rows[going]
        return self._by_secants(points, is_known)

    def _by_secants(
        self, points: Points, is_known: Callable[[States], Mask] | None = None
    ) -> Optima:
        """Optimise, and start afresh where that has stalled. It has ended if that gains little."""
        optima = self._newton(points, carefully=True, is_known=is_known)
        for _ in range(RESTARTS):
            if not len(rows := np.flatnonzero(optima.finite & ~optima.converged)):
                break
            points = secant.first_estimate(self.target, optima.position[rows])
            again = self._newton(points, carefully=True, is_known=is_known)
            has_ended = again.logp - optima.logp[rows] <= 1
            optima = optima.with_rows(rows[~has_ended], again[~has_ended])
            optima.converged[rows[has_ended]] = True
        return optima

    def _newton(
        self, points: Points, carefully: bool, is_known: Callable[[States], Mask] | None = None
    ) -> Optima:
        if len(rows := np.flatnonzero(points.finite)):
            by_secants = self.target.spares_calls
            ends = newton.maximise(self.target, points[rows], carefully, by_secants, is_known)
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

    That may have a row for each start. `unit` is a rough standard deviation for each axis. The
    methods are those of `ByHessians`.
    """

    target: Target
    typical: Array
    unit: Array
    held: Index

    @property
    def n_held(self) -> int:
        return len(self.held)

    def optimise(self, starts: Array, carefully: bool = True) -> Optima:
        return Optima.without_curvature(self._lbfgs(starts, FINE), self.free_unit)

    def polish(self, tops: Optima) -> Optima:
        return self.optimise(tops.position)

    def optimise_roughly(self, starts: Array, best: Optima | None = None) -> Results:
        return self._lbfgs(starts, QUICK)

    def optimise_across(self, starts: Array, axis: int, best: Optima) -> States:
        unit = self.free_unit * (np.arange(len(self.unit)) != axis)
        return lbfgs(self.target, starts, LONG_STEP * unit, Preconditioner.of_widths(unit), BRIEF)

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

    @property
    def free_unit(self) -> Array:
        return self.unit * ~np.isin(np.arange(len(self.unit)), self.held)

    def _lbfgs(self, starts: Array, effort: Effort) -> Results:
        spread = np.median(np.abs(starts - self.typical), axis=0) + self.unit
        starts = starts.copy()
        starts[:, self.held], spread[self.held] = self.typical[..., self.held], 0
        return lbfgs(self.target, starts, spread, Preconditioner.of_widths(self.free_unit), effort)


Optimiser = ByHessians | ByGradients
