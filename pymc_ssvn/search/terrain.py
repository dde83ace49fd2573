"""The two ways in which the search climbs and weighs: by Hessians, or by gradients alone."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Target, has_gradient
from pymc_ssvn.core.linalg import TINY, apply, diagonals, square_root, unitless_eigh
from pymc_ssvn.search.climb import climb, is_peak, local_precision, newton_ascent, sharpness
from pymc_ssvn.search.ends import Ends
from pymc_ssvn.search.frames import MOST_MODES, differing_curvatures
from pymc_ssvn.search.scouts import MEMORY, MOST_STEPS, Guide, Scouts, scout

RELAXATIONS = 2  # Newton steps, from a chord's middle towards the ridge
STIFFNESS = 100  # of the penalty that keeps a midpoint midway, relative to the curvature
POLISHED = 1e-7  # in logp, so that what two modes share comes out the same in both


class Terrain(Protocol):
    @property
    def target(self) -> Target: ...

    @property
    def n_held(self) -> int: ...

    def climb(self, position: Array, finely: bool) -> Ends:
        """A climb that is given up ends with a logp of `-inf`."""

    def polish(self, position: Array) -> Ends:
        """The best climb that it has, for the few ends that seem to be the tops of new modes."""

    def scout(self, draws: Array, best: Ends) -> Scouts:
        """Cheaper climbs, which may stop short. `best` has the weightiest end so far."""

    def relaxed(
        self, position: Array, chord: Array, ends: tuple[Ends, Ends]
    ) -> tuple[Array, Array]:
        """From the middle of each chord up to any ridge that joins its ends; and logp there."""

    def weighed(self, ends: Ends, tops: Index, labels: Index) -> Ends:
        """With masses that can be compared, given each mode's highest end and each end's mode."""


@dataclass(frozen=True)
class Curved:
    """Newton's method. `spread` is that of the starts, and no mode is taken to be wider."""

    target: Target
    spread: Array
    n_held = 0

    def climb(self, position: Array, finely: bool) -> Ends:
        return self.ends(self._climbed(position, finely)[0])

    def polish(self, position: Array) -> Ends:
        """Newton's steps crawl along a winding ridge, which L-BFGS may follow to its top."""
        ends = self.climb(position, finely=True)
        rows = np.flatnonzero(~ends.arrived)
        if not has_gradient(self.target) or not len(rows):
            return ends
        guide = Guide.of_widths(np.median(ends.sharpness[rows], axis=0) ** -0.5)
        scouts = scout(
            self.target, ends.position[rows], self.spread, guide, 2 * MOST_STEPS, POLISHED
        )
        tops = self.climb(scouts.position, finely=True)
        is_better = tops.log_mass > ends.log_mass[rows]  # so not down a neck
        return ends.with_rows(rows[is_better], tops[is_better])

    def ends(self, points: Points) -> Ends:
        scale, values, _ = unitless_eigh(self._precision(points))
        log_mass = points.logp - np.log(scale * np.abs(values) ** 0.5 + TINY).sum(axis=1)
        facts = sharpness(points), log_mass, np.zeros(len(points)), is_peak(points)
        return Ends(points.position, points.logp, points.gradient, points.curvature, *facts)

    def scout(self, draws: Array, best: Ends) -> Scouts:
        if not has_gradient(self.target):  # a Hessian then costs a few gradients, and saves many
            ends, n_steps = self._climbed(draws, finely=True)
            n_gradients = (1 + n_steps) * (draws.shape[1] + 3) / 4
            return Scouts(ends.position, ends.logp, ends.gradient, is_peak(ends), n_gradients)
        [precision] = self._precision(best)
        root = np.linalg.inv(square_root(precision))
        guide = Guide((root.T @ root).__rmatmul__, precision.__rmatmul__)
        return scout(self.target, draws, _spread(draws, best), guide)

    def relaxed(
        self, position: Array, chord: Array, ends: tuple[Ends, Ends]
    ) -> tuple[Array, Array]:
        normal = apply(local_precision(ends[0]) + local_precision(ends[1]), chord)
        for _ in range(RELAXATIONS):
            points = self.target.expand(position)
            precision = local_precision(points)
            compliance = np.vecdot(normal, np.linalg.solve(precision, normal[..., None])[..., 0])
            penalty = normal[:, :, None] * normal[:, None, :] / (compliance[:, None, None] + TINY)
            stiffened = precision + STIFFNESS * penalty
            stiffened = np.where(
                np.isfinite(stiffened).all(axis=(1, 2), keepdims=True), stiffened, precision
            )
            position, logp = newton_ascent(self.target, replace(points, curvature=stiffened))
        return position, logp

    def weighed(self, ends: Ends, tops: Index, labels: Index) -> Ends:
        return ends

    def _climbed(self, position: Array, finely: bool) -> tuple[Points, Array]:
        points, n_steps = self.target.expand(position), np.zeros(len(position))
        if len(rows := np.flatnonzero(points.finite)):
            ends, n_steps[rows] = climb(self.target, points[rows], finely)
            points = points.with_rows(rows, ends)
        return points, n_steps

    def _precision(self, points: Points) -> Array:
        """A slope bounds the width too. Along a level ridge the starts alone do."""
        precision = local_precision(points)
        least = np.minimum(self.spread**-2.0, diagonals(precision))
        bound = least[..., None] * np.eye(len(self.spread))
        return precision + bound + points.gradient[:, :, None] * points.gradient[:, None, :]


@dataclass(frozen=True)
class Sloped:
    """L-BFGS. A funnel has no top, so its scale is `held` where a `typical` point has it.

    `unit` is a rough standard deviation for each axis.
    """

    target: Target
    typical: Array
    unit: Array
    held: Index

    @property
    def n_held(self) -> int:
        return len(self.held)

    def climb(self, position: Array, finely: bool) -> Ends:
        found = self._ascend(
            position, most_steps=2 * MOST_STEPS, tolerance=POLISHED, memory=3 * MEMORY
        )
        n, is_free = len(found), ~np.isin(np.arange(len(self.unit)), self.held)
        facts = (
            np.tile(self.unit**-2.0 * is_free, (n, 1)),
            found.logp.copy(),
            np.zeros(n),
            found.converged,
        )
        return Ends(found.position, found.logp, found.gradient, np.empty((n, 0, 0)), *facts)

    def polish(self, position: Array) -> Ends:
        return self.climb(position, finely=True)

    def scout(self, draws: Array, best: Ends) -> Scouts:
        return self._ascend(draws)

    def relaxed(
        self, position: Array, chord: Array, ends: tuple[Ends, Ends]
    ) -> tuple[Array, Array]:
        """Where there is a valley it runs to one side, and leaves that valley in the other half."""
        found = self._ascend(position, most_steps=MOST_STEPS // 5)
        return found.position, found.logp

    def weighed(self, ends: Ends, tops: Index, labels: Index) -> Ends:
        """Beyond the highest, each is taken to be as wide as the widest of those."""
        if len(peaks := ends[tops]) == 1:
            return ends
        rows = np.argsort(-peaks.logp)[:MOST_MODES]
        _, precisions = differing_curvatures(self.target, peaks[rows])
        volumes = -np.linalg.slogdet(precisions)[1] / 2
        log_mass = peaks.logp + volumes.max()
        log_mass[rows] = peaks.logp[rows] + volumes
        # Were its scales free, a mode would gain about half the square of their pull on it.
        pull = ((peaks.gradient - peaks.gradient[log_mass.argmax()]) * self.unit)[:, self.held]
        log_mass = ends.logp + (log_mass - peaks.logp)[labels]
        return replace(ends, log_mass=log_mass, doubt=2 * np.vecdot(pull, pull)[labels])

    def _ascend(self, position: Array, **options: float) -> Scouts:
        spread = np.median(np.abs(position - self.typical), axis=0) + self.unit
        position, unit = position.copy(), self.unit.copy()
        position[:, self.held], spread[self.held], unit[self.held] = self.typical[self.held], 0, 0
        return scout(self.target, position, spread, Guide.of_widths(unit), **options)  # type: ignore[arg-type]


def _spread(draws: Array, best: Ends) -> Array:
    return np.median(np.abs(draws - best.position), axis=0) + TINY
