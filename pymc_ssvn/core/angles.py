"""Angles. Their density repeats for ever, so the samplers are kept to one turn of it."""

import numpy as np

from pymc_ssvn.core.interface import Array, Index, Points, Target

TURN = 2 * np.pi


class OneTurn:
    """A target cut open, on each angle, in the widest gap between the given points."""

    def __init__(self, target: Target, angles: Index, position: Array) -> None:
        self._target, self._angles = target, angles
        self.n_curvatures, self.gradient_calls = target.n_curvatures, target.gradient_calls
        ordered = np.sort(position[:, angles] % TURN, axis=0)
        gaps = np.diff(ordered, axis=0, append=ordered[:1] + TURN)
        self._cut = np.take_along_axis(ordered + gaps / 2, gaps.argmax(axis=0)[None], 0)[0] - TURN

    def wrap(self, position: Array) -> Array:
        wrapped = position.copy()
        wrapped[..., self._angles] = self._cut + (position[..., self._angles] - self._cut) % TURN
        return wrapped

    def logp(self, position: Array) -> Array:
        return self._target.logp(self._blanked(position))

    def gradient(self, position: Array) -> tuple[Array, Array]:
        return self._target.gradient(self._blanked(position))

    def expand(self, position: Array, kinds: Index | int = 0) -> Points:
        points = self._target.expand(self._blanked(position), kinds)
        return Points(position, points.logp, points.gradient, points.curvature)

    def _blanked(self, position: Array) -> Array:
        """A NaN position has no density, and costs no evaluation."""
        past_cut = position[:, self._angles] - self._cut
        inside = ((past_cut >= 0) & (past_cut <= TURN)).all(axis=1)
        return np.where(inside[:, None], position, np.nan)


def wrapped(target: Target, position: Array) -> Array:
    return target.wrap(position) if isinstance(target, OneTurn) else position
