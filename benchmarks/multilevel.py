"""Multilevel models whose scales have exact answers, by quadrature. See `targets` for the form."""

import numpy as np
import pymc as pm
from scipy import special, stats

from benchmarks.targets import N_EXACT

CELLS = 120


def _by_quadrature(rng, log_density, **ranges):
    """Draws from a grid that is laid twice: over the ranges, then where the probability is."""
    low, high = np.array(list(ranges.values()), dtype=float).T
    for _ in range(2):
        width = (high - low) / CELLS
        axes = low + width * (np.arange(CELLS)[:, None] + 0.5)
        heights = log_density(*np.meshgrid(*axes.T, indexing="ij", sparse=True))
        cells = rng.choice(heights.size, N_EXACT, p=special.softmax(heights).ravel())
        corners = np.column_stack(np.unravel_index(cells, heights.shape))
        draws = low + width * (corners + rng.random(corners.shape))
        low, high = np.maximum(draws.min(axis=0) - width, low), draws.max(axis=0) + width
    return dict(zip(ranges, draws.T, strict=True))


def _scatter(values, variance):
    """The likelihood of independent normal values, with a flat prior on their mean."""
    return -(len(values) - 1) / 2 * np.log(variance) - len(values) * values.var() / variance / 2


def _half_normal(*scales):
    return -sum(scale**2 for scale in scales) / 2


def _effects(name, n, centred):
    mean, scale = pm.Flat(f"mean_{name}"), pm.HalfNormal(name)
    if centred:
        return pm.Normal(f"effect_{name}", mean, scale, shape=n)
    return mean + scale * pm.Normal(f"effect_{name}", shape=n)


def growth_curves(rng, groups=30, centred=True):
    """A line for each group, through five readings."""
    t = np.linspace(-1, 1, 5)
    y = rng.normal(1, 0.8, (groups, 1)) + rng.normal(2, 0.4, (groups, 1)) * t
    y = rng.normal(y, 0.4)
    level, slope = (_effects(name, groups, centred)[:, None] for name in ("level", "slope"))
    pm.Normal("y", level + slope * t, pm.HalfNormal("noise"), observed=y)
    levels, slopes = y.mean(axis=1), y @ t / (t @ t)
    squares = np.sum((y - levels[:, None] - slopes[:, None] * t) ** 2)

    def log_density(level, slope, noise):
        within = -3 * groups * np.log(noise) - squares / noise**2 / 2
        between = _scatter(levels, level**2 + noise**2 / 5)
        between = between + _scatter(slopes, slope**2 + noise**2 / (t @ t))
        return within + between + _half_normal(level, slope, noise)

    return _by_quadrature(rng, log_density, level=(0, 3), slope=(0, 3), noise=(0, 2))


def varying_slopes(rng):
    """The same with 85 groups, non-centred."""
    return growth_curves(rng, 85, centred=False)


def crossed(rng):
    """A table of 60 by 8, with a weak effect for each row and a strong one for each column."""
    y = rng.normal(rng.normal(0, 0.2, (60, 1)) + rng.normal(0, 1, 8), 1)
    rows = pm.Normal("effect_row", 0, pm.HalfNormal("row"), shape=(60, 1))
    pm.Normal("y", rows + _effects("column", 8, True), pm.HalfNormal("noise"), observed=y)
    squares = np.sum((y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()) ** 2)

    def log_density(row, column, noise):
        within = -59 * 7 * np.log(noise) - squares / noise**2 / 2
        between = _scatter(y.mean(axis=1), row**2 + noise**2 / 8)
        between = between + _scatter(y.mean(axis=0), column**2 + noise**2 / 60)
        return within + between + _half_normal(row, column, noise)

    return _by_quadrature(rng, log_density, row=(0, 2), column=(0, 4), noise=(0, 2))


def rare_counts(rng):
    """One small Poisson count for each of 100 groups."""
    y = rng.poisson(np.exp(rng.normal(0.5, 0.5, 100)))
    pm.Poisson("y", pm.math.exp(_effects("rate", 100, True)), observed=y)
    nodes, weights = special.roots_hermitenorm(60)

    def log_density(mean_rate, rate):
        means = np.exp(mean_rate[..., None] + rate[..., None] * nodes)
        counts = zip(*np.unique(y, return_counts=True), strict=True)
        terms = (n * np.log(stats.poisson.pmf(count, means) @ weights) for count, n in counts)
        return sum(terms) + _half_normal(rate)

    return _by_quadrature(rng, log_density, mean_rate=(-1, 2), rate=(0, 1.5))


def local_level(rng):
    """A random walk of 300 steps under noise."""
    y = rng.normal(rng.normal(0, 0.1, 300).cumsum(), 0.5)
    start = pm.Normal.dist()
    walk = pm.GaussianRandomWalk("walk", 0, pm.HalfNormal("step"), init_dist=start, shape=300)
    pm.Normal("y", walk, pm.HalfNormal("noise"), observed=y)

    def log_density(step, noise):
        """By the Kalman filter."""
        mean, variance, total = 0, 1, _half_normal(step, noise)
        for reading in y:
            spread = variance + noise**2
            total = total - np.log(spread) / 2 - (reading - mean) ** 2 / spread / 2
            mean = mean + variance / spread * (reading - mean)
            variance = variance * noise**2 / spread + step**2
        return total

    return _by_quadrature(rng, log_density, step=(0, 1), noise=(0, 2))


def sparse_means(rng):
    """A non-centred horseshoe on 30 means, of which 4 are large."""
    y = rng.normal(4 * (np.arange(30) < 4), 1)
    scales = pm.HalfNormal("overall") * pm.HalfCauchy("own", 1, shape=30)
    pm.Normal("y", scales * pm.Normal("z", shape=30), 1, observed=y)
    own = stats.halfcauchy.ppf((np.arange(2000) + 0.5) / 2000)

    def log_density(overall):
        spread = np.hypot(1, overall[:, None] * own)
        terms = (np.log(stats.norm.pdf(reading, 0, spread).mean(axis=1)) for reading in y)
        return sum(terms) + _half_normal(overall)

    return _by_quadrature(rng, log_density, overall=(0, 4))


TARGETS = [growth_curves, varying_slopes, crossed, rare_counts, local_level, sparse_means]
