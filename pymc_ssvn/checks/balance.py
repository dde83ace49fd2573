"""Tests draws against the density itself, whatever sampler made them.

Stein's identity says that two means, of the gradient g and of (x - median) g + 1, are zero on each
axis. That screens all the axes at once, but fails too at a wall or a step that the model really
has. So a suspect axis gets a finite test, which holds for any density: among exact draws, a
Metropolis move by a map is accepted as often as one by its inverse.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from pymc_ssvn.chain.mixing import times_in_one_path
from pymc_ssvn.core.interface import Array, Index, Mask
from pymc_ssvn.core.linalg import TINY, squared_norms

SUSPECT, CERTAIN = 4, 6  # standard errors: to be tested at all, and to count
MOST_SUSPECTS = 3  # axes, so that a wall on one does not hide a fault on another
LONG_TAIL = np.log(1000)  # from the median of a magnitude to its 99th percentile
AT_WALL = 0.1  # of the draws, within a standard deviation of it


class Finding(NamedTuple):
    """A fault or a wall along `axis`, with the furthest `draw` on it.

    Unless it is a wall, the draws are wrong.
    """

    axis: int
    draw: Array
    is_wall: bool


class Probe(NamedTuple):
    """The map x → centre + exp(log_stretch) (x - centre) + shift, which tests `axis`."""

    axis: int
    shift: Array
    log_stretch: Array
    rows: Index


@dataclass(frozen=True)
class Balance:
    """Tests one chain's draws, which are in order.

    `evaluate` gives logp at points that belong to these rows. `rows` are those that the dearer
    tests may use.
    """

    position: Array
    logp: Array
    rows: Index
    evaluate: Callable[[Index, Array], Array]
    is_log: Mask
    is_angle: Mask

    def findings(self, gradient: Array | None, ruled_out: Array) -> Iterator[Finding]:
        """Yield each fault or wall.

        `gradient` is at `rows`. `ruled_out` are proposals that had no density.
        """
        suspects = [] if gradient is None else self._by_stein(gradient)
        for probe in [*(suspects or self._towards(ruled_out)), *self._along_longest_tail()]:
            if (finding := self._test(probe)) is not None:
                yield finding

    @cached_property
    def _centre(self) -> Array:
        return np.median(self.position, axis=0)

    def _by_stein(self, gradient: Array) -> list[Probe]:
        """A shift or a stretch of each axis on which Stein's identity fails most."""
        offset = self.position[self.rows] - self._centre
        errors = _standard_errors(np.hstack([gradient, offset * gradient + 1])).reshape(2, -1)
        worst = np.where(self.is_angle, 0, errors.max(axis=0))
        # Across a ridge the gradient shows a far smaller width than the draws do.
        width = np.minimum(offset.std(axis=0), 1 / np.median(np.abs(gradient), axis=0))
        probes = []
        for axis in np.argsort(-worst)[:MOST_SUSPECTS]:
            if worst[axis] > SUSPECT:
                step = width * (np.arange(len(width)) == axis)
                probes.append(Probe(axis, step, 0 * step, self.rows))
                if errors[1, axis] > errors[0, axis]:
                    stretch = step / (2 * offset.std(axis=0) + TINY)
                    probes.append(Probe(axis, 0 * step, stretch, self.rows))
        return probes

    def _towards(self, ruled_out: Array) -> list[Probe]:
        """A shift towards the points with no density that lie among the draws, if any do."""
        centre, unit = self.position.mean(axis=0), self.position.std(axis=0) + TINY
        scores = (ruled_out - centre) / unit
        near = scores[squared_norms(scores) < squared_norms((self.position - centre) / unit).max()]
        if not len(near):
            return []
        axis = int((near**2).mean(axis=0).argmax())
        step = unit * (np.arange(len(unit)) == axis)
        return [Probe(axis, step, 0 * step, self.rows)]

    def _along_longest_tail(self) -> list[Probe]:
        """A push outward, if the draws span many decades. Axes that grow together move together."""
        offset = self.position - self._centre
        magnitude = np.where(self.is_log, offset, np.log(np.abs(offset) + TINY))
        sides = np.hstack([magnitude, -magnitude * self.is_log])
        middle, edge = np.quantile(sides, [0.5, 0.99], axis=0)
        side = int((edge - middle).argmax())
        if edge[side] - middle[side] < LONG_TAIL:
            return []
        ordered, n = magnitude[np.argsort(-sides[:, side])], len(magnitude)
        outer, inner = ordered[: n // 20], ordered[n // 4 : n // 2]
        growth = outer.mean(axis=0) - inner.mean(axis=0)
        is_clear = np.abs(growth) > SUSPECT * outer.std(axis=0) / np.sqrt(len(outer))
        growth *= is_clear & ~self.is_angle
        axis = side % len(growth)
        return [Probe(axis, growth * self.is_log, growth * ~self.is_log, np.arange(n))]

    def _test(self, probe: Probe) -> Finding | None:
        axis, rows, centre = probe.axis, probe.rows, self._centre
        offset, stretch = self.position[rows] - centre, np.exp(probe.log_stretch)
        images = centre + np.array(
            [offset * stretch + probe.shift, (offset - probe.shift) / stretch]
        )
        logp = np.array([self.evaluate(rows, image) for image in images])
        log_jacobians = probe.log_stretch.sum() * np.array([[1], [-1]])
        chances = np.exp(np.minimum(logp + log_jacobians - self.logp[rows], 0))

        values, reach = self.position[rows, axis], np.abs(offset[:, axis])
        # Exact draws leave about one effective draw's worth of probability beyond them all.
        own = self.position[:, axis]
        is_beyond = (images[..., axis] > own.max()) | (images[..., axis] < own.min())
        time = times_in_one_path(rankdata(reach)[:, None]).item()
        n_beyond = (chances * is_beyond).sum(axis=1).max() / time
        imbalance = _standard_errors((chances[0] - chances[1])[:, None], largest=1).item()
        if imbalance > CERTAIN or n_beyond > 3 * CERTAIN:
            return Finding(axis, self.position[rows[reach.argmax()]], is_wall=False)

        way = int((logp == -np.inf).sum(axis=1).argmax())
        if (is_stopped := logp[way] == -np.inf).mean() < AT_WALL:
            return None
        outward = np.sign(np.median((images[way, :, axis] - values)[is_stopped])) or 1
        return Finding(axis, self.position[(outward * own).argmax()], is_wall=True)


def _standard_errors(series: Array, largest: float = 0.0) -> Array:
    """How far each column's mean is from zero. A value as large as `largest` may be unseen."""
    variance = series.var(axis=0) + largest**2 / len(series) + TINY
    return np.nan_to_num(
        np.abs(series.mean(axis=0)) / np.sqrt(variance * times_in_one_path(series) / len(series))
    )
