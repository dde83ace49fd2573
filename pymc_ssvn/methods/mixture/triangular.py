"""A monotone triangular map from Student-t noise: one curved density for the whole posterior.

Local Gaussians cover a ridge or a funnel only as far as particles have gone. A fitted curve
carries on beyond them, which is how the far tails are found.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from pymc_ssvn.core.angles import TURN, OneTurn, centred
from pymc_ssvn.core.gaussian import HEAVY_DOF, student_log_density
from pymc_ssvn.core.interface import Array, Index

MAP_DOF = 20  # tails a little heavier than normal, at almost no loss
STRETCH = 2.0  # of one coordinate, in a draw of the defensive twin
LIMIT = 1e6  # on standardised values, so that a chain of powers cannot overflow
LOG_SCALE_LIMIT = 12.0
# Between these values of the noise a residual is linear in it. The outermost are beyond any draw.
KNOTS = np.array([-1e100, *np.linspace(-3.2, 3.2, 9), 1e100])
MOST_TERMS = 90  # in a mean: all cubics of six coordinates, or all quadratics of eleven


@dataclass(frozen=True)
class Chart:
    """The map's coordinates, each of which depends on those before it.

    A ridge that is straight between its bounds is bent by the logit, so that is undone on `flat`.
    """

    order: Index  # ends with the angles, on which nothing depends
    flat: Index
    turn: OneTurn | None = None

    @property
    def n_lines(self) -> int:
        return len(self.order) - (0 if self.turn is None else len(self.turn.angles))

    def forward(self, position: Array) -> tuple[Array, Array]:
        """The coordinates and their slopes, with a row for each."""
        values, slopes = position.T.copy(), np.ones_like(position.T)
        values[self.flat] = np.tanh(position.T[self.flat] / 2)
        slopes[self.flat] = 1 / (1 + np.cosh(position.T[self.flat]))
        return values[self.order], slopes[self.order]

    def backward(self, values: Array) -> Array:
        position = values[np.argsort(self.order)].T
        position[:, self.flat] = 2 * np.arctanh(position[:, self.flat])
        return position if self.turn is None else self.turn.wrap(position)


@dataclass(frozen=True)
class Triangular:
    """A map in which each coordinate has a polynomial mean, a linear log scale and a shape.

    A draw that is out of bounds, or half a turn from its mean, fails: it is NaN and costs no call.
    When `stretched`, one coordinate of each draw is wider and heavier-tailed: most often one that
    bends or scales the others.
    """

    chart: Chart
    origin: Array  # a column, as is `unit`, which is 1 for an angle
    unit: Array
    mean: Array  # a row for each coordinate, and a column for each of the `monomials`
    log_scale: Array  # the same, with columns for 1 and the coordinates
    bends: Array  # each coordinate's residuals at the `KNOTS`, which give it skew and tails
    stretched: bool = False

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_t(MAP_DOF, (len(self.origin), n))
        if self.stretched:
            axes = rng.choice(len(noise), n, p=self._influence)
            noise[axes, np.arange(n)] = STRETCH * rng.standard_t(HEAVY_DOF, n)
        return self.from_noise(noise)

    def log_density(self, position: Array) -> Array:
        noise, log_slope = self.to_noise(position)
        by_axis = student_log_density(noise**2, MAP_DOF)
        total = by_axis.sum(axis=0) + log_slope
        if self.stretched:
            gain = student_log_density((noise / STRETCH) ** 2, HEAVY_DOF) - by_axis
            top = gain.max(axis=0)
            total += top + np.log(self._influence @ np.exp(gain - top) / STRETCH)
        return total

    def between(self, start: Array, end: Array, shares: Array) -> Array:
        """Points on ways that are straight in the noise, by share and then by row."""
        first, last = (self.to_noise(position)[0][:, None] for position in (start, end))
        return self.from_noise((first + shares[:, None] * (last - first)).reshape(len(first), -1))

    def from_noise(self, noise: Array) -> Array:
        x, n_lines = np.empty_like(noise), self.chart.n_lines
        linear, terms = regressors(np.zeros_like(noise), n_lines)
        factors = monomials(len(x), n_lines)
        for i, bends in enumerate(self.bends):
            x[i] = _bent(noise[i], KNOTS, bends)[0] * np.exp(clipped(self.log_scale[i] @ linear))
            if i >= n_lines:
                x[i, np.abs(x[i]) > TURN / 2] = np.nan
            x[i] += self.mean[i] @ terms
            linear[1 + i], ready = x[i].clip(-LIMIT, LIMIT), factors[:, -1] == 1 + i
            terms[ready] = linear[factors[ready]].prod(axis=1)
        return self.chart.backward(self.origin + self.unit * x)

    def to_noise(self, position: Array) -> tuple[Array, Array]:
        """Return the noise, by coordinate, and the log Jacobian: -inf where no noise leads."""
        values, slopes = self.chart.forward(position)
        x, n_lines = (values - self.origin) / self.unit, self.chart.n_lines
        linear, terms = regressors(x, n_lines)
        log_scale, offset = clipped(self.log_scale @ linear), x - self.mean @ terms
        offset[n_lines:] = centred(offset[n_lines:])
        residuals = zip(offset * np.exp(-log_scale), self.bends, strict=True)
        noise, steepness = np.stack([_bent(x, bends, KNOTS) for x, bends in residuals], axis=1)
        total = (np.log(slopes * steepness / self.unit) - log_scale).sum(axis=0)
        turn = self.chart.turn
        return noise, total if turn is None else np.where(turn.contains(position), total, -np.inf)

    @cached_property
    def _influence(self) -> Array:
        dim = len(self.origin)
        factors = monomials(dim, self.chart.n_lines)
        curves = np.abs(self.mean).sum(axis=0) * (factors[:, -2] > 0)
        influence = np.bincount(factors.ravel(), curves.repeat(3) / 2, dim + 1)
        influence = (influence + np.abs(self.log_scale).sum(axis=0))[1:] ** 2 + 1 / dim
        return influence / influence.sum()


@cache
def monomials(dim: int, n_lines: int) -> Index:
    """List each one's three factors in order, where 0 stands for 1 and i + 1 for coordinate i."""
    n = min(dim - 1, n_lines)
    factors = np.array(list(combinations_with_replacement(range(n + 1), 3)))
    quadratics = factors[factors[:, 0] == 0]
    if len(quadratics) > MOST_TERMS:
        return quadratics[(quadratics[:, 1] == 0) | (quadratics[:, 1] == quadratics[:, 2])]
    return factors if len(factors) <= MOST_TERMS else quadratics


def regressors(x: Array, n_lines: int) -> tuple[Array, Array]:
    """Rows for 1 and the coordinates, and for the monomials."""
    linear = np.concatenate([np.ones((1, x.shape[1])), x.clip(-LIMIT, LIMIT)])
    first, second, third = monomials(len(x), n_lines).T
    return linear, linear[first] * linear[second] * linear[third]


def _bent(x: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """A piecewise linear function and its slope, taken from an inner knot for precision."""
    piece = np.searchsorted(knots[1:-1], x)
    slope, anchor = (np.diff(values) / np.diff(knots))[piece], np.maximum(piece, 1)
    return values[anchor] + slope * (x - knots[anchor]), slope


def clipped(log_scale: Array) -> Array:
    return log_scale.clip(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)
