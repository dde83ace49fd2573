"""L-BFGS for thousands of starts at once, with one gradient for each step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Mask, States, Target
from pymc_ssvn.core.linalg import ROUNDING

FIRST_REACH = 0.1  # of the first step on any axis, in spreads of the starts; later ones have 1
FADING = 0.7  # of the evidence for a preconditioner, at each step


class Effort(NamedTuple):
    """How long L-BFGS goes on."""

    most_steps: int
    tolerance: float  # in logp
    memory: int  # steps, from which it estimates the curvature


QUICK = Effort(250, 1e-3, 8)
FINE = Effort(500, 1e-7, 24)  # so that what two modes share comes out the same in both


@dataclass(frozen=True)
class Results(States):
    """Where each start ended."""

    gradient: Array
    converged: Mask
    n_gradients: Array


class Preconditioner(NamedTuple):
    """A first guess at the covariance: its products with rows, and those of its inverse."""

    covariance: Callable[[Array], Array]
    precision: Callable[[Array], Array]

    @classmethod
    def of_widths(cls, widths: Array) -> "Preconditioner":
        """Make a diagonal one. An axis of no width is held."""
        return cls((widths**2).__mul__, np.where(widths > 0, widths**-2.0, 0).__mul__)


def lbfgs(
    target: Target, starts: Array, spread: Array, known: Preconditioner, effort: Effort = QUICK
) -> Results:
    """Maximise logp from each start. `spread` is theirs, and an axis with none is held.

    `known` is the shape of a known mode.
    """
    (logp, gradient), n, is_free = target.gradient(starts), len(starts), spread > 0
    ends = Results(starts.copy(), logp, gradient, np.zeros(n, bool), np.ones(n))
    rows = np.flatnonzero(logp > -np.inf)
    inverse = _InverseHessians(len(rows), Preconditioner.of_widths(spread), known, effort.memory)
    stride = np.ones(len(rows))
    for turn in range(effort.most_steps):
        gradient = ends.gradient[rows]
        direction = inverse.times(gradient)
        slope = _dot(direction, gradient)
        ends.converged[rows] = (slope < 2 * effort.tolerance) | (stride < ROUNDING)
        if not (going := ~ends.converged[rows] & np.isfinite(slope)).all():
            rows, gradient, direction = rows[going], gradient[going], direction[going]
            slope, stride = slope[going], stride[going]
            inverse.keep(going)
        if not len(rows):
            break

        reach = np.abs(direction[:, is_free] / spread[is_free]).max(axis=1)
        stride = np.minimum(stride, (1 if turn else FIRST_REACH) / reach)
        step, expected = stride[:, None] * direction, stride * slope
        logp, new_gradient = target.gradient(ends.position[rows] + step)
        gain, change = logp - ends.logp[rows], (gradient - new_gradient) * is_free
        is_concave = (gain > 0) & (_dot(step, change) > expected / 100)
        inverse.update(step, change, is_concave)
        stride = inverse.absorb(
            _next_stride(stride, gain, expected, _dot(step, change), is_concave)
        )

        ends.n_gradients[rows] += 1
        rose = rows[gain > 0]
        ends.position[rose] += step[gain > 0]
        ends.logp[rose], ends.gradient[rose] = logp[gain > 0], new_gradient[gain > 0]
    return ends


def _next_stride(
    stride: Array, gain: Array, expected: Array, bend: Array, is_concave: Mask
) -> Array:
    """Go to the top of the parabola after a fall, and further after a step that was short."""
    after_fall = stride * np.fmax(expected / (expected - gain) / 2, 0.1)
    is_short = bend < 2 / 3 * expected
    after_rise = np.where(is_concave, np.maximum(2 * stride * is_short, 1), 5 * stride)
    return np.where(gain > 0, after_rise, after_fall)


class _InverseHessians:
    """Each row's estimate, from its latest steps and the changes in its gradient.

    The shape of a known mode would lead astray a row in another's basin. So each begins with the
    `wide` preconditioner, and goes by whichever has better explained its own steps.
    """

    def __init__(self, n: int, wide: Preconditioner, known: Preconditioner, memory: int) -> None:
        self._wide, self._known, self._memory = wide, known, memory
        self._scale, self._preference = np.ones(n), np.zeros(n)  # the second is for `known`
        self._pairs: list[tuple[Array, Array, Array]] = []  # steps, changes and 1 / their products

    def times(self, gradient: Array) -> Array:
        """Multiply each row, by Nocedal's two loops. The latest pair is first."""
        direction, shares = gradient.copy(), []
        for step, change, weight in self._pairs:
            shares.append(weight * _dot(step, direction))
            direction -= shares[-1][:, None] * change
        known, wide = self._known.covariance(direction), self._wide.covariance(direction)
        direction = self._scale[:, None] * np.where(self._preference[:, None] > 0, known, wide)
        for step, change, weight in self._pairs[::-1]:
            direction += (shares.pop() - weight * _dot(change, direction))[:, None] * step
        return direction

    def update(self, step: Array, change: Array, is_concave: Mask) -> None:
        """Learn from the rows along whose step logp was concave."""
        product = _dot(step, change)
        pair = step, change, np.where(is_concave, 1 / product, 0)
        self._pairs = [pair, *self._pairs[: self._memory - 1]]
        wide, known = (_dot(x.covariance(change), change) for x in (self._wide, self._known))
        misfit_ratio = wide * _dot(self._wide.precision(step), step)
        misfit_ratio /= known * _dot(self._known.precision(step), step)
        preference = FADING * self._preference + np.log(misfit_ratio)
        self._preference[is_concave] = preference[is_concave]
        self._scale[is_concave] = (product / np.where(preference > 0, known, wide))[is_concave]

    def absorb(self, stride: Array) -> Array:
        """Take the stride into the scale, in rows that know no curvature. Returns what is left."""
        is_blind = ~np.any([weight > 0 for *_, weight in self._pairs], axis=0)
        self._scale[is_blind] *= stride[is_blind]
        return np.where(is_blind, 1, stride)

    def keep(self, rows: Mask) -> None:
        self._scale, self._preference = self._scale[rows], self._preference[rows]
        self._pairs = [
            (step[rows], change[rows], weight[rows]) for step, change, weight in self._pairs
        ]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)
