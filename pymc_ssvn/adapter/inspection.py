"""Holds one chain's draws against the model, once it has made enough of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_ssvn.checks.balance import Balance, Finding
from pymc_ssvn.core.cost import COSTLY
from pymc_ssvn.core.interface import Array, Index, States
from pymc_ssvn.core.problem import RunawayError
from pymc_ssvn.core.troubles import LARGEST_EXPONENT, NOTICEABLE_MASS, USUAL_DRAWS, Found, Trouble
from pymc_ssvn.model.target import ModelTarget

FEWEST_INSPECTED = 100  # draws; fewer can show nothing
NEARLY_LOST = 0.05  # of logp to rounding, at a draw near the points that are ruled out for that


class Inspection:
    """Collects a chain's first draws and tests them. A wall of the model's own sets `boundary`."""

    def __init__(self, target: ModelTarget, n_draws: int) -> None:
        self._target, self._n_wanted = target, min(n_draws, USUAL_DRAWS)
        self._data = target.backend.fingerprint
        self._draws: list[tuple[Array, float, list[np.ndarray]]] = []
        self._is_done = n_draws < 1
        self.boundary: Finding | None = None

    def review(self, draws: States) -> Found:
        """Take in draws that were just made, and return what is wrong if the test is due."""
        if self._is_done or self._data != self._target.backend.fingerprint:
            return {}
        context = self._target.backend.context
        self._draws += [(x, lp, context) for x, lp in zip(draws.position, draws.logp, strict=True)]
        if len(self._draws) < self._n_wanted:
            return {}
        self._is_done, found = True, self._at_rounding()
        for finding in self._findings() if len(self._draws) >= FEWEST_INSPECTED else ():
            is_extreme = abs(finding.draw[finding.axis]) > LARGEST_EXPONENT
            if is_extreme and finding.axis in self._target.layout.exponents:
                found[Trouble.IMPROPER] = finding.axis
            elif finding.is_wall:
                self.boundary = self.boundary or finding
            else:
                found[Trouble.UNBALANCED] = finding.axis
        self._draws = []
        return found

    def _at_rounding(self) -> Found:
        """Look for draws that crowd against the points whose logp is lost to rounding.

        Those are ruled out, which can make an improper posterior look proper.
        """
        position = np.array([x for x, _, _ in self._draws])
        is_near = self._target.backend.rounding(position) > NEARLY_LOST
        if is_near.mean() < NOTICEABLE_MASS:
            return {}
        reach, exponents = np.abs(position[is_near]).mean(axis=0), self._target.layout.exponents
        log_reach = np.log1p(reach)
        log_reach[exponents] = reach[exponents]
        if is_near.mean() > 1 / 2:
            raise RunawayError(int(log_reach.argmax()))
        return {Trouble.IMPROPER: int(log_reach.argmax())}

    def _findings(self) -> list[Finding]:
        target = self._target
        positions, logps, _ = zip(*self._draws, strict=True)
        position, n = np.array(positions), len(positions)
        n_rows = int(np.clip(FEWEST_INSPECTED * COSTLY / target.cost.point, FEWEST_INSPECTED, n))
        rows = np.linspace(0, n - 1, n_rows).astype(int)
        axes = np.arange(target.layout.dim)
        kinds = np.isin(axes, target.layout.exponents), np.isin(axes, target.layout.angles)
        balance = Balance(position, np.array(logps), rows, partial(self._at, target.logp), *kinds)
        gradient = None
        if target.has_gradient:
            gradient = self._at(lambda x: target.gradient(x)[1], rows, position[rows])
        return list(balance.findings(gradient, np.vstack([position[:0], *target.audit.ruled_out])))

    def _at(self, function: Callable[[Array], Array], rows: Index, position: Array) -> Array:
        """Evaluate at points, each with the other variables' values of its own draw."""
        backend = self._target.backend
        if not backend.has_context:
            return function(position)
        present, results = backend.context, []
        try:
            for row, point in zip(rows, position, strict=True):
                backend.context = self._draws[row][2]
                results.append(function(point[None])[0])
        finally:
            backend.context = present
            self._target.forget_points()
        return np.array(results)
