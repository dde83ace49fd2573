"""Climbs that need gradients alone, and are cheap enough to start from thousands of prior draws.

Those are not screened by logp, which would favour wide modes: a narrow one's basin lies lower.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pymc_ssvn.core.interface import Array, Mask, Rows, Target
from pymc_ssvn.core.work import SECOND, Cost

FEWEST_SCOUTS = 16  # given a gradient, however dear it is
MOST_SCOUTS = 2000  # find a mode that one prior draw in 500 leads to, 49 times in 50
SEARCH_WORK = 1.5 * SECOND  # which a user hardly notices beside the rest of `pm.sample`
MOST_STEPS = 250  # of one scout
SCOUT_ELEMENTS = 2**15  # in the positions of the scouts that are out at once
MEMORY = 8  # steps, from which L-BFGS estimates the curvature
SCOUT_TOLERANCE = 1e-3  # in logp
FIRST_REACH, REACH = 0.1, 1.0  # of a step on any axis, in spreads of the starts
LEAST_STRIDE = 1e-12
FADING = 0.7  # of the evidence for a guide, at each step


@dataclass(frozen=True)
class Scouts(Rows):
    position: Array
    logp: Array
    gradient: Array
    converged: Mask
    n_gradients: Array


class Guide(NamedTuple):
    """A first guess at the covariance: its products with rows, and those of its inverse."""

    covariance: Callable[[Array], Array]
    precision: Callable[[Array], Array]

    @classmethod
    def of_widths(cls, widths: Array) -> "Guide":
        """An axis of no width is held."""
        return cls((widths**2).__mul__, np.where(widths > 0, widths**-2.0, 0).__mul__)


class Scouting(NamedTuple):
    """The first `least` of the `draws` are climbed from, and more as long as `gradients` last.

    Only the first `n_exact` are independent draws from the prior.
    """

    draws: Array
    n_exact: int
    least: int
    gradients: float

    def send(self, ascend: Callable[[Array], Scouts]) -> Scouts:
        """How far the first ones had to go tells how many can follow."""

        def climbed(draws: Array) -> Scouts:
            size = max(SCOUT_ELEMENTS // draws.shape[1], FEWEST_SCOUTS)
            return reduce(add, (ascend(draws[i : i + size]) for i in range(0, len(draws), size)))

        scouts = climbed(self.draws[: self.least])
        n = int(min(self.gradients / scouts.n_gradients.mean(), len(self.draws)))
        return scouts + climbed(self.draws[self.least : n]) if n > self.least else scouts


def affordable_gradients(cost: Cost, dim: int) -> float:
    return SEARCH_WORK / (cost.point + 12 * MEMORY * dim)


def scout(
    target: Target,
    position: Array,
    spread: Array,
    known: Guide,
    most_steps: int = MOST_STEPS,
    tolerance: float = SCOUT_TOLERANCE,
    memory: int = MEMORY,
) -> Scouts:
    """L-BFGS for each row, with one gradient for each step. An axis with no `spread` is held.

    The shape of a `known` mode would lead astray a scout in another's basin. So each starts with
    that of the starts, and goes by whichever has better explained its own steps.
    """
    guides, is_free = (Guide.of_widths(spread), known), spread > 0
    logp, gradient = target.gradient(position)
    ends = Scouts(position.copy(), logp, gradient, np.zeros(len(logp), bool), np.ones(len(logp)))
    rows = np.flatnonzero(logp > -np.inf)
    gradient, (stride, scale, favour) = gradient[rows], np.ones((3, len(rows))) * [[1], [1], [0]]
    pairs: list[tuple[Array, Array, Array]] = []  # steps, changes of gradient, and 1 / products
    for turn in range(most_steps):
        direction = _two_loops(gradient, pairs, scale, favour > 0, guides)
        slope = _dot(direction, gradient)
        ends.converged[rows] = (slope < 2 * tolerance) | (stride < LEAST_STRIDE)
        if not (going := ~ends.converged[rows] & np.isfinite(slope)).all():
            rows, gradient, direction = rows[going], gradient[going], direction[going]
            slope = slope[going]
            stride, scale, favour = stride[going], scale[going], favour[going]
            pairs = [(s[going], y[going], inverse[going]) for s, y, inverse in pairs]
        if not len(rows):
            break
        reach = np.abs(direction[:, is_free] / spread[is_free]).max(axis=1)
        taken = np.minimum(stride, (REACH if turn else FIRST_REACH) / reach)
        step, slope = taken[:, None] * direction, taken * slope
        logp, new_gradient = target.gradient(ends.position[rows] + step)
        gain, change = logp - ends.logp[rows], (gradient - new_gradient) * is_free
        rose, product = gain > 0, _dot(step, change)
        learnt = rose & (product > slope / 100)  # elsewhere logp is not concave
        pairs = [(step, change, np.where(learnt, 1 / product, 0)), *pairs[: memory - 1]]
        sizes = [_dot(guide.covariance(change), change) for guide in guides]
        misfits = [
            size * _dot(x.precision(step), step) for size, x in zip(sizes, guides, strict=True)
        ]
        favour = np.where(learnt, FADING * favour + np.log(misfits[0] / misfits[1]), favour)
        scale = np.where(learnt, product / np.where(favour > 0, sizes[1], sizes[0]), scale)
        # After a fall, go to the top of the parabola. On a wall that steepens, stride further.
        shrinkage = np.fmax(slope / (slope - gain) / 2, 0.1)
        is_short = _dot(step, new_gradient) > slope / 3
        longer = np.where(learnt, np.maximum(is_short * 2 * taken, 1), 5 * taken)
        stride = np.where(rose, longer, taken * shrinkage)
        is_blind = ~np.any([inverse > 0 for *_, inverse in pairs], axis=0)
        scale, stride = np.where(is_blind, scale * stride, scale), np.where(is_blind, 1, stride)
        ends.n_gradients[rows] += 1
        ends.position[rows[rose]] += step[rose]
        ends.logp[rows[rose]] = logp[rose]
        ends.gradient[rows[rose]] = gradient[rose] = new_gradient[rose]
    return ends


def _two_loops(
    gradient: Array,
    pairs: list[tuple[Array, Array, Array]],
    scale: Array,
    is_known: Mask,
    guides: tuple[Guide, Guide],
) -> Array:
    """Nocedal's recursion. The latest pair is first."""
    direction, shares = gradient.copy(), []
    for step, change, inverse in pairs:
        shares.append(inverse * _dot(step, direction))
        direction -= shares[-1][:, None] * change
    wide, known = (guide.covariance(direction) for guide in guides)
    direction = scale[:, None] * np.where(is_known[:, None], known, wide)
    for step, change, inverse in pairs[::-1]:
        direction += (shares.pop() - inverse * _dot(change, direction))[:, None] * step
    return direction


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)
