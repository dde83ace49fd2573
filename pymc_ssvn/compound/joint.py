"""The posterior of all the variables, for checks that span the draws of a compound step."""

from collections.abc import Callable

import numpy as np

from pymc_ssvn.core.interface import Array, Target
from pymc_ssvn.density.evaluator import Evaluator


class Joint(Target):
    """A position has our own coordinates, and then the flat values of the other steps' variables.

    `own` evaluates the first kind, and may keep the model's angles to one turn. There is no
    gradient along the second kind.
    """

    def __init__(self, evaluator: Evaluator, own: Target) -> None:
        self._evaluator, self._own = evaluator, own
        self.has_gradient, self.cost = evaluator.has_gradient, evaluator.cost

    def logp(self, position: Array) -> Array:
        return np.concatenate(self._in_runs(self._own.logp, position))

    def gradient(self, position: Array) -> tuple[Array, Array]:
        runs = self._in_runs(self._own.gradient, position)
        logp, gradient = map(np.concatenate, zip(*runs, strict=True))
        return logp, np.hstack([gradient, np.zeros_like(position[:, gradient.shape[1] :])])

    def _in_runs(self, function: Callable, position: Array) -> list:
        """Evaluate each run of rows that share the other variables' values."""
        evaluator, (own, others) = self._evaluator, np.hsplit(position, [self._evaluator.dim])
        if not others.size:
            return [function(own)]
        present, results = evaluator.given, []
        starts = np.flatnonzero(np.append(True, (others[1:] != others[:-1]).any(axis=1)))
        try:
            for part, values in zip(np.split(own, starts[1:]), others[starts], strict=True):
                if np.isfinite(values).all():  # or the position is NaN too
                    evaluator.condition_on(values)
                results.append(function(part))
        finally:
            evaluator.condition_on(present)
        return results
