"""Climbs that need gradients alone, and that stop as soon as they near a known mode.

They are cheap enough to start from thousands of prior draws. Those are not screened by logp, which
would favour wide modes: a narrow one's basin lies lower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Mask, Rows, Target
from pymc_ssvn.core.linalg import TINY, row_chunks, squared_norms
from pymc_ssvn.core.work import SECOND, Cost
from pymc_ssvn.search.climb import PATIENCE, climb, is_peak

FEWEST_SCOUTS = 16
MOST_SCOUTS = 2000  # find a mode that one prior draw in 500 leads to, 49 times in 50
SEARCH_WORK = 1.5 * SECOND
MOST_STEPS = 120
MOST_ELEMENTS = 2**18  # in the positions of the scouts that are out at once
MEMORY = 5  # steps, from which L-BFGS estimates the curvature
FIRST_STRIDE = 0.02  # of Newton's step at a known mode; all of it could overshoot a narrower one
CONVERGED_GAIN = 0.01  # in logp
REACH = 1.5  # of a step on any axis, in distances from the starts to the known mode
NEAR = 2.0  # standard deviations, on every axis
LEAST_FALL = 0.8  # of a Gaussian's, from a peak to a point that is its own

IsKnown = Callable[[Array, Array], Mask]  # given positions and their logp


@dataclass(frozen=True)
class Scouts(Rows):
    position: Array
    logp: Array
    converged: Mask
    n_gradients: Array


class Scouting(NamedTuple):
    """The first `least` of the `draws` are climbed from, and more as long as `gradients` last."""

    draws: Array
    least: int
    gradients: float

    def send(self, ascend: Callable[[Array], Scouts]) -> Scouts:
        """How far the first ones had to go tells how many can follow."""

        def climbed(draws: Array) -> Scouts:
            size = MOST_ELEMENTS // draws.shape[1] + 1
            return reduce(add, (ascend(draws[i : i + size]) for i in range(0, len(draws), size)))

        scouts = climbed(self.draws[: self.least])
        n = int(min(self.gradients / scouts.n_gradients.mean(), len(self.draws)))
        return scouts + climbed(self.draws[self.least : n]) if n > self.least else scouts


def affordable_gradients(cost: Cost, dim: int) -> float:
    return SEARCH_WORK / (cost.point + 50 * MEMORY * dim)


def scout(
    target: Target,
    position: Array,
    covariance: Callable[[Array], Array],
    spread: Array,
    is_known: IsKnown | None = None,
    goal: float = -np.inf,
    most_steps: int = MOST_STEPS,
    tolerance: float = CONVERGED_GAIN,
) -> Scouts:
    """L-BFGS for each row, with one gradient for each step. `covariance` multiplies gradients.

    A scout gives up if at its pace it would not come near the height `goal` in time.
    """
    logp, gradient = target.gradient(position)
    ends = Scouts(position.copy(), logp, np.zeros(len(logp), dtype=bool), np.ones(len(logp)))
    rows = np.flatnonzero(logp > -np.inf)
    gradient, stride, scale = gradient[rows], np.full(len(rows), FIRST_STRIDE), np.ones(len(rows))
    steps, changes = np.zeros((2, MEMORY, *gradient.shape))
    earlier = np.full(len(logp), -np.inf)
    for turn in range(most_steps):
        direction = _two_loops(gradient, steps, changes, scale, covariance)
        slope = _dot(direction, gradient)
        ends.converged[rows] = slope < 2 * tolerance
        going = ~ends.converged[rows] & (stride > TINY)
        if turn % (2 * PATIENCE) == 0:
            hope = (ends.logp - earlier) * (most_steps - turn) / PATIENCE
            going, earlier = going & (ends.logp + hope > goal)[rows], ends.logp.copy()
        if is_known is not None:
            going &= ~is_known(ends.position[rows], ends.logp[rows])
        rows, gradient, stride, scale = rows[going], gradient[going], stride[going], scale[going]
        steps, changes, direction = steps[:, going], changes[:, going], direction[going]
        if not len(rows):
            break
        stride = np.minimum(stride, REACH / np.abs(direction / spread).max(axis=1))
        step, slope = stride[:, None] * direction, stride * slope[going]
        ends.n_gradients[rows] += 1
        logp, new_gradient = target.gradient(ends.position[rows] + step)
        gain, change = logp - ends.logp[rows], gradient - new_gradient
        rose = gain > 0
        learnt = rose & (_dot(step, change) > slope / 100)  # elsewhere logp is not concave
        steps[1:, learnt], changes[1:, learnt] = steps[:-1, learnt], changes[:-1, learnt]
        steps[0, learnt], changes[0, learnt] = step[learnt], change[learnt]
        scale[learnt] = (_dot(step, change) / _dot(covariance(change), change))[learnt]
        # After a fall, go to the top of the parabola. On a wall that steepens, stride further.
        shrinkage = np.fmax(slope / (slope - gain) / 2, 0.1)
        is_short = _dot(step, new_gradient) > slope / 3
        longer = np.where(learnt, np.maximum(is_short * 2 * stride, 1), 5 * stride)
        stride = np.where(rose, longer, stride * shrinkage)
        ends.position[rows[rose]] += step[rose]
        ends.logp[rows[rose]], gradient[rose] = logp[rose], new_gradient[rose]
    return ends


def scout_by_newton(target: Target, position: Array) -> Scouts:
    """By differences a Hessian costs only a few gradients, and saves many."""
    ends, n_hessians = target.expand(position), np.ones(len(position))
    if len(rows := np.flatnonzero(ends.finite)):
        for points in climb(target, ends[rows]):
            n_hessians[rows] += points.logp > ends.logp[rows]
            ends = ends.with_rows(rows, points)
    n_gradients = n_hessians * (position.shape[1] + 3) / 4
    return Scouts(ends.position, ends.logp, is_peak(ends), n_gradients)


def _two_loops(
    gradient: Array, steps: Array, changes: Array, scale: Array, covariance: Callable
) -> Array:
    """Nocedal's recursion. The latest pair is first, and one of zeros has no effect."""
    direction, inverses, shares = gradient.copy(), 1 / (_dot(steps, changes) + TINY), []
    for step, change, inverse in zip(steps, changes, inverses, strict=True):
        shares.append(inverse * _dot(step, direction))
        direction -= shares[-1][:, None] * change
    direction = scale[:, None] * covariance(direction)
    for step, change, inverse in zip(steps[::-1], changes[::-1], inverses[::-1], strict=True):
        direction += (shares.pop() - inverse * _dot(change, direction))[:, None] * step
    return direction


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def nearest_known(
    position: Array, logp: Array, heights: Array, standardise: Callable[[Array], Array]
) -> np.ndarray:
    """For each row the first known peak that it is near, in place and in logp, or else -1.

    `standardise` gives the offsets from all the peaks, with axes for those, rows and coordinates.
    """
    found, dim = np.full(len(position), -1), position.shape[1]
    level = np.abs(logp - heights[:, None] + dim / 2) < dim / 2 + NEAR**2
    candidates = np.flatnonzero(level.any(axis=0))
    for chunk in row_chunks(len(candidates), len(heights) * dim):
        rows = candidates[chunk]
        offsets = standardise(position[rows])
        # In many dimensions another peak can be near on every axis, but is too high for its place.
        fall = heights[:, None] - logp[rows]
        is_on_slope = fall + NEAR**2 > LEAST_FALL * squared_norms(offsets) / 2
        near = level[:, rows] & is_on_slope & (np.abs(offsets).max(axis=2) < NEAR)
        found[rows] = np.where(near.any(axis=0), near.argmax(axis=0), -1)
    return found
