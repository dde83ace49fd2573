"""Keeps the samples and particles so far, and fits the map and the Student-t components."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from pymc_ssvn.core.angles import OneTurn
from pymc_ssvn.core.interface import NO_AXES, Array, Distribution, Index, Target
from pymc_ssvn.methods.mixture.samples import Recycled, Weighted
from pymc_ssvn.methods.mixture.students import MappedStudents
from pymc_ssvn.methods.mixture.triangular import Chart, Triangular
from pymc_ssvn.methods.mixture.triangular_fit import fit_triangular

MAP_POINTS, MIXTURE_POINTS = 4000, 8000  # ample for the terms that survive pruning, and for EM
CHART_DRAWS = 256  # which show how much of a map lies beyond the bounds
MOST_LEARNT = 32  # dimensions, as the map's cost grows with the fourth power
MOST_TILT = 10  # of a weight, towards an under-covered place


class Learner:
    """Fits to all the points so far. If calls are costly, it weighs each by all proposals."""

    def __init__(self, target: Target, dim: int, is_costly: bool = False) -> None:
        self.is_costly, self._dim = is_costly, dim
        turn = target if isinstance(target, OneTurn) else None
        angles = NO_AXES if turn is None else turn.angles
        lines, bounded = np.setdiff1d(np.arange(dim), angles), target.bounded
        # PyMC lists parents before their children, but a likelihood can turn that around.
        self._charts = [
            Chart(np.append(order, angles), flat, turn)
            for order in (lines, lines[::-1])
            for flat in ([bounded, NO_AXES] if len(bounded) else [bounded])
        ]
        self.recycled, self._batches = Recycled(dim), list[Weighted]()
        self.map: Triangular | None = None
        self.students: MappedStudents | None = None

    @property
    def has_points(self) -> bool:
        return bool(self._batches or len(self.recycled.weighted))

    def remember(self, points: Weighted) -> None:
        if self._dim <= MOST_LEARNT and len(points):
            self._batches.append(points)

    def remember_samples(
        self, proposal: Distribution, position: Array, logp: Array, shares: Array
    ) -> None:
        if self.is_costly and self._dim <= MOST_LEARNT:
            self.recycled.add(proposal, position, logp)
            self.recycled.weigh()
        else:
            self.remember(Weighted.of_shares(position, logp, shares))

    def outdate(self) -> None:
        """Forget the values of logp, as the target has changed. The points keep its shape."""
        self.remember(self.recycled.weighted)
        self.recycled = Recycled(self._dim)
        self._batches = [replace(x, logp=np.full(len(x), np.nan)) for x in self._batches]

    def fit_map(self, sloped: tuple[Array, Array], rng: np.random.Generator) -> Triangular | None:
        """Fit the map in the best chart so far and in one other, and keep the better.

        `sloped` are positions and their gradients.
        """
        if not self.has_points:
            return None
        points = self._thinned(MAP_POINTS, rng)
        position, weights = points.position, points.worth / (points.worth @ points.worth)
        best, best_score = None, -np.inf
        for chart in self._charts[:2]:
            with suppress(np.linalg.LinAlgError):
                fitted = fit_triangular(chart, position, weights, sloped)
                # A draw beyond a bound costs no call, so it does not count against its chart.
                inside = np.isfinite(fitted.draw(CHART_DRAWS, rng)).all(axis=1).mean()
                score = weights @ (fitted.log_density(position) - np.log(inside + 1 / CHART_DRAWS))
                if score > best_score:
                    best, best_score = fitted, score
        loser = 1 if best is not None and best.chart is self._charts[0] else 0
        self._charts.append(self._charts.pop(loser))
        self.map = best or self.map
        return best

    def fit_students(self, assign: Callable[[Array], Index], rng: np.random.Generator) -> None:
        """Refit the Student-t components. At first each mode gets one."""
        if self.map is None:
            return
        points = self._thinned(MIXTURE_POINTS, rng)
        position, weights = points.position, points.worth
        if self.students is None:
            shares = (modes := assign(position)) == np.unique(modes)[:, None]
        else:
            shares = self.students.shares(position)
            weights = _tilted(weights, points.logp - self.students.log_density(position))
        with suppress(np.linalg.LinAlgError, ValueError, ZeroDivisionError):  # too few points
            fitted = MappedStudents.fit(self.map, position, weights, shares, rng)
            if np.isfinite(fitted.log_density(position[:1]) + fitted.parts.root.sum()).all():
                self.students = fitted

    def _thinned(self, n: int, rng: np.random.Generator) -> Weighted:
        return reduce(add, self._batches, self.recycled.weighted).thinned(n, rng)


def _tilted(weights: Array, log_ratio: Array) -> Array:
    """Raise the weights where the last fit fell short, as those places set the effective size.

    It is by the root of the ratio, as its full size would make the fits oscillate.
    """
    if (known := np.isfinite(log_ratio)).any():
        tilt = np.exp((log_ratio - np.median(log_ratio[known])) / 2).clip(1, MOST_TILT)
        weights = np.where(known, tilt, 1) * weights
    return weights / weights.sum()
