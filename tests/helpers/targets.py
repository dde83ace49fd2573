"""Posteriors in plain NumPy, for testing the samplers without compiling anything."""

import numpy as np
from scipy import special, stats

from pymc_ssvn.chain.chain import Draws
from pymc_ssvn.core.interface import Points, Target
from pymc_ssvn.core.problem import Hierarchy, Init, Progress, Settings
from pymc_ssvn.density.density import BatchFunction, Density
from pymc_ssvn.density.evaluator import Evaluator
from pymc_ssvn.run.paths import Paths
from pymc_ssvn.run.request import Request
from pymc_ssvn.run.sample import sample
from pymc_ssvn.stein.update import SteinUpdate
from pymc_ssvn.warmup.warm_up import warm_up
from tests.helpers.seeds import generator, shifted


class Banana(Target):
    """x is standard normal, and y is normal around x² with standard deviation 0.5."""

    def exact(self, n, rng):
        x, noise = rng.standard_normal((2, n))
        return np.column_stack([x, x**2 + 0.5 * noise])

    def straighten(self, position):
        """Map exact draws to independent standard normals."""
        x, y = position[..., 0], position[..., 1]
        return np.stack([x, (y - x**2) / 0.5], axis=-1)

    def logp(self, position):
        return -(self.straighten(position) ** 2).sum(axis=1) / 2

    def gradient(self, position):
        x, residual = self.straighten(position).T
        return self.logp(position), np.column_stack([4 * x * residual - x, -2 * residual])

    def expand(self, position):
        x, residual = self.straighten(position).T
        rows = [[1 + 16 * x**2 - 4 * residual, -8 * x], [-8 * x, np.full_like(x, 4)]]
        return Points(position, *self.gradient(position), np.moveaxis(np.array(rows), -1, 0))


class Lopsided(Target):
    """Normal on each side of 0, but five times narrower on the left."""

    LEFT = 1 / 6  # its probability

    def exact(self, n, rng):
        is_left = rng.random((n, 1)) < self.LEFT
        return np.abs(rng.standard_normal((n, 1))) * np.where(is_left, -0.2, 1)

    def straighten(self, x):
        left = 2 * self.LEFT * special.ndtr(5 * x)
        right = 1 - 2 * (1 - self.LEFT) * special.ndtr(-x)
        return special.ndtri(np.where(x < 0, left, right))

    def logp(self, position):
        return self.gradient(position)[0]

    def gradient(self, position):
        slope = -position * np.where(position < 0, 25, 1)
        return (slope * position)[:, 0] / 2, slope


class Groups(Target):
    """A log scale and a mean, both standard normal, and then logistic effects."""

    def __init__(self, n_effects=4):
        self.n_effects = n_effects

    def exact(self, n, rng):
        log_scale, mean = rng.standard_normal((2, n, 1))
        effects = mean + np.exp(log_scale) * rng.logistic(size=(n, self.n_effects))
        return np.hstack([log_scale, mean, effects])

    def _residual(self, position):
        return (position[:, 2:] - position[:, 1:2]) * np.exp(-position[:, :1])

    def straighten(self, position):
        return np.hstack([position[:, :2], stats.norm.ppf(special.expit(self._residual(position)))])

    def logp(self, position):
        u = self._residual(position)
        effects = (u - 2 * np.logaddexp(0, u) - position[:, :1]).sum(axis=1)
        return effects - (position[:, :2] ** 2).sum(axis=1) / 2

    def gradient(self, position):
        u = self._residual(position)
        slope = -np.tanh(u / 2)
        effects = slope * np.exp(-position[:, :1])
        top = np.column_stack([-(slope * u + 1).sum(axis=1), -effects.sum(axis=1)])
        return self.logp(position), np.hstack([top - position[:, :2], effects])


class Twins(Target):
    """Beside `Groups`, a banana at 0 with 0.7 of the mass and a stretched mirror image far off."""

    SHARE, SHIFT, STRETCH = 0.3, np.array([40.0, 0]), np.array([2.0, -0.8])

    def __init__(self):
        self._groups, self._banana = Groups(), Banana()

    def exact(self, n, rng):
        first, is_second = self._banana.exact(n, rng), rng.random((n, 1)) < self.SHARE
        last = np.where(is_second, self.SHIFT + self.STRETCH * first, first)
        return np.hstack([self._groups.exact(n, rng), last])

    def _folded(self, position):
        is_second = position[:, -2:-1] > 20
        stretch = np.where(is_second, self.STRETCH, 1)
        return (position[:, -2:] - is_second * self.SHIFT) / stretch, stretch, is_second[:, 0]

    def straighten(self, position):
        """The first banana's x also tells the mode."""
        folded, _, is_second = self._folded(position)
        x, y = self._banana.straighten(folded).T
        level = np.where(
            is_second, 1 - self.SHARE * special.ndtr(-x), (1 - self.SHARE) * special.ndtr(x)
        )
        return np.column_stack([self._groups.straighten(position[:, :-2]), special.ndtri(level), y])

    def logp(self, position):
        return self.gradient(position)[0]

    def gradient(self, position):
        folded, stretch, is_second = self._folded(position)
        (logp, slope), (own, own_slope) = (
            self._groups.gradient(position[:, :-2]),
            self._banana.gradient(folded),
        )
        level = np.log(np.where(is_second, self.SHARE, 1 - self.SHARE) / abs(stretch.prod(axis=1)))
        return np.nan_to_num(logp + own + level, nan=-np.inf), np.hstack(
            [slope, own_slope / stretch]
        )


class Logistic(Target):
    """Independent standard logistic coordinates, whose tails a Gaussian does not cover."""

    def logp(self, position):
        return (position - 2 * np.logaddexp(0, position)).sum(axis=1)

    def gradient(self, position):
        return self.logp(position), -np.tanh(position / 2)


class _Function(BatchFunction):
    def __init__(self, function):
        self._function, self.n_rows = function, 0

    def __call__(self, rows, failures):
        self.n_rows += len(rows)
        found = self._function(rows)
        return list(found) if isinstance(found, tuple) else [found]


class Plain(Density):
    """Any of these posteriors, as a modelling library would supply it."""

    def __init__(self, target, dim, hierarchy=None):
        self.labels, self.hierarchy = [f"x{axis}" for axis in range(dim)], hierarchy or Hierarchy()
        self.functions = {"logp": _Function(target.logp)}
        if target.has_gradient:
            self.functions["gradient"] = _Function(target.gradient)


SETTINGS = Settings(32, SteinUpdate(0.2, 1e-4, "cholesky"), init=Init("jitter"))


def warmed_up(density, seed, method=None):
    settings, start = SETTINGS._replace(method=method), np.zeros(len(density.labels))
    return warm_up(Evaluator(density), settings, start, np.random.SeedSequence(shifted(seed)))


def paths_of(warmed, seed, number=0):
    """One chain, which is ready for its first draw."""
    request = Request(warmed.tuned.particles[0], chains=range(number, number + 1))
    return Paths(warmed, request, warmed.tuned.target, generator(seed))


def take(paths, n_draws):
    blocks = []
    while sum(len(x.lp) for x in blocks) < n_draws:
        blocks.append(paths.advance(tuning=False).draws)
    return Draws(*(np.concatenate(x)[:n_draws] for x in zip(*blocks, strict=True)))


def samples_of(density, n_draws=1000, n_chains=4, seed=1, progress=None, **options):
    """Make a whole run. The `options` are those of `Evaluator`."""
    evaluator = Evaluator(density, **options)
    evaluator.begin_run(progress or Progress())
    request = Request(np.zeros(evaluator.dim), n_draws, range(n_chains))
    return sample(evaluator, SETTINGS, request, generator(seed))
