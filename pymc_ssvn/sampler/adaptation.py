"""The cycle by which the ensemble explores the posterior and fills the pool."""

import numpy as np

from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.proposal.autoregressive_fit import AutoregressiveFitter
from pymc_ssvn.proposal.gaussian import Gaussian, Shape
from pymc_ssvn.proposal.gaussian_fit import ShapeFitter
from pymc_ssvn.proposal.growth import grow
from pymc_ssvn.proposal.pool import Pool
from pymc_ssvn.sampler.ensemble import Ensemble
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.history import History
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.climb import local_precision, log_mass
from pymc_ssvn.search.start import representatives

SAMPLES = 256  # in a cycle, for up to 32 particles, and in proportion for more
EARLIER_DRAWS = 128  # that a cycle puts to the pool
# When the autoregressive proposal is fitted; every other time only, while it has been of no use.
FITTING_CYCLES = (2, 4, 6, 8, 11, 15, 19, 27, 33, 40, 52, 70)
POOR_EFFICIENCY = 0.25
MOST_SPREAD, MOST_ENTANGLEMENT = 1e50, 1e11


class RunawayError(Exception):
    """The particles have spread further along `axis` than floating point can follow."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


class Adaptation:
    """Depends on the target and its own random stream alone, never on the chain."""

    def __init__(self, findings: Findings, settings: Settings, rng: np.random.Generator) -> None:
        self.findings, self.target, self.settings = findings, findings.target, settings
        self._rng, n, ends = rng, settings.n_particles, findings.modes.ends
        picked = representatives(ends.position, 2 * n, rng)
        best = ends[np.argsort(log_mass(ends))[-1:]]
        shape = Shape.from_precision(best.position[0], local_precision(best)[0])
        first_points = ends[np.union1d(picked, findings.modes.best_rows[: 2 * n])]

        self.ensemble = Ensemble(self.target, ends[picked[:n]], settings.update)
        self.shapes = ShapeFitter(shape, n)
        self.pool = Pool(first_points, shape, findings.products, n, self.target.n_curvatures)
        self.history = History()
        self._fitter = AutoregressiveFitter()
        self._earlier, self._informed = np.empty((0, len(shape.mean))), False

    def learn_from(self, draws: Array) -> None:
        """Start from what earlier draws of the posterior show."""
        self._earlier = self._rng.permutation(draws)
        self._fitter.remember(draws)
        self._fit_autoregressive()

    @property
    def is_ready(self) -> bool:
        return self.history.is_ready(self.pool.local_weight, self._informed)

    def cycle(self) -> None:
        self._check_range()
        ensemble, pool, history, rng = self.ensemble, self.pool, self.history, self._rng

        # 1. Draw an importance sample from the pool, and refit the pool's weights to it.
        n, n_samples, exploring = len(ensemble), self._count_samples(), pool.exploring()
        samples = exploring.draw(n_samples, rng)
        earlier, self._earlier = np.split(self._earlier, [EARLIER_DRAWS])
        position = np.concatenate([samples, earlier, ensemble.position])
        logp = np.concatenate([self.target.logp(position[:-n]), ensemble.logp])
        coverage = pool.assess(exploring, position, logp, n_samples)

        # 2. Move the particles exactly.
        landed = ensemble.jump(coverage.log_importance, n_samples, rng)
        moved = position[landed]
        if history.n_cycles > 1 and history.efficiency < POOR_EFFICIENCY:
            moved = ensemble.follow_trajectories(moved, self.shapes.scores, rng)

        # 3. Take one sSVN update.
        if ensemble.flow(moved, self._borrowed_curvature(coverage.nearest_local[landed]), rng):
            typical = ensemble.typical
            self.shapes.update(typical.position, typical.gradient, history.n_cycles)
            pool.set_shapes(self.shapes.moments, self.shapes.scores)
        typical = ensemble.typical
        if len(earlier):  # they tell nothing if the data have changed since
            offset = np.median(logp[n_samples:-n]) - np.median(typical.logp)
            self._informed = bool(abs(offset) < 1 + np.sqrt(position.shape[1]))
        over_gaussian = logp[:n_samples] - Gaussian(self.shapes.scores).log_density(samples)
        history.record(coverage, over_gaussian, typical.position, typical.logp)

        # 4. Add components where the pool is thin.
        self._fitter.remember(typical.position)
        self._fitter.remember(samples, coverage.shares)
        grow(pool, self.target, position, coverage, self.shapes.moments, n, rng)
        due = FITTING_CYCLES if pool.autoregressive_weight > 0.1 else FITTING_CYCLES[1::2]
        if history.n_cycles in due and history.cycles[-1].mean_excess > 1.2:
            self._fit_autoregressive()

    def _check_range(self) -> None:
        shape = self.shapes.moments
        overrun = np.maximum(shape.spread / MOST_SPREAD, shape.entanglement / MOST_ENTANGLEMENT)
        if not overrun.max() < 1:
            raise RunawayError(int(overrun.argmax()))

    def _count_samples(self) -> int:
        """A whole number for each particle, and half as many once they find nothing thin."""
        n = len(self.ensemble)
        fewer = self.history.efficiency > 0.7 and self.history.thin_mass < 1e-4
        return n * (SAMPLES // min(n, 32) // (2 if fewer else 1))

    def _borrowed_curvature(self, nearest_local: Index) -> Array:
        """A particle takes its nearest component's precision, which saves a Hessian."""
        whiten = self.pool.local.whiten[np.maximum(nearest_local, 0)]
        whiten[nearest_local < 0] = self.shapes.scores.whiten
        return whiten.mT @ whiten

    def _fit_autoregressive(self) -> None:
        if self.settings.autoregressive and (fitted := self._fitter.fit(self._rng)):
            self.pool.set_autoregressive(fitted)
