"""Angles. Their density repeats for ever, so the samplers are kept to one turn of it."""

import numpy as np

from pymc_ssvn.core.interface import Array, Force, Index, Mask, Points, Target

TURN = 2 * np.pi


class OneTurn(Target):
    """A target cut open, on each angle, in the widest gap between the given points.

    Only `logp`, which independence steps use, ends at the cut. A local move may cross it, and is
    then wrapped. A mixture folds its draws back across it, so that it can follow a ridge that winds
    around.
    """

    def __init__(self, target: Target, angles: Index, position: Array) -> None:
        self._target, self.angles = target, angles
        self.has_gradient, self.cost = target.has_gradient, target.cost
        self.bounded = target.bounded
        ordered = np.sort(position[:, angles] % TURN, axis=0)
        gaps = np.diff(ordered, axis=0, append=ordered[:1] + TURN)
        self._cut = np.take_along_axis(ordered + gaps / 2, gaps.argmax(axis=0)[None], 0)[0] - TURN

    def wrap(self, position: Array) -> Array:
        wrapped = position.copy()
        wrapped[..., self.angles] = self._cut + (position[..., self.angles] - self._cut) % TURN
        return wrapped

    def folded(self, position: Array) -> Array:
        """Wrap the rows that lie past one cut only, and by less than half a turn."""
        overshoot = np.abs(position[:, self.angles] - self._cut - TURN / 2) - TURN / 2
        near = ((overshoot > 0).sum(axis=1) == 1) & (overshoot.max(axis=1) < TURN / 2)
        return np.where(near[:, None], self.wrap(position), position)

    def unfolded(self, position: Array) -> Array:
        """All that `folded` takes to each row, along a new first axis."""
        images = np.repeat(position[None], 1 + len(self.angles), axis=0)
        for image, angle, cut in zip(images[1:], self.angles, self._cut, strict=True):
            image[:, angle] += np.where(position[:, angle] - cut < TURN / 2, TURN, -TURN)
        return images

    def logp(self, position: Array) -> Array:
        # A NaN position has no density, and costs no evaluation.
        return self._target.logp(np.where(self.contains(position)[:, None], position, np.nan))

    def gradient(self, position: Array) -> tuple[Array, Array]:
        return self._target.gradient(position)

    def expand(self, position: Array) -> Points:
        return self._target.expand(position)

    def forces(self) -> list[Force]:
        return self._target.forces()

    def contains(self, position: Array) -> Mask:
        past_cut = position[:, self.angles] - self._cut
        return ((past_cut >= 0) & (past_cut <= TURN)).all(axis=1)


def centred(angle: Array) -> Array:
    """The same angle, within half a turn of zero."""
    return (angle + TURN / 2) % TURN - TURN / 2


def wrapped(target: Target, position: Array) -> Array:
    return target.wrap(position) if isinstance(target, OneTurn) else position
