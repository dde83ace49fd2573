"""The cycle by which the ensemble explores the posterior and fills the pool."""

import math
from collections import deque

import numpy as np

from pymc_ssvn.chain.jumps import JumpChain, JumpPlan
from pymc_ssvn.core.interface import Array, Index
from pymc_ssvn.proposal.autoregressive_fit import AutoregressiveFitter
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.gaussian_fit import ShapeFitter
from pymc_ssvn.proposal.growth import grow
from pymc_ssvn.proposal.pool import GAUSSIAN, SLICES, USUAL_PARTICLES, Pool, capacity
from pymc_ssvn.sampler.adaptation import EnsembleStats, RunawayError
from pymc_ssvn.sampler.ensemble import Ensemble
from pymc_ssvn.sampler.findings import Findings
from pymc_ssvn.sampler.history import KEPT, History
from pymc_ssvn.sampler.planning import POOR_EFFICIENCY, jump_plan
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.climb import local_precision, log_mass
from pymc_ssvn.search.start import representatives

SAMPLES = 256  # in a cycle, and in proportion for more particles than usual
MOST_SPREAD, MOST_ENTANGLEMENT = 1e50, 1e11  # beyond which the posterior is taken for improper


class PoolAdaptation:
    def __init__(
        self, findings: Findings, settings: Settings, earlier: Array, rng: np.random.Generator
    ) -> None:
        """`earlier` has any draws of an earlier run."""
        self.findings = findings
        self.target, self.settings = findings.target, settings
        n, ends = settings.n_particles, findings.modes.ends
        picked = representatives(ends.position, n, rng)
        best = ends[np.argsort(log_mass(ends))[-1:]]
        shape = Shape.from_precision(best.position[0], local_precision(best)[0])
        first_points = ends[np.union1d(picked, findings.modes.best_rows[: 2 * n])]

        self.axes = np.arange(len(shape.mean))
        self.ensemble = Ensemble(self.target, ends[picked], settings.update)
        self.shapes = ShapeFitter(shape, n)
        self.pool = Pool(self.target, first_points, shape, findings.slices, n)
        self.history = History()
        self.evaluated: deque[tuple[Array, Array]] = deque(maxlen=KEPT)  # samples and their logp
        self._fitter = AutoregressiveFitter()
        self._earlier, self._informed = rng.permutation(earlier), False
        if len(earlier):
            self._fitter.remember(earlier)
            self._fit_autoregressive(rng)

    def cycle(self, rng: np.random.Generator) -> None:
        self._check_range()
        ensemble, pool, history = self.ensemble, self.pool, self.history

        # 1. Draw an importance sample from the pool, and refit the pool's weights to it.
        n, exploring = len(ensemble), pool.exploring()
        n_samples = n * (SAMPLES // min(n, USUAL_PARTICLES))
        samples = exploring.draw(n_samples, rng)
        earlier, self._earlier = np.split(self._earlier, [SAMPLES])
        position = np.concatenate([samples, earlier, ensemble.position])
        logp = np.concatenate([self.target.logp(position[:-n]), ensemble.logp])
        coverage = pool.assess(exploring, position, logp, n_samples)
        self.evaluated.append((samples, logp[:n_samples]))

        # 2. Move the particles exactly: by jumps, and by trajectories too where those are poor.
        landed = ensemble.jump(coverage.log_importance, n_samples, rng)
        moved = position[landed]
        if (
            history.n_cycles > 1
            and history.efficiency * self.target.gradient_calls < POOR_EFFICIENCY
        ):
            moved = ensemble.follow_trajectories(moved, self.shapes.scores, rng)

        # 3. Take one sSVN update.
        if ensemble.flow(moved, self._borrowed_curvature(coverage.nearest_local[landed]), rng):
            self.shapes.update(ensemble.typical.position, ensemble.typical.gradient)
            pool.set_shapes(self.shapes.moments, self.shapes.scores)
        typical = ensemble.typical
        if len(earlier):  # they tell nothing if the data have changed since
            offset = np.median(logp[n_samples:-n]) - np.median(typical.logp)
            self._informed = bool(abs(offset) < 1 + np.sqrt(position.shape[1]))
        errors = [logp[:n_samples] - pool.broad[i].log_density(samples) for i in (GAUSSIAN, SLICES)]
        history.record(coverage, np.array(errors), typical)

        # 4. Add components where the pool is thin.
        self._fitter.remember(typical.position)
        self._fitter.remember(samples, coverage.shares)
        moments, place = self.shapes.moments, self.settings.placement
        most = n if self.target.gradient_calls == 1 else n // 2  # Hessians by differences are dear
        grow(pool, self.target, position, coverage, moments, most, place, rng)
        if _is_triangular(history.n_cycles - 1) and not history.is_simple:  # ever more rarely
            self._fit_autoregressive(rng)

    @property
    def particles(self) -> Array:
        return self.ensemble.typical.position

    @property
    def is_ready(self) -> bool:
        patient = self.target.gradient_calls == 1 and not self.findings.modes.exhausted
        return self.history.is_ready(self._informed, patient)

    @property
    def stats(self) -> EnsembleStats:
        history, modes = self.history, self.findings.modes
        return EnsembleStats(
            history.cycles[-1].median_logp,
            len(self.pool.local),
            history.efficiency,
            history.thin_mass,
            len(modes),
            modes.n_climbs,
            modes.n_screened,
        )

    def typical_point(self) -> tuple[Array, float]:
        return self.particles[0], self.ensemble.typical.logp[0]

    def refresh(self, fallback: Array) -> None:
        self.ensemble.refresh(fallback)
        self.evaluated.clear()

    def plan(self) -> JumpPlan:
        return jump_plan(self)

    def chosen_particle(self, rng: np.random.Generator) -> int:
        """A particle may be stranded far out where the pool is thinnest; a chain must not be."""
        typical = self.ensemble.typical
        by_excess = np.argsort(typical.logp - self.pool.proposal.log_density(typical.position))
        return int(rng.choice(by_excess[: 1 + len(typical) // 2]))

    def new_chain(self, rng: np.random.Generator) -> JumpChain:
        typical, row = self.ensemble.typical, self.chosen_particle(rng)
        return JumpChain(self.target, typical.position[row], typical.logp[row], rng)

    def _check_range(self) -> None:
        shape = self.shapes.moments
        overrun = np.maximum(shape.spread / MOST_SPREAD, shape.entanglement / MOST_ENTANGLEMENT)
        if not overrun.max() < 1:
            raise RunawayError(int(overrun.argmax()))

    def _borrowed_curvature(self, nearest_local: Index) -> Array:
        """A particle takes its nearest component's precision, which saves a Hessian."""
        whiten = self.pool.local.whiten[np.maximum(nearest_local, 0)]
        whiten[nearest_local < 0] = self.shapes.scores.whiten
        return whiten.mT @ whiten

    def _fit_autoregressive(self, rng: np.random.Generator) -> None:
        if self.settings.autoregressive and (fitted := self._fitter.fit(rng)):
            self.pool.set_autoregressive(fitted)


def floats_needed(n_particles: int, dim: int) -> int:
    """About the peak memory: the components, and their densities at a cycle's samples."""
    local, samples = capacity(n_particles, dim), SAMPLES * -(-n_particles // USUAL_PARTICLES)
    return (8 * local + samples) * dim**2 + 4 * local * samples


def _is_triangular(n: int) -> bool:
    """1, 3, 6, 10 and so on."""
    root = math.isqrt(2 * n)
    return n > 0 and root * (root + 1) == 2 * n
