"""The cycle by which the ensemble explores the posterior and fills the pool."""

import math
from dataclasses import replace

import numpy as np

from pymc_ssvn.chain.chain import Chain, Plan
from pymc_ssvn.chain.hamiltonian import Trajectories
from pymc_ssvn.chain.hops import hops
from pymc_ssvn.chain.jumps import Jumps
from pymc_ssvn.chain.move import Kernel, Move
from pymc_ssvn.chain.newton import NewtonStep
from pymc_ssvn.chain.random_walk import RandomWalk
from pymc_ssvn.chain.steps import Rescues, Steps
from pymc_ssvn.chain.walkers import Walkers
from pymc_ssvn.core.angles import wrapped
from pymc_ssvn.core.interface import Array, Index, Target, has_gradient
from pymc_ssvn.core.troubles import NOTICEABLE_MASS, USUAL_DRAWS, Kind
from pymc_ssvn.core.work import Cost
from pymc_ssvn.proposal.gaussian import Shape
from pymc_ssvn.proposal.gaussian_fit import ShapeFitter
from pymc_ssvn.proposal.growth import SparePoints, grow
from pymc_ssvn.proposal.learner import Learner
from pymc_ssvn.proposal.mixture import Distribution
from pymc_ssvn.proposal.pool import GAUSSIAN, LEARNT, SLICES, THIN, USUAL_PARTICLES, Coverage, Pool
from pymc_ssvn.proposal.samples import Weighted
from pymc_ssvn.proposal.screening import SCREENED_CALLS, Screened
from pymc_ssvn.proposal.slices import SliceProducts
from pymc_ssvn.sampler.adaptation import MOST_SPREAD, RunawayError
from pymc_ssvn.sampler.block import EnsembleStats
from pymc_ssvn.sampler.ensemble import Ensemble
from pymc_ssvn.sampler.history import KEPT_CYCLES, History
from pymc_ssvn.sampler.joining import unjoined_mode
from pymc_ssvn.sampler.pool_work import (
    EFFECTIVE_JUMPS,
    SAMPLES,
    Needs,
    cycle_algebra,
    density_work,
    serial_work,
)
from pymc_ssvn.sampler.problem import BURN_IN, Problem
from pymc_ssvn.sampler.recent_samples import RecentSamples
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.search.climb import local_precision
from pymc_ssvn.search.ends import CONTENDING
from pymc_ssvn.search.frames import Frames
from pymc_ssvn.search.modes import Modes
from pymc_ssvn.search.start import representatives
from pymc_ssvn.search.terrain import Curved
from pymc_ssvn.search.valleys import merged_along

MOST_CYCLES = 80  # after which the run warns that warm-up did not settle
LATE_GAIN = 30  # in work, which a pool seldom exceeds after its first dozen cycles
CYCLE_GROWTH = 1.4  # of the tuning draws so far, between the cycles of a compound step
WALKS = 2  # of each particle with no gradient, in a cycle in which the pool is thin
MOST_ENTANGLEMENT = 1e11  # beyond which the posterior is taken for improper
POOR_EFFICIENCY = 1 / THIN  # below which the particles need trajectories to keep moving
MOST_LOCAL_STEPS = 64  # of a trajectory that frees a walker


class PoolAdaptation:
    kind = Kind.JUMPS

    def __init__(
        self,
        target: Target,
        modes: Modes,
        cost: Cost,
        settings: Settings,
        earlier: Array,
        rng: np.random.Generator,
        n_draws: int,
        learner: Learner | None = None,
        serial_overhead: float = 0.0,
    ) -> None:
        """`earlier` has any draws of an earlier run. With no gradient there is a `learner`."""
        self.target, self.settings, self._cost = target, settings, cost
        n, ends = settings.n_particles, modes.ends
        slices = SliceProducts.through(target, modes.peaks, rng)
        self._modes, self.findings, self._hops = modes, modes.findings(), tuple[Move, ...]()
        weights, n_sliced = self.findings.weights.copy(), len(slices.weights)
        weights[:n_sliced] = weights[:n_sliced].sum() * slices.weights  # they see skew and tails
        self.findings, self._next_cycle = replace(self.findings, weights=weights), 1.0
        self._n_draws, self._serial_overhead = n_draws, serial_overhead
        picked = representatives(ends.position, n, rng)
        best = ends[np.argsort(ends.log_mass)[-1:]]
        shape = Shape.from_precision(best.position[0], local_precision(best)[0])
        weighty = ends[ends.hopeful(CONTENDING)]
        first_points = ends[np.union1d(picked, modes.best_rows[: 2 * n])].points

        self._dim, self.cycle_algebra = len(shape.mean), cycle_algebra(len(shape.mean))
        self.ensemble = Ensemble(target, ends[picked].points, settings.update)
        self.shapes = ShapeFitter(shape, n)
        self.pool = Pool(target, first_points, shape, slices, n)
        self._spare = SparePoints(weighty[np.argsort(-weighty.log_mass)].points)
        self.history = History()
        self._recent = RecentSamples()
        self._learner = learner or Learner(target, len(shape.mean))
        self._earlier, self._informed = rng.permutation(earlier), False
        self._learner.remember(Weighted.of_draws(earlier))
        if self._learner.has_points:
            self._learn(rng, with_map=True)

    @classmethod
    def begin(
        cls, problem: Problem, settings: Settings, modes: Modes, rng: np.random.Generator
    ) -> "PoolAdaptation | None":
        target, ends = problem.target, modes.ends
        if not ends.has_curvature:
            ends = Curved(target, np.full(problem.dim, np.inf)).ends(target.expand(ends.position))
            if not ends.finite.all():
                return None
            modes = replace(modes, ends=replace(ends, log_mass=modes.ends.log_mass))
        earlier = np.empty((0, problem.dim)) if problem.earlier is None else problem.earlier
        cost, earlier = problem.meter.cost, wrapped(target, earlier)
        rest = problem.n_draws, problem.learner, serial_work(problem)
        return cls(target, modes, cost, settings, earlier, rng, *rest)

    def cycle(self, rng: np.random.Generator) -> None:
        self._check_range()
        ensemble, pool, n = self.ensemble, self.pool, len(self.ensemble)
        more = self.history.thinness if self._is_learning else 1
        n_samples, exploring = more * n * (SAMPLES // min(n, USUAL_PARTICLES)), pool.exploring(more)

        # 1. Draw an importance sample from the pool, and refit the pool's weights to it.
        samples = exploring.draw(n_samples, rng)
        earlier, self._earlier = np.split(self._earlier, [SAMPLES])
        position = np.concatenate([samples, earlier, ensemble.position])
        logp = np.concatenate([self.target.logp(position[:-n]), ensemble.logp])
        coverage = pool.assess(exploring, position, logp, n_samples)
        self._recent.add(samples, logp[:n_samples], coverage.shares)

        # 2 and 3. Move the particles exactly, and then by one sSVN update.
        landed = ensemble.jump(coverage.log_importance, n_samples, rng)
        self._move(position[landed], logp[landed], coverage.nearest_local[landed], more > 1, rng)
        typical = ensemble.typical
        if len(earlier):  # they tell nothing if the data have changed since
            offset = np.median(logp[n_samples:-n]) - np.median(typical.logp)
            self._informed = bool(abs(offset) < 1 + np.sqrt(self._dim))
        errors = [logp[:n_samples] - pool.broad[i].log_density(samples) for i in (GAUSSIAN, SLICES)]
        self.history.record(coverage, np.array(errors), typical)

        # 4. Add components where the pool is thin, and refit those that learn.
        self._grow(position, coverage, rng)
        self._learner.remember(Weighted.of_draws(typical.position, typical.logp))
        self._learner.remember_samples(exploring, samples, logp[:n_samples], coverage.shares)
        is_due = _is_triangular(self.history.n_cycles - 1)  # ever more rarely
        if self._learner.costly or self._is_learning or (is_due and not self.history.is_simple):
            self._learn(rng, with_map=is_due)

    def _move(
        self, position: Array, logp: Array, nearest: Index, is_thin: bool, rng: np.random.Generator
    ) -> None:
        """From where their jumps ended: by local steps where jumps do badly, and then by sSVN."""
        ensemble, history, calls = self.ensemble, self.history, self.target.gradient_calls
        is_poor = history.efficiency * calls < POOR_EFFICIENCY and self._walk is None
        if is_poor and history.n_cycles > 1:
            position = ensemble.follow_trajectories(position, self.shapes.scores, rng)
        elif is_thin and self._walk is not None:
            plan = Plan((Steps((self._walk,), WALKS),))
            walked = Chain(self.target, position, logp, rng).run(1, plan)
            position, logp = walked.position[0], walked.lp[0]
        # By differences the update costs more than the rest of a cycle, so it gets rarer.
        if not (calls == 1 or is_poor or _is_triangular(history.n_cycles + 1)):
            ensemble.rest(position, logp)
        elif ensemble.flow(position, self._borrowed_curvature(nearest), rng):
            self.shapes.update(ensemble.typical.position, ensemble.typical.gradient)
            self.pool.set_shapes(self.shapes.moments, self.shapes.scores)

    def _grow(self, position: Array, coverage: Coverage, rng: np.random.Generator) -> None:
        """Hessians by differences are dear, and get rarer as the mixture takes their weight."""
        pool, n = self.pool, len(self.ensemble)
        most = n if has_gradient(self.target) else n // 2
        most = math.ceil(most * pool.local_weight) if self._walk else most
        spare = self._spare.take(pool.proposal, coverage.log_evidence, n // 2)
        grow(pool, self.target, position, coverage, self.shapes.moments, most, rng, spare)

    @property
    def _is_learning(self) -> bool:
        """Whether there is a mixture, and thin places that more samples would teach it."""
        has_begun = self._learner.mixture is not None and self.history.n_cycles > 0
        return has_begun and self.history.thin_mass > NOTICEABLE_MASS

    @property
    def _walk(self) -> RandomWalk | None:
        mixture = self._learner.mixture
        return RandomWalk(mixture) if self._learner.costly and mixture is not None else None

    @property
    def particles(self) -> Array:
        return self.ensemble.typical.position

    @property
    def is_ready(self) -> bool:
        is_whole = self.findings.unfinished_axis is None  # or the run will warn, whatever is done
        patient = has_gradient(self.target) and is_whole
        if not self.history.n_cycles or (self._spare and is_whole):
            return False
        has_no_rescue = self._walk is not None and self._is_learning  # a walk is a poor one
        is_repaid = has_no_rescue or self._needs.repays_cycles(self._n_draws)
        return self.history.is_ready(self._informed, patient, is_repaid)

    @property
    def effort(self) -> float:
        return self.history.n_cycles / MOST_CYCLES

    @property
    def _needs(self) -> Needs:
        calls = self.target.gradient_calls
        return Needs(self.history, self._cost, calls, 1 if self._walk else calls)

    @property
    def work(self) -> float:
        """A pool that is running away is kept on, until that shows the posterior improper."""
        if self.history.is_running_away or self.findings.unfinished_axis is not None:
            return 0.0
        density = density_work(self._dim, len(self.pool.local))
        work = self._needs.run_work(density, self._trajectories.typical_steps)
        return work + self._serial_overhead

    @property
    def hope(self) -> float:
        return self.work / LATE_GAIN if self.history.n_cycles >= KEPT_CYCLES else 0.0

    @property
    def _trajectories(self) -> Trajectories:
        return self.ensemble.tuner.trajectories(self.shapes.scores, MOST_LOCAL_STEPS)

    @property
    def stats(self) -> EnsembleStats:
        history = self.history
        pool = len(self.pool.local), history.efficiency, history.thin_mass
        return EnsembleStats(
            history.cycles[-1].median_logp, self.kind, *pool, **self.findings.stats
        )

    def typical_point(self) -> tuple[Array, float]:
        return self.particles[0], self.ensemble.typical.logp[0]

    def join_modes(self, rng: np.random.Generator) -> None:
        """Hops are added if the pool does not reach every mode."""
        for is_last in (False, True):
            findings, plan = self.findings, self.plan(False)
            lost = unjoined_mode(self.target, plan, findings, self._peaks_of, rng)
            if lost is None or is_last:
                break
            peaks = self._modes.peaks[self._modes.assign(findings.centres)]
            self._hops = (hops(Frames.through(self.target, peaks, rng), findings.weights),)
        self.findings = replace(findings, unjoined=lost)
        if not self._hops:
            self.weigh_modes()

    def weigh_modes(self) -> None:
        self.findings = replace(self.findings, weights=self._recent.mode_weights(self.findings))

    def _peaks_of(self, modes: Index) -> tuple[Array, Array]:
        return self.findings.centres[modes], self.findings.heights[modes]

    def follow(self, chain: Walkers, n_draws: int, rng: np.random.Generator) -> bool:
        if is_due := n_draws > self._next_cycle:
            self._next_cycle = CYCLE_GROWTH * n_draws
            self.ensemble.refresh(fallback=chain.position[0])
            self._recent = RecentSamples()
            self._spare.forget()
            self._learner.outdate()
            self.cycle(rng)
        return is_due

    def _jumps(self) -> Jumps:
        log_evidence, n_jumps = self.history.cycles[-1].log_evidence, self._needs.n_jumps
        n_jumps = min(n_jumps, 2 * EFFECTIVE_JUMPS) if self.findings.is_in_doubt else n_jumps
        proposal: Distribution = self.pool.proposal
        if not has_gradient(self.target) and n_jumps > 2 * SCREENED_CALLS:  # so it saves half
            emulator = self._recent.emulator(self.findings)
            proposal, n_jumps = Screened.for_draws_of(n_jumps, proposal, emulator, log_evidence)
        return Jumps(proposal, n_jumps, log_evidence)

    def plan(self, is_conditional: bool) -> Plan:
        """One walker's long path shows best how long it stays where the pool is thin.

        More pay only if they would often be rescued at once.
        """
        jumps, needs = self._jumps(), self._needs
        calls = needs.step_calls
        # Newton's step sees a staircase or a shell, and a trajectory passes kinks.
        newton = NewtonStep(self.shapes.scores, int(self.pool.weight_by_curvature().argmax()))
        local: tuple[Kernel, ...] = (newton, self._trajectories) if calls == 1 else (newton,)
        local = local if (walk := self._walk) is None else (walk,)
        if is_conditional:
            return Plan((*self._hops, Steps(local, 1), jumps), jumps.log_evidence)
        n_chances = 1 if self.findings.is_in_doubt else needs.n_chances
        stuck = jumps.log_evidence + needs.log_stuck_excess
        rescues = Rescues(local, n_chances * self.settings.local_steps, jumps.proposal, stuck)
        n_walkers = USUAL_DRAWS if needs.n_rescued_at_once > 2 and self._cost.call else 1
        return Plan((*self._hops, jumps, rescues), jumps.log_evidence, n_walkers, BURN_IN)

    def starts(self, number: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A particle may be stranded far out where the pool is thinnest; a walker must not be."""
        typical = self.ensemble.typical
        rows = np.sort(np.unique(typical.position, axis=0, return_index=True)[1])
        excess = typical.logp[rows] - self.pool.proposal.log_density(typical.position[rows])
        rows = np.sort(rows[np.argsort(excess)[: 1 + len(rows) // 2]])
        rows = rows[(number * n + np.arange(n)) % len(rows)]
        return typical.position[rows], typical.logp[rows]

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

    def _learn(self, rng: np.random.Generator, with_map: bool) -> None:
        """Given a gradient, the mixture is fitted only where the other components have failed."""
        learner, history, is_first = self._learner, self.history, self._learner.mixture is None
        if not self.settings.triangular:
            return
        if with_map and (fitted := learner.fit_map(self.shapes.remembered, rng)):
            self.pool.set_map(fitted)
            if len(centres := self.findings.centres) > 1:
                labels = merged_along(self.target, centres, fitted.between)
                self.findings = self.findings.merged(labels)
        is_stalled = history.n_cycles > KEPT_CYCLES // 2 and history.thin_mass > NOTICEABLE_MASS
        if self.settings.learnt and (self._learner.costly or is_stalled or not is_first):
            learner.fit_mixture(self.findings.assign, rng)
        if learner.mixture is not None:
            self.pool.place(LEARNT, learner.mixture, is_news=with_map)


def _is_triangular(n: int) -> bool:
    """1, 3, 6, 10 and so on."""
    root = math.isqrt(2 * n)
    return n > 0 and root * (root + 1) == 2 * n
