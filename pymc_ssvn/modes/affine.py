"""For each mode, the affine map that takes the main mode's peak and shape to its own."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_ssvn.core.differences import NUDGE, jacobian_of_gradient, stride_for
from pymc_ssvn.core.interface import NO_AXES, Array, Distribution, Index, Target
from pymc_ssvn.core.linalg import (
    ROUNDING,
    TINY,
    apply,
    from_eigen,
    positive_definite,
    row_chunks,
    square_root,
    squared_norms,
    symmetrised,
)
from pymc_ssvn.modes.newton import local_precision, newton_step
from pymc_ssvn.modes.optima import Optima

MOST_MODES = 64  # that get a map, as each takes Hessians
MOST_AXES = 1500  # on which modes may differ; a dense map costs their cube
SAME = 0.02  # in widths for a place, and relative for a curvature
LAST_STEPS = 3  # of Newton's, each of which doubles a peak's right digits
SIGN_POINTS = 8  # by which a map's signs are chosen
BORDER_DOF = 5  # borders between modes are those between Student-t densities, in case of tails


@dataclass(frozen=True)
class AffineMaps:
    """The maps from the main mode to each. They act on `axes` alone, where the modes differ."""

    axes: Index
    centres: Array
    heights: Array
    root: Array  # of the main mode's covariance
    maps: Array

    @classmethod
    def through(cls, target: Target, peaks: Optima, rng: np.random.Generator) -> Self:
        """Match the first peaks' curvatures, with the signs that best keep logp's shape."""
        if len(peaks := peaks[:MOST_MODES]) == 1:
            return cls(NO_AXES, np.empty((1, 0)), peaks.logp, np.empty((0, 0)), np.empty((1, 0, 0)))
        if peaks.has_curvature and not target.spares_calls:
            peaks = _summits(target, peaks)
        axes, precisions = differing_curvatures(target, peaks)
        centres, factor = peaks.position[:, axes], square_root(precisions[0])
        root = np.linalg.inv(factor).T
        offsets = rng.standard_normal((SIGN_POINTS, len(axes))) @ root.T

        def logp_around(mode: int, offsets: Array) -> Array:
            position = np.tile(peaks.position[mode], (len(offsets), 1))
            position[:, axes] += offsets
            return np.fmax(target.logp(position) - peaks.logp[mode], -1 / ROUNDING)

        first, maps = logp_around(0, offsets), [np.eye(len(axes))]
        for mode in range(1, len(peaks)):
            has_moved = (centres[mode] - centres[0]) ** 2 * peaks.sharpness[0, axes] > SAME**2
            flips = [has_moved & False, centres[mode] * centres[0] < 0, has_moved]
            options = []
            for signs in np.unique(np.where(flips, -1, 1), axis=0)[::-1]:
                turned = signs[:, None] * root
                values, vectors = np.linalg.eigh(turned.T @ precisions[mode] @ turned)
                values = np.maximum(values, ROUNDING * values.max(initial=0))
                options.append(turned @ from_eigen(values**-0.5, vectors) @ factor.T)
            misfits = [np.abs(logp_around(mode, offsets @ x.T) - first).mean() for x in options]
            maps.append(options[np.argmin(misfits)])
        # The scales that the search held have no curvature to match, so they are only shifted.
        gaps = np.ptp(peaks.position, axis=0) * (peaks.sharpness[0] == 0)
        found = cls(axes, centres, peaks.logp, root, np.array(maps))
        return found._on_more_axes(np.flatnonzero(gaps), peaks.position, gaps)

    def _on_more_axes(self, more: Index, position: Array, unit: Array) -> Self:
        """Add axes, on which the maps only shift each mode to its row of `position`."""
        old = np.searchsorted(axes := np.union1d(self.axes, more), self.axes)
        centres, root = position[:, axes], np.diag(unit[axes])
        maps = np.tile(np.eye(len(axes)), (len(self), 1, 1))
        centres[:, old], root[old[:, None], old] = self.centres, self.root
        maps[:, old[:, None], old] = self.maps
        return type(self)(axes, centres, self.heights, root, maps)

    def matched(self, home: Array, visits: Array, n_effective: int) -> Self:
        """Shift and stretch the maps, on each axis where a mode's draws fit the main one's badly.

        `visits` has axes for the other modes and their draws. A peak can be far from typical.
        """
        modes = np.repeat(1 + np.arange(len(visits)), visits.shape[1])
        folded = self.to_main(np.concatenate(visits), modes).reshape(visits.shape)
        mean, unit = home.mean(axis=0), home.std(axis=0) + TINY
        shift, ratio = folded.mean(axis=1) - mean, folded.std(axis=1) / unit + ROUNDING
        misfit = (shift / unit / np.maximum(ratio, 1)) ** 2 + 2 * np.log(ratio) ** 2
        is_off = n_effective * misfit > 2 * np.log(misfit.size)  # chance shifts about one so far
        shift, ratio = shift * is_off, ratio**is_off
        if len(axes := np.union1d(self.axes, np.flatnonzero(is_off.any(axis=0)))) > MOST_AXES:
            return self
        wider = self._on_more_axes(axes, np.tile(mean, (len(self), 1)), unit)
        moved = shift[:, axes] + (ratio[:, axes] - 1) * (wider.centres[0] - mean[axes])
        wider.centres[1:] += apply(wider.maps[1:], moved)
        wider.maps[1:] *= ratio[:, None, axes]
        return wider

    def __len__(self) -> int:
        return len(self.maps)

    def first(self, n: int) -> Self:
        return replace(self, centres=self.centres[:n], heights=self.heights[:n], maps=self.maps[:n])

    def shares(self, weights: Array) -> Array:
        """Scale the weights of the modes that have a map to a sum of one."""
        return weights[: len(self)] / weights[: len(self)].sum()

    @cached_property
    def log_volumes(self) -> Array:
        return np.linalg.slogdet(self.maps)[1]

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.maps)

    @cached_property
    def _whiteners(self) -> Array:
        return (np.linalg.inv(self.root) @ self._inverses).mT

    def assign(self, position: Array) -> Index:
        """The mode in which each position lies."""
        modes, n_axes = np.zeros(len(position), dtype=np.intp), len(self.axes)
        for rows in row_chunks(len(position), len(self) * n_axes) if n_axes else ():
            offsets = position[rows][:, self.axes] - self.centres[:, None]
            fall = np.log1p(squared_norms(offsets @ self._whiteners) / BORDER_DOF)
            modes[rows] = (self.heights[:, None] - (BORDER_DOF + n_axes) / 2 * fall).argmax(axis=0)
        return modes

    def to_main(self, position: Array, modes: Index) -> Array:
        """Map each row from its mode to the main one."""
        return self._mapped(position, modes, self._inverses, self.centres[modes], self.centres[0])

    def from_main(self, position: Array, modes: Index) -> Array:
        return self._mapped(position, modes, self.maps, self.centres[0], self.centres[modes])

    def stretched(self, rows: Array, modes: Index, transposed: bool = False) -> Array:
        """The linear part of `from_main`, for a step; or its transpose, for a gradient."""
        return self._mapped(rows, modes, self.maps.mT if transposed else self.maps, 0.0, 0.0)

    def unstretched(self, rows: Array, modes: Index) -> Array:
        return self._mapped(rows, modes, self._inverses, 0.0, 0.0)

    def _mapped(
        self, rows: Array, modes: Index, maps: Array, origin: Array | float, goal: Array | float
    ) -> Array:
        if not len(self.axes):
            return rows
        result, part = rows.copy(), rows[:, self.axes] - origin
        for mode in set(modes.tolist()) - {0}:
            part[modes == mode] = part[modes == mode] @ maps[mode].T
        result[:, self.axes] = part + goal
        return result


@dataclass(frozen=True)
class InEachMode:
    """A mixture of one proposal's images in all the modes."""

    in_main: Distribution
    maps: AffineMaps
    shares: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        modes = rng.choice(len(self.maps), n, p=self.shares)
        return self.maps.from_main(self.in_main.draw(n, rng), modes)

    def log_density(self, position: Array) -> Array:
        total = np.full(len(position), -np.inf)
        for mode in np.flatnonzero(self.shares):
            in_main = self.maps.to_main(position, np.full(len(position), mode))
            level = np.log(self.shares[mode]) - self.maps.log_volumes[mode]
            total = np.logaddexp(total, level + self.in_main.log_density(in_main))
        return total


def differing_curvatures(target: Target, peaks: Optima) -> tuple[Index, Array]:
    """The axes on which the peaks differ, in place or in shape, and each one's precision there."""
    sharpness = peaks.sharpness[0]
    unit = np.where(sharpness > 0, sharpness**-0.5, 0)  # none where an axis is held
    nudge = NUDGE * unit * np.cos(np.arange(len(unit)) ** 2)  # any direction that is not special
    if peaks.has_curvature:
        precisions = local_precision(peaks)
        pull = precisions @ nudge
    else:
        pull = peaks.gradient - target.gradient(peaks.position + nudge)[1]
    moved = np.abs(peaks.position - peaks.position[0]) * np.sqrt(sharpness)
    reshaped = np.abs(pull - pull[0]) * unit / (np.abs(pull[0]) * unit + NUDGE)
    difference = np.maximum(moved, reshaped).max(axis=0)
    axes = np.sort(np.argsort(-difference)[: min(np.sum(difference > SAME), MOST_AXES)])
    if peaks.has_curvature:
        return axes, precisions[:, axes][..., axes]
    return axes, np.array(
        [_precision(target, peaks[row : row + 1], axes) for row in range(len(peaks))]
    )


def _summits(target: Target, peaks: Optima) -> Optima:
    """Take the peaks to their very tops. On a bent ridge, the curvature changes much nearby."""
    points = peaks.points
    for _ in range(LAST_STEPS):
        higher = target.expand(newton_step(target, points)[0])
        points = points.with_rows(rows := peaks.converged & higher.finite, higher[rows])
    return replace(peaks, **vars(points))


def _precision(target: Target, peak: Optima, axes: Index) -> Array:
    """Take a peak's precision by differences, with a floor where they find none, as at a kink."""

    def gradient(part: Array) -> Array:
        position = np.tile(peak.position, (len(part), 1))
        position[:, axes] = part
        return target.gradient(position)[1][:, axes]

    if not len(axes):
        return np.empty((0, 0))
    part = peak.position[:, axes], peak.gradient[:, axes]
    [hessian] = jacobian_of_gradient(gradient, *part, stride_for(1, single_precision=False))
    sharpness = peak.sharpness[0, axes]  # a guess, which may be another mode's
    is_straight = np.abs(np.diag(hessian)) < ROUNDING * sharpness
    return positive_definite(np.diag(NUDGE * sharpness * is_straight) - symmetrised(hessian))
